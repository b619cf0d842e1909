"""What the tests of diffusers' features share."""

from unittest import mock

import torch
from diffusers import hooks
from diffusers.models.transformers import transformer_wan
from safetensors.torch import load_file

from model import tiny_wan

# Each is set so that it skips work within four steps.
CACHES = {
    "first block": lambda _: hooks.FirstBlockCacheConfig(threshold=10),
    "pyramid broadcast": lambda pipeline: hooks.PyramidAttentionBroadcastConfig(
        spatial_attention_block_skip_range=3,
        spatial_attention_timestep_skip_range=(0, 990),
        current_timestep_callback=lambda: pipeline.current_timestep,
    ),
    # Wan's pipelines guide in two passes, and FasterCache otherwise expects both in one batch.
    "faster": lambda pipeline: hooks.FasterCacheConfig(
        is_guidance_distilled=True,
        spatial_attention_timestep_skip_range=(0, 990),
        current_timestep_callback=lambda: pipeline.current_timestep,
    ),
    "mag": lambda _: hooks.MagCacheConfig(mag_ratios=[1.0] * 4, num_inference_steps=4, max_skip_steps=1),
    "sea": lambda _: hooks.SeaCacheConfig(threshold=10),
    # Its default patterns match none of Wan's layers.
    "taylorseer": lambda _: hooks.TaylorSeerCacheConfig(
        disable_cache_before_step=1, cache_identifiers=[r"blocks\.\d+\.attn1"], taylor_factors_dtype=None
    ),
    "taylorseer lite": lambda _: hooks.TaylorSeerCacheConfig(
        disable_cache_before_step=1, use_lite_mode=True, taylor_factors_dtype=None
    ),
}


def predict(transformer, grid=(3, 9, 10)):
    torch.manual_seed(0)
    latents, text = torch.randn(1, 16, grid[0], 2 * grid[1], 2 * grid[2]), torch.randn(1, 8, tiny_wan.TEXT_DIM)
    return transformer(latents, torch.tensor([999.9]), text).sample


class OperatorInStockProcessor(transformer_wan.WanAttnProcessor):
    """The converted model without `apply`."""

    def __init__(self, model, layer):
        router = load_file(model / "sla2/router.safetensors")
        self.weights = [router[f"blocks.{layer}.{name}"] for name in ("proj_q", "proj_k", "alpha_logit")]

    def attend(self, *qkv, **_):
        return torch.ops.sla2.attention(*(x.transpose(1, 2) for x in qkv), *self.weights, 0.6, "none").transpose(1, 2)

    def __call__(self, *args):
        with mock.patch.object(transformer_wan, "dispatch_attention_fn", self.attend):
            return super().__call__(*args)


def convert_without_apply(transformer, model):
    for layer, block in enumerate(transformer.blocks):
        block.attn1.set_processor(OperatorInStockProcessor(model, layer))
    return transformer
