"""From prompts to a model that takes four steps, on the example's model."""

import copy
import json
import os
import shutil
import signal
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

from support.cluster import run_sla2
from support.jobs import JobFolder
from support.shapes import MODEL, apart, pipeline_of

PROMPT = "Red discs drift up."
STORED = Path(__file__).parent / "few_step/version-1"
JOB = f"""\
ranks: 2
threads: 1
model: {{base: {MODEL}, sampling: {{steps: 2}}}}
data: {{prompts: prompts.txt, size: [144x112, 112x96], frames: 9}}
parallel: {{shard: full}}
linear: {{quantization: int8}}
few_step: {{sparsity: 0.5, intervals: 16, steps: 10, batch: 3, learning_rate: 1e-3, checkpoint_every: 3}}
evaluate: {{prompts: [{PROMPT}]}}
"""
STAGE_2 = ["few_step.sparsity=null", "finetune={sparsity: 0.5, steps: 2, batch: 1, learning_rate: 1e-3}"]


def job_in(build, folder):
    (folder / "prompts.txt").write_text("Red discs drift left.\nBlue squares drift up.\nGreen discs drift down.\n")
    return JobFolder(build, folder, JOB)


@pytest.fixture(scope="module")
def finished(build, tmp_path_factory):
    job = job_in(build, tmp_path_factory.mktemp("few-step"))
    job.run()
    return job


@pytest.fixture
def job(build, tmp_path):
    return job_in(build, tmp_path)


@pytest.fixture
def sla2(build):
    os.environ["SLA2_LIBRARY"] = str(build / "lib/libsla2_ops.so")
    import sla2

    return sla2


@pytest.fixture
def sample(build, tmp_path):
    """Gives the latents, or with a status the complaint."""

    def run(model, *flags, status=0):
        flags = ["--model", model, "--prompt", PROMPT, "--latents-out", tmp_path / "latents", *flags]
        done = run_sla2(build, "sample", *flags, status=status)
        return done.stderr if status else load_file(tmp_path / "latents")["latents"]

    return run


def latents_of(pipeline, **settings):
    return pipeline(PROMPT, generator=torch.Generator().manual_seed(0), output_type="latent", **settings).frames


def losses_of(job):
    return [step["loss"] for step in job.steps("few_step")]


def test_prompts_alone_make_a_model_and_a_verdict(finished):
    assert not list(finished.output.glob("cache/latents/*"))
    assert len(losses_of(finished)) == 10 and finished.report()["verdict"]["videos"] == 1
    page = (finished.output / "report.html").read_text()
    assert "Few-step distillation" in page and "8-bit linear layers, 4 steps" in page and "Held-out loss" not in page


def test_it_resumes_byte_for_byte_in_the_midst_of_its_trajectories(job, finished):
    for step, stop in ((3, signal.SIGKILL), (6, signal.SIGTERM)):
        process = job.start_until(f"tasks/few_step/checkpoints/step-{step:06}")
        process.send_signal(stop)
        process.wait(300)
    job.run()
    assert job.outcome() == finished.outcome()


def test_other_gangs_go_on_with_the_same_trajectories(job, finished):
    job.run("few_step.steps=4", "parallel.shard=none", "evaluate.skip=true")
    job.run("few_step.steps=7", "ranks=1", "evaluate.skip=true", engine=True)
    job.run("ranks=4", "parallel.sequence=2", "parallel.frozen_ranks=2")
    assert losses_of(job) == pytest.approx(losses_of(finished), rel=0.05)
    assert job.report()["samples"][0]["psnr"] == pytest.approx(finished.report()["samples"][0]["psnr"], abs=1)


