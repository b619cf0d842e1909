#!/usr/bin/env bash
# Runs deploy/slurm/job.sbatch under a real Slurm of one node, with a time limit of one minute: a job that is queued
# again and ends, and one whose step is too long for the limit. Needs root, and what scripts/test.sh installs.
#   scripts/check_slurm.sh                                    with the programs in build/bin
#   SLA2_IMAGE=FOLDER/sla2.sif scripts/check_slurm.sh         with the image of scripts/check_images.sh
# On a busy machine, give more time with MINUTES=2.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)

if [[ ${1:-} != --isolated ]]; then
  printf '%s\n' munge slurm-client slurmctld slurmd | "$repository/scripts/install.sh" --listed
  # The daemons then have loopback alone, meet no other Slurm, and end with this script.
  exec unshare --net --uts --pid --mount-proc --fork --kill-child "$0" --isolated
fi
ip link set lo up
# Slurm resolves no name on a machine whose only address is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
hostname localhost

if [[ ${SLA2_IMAGE:-} ]]; then
  SLA2_IMAGE=$(realpath "$SLA2_IMAGE")
  # As for a user who is not root, for whom Apptainer reads the image through FUSE.
  export APPTAINER_USERNS=1
  PATH=$PATH:$(dirname "$SLA2_IMAGE")/apptainer/bin
else
  PATH=$repository/build/bin:$PATH
fi
work=$(mktemp -d)
trap '(($? == 0)) && rm -rf "$work" || { tail -n 30 "$work"/*.out; echo "Failed; see $work"; } >&2' EXIT
cd "$work"
export SLURM_CONF=$work/slurm.conf HF_HUB_OFFLINE=1

await() {
  local deadline=$((SECONDS + 900))
  until "$@"; do
    ((SECONDS < deadline)) || { echo "Gave up waiting for: $*" >&2 && exit 1; }
    sleep 1
  done
}

start_slurm() {
  cat >slurm.conf <<CONF
ClusterName=check
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=30
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
GresTypes=gpu
NodeName=localhost CPUs=2
PartitionName=all Nodes=localhost Default=YES
CONF
  mkdir state spool
  mungekey --create --keyfile munge.key
  munged --foreground --force --key-file "$work/munge.key" --socket "$work/munge.socket" --pid-file "$work/munge.pid" \
    --seed-file "$work/munge.seed" &>munged.log &
  await test -S munge.socket
  slurmctld -D &>slurmctld.log &
  slurmd -D &>slurmd.log &
  await is_idle
  sinfo --version
}

is_idle() { [[ $(sinfo --noheader --format %T) == idle ]]; }
field() { squeue --noheader --states all --jobs "$job" --Format "$1" | tr -d ' '; }
has_left() { [[ $(field State) =~ COMPLETED|FAILED|TIMEOUT|CANCELLED ]]; }
is_allocation_over() { [[ $(field RestartCnt) != 0 && $(field State) == PENDING ]] || has_left; }
expect() { [[ $2 == "$3" ]] || { echo "$1 is $2, and not $3" >&2 && exit 1; }; }
steps_done() { grep '"finetune"' out/metrics.jsonl | grep -oP '"step":\K\d+'; }

submit() {
  job=$(sbatch --parsable --nodes 1 --ntasks-per-node 2 --cpus-per-task 1 --gpus-per-node 0 --time "${MINUTES:-1}" \
    "$repository/deploy/slurm/job.sbatch" job.yaml "$@")
}

set_finetune() { sed -i "s/^finetune:.*/finetune: {$1, checkpoint_every: 1000000}/" job.yaml; }

check_requeue() {
  local saved
  # It cannot end before the limit, and no checkpoint is due.
  set_finetune "steps: 1000000, batch: 2"
  submit
  await is_allocation_over
  expect "The job's state" "$(field State)" PENDING
  scontrol hold "$job"
  saved=$(steps_done | tail -n 1)
  set_finetune "steps: $((saved + 3)), batch: 2"
  scontrol release "$job"
  await has_left
  expect "The job's state" "$(field State)" COMPLETED
  grep --quiet "resuming after step $saved$" "slurm-$job.out"
  expect "The list of steps" "$(steps_done)" "$(seq $((saved + 3)))"
  test -f out/model/model_index.json
  echo "The job saved step $saved, was queued again (restarts: $(field RestartCnt)), resumed from it and ended"
}

check_no_progress() {
  set_finetune "steps: 1, batch: 65536"
  submit --discard
  await is_allocation_over
  expect "The job's state" "$(field State)" FAILED
  grep --quiet "stopped before any new work could be kept" "slurm-$job.out"
  echo "The job whose step outlasts the limit failed in its first allocation, and said why"
}

"$repository/tests/deploy/make_job.sh" .
start_slurm
check_requeue
check_no_progress
echo "Passed after $SECONDS s"
