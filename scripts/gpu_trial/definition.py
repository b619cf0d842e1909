"""The operator as docs/operator.md defines it, in float64 with stock operators and autograd.

It goes by blocks and takes one head at a time, so that it reaches Wan's lengths.
"""

import math

import torch
from torch import Tensor

from gpu_trial.problem import KEY_BLOCK, QUERY_BLOCK, Problem


def _in_blocks(x: Tensor, size: int) -> Tensor:
    """[..., tokens, dim] to [..., blocks, size, dim], with zeros after the last token."""
    return torch.unflatten(torch.nn.functional.pad(x, (0, 0, 0, -x.shape[-2] % size)), -2, (-1, size))


@torch.no_grad()
def router_scores(problem: Problem) -> Tensor:
    """[batch, heads, query blocks, key blocks]"""

    def projected_means(x: Tensor, size: int, weights: Tensor) -> Tensor:
        counts = _in_blocks(x.new_ones(x.shape[2], 1), size).sum(-2)
        return (_in_blocks(x, size).sum(-2) / counts) @ weights.double().mT

    q, k = problem.q.double(), problem.k.double()
    keys = projected_means(k - k.mean(2, keepdim=True), KEY_BLOCK, problem.proj_k)
    return projected_means(q, QUERY_BLOCK, problem.proj_q) @ keys.mT


def _head(q: Tensor, k: Tensor, v: Tensor, alpha_logit: Tensor, kept: Tensor) -> Tensor:
    """`kept` is [query blocks, keep]."""
    tokens, dim = q.shape
    queries, keys, values = _in_blocks(q, QUERY_BLOCK), _in_blocks(k - k.mean(0), KEY_BLOCK), _in_blocks(v, KEY_BLOCK)
    real = _in_blocks(q.new_ones(tokens, 1), KEY_BLOCK)

    scores = queries @ keys[kept].flatten(1, 2).mT / math.sqrt(dim)
    out = scores.masked_fill(real[kept].flatten(1, 2).mT == 0, -torch.inf).softmax(-1) @ values[kept].flatten(1, 2)
    if kept.shape[1] < len(keys):
        others = q.new_ones(len(queries), len(keys)).scatter(1, kept, 0.0)
        of_queries, of_keys = queries.softmax(-1), keys.softmax(-1) * real
        states = (others @ (of_keys.mT @ values).flatten(1)).view(-1, dim, dim)
        linear = of_queries @ states / (of_queries @ (others @ of_keys.sum(1)).unsqueeze(2))
        out = torch.lerp(linear, out, alpha_logit.sigmoid()[:, None, None])
    return out.flatten(0, 1)[:tokens]


def results(problem: Problem, routing: Tensor, grad: Tensor) -> list[Tensor]:
    """The output, and the gradients of q, k, v and alpha_logit. `routing` is [batch, heads, query blocks, keep]."""
    out, d_q, d_k, d_v, d_alpha = (torch.zeros_like(x, dtype=torch.float64) for x in (grad, *problem.trained))
    for b in range(grad.shape[0]):
        for h in range(grad.shape[1]):
            inputs = problem.q[b, h], problem.k[b, h], problem.v[b, h], problem.alpha_logit[h]
            q, k, v, alpha_logit = leaves = [x.detach().double().requires_grad_() for x in inputs]
            head = _head(q, k, v, alpha_logit, routing[b, h].long())
            gradients = torch.autograd.grad(head, leaves, grad[b, h].double(), materialize_grads=True)
            out[b, h], d_q[b, h], d_k[b, h], d_v[b, h] = head.detach(), *gradients[:3]
            d_alpha[h] += gradients[3]
    return [out, d_q, d_k, d_v, d_alpha]
