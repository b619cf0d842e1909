"""Both programs' metrics, as the real Prometheus sees them."""

import json
import socket
import subprocess
import urllib.parse
import urllib.request

import pytest

from support.cluster import eventually
from support.fake_jobs import fail, progress

AWKWARD_NAME = 'a "job" \\ {with} 汉字'


@pytest.fixture
def busy(cluster, new_job):
    """A worker, and a job that is in the middle of its second attempt."""
    step = {"step": 4, "loss": 0.25, "gradNorm": 1.5, "seconds": 2, "learningRate": 0.001}
    report = [progress(3, 10), progress(4, 10), ["event", {"step": step}], ["event", {"saved": {"step": 4}}], ["hold"]]
    job = new_job({"*.1.0": fail("once"), "*": report}, name=AWKWARD_NAME)
    worker = cluster.start_worker(slots=3)
    id = cluster.submit(job.file)
    eventually(lambda: cluster.task(id, "calibrate-0.97")["saved_step"] == 4)
    return worker, job, id


def test_promtool_accepts_them_and_a_jobs_series_end_with_it(cluster, busy):
    worker, job, id = busy
    for daemon in cluster.coordinator, worker:
        text = daemon.scrape()
        assert id in text
        lint = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
        assert lint.returncode == 0, lint.stdout + lint.stderr
    job.open()
    cluster.sla2("wait", id)
    assert id not in cluster.coordinator.scrape() + worker.scrape()
    assert 'sla2_jobs_ended_total{state="succeeded"} 1' in cluster.coordinator.scrape()


def test_prometheus_scrapes_a_running_job(cluster, busy, tmp_path):
    worker, _, id = busy
    targets = [{"targets": [cluster.coordinator.metrics_address, worker.metrics_address]}]
    config = tmp_path / "prometheus.yml"
    scrape = {"job_name": "sla2", "scrape_interval": "200ms", "static_configs": targets}
    config.write_text(json.dumps({"scrape_configs": [scrape]}))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"

    def query(expression):
        url = f"http://{address}/api/v1/query?" + urllib.parse.urlencode({"query": expression})
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
                return json.load(response)["data"]["result"]
        except OSError:
            return []

    flags = [f"--config.file={config}", f"--storage.tsdb.path={tmp_path}/tsdb", f"--web.listen-address={address}"]
    with subprocess.Popen(["prometheus", *flags], stderr=subprocess.DEVNULL) as prometheus:
        try:
            eventually(lambda: query("sum(up) == 2"))
            (loss,) = query("sla2_task_loss")
            assert (loss["metric"]["job_name"], loss["metric"]["job_id"]) == (AWKWARD_NAME, id)
            for expression, value in {
                "sla2_task_loss": 0.25,
                "sla2_task_progress_ratio": 0.4,
                'sla2_jobs{state="running"}': 1,
                'sla2_slots{state="free"}': 2,
                'sla2_task_restarts_total{cause="failed"}': 1,
                "sla2_task_wait_seconds_count": 2,
                'sla2_worker_slots{state="busy"}': 1,
                'sla2_worker_ranks_ended_total{outcome="failed"}': 1,
                "sla2_worker_connected": 1,
            }.items():
                assert [float(series["value"][1]) for series in query(expression)] == [value], expression
        finally:
            prometheus.kill()