def test_dmd2_resumes_byte_for_byte_between_the_students_updates(job, sla2, sample, tmp_path):
    dmd2 = "objective: dmd2, pdd_steps: 4, critic: {updates: 4}, ema: 0.5, intervals:"
    job.file.write_text(job.file.read_text().replace("intervals:", dmd2))
    broken = job.copy_to(tmp_path / "broken")
    job.run()
    with broken.frozen_at("tasks/few_step/checkpoints/step-000006") as ranks:
        os.kill(ranks[0], signal.SIGKILL)
    assert list(broken.output.glob("tasks/few_step/attempts/*-2"))
    assert broken.outcome() == job.outcome()
    assert "loss from step 5" in (job.output / "report.html").read_text()

    # One rank takes over the shards of both networks.
    longer = ["few_step.steps=13", "evaluate.skip=true"]
    job.run(*longer)
    broken.run(*longer, "ranks=1", engine=True)
    assert losses_of(broken) == pytest.approx(losses_of(job), rel=0.05)
    last = broken.output / "tasks/few_step/checkpoints/step-000013"
    assert [load_file(last / f"{whose}optimizer.safetensors")["updates"] for whose in ("", "critic_")] == [6, 9]
    more, fewer = (job.check(*longer, f"few_step.keep_checkpoints={kept}")["disk_gib"] for kept in (3, 2))
    assert (more - fewer) * 2**30 == pytest.approx(sum(file.stat().st_size for file in last.iterdir()), rel=0.1)

    model = job.output / "model"
    pipeline = pipeline_of(model)
    sla2.apply(pipeline, model, "none", linear="none")
    assert apart(sample(model, "--quantization", "none", "--linear", "none"), latents_of(pipeline)) < 1e-4
    assert "can take only 4 steps, and not 2" in sample(model, "--steps", 2, status=2)


@pytest.mark.parametrize("steps", [None, 2, 8])
def test_sampling_and_diffusers_agree_with_no_flags(finished, sla2, sample, record_property, steps):
    model, passes = finished.output / "model", []
    ours = sample(model, "--quantization", "none", *(["--steps", steps] if steps else []))
    pipeline = pipeline_of(model)
    pipeline.transformer.register_forward_hook(lambda *_: passes.append(1))
    with pytest.warns(UserWarning, match="not rounded"):
        sla2.apply(pipeline, model, "none")
    measured = apart(ours, latents_of(pipeline, **({"num_inference_steps": steps} if steps else {})))
    record_property("error", measured)
    assert measured < 1e-4 and len(passes) == (steps or 4)


def test_both_round_the_linear_layers_alike(finished, sla2, sample):
    model = finished.output / "model"
    pipeline = pipeline_of(model)
    sla2.apply(pipeline, model, "none", linear="int8")
    seen = []
    layer = pipeline.transformer.blocks[0].ffn.net[2]
    layer.register_forward_hook(lambda _, args, output: seen.append((*args, output)))
    theirs = latents_of(pipeline)
    assert torch.equal(seen[0][1], torch.ops.sla2.int8_linear(seen[0][0], layer.weight, layer.bias))
    rounded, plain = (sample(model, "--quantization", "none", "--linear", mode) for mode in ("int8", "none"))
    # One number that rounds the other way changes how those after it round, so the two agree no better than that.
    assert apart(rounded, theirs) < 0.02 and 1e-3 < apart(rounded, plain) < 0.05


def test_copies_savings_and_compiling_keep_it_and_removing_ends_it(finished, sla2, tmp_path):
    model = finished.output / "model"
    pipeline = pipeline_of(model)
    dense = {"num_inference_steps": 1, "width": 32, "height": 32, "num_frames": 1}
    before = latents_of(pipeline, **dense)
    sla2.apply(pipeline, model, linear="int8")
    expected = latents_of(pipeline)
    pipeline.transformer.save_pretrained(tmp_path / "saved")
    other = copy.deepcopy(pipeline)
    sla2.remove(pipeline)
    assert torch.equal(latents_of(pipeline, **dense), before)
    other.transformer.compile(fullgraph=True, backend="aot_eager")
    assert apart(latents_of(other), expected) < 1e-3
    sla2.apply(pipeline, tmp_path / "saved", linear="int8")
    assert torch.equal(latents_of(pipeline), expected)


