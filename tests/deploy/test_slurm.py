"""The batch script, with stand-ins for Slurm's commands. scripts/check_slurm.sh runs it under the real ones."""

import os
import subprocess

import pytest

from deploy.manifests import ROOT
from support.cluster import PATIENCE

HOUR = 3600
SRUN = "srun --mpi=pmix --wait=600 --cpus-per-task=8 timeout --foreground --preserve-status"


@pytest.fixture
def sbatch(tmp_path):
    """Runs the script `elapsed` seconds into a limit. Returns its status, its calls and its messages."""

    def run(*arguments, status=0, limit=24 * HOUR, elapsed=0, **variables):
        for name, action in {
            "date": f"echo {1000 + elapsed}",
            "squeue": f"echo 1000 {1000 + limit if limit else 'NONE'}",
            "srun": f"exit {status}",
            "scontrol": "",
        }.items():
            record = "" if name in ("date", "squeue") else f'echo {name} $(printf "%q " "$@") >>calls'
            (tmp_path / name).write_text(f"#!/bin/bash\n{record}\n{action}\n")
            (tmp_path / name).chmod(0o755)
        (tmp_path / "calls").write_text("")
        environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_JOB_ID": "7", "SLURM_CPUS_PER_TASK": "8"}
        done = subprocess.run(
            ["bash", ROOT / "deploy/slurm/job.sbatch", *arguments],
            env=environment | variables,
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        return done.returncode, (tmp_path / "calls").read_text().splitlines(), done.stderr

    return run


@pytest.mark.parametrize("status", [0, 1, 2, 3, 143])
def test_only_a_job_that_kept_new_work_and_stopped_is_queued_again(sbatch, status):
    calls = [f"{SRUN} 84600 sla2-engine --require-progress my\\ job.yaml"] + ["scontrol requeue 7"] * (status == 3)
    assert sbatch("my job.yaml", status=status)[:2] == (status, calls)


@pytest.mark.parametrize(
    ("allocation", "seconds"),
    [
        ({"limit": 60}, 45),
        ({"limit": 1800}, 1350),
        ({"limit": 3 * HOUR, "elapsed": 100}, 3 * HOUR - 1900),
        ({"limit": 1800, "SLA2_SAVE_SECONDS": "100"}, 1700),
        ({"limit": None}, 0),
    ],
)
def test_the_ranks_are_stopped_near_the_limit_and_no_sooner(sbatch, allocation, seconds):
    assert sbatch("job.yaml", **allocation)[1][0].startswith(f"{SRUN} {seconds} ")


@pytest.mark.parametrize("flags", ["--from-step 50 --discard", "--from-step=50"])
def test_only_the_first_allocation_goes_back_to_a_checkpoint(sbatch, flags):
    arguments = "job.yaml", *flags.split(), "--set", "seed=1"
    assert sbatch(*arguments)[1][0].endswith(f" job.yaml {flags} --set seed=1")
    _, calls, messages = sbatch(*arguments, SLURM_RESTART_COUNT="1")
    assert calls[0].endswith(" job.yaml --set seed=1") and "--from-step" in messages


def test_an_image_takes_the_place_of_the_engine(sbatch):
    _, calls, _ = sbatch("job.yaml", SLA2_IMAGE="sla2.sif")
    assert calls == [f"{SRUN} 84600 apptainer run --nv sla2.sif --require-progress job.yaml"]


@pytest.mark.parametrize("seconds", ["10m", "0", "1800"])
def test_a_bad_time_to_save_is_refused(sbatch, seconds):
    status, calls, messages = sbatch("job.yaml", limit=1800, SLA2_SAVE_SECONDS=seconds)
    assert (status, calls) == (2, []) and "SLA2_SAVE_SECONDS" in messages
