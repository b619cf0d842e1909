#!/usr/bin/env bash
# Builds the operator for this machine's GPU, checks it, times it, and leaves one report. See --help and docs/gpu.md.
# Needs PyTorch 2.11 or later in $PYTHON (python3), nvcc with a C++ compiler, CMake and Ninja. It uses no network.
set -euo pipefail
scripts=$(cd "$(dirname "$0")" && pwd)
PYTHONPATH=$scripts${PYTHONPATH:+:$PYTHONPATH} exec "${PYTHON:-python3}" -m gpu_trial "$@"
