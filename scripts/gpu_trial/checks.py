"""The operator's values and gradients against its definition."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from gpu_trial import definition
from gpu_trial.problem import QUANTIZATIONS, SPARSITY, WANS_DIM, Problem, Size, first_lines, kept_blocks, random_problem

RESULTS = "the output", "the gradient of q", "the gradient of k", "the gradient of v", "the gradient of alpha_logit"
# The limits of `sla2 selftest`, on the norm of the error over that of the result.
LIMITS = {torch.bfloat16: 4.5e-3, torch.float16: 6e-4}
QUANTIZED_LIMITS = {"int8": 0.03, "fp8": 0.05}


class Mismatch(Exception):
    pass


def _operators_results(problem: Problem, grad: Tensor, sparsity: float, quantization: str) -> list[Tensor]:
    out = torch.ops.sla2.attention(*problem, sparsity, quantization)
    return [out.detach(), *torch.autograd.grad(out, problem.trained, grad)]


def _checked_routing(problem: Problem, sparsity: float) -> Tensor:
    """The operator's. It may differ from the definition's only between scores that nearly tie."""
    scores = definition.router_scores(problem)
    keep = kept_blocks(scores.shape[3], sparsity)
    routing: Tensor = torch.ops.sla2.route(problem.q, problem.k, problem.proj_q, problem.proj_k, sparsity)[0].long()
    if routing.shape != (*scores.shape[:3], keep) or routing.min() < 0 or routing.max() >= scores.shape[3]:
        raise Mismatch(f"the routing is not {keep} key blocks for each query block")
    shortfall = scores.topk(keep).values[..., -1] - scores.gather(3, routing).amin(3)
    repeats = (routing.sort().values.diff() == 0).any(3)
    if wrong := int((repeats | (shortfall > 1e-3 * scores.abs().amax(3) + 1e-9)).sum()):
        raise Mismatch(f"the routing of {wrong} query blocks is not the best")
    return routing


def compare(problem: Problem, grad: Tensor, sparsity: float) -> str:
    """In every mode. Raises Mismatch, or describes the errors that came nearest to their limits."""
    expected = definition.results(problem, _checked_routing(problem, sparsity), grad)
    # A gradient can be zero by definition, or a sum of terms that nearly cancel. Its error is then that of the terms.
    scale = float(expected[3].norm())
    least_norms = 0, scale / 10, scale / 10, 0, scale
    worst = []
    for quantization in QUANTIZATIONS:
        actual = _operators_results(problem, grad, sparsity, quantization)
        exact = LIMITS[grad.dtype]
        quantized = QUANTIZED_LIMITS.get(quantization, exact)
        errors = []
        limits = quantized, exact, exact, exact, quantized
        for name, got, right, least, limit in zip(RESULTS, actual, expected, least_norms, limits, strict=True):
            error = float((got - right).norm()) / max(float(right.norm()), least)
            text = f"with {quantization}, {name} is off by {error:.1e} (limit {limit:.1e})"
            if not error <= limit:
                raise Mismatch(text)
            errors.append((error / limit, text))
        # A race shows only when the device is full, and then seldom twice alike.
        if not all(map(torch.equal, actual, _operators_results(problem, grad, sparsity, quantization))):
            raise Mismatch(f"with {quantization}, two runs differ")
        worst.append(max(errors)[1] if quantization == "none" else errors[0][1])
    return "; ".join(worst)


def _short_heads(device: torch.device, dtype: torch.dtype, dim: int) -> str:
    # One token, a block and a token, and lengths that end within a block.
    for tokens in 1, 65, 193, 1000:
        try:
            detail = compare(*random_problem(device, dtype, 2, tokens, dim, batch=2), 0.5)
        except Mismatch as mismatch:
            raise Mismatch(f"at {tokens} tokens, {mismatch}") from None
    return f"at {tokens} tokens, {detail}"


def _back_end(device: torch.device) -> str:
    name = str(torch.ops.sla2.kernel.on(torch.empty(0, device=device).device, WANS_DIM, torch.bfloat16))
    if device.type == "cuda" and name != "cuda":
        raise Mismatch(f"SLA2_KERNEL chose {name}")
    return name


def check_operator(device: torch.device, size: Size) -> Iterator[dict[str, Any]]:
    checks: dict[str, Callable[[], str]] = {"the back end": lambda: _back_end(device)}
    for dim in 64, 128:
        for dtype in LIMITS:
            name = f"heads of {dim} in {str(dtype).removeprefix('torch.')}"
            checks[name] = functools.partial(_short_heads, device, dtype, dim)
    checks[size.name] = lambda: compare(*random_problem(device, torch.bfloat16, size.heads, size.tokens), SPARSITY)
    for name, check in checks.items():
        try:
            yield {"section": "checks", "name": name, "passed": True, "detail": check()}
        except (Mismatch, RuntimeError, ValueError) as error:
            yield {"section": "checks", "name": name, "passed": False, "detail": first_lines(error)}
