"""Makes diffusers' Wan transformer attend with SLA2."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch

from sla2._operator import Quantization, attention
from sla2._router import QUERY_BLOCK, Grid, Router, query_blocks, read_router, resample_alpha


class _Routing:
    """The router's tensors for the grid and device of the forward pass that is under way.

    They are no buffers of the model, which would cast them to its own type and save them with its weights.
    """

    def __init__(self, router: Router) -> None:
        self.router = router
        self.proj_q, self.proj_k, self.alpha_logit = router.proj_q, router.proj_k, router.alpha_logit
        self._prepared: tuple[Grid, torch.device] | None = None

    def before_forward(self, _transformer: torch.nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        latents = args[0] if args else kwargs["hidden_states"]
        frames, height, width = latents.shape[2:]
        wanted = ((frames, height // 2, width // 2), latents.device)
        if wanted != self._prepared:
            with torch.inference_mode(False):
                self.proj_q = self.router.proj_q.to(latents.device)
                self.proj_k = self.router.proj_k.to(latents.device)
                self.alpha_logit = self._alpha_for(wanted[0]).to(latents.device)
            self._prepared = wanted

    def _alpha_for(self, grid: Grid) -> torch.Tensor:
        alpha_logit, trained = self.router.alpha_logit, self.router.grid
        if trained is None:
            if alpha_logit.shape[-1] == query_blocks(grid):
                return alpha_logit
            # Without a grid, all that is known of a token is its place in raster order.
            trained, grid = (1, 1, alpha_logit.shape[-1] * QUERY_BLOCK), (1, 1, grid[0] * grid[1] * grid[2])
        if trained == grid:
            return alpha_logit
        old, new = ("x".join(map(str, sides)) for sides in (trained, grid))
        warnings.warn(f"The router was trained on {old} tokens; its alpha is resampled to {new}", stacklevel=1)
        return resample_alpha(alpha_logit, trained, grid)


def _rotate(heads: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor) -> torch.Tensor:
    """Turns each pair of channels. diffusers' tables hold each angle twice."""
    quarter_turn = torch.stack((-heads[..., 1::2], heads[..., 0::2]), dim=-1).flatten(-2)
    return (heads * cos + quarter_turn * sin).to(heads.dtype)


class _Processor:
    """Stands in for WanAttnProcessor in one self-attention layer."""

    def __init__(self, routing: _Routing, layer: int, quantization: Quantization) -> None:
        self.routing = routing
        self.layer = layer
        self.quantization = quantization

    def __call__(
        self,
        attn: Any,
        hidden_states: torch.Tensor,
        encoder_hidden_states: None,
        attention_mask: None,
        rotary_emb: tuple[torch.Tensor, torch.Tensor],
    ) -> torch.Tensor:
        if encoder_hidden_states is not None or attention_mask is not None:
            raise ValueError("SLA2 is self-attention without a mask")
        if attn.fused_projections:
            q, k, v = attn.to_qkv(hidden_states).chunk(3, dim=-1)
        else:
            q, k, v = attn.to_q(hidden_states), attn.to_k(hidden_states), attn.to_v(hidden_states)
        q, k, v = (x.unflatten(2, (attn.heads, -1)) for x in (attn.norm_q(q), attn.norm_k(k), v))
        q, k, v = (x.to(v.dtype).transpose(1, 2) for x in (_rotate(q, *rotary_emb), _rotate(k, *rotary_emb), v))
        routing, layer = self.routing, self.layer
        router = routing.proj_q[layer], routing.proj_k[layer], routing.alpha_logit[layer]
        heads = attention(q, k, v, *router, routing.router.sparsity, self.quantization)
        result: torch.Tensor = attn.to_out[0](heads.transpose(1, 2).flatten(2))
        return result


def apply(pipeline: Any, path: str | os.PathLike[str], quantization: Quantization | None = None) -> None:
    """Makes a WanPipeline, or a WanTransformer3DModel, attend with the SLA2 router of an exported model.

    The pipeline's weights are left alone: load it from the same folder, whose weights were tuned for that router.
    `quantization` replaces the mode that the model was trained with. Applying again replaces the router.
    """
    transformer = getattr(pipeline, "transformer", pipeline)
    if not all(hasattr(transformer, name) for name in ("blocks", "rope", "patch_embedding")):
        raise TypeError(f"sla2.apply needs a WanPipeline or a WanTransformer3DModel, not {type(pipeline).__name__}")
    router = read_router(Path(path))
    config = transformer.config
    sizes = (config.num_layers, config.num_attention_heads, config.attention_head_dim)
    if router.proj_q.shape[:3] != sizes:
        raise ValueError(
            f"the router in {path} is for (layers, heads, head size) of {tuple(router.proj_q.shape[:3])}, "
            f"but the model has {sizes}"
        )

    routing = _Routing(router)
    for layer, block in enumerate(transformer.blocks):
        block.attn1.set_processor(_Processor(routing, layer, quantization or router.quantization))
    if hasattr(transformer, "sla2_hook"):
        transformer.sla2_hook.remove()
    transformer.sla2_hook = transformer.register_forward_pre_hook(routing.before_forward, with_kwargs=True)
