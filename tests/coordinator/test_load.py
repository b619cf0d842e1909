"""More calls than the coordinator can answer. gang_bench.cpp has the times."""

import sqlite3
from contextlib import closing
from pathlib import Path

import grpc

from support.cluster import PATIENCE


def test_stuck_writes_hold_up_no_read_add_no_threads_and_late_calls_are_dropped(cluster, new_job):
    first, second = (cluster.submit(new_job().file) for _ in range(2))
    threads = Path(f"/proc/{cluster.coordinator.process.pid}/task")
    at_rest = len(list(threads.iterdir()))
    with (
        grpc.insecure_channel(cluster.address, [("grpc.enable_http_proxy", 0)]) as channel,
        closing(sqlite3.connect(cluster.state / "state.db", timeout=PATIENCE)) as database,
    ):

        def pause(id, timeout):
            request = b"\x0a" + bytes([len(id)]) + id.encode()
            return channel.unary_unary("/sla2.v1.JobService/PauseJob").future(request, timeout=timeout)

        # Each write now waits a second for this lock, and fails.
        database.execute("BEGIN IMMEDIATE")
        stuck = [pause(first, PATIENCE) for _ in range(200)]
        assert pause(second, 0.5).code() == grpc.StatusCode.DEADLINE_EXCEEDED
        assert [job["state"] for job in cluster.jobs()] == ["queued"] * 2
        assert first in cluster.sla2("show", first).stdout and cluster.workers() == []
        assert "sla2_jobs" in cluster.coordinator.scrape()
        assert len(list(threads.iterdir())) < at_rest + 50
        assert sum(not call.done() for call in stuck) > 100
        database.rollback()
        assert pause(first, PATIENCE).code() == grpc.StatusCode.OK
    assert [job["state"] for job in cluster.jobs()] == ["paused", "queued"]
