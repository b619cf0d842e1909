"""Makes diffusers' Wan transformer attend with SLA2."""

import math
import warnings
from typing import Any

import torch
import torch.distributed as dist

from sla2 import _opaque, _parallel
from sla2._router import Grid
from sla2._routing import Routing


class SparseAttention:
    """What a transformer's self-attention layers share, and what they had before."""

    def __init__(self, transformer: Any, routing: Routing) -> None:
        self.routing = routing
        self.key = _opaque.key_of(self)
        # Its shape is the grid of the latest forward pass.
        self.grid = torch.empty(0)
        self._transformer = transformer
        self._earlier: dict[int, Any] = {}
        self._hooks = [
            transformer.register_forward_pre_hook(self._prepare, with_kwargs=True),
            # The rotary embedding is given the latents first, and within the graph of a compiled transformer.
            transformer.rope.register_forward_hook(self._note_grid),
        ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The original's key would not find a copy.
        vars(self).update(state)
        self.key = _opaque.key_of(self)

    def set_processors(self) -> None:
        for layer, block in enumerate(self._transformer.blocks):
            if not isinstance(block.attn1.processor, _Processor):
                self._earlier[layer] = block.attn1.processor
            _hand_over(block.attn1, _Processor(self, layer))

    def restore(self) -> None:
        for hook in self._hooks:
            hook.remove()
        for layer, processor in self._earlier.items():
            _hand_over(self._transformer.blocks[layer].attn1, processor)
        _parallel.restore_shares(self._transformer)

    def attend(self, layer: int, grid: Grid, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
        """q, k, v and the result are [batch, this rank's tokens, heads, dim]."""
        config, group, tokens = self._transformer.config, _parallel.group_of(self._transformer), math.prod(grid)
        own_tokens = tokens if group is None else _parallel.shares(tokens, group)[dist.get_rank(group)]
        if q.shape[1:] != (expected := (own_tokens, config.num_attention_heads, config.attention_head_dim)):
            raise ValueError(
                f"Block {layer} was given (tokens, heads, head size) of {tuple(q.shape[1:])}, not {expected}. SLA2 "
                "follows no other split than the context parallelism of enable_parallelism, with Wan's own plan"
            )
        if group is None:
            return self.routing.attend(layer, grid, q, k, v)
        return _parallel.attend_together(group, self.routing, layer, grid, q, k, v)

    def _grid_of(self, latents: torch.Tensor) -> list[int]:
        return [side // patch for side, patch in zip(latents.shape[2:], self._transformer.rope.patch_size, strict=True)]

    def _prepare(self, transformer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """Sees to what may have been done to the transformer since `apply`."""
        is_whole = all(isinstance(block.attn1.processor, _Processor) for block in transformer.blocks)
        # A warning would break the graph.
        if not is_whole and not torch.compiler.is_compiling():
            message = "A block's attention processor was replaced after sla2.apply, and may not use the router"
            warnings.warn(f"{message}; call sla2.apply again, or sla2.remove", stacklevel=1)
        if (group := _parallel.group_of(transformer)) is not None:
            _parallel.check_caches(transformer)
            if math.prod(self._grid_of(args[0] if args else kwargs["hidden_states"])) % dist.get_world_size(group):
                _parallel.allow_uneven_shares(transformer, self._gather)

    def _gather(self, proj_out: Any, output: torch.Tensor) -> torch.Tensor:
        return _parallel.gather(self._transformer, output, self.grid.numel())

    def _note_grid(self, rope: Any, args: tuple[torch.Tensor], tables: tuple[Any, Any]) -> None:
        self.grid = args[0].new_zeros(self._grid_of(args[0]), dtype=torch.bool)
        # Gradient checkpointing runs a block again, perhaps after a pass at another size, but with the same tables.
        tables[0].sla2_grid = self.grid


def _hand_over(attention: Any, processor: Any) -> None:
    """diffusers keeps these settings on whichever processor a layer has when they are made."""
    for name in ("_attention_backend", "_parallel_config"):
        if hasattr(attention.processor, name) and hasattr(processor, name):
            setattr(processor, name, getattr(attention.processor, name))
    attention.set_processor(processor)


def _rotate(heads: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor) -> torch.Tensor:
    """Turns each pair of channels. diffusers' tables hold each angle twice."""
    quarter_turn = torch.stack((-heads[..., 1::2], heads[..., 0::2]), dim=-1).flatten(-2)
    return (heads * cos + quarter_turn * sin).to(heads.dtype)


class _Processor:
    """Stands in for WanAttnProcessor in one self-attention layer."""

    # Only kept for the processor that comes back.
    _attention_backend = None
    _parallel_config = None

    def __init__(self, shared: SparseAttention, layer: int) -> None:
        self.shared = shared
        self.layer = _opaque.as_tensor(layer)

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
        q, k = (_rotate(x, *rotary_emb).to(v.dtype) for x in (q, k))
        # Tables that were copied to another device have none.
        grid = getattr(rotary_emb[0], "sla2_grid", self.shared.grid)
        if torch.compiler.is_compiling():
            heads = _opaque.attend(q, k, v, self.shared.key, self.layer, grid)
        else:
            # The opaque operator's backward pass has to attend once more.
            heads = self.shared.attend(int(self.layer), tuple(grid.shape), q, k, v)
        result: torch.Tensor = attn.to_out[0](heads.flatten(2))
        return result
