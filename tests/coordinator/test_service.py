"""The coordinator, with real workers and a fake engine."""

import os
import signal
import socket
import sqlite3
import subprocess
import threading
from contextlib import closing, suppress
from pathlib import Path

import pytest

from support.cluster import PATIENCE, Cluster, eventually, is_alive
from support.fake_jobs import HOLD, fail, progress
from support.ports import port_of

# A dump of a state that each version of the schema wrote. Its jobs are named after their states.
STATES = sorted(Path(__file__).with_name("states").glob("*.sql"))


def start_coordinator(build, *flags):
    command = [build / "bin/sla2-coordinator", *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


def test_levels_run_side_by_side_on_free_workers(cluster, new_job):
    cluster.start_worker(name="a")
    cluster.start_worker(name="b")
    job = new_job({"*": HOLD}, levels=(0.95, 0.96, 0.97))
    id = cluster.submit(job.file)
    job.await_rank("calibrate-0.95.1.0")
    job.await_rank("calibrate-0.96.1.0")

    first, second, third = cluster.show(id)["tasks"]
    assert {first["ranks"][0]["worker"], second["ranks"][0]["worker"]} == {"a", "b"}
    assert third["waiting"] == "needs 1 slot, with 0 free; it is next"
    job.open()
    cluster.sla2("wait", id)
    assert len(job.traces("started")) == 3


def test_gang_waits_with_a_reason_and_then_spans_workers(cluster, new_job):
    cluster.start_worker("--host", "127.0.0.2", slots=2, threads=3)
    job = new_job({"pretrain.*": HOLD}, ranks=3)
    id = cluster.submit(job.file)
    eventually(lambda: "pretrain: needs 3 slots, but the workers have only 2 in all" in cluster.sla2("list").stdout)
    assert job.traces("started") == ["prepare.1.0", "prepare.1.1"]

    cluster.start_worker(threads=5)
    ranks = [job.await_rank(f"pretrain.1.{rank}") for rank in range(3)]
    assert [(rank["host"], rank["slot"], rank["threads"], rank["job_id"]) for rank in ranks] == [
        ("127.0.0.2", 0, 3, id),
        ("127.0.0.2", 1, 3, id),
        ("127.0.0.1", 0, 3, id),
    ]


def test_show_names_the_crash_and_not_the_peer_that_noticed_it(new_cluster, new_job):
    cluster = new_cluster("--retries", 1)
    cluster.start_worker(slots=2)
    cluster.start_worker()
    script = {f"pretrain.{n}.0": [["outlive", f"pretrain.{n}.2"], *fail("Connection closed by peer")] for n in (1, 2)}
    job = new_job(script | {"pretrain.*.1": HOLD, "pretrain.*.2": [["log", "allocating 80 GB"], ["crash"]]}, ranks=3)
    id = cluster.submit(job.file)

    for text in cluster.sla2("wait", id, status=1).stderr, cluster.sla2("show", id).stdout:
        assert "pretrain failed in attempt 2, first in rank 2 on worker-2: it died of signal 9" in text
        assert "  | allocating 80 GB" in text
    assert not any(is_alive(job.await_rank(rank, "started")["pid"]) for rank in job.traces("started"))


@pytest.mark.parametrize(("cause", "status"), [("CAUSE_BAD_INPUT", 2), ("CAUSE_PERMANENT", 1)])
def test_final_failure_is_not_retried_and_lets_the_other_levels_save(cluster, new_job, cause, status):
    cluster.start_worker(slots=2)
    job = new_job({"*0.95*": HOLD, "*0.96*": [["hold", "fail"], *fail("no such layer", cause)]}, levels=(0.95, 0.96))
    id = cluster.submit(job.file)
    job.await_rank("calibrate-0.95.1.0")
    job.open("fail")

    assert "no such layer" in cluster.sla2("wait", id, status=status).stderr
    assert [(task["state"], task["attempt"]) for task in cluster.show(id)["tasks"]] == [("cancelled", 1), ("failed", 1)]
    assert job.traces("saved") == ["calibrate-0.95.1.0"]


def test_job_outlives_a_killed_worker(new_cluster, new_job):
    cluster = new_cluster("--lease-seconds", 4)
    cluster.start_worker(name="a")
    doomed = cluster.start_worker(name="b")
    job = new_job({"pretrain.1.*": HOLD}, ranks=2)
    id = cluster.submit(job.file)
    ranks = [job.await_rank(f"pretrain.1.{rank}") for rank in range(2)]
    doomed.stop(signal.SIGKILL)
    cluster.start_worker(name="c")

    assert "on b: its worker was not heard for 4 s" in cluster.sla2("wait", id).stderr
    assert not any(is_alive(rank["pid"]) for rank in ranks)
    assert [worker["name"] for worker in cluster.workers()] == ["a", "c"]


def test_worker_that_returns_after_its_lease_kills_its_old_attempt(new_cluster, new_job):
    cluster = new_cluster("--lease-seconds", 4)
    frozen = cluster.start_worker(name="frozen")
    job = new_job({"*": HOLD})
    id = cluster.submit(job.file)
    old = job.await_rank("calibrate-0.97.1.0")
    frozen.process.send_signal(signal.SIGSTOP)
    cluster.start_worker(name="spare")
    new = job.await_rank("calibrate-0.97.2.0")

    frozen.process.send_signal(signal.SIGCONT)
    eventually(lambda: not is_alive(old["pid"]) and len(cluster.workers()) == 2)
    assert is_alive(new["pid"]) and job.traces("saved") == []
    job.open()
    cluster.sla2("wait", id)
    assert cluster.task(id, "calibrate-0.97")["attempt"] == 2


def test_frozen_rank_is_named_and_its_gang_restarted(cluster, new_job):
    cluster.start_worker("--frozen-seconds", 3, slots=2)
    job = new_job({"pretrain.1.*": [["log", "all-reduce"], ["hold"]]}, ranks=2)
    id = cluster.submit(job.file)
    ranks = [job.await_rank(f"pretrain.1.{rank}") for rank in range(2)]
    os.kill(ranks[1]["pid"], signal.SIGSTOP)
    assert "rank 1 on worker-1: it froze" in cluster.sla2("wait", id).stderr
    assert not any(is_alive(rank["pid"]) for rank in ranks)


def test_gang_that_lives_but_stands_still_has_hung(new_cluster, new_job):
    cluster = new_cluster("--stall-seconds", 3, "--retries", 0)
    cluster.start_worker(slots=2)
    first = [progress(1, 10), ["work", False], ["log", "reading a clip"], ["hold"]]
    job = new_job({"pretrain.1.1": first, "pretrain.1.0": [["hold", "peer"], ["work", False], ["hold"]]}, ranks=2)
    id = cluster.submit(job.file)
    eventually(lambda: any(rank["still_seconds"] > 4 for rank in cluster.task(id, "pretrain")["ranks"]))
    assert cluster.show(id)["state"] == "running"

    job.open("peer")
    told = cluster.sla2("wait", id, status=1).stderr
    assert "first in rank 1 on worker-1: its gang made no progress" in told and "  | reading a clip" in told


def test_worker_that_keeps_failing_is_set_aside_until_it_is_undrained(cluster, new_job):
    cluster.start_worker(name="bad")
    cluster.start_worker(name="good", slots=2)
    for crashing in "*.[12].0", "*.1.0":
        id = cluster.submit(new_job({crashing: [["crash"]]}).file)
        assert "rank 0 on bad: it died" in cluster.sla2("wait", id).stderr
        assert cluster.task(id, "calibrate-0.97")["ranks"][0]["worker"] == "good"
    assert "set aside after 3 failures" in cluster.sla2("workers").stdout
    cluster.sla2("undrain", "bad")
    assert [(worker["set_aside"], worker["failures"]) for worker in cluster.workers()] == [(False, 0)] * 2


def test_job_that_always_fails_ends_even_on_the_only_worker(new_cluster, new_job):
    cluster = new_cluster("--retries", 4)
    cluster.start_worker()
    id = cluster.submit(new_job({"*": fail("out of memory")}).file)
    assert (
        "failed in attempt 5, first in rank 0 on worker-1: out of memory" in cluster.sla2("wait", id, status=1).stderr
    )


def test_killed_coordinator_comes_back_to_the_same_queue(cluster, new_job):
    cluster.start_worker(slots=2)
    running = new_job({"*": [["log", "before"], progress(3, 10), ["hold", "away"], ["log", "during"], ["hold"]]})
    stopping = new_job({"*": [["on_sigterm", "ignore"], ["hold"], ["exit", 3]]})
    queued = new_job()
    ids = [cluster.submit(job.file) for job in (running, stopping, queued)]
    running.await_rank("calibrate-0.97.1.0", "at-away")
    stopping.await_rank("calibrate-0.97.1.0")
    cancel = cluster.start_sla2("cancel", ids[1])
    assert "waiting for the ranks to save" in cancel.stderr.readline()
    follow = cluster.start_sla2("logs", "-f", ids[0])
    while "before" not in follow.stdout.readline():
        assert follow.poll() is None

    cluster.coordinator.stop(signal.SIGKILL)
    running.open("away")
    running.await_rank("calibrate-0.97.1.0")
    cluster.start_coordinator()
    states = [(job["id"], job["state"]) for job in cluster.jobs()]
    assert states == list(zip(ids, ["running", "stopping", "queued"], strict=True))
    eventually(lambda: cluster.task(ids[0], "calibrate-0.97").get("progress", {}).get("done") == 3)

    stopping.open()
    running.open()
    assert cancel.communicate(timeout=PATIENCE)[0] == f"{ids[1]} cancelled\n"
    assert follow.stdout.read().splitlines() == [
        "[calibrate-0.97 0] during",
        "[calibrate-0.97] attempt 1 succeeded",
    ]
    cluster.sla2("wait", ids[2])
    assert running.traces("started") == ["calibrate-0.97.1.0"]


def test_submit_whose_reply_is_lost_makes_one_job(cluster, new_job):
    """The first connection passes requests on, and is cut at the reply that holds the job's id."""
    port = port_of(cluster.address)
    swallowed = []

    def copy(source, target, is_first_reply):
        with suppress(OSError):
            while data := source.recv(65536):
                if is_first_reply and any(job["id"].encode() in data for job in cluster.jobs()):
                    swallowed.append(data)
                    break
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def relay(listener):
        for is_first in (True, False):
            client, server = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
            threading.Thread(target=copy, args=(client, server, False), daemon=True).start()
            copy(server, client, is_first)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=relay, args=(listener,), daemon=True).start()
        id = cluster.submit(new_job().file, "--coordinator", f"127.0.0.1:{listener.getsockname()[1]}")
    assert len(swallowed) == 1
    assert [job["id"] for job in cluster.jobs()] == [id]


