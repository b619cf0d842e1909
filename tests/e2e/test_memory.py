"""The estimate of `sla2 check` against the peak that the system measures."""

import json
import shutil
import subprocess

import pytest

from support.jobs import JobFolder

# 2,940 tokens, which VSA's cubes overhang. Activations are most of the peak.
JOB = """\
threads: 1
model: {new: {dim: 256, heads: 4, layers: 6, ffn_dim: 256}, vae: pixels, text_encoder: google/flan-t5-small}
data: {path: ../clips, cache: ../cache, size: 224x224, frames: 57}
attention: {quantization: none}
finetune: {sparsity: 0.9, steps: 1, batch: 1}
evaluate: {skip: true}
"""


@pytest.fixture(scope="module")
def folder(build, tmp_path_factory):
    """The clips are encoded beforehand, so that the text encoder has no part in the peak."""
    folder = tmp_path_factory.mktemp("memory") / "job"
    folder.mkdir()
    (folder.parent / "clips").mkdir()
    for pattern in ("testsrc2", "smptebars"):
        clip = folder.parent / f"clips/{pattern}.mp4"
        source = ["-f", "lavfi", "-i", f"{pattern}=size=256x256:rate=16", "-frames:v", "61"]
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *source, clip], check=True)
        clip.with_suffix(".txt").write_text(pattern)
    JobFolder(build, folder, JOB).run("finetune=null", "evaluate=null", engine=True)
    return folder


@pytest.mark.parametrize(
    "setting",
    [f"attention.method={method}" for method in ("sla2", "full", "sla", "vsa", "vmoba")] + ["attention.tail=centroid"],
)
def test_the_estimate_is_near_the_measured_peak(build, folder, setting):
    estimate, peak = estimate_and_peak(build, folder, setting)
    assert estimate == pytest.approx(peak, rel=0.1)


@pytest.mark.parametrize(("lora", "teacher_gib"), [("null", 0.13), ("{rank: 2}", 0)])
def test_a_teacher_costs_a_copy_of_the_weights_but_none_with_lora(build, folder, lora, teacher_gib):
    wide = ["model.new={dim: 512, heads: 4, layers: 8, ffn_dim: 2048}", "data.size=64x64", f"finetune.lora={lora}"]
    without = estimate_and_peak(build, folder, *wide)
    with_teacher = estimate_and_peak(build, folder, *wide, "finetune.objective=distill")
    assert with_teacher == pytest.approx([gib + teacher_gib for gib in without], abs=0.04)


def estimate_and_peak(build, folder, *settings):
    job = JobFolder(build, folder, JOB)
    shutil.rmtree(job.output, ignore_errors=True)
    check = [build / "bin/sla2", "check", job.file, "--json", *(f"--set={setting}" for setting in settings)]
    estimate = json.loads(subprocess.run(check, capture_output=True, check=True).stdout)["memory_per_rank_gib"]
    peak = folder / "peak"
    subprocess.run(
        ["time", "-f", "%M", "-o", peak, *job.command(*settings, engine=True)], check=True, capture_output=True
    )
    return [estimate, int(peak.read_text()) / 2**20]
