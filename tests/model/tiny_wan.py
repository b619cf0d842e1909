"""A small Wan2.1 with random weights, made by diffusers and transformers, and its files in the other layouts."""

import json
import re
import shutil
from pathlib import Path

import torch
from diffusers import AutoencoderKLWan, UniPCMultistepScheduler, WanPipeline, WanTransformer3DModel
from diffusers.loaders.single_file_utils import convert_wan_transformer_to_diffusers, convert_wan_vae_to_diffusers
from huggingface_hub import hf_hub_download
from safetensors.torch import save_file
from transformers import AutoTokenizer, UMT5Config, UMT5EncoderModel

FLAN = "google/flan-t5-small"
TEXT_DIM = 32
# The statistics of Wan2.2's latents, which diffusers has only in the published config.json.
WAN22_MEAN = [
    -0.2289, -0.0052, -0.1323, -0.2339, -0.2799, 0.0174, 0.1838, 0.1557, -0.1382, 0.0542, 0.2813, 0.0891,
    0.1570, -0.0098, 0.0375, -0.1825, -0.2246, -0.1207, -0.0698, 0.5109, 0.2665, -0.2108, -0.2158, 0.2502,
    -0.2055, -0.0322, 0.1109, 0.1567, -0.0729, 0.0899, -0.2799, -0.1230, -0.0313, -0.1649, 0.0117, 0.0723,
    -0.2839, -0.2083, -0.0520, 0.3748, 0.0152, 0.1957, 0.1433, -0.2944, 0.3573, -0.0548, -0.1681, -0.0667,
]  # fmt: skip
WAN22_STD = [
    0.4765, 1.0364, 0.4514, 1.1677, 0.5313, 0.4990, 0.4818, 0.5013, 0.8158, 1.0344, 0.5894, 1.0901,
    0.6885, 0.6165, 0.8454, 0.4978, 0.5759, 0.3523, 0.7135, 0.6804, 0.5833, 1.4146, 0.8986, 0.5659,
    0.7069, 0.5338, 0.4889, 0.4917, 0.4069, 0.4999, 0.6866, 0.4093, 0.5709, 0.6065, 0.6415, 0.4944,
    0.5726, 1.2042, 0.5458, 1.6887, 0.3971, 1.0600, 0.3943, 0.5537, 0.5444, 0.4089, 0.7468, 0.7744,
]  # fmt: skip


def flan_folder():
    return Path(hf_hub_download(FLAN, "spiece.model", local_files_only=True)).parent


def shaken(module):
    """Moves norms and biases off their constant starting values, which would hide mistakes."""
    with torch.no_grad():
        for parameter in module.parameters():
            if parameter.squeeze().dim() == 1:
                parameter += 0.2 * torch.randn_like(parameter)
    return module.eval()


def dit(heads=2, head_dim=64, layers=2):
    torch.manual_seed(1)
    return shaken(
        WanTransformer3DModel(
            num_attention_heads=heads, attention_head_dim=head_dim, num_layers=layers, ffn_dim=96, text_dim=TEXT_DIM
        )
    )


def vae(**sizes):
    torch.manual_seed(2)
    return shaken(AutoencoderKLWan(**{"base_dim": 8} | sizes))


def wan22_vae(**sizes):
    """As that of TI2V 5B, but narrow."""
    published = {
        "z_dim": 48,
        "is_residual": True,
        "patch_size": 2,
        "in_channels": 12,
        "out_channels": 12,
        "scale_factor_spatial": 16,
        "latents_mean": WAN22_MEAN,
        "latents_std": WAN22_STD,
    }
    return vae(**published | {"base_dim": 10, "decoder_base_dim": 16} | sizes)


def umt5():
    torch.manual_seed(3)
    config = UMT5Config(vocab_size=32128, d_model=TEXT_DIM, d_kv=12, d_ff=48, num_layers=3, num_heads=4)
    return shaken(UMT5EncoderModel(config))


