"""Makes the linear layers of a transformer's blocks multiply in 8 bits."""

import warnings
from typing import Any, Literal

import torch

LinearQuantization = Literal["auto", "none", "int8"]

_FLOATS = (torch.float32, torch.bfloat16, torch.float16)


class Int8Linear(torch.nn.Linear):
    """A class and not a hook, so that copies and torch.compile keep it."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        # Offloading keeps this method bound after the layer has had its own class back.
        if type(self) is torch.nn.Linear:
            return torch.nn.Linear.forward(self, input)
        result: torch.Tensor = torch.ops.sla2.int8_linear(input.to(self.weight.dtype), self.weight, self.bias)
        return result


def _layers_of(transformer: Any) -> list[torch.nn.Linear]:
    """Those of LoRAs stay as they are."""
    modules = transformer.blocks.named_modules()
    return [module for name, module in modules if isinstance(module, torch.nn.Linear) and ".lora_" not in name]


def _obstacle(layers: list[torch.nn.Linear]) -> str | None:
    for layer in layers:
        is_plain = type(layer.weight) in (torch.nn.Parameter, torch.Tensor) and layer.weight.dtype in _FLOATS
        if type(layer) not in (torch.nn.Linear, Int8Linear) or not is_plain:
            return "they are quantized or sharded already"
        # Offloading has bound the earlier method.
        if "forward" in vars(layer):
            return "they have hooks; call sla2.apply before offloading them"
    return None


def chooses_int8(transformer: Any, asked: LinearQuantization, was_trained: bool) -> bool:
    if asked not in ("auto", "none", "int8"):
        raise ValueError(f"linear is one of auto, none, int8, not {asked!r}")
    if asked == "none" or (asked == "auto" and not was_trained):
        return False
    layers = _layers_of(transformer)
    obstacle = _obstacle(layers)
    if asked == "int8":
        if obstacle:
            raise ValueError(f"The linear layers cannot multiply in 8 bits, since {obstacle}")
        return True
    weight, config = layers[0].weight, transformer.config
    sizes = (config.num_attention_heads * config.attention_head_dim, config.ffn_dim)
    if not obstacle and not torch.ops.sla2.int8_is_faster(weight.device, weight.dtype, *sizes):
        obstacle = f"8 bits would be no faster on {weight.device}; linear='int8' rounds them"
    if obstacle:
        warnings.warn(f"The linear layers are not rounded, since {obstacle}", stacklevel=4)
    return not obstacle


def set_int8(transformer: Any, is_on: bool) -> None:
    for layer in _layers_of(transformer):
        if type(layer) in (torch.nn.Linear, Int8Linear):
            layer.__class__ = Int8Linear if is_on else torch.nn.Linear