def test_two_live_jobs_cannot_share_an_output_folder(cluster, new_job, tmp_path):
    job = new_job()
    id = cluster.submit(job.file)
    (tmp_path / "alias").symlink_to(job.output.parent)
    refused = cluster.sla2("submit", job.file, "--set", f"output={tmp_path}/alias/out/", status=2)
    assert f"is in use by job {id}, which is queued" in refused.stderr
    cluster.sla2("cancel", id)
    assert cluster.submit(job.file) != id


def test_job_never_takes_turns_with_another_coordinators_in_one_folder(build, cluster, engine, new_job, tmp_path):
    job = new_job({"*": HOLD})
    with Cluster(build, tmp_path / "other", engine=engine) as other:
        late = other.submit(job.file)
        cluster.start_worker()
        id = cluster.submit(job.file, "--request-id", "once")
        rank = job.await_rank("calibrate-0.97.1.0")
        assert cluster.submit(job.file, "--request-id", "once") == id

        other.start_worker()
        assert "is in use" in other.sla2("wait", late, status=2).stderr
        assert "is in use" in other.sla2("submit", job.file, status=2).stderr
    assert job.await_rank("calibrate-0.97.1.0", "started")["pid"] == rank["pid"] and is_alive(rank["pid"])


def test_full_queue_refuses_until_a_job_ends(new_cluster, new_job):
    cluster = new_cluster("--max-jobs", 1)
    first, second = new_job(), new_job()
    id = cluster.submit(first.file, "--request-id", "first")
    assert "the queue is full" in cluster.sla2("submit", second.file, status=1).stderr
    assert cluster.submit(first.file, "--request-id", "first") == id
    cluster.sla2("cancel", id)
    cluster.submit(second.file)


