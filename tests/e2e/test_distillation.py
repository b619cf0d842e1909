"""From a list of prompts to a sparse model with its guidance trained in, on the example's model."""

import json
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
import torch
import xxhash
from safetensors.torch import load_file

from support.cluster import run_sla2
from support.jobs import JobFolder
from support.shapes import MODEL, apart, pipeline_of

PROMPTS = ["Red discs drift left.", "Blue squares drift up.", "Green discs drift down.", "Red discs drift left."]
STORED_PREVIEW = Path(__file__).parent / "previews/version-1/preview.json"
SIZE = {"width": 144, "height": 112, "num_frames": 13}
JOB = f"""\
ranks: 2
threads: 1
model: {{base: {MODEL}, sampling: {{steps: 4, negative_prompt: Yellow squares drift right.}}}}
data: {{prompts: prompts.txt, clips_per_prompt: 2, size: 144x112}}
parallel: {{shard: full}}
calibrate: {{sparsity: 0.5, steps: 4, holdout_inputs: 2}}
finetune:
  objective: distill
  guidance: 2
  steps: 12
  batch: 3
  learning_rate: 2e-4
  sigma: {{min: 0.5}}
  sample_every: 6
  holdout_every: 4
  checkpoint_every: 5
evaluate: {{prompts: [Red discs drift up., Blue discs drift left., <b>Green</b> squares drift down.]}}
"""


def job_in(build, folder):
    (folder / "prompts.txt").write_text("\n".join(PROMPTS))
    return JobFolder(build, folder, JOB)


@pytest.fixture(scope="module")
def distilled(build, tmp_path_factory):
    job = job_in(build, tmp_path_factory.mktemp("distilled"))
    job.run()
    return job


@pytest.fixture
def job(build, tmp_path):
    return job_in(build, tmp_path)


def clips_of(job):
    return {path.name: load_file(path)["value"] for path in job.output.glob("cache/latents/*.safetensors")}


def previews_of(job):
    return {path.relative_to(job.output): path.read_bytes() for path in job.output.glob("previews/*/*.mp4")}


def distance(job, *videos):
    """The mean difference of two videos' pixels, as FFmpeg decodes them."""
    commands = (["ffmpeg", "-v", "error", "-i", job.output / video["path"], "-f", "rawvideo", "-"] for video in videos)
    one, other = (torch.frombuffer(bytearray(subprocess.check_output(c)), dtype=torch.uint8) for c in commands)
    return (one.float() - other).abs().mean()


def test_the_clips_are_what_diffusers_samples(distilled):
    manifest = json.loads((distilled.output / "tasks/prepare/dataset.json").read_text())
    sides = [{entry["name"] for entry in manifest[side]} for side in ("training", "held_out")]
    assert len(clips_of(distilled)) == 8 and sides[0] == set(PROMPTS) - sides[1]
    entry = manifest["training"][0]
    expected = pipeline_of(MODEL)(
        entry["name"],
        "Yellow squares drift right.",
        num_inference_steps=4,
        guidance_scale=2,
        generator=torch.Generator().manual_seed(xxhash.xxh3_64_intdigest(entry["name"].encode())),
        output_type="latent",
        **SIZE,
    ).frames[0]
    assert apart(load_file(distilled.output / f"cache/{entry['latents']}.safetensors")["value"], expected) < 1e-3


def test_only_a_new_prompt_is_sampled(job, distilled):
    shutil.copytree(distilled.output / "cache", job.output / "cache")
    (job.file.parent / "prompts.txt").write_text("\n".join(["Blue discs drift up.", *reversed(PROMPTS)]))
    assert "sampled 2 of them" in job.run("calibrate=null", "finetune=null", "evaluate=null", engine=True)
    listed = json.loads(run_sla2(job.bin.parent, "data", job.file, "--json").stdout)["clips"]
    assert {clip["caption"]: len(clip["windows"]) for clip in listed}[PROMPTS[0]] == 4


