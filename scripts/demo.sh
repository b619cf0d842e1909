#!/usr/bin/env bash
# Runs configs/demo.yaml through a coordinator and two workers on loopback. Run again, it resumes.
# With --few-step or --real-clips first, it runs the job of that name instead. Other arguments go to `sla2 submit`:
#   scripts/demo.sh --real-clips --set data.path="$HOME/clips" --set output="$PWD/runs/mine"
set -euo pipefail
cd "$(dirname "$0")/.."

scripts/install.sh --with-samples
scripts/build.sh
if [[ ${1-} == --real-clips ]]; then
  shift
  job_file=configs/real-clips.yaml
  .venv/bin/python scripts/demo_clips.py runs/demo-clips
else
  job_file=configs/demo.yaml
  if [[ ${1-} == --few-step ]]; then
    shift
    job_file=configs/few-step.yaml
  fi
  .venv/bin/python examples/shapes/world.py runs/shapes-clips --count 96
fi
PATH="$PWD/build/bin:$PATH"

state=$(mktemp -d)
coordinator=
workers=()
# Workers first: their ranks save, and the coordinator hears of it.
stop_service() {
  local pid
  for pid in "${workers[@]}"; do kill "$pid" 2>/dev/null || true; done
  for pid in "${workers[@]}"; do wait "$pid" || true; done
  if [[ -n $coordinator ]] && kill "$coordinator" 2>/dev/null; then wait "$coordinator" || true; fi
  rm -rf "$state"
}
trap stop_service EXIT

# Prints the address that the program behind a pipe announces next, or else its log.
read_address() {
  local line
  read -r -u "$1" line || { cat "$state"/*.log >&2 && return 1; }
  echo "${line##* }"
}

exec {announced}< <(exec setsid sla2-coordinator --listen 127.0.0.1:0 --metrics 127.0.0.1:0 --state "$state/queue" \
  2>"$state/coordinator.log")
coordinator=$!
SLA2_COORDINATOR=$(read_address "$announced")
export SLA2_COORDINATOR
metrics=$(read_address "$announced")
echo "coordinator at $SLA2_COORDINATOR, metrics at http://$metrics/metrics" >&2

threads=$((($(nproc) + 1) / 2))
for name in first second; do
  exec {announced}< <(exec setsid sla2-worker --name "$name" --slots 1 --threads "$threads" --metrics 127.0.0.1:0 \
    2>"$state/$name.log")
  workers+=($!)
  metrics=$(read_address "$announced")
  echo "$name worker's metrics at http://$metrics/metrics" >&2
done

job=$(sla2 submit "$job_file" "$@")
sla2 wait "$job"
