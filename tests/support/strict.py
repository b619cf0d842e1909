"""Runs jobs on the strict stand-in for a GPU, and reads what it has counted."""

import json
import os
import shutil
import subprocess

from support.jobs import MPIRUN


def environment(job, **variables):
    (job.file.parent / "counts").mkdir(exist_ok=True)
    return os.environ | {"SLA2_DEVICE": "strict", "SLA2_STRICT_COUNTS": str(job.file.parent / "counts"), **variables}


def command(job, ranks, *settings):
    return [*([*MPIRUN, str(ranks)] if ranks > 1 else []), *job.command(f"ranks={ranks}", *settings, engine=True)]


def run(job, ranks, *settings, status=0, **variables):
    """Returns standard error."""
    shutil.rmtree(job.file.parent / "counts", ignore_errors=True)
    done = subprocess.run(
        command(job, ranks, *settings), env=environment(job, **variables), capture_output=True, text=True, timeout=900
    )
    assert done.returncode == status, done.stderr
    return done.stderr


def counts(job, span, gpu="*"):
    """Each time that a rank went through the span, which is a task or one of its steps, as in "finetune step"."""
    files = sorted((job.file.parent / "counts").glob(f"{gpu}.jsonl"))
    found = [line for file in files for line in map(json.loads, file.read_text().splitlines()) if line["span"] == span]
    assert found, f"no rank has been in {span}"
    return found


def over_budget(job, span, **budget):
    """The figures in which some rank has gone over, with the most that they reached."""
    most = {figure: max(line[figure] for line in counts(job, span)) for figure in budget}
    return {figure: value for figure, value in most.items() if value > budget[figure]}
