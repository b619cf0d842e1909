"""The videos and the model files that a job ends with."""

import base64
import html
import re
import shutil
import subprocess

import torch
from safetensors.torch import load_file

from support.cluster import run_sla2


def test_by_default_a_held_out_caption_is_sampled(unbroken):
    (sample,) = unbroken.report()["samples"]
    assert sample["prompt"].startswith("The test picture ")
    videos = [(unbroken.output / sample[model]["path"]).read_bytes() for model in ("base", "tuned")]
    assert videos[0] != videos[1]
    assert sample["base"]["seconds"] > 0 and sample["tuned"]["seconds"] > 0
    embedded = re.findall(r'data:video/mp4;base64,([^"]+)', (unbroken.output / "report.html").read_text())
    assert [base64.b64decode(text, validate=True) for text in embedded] == videos


def frames(path):
    command = ["ffmpeg", "-v", "error", "-i", path, "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    pixels = subprocess.run(command, capture_output=True, check=True).stdout
    return torch.frombuffer(bytearray(pixels), dtype=torch.uint8).view(17, 112, 144, 3).float()


def test_the_samples_are_those_of_the_base_and_the_exported_model(job, build, tmp_path):
    prompt = "<u>Bars & stripes</u>"
    job.run(f"evaluate.prompts=[First., '{prompt}']", "evaluate.negative_prompt=blur", "seed=4", engine=True)
    page = (job.output / "report.html").read_text()
    assert "<u>" not in page and f"<blockquote>{prompt}" in html.unescape(page)
    parts = ["--text-encoder", "google/flan-t5-small", "--vae", "pixels", "--size", "144x112", "--frames", 17]
    expected = {}
    for label, model in {"base": [job.output / "pretrained", *parts], "tuned": [job.output / "model"]}.items():
        flags = ["--prompt", prompt, "--negative-prompt", "blur", "--steps", 3, "--seed", 5]
        run_sla2(build, "sample", "--model", *model, *flags, "--out", tmp_path / f"{label}.mp4")
        expected[label] = frames(tmp_path / f"{label}.mp4")
    # The threads differ, and with them the rounding.
    apart = (expected["base"] - expected["tuned"]).abs().mean()
    for label, pixels in expected.items():
        assert (frames(job.output / f"samples/2-{label}.mp4") - pixels).abs().mean() < apart / 2


def test_evaluation_and_a_single_file_can_follow_once_the_checkpoints_are_gone(job, unbroken, tmp_path):
    job.copy_output_of(unbroken)
    shutil.move(job.output / "checkpoints", tmp_path)
    (job.output / "tasks/evaluate/result.json").unlink()
    job.run("export.single_file=true")
    assert not (job.output / "checkpoints").exists()
    shutil.move(tmp_path / "checkpoints", job.output)
    single = load_file(job.output / "transformer.safetensors")
    folder = load_file(job.output / "model/transformer/diffusion_pytorch_model.safetensors")
    assert len(single) == len(folder)
    assert torch.equal(single["blocks.1.self_attn.q.weight"], folder["blocks.1.attn1.to_q.weight"])
    assert job.outcome() == unbroken.outcome()


def test_a_damaged_base_model_is_refused_before_any_clip_is_encoded(job, unbroken, tmp_path):
    shutil.copytree(unbroken.output / "pretrained", tmp_path / "base")
    weights = tmp_path / "base/diffusion_pytorch_model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])
    log = job.run("model.new=null", f"model.base={tmp_path / 'base'}", f"data.cache={tmp_path / 'cache'}", status=2)
    assert weights.name in log
    assert not list(tmp_path.glob("cache/*/*"))
