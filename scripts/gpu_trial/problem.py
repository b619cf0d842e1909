"""The sizes and the inputs that the trial uses."""

from typing import NamedTuple

import torch

QUERY_BLOCK, KEY_BLOCK = 128, 64
WANS_DIM = 128
SPARSITY = 0.97
QUANTIZATIONS = "none", "int8", "fp8"


class Size(NamedTuple):
    name: str
    heads: int
    tokens: int


class Problem(NamedTuple):
    """The operator's tensors, in its order."""

    q: torch.Tensor
    k: torch.Tensor
    v: torch.Tensor
    proj_q: torch.Tensor
    proj_k: torch.Tensor
    alpha_logit: torch.Tensor

    @property
    def trained(self) -> list[torch.Tensor]:
        return [self.q, self.k, self.v, self.alpha_logit]


def wans_sizes(device: torch.device) -> list[Size]:
    if device.type == "cpu":
        # Dense attention takes a processor half a minute for this head, forward and backward.
        return [Size("Wan2.1 at 480p: one head of 32,760 tokens", 1, 32_760)]
    return [
        Size("Wan2.1 1.3B at 480p: 12 heads of 32,760 tokens", 12, 32_760),
        Size("Wan2.1 14B at 720p: 40 heads of 75,600 tokens", 40, 75_600),
    ]


def count_blocks(tokens: int, block: int) -> int:
    return -(-tokens // block)


def kept_blocks(blocks: int, sparsity: float) -> int:
    return max(1, blocks * (10_000 - round(sparsity * 10_000)) // 10_000)


def random_problem(
    device: torch.device, dtype: torch.dtype, heads: int, tokens: int, dim: int = WANS_DIM, batch: int = 1
) -> tuple[Problem, torch.Tensor]:
    """Gaussian inputs, laid out as a linear layer writes them, and a gradient for the output."""
    torch.manual_seed(tokens)
    q, k, v, grad = (torch.randn(batch, tokens, heads, dim, device=device, dtype=dtype).transpose(1, 2) for _ in "qkvg")
    proj_q, proj_k = torch.randn(2, heads, dim, dim, device=device)
    problem = Problem(q, k, v, proj_q, proj_k, torch.randn(heads, count_blocks(tokens, QUERY_BLOCK), device=device))
    for tensor in problem.trained:
        tensor.requires_grad_()
    return problem, grad


def first_lines(error: BaseException) -> str:
    return " ".join(str(error).splitlines()[:3])[:600] or type(error).__name__
