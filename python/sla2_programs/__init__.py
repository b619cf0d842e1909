"""The commands that pip installs. Each replaces itself with the compiled program of its name.

They lie outside the package sla2 because importing that loads torch, which takes seconds.
"""

import importlib.util
import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import NoReturn

_PREFIX = Path(__file__).absolute().parents[1] / "sla2"
_ENGINE = "sla2-engine"


def _fail(name: str, message: str) -> NoReturn:
    print(f"{name}: {message}", file=sys.stderr)
    sys.exit(2)


def _show_torch_to_the_loader() -> None:
    """The programs find a torch in their own site-packages by themselves, but not one that is inherited."""
    if (_PREFIX.parent / "torch" / "lib").is_dir():
        return
    torch = importlib.util.find_spec("torch")
    if torch and torch.origin:
        site = Path(torch.origin).parents[1]
        packages = "torch", "nvidia/cu13", "nvidia/cuda_runtime", "nvidia/nccl"
        folders = [str(site / package / "lib") for package in packages]
        os.environ["LD_LIBRARY_PATH"] = ":".join(filter(None, [*folders, os.environ.get("LD_LIBRARY_PATH")]))


def _missing_libraries(program: str) -> set[str]:
    # With this variable the loader lists the libraries, as ldd does, and runs nothing.
    listing = subprocess.run(
        [_PREFIX / "bin" / program],
        env=os.environ | {"LD_TRACE_LOADED_OBJECTS": "1"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
    )
    return {os.fsdecode(line.split()[0]) for line in listing.stdout.splitlines() if line.endswith(b"=> not found")}


def _remedy(missing: set[str], programs: set[str]) -> str:
    if "libtorch_cpu.so" in missing:
        return "Install sla2 again with its dependencies, which include torch."
    lists = [_PREFIX / "share" / "debian-packages" / f"{program}.txt" for program in programs]
    packages = sorted({package for file in lists for package in file.read_text().split()})
    if not packages:
        return "Install them with your system's package manager."
    return (
        f"Install them with:\n  sudo apt-get install --no-install-recommends {' '.join(packages)}\n"
        "If apt has no such packages, this sla2 was built for another release of the system; build it on this one."
    )


def _become(name: str, *, starts_engine: bool = False) -> NoReturn:
    program = _PREFIX / "bin" / name
    if not program.exists():
        _fail(name, "only the operator is installed; install sla2 again without SLA2_OPERATOR_ONLY")
    _show_torch_to_the_loader()
    programs = {name, _ENGINE} if starts_engine else {name}
    if missing := {library for each in programs for library in _missing_libraries(each)}:
        _fail(name, f"these libraries are missing: {', '.join(sorted(missing))}. {_remedy(missing, programs)}")
    # The Hub's client may be in this environment, which need not be activated.
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:{Path(sys.executable).parent}"
    # Python ignores these, and the program would inherit that.
    for number in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(number, signal.SIG_DFL)
    os.execv(program, [name, *sys.argv[1:]])


def cli() -> NoReturn:
    _become("sla2", starts_engine=True)


def coordinator() -> NoReturn:
    _become("sla2-coordinator")


def worker() -> NoReturn:
    _become("sla2-worker", starts_engine=True)


def engine() -> NoReturn:
    _become(_ENGINE)
