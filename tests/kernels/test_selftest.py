"""`sla2 selftest`, on the processor and on the strict stand-in."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from support.cluster import PATIENCE, eventually


def selftest(build, *arguments, **settings):
    command = [build / "bin" / "sla2-engine", "selftest", *arguments]
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""} | settings
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_checks_the_operator_and_the_collectives_and_times_attention(build):
    result = selftest(build, "--json")
    assert result.returncode == 0, result.stdout + result.stderr
    report = json.loads(result.stdout)
    checks = {check["name"]: check for check in report["checks"]}
    assert report["passed"] and all(check["passed"] for check in checks.values())
    assert {"heads of 128 in float16", "heads of 2100 tokens", "autograd on another stream"} <= set(checks)
    assert "all five kinds are right" in checks["Gloo on 2 ranks"]["detail"]
    assert "against one rank" in checks["two sharded steps on 2 ranks"]["detail"]
    (benchmark,) = report["benchmarks"]
    assert (benchmark["device"], benchmark["kernel"]) == ("cpu", checks["start-up check"]["detail"])
    assert benchmark["results"][0]["kernel"] == "dense"


def test_reports_each_failure_and_goes_on(build):
    result = selftest(build, "--no-benchmark", "--collective-seconds", "0", SLA2_KERNEL="sse")
    assert result.returncode == 1
    failures = [line for line in result.stdout.splitlines() if line.startswith("FAILED")]
    assert len(failures) == 2, result.stdout
    assert "start-up check: SLA2_KERNEL is 'sse', which is no back end" in failures[0]
    assert "Gloo on 2 ranks: 2 of the ranks had not finished after 0 s" in failures[1]
    assert result.stdout.endswith("2 of the checks failed.\n")


def test_fails_where_the_driver_gives_no_gpu(build, tmp_path):
    # To the CUDA runtime, a library without functions is a driver that is too old.
    subprocess.run(["c++", "-shared", "-x", "c++", os.devnull, "-o", tmp_path / "libcuda.so.1"], check=True)
    result = selftest(build, "--no-benchmark", CUDA_VISIBLE_DEVICES="0", LD_LIBRARY_PATH=str(tmp_path))
    assert result.returncode == 1, result.stdout + result.stderr
    (failure,) = [line for line in result.stdout.splitlines() if line.startswith("FAILED")]
    assert "NVIDIA's driver is there, but no GPU opens" in failure


def test_takes_the_gpus_path_on_the_strict_stand_in(build):
    result = selftest(build, "--small", "--no-benchmark", "--json", SLA2_DEVICE="strict", SLA2_STRICT_GPUS="2")
    assert result.returncode == 0, result.stdout + result.stderr
    checks = {(check["device"], check["name"]): check["detail"] for check in json.loads(result.stdout)["checks"]}
    assert checks["cuda:1", "start-up check"] == "cuda"
    assert {("all", "NCCL on 2 ranks"), ("all", "two sharded steps on 2 ranks")} <= set(checks)


@pytest.fixture
def start(build):
    """Starts a self-test, and stops its second rank as soon as there is one. Gives it and the ids of its ranks."""
    processes = []

    def start(*flags):
        command = [build / "bin" / "sla2-engine", "selftest", "--no-benchmark", *flags]
        # The misspelt back end spares the operator's checks.
        environment = os.environ | {"CUDA_VISIBLE_DEVICES": "", "SLA2_KERNEL": "sse"}
        process = subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)
        processes.append(process)
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        while len(ranks := children.read_text().split()) < 2:
            assert process.poll() is None
        while b"--rank=1" not in Path(f"/proc/{ranks[1]}/cmdline").read_bytes():
            assert process.poll() is None
        os.kill(int(ranks[1]), signal.SIGSTOP)
        return process, [int(rank) for rank in ranks]

    yield start
    for process in processes:
        with process:
            process.kill()


def runs(process):
    try:
        return "zombie" not in Path(f"/proc/{process}/status").read_text()
    except OSError:
        return False


def test_a_rank_that_hangs_ends_at_the_deadline(start):
    process, ranks = start("--collective-seconds=2")
    assert "Gloo on 2 ranks: 2 of the ranks had not finished after 2 s" in process.communicate(timeout=PATIENCE)[0]
    assert process.returncode == 1 and not any(map(runs, ranks))


def test_a_rank_that_dies_is_named_at_once(start):
    process, ranks = start("--collective-seconds=3600")
    os.kill(ranks[1], signal.SIGKILL)
    assert "Gloo on 2 ranks: rank 1 ended by signal 9" in process.communicate(timeout=PATIENCE)[0]
    assert process.returncode == 1 and not any(map(runs, ranks))


def test_ranks_die_with_their_parent(start):
    process, ranks = start()
    process.kill()
    eventually(lambda: not any(map(runs, ranks)))