@pytest.mark.parametrize("dump", STATES, ids=lambda path: path.stem)
def test_state_of_each_schema_version_is_taken_up(build, tmp_path, dump):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/state.db")) as database:
        database.executescript(dump.read_text())
    with Cluster(build, tmp_path, "--lease-seconds", 3600) as cluster:
        jobs = {job["name"]: job for job in cluster.jobs()}
        assert all(name == job["state"] for name, job in jobs.items())
        assert set(jobs) >= {"succeeded", "failed", "running", "queued"}
        assert "  | its last line" in cluster.sla2("show", jobs["failed"]["id"]).stdout
        assert "[calibrate-0.97 0] a line" in cluster.sla2("logs", jobs["running"]["id"]).stdout
        assert sum(worker["busy_slots"] for worker in cluster.workers()) == (3 if "stopping" in jobs else 1)
        if "stopping" in jobs:
            assert ["end" in rank for rank in cluster.task(jobs["stopping"]["id"], "pretrain")["ranks"]] == [
                True,
                False,
            ]
            assert cluster.show(jobs["failed"]["id"])["attempts"][0]["message"] == "out of memory"
        assert jobs["failed"]["id"] in cluster.sla2("usage", "--days", 36500).stdout
        cluster.sla2("pause", jobs["queued"]["id"])


