"""What the programs say reaches the terminal as text, in lines."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from support.jobs import JobFolder

STORED = Path(__file__).parent / "formats/version-1"
ESCAPE = "\x1b]0;x\x07\x9b2J"
SAMPLE = ["sla2", "sample", "--model", STORED / "out/model", "--prompt", "A cat.", "--out", "cat.mp4"]
JOB = """\
model: {new: {dim: 8, heads: 1, layers: 1}, vae: PIXELS, text_encoder: google/flan-t5-small}
data: {path: clips, size: 64x64, frames: 5}
finetune: {}
"""


@pytest.fixture
def job(build, tmp_path):
    shutil.copytree(STORED / "clips", tmp_path / "clips")
    return JobFolder(build, tmp_path, JOB)


@pytest.mark.parametrize(
    "command",
    [
        ["sla2", "sample", "--prompt", "A cat.", "--out", "cat.mp4", "--model"],
        *([*SAMPLE, flag] for flag in ("--size", "--frames", "--sampler", "--lora", "--noise", "--text-encoder")),
        SAMPLE,
        ["sla2", "data"],
        ["sla2", "export", "--out", "model"],
        ["sla2", "check"],
        ["sla2", "priority", "job"],
        ["sla2-engine"],
        ["sla2-coordinator", "--state", "state", "--retries"],
        ["sla2-worker", "--slots"],
    ],
    ids=lambda command: f"{command[0]} {command[-1]}",
)
def test_no_argument_steers_the_terminal(build, tmp_path, command):
    done = subprocess.run([build / "bin" / command[0], *command[1:], ESCAPE], cwd=tmp_path, capture_output=True)
    said = (done.stdout + done.stderr).decode()
    assert done.returncode == 2 and "\\x1B" in said and said.replace("\n", "").isprintable(), said


def test_a_refusal_keeps_its_own_line_breaks_and_spells_out_the_users(job):
    assert "'a\\x0Ab'" in job.sla2("check", job.file, "--set", 'name="a\\nb"', status=2)
    for caption in job.file.parent.glob("clips/*.txt"):
        caption.unlink()
    lines = job.sla2("check", job.file, status=2).splitlines()
    clips = [clip.name for clip in job.file.parent.glob("clips/*")]
    assert clips and all(sum(clip in line for line in lines[1:]) == 1 for clip in clips)
    assert not any("\\x0A" in line for line in lines)


def test_the_word_for_no_vae_may_have_any_case(job):
    assert json.loads(job.sla2("check", "--json", job.file))["job"]["model"]["vae"] == "pixels"
