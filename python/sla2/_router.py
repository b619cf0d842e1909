"""The router and settings of an exported model. model/router.cpp writes them, and resamples alpha the same way."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import torch
from safetensors import safe_open

from sla2._operator import Quantization

FORMAT_VERSION = 1
QUERY_BLOCK = 128

Grid = tuple[int, ...]


@dataclass(frozen=True)
class Router:
    sparsity: float
    quantization: Quantization
    grid: Grid | None
    # Each is [layers, heads, ...].
    proj_q: torch.Tensor
    proj_k: torch.Tensor
    alpha_logit: torch.Tensor


def _check_version(path: Path, version: object) -> None:
    if str(version) != str(FORMAT_VERSION):
        raise ValueError(f"{path} has format version {version}, but this sla2 reads {FORMAT_VERSION}")


def read_router(model: Path) -> Router:
    config_path = model / "sla2" / "config.json"
    router_path = model / "sla2" / "router.safetensors"
    if not config_path.is_file():
        raise FileNotFoundError(f"{model} has no sla2/config.json; give the model folder of a finished job")
    config = json.loads(config_path.read_text())
    _check_version(config_path, config.get("format_version"))
    if config["method"] != "sla2" or config["quantization"] not in get_args(Quantization):
        raise ValueError(f"{config_path} names an unknown method or quantization")

    with safe_open(router_path, framework="pt") as file:
        metadata = file.metadata() or {}
        _check_version(router_path, metadata.get("format_version"))
        if (float(metadata["sparsity"]), metadata.get("grid")) != (config["sparsity"], config["grid"]):
            raise ValueError(f"{config_path} names another sparsity or grid than its router was trained for")
        layers = range(len(file.keys()) // 3)
        tensors = {
            name: torch.stack([file.get_tensor(f"blocks.{layer}.{name}") for layer in layers])
            for name in ("proj_q", "proj_k", "alpha_logit")
        }
    grid = tuple(int(side) for side in config["grid"].split("x")) if config["grid"] else None
    return Router(float(config["sparsity"]), config["quantization"], grid, **tensors)


def query_blocks(grid: Grid) -> int:
    return (math.prod(grid) + QUERY_BLOCK - 1) // QUERY_BLOCK


def resample_alpha(alpha_logit: torch.Tensor, source: Grid, target: Grid) -> torch.Tensor:
    """Gives each query block of `target` the mean logit of the places that its tokens have in `source`."""
    nearest = torch.zeros((), dtype=torch.int64)
    for old_side, new_side in zip(source, target, strict=True):
        nearest = nearest[..., None] * old_side + (2 * torch.arange(new_side) + 1) * old_side // (2 * new_side)
    blocks = torch.split(nearest.flatten() // QUERY_BLOCK, QUERY_BLOCK)
    return torch.stack([alpha_logit[..., sources].mean(-1) for sources in blocks], dim=-1)
