"""Running a program against a deadline."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def _kill_with_descendants(process: int) -> None:
    """Ninja gives each compiler a process group of its own, so no signal to one group reaches them all."""
    with contextlib.suppress(OSError):
        os.kill(process, signal.SIGSTOP)
        for children in Path(f"/proc/{process}/task").glob("*/children"):
            for child in children.read_text().split():
                _kill_with_descendants(int(child))
    with contextlib.suppress(OSError):
        os.kill(process, signal.SIGKILL)


def _excerpt(log: Path) -> str:
    """From the first error on, or else the end."""
    lines = [line[:300] for line in log.read_text(errors="replace").splitlines() if line.strip()]
    errors = [number for number, line in enumerate(lines) if "error:" in line.lower() or "CMake Error" in line]
    return "".join(f"\n    {line}" for line in (lines[errors[0] :][:12] if errors else lines[-6:]))


def run_until(command: list[str], deadline: float, log: Path) -> str | None:
    """Returns what went wrong, if anything did. The deadline is on the monotonic clock."""
    started = time.monotonic()
    with log.open("w") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        status = process.wait(deadline - started)
    except subprocess.TimeoutExpired:
        return f"was stopped after {time.monotonic() - started:.0f} s; run the trial again, or raise --minutes"
    finally:
        if process.returncode is None:
            _kill_with_descendants(process.pid)
            # One that is stuck in the driver outlives the signal.
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(2)
    if status == 0:
        return None
    end = f"ended with status {status}" if status > 0 else f"ended by signal {-status} ({signal.strsignal(-status)})"
    return f"{end}; from {log.name}:{_excerpt(log)}"
