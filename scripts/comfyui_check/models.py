"""Small converted models with random weights, laid out as a job exports them, and diffusers' pipelines for them."""

import json
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import diffusers
import torch
from diffusers.loaders.single_file_utils import convert_wan_transformer_to_diffusers
from safetensors.torch import load_file, save_file

INTERVALS = 8
NEGATIVE_PROMPT = 'blurred, "static", 静态'
# The routers' own is 3 x 9 x 10 tokens: three blocks of queries, the last one ragged.
FRAMES, ROWS, COLUMNS = 9, 9, 10


@dataclass(frozen=True)
class Kind:
    inputs: int
    outputs: int
    shift: float
    guidance: float
    boundary: float | None = None
    low_noise_guidance: float | None = None

    @property
    def suffixes(self) -> tuple[str, ...]:
        return ("", "_2") if self.boundary else ("",)

    @property
    def token_side(self) -> int:
        return 32 if self.outputs == 48 else 16


KINDS = {
    "wan21": Kind(16, 16, shift=5, guidance=5),
    "t2v": Kind(16, 16, shift=12, guidance=4, boundary=0.875, low_noise_guidance=3),
    "i2v": Kind(36, 16, shift=5, guidance=3.5, boundary=0.9),
    "5b": Kind(48, 48, shift=5, guidance=5),
}


def _transformer(kind: Kind, heads: int, head_dim: int, text_dim: int) -> Any:
    sizes = {"num_attention_heads": heads, "attention_head_dim": head_dim, "text_dim": text_dim}
    stock: Any = diffusers.WanTransformer3DModel
    transformer = stock(**sizes, num_layers=2, ffn_dim=96, in_channels=kind.inputs, out_channels=kind.outputs)
    transformer.requires_grad_(False)
    for parameter in transformer.parameters():
        if parameter.dim() == 1:
            parameter += 0.2 * torch.randn_like(parameter)
    # Sharp attention and open gates make the choice of attention show in the result.
    for block in transformer.blocks:
        block.attn1.norm_q.weight *= 2
        block.scale_shift_table[:, 2] += 2
    return transformer


def _write_router(folder: Path, heads: int, head_dim: int) -> None:
    tensors = {}
    for layer in range(2):
        for name in ("proj_q", "proj_k"):
            tensors[f"blocks.{layer}.{name}"] = torch.eye(head_dim) + 0.1 * torch.randn(heads, head_dim, head_dim)
        tensors[f"blocks.{layer}.alpha_logit"] = 2 * torch.randn(heads, 3)
    config = {"format_version": 1, "method": "sla2", "sparsity": 0.6, "grid": f"3x{ROWS}x{COLUMNS}"}
    folder.mkdir()
    save_file(tensors, folder / "router.safetensors", {key: str(value) for key, value in config.items()})
    (folder / "config.json").write_text(json.dumps(config | {"quantization": "none"}))


def _interval_bounds(kind: Kind) -> list[float]:
    shift, boundary = kind.shift, kind.boundary
    ranges = [(1, x := boundary / (shift - (shift - 1) * boundary)), (x, 0)] if boundary else [(1.0, 0.0)]
    each = INTERVALS // len(ranges)
    levels = [0.9999 * (top - (top - bottom) * place / each) for top, bottom in ranges for place in range(each)]
    return [shift * level / (1 + (shift - 1) * level) for level in levels] + [0]


def _sampling(kind: Kind, few_step: bool) -> dict[str, Any]:
    stated: dict[str, Any] = {"format_version": 3 if kind.boundary else 2, "sampler": "euler", "shift": kind.shift}
    stated |= {"steps": 4, "frames": FRAMES, "width": COLUMNS * kind.token_side, "height": ROWS * kind.token_side}
    if few_step:
        return stated | {"trained_guidance": kind.guidance, "step_counts": [2, 4], "intervals": _interval_bounds(kind)}
    stated |= {"guidance": kind.guidance, "negative_prompt": NEGATIVE_PROMPT}
    return stated | ({"low_noise_guidance": kind.low_noise_guidance} if kind.low_noise_guidance else {})