def test_what_it_cannot_take_is_refused_with_what_it_can(finished, job, sla2, sample):
    model = finished.output / "model"
    assert "can take 2, 4 or 8 steps, and not 3" in sample(model, "--steps", 3, status=2)
    assert "whose steps are its own" in sample(model, "--sampler", "unipc", status=2)
    assert "it is a few-step model" in job.run(f"model.base={model}", status=2)
    pipeline = pipeline_of(model)
    sla2.apply(pipeline, model, linear="none")
    with pytest.raises(ValueError, match="can take 2, 4 or 8 steps, and not 50"):
        latents_of(pipeline, num_inference_steps=50)


def test_a_checkpoint_is_a_model(finished, sample, tmp_path):
    last = finished.output / "tasks/few_step/checkpoints/step-000010"
    finished.sla2("export", last, "--out", tmp_path / "export")
    assert torch.equal(sample(tmp_path / "export"), sample(finished.output))


def test_it_can_be_added_to_a_tuned_job_and_taken_away_again(job, sample):
    with_it = [*STAGE_2, "few_step.lora.rank=2", "few_step.steps=2", "evaluate.skip=true"]
    without = [*with_it, "few_step=null"]
    job.run(*without, engine=True)
    tuned = load_file(next(job.output.glob("model/transformer/*.safetensors")))
    assert job.fates(*with_it) == {"few_step": "new", "export": "redone"}
    (job.output / "checkpoints").rename(job.output / "aside")
    assert "its last checkpoint is gone" in job.run(*with_it, status=2)
    (job.output / "aside").rename(job.output / "checkpoints")

    job.run(*with_it, engine=True)
    distilled = load_file(next(job.output.glob("model/transformer/*.safetensors")))
    changed = {name for name in tuned if not torch.equal(tuned[name], distilled[name])}
    assert changed == {name for name in tuned if name.startswith("blocks.") and tuned[name].dim() == 2}
    assert load_file(job.output / "model/intervals.safetensors")["interval_layers.weight"].any()

    (job.output / "checkpoints").rename(job.output / "aside")
    assert job.fates(*with_it) == {} and job.fates(*without)["finetune"] == "redone"
    (job.output / "aside").rename(job.output / "checkpoints")
    assert "--discard" in job.run(*without, status=2)
    job.run(*without, "--discard", engine=True)
    assert not (job.output / "model/intervals.safetensors").exists()
    torch.testing.assert_close(load_file(next(job.output.glob("model/transformer/*.safetensors"))), tuned)


def test_another_default_number_of_steps_trains_nothing(job, finished):
    job.copy_output_of(finished)
    assert job.fates("few_step.sampling_steps=8") == {"export": "continued", "evaluate": "redone"}
    assert job.fates("few_step.sampling_steps=1")["few_step"] == "redone"


def test_its_export_is_not_taken_for_that_of_a_stage_2_that_has_only_begun(job, finished):
    job.copy_output_of(finished)
    settings = [*STAGE_2, "finetune.steps=1000", "finetune.checkpoint_every=1000"]
    process = job.start_until("tasks/finetune/activity.json", job.command(*settings, "--discard", engine=True))
    process.kill()
    process.wait()
    assert job.check(*settings)["discards"] == []


def test_its_output_layers_outlast_a_lora_on_the_same_layer(finished, sla2):
    pipeline, model = pipeline_of(finished.output / "model"), finished.output / "model"
    sla2.apply(pipeline, model, linear="none")
    expected = latents_of(pipeline)
    factors = {"lora_A": torch.ones(1, 128), "lora_B": torch.ones(64, 1)}
    pipeline.load_lora_weights({f"transformer.proj_out.{name}.weight": x for name, x in factors.items()})
    sla2.apply(pipeline, model, linear="none")
    pipeline.unload_lora_weights()
    assert torch.equal(latents_of(pipeline), expected)


