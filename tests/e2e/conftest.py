import fcntl
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from support.jobs import JobFolder

PATTERNS = ["testsrc2", "mandelbrot", "smptebars", "testsrc", "rgbtestsrc", "yuvtestsrc"]

# 315 tokens: both kinds of block end ragged, and the levels keep 2 and 1 of the 5 key blocks.
JOB = """\
ranks: 2
threads: 1
model:
  new: {{dim: 128, heads: 2, layers: 2, ffn_dim: 128}}
  vae: pixels
  text_encoder: google/flan-t5-small
data: {{path: {folder}/clips, cache: {folder}/cache, size: 144x112, frames: 17, holdout: 0.2}}
pretrain: {{steps: 12, batch: 3, learning_rate: 2e-3, checkpoint_every: 5}}
calibrate: {{sparsity: [0.6, 0.8], steps: 20, holdout_inputs: 2, checkpoint_every: 7}}
finetune: {{steps: 24, batch: 3, learning_rate: 1e-3, checkpoint_every: 10}}
evaluate: {{steps: 3}}
"""


@pytest.fixture(scope="session")
def shared(tmp_path_factory):
    """Gives the folder of that name, which `make` has filled. Under CTest that happens once for all suites."""
    root = Path(os.environ.get("SLA2_SHARED") or tmp_path_factory.mktemp("shared"))
    root.mkdir(exist_ok=True)

    def folder_of(name, make):
        with (root / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (root / f"{name}.done").exists():
                shutil.rmtree(root / name, ignore_errors=True)
                (root / name).mkdir()
                make(root / name)
                (root / f"{name}.done").touch()
        return root / name

    return folder_of


def make_clips(folder):
    (folder / "clips").mkdir()
    for pattern in PATTERNS:
        clip = folder / "clips" / f"{pattern}.mp4"
        source = ["-f", "lavfi", "-i", f"{pattern}=size=160x120:rate=16", "-frames:v", "20", "-pix_fmt", "yuv420p"]
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *source, clip], check=True)
        clip.with_suffix(".txt").write_text(f"The test picture {pattern}.")


@pytest.fixture(scope="session")
def clips(shared):
    return shared("data", make_clips) / "clips"


@pytest.fixture(scope="session")
def job_text(clips):
    """A small job with every stage, on clips that are made here."""
    return JOB.format(folder=clips.parent)


@pytest.fixture(scope="session")
def unbroken(build, job_text, shared):
    """That job, run once without a fault. Tests do not change it."""
    return JobFolder(build, shared("unbroken", lambda folder: JobFolder(build, folder, job_text).run()), job_text)


@pytest.fixture(scope="session")
def wan22_base(shared):
    """Gives the diffusers folder of a small Wan2.2 of that kind."""
    from support import wan22

    return lambda kind: shared(f"wan22-{kind}", lambda folder: wan22.save_pipeline(folder, kind))


@pytest.fixture
def job(build, job_text, tmp_path):
    """That job, not run yet."""
    return JobFolder(build, tmp_path, job_text)
