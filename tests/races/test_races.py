"""The coordinator and its workers under ThreadSanitizer, while all their threads have work."""

import re
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.cluster import eventually
from support.fake_jobs import HOLD, fail, progress
from support.web import WEB, Site

ROOT = Path(__file__).resolve().parents[2]
OUR_FRAME = re.compile(rf" {re.escape(str(ROOT))}/(?!build/generated)")
LIBRARY_FRAME = re.compile(r"/usr/include/grpc|\(lib(?!tsan|stdc|protobuf)")
IN_GRPCS_MEMORY = re.compile(r"Location is heap block.*\n.*\n *#1 gpr_malloc")


def is_ours(report):
    """Whether both accesses are made by this project's code, or by the containers and messages that it calls.

    gRPC is not instrumented, so the order that its own locks give to its own accesses cannot be seen. A suppression
    would not do: it matches any frame, and every handler has gRPC below it.
    """
    # A request lies in its call's arena. gRPC fills it, often too long before for that stack to be known.
    if "[failed to restore the stack]" in report and IN_GRPCS_MEMORY.search(report):
        return False
    stacks = [part.splitlines() for part in report.split("\n\n")[:2] if "#0" in part]
    makers = [
        next((line for line in stack if OUR_FRAME.search(line) or LIBRARY_FRAME.search(line)), "") for stack in stacks
    ]
    return bool(makers) and all(OUR_FRAME.search(frame) for frame in makers)


def test_no_two_threads_race(new_cluster, new_job, tmp_path, monkeypatch):
    monkeypatch.setenv("TSAN_OPTIONS", f"log_path={tmp_path}/race exitcode=0")
    cluster = new_cluster(*WEB)
    daemons = [cluster.start_worker(slots=2, name=name) for name in "ab"] + [cluster.coordinator]
    assert all("libtsan" in Path(f"/proc/{daemon.process.pid}/maps").read_text() for daemon in daemons)
    done = threading.Event()

    def watch(look):
        while not done.wait(0.1):
            look()

    with ThreadPoolExecutor(8) as pool:
        looks = [
            cluster.jobs,
            cluster.workers,
            Site(cluster.coordinator.web_url).queue,
            *(each.scrape for each in daemons),
        ]
        watchers = [pool.submit(watch, look) for look in looks]
        try:
            held = new_job({"pretrain.*": [progress(1, 10), *HOLD]}, ranks=3)
            retried = new_job({"*.1.0": fail("by chance"), "*": [progress(1, 2)]}, levels=(0.9, 0.95, 0.97))
            cancelled = new_job({"*": HOLD}, priority=1)
            ids = [cluster.submit(job.file) for job in (held, retried, cancelled)]
            follow = cluster.start_sla2("logs", "-f", ids[0])
            eventually(lambda: cluster.task(ids[0], "pretrain").get("progress"))
            for command in (
                ["pause", ids[0]],
                ["resume", ids[0]],
                ["drain", "a"],
                ["cordon", "a"],
                ["undrain", "a"],
                ["priority", ids[0], 1],
                ["usage"],
                ["backup", tmp_path / "backup"],
                ["cancel", ids[2]],
            ):
                cluster.sla2(*command)
            held.open()
            for id in ids[:2]:
                cluster.sla2("wait", id)
            follow.communicate()
        finally:
            done.set()
        for watcher in watchers:
            watcher.result()

    statuses = [daemon.stop(signal.SIGTERM) for daemon in daemons]
    reports = [report for file in tmp_path.glob("race.*") for report in file.read_text().split("=" * 18)]
    ours = [report for report in reports if is_ours(report)]
    assert not ours, "".join(ours)
    assert statuses == [0, 0, 0]
