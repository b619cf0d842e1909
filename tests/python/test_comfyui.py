"""The export for ComfyUI, and our nodes in a stand-in for it."""

import functools
import importlib
import json
import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from comfyui_check import models
from comfyui_check.models import KINDS, difference
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from model.tiny_wan import TEXT_DIM
from python import comfyui_stand_in as comfy

REPOSITORY = Path(__file__).resolve().parents[2]
# An export's file for a low-noise few-step expert, as version 1 was first written. It is never made anew.
VERSION_1 = Path(__file__).with_name("comfyui_v1.safetensors")
TEXTS = list(models.embeddings(TEXT_DIM).values())

pytestmark = pytest.mark.filterwarnings("ignore:.*alpha is resampled")


@pytest.fixture(scope="module")
def models_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    (folder / "sla2").mkdir()
    return folder


@pytest.fixture(scope="module")
def nodes(sla2, models_dir):
    with pytest.MonkeyPatch.context() as patch:
        comfy.install(patch, models_dir)
        classes = runpy.run_path(REPOSITORY / "comfyui/sla2_nodes.py")["NODE_CLASS_MAPPINGS"]
    return {name: getattr(node(), node.FUNCTION) for name, node in classes.items()}


@pytest.fixture(scope="module")
def engine(build):
    def export(model, out, format="float32"):
        command = [build / "bin/sla2-engine", "export", model, "--comfyui", format, "--out", out]
        return subprocess.run(command, capture_output=True, text=True, errors="replace")

    return export


@pytest.fixture(scope="module")
def workflow(engine, converted, models_dir):
    """Exports a model into ComfyUI's folders. Gives the nodes of its workflow by their type, and a loader."""

    @functools.cache
    def export(kind, few_step, format):
        model, out = converted(kind, few_step), models_dir / f"{kind}-{int(few_step)}-{format}"
        done = engine(model, out, format)
        assert done.returncode == 0, done.stderr
        shutil.copytree(out / "sla2", models_dir / "sla2", dirs_exist_ok=True)
        graph = json.loads((out / f"{out.name}.json").read_text())
        values = {node["type"]: [] for node in graph["nodes"]}
        for node in graph["nodes"]:
            values[node["type"]].append(node["widgets_values"])
        config = json.loads((model / "transformer/config.json").read_text())
        files = [out / "diffusion_models" / name for name, _ in values["UNETLoader"]]
        return SimpleNamespace(
            source=model,
            graph=graph,
            values=values,
            files=files,
            load=lambda part=0: comfy.Patcher(comfy.WanModel(files[part], config)),
        )

    return lambda kind, few_step=False, format="float32": export(kind, few_step, format)


def noise(channels=16, sides=(3, 18, 20)):
    return torch.randn(1, channels, *sides, generator=torch.Generator().manual_seed(0))


def applied(nodes, export, part=0):
    return nodes["SLA2Apply"](export.load(part), *export.values["SLA2Apply"][part])[0]


def run(nodes, export, latents, steps=None, **given):
    experts = [applied(nodes, export, part) for part in range(len(export.files))]
    schedules = nodes["SLA2Schedule"](experts[0], steps or export.values["SLA2Schedule"][0][0])
    for model, sigmas, (*_, cfg) in zip(experts, schedules, export.values["SamplerCustom"], strict=False):
        latents = comfy.sample(model, sigmas, latents, TEXTS, cfg, **given)
    return latents


