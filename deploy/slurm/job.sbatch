#!/usr/bin/env bash
# Runs a job without a coordinator, one rank a GPU. Arguments go to the engine:
#   sbatch deploy/slurm/job.sbatch job.yaml
# In the environment:
#   SLA2_IMAGE         an image made from sla2.def, in place of an installed sla2
#   SLA2_SAVE_SECONDS  how long before the time limit the ranks are told to save; by default a quarter of the
#                      allocation, and at most half an hour
#SBATCH --job-name=sla2
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=8
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=8
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

refuse() {
  echo "$1" >&2
  exit 2
}

[[ ${SLA2_SAVE_SECONDS:-1} =~ ^[1-9][0-9]*$ ]] ||
  refuse "SLA2_SAVE_SECONDS is '$SLA2_SAVE_SECONDS', but takes a whole number of seconds above 0"
times=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$SLURM_JOB_ID" --format '%S %e') || exit 1
read -r start end <<<"$times"
# For `timeout`, 0 is no limit.
seconds=0
if [[ $end =~ ^[0-9]+$ ]]; then
  quarter=$(((end - start) / 4))
  lead=${SLA2_SAVE_SECONDS:-$((quarter < 1800 ? quarter : 1800))}
  seconds=$((end - lead - $(date +%s)))
  ((seconds > 0)) || refuse "With $lead s to save in, no time is left to work; raise --time, or lower SLA2_SAVE_SECONDS"
  echo "The ranks will be told to save and stop in $seconds s" >&2
fi

# Going back to a checkpoint is for the first allocation. Each later one would undo the work of the one before.
arguments=()
while (($# > 0)); do
  if [[ ${SLURM_RESTART_COUNT:-0} != 0 && $1 =~ ^--(discard|from-step(=.*)?)$ ]]; then
    echo "The job has been queued again, so $1 no longer applies" >&2
    [[ $1 != --from-step ]] || shift
  else
    arguments+=("$1")
  fi
  shift
done

engine=(sla2-engine)
[[ -z ${SLA2_IMAGE:-} ]] || engine=(apptainer run --nv "$SLA2_IMAGE")

# Slurm's own --signal has a fixed lead, which can be the whole of a short allocation. It also reaches every process,
# and Apptainer's would unmount the image from under a rank that is saving.
timer=(timeout --foreground --preserve-status "$seconds")

# mpirun would kill the ranks a second after it had passed SIGTERM on. Not every srun inherits the number of cores.
# A rank that dies may leave its peers waiting for it, so they get ten minutes more.
srun --mpi=pmix --wait=600 --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  "${timer[@]}" "${engine[@]}" --require-progress "${arguments[@]}"
status=$?

case $status in
  # The ranks have kept new work and stopped, and the next allocation resumes from there.
  3) scontrol requeue "$SLURM_JOB_ID" ;;
  143) echo "The ranks were stopped while they started up. If the time limit did that, give a longer --time" >&2 ;;
esac
exit "$status"
