"""What users of other Wan trainers expect, checked with the tools that they use."""

import json
import math
import shutil

import pytest
import torch
from diffusers import WanPipeline, WanTransformer3DModel
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

SHORT = ["calibrate=null", "pretrain.steps=2", "finetune.steps=6", "evaluate.held_out_prompts=0"]


def test_lora_loads_in_diffusers_and_equals_the_merged_model(job):
    job.run(*SHORT, "finetune.lora={rank: 4, alpha: 12}", "finetune.holdout_every=3", engine=True)
    adapter = load_file(job.output / "lora.safetensors")
    assert adapter["diffusion_model.blocks.1.cross_attn.o.lora_A.weight"].shape == (4, 128)
    assert len(adapter) == 2 * 2 * 10

    base = WanTransformer3DModel.from_pretrained(job.output / "pretrained")
    merged = WanTransformer3DModel.from_pretrained(job.output / "model", subfolder="transformer")
    assert torch.equal(base.proj_out.weight, merged.proj_out.weight)
    torch.manual_seed(0)
    inputs = torch.randn(1, 16, 2, 4, 6), torch.tensor([400.0]), torch.randn(1, 7, 512)
    with torch.no_grad():
        before, expected = base(*inputs).sample, merged(*inputs).sample
        pipeline = WanPipeline(tokenizer=None, text_encoder=None, vae=None, scheduler=None, transformer=base)
        pipeline.load_lora_weights(job.output, weight_name="lora.safetensors")
        assert (base(*inputs).sample - expected).norm() < 1e-3 * (before - expected).norm()

    # Training measures with the adapters apart, and evaluation with them merged.
    held_out = {step["step"]: step["holdout_loss"] for step in job.steps("finetune") if "holdout_loss" in step}
    assert [*held_out] == [3, 6]
    assert held_out[6] == pytest.approx(job.report()["evaluate"]["tuned"], rel=1e-4)


def test_the_average_is_what_is_exported(job):
    job.run(*SHORT, "finetune.ema=0.5", "pretrain.ema=0.5", engine=True)
    for checkpoint, folder in [
        ("checkpoints/step-000006", "model/transformer"),
        ("tasks/pretrain/checkpoints/step-000002", "pretrained"),
    ]:
        average = load_file(job.output / checkpoint / "ema.safetensors")
        last = load_file(job.output / checkpoint / "weights.safetensors")
        for name, tensor in load_file(job.output / folder / "diffusion_pytorch_model.safetensors").items():
            assert torch.equal(tensor, average[name]) and not torch.equal(tensor, last[name]), name


def test_the_average_holds_nothing_of_the_untuned_weights(job):
    settings = ["pretrain=null", "finetune.steps=2", "finetune.checkpoint_every=2", "evaluate.skip=true"]
    job.run(*SHORT, *settings, "finetune.steps=1", engine=True)
    first = load_file(job.output / "checkpoints/step-000001/weights.safetensors")
    shutil.rmtree(job.output)
    job.run(*SHORT, *settings, "finetune.ema=0.999", engine=True)
    second = load_file(job.output / "checkpoints/step-000002/weights.safetensors")
    for name, tensor in load_file(job.output / "model/transformer/diffusion_pytorch_model.safetensors").items():
        torch.testing.assert_close(tensor, (0.999 * first[name] + second[name]) / 1.999, rtol=0, atol=1e-6)


def test_the_learning_rate_follows_its_schedule(job):
    settings = ["pretrain.steps=6", "pretrain.warmup_steps=2", "pretrain.schedule=linear", "finetune.schedule=cosine"]
    job.run(*SHORT, *settings, engine=True)
    rates = [step["learning_rate"] for step in job.steps()]
    assert rates[:6] == pytest.approx([1e-3, 2e-3, 2e-3, 1.5e-3, 1e-3, 0.5e-3])
    assert rates[6:] == pytest.approx([1e-3 * (1 + math.cos(math.pi * step / 6)) / 2 for step in range(6)])


def test_dropped_captions_and_the_timesteps_reach_the_loss(job, unbroken, tmp_path):
    clips = shutil.copytree(json.loads((unbroken.output / "job.json").read_text())["data"]["path"], tmp_path / "clips")
    for caption in clips.glob("*.txt"):
        caption.write_text("Something else entirely.")

    def first_loss(*settings):
        shutil.rmtree(job.output, ignore_errors=True)
        job.run("pretrain.steps=1", "calibrate=null", "finetune=null", "evaluate=null", *settings, engine=True)
        return job.steps()[0]["loss"]

    usual = first_loss()
    dropped = first_loss("pretrain.caption_dropout=100%")
    assert first_loss("pretrain.caption_dropout=100%", f"data.path={clips}") == dropped
    assert len({usual, dropped, first_loss("pretrain.timesteps=logit_normal"), first_loss("pretrain.shift=3")}) == 4


def test_tensorboard_follows_a_resume_and_has_each_step_once_at_its_own_time(job, unbroken):
    job.copy_output_of(unbroken)
    shutil.rmtree(job.output / "model")
    shutil.rmtree(job.output / "checkpoints/step-000024")
    folder = str(job.output / "tensorboard/finetune")
    events = EventAccumulator(folder).Reload()
    before = [event.wall_time for event in events.Scalars("loss")]
    job.run(engine=True)
    for loader in events, EventAccumulator(folder):
        times = [event.wall_time for event in loader.Reload().Scalars("loss")]
        assert times[:20] == before[:20] and times[20] > before[-1]
    for tag in ("loss", "grad_norm", "learning_rate", "alpha"):
        assert [event.step for event in events.Scalars(tag)] == [*range(1, 25)]
        assert [event.value for event in events.Scalars(tag)] == pytest.approx(
            [step[tag] for step in job.steps("finetune")]
        )


def test_a_step_says_where_its_time_went(unbroken):
    step = unbroken.steps("finetune")[-1]
    assert step["tokens"] == 3 * 315
    assert 0 < step["flops"] < unbroken.steps("pretrain")[0]["flops"]
    assert 0 < sum(step["phases"].values()) <= step["seconds"]
    alphas = [
        x.flatten()
        for name, x in load_file(unbroken.output / "model/sla2/router.safetensors").items()
        if "alpha" in name
    ]
    assert step["alpha"] == pytest.approx(torch.cat(alphas).sigmoid().mean().item())


def test_the_choice_of_quantization_is_stored_in_the_job(unbroken):
    assert json.loads((unbroken.output / "job.json").read_text())["attention"]["quantization"] == "int8"