def save_pipeline(folder, transformer):
    scheduler = UniPCMultistepScheduler(prediction_type="flow_prediction", use_flow_sigmas=True, flow_shift=5.0)
    tokenizer = AutoTokenizer.from_pretrained(flan_folder())
    pipeline = WanPipeline(tokenizer, umt5(), vae(), scheduler, transformer)
    pipeline.set_progress_bar_config(disable=True)
    pipeline.save_pretrained(folder, max_shard_size="600KB")
    # Published pipelines have this file, which transformers no longer writes.
    shutil.copyfile(flan_folder() / "spiece.model", folder / "tokenizer/spiece.model")
    return pipeline


def renamed(state, rules):
    def rename(name):
        for pattern, replacement in rules:
            name = re.sub(pattern, replacement, name)
        return name

    return {rename(name): tensor.clone() for name, tensor in state.items()}


def assert_converts_back(original, convert, module):
    """diffusers' own reader of original files vouches for the names."""
    converted = convert(dict(original))
    assert converted.keys() == module.state_dict().keys()
    assert all(torch.equal(converted[name], tensor) for name, tensor in module.state_dict().items())


def original_dit_state(module):
    state = renamed(
        module.state_dict(),
        [
            (r"^condition_embedder\.(\w+)_embedder\.linear_(\d)", lambda m: f"{m[1]}_embedding.{2 * int(m[2]) - 2}"),
            (r"^condition_embedder\.time_proj", "time_projection.1"),
            (r"^scale_shift_table", "head.modulation"),
            (r"^proj_out", "head.head"),
            (r"scale_shift_table", "modulation"),
            (r"attn1", "self_attn"),
            (r"attn2", "cross_attn"),
            (r"to_([qkvo])(ut\.0)?", r"\1"),
            (r"norm2", "norm3"),
            (r"net\.(\d)(\.proj)?", r"\1"),
        ],
    )
    assert_converts_back(state, convert_wan_transformer_to_diffusers, module)
    return state


def original_vae_state(module):
    places = {"norm1": 0, "conv1": 2, "norm2": 3, "conv2": 6}
    blocks = module.config.num_res_blocks
    nested = [
        (r"(down|up)_blocks\.(\d)\.resnets", r"\1samples.\2.\1samples"),
        (r"down_blocks\.(\d)\.downsampler", rf"downsamples.\1.downsamples.{blocks}"),
        (r"up_blocks\.(\d)\.upsampler", rf"upsamples.\1.upsamples.{blocks + 1}"),
    ]
    in_one_run = [
        (r"up_blocks\.(\d)\.resnets\.(\d)", lambda m: f"upsamples.{4 * int(m[1]) + int(m[2])}"),
        (r"up_blocks\.(\d)\.upsamplers\.0", lambda m: f"upsamples.{4 * int(m[1]) + 3}"),
        (r"down_blocks", "downsamples"),
    ]
    state = renamed(
        module.state_dict(),
        [
            (r"\.(norm1|conv1|norm2|conv2)\.", lambda m: f".residual.{places[m[1]]}."),
            *(nested if module.config.is_residual else in_one_run),
            (r"mid_block\.resnets\.(\d)", lambda m: f"middle.{2 * int(m[1])}"),
            (r"mid_block\.attentions\.0", "middle.1"),
            (r"conv_shortcut", "shortcut"),
            (r"^quant_conv|conv_in", "conv1"),
            (r"^post_quant_conv", "conv2"),
            (r"norm_out", "head.0"),
            (r"conv_out", "head.2"),
        ],
    )
    # It cannot read Wan2.2's, whose names the fingerprint vouches for.
    if not module.config.is_residual:
        assert_converts_back(state, convert_wan_vae_to_diffusers, module)
    return state


def umt5_state(module):
    return {name: tensor.clone() for name, tensor in module.state_dict().items() if "embed_tokens" not in name}