def test_it_resumes_byte_for_byte_from_sampling_and_from_training(job, distilled):
    for published, stop in (
        ("cache/latents/*.safetensors", signal.SIGKILL),
        ("checkpoints/step-000005", signal.SIGTERM),
    ):
        process = job.start_until(published)
        process.send_signal(stop)
        process.wait(300)
    job.run()
    assert job.outcome() == distilled.outcome()
    assert previews_of(job) == previews_of(distilled)


def test_resuming_makes_up_for_lost_videos_and_withdraws_those_of_steps_to_come(job):
    settings = ["calibrate=null", "finetune.sparsity=0.5", "finetune.sample_every=5", "evaluate.skip=true"]
    job.run(*settings, engine=True)
    expected = previews_of(job)
    (job.output / "previews/step-000010").rename(job.output / "previews/step-000011")
    for made in ("model", "checkpoints/step-000012"):
        shutil.rmtree(job.output / made)
    log = job.run(*settings, engine=True)
    assert "resuming after step 10" in log and "the base model's videos" not in log
    assert previews_of(job) == expected

    shutil.copy(STORED_PREVIEW, job.output / "previews/step-000005")
    job.run(*settings, engine=True)
    stored, read = json.loads(STORED_PREVIEW.read_text())["previews"][0], job.report()["previews"][0]
    assert [one["tuned"]["motion"] for one in read["samples"]] == [one["tuned"]["motion"] for one in stored["samples"]]


def test_the_bases_videos_are_untrained_follow_an_edit_and_change_no_training(job):
    settings = ["calibrate=null", "finetune.sparsity=0.5", "finetune.lora.rank=2", "finetune.learning_rate=1e-2"]
    settings += ["evaluate.prompts=[Red discs drift up.]", "finetune.checkpoint_every=1", "finetune.sample_every=1"]
    job.run(*settings, "finetune.steps=1", "evaluate.skip=true", engine=True)
    job.run(*settings, "finetune.steps=2", "evaluate.steps=3", engine=True)
    report, weights = job.report(), (job.output / "lora.safetensors").read_bytes()
    before, after = (preview["samples"][0]["base"] for preview in report["previews"])
    assert distance(job, after, report["samples"][0]["base"]) < distance(job, after, before) / 4

    shutil.rmtree(job.output)
    for steps in 1, 2:
        job.run(*settings, f"finetune.steps={steps}", "evaluate.skip=true", "finetune.sample_every=0", engine=True)
    assert (job.output / "lora.safetensors").read_bytes() == weights


@pytest.mark.parametrize("settings", [["ranks=1", "finetune.sample_every=0"], ["ranks=4", "parallel.sequence=2"]])
def test_other_gangs_give_the_same_clips_and_losses(job, distilled, settings):
    job.run(*settings, "evaluate.skip=true")
    torch.testing.assert_close(clips_of(job), clips_of(distilled), rtol=0, atol=0)
    expected = [step["loss"] for step in distilled.steps("finetune")]
    assert [step["loss"] for step in job.steps("finetune")] == pytest.approx(expected, rel=2e-2)
    assert len(previews_of(job)) == (0 if "ranks=1" in settings else 9)


def test_the_student_nears_its_teacher(distilled):
    losses = [step["holdout_loss"] for step in distilled.steps("finetune") if "holdout_loss" in step]
    assert len(losses) == 3 and losses[2] < losses[0]


def test_a_dense_student_has_nothing_to_learn_but_guidance(job):
    dense = ["attention.method=full", "finetune.steps=1", "evaluate.skip=true", "finetune.lora.rank=2"]
    losses = []
    for guidance in (1, 2, 3):
        job.run(*dense, f"finetune.guidance={guidance}", engine=True)
        losses.append(job.steps("finetune")[0]["loss"])
        shutil.rmtree(job.output)
    assert losses[0] < 1e-10 < losses[1]
    assert losses[2] == pytest.approx(4 * losses[1], rel=1e-3)


