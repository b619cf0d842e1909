"""What ranks report, as it arrives in a real Prometheus."""

import pytest

from support.cluster import eventually
from support.fake_jobs import fail, progress
from support.prometheus import run_prometheus

AWKWARD_NAME = 'a "job" \\ {with} 汉字'
PHASES = {"data": 0.125, "forward": 0.5, "backward": 1, "reduce": 0.25, "update": 0.0625}
STEP = {"step": 4, "loss": 0.25, "gradNorm": 1.5, "seconds": 2, "learningRate": 0.001, "phases": PHASES}
EVENTS = [
    {"step": STEP | {"step": 3, "holdoutLoss": 0.375}},
    {"step": STEP | {"tokens": 600, "flops": 8e12, "alpha": 0.75}},
    {"calibrated": {"sparsity": 0.97, "errorBefore": 0.5, "errorAfter": 0.125}},
    {"saved": {"step": 4, "stallSeconds": 0.5, "writeSeconds": 9}},
]
EXPECTED = {
    "sla2_task_step": 4,
    "sla2_task_loss": 0.25,
    "sla2_task_holdout_loss": 0.375,
    "sla2_task_gradient_norm": 1.5,
    "sla2_task_alpha_ratio": 0.75,
    "sla2_task_tokens_per_second": 300,
    "sla2_task_flops_per_second": 4e12,
    "sla2_task_progress_ratio": 0.4,
    "sla2_task_checkpoint_stall_seconds": 0.5,
    "sla2_task_checkpoint_write_seconds": 9,
    'sla2_calibration_error_ratio{sparsity="0.97", router="initial"}': 0.5,
    'sla2_calibration_error_ratio{sparsity="0.97", router="fitted"}': 0.125,
    'sla2_rank_memory_bytes{worker="only", task="calibrate-0.97", rank="0"}': 1000,
    "sla2_rank_gpu_memory_bytes": 80 << 30,
    "sla2_rank_step_compute_seconds": 1.75,
    'sla2_jobs{state="running"}': 1,
    'sla2_slots{state="free"}': 2,
    'sla2_workers{state="ready"}': 1,
    'sla2_task_restarts_total{cause="failed"}': 1,
    'sla2_job_restarts_total{cause="failed"}': 1,
    "count(sla2_job_lost_seconds_total > 0)": 1,
    'count(sla2_job_slot_seconds{use="redone"} > 0)': 1,
    'sla2_job_state{state="running"}': 1,
    'sla2_worker_lost{worker="only"}': 0,
    "sla2_task_wait_seconds_count": 2,
    'sla2_worker_slots{state="busy"}': 1,
    'sla2_worker_ranks_ended_total{outcome="failed"}': 1,
    "sla2_worker_connected": 1,
} | {f'sla2_task_step_phase_seconds{{phase="{phase}"}}': seconds for phase, seconds in PHASES.items()}


@pytest.fixture
def busy(cluster, new_job):
    """A worker, and a job that is in the middle of its second attempt."""
    report = [progress(3, 10), progress(4, 10), *(["event", event] for event in EVENTS), ["hold"]]
    job = new_job({"*.1.0": fail("once"), "*": report}, name=AWKWARD_NAME)
    worker = cluster.start_worker(slots=3, name="only")
    id = cluster.submit(job.file)
    eventually(lambda: cluster.task(id, "calibrate-0.97")["saved_step"] == 4)
    return worker, job, id


def test_each_value_arrives_under_its_name(cluster, busy, tmp_path):
    worker, _, id = busy
    targets = [{"targets": [cluster.coordinator.metrics_address, worker.metrics_address]}]
    scrape = {"job_name": "sla2", "scrape_interval": "1s", "static_configs": targets}
    with run_prometheus({"scrape_configs": [scrape]}, tmp_path) as prometheus:
        eventually(lambda: prometheus.query("sum(up) == 2"))
        ((labels, _),) = prometheus.query("sla2_task_loss")
        assert (labels["job_name"], labels["job_id"]) == (AWKWARD_NAME, id)
        for expression, expected in EXPECTED.items():
            assert [value for _, value in prometheus.query(expression)] == [expected], expression


def test_an_ended_job_leaves_only_its_results(cluster, busy):
    worker, job, id = busy
    job.open()
    cluster.sla2("wait", id)
    assert id not in worker.scrape()
    lines = cluster.coordinator.scrape().splitlines()
    assert {line.partition("{")[0] for line in lines if id in line} == {
        "sla2_calibration_error_ratio",
        "sla2_job_info",
        "sla2_job_lost_seconds_total",
        "sla2_job_restarts_total",
        "sla2_job_slot_seconds",
        "sla2_job_state",
        "sla2_job_wait_seconds",
    }
    assert 'sla2_jobs_ended_total{state="succeeded"} 1' in lines
