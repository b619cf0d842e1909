"""Attends with a router, at any size of video and on any device."""

import math
import warnings
from dataclasses import dataclass
from typing import get_args

import torch

from sla2._operator import Quantization
from sla2._router import QUERY_BLOCK, Grid, Router, Tensors, query_blocks, resample_alpha, token_order

_ALL = slice(None)


@dataclass(frozen=True)
class _Fitted:
    """A router's tensors for one grid, on one device."""

    grid: Grid
    tensors: Tensors
    # Of the even and of the odd layers.
    orders: list[torch.Tensor]
    places: list[torch.Tensor]


class Routing:
    """The router's tensors are no buffers of the model, which would cast them and save them among its weights."""

    def __init__(self, router: Router, quantization: Quantization) -> None:
        self.router = router
        self.quantization = quantization
        self._fitted: dict[torch.device, _Fitted] = {}

    def attend(
        self, layer: int, grid: Grid, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, own_heads: slice = _ALL
    ) -> torch.Tensor:
        """q, k, v and the result are [batch, tokens, own heads, dim], in raster order."""
        router, fitted = self.router, self._fit(grid, q.device)
        qkv = [x.transpose(1, 2) for x in (q, k, v)]
        if router.order != "raster":
            qkv = [x[:, :, fitted.orders[layer % 2]] for x in qkv]
        weights = [tensor[layer, own_heads] for tensor in fitted.tensors.values()]
        settings = grid, layer, router.sparsity[layer], self.quantization
        heads: torch.Tensor = torch.ops.sla2.method(*qkv, router.method, list(fitted.tensors), weights, *settings)
        return (heads if router.order == "raster" else heads[:, :, fitted.places[layer % 2]]).transpose(1, 2)

    def _fit(self, grid: Grid, device: torch.device) -> _Fitted:
        fitted = self._fitted.get(device)
        if fitted and fitted.grid == grid:
            return fitted
        # A later pass may need gradients, which tensors made in inference mode would refuse.
        with torch.inference_mode(False):
            tensors = dict(self.router.tensors)
            if "alpha_logit" in tensors:
                tensors["alpha_logit"] = self._alpha_for(grid)
            orders = [token_order(grid, self.router.order, layer).to(device) for layer in range(2)]
            places = [order.argsort() for order in orders]
            fitted = _Fitted(grid, {name: x.to(device) for name, x in tensors.items()}, orders, places)
        self._fitted[device] = fitted
        return fitted

    def _alpha_for(self, grid: Grid) -> torch.Tensor:
        alpha_logit, trained = self.router.tensors["alpha_logit"], self.router.grid
        if trained is None:
            if alpha_logit.shape[-1] == query_blocks(grid):
                return alpha_logit
            # Without a grid, all that is known of a token is its place in raster order.
            trained, grid = (1, 1, alpha_logit.shape[-1] * QUERY_BLOCK), (1, 1, math.prod(grid))
        if trained == grid:
            return alpha_logit
        old, new = ("x".join(map(str, sides)) for sides in (trained, grid))
        warnings.warn(f"The router was trained on {old} tokens; its alpha is resampled to {new}", stacklevel=1)
        order = self.router.order
        return torch.stack([resample_alpha(own, trained, grid, order, layer) for layer, own in enumerate(alpha_logit)])


def routing_for(
    router: Router | None, sizes: tuple[int, int, int], asked: Quantization | None, path: str
) -> Routing | None:
    """For a model with those layers, heads and head size. `asked` replaces the router's own quantization."""
    if asked not in (None, *get_args(Quantization)):
        raise ValueError(f"quantization is one of {', '.join(get_args(Quantization))}, not {asked!r}")
    is_quantized = router is not None and torch.ops.sla2.is_quantized(router.method)
    if not is_quantized and asked not in (None, "none"):
        method = router.method if router else "full attention"
        raise ValueError(f"quantization is for SLA2, and the model in {path} uses {method}")
    if router is None:
        return None
    matrices = [tuple(tensor.shape[:3]) for tensor in router.tensors.values() if tensor.dim() == 4]
    trained = matrices[0] if matrices else (len(router.sparsity), *sizes[1:])
    if trained != sizes:
        raise ValueError(
            f"the router in {path} is for (layers, heads, head size) of {trained}, but the model has {sizes}"
        )
    return Routing(router, (asked or router.quantization) if is_quantized else "none")
