#!/usr/bin/env bash
# Installs what is missing, builds, and runs every test. Arguments go to ctest.
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/install.sh --for-tests
scripts/build.sh all
# Suites share the cores, and OpenMP's idle threads would otherwise spin on them.
OMP_WAIT_POLICY=passive ctest --test-dir build --parallel "${CTEST_PARALLEL_LEVEL:-$(nproc)}" --output-on-failure --no-tests=error "$@"
