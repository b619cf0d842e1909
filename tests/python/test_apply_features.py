"""`sla2.apply` before and after diffusers' features for speed and memory."""

import copy
import functools
import pickle

import accelerate
import diffusers
import pytest
import torch
from comfyui_check.models import KINDS, difference, embeddings, generate, load_pipeline
from diffusers import WanPipeline, WanTransformer3DModel
from diffusers.models.transformers import transformer_wan
from torch._dynamo.testing import CompileCounterWithBackend

from model import tiny_wan
from python.features import CACHES, convert_without_apply, predict

pytestmark = pytest.mark.filterwarnings("ignore:.*(Sample the|sample it without|alpha is resampled|other weights)")
either_order = pytest.mark.parametrize("is_applied_first", [True, False], ids=["apply first", "apply last"])

ROUTERS_SIZE = {"width": 160, "height": 144, "num_frames": 9, "num_inference_steps": 4}


@pytest.fixture(autouse=True)
def no_earlier_graphs():
    torch.compiler.reset()


def experts_of(pipeline):
    return [x for x in pipeline.components.values() if isinstance(x, WanTransformer3DModel)]


def loaded(model, kind="wan21"):
    pipeline = load_pipeline(model, KINDS[kind])
    # Weights that are mapped from a file are aligned by chance, which shows in a result's last bits.
    for transformer in experts_of(pipeline):
        for weight in transformer.parameters():
            weight.data = weight.data.clone()
    return pipeline


def in_order(is_applied_first, apply, enable):
    for step in (apply, enable) if is_applied_first else (enable, apply):
        step()


def on_experts(method, *args, **options):
    return lambda pipeline, _: [getattr(x, method)(*args, **options) for x in experts_of(pipeline)]


def offload_sequentially(pipeline, _):
    """As enable_sequential_cpu_offload does. That names the processor "cpu:0", which accelerate cannot take."""
    for transformer in experts_of(pipeline):
        accelerate.cpu_offload(transformer, torch.device("cpu"), offload_buffers=True)


def offload_to_disk(pipeline, folder):
    for number, transformer in enumerate(experts_of(pipeline)):
        transformer.enable_group_offload("cpu", num_blocks_per_group=1, offload_to_disk_path=str(folder / str(number)))


def fuse_and_unfuse(pipeline, folder):
    on_experts("fuse_qkv_projections")(pipeline, folder)
    on_experts("unfuse_qkv_projections")(pipeline, folder)


LOSSLESS = {
    "fused QKV": on_experts("fuse_qkv_projections"),
    "unfused QKV": fuse_and_unfuse,
    "attention back end": on_experts("set_attention_backend", "_native_flash"),
    "model offloading": lambda pipeline, _: pipeline.enable_model_cpu_offload(device="cpu"),
    "sequential offloading": offload_sequentially,
    "block offloading": on_experts("enable_group_offload", "cpu", num_blocks_per_group=1),
    "leaf offloading": lambda pipeline, _: pipeline.enable_group_offload("cpu", offload_type="leaf_level"),
    "disk offloading": offload_to_disk,
}


@pytest.fixture(scope="module")
def whole(sla2, converted):
    """A model with all that `apply` gives, and its plain videos: converted, and once `remove` has been called."""
    model = converted("t2v", True)
    pipeline = loaded(model, "t2v")
    stock = generate(pipeline, **ROUTERS_SIZE, guidance_scale=1)
    sla2.apply(pipeline, model, linear="int8")
    return model, generate(pipeline), stock


@either_order
@pytest.mark.parametrize("feature", LOSSLESS)
def test_lossless_features_change_nothing(sla2, whole, tmp_path, feature, is_applied_first):
    model, expected, stock = whole
    pipeline = loaded(model, "t2v")
    apply = functools.partial(sla2.apply, pipeline, model, linear="int8")
    in_order(is_applied_first, apply, lambda: LOSSLESS[feature](pipeline, tmp_path))
    assert difference(generate(pipeline), expected) < 1e-6
    sla2.remove(pipeline)
    assert difference(generate(pipeline, **ROUTERS_SIZE, guidance_scale=1), stock) < 1e-5


def test_device_map_with_layers_on_disk(sla2, whole, tmp_path):
    model, expected, _ = whole
    pipeline = loaded(model, "t2v")
    places = dict.fromkeys(("rope", "patch_embedding", "condition_embedder", "blocks.0", "scale_shift_table"), "cpu")
    places |= dict.fromkeys(("blocks.1", "norm_out", "proj_out"), "disk")
    pipeline.transformer = WanTransformer3DModel.from_pretrained(
        model / "transformer", device_map=places, offload_folder=tmp_path
    )
    assert pipeline.transformer.proj_out.weight.is_meta
    sla2.apply(pipeline, model, linear="int8")
    assert difference(generate(pipeline), expected) < 1e-6


