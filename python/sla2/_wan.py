"""Makes diffusers' Wan transformer attend with SLA2."""

import os
import warnings
from pathlib import Path
from typing import Any, cast

import torch

from sla2._guidance import set_guidance, trained_guidance
from sla2._operator import Quantization
from sla2._router import QUERY_BLOCK, Grid, Router, query_blocks, read_router, resample_alpha, token_order


class _Routing:
    """The router's tensors for the grid and device of the forward pass that is under way.

    They are no buffers of the model, which would cast them to its own type and save them with its weights.
    """

    def __init__(self, router: Router, quantization: Quantization) -> None:
        self.router = router
        self.quantization = quantization
        self.tensors = router.tensors
        self.grid: Grid = ()
        self.order = self.places = torch.empty(0)
        self._device: torch.device | None = None

    def before_forward(self, transformer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        latents = args[0] if args else kwargs["hidden_states"]
        grid = tuple(
            side // patch for side, patch in zip(latents.shape[2:], transformer.config.patch_size, strict=True)
        )
        if (grid, latents.device) == (self.grid, self._device):
            return
        with torch.inference_mode(False):
            tensors = dict(self.router.tensors)
            if "alpha_logit" in tensors:
                tensors["alpha_logit"] = self._alpha_for(grid)
            self.tensors = {name: tensor.to(latents.device) for name, tensor in tensors.items()}
            if self.router.tiles:
                self.order = token_order(grid, tiles=True).to(latents.device)
                self.places = self.order.argsort()
        self.grid, self._device = grid, latents.device

    def attend(self, layer: int, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        if not self.router.tiles:
            return self._attend_in_order(layer, q, k, v)
        return self._attend_in_order(layer, *(x[:, :, self.order] for x in (q, k, v)))[:, :, self.places]

    def _attend_in_order(self, layer: int, *qkv: torch.Tensor) -> torch.Tensor:
        weights = [tensor[layer] for tensor in self.tensors.values()]
        settings = self.grid, layer, self.router.sparsity[layer], self.quantization
        heads = torch.ops.sla2.method(*qkv, self.router.method, list(self.tensors), weights, *settings)
        return cast(torch.Tensor, heads)

    def _alpha_for(self, grid: Grid) -> torch.Tensor:
        alpha_logit, trained = self.router.tensors["alpha_logit"], self.router.grid
        if trained is None:
            if alpha_logit.shape[-1] == query_blocks(grid):
                return alpha_logit
            # Without a grid, all that is known of a token is its place in raster order.
            trained, grid = (1, 1, alpha_logit.shape[-1] * QUERY_BLOCK), (1, 1, grid[0] * grid[1] * grid[2])
        if trained == grid:
            return alpha_logit
        old, new = ("x".join(map(str, sides)) for sides in (trained, grid))
        warnings.warn(f"The router was trained on {old} tokens; its alpha is resampled to {new}", stacklevel=1)
        return resample_alpha(alpha_logit, trained, grid, self.router.tiles)


def _rotate(heads: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor) -> torch.Tensor:
    """Turns each pair of channels. diffusers' tables hold each angle twice."""
    quarter_turn = torch.stack((-heads[..., 1::2], heads[..., 0::2]), dim=-1).flatten(-2)
    return (heads * cos + quarter_turn * sin).to(heads.dtype)


class _Processor:
    """Stands in for WanAttnProcessor in one self-attention layer."""

    def __init__(self, routing: _Routing, layer: int) -> None:
        self.routing = routing
        self.layer = layer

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
        heads = self.routing.attend(self.layer, q, k, v)
        result: torch.Tensor = attn.to_out[0](heads.transpose(1, 2).flatten(2))
        return result


def apply(pipeline: Any, path: str | os.PathLike[str], quantization: Quantization | None = None) -> None:
    """Makes a WanPipeline, or a WanTransformer3DModel, attend as an exported model was tuned to.

    The pipeline's weights are left alone: load it from the same folder, whose weights were tuned for that router.
    `quantization` replaces the mode that the model was trained with. Applying again replaces the router.
    If the model has its guidance trained in, the pipeline then takes one pass a step.
    """
    transformer = getattr(pipeline, "transformer", pipeline)
    if not all(hasattr(transformer, name) for name in ("blocks", "rope", "patch_embedding")):
        raise TypeError(f"sla2.apply needs a WanPipeline or a WanTransformer3DModel, not {type(pipeline).__name__}")
    router = read_router(Path(path))
    config = transformer.config
    sizes = (config.num_layers, config.num_attention_heads, config.attention_head_dim)
    matrices = [tuple(tensor.shape[:3]) for tensor in router.tensors.values() if tensor.dim() == 4]
    trained = matrices[0] if matrices else (len(router.sparsity), *sizes[1:])
    if trained != sizes:
        raise ValueError(
            f"the router in {path} is for (layers, heads, head size) of {trained}, but the model has {sizes}"
        )
    is_quantized = torch.ops.sla2.is_quantized(router.method)
    if quantization not in (None, "none") and not is_quantized:
        raise ValueError(f"quantization is for SLA2, and the model in {path} uses {router.method}")

    guidance = trained_guidance(Path(path))
    if pipeline is not transformer:
        set_guidance(pipeline, guidance)
    elif guidance:
        warnings.warn(f"The model has guidance of {guidance} trained in; sample it without any", stacklevel=2)

    routing = _Routing(router, (quantization or router.quantization) if is_quantized else "none")
    for layer, block in enumerate(transformer.blocks):
        block.attn1.set_processor(_Processor(routing, layer))
    if hasattr(transformer, "sla2_hook"):
        transformer.sla2_hook.remove()
    transformer.sla2_hook = transformer.register_forward_pre_hook(routing.before_forward, with_kwargs=True)
