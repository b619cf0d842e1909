"""A stage that ends far worse than it began has failed, though all its numbers are finite."""

import re
import shutil
from pathlib import Path

import pytest

from support.jobs import JobFolder

STORED = Path(__file__).parent / "formats/version-1"
JOB = """\
threads: 1
model: {base: base, text_encoder: google/flan-t5-small}
data: {path: clips, size: 64x64, frames: 5}
evaluate: {skip: true}
"""
TRAINING = {
    "diffusion": ("finetune", ""),
    "distill": ("finetune", "objective: distill, guidance: 2, "),
    "few_step": ("few_step", "sampling_steps: 2, intervals: 12, "),
    "dmd2": ("few_step", "sampling_steps: 2, objective: dmd2, critic: {updates: 1}, "),
}


@pytest.fixture
def job(build, tmp_path):
    shutil.copytree(STORED / "clips", tmp_path / "clips")
    shutil.copytree(STORED / "out/model", tmp_path / "base")
    return JobFolder(build, tmp_path, JOB)


@pytest.mark.parametrize(("stage", "more"), TRAINING.values(), ids=TRAINING)
def test_a_stage_that_ends_ten_times_worse_fails_and_keeps_its_files(job, stage, more):
    # No step's own loss shows what the last update did.
    section = f"{stage}={{{more}steps: 1, batch: 3, warmup_steps: 0, learning_rate: 30}}"
    for _ in range(2):
        log = job.run(section, "ranks=2", status=1)
        start, end = re.search(r"training diverged: .* rose from (\S+) to (\S+),", log).groups()
        (step,) = job.steps(stage)
        assert float(start) == pytest.approx(step["loss"], rel=0.01) and 10 * step["loss"] < float(end) < float("inf")
    assert job.report()["state"] == "failed" and not (job.output / "model").exists()
    assert len(list(job.output.glob("**/checkpoints/step-000001/checkpoint.json"))) == 1

    # Weights that stand still must give the first step's loss again, whatever the later steps have carried along.
    still = [f"{stage}.{key}" for key in ("steps=2", "learning_rate=0", "alpha_learning_rate=0")]
    log = job.run(section, *still, "--from-step=0", "--discard", engine=True)
    start, end = re.search(r"samples of step 1 went from (\S+) to (\S+)", log).groups()
    assert float(end) == pytest.approx(float(start), rel=1e-4)
    assert (job.output / "model").exists()


def test_a_critic_does_not_hide_that_the_steps_before_it_diverged(job):
    section = "few_step={objective: dmd2, pdd_steps: 1, steps: 2, batch: 3, learning_rate: 30, critic: {updates: 1}}"
    assert "training diverged: the loss on the samples of step 1 rose" in job.run(section, "ranks=2", status=1)
    assert len(job.steps("few_step")) == 1