def test_two_few_step_experts_in_8_bits_share_one_graph(sla2, whole):
    model, expected, _ = whole
    pipeline, backend = loaded(model, "t2v"), CompileCounterWithBackend("aot_eager")
    on_experts("compile_repeated_blocks", fullgraph=True, backend=backend)(pipeline, None)
    sla2.apply(pipeline, model, linear="int8")
    assert difference(generate(pipeline), expected) < 1e-6
    generate(pipeline, num_inference_steps=2)
    assert backend.frame_count == 1


def test_a_graph_with_the_guard_is_not_used_for_a_model_without(sla2, converted, tmp_path):
    (tmp_path / "sla2").symlink_to(converted("wan21") / "sla2")
    (tmp_path / "sampling.json").write_text('{"format_version": 1, "trained_guidance": 2}')
    pipeline = loaded(converted("wan21"))
    sla2.apply(pipeline.transformer, converted("wan21"))
    expected = generate(pipeline, **ROUTERS_SIZE)
    pipeline.transformer.compile(fullgraph=True, backend="eager")
    sla2.apply(pipeline, tmp_path)
    generate(pipeline, **ROUTERS_SIZE)
    sla2.apply(pipeline, converted("wan21"))
    assert torch.equal(generate(WanPipeline(**pipeline.components), **ROUTERS_SIZE), expected)


def test_graphs_from_before_apply_are_not_used_after_it(sla2, converted, tmp_path):
    """With full attention, the output layers and the 8 bits are all that changes."""
    model = converted("wan21", True)
    for name in ("sampling.json", "intervals.safetensors"):
        (tmp_path / name).symlink_to(model / name)
    eager, compiled = (loaded(model).transformer.requires_grad_(False) for _ in range(2))
    compiled.compile(fullgraph=True, backend="eager")
    stock = predict(compiled)
    for linear in ("none", "int8"):
        for transformer in (eager, compiled):
            sla2.apply(transformer, tmp_path, linear=linear)
        assert torch.equal(predict(compiled), predict(eager))
    sla2.remove(compiled)
    assert torch.equal(predict(compiled), stock)


@either_order
def test_layerwise_casting_only_rounds_the_weights(sla2, converted, is_applied_first):
    model = converted("wan21", True)
    pipeline, rounded = loaded(model), loaded(model)
    cast = functools.partial(pipeline.transformer.enable_layerwise_casting, torch.float8_e4m3fn, torch.float32)
    in_order(is_applied_first, lambda: sla2.apply(pipeline, model, linear="int8"), cast)
    rounded.transformer.load_state_dict(pipeline.transformer.state_dict())
    sla2.apply(rounded, model, linear="int8")
    assert pipeline.transformer.blocks[0].attn1.to_q.weight.dtype == torch.float8_e4m3fn
    assert torch.equal(generate(pipeline), generate(rounded))


def skip_a_block(pipeline):
    diffusers.hooks.apply_layer_skip(pipeline.transformer, diffusers.hooks.LayerSkipConfig([0], fqn="blocks"))


SKIPPING = {name: lambda x, config=config: x.transformer.enable_cache(config(x)) for name, config in CACHES.items()}
SKIPPING["layer skipping"] = skip_a_block


@pytest.mark.parametrize("feature", SKIPPING)
def test_caches_skip_what_they_do_without_apply(sla2, converted, feature):
    model = converted("wan21")
    reference = loaded(model)
    convert_without_apply(reference.transformer, model)
    unskipped = generate(reference, **ROUTERS_SIZE)
    SKIPPING[feature](reference)
    expected = generate(reference, **ROUTERS_SIZE)
    assert difference(expected, unskipped) > 1e-3
    for is_applied_first in (True, False):
        pipeline = loaded(model)
        apply = functools.partial(sla2.apply, pipeline.transformer, model)
        in_order(is_applied_first, apply, functools.partial(SKIPPING[feature], pipeline))
        assert difference(generate(pipeline, **ROUTERS_SIZE), expected) < 1e-5


