"""Wan2.2's three models, small and with random weights, as diffusers makes them and in the other layouts."""

import json
import shutil

import torch
from diffusers import UniPCMultistepScheduler, WanImageToVideoPipeline, WanPipeline, WanTransformer3DModel
from safetensors.torch import save_file
from transformers import AutoTokenizer

from model import tiny_wan

# The channels in and out, the shift, and the rest of the pipeline's settings.
KINDS = {
    "t2v": (16, 16, 12.0, {"boundary_ratio": 0.875}),
    "i2v": (36, 16, 5.0, {"boundary_ratio": 0.9}),
    "ti2v": (48, 48, 5.0, {"expand_timesteps": True}),
}


def transformer(kind, seed):
    torch.manual_seed(seed)
    inputs, outputs, *_ = KINDS[kind]
    sizes = {"num_attention_heads": 1, "attention_head_dim": 128, "num_layers": 2, "ffn_dim": 96}
    module = WanTransformer3DModel(**sizes, in_channels=inputs, out_channels=outputs, text_dim=tiny_wan.TEXT_DIM)
    # Sharp attention and open gates make the choice of attention show in the result.
    for block in tiny_wan.shaken(module).requires_grad_(False).blocks:
        block.attn1.norm_q.weight *= 2
        block.scale_shift_table[:, 2] += 2
    return module


def pipeline_class(with_picture):
    return WanImageToVideoPipeline if with_picture else WanPipeline


def save_pipeline(folder, kind):
    *_, shift, settings = KINDS[kind]
    pipeline_class(kind == "i2v")(
        tokenizer=AutoTokenizer.from_pretrained(tiny_wan.flan_folder()),
        text_encoder=tiny_wan.umt5(),
        vae=tiny_wan.wan22_vae() if kind == "ti2v" else tiny_wan.vae(),
        scheduler=UniPCMultistepScheduler(prediction_type="flow_prediction", use_flow_sigmas=True, flow_shift=shift),
        transformer=transformer(kind, 1),
        transformer_2=None if kind == "ti2v" else transformer(kind, 2),
        **settings,
    ).save_pretrained(folder)
    shutil.copyfile(tiny_wan.flan_folder() / "spiece.model", folder / "tokenizer/spiece.model")


def load_pipeline(folder, with_picture):
    pipeline = pipeline_class(with_picture).from_pretrained(folder)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def experts_of(pipeline):
    """By what their files' names have in them."""
    if pipeline.transformer_2 is None:
        return {"": pipeline.transformer}
    return {"high_noise": pipeline.transformer, "low_noise": pipeline.transformer_2}


def save_original(folder, kind, pipeline):
    (folder / "google/umt5-xxl").mkdir(parents=True)
    shutil.copyfile(tiny_wan.flan_folder() / "spiece.model", folder / "google/umt5-xxl/spiece.model")
    torch.save(tiny_wan.original_umt5_state(pipeline.text_encoder), folder / "models_t5_umt5-xxl-enc-bf16.pth")
    torch.save(tiny_wan.original_vae_state(pipeline.vae), folder / f"Wan2.{2 if kind == 'ti2v' else 1}_VAE.pth")
    inputs, outputs, *_ = KINDS[kind]
    config = {"_class_name": "WanModel", "model_type": kind, "in_dim": inputs, "out_dim": outputs}
    config |= {"dim": 128, "num_heads": 1, "num_layers": 2, "ffn_dim": 96}
    for name, module in experts_of(pipeline).items():
        own = folder / f"{name}_model" if name else folder
        own.mkdir(exist_ok=True)
        save_file(tiny_wan.original_dit_state(module), own / "diffusion_pytorch_model.safetensors")
        (own / "config.json").write_text(json.dumps(config))


def save_comfyui(folder, kind, pipeline):
    """The transformers are in scaled FP8, and the pipeline's get the values that those stand for."""
    for name in ("diffusion_models", "text_encoders", "vae"):
        (folder / name).mkdir(parents=True)
    save_file(tiny_wan.original_vae_state(pipeline.vae), folder / "vae/wan_vae.safetensors")
    save_file(tiny_wan.umt5_state(pipeline.text_encoder), folder / "text_encoders/umt5.safetensors")
    shutil.copyfile(tiny_wan.flan_folder() / "spiece.model", folder / "text_encoders/spiece.model")
    for name, module in experts_of(pipeline).items():
        stored, _ = tiny_wan.scaled_fp8(tiny_wan.original_dit_state(module), "scale_weight")
        save_file(stored, folder / f"diffusion_models/wan2.2_{kind}_{name}_fp8_scaled.safetensors")
        module.load_state_dict(tiny_wan.scaled_fp8(module.state_dict(), "scale_weight")[1])
