"""LoRAs from elsewhere and Euler's steps in `sla2 sample`, against diffusers' own loader and scheduler."""

import copy

import pytest
import torch
from diffusers import FlowMatchEulerDiscreteScheduler, WanPipeline
from peft import LoraConfig, get_peft_model, get_peft_model_state_dict
from safetensors.torch import save_file

from python.sampling import error, latents_of

FLAGS = "--size 48x32 --frames 5 --guidance 1 --seed 5 --latents-out ours"
SETTINGS = {"width": 48, "height": 32, "num_frames": 5, "guidance_scale": 1}
RANK = 4
# Wan's own names, with each layer's inputs and outputs.
LAYERS = {f"{attention}_attn.{part}": (128, 128) for attention in ("self", "cross") for part in "qkvo"}
LAYERS |= {"ffn.0": (128, 96), "ffn.2": (96, 128)}


def factors(name_of, down="lora_down", up="lora_up", alpha=None, seed=0):
    torch.manual_seed(seed)
    tensors = {}
    for block in range(2):
        for layer, (inputs, outputs) in LAYERS.items():
            name = name_of(f"blocks.{block}.{layer}")
            tensors[f"{name}.{down}.weight"] = 0.1 * torch.randn(RANK, inputs)
            tensors[f"{name}.{up}.weight"] = 0.1 * torch.randn(outputs, RANK)
            if alpha:
                tensors[f"{name}.alpha"] = torch.tensor(alpha)
    return tensors


def comfyui(layer):
    return f"diffusion_model.{layer}"


def write_comfyui(path, _):
    tensors = factors(comfyui)
    tensors |= {name.replace("lora_up.weight", "diff_b"): 0.1 * x[:, 0] for name, x in tensors.items() if "up" in name}
    save_file(tensors, path)


def write_peft(path, pipeline):
    config = LoraConfig(r=RANK, lora_alpha=12, target_modules=["to_q", "to_out.0"], alpha_pattern={"to_out.0": 2})
    config.init_lora_weights = False
    transformer = copy.deepcopy(pipeline.transformer)
    transformer.add_adapter(config)
    WanPipeline.save_lora_weights(
        path.parent,
        get_peft_model_state_dict(transformer),
        weight_name=path.name,
        transformer_lora_adapter_metadata=config.to_dict(),
    )


WRITERS = {
    "comfyui": write_comfyui,
    "comfyui with alphas": lambda path, _: save_file(factors(comfyui, "lora_A", "lora_B", alpha=6), path),
    "kohya": lambda path, _: save_file(factors(lambda name: "lora_unet_" + name.replace(".", "_"), alpha=2.0), path),
    "diffusers": write_peft,
}


@pytest.fixture
def pipeline(base):
    return WanPipeline.from_pretrained(base[0])


@pytest.mark.parametrize("naming", WRITERS)
def test_a_merge_is_what_diffusers_loads(base, pipeline, sample, tmp_path, record_property, naming):
    WRITERS[naming](tmp_path / "a:1.safetensors", pipeline)
    save_file(factors(comfyui, seed=1), tmp_path / "b.safetensors")
    sample(base[0], f"{FLAGS} --steps 1 --lora a:1.safetensors --lora b.safetensors:-0.5")

    pipeline.load_lora_weights(tmp_path, weight_name="b.safetensors", adapter_name="b")
    pipeline.set_adapters("b", -0.5)
    assert error(tmp_path / "ours", latents_of(pipeline, num_inference_steps=1, **SETTINGS)) > 1e-2
    pipeline.load_lora_weights(tmp_path, weight_name="a:1.safetensors", adapter_name="a")
    pipeline.set_adapters(["a", "b"], [1, -0.5])
    measured = error(tmp_path / "ours", latents_of(pipeline, num_inference_steps=1, **SETTINGS))
    record_property("error", measured)
    assert measured < 1e-5


