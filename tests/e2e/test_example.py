"""The world of shapes, its grader, and the model that has learnt it."""

import dataclasses
import json
import shutil
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file

import grade
import muon
import pixels
import study
import variety
import world
from support.cluster import run_sla2
from support.jobs import JobFolder
from support.shapes import EXAMPLE, MODEL, apart, pipeline_of
from world import Scene

SCENE = Scene("red", "disc", "left")


def video_of(scene, seed=0):
    return world.render(scene, 208, torch.Generator().manual_seed(seed))


def missed(video, scene=SCENE):
    marks = grade.grade(pixels.decode(pixels.encode(video)), scene)
    return {name for name, is_met in dataclasses.asdict(marks).items() if not is_met}


def test_every_true_clip_passes():
    assert (EXAMPLE / "prompts.txt").read_text().splitlines() == [scene.caption for scene in world.SCENES]
    for seed, scene in enumerate(world.SCENES):
        assert missed(video_of(scene, seed), scene) == set(), scene


def test_variety_is_that_of_the_world_and_sees_a_model_that_lacks_it():
    traits = [variety.traits_of(video_of(SCENE, seed)) for seed in range(40)]
    # Ten twelfths of a journey of 45 to 65, areas of 2,200 to 3,800, and any place in a cell of 100.
    assert variety.summary(traits) == pytest.approx((46, 6, 100 / 6**0.5), rel=0.15)
    assert variety.summary([variety.traits_of(video_of(SCENE)[:, :1].repeat(1, 13, 1, 1))] * 2) == (0, 0, 0)


def test_each_fault_costs_its_own_mark():
    video = video_of(SCENE)
    assert missed(video, Scene("blue", "disc", "left")) == {"colour"}
    assert missed(video, Scene("red", "square", "left")) == {"shape"}
    assert missed(video.flip(1)) == {"motion"}
    assert missed(video[:, :1].expand_as(video)) == {"motion"}
    assert missed(video + 30 * (torch.arange(13) > 8).view(-1, 1, 1)) == {"steady"}
    assert "whole" in missed(torch.cat([video[:, :, :100], video[:, :, 100:].roll(40, 3)], 2))
    assert len(missed(torch.zeros_like(video))) == 5


def test_the_interval_is_wilsons():
    """Its ends are the shares from which the count lies 1.96 standard deviations away."""
    for share in grade.interval(57, 64):
        assert abs(57 - 64 * share) == pytest.approx(1.96 * (64 * share * (1 - share)) ** 0.5)


def test_a_paired_difference_covers_the_true_one():
    """Pairs of which 10% are gained and 25% lost."""
    covered = 0
    for draws in torch.rand(400, 64, generator=torch.Generator().manual_seed(0)):
        _, low, high = study.paired_difference(((draws < 0.1) | (draws > 0.35)).tolist(), (draws > 0.1).tolist())
        covered += low < -0.15 < high
    assert 0.92 < covered / 400 < 0.98


def test_muon_is_pytorchs_but_for_rounding():
    generator = torch.Generator().manual_seed(0)
    ours, theirs = (torch.ones(24, 16, requires_grad=True) for _ in range(2))
    optimizers = muon.Muon([ours], 0.1), torch.optim.Muon([theirs], 0.1, 0.01, adjust_lr_fn="match_rms_adamw")
    for _ in range(3):
        ours.grad = theirs.grad = torch.randn(24, 16, generator=generator)
        for optimizer in optimizers:
            optimizer.step()
    assert apart(ours - 1, theirs - 1) < 0.03


def test_the_codec_is_the_engines(build, tmp_path):
    subprocess.run([sys.executable, EXAMPLE / "world.py", tmp_path / "clips", "--count=2", "--side=112"], check=True)
    job = JobFolder(build, tmp_path, f"model: {{base: {MODEL}}}\ndata: {{path: clips, size: 112x112, frames: 13}}\n")
    job.run(engine=True)
    (entry,) = json.loads((job.output / "tasks/prepare/dataset.json").read_text())["training"]
    theirs = load_file(job.output / f"cache/{entry['latents']}.safetensors")["value"]
    assert apart(pixels.encode(grade.read_video(tmp_path / "clips" / entry["name"]).float()), theirs) < 1e-2