def test_the_range_of_sigma_reaches_calibration_and_the_held_out_loss(job, distilled):
    job.run("finetune.sigma={max: 0.1}", "finetune.steps=1", "evaluate.steps=1", engine=True)
    low, high = job.report(), distilled.report()
    assert low["evaluate"]["base_full"] > 1.5 * high["evaluate"]["base_full"]
    assert low["calibrate"][0]["error_before"] != pytest.approx(high["calibrate"][0]["error_before"], rel=0.02)


def test_the_report_leads_with_a_verdict_and_shows_the_videos_of_training(distilled):
    report, page = distilled.report(), (distilled.output / "report.html").read_text()
    assert report["verdict"]["videos"] == 3 and report["verdict"]["base"]["speed"] > 1
    assert page.index("<h2>") == page.index("<h2>Verdict")
    assert page.count("<video") == 15 and "<b>Green" not in page
    assert [preview["step"] for preview in report["previews"]] == [6, 12]
    for last, sample in zip(report["previews"][1]["samples"], report["samples"], strict=True):
        assert last["tuned"]["motion"] == pytest.approx(sample["tuned"]["motion"], abs=0.05)
        assert (distilled.output / last["tuned"]["path"]).is_file()
        assert distance(distilled, last["base"], sample["base"]) < distance(distilled, last["base"], last["tuned"]) / 4


def test_sampling_and_diffusers_take_one_pass_a_step(distilled, build, tmp_path):
    os.environ["SLA2_LIBRARY"] = str(build / "lib/libsla2_ops.so")
    import sla2

    model, ours = distilled.output / "model", tmp_path / "latents.safetensors"
    sample = ["sample", "--model", model, "--prompt", "Red discs drift up.", "--quantization", "none"]
    assert "4 steps of one pass, at a shift of 16" in run_sla2(build, *sample, "--latents-out", ours).stderr
    assert "guidance of 2 trained in" in run_sla2(build, *sample, "--out", ours, "--guidance", 5, status=2).stderr

    pipeline, passes = pipeline_of(model), []
    pipeline.transformer.register_forward_hook(lambda *_: passes.append(1))
    sla2.apply(pipeline, model, "none")
    settings = {"num_inference_steps": 4, "output_type": "latent", **SIZE}
    theirs = pipeline("Red discs drift up.", generator=torch.Generator().manual_seed(0), **settings).frames
    assert len(passes) == 4
    assert apart(load_file(ours)["latents"], theirs) < 1e-2
    with pytest.warns(UserWarning, match="trained in"):
        pipeline("Red discs drift up.", guidance_scale=7, **settings)
    assert len(passes) == 8

    unguided = shutil.copytree(model / "sla2", tmp_path / "unguided/sla2").parent
    sla2.apply(pipeline, unguided)
    pipeline("Red discs drift up.", **settings)
    assert len(passes) == 16


def test_further_tuning_keeps_the_record_of_guidance(job, distilled):
    settings = [f"model.base={distilled.output / 'model'}", "calibrate=null", "finetune.steps=1", "evaluate.skip=true"]
    assert "remove finetune.guidance" in job.run(*settings, status=2)
    job.run(*settings, "finetune.guidance=null", engine=True)
    assert json.loads((job.output / "model/sampling.json").read_text())["trained_guidance"] == 2


@pytest.mark.parametrize("text", ["", '["One", "Two"]'])
def test_a_bad_list_of_prompts_is_refused_before_any_work(job, build, text):
    prompts = job.file.parent / "prompts.txt"
    prompts.write_text(text)
    assert "the prompt list" in job.run(status=2)
    done = run_sla2(build, "sample", "--model", MODEL, "--prompts", prompts, "--out", job.output, status=2)
    assert "the prompt list" in done.stderr
    assert not job.output.exists()
