"""The time of one layer's attention: the operator's, and that of what a PyTorch user would run instead."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.nn.functional import scaled_dot_product_attention

from gpu_trial.problem import (
    QUANTIZATIONS,
    SPARSITY,
    Problem,
    Size,
    first_lines,
    random_problem,
)
from gpu_trial.report import PASSES

Attention = Callable[[Problem], Tensor]
Findings = Iterator[dict[str, Any]]

# PyTorch's own choice among these is by a fixed order, and not always the fastest.
DENSE_ON_GPUS = {
    "FlashAttention": SDPBackend.FLASH_ATTENTION,
    "cuDNN": SDPBackend.CUDNN_ATTENTION,
    "memory-efficient": SDPBackend.EFFICIENT_ATTENTION,
}


def milliseconds(work: Callable[[], object], device: torch.device, warm_up: bool = True) -> float:
    """The median of up to five batches of calls, or the time of one slow call. A batch hides the time of launching."""

    def seconds_each(calls: int) -> float:
        started = time.perf_counter()
        for _ in range(calls):
            work()
        if device.type == "cuda":
            torch.cuda.synchronize()
        return (time.perf_counter() - started) / calls

    if warm_up:
        seconds_each(1)
    first = seconds_each(1)
    batches = [seconds_each(min(100, 1 + int(0.05 / first))) for _ in range(min(5, int(2 / first)))]
    return 1e3 * statistics.median(batches or [first])


def time_kernel(
    kernel: str,
    attend: Attention,
    device: torch.device,
    size: Size,
    dtype: torch.dtype,
    wanted: Sequence[str] = PASSES,
    warm_up: bool = True,
) -> Findings:
    problem, grad = random_problem(device, dtype, size.heads, size.tokens)
    frozen = Problem(*(x.detach() for x in problem))
    works = {
        PASSES[0]: lambda: attend(frozen),
        PASSES[1]: lambda: torch.autograd.grad(attend(problem), problem.trained[:3], grad),
    }
    for passes in wanted:
        took = milliseconds(works[passes], device, warm_up)
        yield {"section": "timings", "size": size.name, "kernel": kernel, "passes": passes, "milliseconds": took}


def or_note(name: str, findings: Findings, excused: type[Exception] = Exception) -> Findings:
    """Which of PyTorch's kernels run depends on the device, the release and the compilers that are installed."""
    try:
        yield from findings
    except excused as error:
        yield {"section": "notes", "name": name, "detail": first_lines(error)}


def _operator(quantization: str, problem: Problem) -> Tensor:
    out: Tensor = torch.ops.sla2.attention(*problem, SPARSITY, quantization)
    return out


def time_operator(device: torch.device, sizes: list[Size]) -> Findings:
    for size in sizes:
        for quantization in QUANTIZATIONS:
            kernel = f"sla2 at {SPARSITY:.0%}, {quantization}"
            findings = time_kernel(kernel, functools.partial(_operator, quantization), device, size, torch.bfloat16)
            yield from or_note(f"{kernel}, {size.name}", findings, excused=torch.OutOfMemoryError)


def _dense(problem: Problem) -> Tensor:
    return scaled_dot_product_attention(problem.q, problem.k, problem.v)


def faster_type(device: torch.device, passes: str) -> torch.dtype:
    """Without instructions for it, bfloat16 is several times slower on a processor than float32."""

    def short_run(dtype: torch.dtype) -> float:
        return float(next(time_kernel("", _dense, device, Size("", 1, 1024), dtype, [passes]))["milliseconds"])

    return torch.bfloat16 if device.type == "cuda" else min(torch.bfloat16, torch.float32, key=short_run)


def _time_dense_on_processor(device: torch.device, size: Size) -> Findings:
    for passes in PASSES:
        dtype = faster_type(device, passes)
        # That has warmed it up, and a call at Wan's size can take a minute.
        kernel = f"dense, {str(dtype).removeprefix('torch.')}"
        yield from time_kernel(kernel, _dense, device, size, dtype, [passes], warm_up=False)


def time_dense(device: torch.device, sizes: list[Size]) -> Findings:
    for size in sizes:
        if device.type == "cpu":
            yield from _time_dense_on_processor(device, size)
            continue
        for name, backend in DENSE_ON_GPUS.items():
            kernel = f"dense, {name}"
            with sdpa_kernel(backend):
                yield from or_note(f"{kernel}, {size.name}", time_kernel(kernel, _dense, device, size, torch.bfloat16))