@pytest.mark.parametrize("kind, few_step", [("wan21", False), ("t2v", False), ("i2v", True), ("5b", True)])
def test_workflow_gives_diffusers_latents(sla2, nodes, workflow, kind, few_step):
    export, given = workflow(kind, few_step), {}
    if kind == "i2v":
        mask = (torch.arange(3) == 0).float().view(1, 1, 3, 1, 1).expand(1, 4, 3, 18, 20)
        given["condition"] = torch.cat([mask, models.picture_latents((1, 16, 3, 18, 20))], 1)
    if kind == "5b":
        given["first_frame"] = models.picture_latents((1, 48, 1, 18, 20))
    pipeline = models.load_pipeline(export.source, KINDS[kind], bool(given))
    sla2.apply(pipeline, export.source)
    assert difference(run(nodes, export, noise(KINDS[kind].outputs), **given), models.generate(pipeline)) < 1e-4

    start = {"i2v": "WanImageToVideo", "5b": "Wan22ImageToVideoLatent"}.get(kind, "EmptyHunyuanLatentVideo")
    assert export.values[start] == [[10 * KINDS[kind].token_side, 9 * KINDS[kind].token_side, 9, 1]]
    assert export.values["CLIPTextEncode"][1] == ["" if few_step else models.NEGATIVE_PROMPT]
    assert export.values["CreateVideo"] == [[24 if kind == "5b" else 16]]


def test_workflow_hands_the_latents_from_one_expert_to_the_other(workflow):
    graph = workflow("t2v").graph
    by_id, links = {node["id"]: node for node in graph["nodes"]}, {link[0]: link[1:3] for link in graph["links"]}

    def source(node, name):
        origin, slot = next(links[given["link"]] for given in node["inputs"] if given["name"] == name)
        return by_id[origin], slot

    low, _ = source(next(node for node in graph["nodes"] if node["type"] == "VAEDecode"), "samples")
    high, _ = source(low, "latent_image")
    for sampler, name, slot in ((high, "high_noise", 0), (low, "low_noise", 1)):
        apply, _ = source(sampler, "model")
        files = {node["widgets_values"][0] for node in (apply, source(apply, "model")[0])}
        assert files == {f"t2v-0-float32_{name}.safetensors"}
        assert (source(sampler, "sigmas")[1], sampler["widgets_values"][0]) == (slot, slot == 0)


def test_fp8_in_fewer_steps_at_another_size(sla2, nodes, workflow):
    export = workflow("t2v", True, "fp8")
    pipeline = models.load_pipeline(export.source, KINDS["t2v"])
    sla2.apply(pipeline, export.source)
    for transformer, file in zip((pipeline.transformer, pipeline.transformer_2), export.files, strict=True):
        weights = models.read_exported(file)
        for name, exact in transformer.state_dict().items():
            is_rounded = name.startswith("blocks.") and exact.dim() == 2
            assert (weights[name] - exact).norm() <= (0.03 * exact.norm() if is_rounded else 0)
        transformer.load_state_dict(weights)
    expected = models.generate(pipeline, num_inference_steps=2, width=208, height=112, num_frames=13)
    assert difference(run(nodes, export, noise(sides=(4, 14, 26)), steps=2), expected) < 1e-4
    with pytest.raises(ValueError, match="other weights"):
        nodes["SLA2Apply"](export.load(1), *export.values["SLA2Apply"][0])


def test_our_own_loader_reads_fp8_and_finds_both_experts(engine, workflow, tmp_path):
    export = workflow("t2v", True, "fp8")
    matrix = load_file(export.files[0])["blocks.1.ffn.0.weight"]
    # With room for what a LoRA adds.
    assert (matrix.dtype, matrix.float().abs().max()) == (torch.float8_e4m3fn, 112)
    done = engine(export.files[1], tmp_path / "wan22 low noise")
    assert done.returncode == 0, done.stderr
    again = sorted((tmp_path / "wan22 low noise/diffusion_models").iterdir())
    assert [file.stem for file in again] == ["wan22_lo_noise_high_noise", "wan22_lo_noise_low_noise"]
    torch.testing.assert_close(*([*map(models.read_exported, x)] for x in (again, export.files)), rtol=0, atol=0)


