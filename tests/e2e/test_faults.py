"""Whatever befalls the service, a job with the real engine ends with the bytes of an unbroken run."""

import json
import os
import random
import shutil
import signal
import time
from pathlib import Path

import pytest

from support.cluster import Cluster, eventually, is_alive
from support.jobs import JobFolder, children
from support.tripwire import Tripwire

PATIENCE = 600
EARLIER_COST = Path(__file__).with_name("costs") / "version-1.json"


@pytest.fixture
def cluster(build, tmp_path):
    with Cluster(build, tmp_path / "cluster", "--lease-seconds", 5, "--retries", 10) as started:
        yield started


def rank_on(worker):
    """The process of its one rank, below the keeper."""
    (rank,) = (rank for keeper in children(worker.process.pid) for rank in children(keeper))
    return rank


@pytest.fixture
def wire(build, job, tmp_path):
    """It is set for the job's first checkpoint."""
    wire = Tripwire(build, tmp_path)
    wire.set(job.output, "tasks/pretrain/checkpoints/step-*")
    return wire


def freeze_at(wire, workers):
    """Stops all ranks once their leader has tripped."""
    wire.await_frozen(PATIENCE)
    ranks = [rank_on(worker) for worker in workers]
    for rank in ranks:
        os.kill(rank, signal.SIGSTOP)
    return ranks


def test_frozen_rank_killed_coordinator_and_returning_worker_change_nothing(cluster, job, unbroken, wire):
    workers = [cluster.start_worker("--frozen-seconds", 8, environment=wire.environment) for _ in range(2)]
    id = cluster.submit(job.file)

    # The other rank goes on into a collective.
    _, peer = freeze_at(wire, workers)
    wire.set(job.output, "checkpoints/step-*")
    os.kill(peer, signal.SIGCONT)
    cluster.coordinator.stop(signal.SIGKILL)
    cluster.start_coordinator()
    eventually(lambda: not is_alive(peer), PATIENCE)

    old_ranks = freeze_at(wire, workers)
    for worker in workers:
        worker.process.send_signal(signal.SIGSTOP)
    cluster.start_worker(slots=2)
    told = cluster.sla2("wait", id, timeout=PATIENCE).stderr
    assert "it froze" in told and "was not heard for 5 s" in told

    def published():
        files = (path for path in job.output.rglob("*") if path.is_file() and "attempts" not in path.parts)
        return {path: path.stat().st_mtime_ns for path in files}

    # With their workers still frozen, nothing but the fence stops the old ranks.
    before = published()
    for rank in old_ranks:
        os.kill(rank, signal.SIGCONT)
    eventually(lambda: not any(map(is_alive, old_ranks)), PATIENCE)
    assert published() == before
    assert job.outcome() == unbroken.outcome()


def test_preemption_and_a_workers_sigterm_save_first_and_lose_no_step(cluster, job, unbroken, wire, tmp_path):
    workers = [cluster.start_worker(environment=wire.environment) for _ in range(2)]
    id = cluster.submit(job.file)

    def assert_saved_its_last_step(name, cause):
        eventually(lambda: cluster.task(id, name)["state"] == "waiting", PATIENCE)
        task = cluster.task(id, name)
        assert task["restart_cause"] == cause and task["failures"] == 0
        assert task["saved_step"] == task["last_step"]["step"] < task["plan"]["steps"]

    # A request to stop wakes the ranks.
    freeze_at(wire, workers)
    wire.set(job.output, "checkpoints/step-*")
    (job.output / "tasks/finetune").mkdir(exist_ok=True)
    shutil.copy(EARLIER_COST, job.output / "tasks/finetune/cost.json")
    urgent = cluster.submit(job.file, "--set", "priority=1", "--set", f"output={tmp_path}/urgent")
    assert_saved_its_last_step("pretrain", "preempted")
    cluster.sla2("cancel", urgent, "--force")

    freeze_at(wire, workers)
    workers[1].process.terminate()
    assert_saved_its_last_step("finetune", "drained")
    cluster.start_worker()
    cluster.sla2("wait", id, timeout=PATIENCE)
    assert job.outcome() == unbroken.outcome()

    # Each task wrote the report a moment before its ranks ended.
    counted = {task["name"]: task["slot_seconds"] for task in cluster.show(id)["tasks"]}
    costs = job.report()["slot_seconds"]
    assert [cost for cost in costs if cost["job_id"] != id] == json.loads(EARLIER_COST.read_text())["slot_seconds"]
    reported = {cost["task"]: cost["used"] for cost in costs if cost["job_id"] == id}
    assert reported.keys() == counted.keys()
    assert all(reported[name]["waiting"] == pytest.approx(counted[name]["waiting"]) for name in counted)
    assert reported["finetune"]["working"] == pytest.approx(counted["finetune"]["working"], rel=0.5)
    assert "Slot-hours" in (job.output / "report.html").read_text()


def test_backup_from_a_random_moment_costs_no_worker_and_no_tensor(build, cluster, job, job_text, unbroken, tmp_path):
    chance = random.Random(int(os.environ.get("SLA2_SEED", "0")))
    (tmp_path / "later").mkdir()
    later = JobFolder(build, tmp_path / "later", job_text)

    def await_start(folder, task):
        eventually(lambda: any(folder.output.glob(f"tasks/{task}*/attempts/*")), PATIENCE, pause=0.01)

    workers = [cluster.start_worker(name=name, slots=2) for name in "ab"]
    id = cluster.submit(job.file)
    await_start(job, chance.choice(["prepare", "pretrain", "calibrate", "finetune"]))
    time.sleep(chance.uniform(0, 1))
    cluster.sla2("backup", tmp_path / "backup")

    for worker in workers:
        worker.stop(chance.choice([signal.SIGTERM, signal.SIGKILL]))
    workers = [cluster.start_worker(name=name, slots=2) for name in "ab"]
    later_id = cluster.submit(later.file)
    await_start(later, "pretrain")
    coordinator = cluster.restore(tmp_path / "backup")

    eventually(lambda: f"job {later_id} in '{later.output}' is unknown" in coordinator.log.read_text())
    # Its folder is in use until its ranks have saved.
    again = eventually(lambda: cluster.sla2("submit", later.file, status=None).stdout.strip(), pause=0.5)
    for each in id, again:
        cluster.sla2("wait", each, timeout=PATIENCE)
    assert [worker.process.poll() for worker in workers] == [None, None]
    assert job.outcome() == later.outcome() == unbroken.outcome()
