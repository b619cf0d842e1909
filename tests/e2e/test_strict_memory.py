"""The estimate for GPUs against the peak on the strict stand-in, with the settings for one card of 24 GB."""

import json
import subprocess
from pathlib import Path

import pytest

from support import strict
from support.jobs import JobFolder

CONFIG = (Path(__file__).parents[2] / "configs/wan-14b-24gb.yaml").read_text()
SHORT = ["calibrate={sparsity: 0.97, steps: 1, holdout_inputs: 1}", "evaluate={steps: 1, timesteps: 1, guidance: 1}"]
SHORT += ["finetune.steps=1", "finetune.batch=1", "threads=1"]
DMD2 = "{objective: dmd2, steps: 1, batch: 1, guidance: 1, critic: {updates: 1}}"


@pytest.fixture
def job(build, shared, tmp_path):
    def make(folder):
        for pattern in ("testsrc2", "smptebars"):
            source = ["-f", "lavfi", "-i", f"{pattern}=size=256x256:rate=16", "-frames:v", "61"]
            subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *source, folder / f"{pattern}.mp4"], check=True)
            (folder / f"{pattern}.txt").write_text(pattern)

    text = CONFIG.replace("output: ../runs/wan-14b-24gb\n", "").replace("../clips", str(shared("long-clips", make)))
    return JobFolder(build, tmp_path, text)


@pytest.mark.parametrize(
    ("sizes", "size", "frames", "few_step"),
    [
        ("{dim: 128, heads: 1, layers: 4, ffn_dim: 768}", "192x192", 13, "null"),
        ("{dim: 256, heads: 2, layers: 2, ffn_dim: 688}", "256x224", 13, "null"),
        ("{dim: 384, heads: 3, layers: 2, ffn_dim: 1040}", "160x128", 17, "{steps: 1, batch: 1, guidance: 1, lora: }"),
        ("{dim: 256, heads: 2, layers: 2, ffn_dim: 688}", "160x128", 17, DMD2),
    ],
)
def test_each_stage_is_within_a_tenth_of_its_estimate(job, sizes, size, frames, few_step):
    settings = [f"model={{new: {sizes}, vae: pixels, text_encoder: google/flan-t5-small}}", *SHORT]
    settings += [f"data.size={size}", f"data.frames={frames}", f"few_step={few_step}"]
    estimate = job.check(*settings)["gpu_tensors_gib"]
    strict.run(job, 1, *settings)
    tasks = {stage: stage for stage in estimate if stage != "prepare"} | {"calibrate": "calibrate-0.97"}
    peaks = {stage: strict.counts(job, task)[0]["peak_bytes"] / 2**30 for stage, task in tasks.items()}
    print(sizes, {stage: f"{1024 * estimate[stage]:.1f} MiB for {1024 * peaks[stage]:.1f}" for stage in tasks})
    assert {stage: estimate[stage] for stage in tasks} == pytest.approx(peaks, rel=0.1)


def test_so_is_a_vae_of_wans_width(job):
    """Its weights are most of the peak at this size, so they are taken out."""
    from model import tiny_wan

    vae = tiny_wan.vae(base_dim=96)
    vae.save_pretrained(job.file.parent / "codec/vae")
    weights = sum(parameter.nbytes for parameter in vae.parameters()) / 2**30
    settings = ["model={new: {dim: 64, heads: 1, layers: 1}, text_encoder: google/flan-t5-small}", *SHORT]
    settings += [f"model.vae={job.file.parent}/codec", "calibrate=null", "data.size=64x64", "data.frames=9"]
    estimate = job.check(*settings)["gpu_tensors_gib"]
    strict.run(job, 1, *settings)
    for stage in ("prepare", "evaluate"):
        peak = strict.counts(job, stage)[0]["peak_bytes"] / 2**30
        assert estimate[stage] - weights == pytest.approx(peak - weights, rel=0.1)


def test_the_14b_model_is_planned_within_24_gb(job):
    (job.file.parent / "config.json").write_text(json.dumps({"dim": 5120, "ffn_dim": 13824, "num_layers": 40}))
    forecast = job.check(f"model.base={job.file.parent}")
    assert forecast["memory_per_gpu_gib"] < 24e9 / 2**30 and forecast["advice"] == []
    assert job.check(f"model.base={job.file.parent}", "parallel.offload=null")["memory_per_gpu_gib"] > 48
