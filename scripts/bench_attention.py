"""Times the operator in turns with what a PyTorch user would run instead, each in its fastest precision."""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from mkl_dispatch import restart_with_mkl_dispatch
from torch import Tensor
from torch.nn.attention.flex_attention import BlockMask, flex_attention
from torch.nn.functional import pad, scaled_dot_product_attention

LIBRARY = Path(__file__).resolve().parents[1] / "build/lib/libsla2_ops.so"
QUERY_BLOCK, KEY_BLOCK, DIM = 128, 64, 128
TYPES = torch.float32, torch.bfloat16

# Takes q, k and v of one head, as [1, 1, tokens, dim].
Attention = Callable[[Tensor, Tensor, Tensor], Tensor]


def route(q: Tensor, k: Tensor, sparsity: float) -> tuple[Tensor, Tensor]:
    identity = torch.eye(DIM)[None]
    routing: tuple[Tensor, Tensor] = torch.ops.sla2.route(q, k, identity, identity, sparsity)
    return routing


def operator(sparsity: float, quantization: str, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    even = torch.zeros(1, math.ceil(q.shape[2] / QUERY_BLOCK))
    out: Tensor = torch.ops.sla2.attend_output(q, k, v, *route(q.detach(), k.detach(), sparsity), even, quantization)
    return out


def stock(sparsity: float, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
    """Both branches from stock operators, in the inputs' type. It is given the operator's router."""
    tokens = q.shape[2]
    kept = route(q.detach(), k.detach(), sparsity)[0][0, 0].long()

    def cut(x: Tensor, block: int) -> Tensor:
        return pad(x[0, 0], (0, 0, 0, -tokens % block)).reshape(-1, block, x.shape[3])

    def gathered(x: Tensor) -> Tensor:
        return x.index_select(0, kept.flatten()).reshape(len(kept), 1, -1, x.shape[-1])

    queries, keys, values = cut(q, QUERY_BLOCK), cut(k - k.mean(2, keepdim=True), KEY_BLOCK), cut(v, KEY_BLOCK)
    is_token = cut(torch.ones(1, 1, tokens, 1, dtype=torch.bool), KEY_BLOCK)
    exact = scaled_dot_product_attention(queries.unsqueeze(1), gathered(keys), gathered(values), gathered(is_token).mT)

    left_out = q.new_ones(len(queries), len(keys)).scatter_(1, kept, 0)
    of_keys, of_queries = keys.softmax(2) * is_token, queries.softmax(2)
    h = torch.tensordot(left_out, of_keys.mT.bmm(values), 1)
    z = left_out.mm(of_keys.sum(1)).unsqueeze(2)
    return exact.squeeze(1).lerp(of_queries.bmm(h) / of_queries.bmm(z), 0.5).reshape(1, 1, -1, DIM)[:, :, :tokens]


def compiled_flex(q: Tensor, k: Tensor, sparsity: float) -> Attention:
    """The sparse branch alone, on the operator's blocks. Its mask is made beforehand."""
    blocks, counts = route(q, k, sparsity)
    tokens = q.shape[2]
    lists = pad(blocks, (0, math.ceil(tokens / KEY_BLOCK) - blocks.shape[3]))
    # As whole blocks, for which it evaluates no mask function.
    mask = BlockMask.from_kv_blocks(
        torch.zeros_like(counts), lists.clone(), counts, lists, (QUERY_BLOCK, KEY_BLOCK), seq_lengths=(tokens, tokens)
    )
    attend: Attention = partial(torch.compile(flex_attention, dynamic=False), block_mask=mask)
    return attend


def require_close(name: str, actual: Tensor, expected: Tensor) -> None:
    if not (actual.float() - expected.float()).norm() < 0.02 * expected.float().norm():
        raise SystemExit(f"{name} does not compute what the operator does")


def seconds(attend: Attention, inputs: list[Tensor], dtype: torch.dtype, backward: bool) -> float:
    q, k, v = (x.to(dtype, copy=True).requires_grad_(backward) for x in inputs[:3])
    grad = inputs[3].to(dtype)
    start = time.perf_counter()
    out = attend(q, k, v)
    if backward:
        torch.autograd.grad(out, (q, k, v), grad)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tokens", type=int, default=32_760)
    parser.add_argument("--sparsity", type=float, default=0.97)
    parser.add_argument("--rounds", type=int, default=5, help="turns that each takes; the fastest counts")
    options = parser.parse_args()
    restart_with_mkl_dispatch()
    torch.ops.load_library(str(LIBRARY))  # type: ignore[no-untyped-call]
    torch.manual_seed(0)
    inputs = list(torch.randn(4, 1, 1, options.tokens, DIM).bfloat16())
    q, k, v = inputs[:3]

    flex = compiled_flex(q, k, options.sparsity)
    require_close(
        "FlexAttention", flex(q, k, v), torch.ops.sla2.sparse(q, k, v, *route(q, k, options.sparsity), "none")[0]
    )
    require_close("stock", stock(options.sparsity, q, k, v), operator(options.sparsity, "none", q, k, v))
    peers: dict[str, Attention] = {
        "sla2, int8": partial(operator, options.sparsity, "int8"),
        "dense": scaled_dot_product_attention,
        "stock operators": partial(stock, options.sparsity),
        "FlexAttention": flex,
    }

    print(f"{options.tokens} tokens at {options.sparsity:.0%}, on {torch.ops.sla2.kernel()}")
    for backward in (False, True):
        runs = [(name, dtype) for name in peers for dtype in TYPES]
        # The slower type can take minutes for dense attention, so a short sequence rules it out.
        short = [x[:, :, :2048] for x in inputs]
        slower = max(TYPES, key=lambda t: min(seconds(peers["dense"], short, t, backward) for _ in range(3)))
        runs.remove(("dense", slower))
        runs.remove(("sla2, int8", torch.float32))
        # On processors, FlexAttention has no backward pass.
        runs = [run for run in runs if not (backward and run[0] == "FlexAttention")]
        best: dict[str, tuple[float, str]] = {}
        for name, dtype in runs * options.rounds:
            calls = 1 if name == "dense" else 3
            took = min(seconds(peers[name], inputs, dtype, backward) for _ in range(calls))
            best[name] = min(best.get(name, (math.inf, "")), (took, str(dtype).removeprefix("torch.")))
        print("Forward and backward" if backward else "Forward")
        for name, (took, precision) in best.items():
            print(f"  {name:<17}{precision:<9}{took * 1000:9.1f} ms{took / best['sla2, int8'][0]:8.2f}x")


if __name__ == "__main__":
    main()
