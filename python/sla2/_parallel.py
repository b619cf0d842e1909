"""Attends under diffusers' context parallelism, where each rank has a run of the video's tokens.

A router compares every block of a head with every other, so keys cannot go round a ring. Whatever the degrees of ring
and Ulysses, all the ranks trade their tokens of all heads for all tokens of some heads, and back.
"""

import copy
import math
from typing import Any

import torch
import torch.distributed as dist

from sla2._hooks import Forward, hooks_of
from sla2._router import Grid
from sla2._routing import Routing

# How the names of diffusers' hooks start.
_CUTS, _GATHERS = "cp_input", "cp_output"


def _config_of(transformer: Any) -> Any:
    return getattr(getattr(transformer, "_parallel_config", None), "context_parallel_config", None)


def group_of(transformer: Any) -> Any:
    """The ranks that share each video, or None. It is looked up in each pass, as parallelism may come after `apply`."""
    config = _config_of(transformer)
    return None if config is None else config._flattened_mesh.get_group()


def shares(count: int, group: Any) -> list[int]:
    """Each rank's, as diffusers cuts tokens."""
    ranks = dist.get_world_size(group)
    return [count // ranks + (rank < count % ranks) for rank in range(ranks)]


class _Trade(torch.autograd.Function):
    """From all rows and a rank's columns to its rows and all columns. Those are a tensor's first two axes."""

    @staticmethod
    def forward(ctx: Any, x: torch.Tensor, rows: list[int], columns: list[int], group: Any) -> torch.Tensor:
        ctx.way_back = columns, rows, group
        shapes = [(rows[dist.get_rank(group)], each, *x.shape[2:]) for each in columns]
        sizes = [math.prod(shape) for shape in shapes]
        received = x.new_empty(sum(sizes))
        sent_sizes = [each * math.prod(x.shape[1:]) for each in rows]
        dist.all_to_all_single(received, x.contiguous().flatten(), sizes, sent_sizes, group)
        parts = zip(received.split_with_sizes(sizes), shapes, strict=True)
        return torch.cat([part.view(shape) for part, shape in parts], dim=1)

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return _trade(grad.transpose(0, 1), *ctx.way_back).transpose(0, 1), None, None, None


def _trade(x: torch.Tensor, rows: list[int], columns: list[int], group: Any) -> torch.Tensor:
    traded: torch.Tensor = _Trade.apply(x, rows, columns, group)
    return traded


def attend_together(
    group: Any, routing: Routing, layer: int, grid: Grid, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor
) -> torch.Tensor:
    """`Routing.attend` for this rank's tokens."""
    heads, tokens, rank = shares(q.shape[2], group), shares(math.prod(grid), group), dist.get_rank(group)
    by_head = torch.stack([x.transpose(0, 2) for x in (q, k, v)], dim=2)
    q, k, v = (x.transpose(0, 2) for x in _trade(by_head, heads, tokens, group).unbind(2))
    own = slice(sum(heads[:rank]), sum(heads[: rank + 1]))
    # A rank without a head still trades, in the backward pass too.
    result = routing.attend(layer, grid, q, k, v, own) if heads[rank] else v
    return _trade(result.movedim(0, 2), tokens, heads, group).movedim(2, 0)


def largest_on_any_rank(transformer: Any, x: torch.Tensor) -> torch.Tensor:
    if (group := group_of(transformer)) is not None:
        x = x.clone()
        dist.all_reduce(x, dist.ReduceOp.MAX, group)
    return x


def gather(transformer: Any, x: torch.Tensor, tokens: int) -> torch.Tensor:
    """Joins the ranks' tokens. They travel padded to one length, since Gloo gathers no others."""
    # The operator alone must import without diffusers.
    from diffusers.hooks.context_parallel import AllGatherFunction

    group = group_of(transformer)
    counts = shares(tokens, group)
    padded = AllGatherFunction.apply(torch.nn.functional.pad(x, (0, 0, 0, counts[0] - x.shape[1])), 1, group)
    return torch.cat([part[:, :count] for part, count in zip(padded.split(counts[0], 1), counts, strict=True)], dim=1)


def _hooks_named(transformer: Any, start: str) -> list[Any]:
    modules = (transformer, transformer.rope, transformer.blocks[0], *transformer.proj_out.modules())
    return [hook for module in modules for name, hook in hooks_of(module).items() if name.startswith(start)]


def allow_uneven_shares(transformer: Any, gather_output: Forward) -> None:
    """diffusers cuts unevenly only on request, and never for ring and Ulysses at once, for its own attention's sake."""
    for hook in _hooks_named(transformer, _CUTS):
        if not hook.parallel_config.ulysses_anything:
            # The user's may serve other models too.
            hook.parallel_config = copy.copy(hook.parallel_config)
            hook.parallel_config.ulysses_anything = True
    for hook in _hooks_named(transformer, _GATHERS):
        hook.fn_ref.post_forward = gather_output


def restore_shares(transformer: Any) -> None:
    for hook in _hooks_named(transformer, _CUTS):
        hook.parallel_config = _config_of(transformer) or hook.parallel_config
    for hook in _hooks_named(transformer, _GATHERS):
        hook.fn_ref.post_forward = hook.post_forward


def check_caches(transformer: Any) -> None:
    """Those that skip blocks decide in a hook on the first, where the tokens are cut too."""
    is_cut = False
    for name in hooks_of(transformer.blocks[0]):
        if name == "fbc_leader_block_hook":
            raise ValueError(
                "The first block cache cannot run under context parallelism: each rank would decide by its own tokens "
                "whether to skip, and leave the others waiting. Use MagCache or SeaCache"
            )
        if is_cut and "_leader_block" in name:
            raise ValueError("Under context parallelism, call enable_cache before enable_parallelism")
        is_cut = is_cut or name.startswith(_CUTS)