def test_the_model_makes_videos_that_pass_with_no_flag(build, tmp_path):
    assert sum(file.stat().st_size for file in MODEL.rglob("*")) < 10e6
    prompts = tmp_path / "prompts.txt"
    prompts.write_text("Red discs drift left.\n\nBlue squares drift down.\n")
    done = run_sla2(build, "sample", "--model", MODEL, "--prompts", prompts, "--out", tmp_path / "videos", timeout=600)
    assert done.stdout.split() == [str(tmp_path / f"videos/{number}.mp4") for number in (1, 2)]
    assert "13 frames of 512x512" in done.stderr
    assert [marks.passes for marks in grade.grade_folder(tmp_path / "videos", prompts)] == [True, True]


def test_each_prompt_has_the_next_seed_and_the_folders_settings(build, tmp_path):
    (tmp_path / "prompts.txt").write_text("Red discs drift left.\nBlue squares drift down.\n")
    sample = ["sample", "--model", MODEL, "--size", "128x128"]
    run_sla2(build, *sample, "--prompts", tmp_path / "prompts.txt", "--out", tmp_path, "--seed", 7)
    outputs = ["--out", tmp_path / "alone.mp4", "--latents-out", tmp_path / "latents"]
    run_sla2(build, *sample, "--prompt", "Blue squares drift down.", "--seed", 8, *outputs)
    assert (tmp_path / "2.mp4").read_bytes() == (tmp_path / "alone.mp4").read_bytes()

    settings = {"width": 128, "height": 128, "num_frames": 13, "num_inference_steps": 12, "guidance_scale": 2}
    noise = torch.Generator().manual_seed(8)
    expected = pipeline_of(MODEL)("Blue squares drift down.", generator=noise, output_type="latent", **settings).frames
    assert apart(load_file(tmp_path / "latents")["latents"], expected) < 1e-3


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("sampling.json", {"format_version": 9}, "newer"),
        ("sampling.json", {"width": 100}, "multiples of 16"),
        ("scheduler/scheduler_config.json", {"flow_shift": 0}, "shift must be"),
        ("text_encoder/source.json", {"format_version": 9}, "newer"),
        ("text_encoder/source.json", {"name": "/etc"}, "needs a name"),
    ],
)
def test_a_bad_file_in_the_folder_is_named(build, tmp_path, name, change, cause):
    file = shutil.copytree(MODEL, tmp_path / "model") / name
    file.write_text(json.dumps(json.loads(file.read_text()) | change))
    done = run_sla2(
        build, "sample", "--model", tmp_path / "model", "--prompt", "a", "--out", tmp_path / "a.mp4", status=2
    )
    assert name in done.stderr and cause in done.stderr


def test_training_in_pieces_gives_the_same_model(tmp_path, monkeypatch):
    import train

    monkeypatch.setattr(train, "PHASES", (train.Phase(32, 2, 2, 1e-2, 8), train.Phase(48, 2, 1, 1e-2, 8)))
    monkeypatch.setattr(torch, "set_num_threads", lambda _: None)
    for folder, steps in (("whole", 4), ("pieces", 1), ("pieces", 3), ("pieces", 4)):
        monkeypatch.setattr(sys, "argv", ["train.py", str(tmp_path / folder), f"--steps={steps}", "--eager"])
        train.main()
    weights = "model/transformer/diffusion_pytorch_model.safetensors"
    whole, pieces = (load_file(tmp_path / folder / weights) for folder in ("whole", "pieces"))
    torch.testing.assert_close(pieces, whole, rtol=0, atol=0)
    assert whole["proj_out.weight"].any()
    for name in ("sampling.json", "text_encoder/source.json", "model_index.json"):
        assert (tmp_path / "whole/model" / name).read_text() == (MODEL / name).read_text()