def test_present_schema_has_a_fixture(cluster):
    with closing(sqlite3.connect(cluster.state / "state.db")) as made, closing(sqlite3.connect(":memory:")) as kept:
        kept.executescript(STATES[-1].read_text())
        for query in "PRAGMA user_version", "SELECT sql FROM sqlite_schema ORDER BY name":
            assert made.execute(query).fetchall() == kept.execute(query).fetchall()


def test_state_folder_and_ports_have_one_owner(build, cluster, tmp_path):
    other = tmp_path / "other"
    for flags, cause in [
        (["--state", cluster.state, "--listen", "127.0.0.1:0"], "another coordinator is using the state folder"),
        (["--state", other, "--listen", cluster.address], "the port is in use"),
        (["--state", other, "--listen", "127.0.0.1:0", "--metrics", cluster.address], "cannot serve metrics"),
    ]:
        refused = start_coordinator(build, *flags)
        assert refused.returncode == 2 and cause in refused.stderr


def test_cluster_keeps_its_port_while_the_coordinator_is_away(cluster):
    """Every test that restarts one counts on this."""
    cluster.coordinator.stop()
    address = "127.0.0.1", port_of(cluster.address)
    with socket.socket() as stranger, pytest.raises(OSError, match="already in use"):
        stranger.bind(address)
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(address)


def test_newer_state_is_refused(build, cluster):
    assert cluster.coordinator.stop() == 0
    with closing(sqlite3.connect(cluster.state / "state.db")) as database:
        database.execute("PRAGMA user_version = 99")
    refused = start_coordinator(build, "--state", cluster.state, "--listen", "127.0.0.1:0")
    assert refused.returncode == 2 and "schema version 99" in refused.stderr


@pytest.mark.parametrize("flag", ["--lease-seconds=nan", "--lease-seconds=0", "--retries=-1", "--metrics=9", "--what"])
def test_bad_flags_are_refused(build, tmp_path, flag):
    assert start_coordinator(build, "--state", tmp_path / "state", "--listen", "127.0.0.1:0", flag).returncode == 2
    assert not (tmp_path / "state").exists()
