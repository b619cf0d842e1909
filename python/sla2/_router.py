"""The router and settings of an exported model. model/ writes them, and resamples alpha the same way."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import torch
from safetensors import safe_open

from sla2._folder import Part
from sla2._operator import Quantization

FORMAT_VERSION = 1
QUERY_BLOCK = 128

Grid = tuple[int, ...]
Tensors = dict[str, torch.Tensor]


@dataclass(frozen=True)
class Router:
    method: str
    order: str
    quantization: Quantization
    grid: Grid | None
    # One for each layer.
    sparsity: tuple[float, ...]
    # By their names within a layer, each [layers, heads, ...].
    tensors: Tensors


def check_version(path: Path | str, version: object, newest: int = FORMAT_VERSION) -> None:
    if str(version) not in map(str, range(1, newest + 1)):
        raise ValueError(f"{path} has format version {version}, but this sla2 reads up to {newest}")


def parse_router(stored: Tensors, metadata: dict[str, str], quantization: Quantization, path: Path | str) -> Router:
    """From what a router's file holds. `path` names it in messages."""
    check_version(path, metadata.get("format_version"))
    names = {key.split(".")[2] for key in stored}
    layers = len(stored) // len(names) if names else int(metadata["layers"])
    tensors = {
        name: torch.stack([stored[f"blocks.{layer}.{name}"] for layer in range(layers)]) for name in sorted(names)
    }
    levels = metadata["layer_sparsity"].split(",") if "layer_sparsity" in metadata else [metadata["sparsity"]] * layers
    grid = tuple(int(side) for side in metadata["grid"].split("x")) if "grid" in metadata else None
    order = metadata.get("order", "raster")
    if order not in ("raster", "tiles", "axial"):
        raise ValueError(f"{path} names an order of tokens that this sla2 does not know")
    return Router(metadata.get("method", "sla2"), order, quantization, grid, tuple(map(float, levels)), tensors)


def read_router(model: Path, part: Part) -> Router:
    config_path, router_path = model / part.config, model / part.router
    config = json.loads(config_path.read_text())
    check_version(config_path, config.get("format_version"))
    if config["quantization"] not in get_args(Quantization):
        raise ValueError(f"{config_path} names an unknown quantization")

    with safe_open(router_path, framework="pt") as file:
        metadata, keys = file.metadata() or {}, file.keys()
        router = parse_router(
            {key: file.get_tensor(key) for key in keys}, metadata, config["quantization"], router_path
        )
    if (float(metadata["sparsity"]), metadata.get("grid")) != (config["sparsity"], config["grid"]):
        raise ValueError(f"{config_path} names another sparsity or grid than its router was trained for")
    if router.method != config["method"]:
        raise ValueError(f"{config_path} names another method than its router was trained for")
    return router


def token_order(grid: Grid, order: str, layer: int) -> torch.Tensor:
    """The raster places of the tokens, in the order in which they are cut into blocks."""
    places: torch.Tensor = torch.ops.sla2.tile_order(grid) if order == "tiles" else torch.arange(math.prod(grid))
    if order == "axial":
        return places.view(grid).permute((2, 1, 0) if layer % 2 else (1, 2, 0)).flatten()
    return places


def query_blocks(grid: Grid) -> int:
    return (math.prod(grid) + QUERY_BLOCK - 1) // QUERY_BLOCK


def resample_alpha(alpha_logit: torch.Tensor, source: Grid, target: Grid, order: str, layer: int) -> torch.Tensor:
    """Gives each query block of `target` the mean logit of the places that its tokens have in `source`."""
    nearest = torch.zeros((), dtype=torch.int64)
    for old_side, new_side in zip(source, target, strict=True):
        nearest = nearest[..., None] * old_side + (2 * torch.arange(new_side) + 1) * old_side // (2 * new_side)
    places = token_order(source, order, layer).argsort()[nearest.flatten()[token_order(target, order, layer)]]
    blocks = torch.split(places // QUERY_BLOCK, QUERY_BLOCK)
    return torch.stack([alpha_logit[..., sources].mean(-1) for sources in blocks], dim=-1)
