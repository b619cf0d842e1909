"""What the trial has found, as text or as JSON."""

import json
import sys
from pathlib import Path
from typing import Any

from gpu_trial.processes import ROOT

PASSES = "forward", "forward and backward"


def _without_paths(text: str) -> str:
    """Errors name files, and their folders often name the user."""
    for folder, name in (ROOT, "SOURCE"), (Path(sys.prefix), "PYTHON"), (Path.home(), "~"):
        if len(folder.parts) > 2:
            text = text.replace(str(folder), name)
    return text


class Report:
    def __init__(self) -> None:
        self.machine: dict[str, str] = {}
        # Checks decide the verdict. Notes say why one of PyTorch's kernels has no time.
        self.lists: dict[str, list[dict[str, Any]]] = {"checks": [], "timings": [], "notes": []}

    def add(self, section: str, **finding: Any) -> None:
        if section == "machine":
            self.machine |= finding
        else:
            self.lists[section].append(finding)

    @property
    def passed(self) -> bool:
        return all(check["passed"] for check in self.lists["checks"])

    def to_json(self) -> str:
        whole = {"version": 1, "passed": self.passed, "machine": self.machine, **self.lists}
        return _without_paths(json.dumps(whole, indent=2, ensure_ascii=False)) + "\n"

    def to_text(self) -> str:
        lines = [f"{key}: {value}" for key, value in self.machine.items()] + [""]
        for check in self.lists["checks"]:
            lines.append(f"{'ok' if check['passed'] else 'FAILED':<6} {check['name']}: {check['detail']}")
        for size in dict.fromkeys(timing["size"] for timing in self.lists["timings"]):
            lines += ["", size, *_table([timing for timing in self.lists["timings"] if timing["size"] == size])]
        if self.lists["timings"]:
            lines += [
                "",
                "In brackets: how many times as fast as the fastest dense attention. sla2's times include its",
            ]
            lines += ["routing and linear branch. FlexAttention computes a sparse branch alone, and is given its mask."]
        if self.lists["notes"]:
            lines += ["", *(f"Not timed: {note['name']}: {note['detail']}" for note in self.lists["notes"])]
        failures = sum(not check["passed"] for check in self.lists["checks"])
        lines += ["", f"{failures} of the checks failed." if failures else "All checks passed."]
        return _without_paths("\n".join(lines)) + "\n"


def _table(timings: list[dict[str, Any]]) -> list[str]:
    times = {(timing["kernel"], timing["passes"]): timing["milliseconds"] for timing in timings}

    def cell(kernel: str, passes: str) -> str:
        if (kernel, passes) not in times:
            return "-"
        own = times[kernel, passes]
        dense = [time for (name, each), time in times.items() if name.startswith("dense") and each == passes]
        return f"{own:.2f} ms" + (f" ({min(dense) / own:.1f}x)" if dense else "")

    rows = [("", *PASSES)]
    rows += [
        (kernel, cell(kernel, PASSES[0]), cell(kernel, PASSES[1])) for kernel in dict.fromkeys(k for k, _ in times)
    ]
    return [f"  {kernel:<28}{forward:>24}{both:>24}" for kernel, forward, both in rows]
