"""scripts/gpu_trial.sh, on the processor and with the library that is already built."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from gpu_trial import building, checks, flex, machine, processes
from gpu_trial.problem import Size, random_problem
from gpu_trial.report import PASSES, Report

CPU = torch.device("cpu")


def trial(folder, *arguments, **settings):
    environment = os.environ | {"PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""} | settings
    command = [processes.ROOT / "scripts/gpu_trial.sh", "--out", folder, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.fixture(scope="module")
def library(build):
    torch.ops.load_library(build / "lib/libsla2_ops.so")
    return build / "lib/libsla2_ops.so"


def test_checks_times_and_leaves_a_report(library, tmp_path):
    # Compiling FlexAttention would take longer than all the rest.
    done = trial(tmp_path, "--library", library, "--tokens=700", "--skip=flex", "--json")
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert report == json.loads(done.stdout) and report["passed"] and not report["notes"]
    details = {check["name"]: check["detail"] for check in report["checks"]}
    assert details["the back end"] == torch.ops.sla2.kernel() and len(details) == 6
    assert "with fp8, the output is off by" in details["One head of 700 tokens"]
    kernels = [each["kernel"].split()[0] for each in report["timings"] if each["milliseconds"] > 0]
    assert kernels == ["sla2"] * 6 + ["dense,"] * 2


def test_a_part_that_dies_is_reported_and_the_others_go_on(tmp_path):
    (tmp_path / "libsla2_ops.so").write_text("no library")
    done = trial(tmp_path, "--library", tmp_path / "libsla2_ops.so", "--skip=flex", "--skip=dense")
    assert done.returncode == 1 and done.stdout == (tmp_path / "report.txt").read_text()
    assert "FAILED the part 'checks': ended with status 1" in done.stdout and "libsla2_ops.so" in done.stdout
    assert "FAILED the part 'sla2'" in done.stdout and str(processes.ROOT) not in done.stdout


def test_speed_is_against_the_fastest_dense_kernel_of_each_pass():
    report = Report()
    for kernel, times in {"sla2": (2, 5), "dense, a": (40, 100), "dense, b": (30, 120), "Flex": (3,)}.items():
        for passes, took in zip(PASSES, times, strict=False):
            report.add("timings", size="Wan", kernel=kernel, passes=passes, milliseconds=took)
    rows = [" ".join(line.split()) for line in report.to_text().splitlines()]
    assert {"sla2 2.00 ms (15.0x) 5.00 ms (20.0x)", "Flex 3.00 ms (10.0x) -"} <= set(rows)


def test_a_gpu_that_pytorch_cannot_use_is_no_reason_to_try_the_processor(monkeypatch):
    monkeypatch.setenv("NVIDIA_VISIBLE_DEVICES", "all")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    (failure,) = (finding for finding in machine.describe(CPU) if finding["section"] == "checks")
    assert not failure["passed"] and "set CUDA_VISIBLE_DEVICES to nothing" in failure["detail"]


@pytest.mark.parametrize("index", range(5))
@pytest.mark.parametrize("factor", [1.01, float("nan")])
def test_each_wrong_result_is_caught(library, monkeypatch, index, factor):
    right = checks._operators_results
    monkeypatch.setattr(
        checks, "_operators_results", lambda *x: [y * factor if i == index else y for i, y in enumerate(right(*x))]
    )
    with pytest.raises(checks.Mismatch, match=f"with none, {checks.RESULTS[index]} is off by"):
        checks.compare(*random_problem(CPU, torch.float16, 2, 300, 64), 0.5)


def test_a_routing_that_is_not_the_best_is_caught(library, monkeypatch):
    route = torch.ops.sla2.route
    monkeypatch.setattr(torch.ops.sla2, "route", lambda q, *rest: route(-q, *rest))
    with pytest.raises(checks.Mismatch, match="the routing of 6 query blocks is not the best"):
        checks.compare(*random_problem(CPU, torch.float16, 2, 300, 64), 0.5)


def test_flex_attention_is_timed_only_if_it_follows_its_mask():
    mask = flex.random_mask(CPU, Size("", 1, 8_600))
    assert mask.to_dense().sum(3).unique().tolist() == [2]
    problem, _ = random_problem(CPU, torch.float32, 1, 8_600)
    kept = mask.to_dense()[0, 0, :1].bool().repeat_interleave(128, 1)[:, :8_600]

    def attend(allowed):
        return lambda p: torch.nn.functional.scaled_dot_product_attention(p.q[:, :, :128], p.k, p.v, allowed)

    flex.check_flex(attend(kept), mask, problem)
    with pytest.raises(RuntimeError, match="not that of its mask"):
        flex.check_flex(attend(None), mask, problem)


def test_the_deadline_ends_a_part_with_all_that_it_started(tmp_path):
    command = ["sh", "-c", "setsid sleep 600 & echo $!; wait"]
    assert "was stopped after" in processes.run_until(command, time.monotonic() + 1, tmp_path / "log")
    status = Path("/proc", (tmp_path / "log").read_text().strip(), "status")
    time.sleep(0.2)
    assert not status.exists() or "zombie" in status.read_text()


def test_the_build_is_for_the_gpu_that_was_found(tmp_path, monkeypatch):
    # The real CMake writes the rules, and a Ninja that only prints them spares the compiling.
    run = processes.run_until
    listing = ["ninja", "-C", str(tmp_path / "build"), "-t", "commands", "sla2_product"]
    monkeypatch.setattr(building, "run_until", lambda line, *rest: run(listing if line[0] == "ninja" else line, *rest))
    monkeypatch.setenv("PATH", os.environ["PATH"])
    report = Report()
    report.add("machine", architecture="sm_86")
    assert building.build(tmp_path, time.monotonic() + 300, report) == tmp_path / "build/lib/libsla2_ops.so"
    commands = (tmp_path / "build.log").read_text()
    assert set(re.findall(r"code=(sm_\d+)", commands)) == {"sm_86"} and "lib/libsla2_cuda.so" in commands
    assert report.passed and report.machine["nvcc"].startswith("release 13")