def original_umt5_state(module):
    return renamed(
        umt5_state(module),
        [
            (r"^shared", "token_embedding"),
            (r"^encoder\.final_layer_norm", "norm"),
            (r"^encoder\.block", "blocks"),
            (r"layer\.(\d)\.layer_norm", lambda m: f"norm{int(m[1]) + 1}"),
            (r"layer\.0\.SelfAttention\.relative_attention_bias", "pos_embedding.embedding"),
            (r"layer\.0\.SelfAttention", "attn"),
            (
                r"layer\.1\.DenseReluDense\.(\w+)",
                lambda m: "ffn." + {"wi_0": "gate.0", "wi_1": "fc1", "wo": "fc2"}[m[1]],
            ),
        ],
    )


def save_original(folder, pipeline):
    """The layout of Wan-AI/Wan2.1-T2V-14B, with two shards."""
    (folder / "google/umt5-xxl").mkdir(parents=True)
    for name in ("spiece.model", "tokenizer.json", "tokenizer_config.json"):
        shutil.copyfile(flan_folder() / name, folder / "google/umt5-xxl" / name)
    torch.save(original_vae_state(pipeline.vae), folder / "Wan2.1_VAE.pth")
    torch.save(original_umt5_state(pipeline.text_encoder), folder / "models_t5_umt5-xxl-enc-bf16.pth")

    state = original_dit_state(pipeline.transformer)
    shards = {name: f"diffusion_pytorch_model-0000{1 + i % 2}-of-00002.safetensors" for i, name in enumerate(state)}
    for shard in set(shards.values()):
        save_file({name: state[name] for name in state if shards[name] == shard}, folder / shard)
    (folder / "diffusion_pytorch_model.safetensors.index.json").write_text(json.dumps({"weight_map": shards}))
    sizes = pipeline.transformer.config
    config = {
        "_class_name": "WanModel",
        "model_type": "t2v",
        "dim": sizes.num_attention_heads * sizes.attention_head_dim,
        "num_heads": sizes.num_attention_heads,
        "num_layers": sizes.num_layers,
        "ffn_dim": sizes.ffn_dim,
        "in_dim": 16,
        "text_len": 512,
    }
    (folder / "config.json").write_text(json.dumps(config))


def scaled_fp8(state, scale_name):
    """Returns ComfyUI's file of a state, and the values that it stands for."""
    stored, values = dict(state), dict(state)
    for name, tensor in state.items():
        if tensor.dim() == 2 and "relative_attention_bias" not in name:
            scale = tensor.abs().max() / 448
            stored[name] = (tensor / scale).to(torch.float8_e4m3fn)
            stored[name.removesuffix("weight") + scale_name] = scale
            values[name] = stored[name].float() * scale
            if scale_name == "weight_scale":
                note = bytearray(b'{"format": "float8_e4m3fn"}')
                stored[name.removesuffix("weight") + "comfy_quant"] = torch.frombuffer(note, dtype=torch.uint8)
    if scale_name == "scale_weight":
        stored["scaled_fp8"] = torch.zeros(0, dtype=torch.float8_e4m3fn)
    return stored, values


def save_comfyui(folder, pipeline):
    """One file for each part, with no config. The text encoder is in scaled FP8; returns it as it then computes."""
    for name in ("diffusion_models", "text_encoders", "vae"):
        (folder / name).mkdir(parents=True)
    state = original_dit_state(pipeline.transformer)
    save_file(
        {"model.diffusion_model." + name: state[name] for name in state}, folder / "diffusion_models/wan.safetensors"
    )
    save_file(original_vae_state(pipeline.vae), folder / "vae/wan_2.1_vae.safetensors")
    stored, values = scaled_fp8(umt5_state(pipeline.text_encoder), "scale_weight")
    stored["spiece_model"] = torch.frombuffer(
        bytearray((flan_folder() / "spiece.model").read_bytes()), dtype=torch.uint8
    )
    save_file(stored, folder / "text_encoders/umt5_fp8_scaled.safetensors")
    quantized = umt5()
    quantized.load_state_dict(values, strict=False)
    return quantized