@either_order
def test_a_cache_of_the_output_layer_keeps_a_few_step_models_share(sla2, converted, is_applied_first):
    model, predictions = converted("wan21", True), []
    pipeline = loaded(model)
    in_order(is_applied_first, lambda: sla2.apply(pipeline, model), lambda: SKIPPING["taylorseer lite"](pipeline))
    pipeline.transformer.register_forward_hook(lambda _, __, output: predictions.append(output[0]))
    generate(pipeline)
    assert torch.equal(predictions[1], predictions[0])


def lora_for(transformer, seed):
    """Its file's tensors, and the transformer's with it added."""
    torch.manual_seed(seed)
    lora, merged = {}, copy.deepcopy(transformer.state_dict())
    for name in ("blocks.0.attn1.to_q", "blocks.1.attn1.to_v", "blocks.1.ffn.net.2", "proj_out"):
        outputs, inputs = merged[f"{name}.weight"].shape
        down, up = 0.1 * torch.randn(4, inputs), 0.1 * torch.randn(outputs, 4)
        lora |= {f"transformer.{name}.lora_A.weight": down, f"transformer.{name}.lora_B.weight": up}
        merged[f"{name}.weight"] += up @ down
    return lora, merged


@either_order
def test_loras_are_loaded_fused_swapped_and_unloaded(sla2, converted, is_applied_first):
    model = converted("wan21", True)
    pipeline, reference = loaded(model), loaded(model)
    sla2.apply(reference, model)
    (first, with_first), (second, with_second) = (lora_for(reference.transformer, seed) for seed in range(2))
    expected = [generate(reference)]
    for weights in (with_first, with_second):
        reference.transformer.load_state_dict(weights)
        expected.append(generate(reference))
    assert difference(expected[1], expected[2]) > 1e-2

    pipeline.enable_lora_hotswap(target_rank=8)
    in_order(is_applied_first, lambda: sla2.apply(pipeline, model), lambda: pipeline.load_lora_weights(first, "style"))
    assert difference(generate(pipeline), expected[1]) < 1e-5
    pipeline.fuse_lora()
    assert difference(generate(pipeline), expected[1]) < 1e-5
    pipeline.unfuse_lora()
    backend = CompileCounterWithBackend("eager")
    pipeline.transformer.compile(fullgraph=True, backend=backend)
    assert difference(generate(pipeline), expected[1]) < 1e-5
    pipeline.load_lora_weights(second, "style", hotswap=True)
    assert difference(generate(pipeline), expected[2]) < 1e-5
    assert backend.frame_count == 1
    pipeline.unload_lora_weights()
    assert difference(generate(pipeline), expected[0]) < 1e-5


@either_order
def test_a_lora_is_added_in_full_precision_to_a_layer_in_8_bits(sla2, converted, is_applied_first):
    model = converted("wan21")
    pipeline, x = loaded(model), torch.randn(5, 128)
    lora, _ = lora_for(pipeline.transformer, 0)
    apply = functools.partial(sla2.apply, pipeline, model, linear="int8")
    in_order(is_applied_first, apply, lambda: pipeline.load_lora_weights(dict(lora)))
    layer = pipeline.transformer.blocks[0].attn1.to_q
    down, up = (lora[f"transformer.blocks.0.attn1.to_q.lora_{side}.weight"] for side in "AB")
    torch.testing.assert_close(layer(x), torch.ops.sla2.int8_linear(x, layer.weight, layer.bias) + x @ down.T @ up.T)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_checkpointed_gradients_of_two_sizes_in_one_loss(sla2, converted, is_compiled):
    model, found = converted("wan21", True), []
    for is_checkpointed in (True, False):
        transformer = loaded(model).transformer
        sla2.apply(transformer, model)
        if is_checkpointed:
            transformer.enable_gradient_checkpointing()
            if is_compiled:
                transformer.compile_repeated_blocks(fullgraph=True, backend="eager")
        loss = sum(predict(transformer, grid).square().mean() for grid in ((3, 9, 10), (3, 10, 9)))
        found.append(torch.autograd.grad(loss, list(transformer.blocks.parameters())))
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-7)


