"""Slot-hours, against the lifetimes that the kernel gives for the ranks' processes."""

import json
import os
import select
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from support.cluster import PATIENCE, eventually
from support.fake_jobs import HOLD

HELD = 3


def lifetime(pid):
    """Waits for the end of the process."""
    ticks = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[19])
    with os.fdopen(os.pidfd_open(pid)) as process:
        assert select.select([process], [], [], PATIENCE)[0]
    return time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")


def test_slot_hours_hold_through_a_preemption_and_a_restart(cluster, new_job):
    cluster.start_worker(slots=2, name="only")
    job, urgent = new_job({"pretrain.*": HOLD}, ranks=2), new_job({"*": HOLD}, priority=1)
    id = cluster.submit(job.file)
    with ThreadPoolExecutor(4) as pool:

        def watch(attempt):
            return [pool.submit(lifetime, job.await_rank(f"pretrain.{attempt}.{rank}")["pid"]) for rank in range(2)]

        lifetimes = watch(1)
        time.sleep(HELD)
        cluster.submit(urgent.file)
        urgent.await_rank("calibrate-0.97.1.0")
        time.sleep(1)
        urgent.open()
        lifetimes += watch(2)
        time.sleep(HELD)
        # The ranks end a second before anybody can be told.
        cluster.coordinator.stop(signal.SIGKILL)
        job.open()
        measured = sum(each.result() for each in lifetimes)
    time.sleep(1)
    cluster.start_coordinator()
    eventually(lambda: cluster.show(id)["state"] == "succeeded")

    cost, status = cluster.task(id, "pretrain")["slot_seconds"], cluster.show(id)
    print(f"counted {cost}, measured {measured}")
    assert cost["working"] == pytest.approx(measured, rel=0.05)
    assert cost["redone"] == 0 and cost["waiting"] > 2
    attempts = [(one["task"], one["workers"], one.get("cause", one["state"])) for one in status["attempts"]]
    assert attempts[1:] == [("pretrain", ["only"], "preempted"), ("pretrain", ["only"], "succeeded")]
    shown = cluster.sla2("show", id).stdout
    assert all(words in shown for words in ("working, 0 redone", "in 2 attempts", "preempted"))

    usage = json.loads(cluster.sla2("usage", "--json").stdout)
    assert (usage["jobs"][0]["id"], usage["jobs"][0]["slot_seconds"]) == (id, status["slot_seconds"])
    assert f"{usage['total']['working'] / 3600:.3g}" in cluster.sla2("usage").stdout.splitlines()[-1]
    assert json.loads(cluster.sla2("usage", "--days", 0, "--json").stdout)["jobs"] == []
