"""What the trial runs on."""

import os
import platform
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from gpu_trial.problem import first_lines
from gpu_trial.processes import ROOT

WAY_OUT = "to try the processor, set CUDA_VISIBLE_DEVICES to nothing"


def _search(path: str, pattern: str) -> str | None:
    found = re.search(pattern, Path(path).read_text()) if os.path.exists(path) else None
    return found[1] if found else None


def _commit() -> str:
    try:
        done = subprocess.run(["git", "-C", ROOT, "describe", "--always", "--dirty"], capture_output=True, text=True)
    except FileNotFoundError:
        return "unknown"
    return done.stdout.strip() or "unknown"


def _obstacle(device: torch.device) -> str | None:
    if device.type == "cuda":
        if torch.version.cuda is None:
            return "the kernels need one of NVIDIA's, and this torch is built for others"
        return "the kernels need sm_80 or later" if torch.cuda.get_device_capability() < (8, 0) else None
    given = os.environ.get("NVIDIA_VISIBLE_DEVICES", "") not in ("", "none", "void") or os.path.exists("/dev/nvidiactl")
    if not given or os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        return None
    signs = "/dev/nvidiactl or NVIDIA_VISIBLE_DEVICES points to one"
    # To PyTorch, a driver that is too old looks like no GPU, until it is asked for one.
    try:
        torch.zeros(1, device="cuda")
    except (AssertionError, RuntimeError) as error:
        return f"{signs}, but PyTorch cannot use one: {first_lines(error)}"
    return f"{signs}, but PyTorch finds none"


def describe(device: torch.device) -> Iterator[dict[str, Any]]:
    processor = _search("/proc/cpuinfo", r"model name\s*: (.*)") or platform.machine()
    yield {
        "section": "machine",
        "sla2": _commit(),
        "torch": f"{torch.__version__}, for CUDA {torch.version.cuda or 'none'}",
        "driver": _search("/proc/driver/nvidia/version", r"\s(\d{3,}\.[\d.]+)") or "none found",
        "processor": f"{processor}, {torch.get_num_threads()} threads",
    }
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        name = f"{gpu.name}, {gpu.multi_processor_count} multiprocessors, {gpu.total_memory / 2**30:.0f} GiB"
        yield {"section": "machine", "gpu": name, "architecture": f"sm_{gpu.major}{gpu.minor}"}
    if obstacle := _obstacle(device):
        yield {"section": "checks", "name": "the GPU", "passed": False, "detail": f"{obstacle}; {WAY_OUT}"}
    elif device.type == "cpu":
        yield {"section": "machine", "gpu": "none, so the processor is tried"}