def test_vae_tiling_and_slicing_decode_the_converted_latents(sla2, converted):
    model = converted("wan21", True)
    pipeline = WanPipeline(**loaded(model).components | {"vae": tiny_wan.vae()})
    sla2.apply(pipeline, model)
    pipeline.vae.enable_tiling(32, 32, 24, 24)
    pipeline.vae.enable_slicing()
    size, config = {"width": 48, "height": 48, "num_frames": 1}, pipeline.vae.config
    mean, std = (torch.tensor(x).view(-1, 1, 1, 1) for x in (config.latents_mean, config.latents_std))
    expected = pipeline.vae.decode(generate(pipeline, **size) * std + mean).sample
    seeded = torch.Generator().manual_seed(0)
    video = pipeline(**embeddings(tiny_wan.TEXT_DIM), **size, generator=seeded, output_type="pt").frames
    assert difference(2 * video.transpose(1, 2) - 1, expected.detach()) < 1e-4


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_pipeline_from_a_few_step_one_is_refused_until_it_is_applied(sla2, converted, is_compiled):
    model = converted("wan21", True)
    pipeline = loaded(model)
    sla2.apply(pipeline, model)
    expected = generate(pipeline)
    if is_compiled:
        pipeline.transformer.compile(fullgraph=True, backend="eager")
    other = WanPipeline.from_pipe(pipeline, tokenizer=None, text_encoder=None, vae=None)
    with pytest.raises(ValueError, match="own few steps, of which this WanPipeline knows nothing; call sla2.apply"):
        generate(other, **ROUTERS_SIZE)
    sla2.apply(other, model)
    assert torch.equal(generate(other), expected) and torch.equal(generate(pipeline), expected)


@pytest.mark.parametrize("is_compiled", [False, True])
def test_a_pipeline_from_a_guided_one_may_not_guide_again(sla2, converted, tmp_path, is_compiled):
    (tmp_path / "sla2").symlink_to(converted("wan21") / "sla2")
    (tmp_path / "sampling.json").write_text('{"format_version": 1, "trained_guidance": 2}')
    pipeline = loaded(converted("wan21"))
    sla2.apply(pipeline, tmp_path)
    if is_compiled:
        pipeline.transformer.compile(fullgraph=True, backend="aot_eager")
    other = WanPipeline(**pipeline.components)
    assert torch.equal(generate(other, **ROUTERS_SIZE, guidance_scale=1), generate(pipeline, **ROUTERS_SIZE))
    # This one does not enter cache_context.
    parts = {"tokenizer": None, "text_encoder": None, "vae": None}
    for wrong, start in [
        (other, {}),
        (diffusers.WanVideoToVideoPipeline.from_pipe(pipeline, **parts), {"latents": torch.zeros(1, 16, 3, 18, 20)}),
    ]:
        with pytest.raises(ValueError, match=f"guidance trained in, of which this {type(wrong).__name__} knows"):
            generate(wrong, width=160, height=144, **start)


def test_a_subclass_that_passes_its_arguments_on_takes_the_models_steps(sla2, converted):
    class Scaled(WanPipeline):
        def __call__(self, factor, **settings):
            return [factor * super().__call__(**settings)[0]]

    model = converted("wan21", True)
    pipeline = loaded(model)
    own = Scaled(**pipeline.components)
    for each in (pipeline, own, own):
        sla2.apply(each, model)
    assert torch.equal(generate(own, factor=2), 2 * generate(pipeline))
    sla2.remove(own)
    assert type(own) is Scaled


def test_a_subclass_that_passes_a_picture_on_is_accepted(sla2, converted):
    class Passing(diffusers.WanImageToVideoPipeline):
        def __call__(self, **settings):
            return super().__call__(**settings)

    model = converted("i2v", True)
    pipeline = load_pipeline(model, KINDS["i2v"], with_picture=True)
    own = Passing(**pipeline.components, boundary_ratio=KINDS["i2v"].boundary)
    for each in (pipeline, own):
        sla2.apply(each, model)
    assert torch.equal(generate(own), generate(pipeline))


@torch.no_grad()
def unguided_loop(self, prompt_embeds, generator, num_inference_steps, **_):
    self.scheduler.set_timesteps(num_inference_steps)
    latents = torch.randn(1, 16, 3, 18, 20, generator=generator)
    for timestep in self.scheduler.timesteps:
        velocity = self.transformer(latents, timestep[None], prompt_embeds).sample
        latents = self.scheduler.step(velocity, timestep, latents).prev_sample
    return [latents]


class OwnLoop(WanPipeline):
    __call__ = unguided_loop


class OwnPipeline(diffusers.DiffusionPipeline):
    __call__ = unguided_loop

    def __init__(self, transformer, scheduler, **_):
        self.register_modules(transformer=transformer, scheduler=scheduler)


class WithoutSuper(WanPipeline):
    def __call__(self, **settings):
        return WanPipeline.__call__(self, **settings)


