#!/usr/bin/env bash
# Installs what is missing and builds the programs and the operator. Arguments name other CMake targets, such as all.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/install.sh
[[ -f build/build.ninja ]] || cmake -S . -B build -G Ninja
# A compiler with LibTorch's headers takes over a gigabyte, so no more of them than there are cores.
cmake --build build --parallel "${CMAKE_BUILD_PARALLEL_LEVEL:-$(nproc)}" --target "${@:-sla2_product}"
