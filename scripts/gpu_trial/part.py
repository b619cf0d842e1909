"""One part of the trial, in a process of its own: python -m gpu_trial.part NAME FINDINGS [TOKENS]

Each finding is a line of JSON, written at once, so that a crash loses none.
"""

import json
import os
import runpy
import sys

import torch

from gpu_trial import checks, machine, timing
from gpu_trial.problem import Size, wans_sizes
from gpu_trial.processes import ROOT


def load_operator(device: torch.device) -> None:
    if device.type == "cuda":
        # Otherwise kernels that fail their start-up check give way to stock operators, which would pass.
        os.environ.setdefault("SLA2_KERNEL", "cuda")
    # By its path, since the package as a whole needs safetensors.
    runpy.run_path(str(ROOT / "python/sla2/_operator.py"))


def findings_of(name: str, device: torch.device, sizes: list[Size]) -> timing.Findings:
    if name == "machine":
        return machine.describe(device)
    if name == "dense":
        return timing.time_dense(device, sizes)
    if name == "flex":
        # Importing it takes seconds.
        from gpu_trial import flex

        return flex.time_flex(device, sizes)
    load_operator(device)
    return checks.check_operator(device, sizes[0]) if name == "checks" else timing.time_operator(device, sizes)


def main(name: str, path: str, tokens: str | None = None) -> None:
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    sizes = [Size(f"One head of {int(tokens):,} tokens", 1, int(tokens))] if tokens else wans_sizes(device)
    with open(path, "a") as findings:
        for finding in findings_of(name, device, sizes):
            print(json.dumps(finding), file=findings, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
