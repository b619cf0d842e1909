"""Makes the linear layers of a transformer's blocks multiply in 8 bits."""

import functools
import warnings
from typing import Any, Literal

import torch

from sla2._hooks import has_unknown_hooks, hooks_of, own_forward, replace_forward

LinearQuantization = Literal["auto", "none", "int8"]

_FLOATS = (torch.float32, torch.bfloat16, torch.float16)


def _is_plain(weight: torch.Tensor, dtype: torch.dtype) -> bool:
    """Quantized and sharded weights are of subclasses."""
    return type(weight) in (torch.nn.Parameter, torch.Tensor) and dtype in _FLOATS


class Int8Linear(torch.nn.Linear):
    """A class and not a hook, so that copies and torch.compile keep it."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        # An unknown hook keeps this method bound after the layer has had its own class back.
        if type(self) is torch.nn.Linear:
            return torch.nn.Linear.forward(self, input)
        # Tracing has subclasses of its own.
        if not torch.compiler.is_compiling() and not _is_plain(self.weight, self.weight.dtype):
            raise ValueError("A layer was quantized after sla2.apply had made it 8-bit; apply again with linear='none'")
        result: torch.Tensor = torch.ops.sla2.int8_linear(input.to(self.weight.dtype), self.weight, self.bias)
        return result


def _layers_of(part: Any) -> list[torch.nn.Linear]:
    """Those of LoRAs stay as they are."""
    modules = part.named_modules()
    return [module for name, module in modules if isinstance(module, torch.nn.Linear) and ".lora_" not in name]


def _dtype_in_use(layer: torch.nn.Linear) -> torch.dtype:
    return getattr(hooks_of(layer).get("layerwise_casting"), "compute_dtype", layer.weight.dtype)


def _obstacle(layers: list[torch.nn.Linear]) -> str | None:
    for layer in layers:
        if type(layer) not in (torch.nn.Linear, Int8Linear) or not _is_plain(layer.weight, _dtype_in_use(layer)):
            return "they are quantized or sharded already"
        if has_unknown_hooks(layer):
            return "they have another library's hooks; call sla2.apply before that library"
    return None


def chooses_int8(transformer: Any, asked: LinearQuantization, was_trained: bool) -> bool:
    if asked not in ("auto", "none", "int8"):
        raise ValueError(f"linear is one of auto, none, int8, not {asked!r}")
    if asked == "none" or (asked == "auto" and not was_trained):
        return False
    layers = _layers_of(transformer.blocks)
    obstacle = _obstacle(layers)
    if asked == "int8":
        if obstacle:
            raise ValueError(f"The linear layers cannot multiply in 8 bits, since {obstacle}")
        return True
    weight, config = layers[0].weight, transformer.config
    sizes = (config.num_attention_heads * config.attention_head_dim, config.ffn_dim)
    if not obstacle and not torch.ops.sla2.int8_is_faster(weight.device, _dtype_in_use(layers[0]), *sizes):
        obstacle = f"8 bits would be no faster on {weight.device}; linear='int8' rounds them"
    if obstacle:
        warnings.warn(f"The linear layers are not rounded, since {obstacle}", stacklevel=4)
    return not obstacle


def _set_class(part: Any, linear: type[torch.nn.Linear]) -> None:
    for layer in _layers_of(part):
        if type(layer) in (torch.nn.Linear, Int8Linear):
            earlier = own_forward(layer)
            layer.__class__ = linear
            replace_forward(layer, earlier, own_forward(layer))


def _fuse_in_int8(attention: Any) -> None:
    """Fusing makes new layers. Weights are rounded row by row, so those compute what their parts did."""
    type(attention).fuse_projections(attention)
    _set_class(attention, Int8Linear)


def set_int8(transformer: Any, is_on: bool) -> None:
    _set_class(transformer.blocks, Int8Linear if is_on else torch.nn.Linear)
    for attention in (module for module in transformer.blocks.modules() if hasattr(module, "fuse_projections")):
        if is_on:
            attention.fuse_projections = functools.partial(_fuse_in_int8, attention)
        else:
            vars(attention).pop("fuse_projections", None)
