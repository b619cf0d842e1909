"""Tells whether a transformer has the weights that are stored with a router."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

from sla2._hooks import hooks_of

# Linear layers, because training with a LoRA changes nothing else.
_LINEARS = ("attn1.to_q", "attn1.to_v", "ffn.net.2")
_ROWS = 64
FLOATS = (torch.float64, torch.float32, torch.bfloat16, torch.float16)


def _is_offloaded_to_disk(transformer: Any) -> bool:
    """diffusers' group offloading then leaves uninitialised tensors behind, which look like any others."""
    groups = [getattr(hook, "group", None) for module in transformer.modules() for hook in hooks_of(module).values()]
    return any(getattr(group, "offload_to_disk_path", None) for group in groups)


def _live_weights(transformer: Any) -> dict[str, torch.Tensor]:
    """A few weights, leaving out those whose values cannot be read as they are."""
    if getattr(transformer, "hf_quantizer", None) or _is_offloaded_to_disk(transformer):
        return {}
    layers = len(transformer.blocks)
    weights = {}
    for name in (f"blocks.{layer}.{linear}" for layer in (0, layers // 2, layers - 1) for linear in _LINEARS):
        weight: Any = getattr(transformer.get_submodule(name), "weight", None)
        # Quantized and sharded weights are of subclasses.
        if type(weight) in (torch.nn.Parameter, torch.Tensor) and weight.dtype in FLOATS and not weight.is_meta:
            weights[f"{name}.weight"] = weight.detach()
    return weights


def _stored_rows(folder: Path, weights: dict[str, torch.Tensor]) -> dict[str, list[torch.Tensor]]:
    """The first rows of those weights, from each shard or variant that has them unquantized."""
    found = defaultdict(list)
    for path in folder.glob("*.safetensors"):
        try:
            with safe_open(path, framework="pt") as file:
                for name in weights.keys() & file.keys():
                    stored = file.get_slice(name)
                    if tuple(stored.get_shape()) == weights[name].shape and (rows := stored[:_ROWS]).dtype in FLOATS:
                        found[name].append(rows)
        except (OSError, SafetensorError):
            # Such as a pointer of Git LFS. The router does not need the file.
            continue
    return found


def same_but_for_casts(live: torch.Tensor, stored: torch.Tensor) -> bool:
    """Exact, since a short fine-tuning moves weights by less than any tolerance that admits bfloat16."""
    was_cast = any(torch.equal(stored.to(between).to(live.dtype), live) for between in FLOATS)
    return was_cast or torch.equal(live.to(stored.dtype), stored)


def differing_weight(transformer: Any, folder: Path) -> str | None:
    """The name of a weight that is not the folder's. None if all agree, or none can be compared."""
    weights = _live_weights(transformer)
    for name, variants in sorted(_stored_rows(folder, weights).items()):
        live = weights[name][:_ROWS].cpu()
        if not any(same_but_for_casts(live, stored) for stored in variants):
            return name
    return None