def test_another_sampler_reaches_every_reader_of_the_export(job, sla2, sample, tmp_path):
    settings = ["few_step=null", "linear=null", "finetune={steps: 1, batch: 1}", "attention.quantization=none"]
    settings += ["data={path: " + str(STORED.parents[1] / "formats/version-2/clips") + ", size: 64x64, frames: 5}"]
    for sampler in ("euler", "unipc", "euler"):
        job.run(*settings, "evaluate.skip=true", f"model.sampling.sampler={sampler}", engine=True)
        pipeline = pipeline_of(job.output / "model")
        assert ("Euler" in type(pipeline.scheduler).__name__) == (sampler == "euler")
    sla2.apply(pipeline, job.output / "model")
    pipeline.transformer.save_pretrained(tmp_path / "alone")
    sla2.apply(pipeline, tmp_path / "alone")
    assert apart(latents_of(pipeline), sample(job.output)) < 1e-4


def test_the_evaluation_can_follow_from_the_export_alone(job, finished):
    job.copy_output_of(finished)
    job.sla2("clean", job.output, "--all")
    assert "the tuned weights come from the exported model" in job.run("evaluate.timesteps=1", engine=True)
    assert job.report()["samples"][0]["psnr"] == pytest.approx(finished.report()["samples"][0]["psnr"], abs=0.5)


def test_a_given_lora_and_its_sigmas_reach_the_clips_and_the_export(job, sla2, sample):
    lora, sigmas = job.file.parent / "lora.safetensors", [1, 0.99, 0.9]
    save_file({"diffusion_model.head.head.diff_b": torch.full((64,), 0.5)}, lora)
    settings = [f"model.sampling={{sigmas: {sigmas}, guidance: 1}}", "data.size=112x96", "attention.method=full"]
    settings += ["few_step=null", "linear=null", "finetune={steps: 1, batch: 1, learning_rate: 0}"]
    job.run(*settings, f"model.loras=[{{path: {lora}, strength: 0.5}}]", engine=True)
    flags = ["--size", "112x96", "--frames", 9, "--guidance", 1, "--sigmas", ",".join(map(str, sigmas))]
    expected = sample(MODEL, "--lora", f"{lora}:0.5", *flags)
    assert torch.equal(sample(job.output), expected) and job.report()["samples"][0]["psnr"] == 100
    pipeline = pipeline_of(job.output / "model")
    sla2.apply(pipeline, job.output / "model")
    assert apart(latents_of(pipeline), expected) < 1e-4

    job.run(*settings, f"model.loras={lora}", "--discard", "evaluate.skip=true", engine=True)
    assert len(list(job.output.glob("cache/latents/*.safetensors"))) == 6
    save_file({"blocks.9.diff_m": torch.zeros(1, 6, 128)}, lora)
    assert "for nothing in this model: blocks.9.diff_m" in job.run(*settings, f"model.loras={lora}", status=2)


def copy_of(stored, build, folder):
    shutil.copytree(stored, folder, dirs_exist_ok=True)
    shutil.copytree(stored.parents[1] / "formats/version-2/out/model", folder / "base", ignore=lambda *_: ["sla2"])
    job = JobFolder(build, folder, (stored / "job.yaml").read_text())
    (job.output / "job.json").write_text((job.output / "job.json").read_text().replace("FOLDER", str(folder)))
    return job


def test_a_stored_critic_resumes(build, tmp_path):
    job = copy_of(STORED.with_name("critic-1"), build, tmp_path)
    losses = losses_of(job)
    assert "resuming after step 2" in job.run(engine=True)
    assert len(losses) == 4 and losses_of(job) == pytest.approx(losses, rel=1e-3)


def test_a_stored_job_resumes_and_its_model_samples_what_it_did(build, sample, tmp_path):
    job = copy_of(STORED, build, tmp_path)
    flags = ["--text-encoder", "google/flan-t5-small"]
    assert apart(sample(job.output / "model", *flags), load_file(STORED / "latents.safetensors")["latents"]) < 1e-3

    sampling = job.output / "model/sampling.json"
    sampling.write_text(json.dumps(json.loads(sampling.read_text()) | {"format_version": 99}))
    assert "use a newer sla2" in sample(job.output / "model", *flags, status=2)

    losses = losses_of(job)
    shutil.rmtree(job.output / "model")
    assert "resuming after step 2" in job.run(engine=True)
    # On another processor, a number may round to the next of its 8 bits.
    assert losses_of(job) == pytest.approx(losses, rel=1e-2)
