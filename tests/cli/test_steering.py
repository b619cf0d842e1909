"""The commands by which an operator finds out what goes on, and changes it."""

import json
import re
import signal

from support.cluster import eventually
from support.fake_jobs import HOLD, fail, progress

FIRST = "calibrate-0.97.1.0"


def test_running_job_that_is_lowered_makes_way(cluster, new_job):
    cluster.start_worker()
    running, queued = new_job({"*": HOLD}), new_job()
    id = cluster.submit(running.file)
    running.await_rank(FIRST)
    other = cluster.submit(queued.file)
    assert cluster.sla2("priority", id, -5).stdout == f"{id} priority -5\n"
    cluster.sla2("wait", other)
    assert running.traces("saved") == [FIRST] and cluster.show(id)["priority"] == -5
    assert "from -1000 to 1000" in cluster.sla2("priority", id, 1001, status=2).stderr
    assert "has succeeded" in cluster.sla2("priority", other, 1, status=2).stderr


def test_cordoned_worker_finishes_its_task_and_takes_no_other(cluster, new_job):
    cluster.start_worker(name="a")
    job = new_job({"*": HOLD}, levels=(0.97, 0.98), name="sweep")
    id = cluster.submit(job.file)
    job.await_rank(FIRST)
    assert f"job {id} (sweep) cannot run on the workers in service" in cluster.sla2("cordon", "a").stderr
    assert re.search(rf"cordoned +0: sweep \({id}\) calibrate-0.97", cluster.sla2("workers").stdout)
    job.open()
    eventually(lambda: cluster.task(id, "calibrate-0.97")["state"] == "succeeded")
    reason = "no worker offers one; cordoned workers have 1 slot"
    eventually(lambda: cluster.task(id, "calibrate-0.98")["waiting"].endswith(reason))
    assert job.traces("saved") == []
    cluster.sla2("undrain", "a")
    cluster.sla2("wait", id)
    assert "there is no worker 'b'" in cluster.sla2("cordon", "b", status=2).stderr


def test_submit_and_drain_warn_of_a_job_that_cannot_run(cluster, new_job):
    for name in "ab":
        cluster.start_worker(name=name)
    fitting = new_job({"pretrain.*": HOLD}, ranks=2)
    assert cluster.sla2("submit", fitting.file).stderr == ""
    fitting.await_rank("pretrain.1.1")
    large = cluster.sla2("submit", new_job(ranks=3).file)
    assert "pretrain needs 3 slots, but the workers have only 2 in all" in large.stderr
    cluster.sla2("cancel", large.stdout.strip())
    assert "pretrain needs 2 slots, but the workers have only 1 in all" in cluster.sla2("drain", "a").stderr


def test_workers_keeps_one_that_was_lost(new_cluster):
    cluster = new_cluster("--lease-seconds", 2)
    cluster.start_worker(name="doomed").stop(signal.SIGKILL)
    eventually(lambda: not cluster.workers())
    assert re.search(r"^doomed .* ago +lost", cluster.sla2("workers").stdout, re.MULTILINE)
    assert [worker["name"] for worker in json.loads(cluster.sla2("workers", "--json").stdout)["lost"]] == ["doomed"]
    assert 'sla2_worker_lost{worker="doomed"} 1' in cluster.coordinator.scrape()


def test_logs_take_a_tail_a_task_and_a_rank(cluster, new_job):
    cluster.start_worker(slots=2)
    id = cluster.submit(new_job({"*": [["flood", 1100]]}, ranks=2).file)
    cluster.sla2("wait", id)

    def lines(*flags):
        done = cluster.sla2("logs", id, *flags)
        assert done.stderr == ""
        return done.stdout.splitlines()

    whole = lines()
    assert lines("--tail", 1500) == whole[-1500:] and lines("--tail", 0) == [] and lines("--tail", 9999) == whole
    assert lines("--task", "prepare") == [line for line in whole if line.startswith("[prepare")]
    assert lines("--rank", 0) == [line for line in whole if " 0] " in line]
    assert lines("--task", "prepare", "--rank", 1, "--tail", 1, "-f") == ["[prepare 1] line 1099"]
    assert "has no task 'a' OR 1'" in cluster.sla2("logs", id, "--task", "a' OR 1", status=2).stderr


def test_show_gives_the_time_left_a_slow_rank_and_the_next_attempt(cluster, new_job):
    cluster.coordinator.stop()
    cluster.start_coordinator("--backoff-seconds", 3600)
    cluster.start_worker(slots=2, name="a")
    steps = [progress(1, 10), progress(2, 10), ["hold"], *fail("by chance")]
    job = new_job({"pretrain.*.0": steps, "pretrain.*.1": [["compute", 20], *steps]}, ranks=2)
    id = cluster.submit(job.file)
    eventually(lambda: re.search(r"Time left +about.*Slow rank +rank 1 of pretrain, on a", shown(cluster, id), re.S))
    job.open()
    eventually(lambda: re.search(r"next attempt, which is due at \d+-\d+-\d+ \d+:", shown(cluster, id)))


def shown(cluster, id):
    return cluster.sla2("show", id).stdout
