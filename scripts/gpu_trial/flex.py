"""The time of FlexAttention on a sparse branch like the operator's."""

from typing import Any

import torch
from torch.nn.attention.flex_attention import BlockMask, flex_attention
from torch.nn.functional import scaled_dot_product_attention

from gpu_trial.problem import QUERY_BLOCK, SPARSITY, Problem, Size, count_blocks, kept_blocks, random_problem
from gpu_trial.report import PASSES
from gpu_trial.timing import Attention, Findings, faster_type, or_note, time_kernel


def random_mask(device: torch.device, size: Size) -> BlockMask:
    """As sparse as the operator, or a little more. Its blocks are square, FlexAttention's default: on Hopper and B200
    its backward pass has no kernel for the operator's 64 keys."""
    blocks = count_blocks(size.tokens, QUERY_BLOCK)
    lists = torch.rand(1, size.heads, blocks, blocks, device=device).argsort().int()
    counts = torch.full(lists.shape[:3], kept_blocks(blocks, SPARSITY), dtype=torch.int32, device=device)
    # All are whole blocks, for which it evaluates no mask function.
    mask: BlockMask = BlockMask.from_kv_blocks(
        torch.zeros_like(counts), lists.clone(), counts, lists, QUERY_BLOCK, seq_lengths=(size.tokens, size.tokens)
    )
    return mask


def check_flex(attend: Attention, mask: BlockMask, problem: Problem) -> None:
    """On its first queries. Where it is not compiled, it ignores the lists and attends to all keys."""
    q, k, v = (x[0, 0].detach().float() for x in problem[:3])
    kept = mask.to_dense()[0, 0, 0].bool().repeat_interleave(QUERY_BLOCK)[: len(k)]
    expected = scaled_dot_product_attention(q[None, :QUERY_BLOCK], k[None, kept], v[None, kept])[0]
    actual = attend(Problem(*(x.detach() for x in problem)))[0, 0, :QUERY_BLOCK]
    if not (actual - expected).norm() < 0.02 * expected.norm():
        raise RuntimeError("its result is not that of its mask")


def _time_flex(device: torch.device, size: Size, dtype: torch.dtype) -> Findings:
    mask = random_mask(device, size)
    compiled = torch.compile(flex_attention, dynamic=False)

    def attend(problem: Problem) -> Any:
        return compiled(problem.q, problem.k, problem.v, block_mask=mask)

    check_flex(attend, mask, random_problem(device, dtype, size.heads, size.tokens)[0])
    yield from time_kernel("FlexAttention", attend, device, size, dtype)


def time_flex(device: torch.device, sizes: list[Size]) -> Findings:
    dtype = faster_type(device, PASSES[0])
    for size in sizes:
        yield from or_note(f"FlexAttention, {size.name}", _time_flex(device, size, dtype))
