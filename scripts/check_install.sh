#!/usr/bin/env bash
# Installs the checked-out commit in three ways, each into a new environment, and uses it away from any source.
# Each way builds sla2 from nothing, which is why CI leaves this out. Needs what scripts/test.sh installs.
#   scripts/check_install.sh [git] [wheel] [operator]
set -euo pipefail
shopt -s extglob
repository=$(cd "$(dirname "$0")/.." && pwd)
url=git+file://$repository@$(git -C "$repository" rev-parse HEAD)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# Gives it the largest wheels of .venv as hard links, where it can, so that pip need not fetch 5 GB again.
new_environment() {
  "$repository/.venv/bin/python" -m venv "$1"
  local large=("$repository"/.venv/lib/python*/site-packages/{{cuda,functorch,torch,triton}*,nvidia!(_cutlass*)})
  cp --archive --link "${large[@]}" "$1"/lib/python*/site-packages 2>/dev/null ||
    cp --archive "${large[@]}" "$1"/lib/python*/site-packages
}

use_operator() {
  "$1/bin/python" - <<'PYTHON'
import sla2
import torch

q, k, v = torch.randn(3, 1, 2, 300, 64)
out = sla2.attention(q, k, v, *torch.randn(2, 2, 64, 64), torch.zeros(2, 3), 0.0)
torch.testing.assert_close(out, torch.nn.functional.scaled_dot_product_attention(q, k, v), rtol=0, atol=1e-4)
assert sla2.kernel() != "composed"
print("The operator runs on", sla2.kernel(), "from", sla2.__path__[0])
PYTHON
}

run_job() {
  "$repository/tests/deploy/make_job.sh" "$1-job"
  local PATH=$PWD/$1/bin:/usr/bin:/bin
  for program in sla2 sla2-coordinator sla2-worker sla2-engine; do "$program" --version; done
  sla2 run "$1-job/job.yaml"
  python - "$1-job/out" <<'PYTHON'
import json
import sys
from pathlib import Path

job, report = (json.loads(Path(sys.argv[1], name).read_text()) for name in ("job.json", "report.json"))
assert job["ranks"] == 2 and report["kernel"] != "composed", report
print("The job ran on two ranks with", report["kernel"])
PYTHON
}

check_git() {
  new_environment git
  git/bin/pip install "$url"
  use_operator git
  run_job git
}

# By an environment that is gone when the wheel is used.
check_wheel() {
  new_environment builder
  builder/bin/pip install scikit-build-core
  git clone --quiet "$repository" source
  builder/bin/pip wheel --no-build-isolation --no-deps --wheel-dir dist ./source
  rm -rf builder source
  ls -l dist
  new_environment wheel
  wheel/bin/pip install dist/*.whl
  use_operator wheel
  run_job wheel
}

# Beside the oldest torch that it supports, which has to stay.
check_operator() {
  "$repository/.venv/bin/python" -m venv operator
  operator/bin/pip install torch==2.11.0
  operator/bin/pip install --config-settings cmake.define.SLA2_OPERATOR_ONLY=ON "$url"
  operator/bin/pip freeze | grep --line-regexp 'torch==2\.11\.0.*'
  use_operator operator
}

# pip would keep the wheel of a commit, and hand it to the next way whatever its settings.
export PIP_NO_CACHE_DIR=1 PIP_QUIET=1
(($# > 0)) || set -- git wheel operator
for way in "$@"; do
  "check_$way"
  echo "$way: passed after $SECONDS s"
done