def test_narrow_formats_keep_the_sensitive_weights_wide_and_names_are_made_safe(engine, converted, tmp_path):
    model, out = shutil.copytree(converted("wan21"), tmp_path / "model"), tmp_path / '..-"海 %x%\\y'
    file = model / "transformer/diffusion_pytorch_model.safetensors"
    weights = {name: x.clone() for name, x in load_file(file).items()}
    weights["blocks.1.attn1.to_k.weight"][0, 0] = -1e5
    save_file(weights, file)
    refused = engine(model, out, "float16")
    assert refused.returncode == 2 and "blocks.1.attn1.to_k.weight reaches 100000" in refused.stderr

    stated = json.loads((model / "sampling.json").read_text()) | {"negative_prompt": "(blur), {a|b}, a // b"}
    (model / "sampling.json").write_text(json.dumps(stated))
    done = engine(model, out, "bfloat16")
    assert "ComfyUI reads // in a prompt" in done.stderr
    values = [node["widgets_values"] for node in json.loads((out / "海__x__y.json").read_text())["nodes"]]
    assert [r"\(blur\), \{a\|b\}, a // b"] in values
    assert done.returncode == 0 and "ComfyUI will not run this model" in done.stderr
    stored = load_file(out / "diffusion_models/海__x__y.safetensors")
    wide = ("head.head.weight", "time_embedding.0.weight", "blocks.0.modulation", "blocks.0.self_attn.norm_q.weight")
    assert {stored[name].dtype for name in wide} == {torch.float32}
    assert torch.equal(stored["blocks.1.self_attn.k.weight"], weights["blocks.1.attn1.to_k.weight"].bfloat16())
    assert json.loads((out / "海__x__y.json").read_text())["nodes"][-1]["widgets_values"][0] == "video/海__x__y"


@pytest.mark.parametrize("method", ["vmoba", None])
def test_models_without_a_routers_tensors(sla2, nodes, engine, converted, models_dir, tmp_path, method):
    model, out = shutil.copytree(converted("wan21", True), tmp_path / "model"), tmp_path / f"only-{method}"
    shutil.rmtree(model / "sla2")
    if method:
        (model / "sla2").mkdir()
        config = {"format_version": 1, "method": method, "sparsity": 0.5, "grid": "3x9x10"}
        save_file({}, model / "sla2/router.safetensors", {key: str(x) for key, x in config.items()} | {"layers": "2"})
        (model / "sla2/config.json").write_text(json.dumps(config | {"quantization": "none"}))
    assert engine(model, out).returncode == 0
    name = f"{out.name}.safetensors"
    shutil.copy(out / "sla2" / name, models_dir / "sla2")
    config = json.loads((model / "transformer/config.json").read_text())
    loaded = comfy.Patcher(comfy.WanModel(out / "diffusion_models" / name, config))
    with pytest.raises(ValueError, match=f"quantization is for SLA2, .* uses {method or 'full attention'}"):
        nodes["SLA2Apply"](loaded, name, "int8", False)
    (tuned,) = nodes["SLA2Apply"](loaded, name, "as trained", False)
    pipeline = models.load_pipeline(model, KINDS["wan21"])
    sla2.apply(pipeline, model)
    latents = comfy.sample(tuned, nodes["SLA2Schedule"](tuned, 4)[0], noise(), TEXTS)
    assert difference(latents, models.generate(pipeline)) < 1e-4


