"""Backups, and a state folder that has gone, with real workers and a fake engine."""

import shutil
import signal
import sqlite3
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from support.cluster import PATIENCE, eventually
from support.fake_jobs import HOLD

TASK = "calibrate-0.97"


@pytest.fixture
def refusal(build):
    def of(state, *flags):
        command = [build / "bin/sla2-coordinator", "--listen", "127.0.0.1:0", "--state", state, *flags]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 2, done.stderr
        return done.stderr

    return of


def test_restored_coordinator_keeps_newer_workers_and_saves_what_it_does_not_know(new_cluster, new_job, tmp_path):
    cluster = new_cluster("--retries", 0)
    old = cluster.start_worker(name="a", slots=2)
    known, unknown = new_job({"*": HOLD}), new_job({"*": HOLD})
    known_id = cluster.submit(known.file)
    known.await_rank(f"{TASK}.1.0")
    cluster.sla2("backup", tmp_path / "backup")

    old.stop()
    worker = cluster.start_worker(name="a", slots=2)
    unknown_id = cluster.submit(unknown.file)
    known.await_rank(f"{TASK}.2.0")
    unknown.await_rank(f"{TASK}.1.0")
    coordinator = cluster.restore(tmp_path / "backup")

    known.await_rank(f"{TASK}.3.0")
    unknown.await_rank(f"{TASK}.1.0", "saved")
    assert known.traces("saved") == [f"{TASK}.1.0", f"{TASK}.2.0"] and unknown.traces("saved") == [f"{TASK}.1.0"]
    assert f"job {unknown_id} in '{unknown.output}' is unknown here" in coordinator.log.read_text()
    for job in known, unknown:
        job.open()
    cluster.sla2("wait", known_id)
    cluster.sla2("wait", cluster.submit(unknown.file))
    assert worker.process.poll() is None


@pytest.mark.parametrize("seen", [1, 7])
def test_attempt_numbers_catch_up_with_the_folder_at_no_cost_in_retries(new_cluster, new_job, seen):
    cluster = new_cluster("--retries", 0)
    job = new_job(ranks=2)
    id = cluster.submit(job.file)
    for name in f"{id}-{seen}", "another-99":
        (job.output / "tasks/pretrain/attempts" / name).mkdir(parents=True)
    cluster.start_worker(slots=2)
    cluster.sla2("wait", id)
    assert [rank for rank in job.traces("started") if rank.endswith(".0")] == ["prepare.1.0", f"pretrain.{seen + 1}.0"]


def test_deleted_state_refuses_submits_and_can_still_be_backed_up(cluster, new_job, tmp_path):
    id = cluster.submit(new_job().file)
    shutil.rmtree(cluster.state)
    assert "has been removed" in cluster.sla2("submit", new_job().file, status=1).stderr
    eventually(lambda: "has been removed" in cluster.coordinator.log.read_text())
    cluster.sla2("backup", tmp_path / "backup")
    cluster.restore(tmp_path / "backup")
    assert [job["id"] for job in cluster.jobs()] == [id]


def test_backup_of_many_pieces_is_whole_and_one_that_fails_leaves_the_last(cluster, new_job, tmp_path):
    cluster.start_worker()
    id = cluster.submit(new_job({"*": [["log", f"{number} " + "x" * 1900] for number in range(1200)]}).file)
    cluster.sla2("wait", id)
    log, backup = cluster.sla2("logs", id).stdout, tmp_path / "backup"
    cluster.sla2("backup", backup)
    assert backup.stat().st_size > 2 << 20

    (cluster.state / "state.db.backup/in the way").mkdir(parents=True)
    assert "state.db.backup" in cluster.sla2("backup", backup, status=1).stderr
    assert "is missing" in cluster.sla2("backup", tmp_path / "absent/backup", status=2).stderr
    cluster.restore(backup)
    assert cluster.sla2("logs", id).stdout == log


def test_backup_replaces_only_an_earlier_one(cluster, tmp_path):
    for _ in range(2):
        cluster.sla2("backup", tmp_path / "backup")
    (tmp_path / "notes").write_text("mine")
    for path in tmp_path / "notes", cluster.state / "state.db":
        before = path.stat().st_ino
        assert "is no earlier backup" in cluster.sla2("backup", path, status=2).stderr
        assert path.stat().st_ino == before


def test_database_that_is_overwritten_names_the_way_out(cluster, refusal):
    cluster.coordinator.stop()
    (cluster.state / "state.db").write_bytes(bytes(8192))
    assert "--restore" in refusal(cluster.state)


def test_copy_of_a_released_database_is_a_backup(cluster, tmp_path):
    with closing(sqlite3.connect(tmp_path / "backup")) as database:
        database.executescript(Path(__file__).with_name("states").joinpath("version-02.sql").read_text())
    cluster.restore(tmp_path / "backup")
    assert {job["name"] for job in cluster.jobs()} == {"succeeded", "failed", "running", "queued", "paused"}


def test_database_of_a_killed_coordinator_is_restored_with_its_last_commits(cluster, new_job, tmp_path):
    id = cluster.submit(new_job().file)
    cluster.coordinator.stop(signal.SIGKILL)
    shutil.copytree(cluster.state, tmp_path / "killed")
    cluster.restore(tmp_path / "killed/state.db")
    assert [job["id"] for job in cluster.jobs()] == [id]


def test_restore_refuses_a_folder_in_use_and_a_file_that_is_no_sound_backup(cluster, refusal, tmp_path):
    backup, state = tmp_path / "backup", tmp_path / "new"
    cluster.sla2("backup", backup)
    cluster.coordinator.stop()
    assert "needs an empty folder" in refusal(cluster.state, "--restore", backup)

    whole = backup.read_bytes()
    newer = whole[:60] + (99).to_bytes(4, "big") + whole[64:]
    for contents, cause in (
        (b"", "no backup"),
        (b"text" * 100, "not a database"),
        (whole[: len(whole) // 2], "malformed"),
        (whole[:8192] + bytes(4096) + whole[12288:], "damaged"),
        (newer, "schema version 99"),
    ):
        backup.write_bytes(contents)
        told = refusal(state, "--restore", backup)
        assert f"cannot restore {backup}" in told and cause in told
        assert [path.name for path in state.iterdir()] == ["lock"]


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"")], ids=["removed", "emptied"])
def test_database_that_has_gone_starts_no_empty_queue(cluster, new_job, refusal, harm):
    cluster.submit(new_job().file)
    cluster.coordinator.stop(signal.SIGKILL)
    log = (cluster.state / "state.db-wal").read_bytes()
    harm(cluster.state / "state.db")
    assert "has been emptied or removed" in refusal(cluster.state)
    assert (cluster.state / "state.db-wal").read_bytes() == log
