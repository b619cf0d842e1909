"""Gives PyTorch in a benchmark the choice of MKL's kernels that the engine has. Without it, peers are slow on AMD."""

import os
import sys
from pathlib import Path

LIBRARY = Path(__file__).resolve().parents[1] / "build/lib/libsla2_mkl_dispatch.so"


def restart_with_mkl_dispatch() -> None:
    preloaded = os.environ.get("LD_PRELOAD", "")
    if LIBRARY.name in preloaded:
        return
    if not LIBRARY.exists():
        raise SystemExit(f"{LIBRARY} is missing; run scripts/build.sh all")
    os.execve(sys.executable, sys.orig_argv, os.environ | {"LD_PRELOAD": f"{LIBRARY} {preloaded}"})