def test_other_nodes_patches_are_kept_and_the_given_model_is_left_alone(nodes, workflow):
    export, calls = workflow("wan21"), []

    def override(stock, q, k, v, **others):
        calls.append(k.shape[1])
        return stock(q, k, v, **others)

    def first_block(inputs, extras):
        calls.append("block")
        return extras["original_block"](inputs)

    def step(model):
        return comfy.sample(model, torch.tensor([1, 0.5]), noise(), TEXTS)

    plain = export.load()
    dense = step(plain)
    (once,) = nodes["SLA2Apply"](plain, export.files[0].name, "int8", False)
    (twice,) = nodes["SLA2Apply"](once, export.files[0].name, "as trained", False)
    twice.options = {
        "optimized_attention_override": override,
        "patches_replace": {"dit": {("double_block", 0): first_block}},
    }
    assert difference(sparse := step(twice), step(applied(nodes, export))) < 1e-6
    assert calls == ["block", 8, 8]
    assert 1e-5 < difference(step(once), sparse) < 1e-2 < difference(dense, sparse)
    assert torch.equal(step(plain), dense)

    plain.model.diffusion_model.blocks[1].forward = lambda inputs, options: inputs["img"]
    with pytest.raises(RuntimeError, match="Another node has replaced Wan's attention"):
        step(once)


def test_a_merged_lora_is_not_taken_for_other_weights(nodes, workflow):
    export = workflow("wan21")
    model, values = export.load(), export.values["SLA2Apply"][0]
    weight = model.model.diffusion_model.blocks[0].self_attn.v.weight
    original = weight.clone()
    weight += 1e-3
    with pytest.raises(ValueError, match=r"blocks.0.self_attn.v.weight differs\). Load diffusion_models/wan21-0"):
        nodes["SLA2Apply"](model, *values)
    assert nodes["SLA2Apply"](model, *values[:2], True)[0].wrappers
    model.backup["diffusion_model.blocks.0.self_attn.v.weight"] = SimpleNamespace(weight=original)
    assert nodes["SLA2Apply"](model, *values)[0].wrappers


def test_what_does_not_fit_is_said_in_words(nodes, workflow, models_dir):
    export = workflow("t2v")
    name, folder = export.files[0].name, models_dir / "sla2"
    with safe_open(folder / name, "pt") as file:
        metadata, tensors = file.metadata(), load_file(folder / name)
    save_file(tensors, folder / "newer.safetensors", metadata | {"format_version": "2"})
    save_file(
        {key: x for key, x in tensors.items() if "1.proj_q" not in key},
        folder / "holed.safetensors",
        metadata | {"model": "{}"},
    )
    (folder / "cut.safetensors").write_bytes((folder / name).read_bytes()[:-9])
    shutil.copy(export.files[0], folder / "weights.safetensors")
    shutil.copy(VERSION_1, folder)
    for model, file, words in [
        (export.load(1), name, "of the high-noise expert, was trained with other weights"),
        (workflow("i2v", True).load(), name, "is for a text-to-video model, but this is an image-to-video model"),
        (comfy.Patcher(torch.nn.Linear(1, 1)), name, "is for Wan's .* and this is a Linear"),
        (export.load(), VERSION_1.name, "2 layers with 1 heads of 16 channels, but the model has 2 layers with 2 "),
        (None, "newer.safetensors", "format version 2, but this sla2 reads up to 1"),
        (None, "holed.safetensors", "holed.safetensors is damaged: it lacks"),
        (None, "cut.safetensors", "damaged or incomplete"),
        (None, "weights.safetensors", "is not for this node"),
    ]:
        with pytest.raises(ValueError, match=words):
            nodes["SLA2Apply"](model, file, "as trained", False)
    with pytest.raises(ValueError, match="has been through Apply SLA2"):
        nodes["SLA2Schedule"](export.load(), 4)

    node = type(nodes["SLA2Apply"].__self__)
    assert name in node.INPUT_TYPES()["required"]["sla2_name"][0]
    before = node.IS_CHANGED(sla2_name=name, model=None)
    os.utime(folder / name, ns=(0, 0))
    assert node.IS_CHANGED(sla2_name=name, model=None) != before