@pytest.mark.parametrize("is_few_step", [True, False])
@pytest.mark.parametrize("kind", [OwnLoop, OwnPipeline, WithoutSuper])
def test_a_users_own_call_takes_the_models_steps(sla2, converted, kind, is_few_step):
    model = converted("wan21", is_few_step)
    pipeline = loaded(model)
    own = kind(**pipeline.components)
    for each in (pipeline, own):
        sla2.apply(each, model)
    for steps in (2, 4):
        settings = ROUTERS_SIZE | {"num_inference_steps": steps, "guidance_scale": 1}
        assert difference(generate(own, **settings), generate(pipeline, **settings)) < 1e-6


@pytest.mark.parametrize("is_few_step", [True, False])
def test_a_modular_pipeline_takes_the_models_steps(sla2, converted, is_few_step):
    model = converted("wan21", is_few_step)
    pipeline, ordinary = diffusers.WanBlocks().sub_blocks["denoise"].init_pipeline(), loaded(model)
    pipeline.update_components(transformer=ordinary.transformer, scheduler=ordinary.scheduler)

    def denoise(steps, guidance):
        pipeline.update_components(guider=diffusers.ClassifierFreeGuidance(guidance))
        settings = ROUTERS_SIZE | embeddings(tiny_wan.TEXT_DIM) | {"num_inference_steps": steps}
        return pipeline(**settings, generator=torch.Generator().manual_seed(0), output="latents")

    sla2.apply(ordinary, model)
    if is_few_step:
        with pytest.raises(ValueError, match="own few steps, of which this WanModularPipeline knows nothing"):
            denoise(4, 1)
    sla2.apply(pipeline, model)
    assert difference(denoise(2, 1 if is_few_step else 5), generate(ordinary, num_inference_steps=2)) < 1e-5
    if is_few_step:
        with pytest.raises(ValueError, match="can take 2 or 4 steps, and not 50"):
            denoise(50, 1)
        with pytest.raises(ValueError, match="give this WanModularPipeline a guidance_scale of 1"):
            denoise(4, 5)


def test_replaced_parts_are_named(sla2, converted):
    model = converted("wan21", True)
    transformer = loaded(model).transformer
    sla2.apply(transformer, model)
    expected = predict(transformer)
    transformer.set_attn_processor(transformer_wan.WanAttnProcessor())
    with pytest.warns(UserWarning, match="attention processor was replaced after sla2.apply"):
        predict(transformer)
    transformer.proj_out = loaded(model).transformer.proj_out
    with pytest.raises(ValueError, match="proj_out was replaced after sla2.apply"), pytest.warns(UserWarning):
        predict(transformer)
    sla2.apply(transformer, model)
    assert torch.equal(predict(transformer), expected)


def test_a_layer_that_was_made_dense_compiles(sla2, converted):
    transformer = loaded(converted("wan21")).transformer.requires_grad_(False)
    sla2.apply(transformer, converted("wan21"))
    transformer.blocks[0].attn1.set_processor(transformer_wan.WanAttnProcessor())
    with pytest.warns(UserWarning, match="attention processor was replaced"):
        expected = predict(transformer)
    assert torch.equal(predict(torch.compile(transformer, fullgraph=True, backend="eager")), expected)


def test_remove_keeps_a_back_end_that_was_set_meanwhile(sla2, converted):
    transformer = loaded(converted("wan21")).transformer
    sla2.apply(transformer, converted("wan21"))
    transformer.set_attention_backend("_native_math")
    sla2.remove(transformer)
    assert {processor._attention_backend for processor in transformer.attn_processors.values()} == {"_native_math"}


@either_order
def test_hooks_of_other_libraries(sla2, converted, is_applied_first):
    model = converted("wan21", True)
    transformer, plain = (loaded(model).transformer for _ in range(2))

    def wrap():
        for layer in (transformer.proj_out, transformer.blocks[0].attn1.to_q):
            layer.forward = lambda x, forward=layer.forward: forward(x)

    stock = predict(plain)
    sla2.apply(plain, model)
    in_order(is_applied_first, lambda: sla2.apply(transformer, model), wrap)
    assert torch.equal(predict(transformer), predict(plain))
    with pytest.raises(ValueError, match="another library's hooks; call sla2.apply before"):
        sla2.apply(transformer, model, linear="int8")
    sla2.remove(transformer)
    assert torch.equal(predict(transformer), stock)


def test_a_pickled_transformer_is_whole(sla2, converted):
    pipeline = loaded(converted("wan21", True))
    sla2.apply(pipeline, converted("wan21", True), linear="int8")
    twin = pickle.loads(pickle.dumps(pipeline.transformer))
    assert torch.equal(predict(twin), predict(pipeline.transformer))
