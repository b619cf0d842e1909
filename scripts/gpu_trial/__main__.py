"""Builds the operator for this machine's GPU, checks it, times it beside PyTorch's attention, and leaves one report.

With CUDA_VISIBLE_DEVICES empty, or without a GPU, it does the same on the processor.
"""

import argparse
import importlib.util
import json
import os
import sys
import time
from pathlib import Path

from gpu_trial import building
from gpu_trial.processes import ROOT, run_until
from gpu_trial.report import Report

PARTS = "checks", "sla2", "dense", "flex"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("gpu_trial.sh", description=__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "runs/gpu-trial", help="for the report and the build")
    parser.add_argument("--minutes", type=float, default=8, help="the limit for all of it (default: 8)")
    parser.add_argument("--library", type=Path, help="a libsla2_ops.so to use instead of building one")
    parser.add_argument("--tokens", type=int, help="one head of this length instead of Wan's sizes")
    parser.add_argument("--skip", choices=PARTS[1:], action="append", default=[], help="leaves out these timings")
    parser.add_argument("--json", action="store_true", help="makes the report one JSON object")
    arguments = parser.parse_args()
    if arguments.tokens is not None and arguments.tokens < 1:
        parser.error("--tokens must be at least 1")
    if not 0 < arguments.minutes <= 1440:
        parser.error("--minutes must be above 0, and at most 1440")
    if arguments.library and not arguments.library.is_file():
        parser.error(f"{arguments.library} does not exist")
    if importlib.util.find_spec("torch") is None:
        parser.error(f"{sys.executable} has no torch; set PYTHON to a Python that has")
    return arguments


def run_part(name: str, settings: list[str], deadline: float, folder: Path, report: Report) -> bool:
    """In a process of its own: a kernel that faults or hangs takes its GPU context along, and not the report."""
    print(f"Running: {name}", file=sys.stderr)
    findings = folder / "findings.jsonl"
    findings.write_text("")
    command = [sys.executable, "-m", "gpu_trial.part", name, str(findings), *settings]
    fault = run_until(command, deadline, folder / f"{name}.log")
    for line in findings.read_text().splitlines():
        report.add(**json.loads(line))
    findings.unlink()
    if fault and name in ("dense", "flex"):
        report.add("notes", name=name, detail=fault)
    elif fault:
        report.add("checks", name=f"the part '{name}'", passed=False, detail=fault)
    return fault is None


def run_trial(arguments: argparse.Namespace, folder: Path, deadline: float, report: Report) -> None:
    if not run_part("machine", [], deadline, folder, report) or not report.passed:
        return
    library = arguments.library or building.build(folder, deadline, report)
    if library is None:
        return
    os.environ["SLA2_LIBRARY"] = str(library.resolve())
    parts = [part for part in PARTS if part not in arguments.skip]
    for part in parts:
        # One that hangs leaves time for the others.
        share = 1 if part == parts[-1] else 0.5
        own_deadline = time.monotonic() + share * (deadline - time.monotonic())
        run_part(part, [str(arguments.tokens)] if arguments.tokens else [], own_deadline, folder, report)


def main() -> int:
    arguments = parse_arguments()
    started = time.monotonic()
    folder = arguments.out.resolve()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        print(f"gpu_trial.sh: cannot make {folder}: {error.strerror}; choose another --out", file=sys.stderr)
        return 2
    report = Report()
    try:
        # The rest of the time is for ending a part, and for the report.
        run_trial(arguments, folder, started + 0.99 * 60 * arguments.minutes, report)
    except KeyboardInterrupt:
        report.add("checks", name="the trial", passed=False, detail="was interrupted")
    spent = os.times()
    processor = spent.children_user + spent.children_system
    report.add("machine", took=f"{time.monotonic() - started:.0f} s, and {processor:.0f} s of processor time")

    text = report.to_json() if arguments.json else report.to_text()
    path = folder / ("report.json" if arguments.json else "report.txt")
    path.write_text(text)
    print(text, end="")
    print(f"The report is {path}", file=sys.stderr)
    return 0 if report.passed else 1


if __name__ == "__main__":
    sys.exit(main())
