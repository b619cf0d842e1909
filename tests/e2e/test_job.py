"""What a finished job leaves, and how it depends on the ranks."""

import json
import shutil

import pytest
import torch
from diffusers import WanTransformer3DModel
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from xxhash import xxh3_128_hexdigest


def test_both_stages_improve_on_held_out_clips(unbroken):
    report = unbroken.report()
    assert [level["sparsity"] for level in report["calibrate"]] == [0.6, 0.8]
    for level in report["calibrate"]:
        assert 0 < level["error_after"] <= level["error_top_k"] < level["error_before"]
    assert 0 < report["evaluate"]["tuned"] < report["evaluate"]["base_sparse"]
    assert report["evaluate"]["base_sparse"] != report["evaluate"]["base_full"]
    assert "<svg" in (unbroken.output / "report.html").read_text()


def test_the_report_names_the_kernel_that_ran(unbroken, build):
    torch.ops.load_library(build / "lib/libsla2_ops.so")
    assert unbroken.report()["kernel"] == torch.ops.sla2.kernel()
    assert unbroken.report()["quantization"] == "int8"


def test_every_step_has_one_line(unbroken):
    for stage, expected in {
        "pretrain": [*range(1, 13)],
        "calibrate": [*range(1, 21)] * 2,
        "finetune": [*range(1, 25)],
    }.items():
        steps = unbroken.steps(stage)
        assert [step["step"] for step in steps] == expected
        assert all(step["loss"] > 0 and step["grad_norm"] > 0 and step["seconds"] > 0 for step in steps)


def test_stage_2_trains_weights_and_alpha_but_not_the_router(unbroken):
    with safe_open(unbroken.output / "routers/0.8.safetensors", "pt") as file:
        assert file.metadata()["grid"] == "5x7x9"
    calibrated = load_file(unbroken.output / "routers/0.8.safetensors")
    exported = load_file(unbroken.output / "model/sla2/router.safetensors")
    assert calibrated["blocks.1.proj_q"].shape == (2, 64, 64)
    assert calibrated["blocks.1.alpha_logit"].shape == (2, 3)
    for name, tensor in calibrated.items():
        assert torch.equal(tensor, exported[name]) == ("proj" in name), name

    base = WanTransformer3DModel.from_pretrained(unbroken.output / "pretrained").state_dict()
    tuned = WanTransformer3DModel.from_pretrained(unbroken.output / "model", subfolder="transformer").state_dict()
    saved = load_file(unbroken.output / "checkpoints/step-000024/weights.safetensors")
    for name, tensor in tuned.items():
        assert torch.equal(tensor, saved[name]), name
        assert not torch.equal(tensor, base[name]), name


def test_gradients_are_clipped(job):
    """After one step, Adam's mean is a tenth of the gradient that it was given."""
    job.run("finetune.steps=1", "finetune.max_grad_norm=0.01", engine=True)
    state = load_file(job.output / "checkpoints/step-000001/optimizer.safetensors")
    mean = torch.cat([tensor.flatten() for name, tensor in state.items() if name.endswith(".mean")])
    assert job.steps("finetune")[0]["grad_norm"] > 0.02
    assert mean.norm().item() == pytest.approx(0.001, rel=1e-3)


def test_an_exported_model_is_a_base_for_another_job(job, unbroken):
    kept = [
        line
        for line in job.file.read_text().splitlines()
        if line.startswith(("data", "finetune", "evaluate", "output"))
    ]
    job.file.write_text("\n".join([*kept, f"model: {{base: {unbroken.output / 'model'}}}"]))
    job.run("finetune.steps=2", "attention.quantization=none")
    report = job.report()
    assert report["quantization"] == "none"
    assert report["evaluate"]["sparsity"] == 0.8
    before, after = (load_file(run.output / "model/sla2/router.safetensors") for run in (unbroken, job))
    assert torch.equal(before["blocks.1.proj_q"], after["blocks.1.proj_q"])
    assert report["evaluate"]["base_full"] < unbroken.report()["evaluate"]["base_full"]


def test_another_jobs_folder_is_refused(job, unbroken):
    job.copy_output_of(unbroken)
    assert "finetune.batch" in job.run("finetune.batch=5", status=2)
    assert job.outcome() == unbroken.outcome()


def test_divergence_fails_the_job_and_saves_no_nan(job):
    assert "diverged" in job.run("finetune.learning_rate=1e30", "finetune.checkpoint_every=1", status=1)
    for file in job.output.glob("checkpoints/*/*.safetensors"):
        assert all(tensor.isfinite().all() for tensor in load_file(file).values())
    assert not (job.output / "model").exists()


def test_a_nan_on_one_rank_skips_the_step_on_all_and_names_the_clip(job, unbroken, tmp_path):
    shutil.copytree(json.loads((unbroken.output / "job.json").read_text())["data"]["cache"], tmp_path / "cache")
    clip = json.loads((unbroken.output / "tasks/prepare/dataset.json").read_text())["training"][0]
    path = tmp_path / "cache" / f"{clip['latents']}.safetensors"
    # Finite in the cache, but its square is not.
    latents = torch.full_like(load_file(path)["value"], 1e30)
    checksum = xxh3_128_hexdigest(f"{xxh3_128_hexdigest(latents.numpy())}Float{list(latents.shape)}".encode())
    save_file({"value": latents}, path, {"format_version": "1", "checksum": checksum})

    log = job.run(f"data.cache={tmp_path / 'cache'}", "pretrain.batch=2", "finetune.batch=2")
    assert f"not finite on {clip['name']}" in log
    skipped = [step for step in job.steps("finetune") if "loss" not in step]
    # 24 steps of 2 draw each of the 5 training clips 9 or 10 times.
    assert 5 <= len(skipped) <= 10
    updates = load_file(job.output / "checkpoints/step-000024/optimizer.safetensors")["updates"]
    assert updates.item() == 24 - len(skipped)
