"""An output folder that an earlier release left must open whole. Each folder in formats/ is one, and never changes.

Each is a finished job on two ranks with full sharding, less its last checkpoint and the links to the text encoder.
Version 2 is that of the checkpoints. Its results have their provenance, and it has a variant.
"""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from support.jobs import JobFolder, timeless

FORMATS = Path(__file__).parent / "formats"
WEIGHTS = "model/transformer/diffusion_pytorch_model.safetensors"


def lay_out(version, build, folder):
    shutil.copytree(version, folder, dirs_exist_ok=True)
    for stored in folder.rglob("job.json"):
        stored.write_text(stored.read_text().replace("FOLDER", str(folder)))
    return JobFolder(build, folder, (version / "job.yaml").read_text())


def untuned_weights(job):
    output = job.file.parent / "untuned"
    job.run(f"output={output}", "calibrate=null", "finetune={steps: 1, batch: 1, learning_rate: 0}", engine=True)
    return load_file(output / WEIGHTS)


@pytest.mark.parametrize("version", sorted(FORMATS.iterdir()), ids=lambda path: path.name)
def test_a_stored_job_resumes_to_the_model_that_it_gave_then(version, build, tmp_path):
    job = lay_out(version, build, tmp_path)
    steps, report, weights = job.steps(), timeless(job.report()), load_file(version / "out" / WEIGHTS)
    shutil.rmtree(job.output / "model")

    log = job.run(engine=True)
    assert "encoded 0 windows and 0 captions" in log
    assert "resuming after step 2" in log
    assert job.steps()[:-2] == steps[:-2]
    assert [step["loss"] for step in job.steps()] == pytest.approx([step["loss"] for step in steps], rel=1e-4)
    assert report["calibrate"][0].items() <= job.report()["calibrate"][0].items()
    if version.name == "version-1":
        # Its average, with a decay of one half over four steps, kept a sixteenth of the untuned weights.
        untuned = untuned_weights(job)
        weights = {name: (tensor - untuned[name] / 16) * 16 / 15 for name, tensor in weights.items()}
        del report["evaluate"]["tuned"]
    assert {key: job.report()["evaluate"][key] for key in report["evaluate"]} == pytest.approx(
        report["evaluate"], rel=1e-4
    )
    for name, tensor in load_file(job.output / WEIGHTS).items():
        # A step moves a weight by 1e-2. Gradients that are zero but for rounding move a few by chance.
        assert (tensor - weights[name]).abs().median() < 1e-4 or name.endswith("to_k.bias"), name


def sample(build, model, latents):
    command = [build / "bin/sla2", "sample", "--model", model, "--text-encoder", "google/flan-t5-small"]
    command += ["--prompt", "Bars.", "--steps", "2", "--latents-out", latents]
    return subprocess.run(command, capture_output=True, text=True)


@pytest.mark.parametrize("version", sorted(FORMATS.iterdir()), ids=lambda path: path.name)
def test_a_stored_model_samples_what_it_did_then(version, build, tmp_path):
    done = sample(build, version / "out/model", tmp_path / "latents.safetensors")
    assert done.returncode == 0 and "SLA2 at 50% sparsity" in done.stderr, done.stderr
    latents, expected = (load_file(folder / "latents.safetensors")["latents"] for folder in (tmp_path, version))
    torch.testing.assert_close(latents, expected, rtol=0, atol=1e-3)


def raise_version(file):
    raised, count = re.subn(rb'("format_version": ?"?)[12]', rb"\g<1>9", file.read_bytes())
    assert count == 1
    file.write_bytes(raised)


@pytest.mark.parametrize(
    "pattern",
    [
        "job.json",
        "tasks/calibrate-0.5/result.json",
        "tasks/prepare/dataset.json",
        "routers/*",
        "checkpoints/*/*.json",
        "cache/latents/*",
        "tasks/prepare/split.json",
        "variants/plain/shared.json",
    ],
)
def test_a_newer_file_in_a_job_is_refused_and_kept(build, tmp_path, pattern):
    version = "version-1" if any((FORMATS / "version-1/out").glob(pattern)) else "version-2"
    job = lay_out(FORMATS / version, build, tmp_path)
    shutil.rmtree(job.output / "model")
    file = min(job.output.glob(pattern))
    raise_version(file)
    newer = file.read_bytes()
    assert re.search("version 9|newer", job.run(engine=True, status=2))
    assert file.read_bytes() == newer


@pytest.mark.parametrize("name", ["sla2/config.json", "sla2/router.safetensors", "vae/pixels.json"])
def test_a_newer_file_in_a_model_is_refused(build, tmp_path, name):
    model = shutil.copytree(FORMATS / "version-1/out/model", tmp_path / "model")
    raise_version(model / name)
    done = sample(build, model, tmp_path / "latents.safetensors")
    assert done.returncode == 2 and name in done.stderr and "newer" in done.stderr
