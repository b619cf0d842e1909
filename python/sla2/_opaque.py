"""A layer's attention as one operator that torch.compile does not look into.

Traced, the tile order, the resampling and most methods would tie a graph to one size of video, and a compiled function
may have only eight graphs. For the same reason the router, the layer and the grid arrive as tensors, not as numbers.
"""

import weakref
from typing import Any

import torch

_attentions: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
# The operators read numbers on the host, and copy a router to the device when the size changes.
_TAGS = (torch.Tag.cudagraph_unsafe,)


def as_tensor(number: int) -> torch.Tensor:
    return torch.tensor([number], device="cpu")


def key_of(attention: Any) -> torch.Tensor:
    """What the operator finds a `SparseAttention` by, for as long as that lives."""
    _attentions[id(attention)] = attention
    return as_tensor(id(attention))


def _attend(
    q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, key: torch.Tensor, layer: torch.Tensor, grid: torch.Tensor
) -> torch.Tensor:
    """`SparseAttention.attend`. Only the shape of `grid` counts."""
    heads: torch.Tensor = _attentions[int(key)].attend(int(layer), tuple(grid.shape), q, k, v)
    return heads.contiguous()


def _gradients(
    grad: torch.Tensor,
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    key: torch.Tensor,
    layer: torch.Tensor,
    grid: torch.Tensor,
) -> list[torch.Tensor]:
    # An operator runs below autograd, which this turns on again and enable_grad does not.
    with torch.inference_mode(False):
        q, k, v = (x.detach().requires_grad_() for x in (q, k, v))
        return [x.contiguous() for x in torch.autograd.grad(_attend(q, k, v, key, layer, grid), (q, k, v), grad)]


def _save_inputs(ctx: Any, inputs: tuple[torch.Tensor, ...], output: torch.Tensor) -> None:
    ctx.save_for_backward(*inputs)


def _backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
    return *_attend_backward(grad, *ctx.saved_tensors), None, None, None


attend = torch.library.custom_op("sla2_python::attend", _attend, mutates_args=(), tags=_TAGS)
attend.register_fake(lambda q, *_: q.new_empty(q.shape))
attend.register_autograd(_backward, setup_context=_save_inputs)

_attend_backward = torch.library.custom_op("sla2_python::attend_backward", _gradients, mutates_args=(), tags=_TAGS)
_attend_backward.register_fake(lambda grad, *_: [grad.new_empty(grad.shape) for _ in range(3)])