def test_pefts_own_folder_has_its_alpha_beside_the_file(base, pipeline, sample, tmp_path):
    config = LoraConfig(r=RANK, lora_alpha=32, target_modules=["to_v"], init_lora_weights=False)
    adapted = get_peft_model(pipeline.transformer, config)
    adapted.save_pretrained(tmp_path / "peft")
    adapted.merge_and_unload()
    sample(base[0], f"{FLAGS} --steps 1 --lora peft/adapter_model.safetensors")
    assert error(tmp_path / "ours", latents_of(pipeline, num_inference_steps=1, **SETTINGS)) < 1e-5


def test_whole_differences_are_added_also_where_diffusers_drops_them(base, pipeline, sample, tmp_path):
    parameters = {
        "blocks.0.self_attn.norm_q.diff": "blocks.0.attn1.norm_q.weight",
        "blocks.1.norm3.diff_b": "blocks.1.norm2.bias",
        "blocks.1.diff_m": "blocks.1.scale_shift_table",
        "blocks.0.modulation.diff": "blocks.0.scale_shift_table",
        "head.diff_m": "scale_shift_table",
        "head.head.diff": "proj_out.weight",
        "patch_embedding.diff": "patch_embedding.weight",
        "time_projection.1.diff_b": "condition_embedder.time_proj.bias",
    }
    torch.manual_seed(0)
    tensors = {}
    for stored, name in parameters.items():
        parameter = pipeline.transformer.get_parameter(name)
        tensors[comfyui(stored)] = (0.1 * torch.randn_like(parameter)).bfloat16()
        parameter.data += 0.5 * tensors[comfyui(stored)]
    save_file(tensors, tmp_path / "lora")
    sample(base[0], f"{FLAGS} --steps 1 --lora lora:0.5")
    assert error(tmp_path / "ours", latents_of(pipeline, num_inference_steps=1, **SETTINGS)) < 1e-5


Q = "blocks.0.self_attn.q"


@pytest.mark.parametrize(
    "more, cause",
    [
        (
            {"blocks.0.cross_attn.k_img.lora_up.weight": (128, 4), "blocks.2.ffn.0.diff_b": (96,)},
            "2 tensors for nothing in this model: blocks.0.cross_attn.k_img.lora_up.weight, blocks.2.ffn.0.diff_b",
        ),
        ({f"{Q}.dora_scale": (128,)}, "q.dora_scale"),
        ({f"{Q}.lora_down.weight": (4, 256)}, "to_q.weight of [128, 128], it has factors of [128, 4] and [4, 256]"),
        ({"head.head.lora_up.weight": (64, 4)}, "only one of its two factors"),
        ({f"{Q}.diff_b": (96,)}, "a difference of [96]"),
        ({"blocks.0.attn1.to_q.lora_B.weight": (128, 4)}, "under two names"),
        ({f"{Q}.diff": (128, 128)}, "makes blocks.0.attn1.to_q.weight NaN"),
    ],
)
def test_a_lora_that_does_not_fit_is_refused_by_name(base, sample, tmp_path, more, cause):
    save_file(factors(str) | {name: torch.full(shape, torch.nan) for name, shape in more.items()}, tmp_path / "lora")
    assert cause in sample(base[0], f"{FLAGS} --lora lora", status=2).stderr


@pytest.mark.parametrize("flags", ["--sigmas 1,0.9375,0.833333333,0.625,0", "--sampler euler --steps 4 --shift 5"])
def test_eulers_steps_are_those_of_diffusers(base, pipeline, sample, tmp_path, flags):
    assert "by Euler through 1, 0.9375, 0.8333, 0.625, 0" in sample(base[0], f"{FLAGS} {flags}").stderr
    pipeline.scheduler = scheduler = FlowMatchEulerDiscreteScheduler()
    set_timesteps = scheduler.set_timesteps
    scheduler.set_timesteps = lambda _, device: set_timesteps(sigmas=[1, 0.9375, 5 / 6, 0.625], device=device)
    assert error(tmp_path / "ours", latents_of(pipeline, num_inference_steps=4, **SETTINGS)) < 1e-4
