"""Jobs on Wan2.2's models: two experts, pictures, and the 5B's latents."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

from support import strict, wan22
from support.cluster import run_sla2
from support.jobs import JobFolder

PROMPT = "The test picture."
EXPERTS = ["high_noise", "low_noise"]
STORED = Path(__file__).parent / "wan22/version-1"
# 144 tokens: both kinds of block end ragged, and 1 of the 3 key blocks is kept. The 5B has as many at twice the size.
JOB = """\
ranks: 2
threads: 1
model: {{base: {base}, sampling: {{steps: 4}}}}
data: {{path: {clips}, size: 128x96, frames: 9, fps: 16, holdout: 0.2}}
parallel: {{shard: full}}
calibrate: {{sparsity: 0.6, steps: 2, holdout_inputs: 1}}
finetune: {{steps: 6, batch: 2, learning_rate: 1e-3, checkpoint_every: 2, keep_checkpoints: 0}}
"""
FEW_STEP = "few_step={intervals: 8, most_steps: 4, steps: 3, batch: 3, learning_rate: 1e-3}"
SMALL = ["calibrate=null", "finetune.sparsity=0.6", "finetune.steps=2", "evaluate.timesteps=2"]


@pytest.fixture(scope="module")
def job_of(build, wan22_base, clips, tmp_path_factory):
    def make(kind):
        text = JOB.format(base=wan22_base(kind), clips=clips)
        text = text.replace("128x96", "256x192") if kind == "ti2v" else text
        return JobFolder(build, tmp_path_factory.mktemp(kind), text)

    return make


@pytest.fixture(scope="module")
def finished(job_of):
    job = job_of("i2v")
    job.run()
    return job


@pytest.fixture
def agree(build, tmp_path, record_property):
    """Holds `sla2 sample` against diffusers with `sla2.apply`. Neither is told how to sample."""
    os.environ["SLA2_LIBRARY"] = str(build / "lib/libsla2_ops.so")
    import sla2

    def compare(job, with_picture):
        model = job.output / "model"
        stated = json.loads((model / "sampling.json").read_text())
        picture = Image.radial_gradient("L").resize((stated["width"], stated["height"])).convert("RGB")
        picture.save(tmp_path / "picture.png")
        flags = ["--prompt", PROMPT, "--quantization", "none", "--latents-out", tmp_path / "latents"]
        flags += ["--image", tmp_path / "picture.png", "--size", "{}x{}".format(*picture.size)] if with_picture else []
        run_sla2(build, "sample", "--model", model, *flags)
        pipeline = wan22.load_pipeline(model, with_picture)
        sla2.apply(pipeline, model, "none")
        settings = {"prompt": PROMPT, "output_type": "latent"} | ({"image": picture} if with_picture else {})
        with torch.profiler.profile() as profile:
            theirs = pipeline(generator=torch.Generator().manual_seed(0), **settings).frames
        assert any(event.name.startswith("sla2::") for event in profile.events())
        error = ((load_file(tmp_path / "latents")["latents"] - theirs).abs().max() / theirs.abs().max()).item()
        record_property("error", error)
        assert error < 1e-4

    return compare


def weights_in(folder):
    return load_file(folder / "diffusion_pytorch_model.safetensors")["blocks.0.attn1.to_q.weight"]


def losses_of(job):
    return [step["loss"] for step in job.steps()]


def test_each_expert_has_its_own_router_steps_and_weights(finished, wan22_base):
    assert [level["expert"] for level in finished.report()["calibrate"]] == EXPERTS
    assert [step["expert"] for step in finished.steps("finetune")] == [name for name in EXPERTS for _ in range(6)]
    assert len({(finished.output / f"routers/{name}/0.6.safetensors").read_bytes() for name in EXPERTS}) == 2
    assert "Fine-tuning at low_noise" in (finished.output / "report.html").read_text()
    assert finished.report()["verdict"]["videos"] == 1
    for name in ("transformer", "transformer_2"):
        assert (
            0 < (weights_in(finished.output / "model" / name) - weights_in(wan22_base("i2v") / name)).abs().max() < 0.01
        )
    assert finished.fates() == {}


def test_a_killed_rank_changes_nothing_and_diffusers_takes_the_export(job_of, finished, agree):
    job = job_of("i2v")
    with job.frozen_at("checkpoints/low_noise/step-000002") as ranks:
        os.kill(ranks[-1], signal.SIGKILL)
    assert len(list(job.output.glob("tasks/finetune-low_noise/attempts/*-2"))) == 1
    assert job.outcome() == finished.outcome()
    agree(job, with_picture=True)


def test_edits_checkpoints_and_other_jobs_take_both_experts(finished, job_of, tmp_path):
    job = finished.copy_to(tmp_path)
    tuning = dict.fromkeys([f"finetune-{name}" for name in EXPERTS], "continued")
    assert job.fates("finetune.steps=7") == tuning | {"export": "redone", "evaluate": "redone"}
    job.sla2("export", job.output / "checkpoints/low_noise/step-000004", "--out", tmp_path / "early")
    job.run("--from-step=4", "finetune.steps=4", "evaluate.skip=true", "export.single_file=true", engine=True)
    for name in ("transformer", "transformer_2"):
        assert torch.equal(weights_in(tmp_path / "early" / name), weights_in(job.output / "model" / name))

    heir = job_of("i2v")
    start = f"finetune.from={job.output}/checkpoints/high_noise/step-000004"
    heir.run("calibrate=null", start, "finetune.steps=1", "finetune.learning_rate=0", "evaluate.skip=true", engine=True)
    for name in ("transformer", "transformer_2"):
        assert torch.equal(weights_in(tmp_path / "early" / name), weights_in(heir.output / "model" / name))

    for base in (job.output / "model", job.output / "transformer_low_noise.safetensors"):
        assert (
            job_of("i2v").check(
                f"model.base={base}", *(f"model.{part}={job.output}/model" for part in ("vae", "text_encoder"))
            )["job"]["model"]["kind"]
            == "wan22_i2v"
        )
    job.sla2("clean", job.output)
    assert sorted(path.name for path in job.output.glob("checkpoints/*/*")) == ["step-000004"] * 2


def test_the_second_expert_is_rescued_and_looked_into_while_the_first_stays(finished, tmp_path):
    job = finished.copy_to(tmp_path)
    for name in ("model", "tasks/export", "tasks/evaluate", "checkpoints/low_noise/step-000006"):
        shutil.rmtree(job.output / name)
    (job.output / "tasks/finetune-low_noise/result.json").unlink()
    shutil.rmtree(job.output / "checkpoints/high_noise/step-000002")
    later = dict.fromkeys(["export", "evaluate"], "new") | {"finetune-low_noise": "continued"}
    assert job.fates("finetune.learning_rate=1e-4") == later
    assert job.fates("finetune.learning_rate=1e-4", "--from-step=2") == later

    def exported(name, source):
        job.sla2("export", source, "--out", tmp_path / name)
        return [weights_in(tmp_path / name / folder) for folder in ("transformer", "transformer_2")]

    high, low = exported("early", job.output / "checkpoints/low_noise/step-000002")
    assert torch.equal(high, weights_in(finished.output / "model/transformer"))
    shutil.rmtree(job.output / "checkpoints/low_noise")
    _, untuned = exported("earlier", job.output)
    assert torch.equal(untuned, weights_in(Path(job.check()["job"]["model"]["base"]) / "transformer_2"))
    assert not torch.equal(untuned, low)


def test_stage_three_crosses_the_boundary_and_resumes_exactly(finished, tmp_path, agree):
    job, broken = (finished.copy_to(tmp_path / name) for name in ("unbroken", "broken"))
    settings = [FEW_STEP, "few_step.checkpoint_every=1", "few_step.lora.rank=4", "few_step.midpoint=student"]
    job.run(*settings)
    agree(job, with_picture=True)
    layers = [load_file(job.output / f"model/intervals{end}.safetensors")["interval_layers.bias"] for end in ("", "_2")]
    assert [(bias[:4].any().item(), bias[4:].any().item()) for bias in layers] == [(True, False), (False, True)]

    process = broken.start_until("tasks/few_step-low_noise/checkpoints/step-000001", broken.command(*settings))
    process.terminate()
    process.wait(300)
    broken.run(*settings)
    assert losses_of(broken) == losses_of(job)
    for file in ("intervals_2.safetensors", "transformer_2/diffusion_pytorch_model.safetensors"):
        assert (broken.output / "model" / file).read_bytes() == (job.output / "model" / file).read_bytes()


@pytest.mark.parametrize("kind", wan22.KINDS)
def test_prompts_distillation_and_sharding_on_the_stand_in_for_a_gpu(job_of, clips, tmp_path, agree, kind):
    lines = []
    for number, clip in enumerate(sorted(clips.glob("*.mp4"))[:3]):
        subprocess.run(["ffmpeg", "-v", "error", "-i", clip, "-frames:v", "1", tmp_path / f"{number}.jpg"], check=True)
        has_picture = kind == "i2v" or (kind == "ti2v" and number > 0)
        lines.append(f"{number}.jpg | " * has_picture + f"Prompt {number}.\n")
    (tmp_path / "prompts.txt").write_text("".join(lines))
    (tmp_path / "test.txt").write_text(lines[-1])
    settings = ["data.path=null", f"data.prompts={tmp_path}/prompts.txt", f"evaluate.prompts_file={tmp_path}/test.txt"]
    settings += ["finetune={steps: 2, batch: 2, objective: distill, guidance: 4, lora: {rank: 4}}", FEW_STEP]
    # A critic meets two experts in one kind, and a picture in another.
    if kind != "i2v":
        settings += ["variants={dmd2: {few_step.objective: dmd2, few_step.critic.updates: 1, evaluate.skip: true}}"]
    plain, on_gpus = job_of(kind), job_of(kind)
    plain.run("ranks=1", *settings, engine=True)
    split = "offload: [weights, activations]" if kind == "t2v" else "sequence: 2"
    strict.run(on_gpus, 2, *settings, f"parallel={{shard: full, {split}, frozen_ranks: 2, recompute: true}}")
    for stage in ("calibrate", "few_step"):
        expected = [step["loss"] for step in plain.steps(stage)]
        assert [step["loss"] for step in on_gpus.steps(stage)] == pytest.approx(expected, rel=0.1)
    if kind != "i2v":
        logs = [(job.output / "variants/dmd2/metrics.jsonl").read_text().splitlines() for job in (plain, on_gpus)]
        expected, losses = ([json.loads(line)["loss"] for line in log if "few_step" in line] for log in logs)
        assert losses and losses == pytest.approx(expected, rel=0.1)
    assert on_gpus.report()["samples"][0]["psnr"] == pytest.approx(plain.report()["samples"][0]["psnr"], abs=3)
    agree(plain, with_picture=kind != "t2v")


def test_the_5b_learns_each_clip_with_and_without_its_first_frame_on_any_ranks(job_of, agree):
    alone, shared = job_of("ti2v"), job_of("ti2v")
    settings = [*SMALL, "attention.quantization=none", "finetune.batch=4", "finetune.sample_every=2"]
    alone.run("ranks=1", *settings, engine=True)
    # The first rank has only tokens of the picture, and the last none.
    shared.run(
        "ranks=4",
        "parallel={shard: optimizer, shard_ranks: 2, sequence: 4}",
        f"data.cache={alone.output}/cache",
        *settings,
    )
    assert losses_of(shared) == pytest.approx(losses_of(alone), rel=1e-3)
    norms = [[step["grad_norm"] for step in job.steps()] for job in (alone, shared)]
    assert norms[1] == pytest.approx(norms[0], rel=1e-3)
    entries = json.loads((alone.output / "tasks/prepare/dataset.json").read_text())["training"]
    assert ["picture" in entry for entry in entries] == [True, False] * 5
    assert all(list(shared.output.glob(f"previews/{whose}-*/1.mp4")) for whose in ("base", "step"))
    agree(alone, with_picture=False)


@pytest.mark.parametrize(
    ("kind", "save"), [("t2v", wan22.save_original), ("i2v", wan22.save_comfyui), ("ti2v", wan22.save_comfyui)]
)
def test_a_job_on_another_layout_exports_what_diffusers_loads(job_of, wan22_base, tmp_path, agree, kind, save):
    pipeline = wan22.load_pipeline(wan22_base(kind), kind == "i2v")
    save(tmp_path / "base", kind, pipeline)
    job = job_of(kind)
    settings = [f"model.base={tmp_path}/base", "ranks=1", "data.frames=5", "finetune.learning_rate=0"]
    log = job.run(*SMALL, *settings, "evaluate.skip=true", engine=True)
    assert ("A14B, with the experts" in log) == (kind != "ti2v")
    exported = wan22.experts_of(wan22.load_pipeline(job.output / "model", kind == "i2v"))
    for name, module in wan22.experts_of(pipeline).items():
        torch.testing.assert_close(exported[name].state_dict(), module.state_dict())
    agree(job, with_picture=kind != "t2v")


def test_a_new_model_pretrains_both_experts(job_of):
    job = job_of("t2v")
    model = (
        "model={new: {dim: 64, heads: 1, layers: 1}, kind: wan22_t2v, vae: pixels, text_encoder: google/flan-t5-small}"
    )
    job.run(model, "pretrain={steps: 2, batch: 1}", *SMALL, "evaluate.steps=4", engine=True)
    high, low = (weights_in(job.output / "pretrained" / name) for name in EXPERTS)
    assert (weights_in(job.output / "model/transformer_2") - low).abs().max() < 0.01 < (high - low).abs().max()


def test_a_stored_job_resumes_and_its_model_samples_what_it_did(build, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    shutil.copytree(STORED.parents[1] / "formats/version-2/clips", tmp_path / "clips")
    job = JobFolder(build, tmp_path, (STORED / "job.yaml").read_text())
    (job.output / "job.json").write_text((job.output / "job.json").read_text().replace("FOLDER", str(tmp_path)))
    flags = ["--prompt", PROMPT, "--image", tmp_path / "clips/smptebars.mp4", "--size", "64x48"]
    flags += ["--text-encoder", "google/flan-t5-small", "--latents-out", tmp_path / "latents"]
    job.sla2("sample", "--model", job.output / "model", *flags)
    expected = load_file(STORED / "latents.safetensors")["latents"]
    torch.testing.assert_close(load_file(tmp_path / "latents")["latents"], expected, rtol=1e-3, atol=1e-3)

    losses = losses_of(job)
    shutil.rmtree(job.output / "model")
    log = job.run(engine=True)
    assert log.count("resuming after step 1") == 2 and "have changed since this job began" not in log
    assert losses_of(job) == pytest.approx(losses, rel=1e-3)
