"""A job with variants: what they share, what each trains, and how the report compares them."""

import json
import shutil
import subprocess

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file

from support.jobs import JobFolder, timeless

VARIANTS = """\
variants:
  full: {attention.method: full}
  sla: {attention.method: sla, attention.tail: centroid}
  vsa: {attention.method: vsa}
  vmoba: {attention.method: vmoba}
  no-qat: {finetune.quantization_aware: false}
  exact: {attention.quantization: none}
  centroid: {attention.order: tiles, attention.tail: centroid}
  layers: {attention.sparsity_per_layer: true, calibrate.sparsity: [0.4, 0.6, 0.8], finetune.sparsity: 0.6}
"""
SHORT = ["ranks=1", "pretrain.steps=4", "calibrate.steps=3", "calibrate.sparsity=0.8", "finetune.steps=3"]
SHORT += ["evaluate={steps: 1, timesteps: 2, prompts: [Bars., Größe]}"]
WEIGHTS = "model/transformer/diffusion_pytorch_model.safetensors"


@pytest.fixture(scope="module")
def compared(build, job_text, tmp_path_factory):
    job = JobFolder(build, tmp_path_factory.mktemp("compared"), job_text + VARIANTS)
    done = subprocess.run([*job.command(*SHORT), "--slots", "2"], capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    job.log = done.stderr
    job.variants = {variant["name"]: variant for variant in job.report()["variants"]}
    return job


@pytest.fixture
def copy(compared, build, job_text, tmp_path):
    job = JobFolder(build, tmp_path, job_text + VARIANTS)
    job.copy_output_of(compared)
    return job


def test_the_base_model_and_its_samples_are_made_once(compared):
    report = compared.report()
    assert not [*compared.output.glob("variants/*/pretrained"), *compared.output.glob("variants/no-qat/routers")]
    for name, variant in compared.variants.items():
        assert variant["evaluate"]["base_seconds"] == report["evaluate"]["base_seconds"]
        assert variant["samples"][1]["base"]["seconds"] == report["samples"][1]["base"]["seconds"]
        assert (compared.output / variant["samples"][1]["tuned"]["path"]).is_file()
        assert (
            json.loads((compared.output / f"variants/{name}/report.json").read_text())["evaluate"]
            == variant["evaluate"]
        )
    assert len(compared.steps("finetune")) == 3


def test_a_variant_is_the_job_that_its_changes_give(compared, job):
    job.run(*SHORT, "attention={order: tiles, tail: centroid}", engine=True)
    assert (job.output / WEIGHTS).read_bytes() == (compared.output / "variants/centroid" / WEIGHTS).read_bytes()
    assert timeless(job.report()["evaluate"]) == timeless(compared.variants["centroid"]["evaluate"])


def test_each_method_is_trained_and_exported_as_itself(compared):
    losses = [variant["evaluate"]["tuned"] for variant in compared.variants.values()]
    assert len(set(losses)) == len(losses)
    assert "attention.tail has no effect on sla attention" in compared.log
    for name, tensor in {"sla": "proj_linear", "vsa": "gate", "centroid": "alpha_gain"}.items():
        folder = compared.output / "variants" / name
        before, after = (
            load_file(folder / path) for path in ("routers/0.8.safetensors", "model/sla2/router.safetensors")
        )
        assert not torch.equal(before[f"blocks.1.{tensor}"], after[f"blocks.1.{tensor}"])
    full = compared.variants["full"]["evaluate"]
    assert (full["error"], full["base_sparse"]) == (0, full["base_full"])
    assert full["tuned_attention_flops"] == full["base_attention_flops"] == 4 * 315**2 * 128 * 2
    assert not (compared.output / "variants/full/model/sla2").exists()


def test_without_qat_training_is_exact_and_inference_is_not(compared):
    plain, exact = (compared.output / "variants" / name for name in ("no-qat", "exact"))
    assert (plain / WEIGHTS).read_bytes() == (exact / WEIGHTS).read_bytes() != (compared.output / WEIGHTS).read_bytes()
    assert json.loads((plain / "model/sla2/config.json").read_text())["quantization"] == "int8"


def test_each_layer_gets_the_level_that_suits_it_within_the_budget(compared):
    variant = compared.variants["layers"]
    levels = {level["sparsity"]: level for level in variant["calibrate"]}
    within = [(a, b) for a in levels for b in levels if levels[a]["kept_blocks"] + levels[b]["kept_blocks"] <= 2 * 2]
    errors = {pair: sum(levels[s]["layers"][i]["error_after"] for i, s in enumerate(pair)) / 2 for pair in within}
    chosen = tuple(variant["evaluate"]["layer_sparsity"])
    assert variant["evaluate"]["error"] == pytest.approx(errors[chosen]) == min(errors.values())
    with safe_open(compared.output / "variants/layers/model/sla2/router.safetensors", "pt") as router:
        assert router.metadata()["layer_sparsity"] == ",".join(map(str, chosen))


def test_samples_are_compared_and_laid_out_for_vbench(compared):
    for variant in compared.variants.values():
        assert all(5 < sample["psnr"] < 100 and 0 < sample["ssim"] < 1 for sample in variant["samples"])
    folder = compared.output / "variants/sla"
    prompts = json.loads((folder / "vbench/tuned/prompts.json").read_text(encoding="ascii"))
    assert prompts == {"1.mp4": "Bars.", "2.mp4": "Größe"}
    assert (folder / "vbench/tuned/2.mp4").read_bytes() == (folder / "samples/2-tuned.mp4").read_bytes()
    assert (compared.output / "report.html").read_text().count('class="dot"') == 4 * 9


def test_running_again_takes_in_scores_and_new_variants(compared, copy):
    def leave(path, scores, encoding="utf-8"):
        (copy.output / path).write_text(json.dumps(scores), encoding=encoding)

    leave("vbench/base/results_2026-01-01-10:00:00_eval_results.json", {"imaging_quality": [0.5, []]})
    leave("vbench/base/results_2026-01-02-10:00:00_eval_results.json", {"imaging_quality": [0.625, []], "<b>": [1, []]})
    leave("variants/vsa/vbench/tuned/vision_reward.json", {"1.mp4": 0.25, "2.mp4": -0.5}, "utf-16")
    leave("vbench/tuned/vision_reward.json", {"1.mp4": "good"})
    log = copy.run(*SHORT, "variants.shorter.finetune.steps=1", engine=True)

    assert log.count("step 1 of") == 1
    assert "vbench/tuned/vision_reward.json: it has no number for 1.mp4" in log
    report = copy.report()
    assert report["scores"] == [{"name": "<b>", "base": 1}, {"name": "imaging_quality", "base": 0.625}]
    variants = {variant["name"]: variant for variant in report["variants"]}
    assert variants["vsa"] == compared.variants["vsa"] | {"scores": [{"name": "vision_reward", "tuned": -0.125}]}
    assert variants["shorter"]["evaluate"]["tuned"] > 0
    page = (copy.output / "report.html").read_text()
    assert "-0.1250" in page and "&#60;b&#62;" in page


def test_a_variant_is_changed_as_a_job_is(copy):
    assert "finetune@vsa in " in copy.run(*SHORT, "variants.vsa.finetune.batch=7", status=2)
    log = copy.run(*SHORT, "variants.vsa.finetune.steps=4", engine=True)
    assert log.count("step 4 of 4") == 1 and "step 1 of" not in log


@pytest.mark.parametrize("name", ["centroid", "sla", "vsa", "vmoba"])
def test_every_method_trains_alike_on_ranks_that_share_a_sample(compared, copy, name):
    shutil.rmtree(copy.output / "variants" / name)
    others = [f"variants.{other}=null" for other in compared.variants if other != name]
    copy.run(
        *SHORT,
        *others,
        f"variants.{name}.ranks=2",
        f"variants.{name}.parallel={{sequence: 2, shard: full, recompute: true}}",
    )
    (variant,) = copy.report()["variants"]
    assert variant["evaluate"]["tuned"] == pytest.approx(compared.variants[name]["evaluate"]["tuned"], rel=1e-4)
