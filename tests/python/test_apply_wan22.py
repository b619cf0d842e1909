"""`sla2.apply` on diffusers' Wan2.2 pipelines: two experts, a picture, and a timestep for each token."""

import json
import shutil

import pytest
import torch
from comfyui_check.models import INTERVALS, KINDS, difference, embeddings, generate, load_pipeline, picture_latents
from diffusers import WanPipeline, WanTransformer3DModel
from safetensors.torch import load_file

from model.tiny_wan import TEXT_DIM

pytestmark = pytest.mark.filterwarnings("error:.*trained with other weights", "ignore:.*(Sample the|sample it without)")

EXPERTS = ("transformer", "transformer_2")
SMALL = {"width": 64, "height": 64, "num_frames": 5}


def restated(model, folder, **changes):
    shutil.copytree(model, folder)
    stated = json.loads((model / "sampling.json").read_text()) | changes
    (folder / "sampling.json").write_text(json.dumps({key: x for key, x in stated.items() if x is not None}))
    return folder


def as_only_transformer(model, suffix, folder):
    """One expert with its router, as a model without experts or few steps."""
    for name in ("transformer", "sla2"):
        shutil.copytree(model / f"{name}{suffix}", folder / name)
    return folder


def small_files(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*.*") if "transformer" not in path.parent.name}


def test_each_expert_has_its_router_and_guidance(sla2, converted, tmp_path):
    model = converted("t2v")
    pipeline, by_parts = (load_pipeline(model, KINDS["t2v"]) for _ in range(2))
    sla2.apply(pipeline, restated(model, tmp_path / "unipc", sampler=None))
    for suffix in ("", "_2"):
        sla2.apply(
            getattr(by_parts, f"transformer{suffix}"), as_only_transformer(model, suffix, tmp_path / f"x{suffix}")
        )
    stored = {"width": 160, "height": 144, "num_frames": 9, "num_inference_steps": 4}
    expected = generate(by_parts, guidance_scale=4, guidance_scale_2=3, **stored)
    assert difference(generate(pipeline), expected) < 1e-5

    sla2.remove(pipeline.transformer_2)
    assert difference(generate(pipeline), expected) > 1e-2


@pytest.mark.parametrize(
    "given, used",
    [
        ({}, (4, 3)),
        ({"guidance_scale": 4.0, "guidance_scale_2": None}, (4, 3)),
        ({"guidance_scale": 6}, (6, 6)),
        ({"guidance_scale_2": 2}, (4, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*alpha is resampled")
def test_low_noise_guidance_holds_only_beside_the_stored_one(sla2, converted, given, used):
    pipeline = load_pipeline(converted("t2v"), KINDS["t2v"])
    sla2.apply(pipeline, converted("t2v"))
    generate(pipeline, **SMALL, **given)
    assert (pipeline.guidance_scale, pipeline._guidance_scale_2) == used


@pytest.mark.parametrize("kind, steps", [("t2v", 4), ("t2v", 2), ("5b", 4)])
def test_few_steps_add_up_each_intervals_own_velocity(sla2, converted, tmp_path, kind, steps):
    model, has_picture = converted(kind, True), kind == "5b"
    bounds = json.loads((model / "sampling.json").read_text())["intervals"]
    latents = torch.randn(1, KINDS[kind].outputs, 3, 18, 20, generator=torch.Generator().manual_seed(0))
    picture = picture_latents((1, 48, 1, 18, 20))
    for step in range(steps):
        suffix = "_2" if kind == "t2v" and step >= steps // 2 else ""
        own = as_only_transformer(model, suffix, tmp_path / str(step))
        transformer = WanTransformer3DModel.from_pretrained(own / "transformer").requires_grad_(False)
        sla2.apply(transformer, own)
        layers, plain = load_file(model / f"intervals{suffix}.safetensors"), transformer.proj_out.state_dict()
        plain = {leaf: x.clone() for leaf, x in plain.items()}
        first = step * INTERVALS // steps
        timestep = torch.full((1, 270), 1000 * bounds[first])
        if has_picture:
            latents[:, :, :1], timestep[:, :90] = picture, 0
        start = latents.clone()
        for index in range(first, first + INTERVALS // steps):
            transformer.proj_out.load_state_dict({x: plain[x] + layers[f"interval_layers.{x}"][index] for x in plain})
            velocity = transformer(start, timestep, embeddings(TEXT_DIM)["prompt_embeds"]).sample
            latents += (bounds[index + 1] - bounds[index]) * velocity
    if has_picture:
        latents[:, :, :1] = picture

    pipeline = load_pipeline(model, KINDS[kind], has_picture)
    sla2.apply(pipeline, model)
    assert difference(generate(pipeline, num_inference_steps=steps), latents) < 1e-4


def test_few_step_5b_compiles_to_one_graph_for_a_batch(sla2, converted):
    pipeline = load_pipeline(converted("5b", True), KINDS["5b"])
    sla2.apply(pipeline, converted("5b", True))
    torch.manual_seed(0)
    latents, text = torch.randn(2, 48, 3, 18, 20), torch.randn(2, 8, TEXT_DIM)
    timesteps = torch.tensor([[999.98], [833.3]]) * (torch.arange(270) >= 90)
    with torch.no_grad():
        expected = [pipeline.transformer(*(x[[i]] for x in (latents, timesteps, text))).sample for i in range(2)]
        compiled = torch.compile(pipeline.transformer, fullgraph=True, backend="eager")
        assert difference(compiled(latents, timesteps, text).sample, torch.cat(expected)) < 1e-5


def test_both_experts_are_rounded_saved_and_restored(sla2, converted, tmp_path):
    source = restated(converted("t2v", True), tmp_path / "source", linear_quantization="int8")
    pipeline, saved = load_pipeline(source, KINDS["t2v"]), tmp_path / "saved"
    stock = generate(pipeline, num_inference_steps=4, **SMALL)
    sla2.apply(pipeline, source, "int8", linear="int8")
    assert {type(getattr(pipeline, name).blocks[0].attn1.to_q).__name__ for name in EXPERTS} == {"Int8Linear"}
    pipeline.save_pretrained(saved)
    assert small_files(saved) == small_files(source) | {"scheduler/scheduler_config.json"}
    for name in small_files(source) - {"model_index.json", "sla2/config.json", "sla2_2/config.json"}:
        assert (saved / name).read_bytes() == (source / name).read_bytes()
    assert json.loads((saved / "sla2_2/config.json").read_text())["quantization"] == "int8"
    with pytest.raises(ValueError, match="the low-noise expert, which belongs in transformer_2/"):
        pipeline.transformer_2.save_pretrained(saved / "transformer")

    sla2.remove(pipeline)
    assert type(pipeline) is WanPipeline
    assert torch.equal(generate(pipeline, num_inference_steps=4, **SMALL), stock)

    single = load_pipeline(converted("wan21"), KINDS["wan21"])
    sla2.apply(single, converted("wan21"))
    single.save_pretrained(saved)
    assert small_files(saved) == small_files(converted("wan21")) | {"scheduler/scheduler_config.json"}


def test_an_expert_works_by_itself(sla2, converted, tmp_path):
    def predict(transformer):
        torch.manual_seed(0)
        return transformer(torch.randn(1, 16, 3, 18, 20), torch.tensor([874.9]), torch.randn(1, 8, TEXT_DIM)).sample

    model = converted("t2v", True)
    whole, half = (load_pipeline(model, KINDS["t2v"]) for _ in range(2))
    half.transformer = None
    for pipeline in (whole, half):
        sla2.apply(pipeline, model)
    alone = WanTransformer3DModel.from_pretrained(model / "transformer_2")
    with pytest.raises(ValueError, match="has two experts.*transformer_2 for the low-noise expert"):
        sla2.apply(alone, model)
    sla2.apply(alone, model / "transformer_2")
    alone.save_pretrained(tmp_path / "dit")
    loaded = WanTransformer3DModel.from_pretrained(tmp_path / "dit")
    sla2.apply(loaded, tmp_path / "dit")
    for transformer in (half.transformer_2, alone, loaded):
        torch.testing.assert_close(predict(transformer), predict(whole.transformer_2), rtol=0, atol=1e-5)


def test_mismatches_are_named_and_change_nothing(sla2, converted, tmp_path):
    t2v, few_step = converted("t2v"), converted("t2v", True)
    pipeline = load_pipeline(t2v, KINDS["t2v"])
    shutil.rmtree(restated(t2v, tmp_path / "half") / "sla2_2")
    (restated(few_step, tmp_path / "cut") / "intervals_2.safetensors").unlink()
    for own, model, words in [
        (pipeline, converted("wan21"), "has a second expert, but the model in .* has only one"),
        (load_pipeline(converted("wan21"), KINDS["wan21"]), t2v, "has two experts, but the pipeline has no boundary"),
        (load_pipeline(converted("wan21"), KINDS["wan21"]), converted("5b"), "holds Wan2.2 TI2V 5B, but the trans"),
        (load_pipeline(converted("i2v"), KINDS["i2v"]), converted("i2v"), "load it as a WanImageToVideoPipeline"),
        (load_pipeline(converted("i2v"), KINDS["i2v"], True), restated(t2v, tmp_path / "t2v"), "is an image-to-video"),
        (pipeline, tmp_path / "half", "has no sla2_2/config.json, which the low-noise expert needs"),
        (pipeline, tmp_path / "cut", "has no intervals_2.safetensors"),
    ]:
        (tmp_path / "t2v/model_index.json").unlink(missing_ok=True)
        with pytest.raises((ValueError, FileNotFoundError), match=words):
            sla2.apply(own, model)
        assert not hasattr(own.transformer, "sla2_sampling")

    pipeline.register_to_config(boundary_ratio=0.5)
    with pytest.raises(ValueError, match="boundary_ratio of 0.5 would give an expert steps that it has not learned"):
        sla2.apply(pipeline, few_step)
    with pytest.warns(UserWarning, match="trained for a boundary_ratio of 0.875, not the pipeline's 0.5"):
        sla2.apply(pipeline, t2v)
    pipeline.register_to_config(boundary_ratio=0.875)
    pipeline.transformer, pipeline.transformer_2 = pipeline.transformer_2, pipeline.transformer
    with pytest.warns(UserWarning, match="router of the (high|low)-noise expert in .* trained with other weights"):
        sla2.apply(pipeline, t2v)
    pipeline.transformer = pipeline.transformer_2
    with pytest.raises(ValueError, match="one transformer as both experts"):
        sla2.apply(pipeline, t2v)


def test_few_step_experts_go_together(sla2, converted):
    pipeline = load_pipeline(converted("i2v", True), KINDS["i2v"], True)
    sla2.apply(pipeline, converted("i2v", True))
    with pytest.warns(UserWarning, match="guidance of 3.5 trained in"):
        assert torch.equal(generate(pipeline, guidance_scale_2=7), generate(pipeline))
    with pytest.raises(ValueError, match="2 or 4 steps, and not 1"):
        generate(pipeline, num_inference_steps=1)
    sla2.remove(pipeline.transformer_2)
    with pytest.raises(ValueError, match="no longer take the same steps"):
        generate(pipeline)
