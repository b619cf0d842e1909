"""Makes diffusers' Wan transformer attend with SLA2."""

from typing import Any

import torch

from sla2 import _opaque
from sla2._routing import Routing


class SparseAttention:
    """What a transformer's self-attention layers share, and what they had before."""

    def __init__(self, transformer: Any, routing: Routing) -> None:
        self.route_by(routing)
        # Its shape is the grid of the forward pass that is under way.
        self.grid = torch.empty(0)
        self._earlier: dict[int, Any] = {}
        # The rotary embedding is given the latents first, and within the graph of a compiled transformer.
        self._hook = transformer.rope.register_forward_pre_hook(self._note_grid)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A copy has a routing of its own, which the original's key would not find.
        vars(self).update(state)
        self.route_by(self.routing)

    def route_by(self, routing: Routing) -> None:
        self.routing = routing
        self.key = _opaque.key_of(routing)

    def set_processors(self, transformer: Any) -> None:
        for layer, block in enumerate(transformer.blocks):
            if not isinstance(block.attn1.processor, _Processor):
                self._earlier[layer] = block.attn1.processor
            block.attn1.set_processor(_Processor(self, layer))

    def restore(self, transformer: Any) -> None:
        self._hook.remove()
        for layer, processor in self._earlier.items():
            transformer.blocks[layer].attn1.set_processor(processor)

    def _note_grid(self, rope: Any, args: tuple[torch.Tensor]) -> None:
        (latents,) = args
        sides = [side // patch for side, patch in zip(latents.shape[2:], rope.patch_size, strict=True)]
        self.grid = latents.new_zeros(sides, dtype=torch.bool)


def _rotate(heads: torch.Tensor, cos: torch.Tensor, sin: torch.Tensor) -> torch.Tensor:
    """Turns each pair of channels. diffusers' tables hold each angle twice."""
    quarter_turn = torch.stack((-heads[..., 1::2], heads[..., 0::2]), dim=-1).flatten(-2)
    return (heads * cos + quarter_turn * sin).to(heads.dtype)


class _Processor:
    """Stands in for WanAttnProcessor in one self-attention layer."""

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
        if torch.compiler.is_compiling():
            heads = _opaque.attend(q, k, v, self.shared.key, self.layer, self.shared.grid)
        else:
            # The opaque operator's backward pass has to attend once more.
            heads = self.shared.routing.attend(int(self.layer), tuple(self.shared.grid.shape), q, k, v)
        result: torch.Tensor = attn.to_out[0](heads.flatten(2))
        return result
