"""Workers with GPUs, through a stand-in for the CUDA driver."""

import os
import subprocess

import pytest

from support.cluster import PATIENCE, Daemon, eventually, run_sla2
from support.fake_jobs import HOLD


@pytest.fixture
def driver(build):
    """The environment of a machine with four GPUs."""
    environment = {key: value for key, value in os.environ.items() if key != "CUDA_VISIBLE_DEVICES"}
    return environment | {"LD_LIBRARY_PATH": str(build / "tests/fake_cuda"), "FAKE_CUDA_DEVICES": "4"}


@pytest.fixture
def command(build, cluster, engine):
    return [build / "bin/sla2-worker", "--coordinator", cluster.address, "--engine", engine]


def offer_and_log(cluster, command, environment):
    worker = Daemon(command, cluster.folder / "log", environment)
    with worker.process as process:
        try:
            (offer,) = eventually(cluster.workers)
        finally:
            process.kill()
    return offer, worker.log.read_text()


@pytest.mark.parametrize(("visible", "gpus"), [(None, 4), ("3,1", 2), ("", 0), ("-1", 0)])
def test_slots_are_the_visible_gpus(cluster, command, driver, visible, gpus):
    offer, _ = offer_and_log(cluster, command, driver | ({} if visible is None else {"CUDA_VISIBLE_DEVICES": visible}))
    assert (offer["gpus"], offer["slots"], offer["gpu_model"]) == (gpus, gpus or 1, "Stand-in 40" if gpus else "")


@pytest.mark.parametrize(
    ("flags", "error", "cause"),
    [([], "803", "fails with error 803 (system has unsupported"), (["--slots=5"], "0", "CUDA shows 4 GPUs")],
)
def test_worker_never_falls_back_to_processors_or_shares_a_gpu(command, driver, flags, error, cause):
    environment = driver | {"FAKE_CUDA_ERROR": error}
    done = subprocess.run([*command, *flags], env=environment, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode != 0 and cause in done.stderr and "CUDA_VISIBLE_DEVICES" in done.stderr


def test_driver_that_is_too_old_is_refused_with_both_versions(build, command, engine, driver, new_job):
    old = driver | {"FAKE_CUDA_VERSION": "12080"}
    for program in command, [build / "bin/sla2", "run", new_job().file, "--engine", engine]:
        done = subprocess.run(program, env=old, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 2 and "supports CUDA 12.8, but sla2 needs CUDA 13" in done.stderr
        assert "release 580" in done.stderr and "set CUDA_VISIBLE_DEVICES to nothing" in done.stderr


@pytest.mark.parametrize(
    ("setting", "gpus"),
    [
        ({"CUDA_VISIBLE_DEVICES": ""}, 0),
        ({"FAKE_CUDA_DEVICES": "0"}, 0),
        ({"FAKE_CUDA_ERROR": "34"}, 0),
        ({"FAKE_CUDA_VERSION": "14010"}, 4),
    ],
    ids=["hidden GPUs", "no GPUs", "the toolkit's stub", "a later driver"],
)
def test_drivers_version_is_no_obstacle_with(cluster, command, driver, setting, gpus):
    offer, _ = offer_and_log(cluster, command, driver | {"FAKE_CUDA_VERSION": "12080"} | setting)
    assert offer["gpus"] == gpus


def test_container_that_was_given_gpus_but_no_driver_is_an_error(command, driver, tmp_path):
    (tmp_path / "libcuda.so.1").touch()
    environment = driver | {"LD_LIBRARY_PATH": str(tmp_path), "NVIDIA_VISIBLE_DEVICES": "GPU-1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1 and "was given GPUs, but has no CUDA driver" in done.stderr


def test_gang_gets_a_gpu_for_each_rank_and_never_a_processor_slot(cluster, driver, new_job):
    cluster.start_worker(slots=8)
    leaving = cluster.start_worker(slots=2, environment=driver | {"CUDA_VISIBLE_DEVICES": "3,1"})
    job = new_job({"pretrain.*": HOLD}, ranks=3)
    id = cluster.submit(job.file)
    eventually(lambda: cluster.task(id, "pretrain")["waiting"] == "needs 3 GPUs, but the workers have only 2 in all")
    other = cluster.start_worker(environment=driver | {"CUDA_VISIBLE_DEVICES": "2"})
    ranks = [job.await_rank(f"pretrain.1.{rank}") for rank in range(3)]
    assert [(rank["gpu"], rank["visible_gpus"]) for rank in ranks] == [(0, "3,1"), (1, "3,1"), (0, "2")]

    leaving.stop()
    other.stop()
    eventually(lambda: "needs 3 GPUs, and no worker offers one" in cluster.sla2("show", id).stdout)
    later = new_job()
    cluster.sla2("wait", cluster.submit(later.file))
    assert later.await_rank("calibrate-0.97.1.0", "started")["gpu"] is None


def test_run_takes_the_gpus_that_there_are(build, engine, driver, new_job):
    job = new_job(ranks=8)
    run = ["run", job.file, "--engine", engine]
    assert "this machine has 4 GPUs" in run_sla2(build, *run, env=driver, status=2).stderr
    run_sla2(build, *run, "--set", "min_ranks=2", env=driver)
    assert [job.await_rank(rank, "started")["gpu"] for rank in job.traces("started")] == [0, 1, 2, 3] * 2


@pytest.mark.parametrize(("size", "warns"), [("64m", True), ("1g", False)])
def test_small_shared_memory_is_named_with_its_fix(cluster, command, driver, size, warns):
    own_mounts = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    script = f'mount -t tmpfs -o size={size} tmpfs /dev/shm && exec "$0" "$@"'
    _, log = offer_and_log(cluster, [*own_mounts, script, *command], driver)
    assert ("/dev/shm has only 64 MiB" in log and "--shm-size" in log and "medium: Memory" in log) == warns


@pytest.mark.parametrize(("network", "warns"), [("IB", True), ("Socket", False)])
def test_little_locked_memory_is_named_where_rdma_needs_it(cluster, command, driver, network, warns):
    limited = ["prlimit", "--memlock=4096:65536", *command]
    _, log = offer_and_log(cluster, limited, driver | {"NCCL_NET": network})
    assert ("only 64 KiB of memory may be locked" in log and "LimitMEMLOCK=infinity" in log) == warns