def test_a_few_step_model_takes_only_its_own_steps(nodes, workflow, caplog):
    model, latents = applied(nodes, workflow("t2v", True, "fp8")), noise(sides=(1, 4, 4))
    high, low = nodes["SLA2Schedule"](model, 4)
    with pytest.raises(ValueError, match="can take 2 or 4 steps, and not 3"):
        nodes["SLA2Schedule"](model, 3)
    with pytest.raises(ValueError, match="is given the other expert's step, from the noise level 0.875"):
        comfy.sample(model, low, latents, TEXTS)
    for sigmas in (torch.tensor([1, 0.5]), torch.tensor([high[0], 0])):
        with pytest.raises(ValueError, match="sigmas of SLA2 Schedule"):
            comfy.sample(model, sigmas, latents, TEXTS)
    assert not caplog.messages
    comfy.sample(model, high, latents, TEXTS, cfg=3)
    assert "guidance of 4 trained in; set cfg to 1, not 3" in caplog.text


def test_the_log_tells_of_steps_beyond_the_boundary_and_of_weights_that_cannot_be_compared(nodes, workflow, caplog):
    export, latents = workflow("t2v"), noise(sides=(1, 4, 4))
    model = applied(nodes, export, 1)
    high, low = nodes["SLA2Schedule"](model, 4)
    comfy.sample(model, low, latents, TEXTS)
    assert not caplog.messages
    comfy.sample(model, high, latents, TEXTS)
    assert "is given steps beyond its boundary of 0.875" in caplog.text

    class Quantized(torch.nn.Parameter):
        pass

    swapped = export.load(1)
    for parameter in swapped.model.diffusion_model.parameters():
        parameter.__class__ = Quantized
    nodes["SLA2Apply"](swapped, *export.values["SLA2Apply"][0])
    assert "cannot be compared with this model's quantized weights" in caplog.text


def test_version_1_is_still_read(nodes):
    tuning = importlib.import_module("sla2.comfyui._file").read_tuning(VERSION_1)
    assert (tuning.sizes, tuning.input_channels, tuning.expert, tuning.boundary) == ((2, 1, 16), 36, "low_noise", 0.9)
    router = tuning.router
    assert (router.method, router.grid, router.sparsity, router.quantization) == (
        "sla2",
        (3, 9, 10),
        (0.6, 0.6),
        "none",
    )
    assert router.tensors["proj_q"].shape == (2, 1, 16, 16)
    assert tuning.intervals["interval_layers.weight"].shape == (8, 64, 16)
    assert tuning.rows["blocks.1.ffn.2.weight"].shape == (4, 96)
    assert tuning.sampling.sigmas_for(2) == pytest.approx((0.99998, 0.899975), abs=1e-6)
    assert tuning.sampling.trained_guidance == 3.5


def test_installer_builds_only_the_operator_and_then_adds_the_node(tmp_path, monkeypatch):
    commands, statuses = [], [1, 0, 0]

    def pretend(command, **options):
        commands.append(command)
        return SimpleNamespace(returncode=statuses.pop(0))

    monkeypatch.setattr(subprocess, "run", pretend)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(sys, "argv", ["install.py", str(tmp_path), "--no-build-isolation"])
    main = runpy.run_path(str(REPOSITORY / "comfyui/install.py"))["main"]
    with pytest.raises(SystemExit, match="has no folder custom_nodes"):
        main()
    (tmp_path / "custom_nodes").mkdir()
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="2.11 or later, and this Python has 2.9.1"):
        patch.setattr(importlib.metadata, "version", lambda _: "2.9.1+cu128")
        main()
    with pytest.raises(SystemExit, match="pip could not build"):
        main()
    assert not any((tmp_path / "custom_nodes").iterdir())
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    main()
    assert [any("CUDA=REQUIRED" in word for word in command) for command in commands[:2]] == [False, True]
    assert {"--no-deps", "cmake.define.SLA2_OPERATOR_ONLY=ON", "--no-build-isolation", str(REPOSITORY)} < {*commands[1]}
    assert (tmp_path / "custom_nodes/sla2_nodes.py").is_file() and (tmp_path / "models/sla2").is_dir()