def write_model(
    folder: Path, kind: Kind, few_step: bool, *, heads: int = 2, head_dim: int = 128, text_dim: int = 4096
) -> Path:
    """Without a text encoder or a VAE. It is sampled by Euler, which ComfyUI and diffusers compute alike."""
    torch.manual_seed(1)
    for suffix in kind.suffixes:
        _transformer(kind, heads, head_dim, text_dim).save_pretrained(folder / f"transformer{suffix}")
        _write_router(folder / f"sla2{suffix}", heads, head_dim)
        if few_step:
            weight = 0.02 * torch.randn(INTERVALS, 4 * kind.outputs, heads * head_dim)
            layers = {"interval_layers.weight": weight, "interval_layers.bias": 0.1 * torch.randn(weight.shape[:2])}
            save_file(layers, folder / f"intervals{suffix}.safetensors", {"format_version": "1"})
    (folder / "sampling.json").write_text(json.dumps(_sampling(kind, few_step)))
    (folder / "model_index.json").write_text(json.dumps({"boundary_ratio": kind.boundary}))
    return folder


def read_exported(file: Path) -> dict[str, torch.Tensor]:
    """The weights of a file for ComfyUI, in float32 and under diffusers' names."""
    stored = load_file(file)
    weights = {name: x.float() for name, x in stored.items() if "scale" not in name}
    for name, scale in stored.items():
        if name.endswith(".scale_weight"):
            weights[name.replace("scale_weight", "weight")] *= scale
    state: dict[str, torch.Tensor] = convert_wan_transformer_to_diffusers(weights)
    return state


def picture_latents(shape: tuple[int, ...]) -> torch.Tensor:
    """What every picture is encoded to."""
    return torch.randn(shape, generator=torch.Generator().manual_seed(2))


class _PictureEncoder(torch.nn.Module):
    """Stands in for the VAE."""

    dtype, device = torch.float32, torch.device("cpu")

    def __init__(self, kind: Kind) -> None:
        super().__init__()
        self.unused = torch.nn.Parameter(torch.zeros(1))
        strides = {"scale_factor_temporal": 4, "scale_factor_spatial": kind.token_side // 2}
        channels = kind.outputs
        self.config = SimpleNamespace(
            z_dim=channels, latents_mean=[0] * channels, latents_std=[1] * channels, **strides
        )

    def encode(self, video: torch.Tensor) -> SimpleNamespace:
        sides = (side // self.config.scale_factor_spatial for side in video.shape[3:])
        return SimpleNamespace(latents=picture_latents((1, self.config.z_dim, (video.shape[2] + 3) // 4, *sides)))


def load_pipeline(folder: Path, kind: Kind, with_picture: bool = False) -> Any:
    """A stock one, to be called with embeddings and for latents."""
    stock: Any = diffusers.WanImageToVideoPipeline if with_picture else diffusers.WanPipeline
    names = [f"transformer{suffix}" for suffix in kind.suffixes]
    pipeline = stock(
        tokenizer=None,
        text_encoder=None,
        vae=_PictureEncoder(kind) if with_picture or kind.outputs == 48 else None,
        scheduler=diffusers.UniPCMultistepScheduler(
            prediction_type="flow_prediction", use_flow_sigmas=True, flow_shift=kind.shift
        ),
        boundary_ratio=kind.boundary,
        expand_timesteps=kind.outputs == 48,
        **{name: diffusers.WanTransformer3DModel.from_pretrained(folder / name) for name in names},
    )
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def embeddings(text_dim: int) -> dict[str, torch.Tensor]:
    generator = torch.Generator().manual_seed(3)
    return {
        key: torch.randn(1, 8, text_dim, generator=generator) for key in ("prompt_embeds", "negative_prompt_embeds")
    }


def generate(pipeline: Any, seed: int = 0, **settings: Any) -> torch.Tensor:
    first = pipeline.transformer_2 if pipeline.transformer is None else pipeline.transformer
    if isinstance(pipeline, diffusers.WanImageToVideoPipeline):
        settings["image"] = torch.zeros(1, 3, 32, 32)
    settings |= embeddings(first.config.text_dim)
    latents: torch.Tensor = pipeline(generator=torch.Generator().manual_seed(seed), output_type="latent", **settings)[0]
    return latents


def difference(latents: torch.Tensor, expected: torch.Tensor) -> float:
    """The largest, as a share of the largest value."""
    return float((latents - expected).abs().max() / expected.abs().max())
