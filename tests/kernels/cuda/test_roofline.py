"""The work that the emulator counts in a layer of Wan2.1 1.3B. The times are estimates, and no GPU measured them."""

import functools

import pytest

from . import roofline
from .roofline import HEADS, KEEP, SHORT_RUNS, TOKENS

DIM = 128
# One product of each query with its kept keys.
SPARSE_PRODUCT = 2 * HEADS * TOKENS * KEEP * 64 * DIM
# Of q, k, v, the output or a gradient.
TENSOR_BYTES = 2 * HEADS * TOKENS * DIM


@pytest.fixture(scope="module")
def short_runs(build):
    return functools.cache(lambda name: roofline.counted(build, name, SHORT_RUNS))


@pytest.fixture(scope="module")
def layer(short_runs):
    return lambda name: roofline.extended(short_runs(name), TOKENS, KEEP, HEADS)


def counts_of(steps, kernel):
    (step,) = [step for step in steps if step.name.startswith(kernel)]
    return step.counts


@pytest.mark.parametrize(("name", "limit"), [("int8", 1.0), ("fp8-training", 1.0), ("backward", 5.0)])
def test_meets_its_target_on_an_rtx_5090(layer, name, limit):
    assert roofline.milliseconds(layer(name), "RTX 5090") <= limit


@pytest.mark.parametrize("name", ["int8", "backward"])
def test_short_runs_give_the_counts_of_a_longer_one_exactly(build, short_runs, name):
    size = (4096, 4)
    assert [roofline.extended(short_runs(name), *size)] == roofline.counted(build, name, [size])


def test_counts_what_the_definition_needs(layer):
    forward, backward = layer("int8"), layer("backward")
    assert counts_of(forward, "SparseForward")["8-bit"] == 2 * SPARSE_PRODUCT
    assert counts_of(backward, "KeyBackward")["16-bit"] == 4 * SPARSE_PRODUCT
    # Two of its four products have a further 8 columns, of ones.
    assert counts_of(backward, "QueryBackward")["16-bit"] == (4 + 2 * 8 / DIM) * SPARSE_PRODUCT
    # It reads q, k, v and the gradient, and reads and writes dK and dV.
    assert counts_of(backward, "KeyBackward")["bytes"] == pytest.approx(8 * TENSOR_BYTES, rel=0.01)
    # The router's two projections, and its scores.
    router = 2 * HEADS * DIM * ((256 + 512) * DIM + 256 * 512)
    assert sum(step.counts.get("float32", 0) for step in forward) == router


def test_only_training_writes_the_sparse_branch(layer):
    served, trained = (counts_of(layer(name), "SparseForward")["bytes"] for name in ("int8", "fp8-training"))
    assert trained - served == 2 * TENSOR_BYTES
