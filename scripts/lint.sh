#!/usr/bin/env bash
# Checks the format and lints everything. Needs the build that scripts/test.sh leaves.
set -euo pipefail
cd "$(dirname "$0")/.."
PATH="$PWD/.venv/bin:$PATH"

sources() { git ls-files -z --cached --others --exclude-standard "$@"; }

sources '*.cpp' '*.h' '*.cu' '*.cuh' | xargs -0 clang-format-22 --dry-run --Werror
sources '*.sh' '*.sbatch' .ci/run deploy/install-packages | xargs -0 shellcheck
hadolint deploy/Dockerfile
buf lint proto
ruff format --check --quiet
ruff check --quiet
mypy
python scripts/tidy.py
