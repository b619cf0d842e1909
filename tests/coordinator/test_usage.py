"""Slot-hours, against the lifetimes that the kernel gives for the ranks' processes."""

import json
import os
import re
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.cluster import PATIENCE, eventually, is_alive
from support.fake_jobs import HOLD

HELD = 3


def now():
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def watch_start(worker, job, rank):
    """Gives the rank's process, and the earliest and the latest time at which its worker can have begun to count."""
    facts = job.await_rank(rank)
    # The keeper comes first, and starts the rank.
    ticks = int(Path(f"/proc/{facts['parent']}/stat").read_text().rpartition(")")[2].split()[19])
    pulse = rf'^sla2_rank_memory_bytes{{.*rank="{rank[-1]}",task="pretrain".*}} 1000$'
    eventually(lambda: re.search(pulse, worker.scrape(), re.M), pause=0.01)
    return facts["pid"], ticks / os.sysconf("SC_CLK_TCK"), now()


def lifetime(worker, rank, pid, earliest_start, latest_start):
    """Waits for the rank's end, and gives the least and the most. They differ by as much as the machine stalls."""
    earliest_end, looked_at = latest_start, now()
    while is_alive(pid):
        assert looked_at < latest_start + PATIENCE
        time.sleep(0.01)
        earliest_end, looked_at = looked_at, now()
    ending = "{}, attempt {}, rank {}: (done|stopped)".format(*rank.split("."))
    eventually(lambda: re.search(ending, worker.log.read_text()), pause=0.01)
    return earliest_end - latest_start, now() - earliest_start


def test_slot_hours_hold_through_a_preemption_and_a_restart(cluster, new_job):
    worker = cluster.start_worker(slots=2, name="only")
    job, urgent = new_job({"pretrain.*": HOLD}, ranks=2), new_job({"*": HOLD}, priority=1)
    id = cluster.submit(job.file)
    with ThreadPoolExecutor(4) as pool:

        def watch(attempt):
            ranks = [f"pretrain.{attempt}.{number}" for number in range(2)]
            return [pool.submit(lifetime, worker, rank, *watch_start(worker, job, rank)) for rank in ranks]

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
        least, most = map(sum, zip(*(each.result() for each in lifetimes), strict=True))
    time.sleep(1)
    cluster.start_coordinator()
    eventually(lambda: cluster.show(id)["state"] == "succeeded")

    cost, status = cluster.task(id, "pretrain")["slot_seconds"], cluster.show(id)
    print(f"counted {cost}, measured from {least} to {most}")
    assert least <= cost["working"] <= most
    assert cost["redone"] == 0 and cost["waiting"] > 2
    attempts = [(one["task"], one["workers"], one.get("cause", one["state"])) for one in status["attempts"]]
    assert attempts[1:] == [("pretrain", ["only"], "preempted"), ("pretrain", ["only"], "succeeded")]
    shown = cluster.sla2("show", id).stdout
    assert all(words in shown for words in ("working, 0 redone", "in 2 attempts", "preempted"))

    usage = json.loads(cluster.sla2("usage", "--json").stdout)
    assert (usage["jobs"][0]["id"], usage["jobs"][0]["slot_seconds"]) == (id, status["slot_seconds"])
    assert f"{usage['total']['working'] / 3600:.3g}" in cluster.sla2("usage").stdout.splitlines()[-1]
    assert json.loads(cluster.sla2("usage", "--days", 0, "--json").stdout)["jobs"] == []
