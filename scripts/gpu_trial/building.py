"""Builds the operator alone, for this PyTorch and this GPU."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

from gpu_trial.processes import ROOT, run_until
from gpu_trial.report import Report

# A compiler takes over a gigabyte, and a container may show far more cores than its memory serves.
MOST_COMPILERS = 8


def gpu_flags(architecture: str | None) -> list[str]:
    """CMake's, for a GPU such as "sm_89", or for none."""
    if architecture is None:
        return ["-DSLA2_WITH_CUDA=OFF"]
    return ["-DSLA2_WITH_CUDA=REQUIRED", f"-DSLA2_CUDA_ARCHITECTURES={architecture.removeprefix('sm_')}"]


def _note_compilers(folder: Path, report: Report) -> None:
    cache = (folder / "CMakeCache.txt").read_text()
    for name, variable, line in (
        ("compiler", "CMAKE_CXX_COMPILER", ".+"),
        ("nvcc", "CUDAToolkit_NVCC_EXECUTABLE", "release.+"),
    ):
        if program := re.search(f"^{variable}:\\w+=(/.+)", cache, re.MULTILINE):
            version = re.search(line, subprocess.run([program[1], "--version"], capture_output=True, text=True).stdout)
            report.add("machine", **{name: version[0] if version else "unknown"})


def build(out: Path, deadline: float, report: Report) -> Path | None:
    """Returns the library, or says in the report why there is none. A second run goes on where the first stopped."""
    # pip puts CMake and Ninja beside Python, whose environment need not be active. /usr/bin must not hide newer tools.
    folders = [str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)]
    os.environ["PATH"] = os.pathsep.join(folders if sys.prefix != sys.base_prefix else reversed(folders))
    if missing := [tool for tool in ("cmake", "ninja") if not shutil.which(tool)]:
        detail = f"needs {' and '.join(missing)}: pip install {' '.join(missing)}"
        report.add("checks", name="the build", passed=False, detail=detail)
        return None

    folder = out / "build"
    # What an earlier run found may be what the user has since mended.
    (folder / "CMakeCache.txt").unlink(missing_ok=True)
    flags = ["-DSLA2_OPERATOR_ONLY=ON", "-DSLA2_WARNINGS_AS_ERRORS=OFF", f"-DSLA2_PYTHON={sys.executable}"]
    flags += [*gpu_flags(report.machine.get("architecture")), *shlex.split(os.environ.get("CMAKE_ARGS", ""))]
    jobs = os.environ.get("CMAKE_BUILD_PARALLEL_LEVEL") or str(min(len(os.sched_getaffinity(0)), MOST_COMPILERS))
    print(f"Building, with {jobs} compilers at once; see {out / 'build.log'}", file=sys.stderr)
    started = time.monotonic()
    fault = run_until(["cmake", "-S", str(ROOT), "-B", str(folder), "-GNinja", *flags], deadline, out / "build.log")
    if not fault:
        _note_compilers(folder, report)
        fault = run_until(["ninja", "-C", str(folder), "-j", jobs, "sla2_product"], deadline, out / "build.log")
    report.add("checks", name="the build", passed=not fault, detail=fault or f"took {time.monotonic() - started:.0f} s")
    return None if fault else folder / "lib/libsla2_ops.so"
