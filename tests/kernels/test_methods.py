"""The centroid tail and the baselines, each against its definition with dense float64 matrices."""

import hashlib
import itertools
import math

import pytest
import torch

# The second has ragged blocks and cubes along every side.
GRIDS = [(4, 8, 12), (5, 9, 14), (1, 17, 23), (1, 1, 1)]
operators = torch.ops.sla2


@pytest.fixture(scope="module", autouse=True)
def library(build):
    torch.ops.load_library(build / "lib" / "libsla2_ops.so")


def draw(*shape):
    return torch.randn(shape).requires_grad_()


def inputs(grid, dim=64):
    torch.manual_seed(math.prod(grid))
    q, k, v = (torch.randn(2, math.prod(grid), 2, dim).transpose(1, 2) for _ in range(3))
    return [x.requires_grad_() for x in (2 * q, k + 1, v)]


def places(grid):
    return torch.tensor(list(itertools.product(*map(range, grid))))


def labels_of(rows):
    return rows.unique(dim=0, return_inverse=True)[1]


def means(x, labels):
    members = torch.nn.functional.one_hot(labels).T.to(x.dtype)
    return members @ x / members.sum(1, keepdim=True)


def top(scores, sparsity):
    keep = max(1, math.floor(scores.shape[-1] * (1 - sparsity) + 1e-9))
    return scores >= scores.topk(keep).values[..., -1:]


def scores_of(q, k):
    return q @ k.mT / q.shape[-1] ** 0.5


def softmax_over(kept, scores):
    return scores.masked_fill(~kept, -torch.inf).softmax(-1)


def kept_blocks(q, k, sparsity):
    """For each query, the top-k router's key blocks; and each key's block."""
    rows, blocks = (torch.arange(q.shape[2]) // size for size in (128, 64))
    return top(scores_of(means(q, rows), means(k, blocks)), sparsity)[:, :, rows], blocks


def dense_centroids(q, k, v, gain, bias, sparsity):
    k = k - k.mean(2, keepdim=True)
    kept, blocks = kept_blocks(q, k, sparsity)
    kept = kept[..., blocks]
    exact = scores_of(q, k).masked_fill(~kept, -torch.inf)
    if kept.all():
        return exact.softmax(-1) @ v
    # Every key of another block is replaced by that block's mean.
    guessed = scores_of(q, means(k, blocks)[:, :, blocks]).masked_fill(kept, -torch.inf)
    alpha = (gain[:, None] * (exact.logsumexp(-1) - guessed.logsumexp(-1)) + bias[:, None]).sigmoid()[..., None]
    return alpha * exact.softmax(-1) @ v + (1 - alpha) * guessed.softmax(-1) @ means(v, blocks)[:, :, blocks]


def dense_sla(q, k, v, projection, sparsity):
    k = k - k.mean(2, keepdim=True)
    kept, blocks = kept_blocks(q, k, sparsity)
    weights = q.softmax(-1) @ k.softmax(-1).mT * ~kept[..., blocks]
    linear = weights @ v / weights.sum(-1, keepdim=True).clamp_min(1e-100)
    return softmax_over(kept[..., blocks], scores_of(q, k)) @ v + linear @ projection.mT


def dense_vsa(q, k, v, gate, gate_bias, grid, sparsity):
    cubes = labels_of(places(grid) // 4)
    scores = scores_of(means(q, cubes), means(k, cubes))
    coarse = (scores.softmax(-1) @ means(v, cubes))[:, :, cubes]
    fine = softmax_over(top(scores, sparsity)[:, :, cubes][..., cubes], scores_of(q, k)) @ v
    return fine + (v @ gate.mT + gate_bias[:, None]) * coarse


def dense_vmoba(q, k, v, grid, layer, sparsity):
    cuts = [(grid[0], 1, 1) if grid[0] > 1 else (1, 8, 8), (1, 8, 8), (4, 4, 4)][layer % 3]
    sides = torch.tensor(grid)
    blocks = labels_of(places(grid) * torch.tensor(cuts).minimum(sides) // sides)
    sizes, tokens = blocks.bincount().tolist(), len(blocks)
    scores = scores_of(q, means(k - k.mean(2, keepdim=True), blocks)).detach()
    chosen = torch.nn.functional.one_hot(blocks).bool().expand_as(scores).clone()
    for own, head in zip(chosen.flatten(0, 1), scores.flatten(0, 1), strict=True):
        left = math.floor(tokens**2 * (1 - sparsity) + 1e-6) - sum(size**2 for size in sizes)
        for pair in head.masked_fill(own, -torch.inf).flatten().argsort(descending=True)[: (~own).sum()].tolist():
            left -= sizes[pair % len(sizes)]
            if left < 0:
                break
            own.view(-1)[pair] = True
    return softmax_over(chosen[..., blocks], scores_of(q, k)) @ v


def centroids(q, k, v, gain, bias, sparsity, quantization="none"):
    identity = torch.eye(q.shape[-1]).expand(2, -1, -1)
    return operators.centroid_attention(q, k, v, identity, identity, gain, bias, sparsity, quantization)


def assert_same(method, definition, tensors, *settings):
    upstream = torch.randn(tensors[0].shape)

    def results(function, given):
        out = function(*given, *settings)
        return out, *torch.autograd.grad((out * upstream).sum(), tensors, materialize_grads=True)

    expected = results(definition, [x.double() for x in tensors])
    for index, (actual, right) in enumerate(zip(results(method, tensors), expected, strict=True)):
        assert (actual - right).norm() <= 3e-5 * max(right.norm(), expected[3].norm()), index


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize(("sparsity", "dim"), [(0.6, 64), (0.97, 128), (0.0, 64), (0.6, 24)])
class TestAgainstTheDefinition:
    def test_centroids(self, grid, sparsity, dim):
        assert_same(centroids, dense_centroids, [*inputs(grid, dim), draw(2), draw(2)], sparsity)

    def test_sla(self, grid, sparsity, dim):
        assert_same(operators.sla, dense_sla, [*inputs(grid, dim), draw(2, dim, dim)], sparsity)

    def test_vsa(self, grid, sparsity, dim):
        assert_same(operators.vsa, dense_vsa, [*inputs(grid, dim), draw(2, dim, dim), draw(2, dim)], grid, sparsity)


@pytest.mark.parametrize("grid", GRIDS, ids=str)
@pytest.mark.parametrize(("layer", "sparsity"), [(0, 0.6), (0, 0.97), (1, 0.9), (2, 0.9), (3, 0.0)])
def test_vmoba_matches_its_definition(grid, layer, sparsity):
    assert_same(operators.vmoba, dense_vmoba, inputs(grid), grid, layer, sparsity)


def test_centroids_where_more_blocks_are_kept_than_the_kernel_takes_at_a_time():
    torch.manual_seed(0)
    q, k, v = torch.randn(3, 1, 2, 4300, 64)
    # The first 64 of the 68 blocks are kept, so the tail's first tile has no weight at all.
    q[..., 0], k[:, :, :4096, 0] = 1, 3
    settings = torch.ones(2), torch.zeros(2), 0.05
    expected = dense_centroids(q.double(), k.double(), v.double(), *settings)
    assert (centroids(q, k, v, *settings) - expected).norm() < 1e-5 * expected.norm()


def test_untrained_centroids_are_exact_where_the_keys_of_a_block_are_alike():
    q, k, v = inputs((1, 1, 600))
    k = k[:, :, torch.arange(600) // 64]
    expected = torch.nn.functional.scaled_dot_product_attention(q, k, v)
    torch.testing.assert_close(centroids(q, k, v, torch.ones(2), torch.zeros(2), 0.8), expected, rtol=0, atol=1e-5)


def test_centroids_take_16_bits_and_quantization_and_ignore_autocast():
    qkv, mixing = inputs((1, 1, 600)), (torch.ones(2), torch.zeros(2))
    exact = centroids(*qkv, *mixing, 0.6)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(centroids(*qkv, *mixing, 0.6), exact)
    narrow = [x.bfloat16() for x in qkv]
    out = centroids(*narrow, *mixing, 0.6, "int8")
    assert out.dtype == torch.bfloat16
    assert 1e-2 < (out - centroids(*(x.float() for x in narrow), *mixing, 0.6)).norm() / exact.norm() < 4e-2


def test_vsa_stays_accurate_where_padding_could_drown_the_real_keys():
    grid = (5, 5, 5)
    q, k, v = (x.detach() for x in inputs(grid))
    given = 20 * q, k, v, torch.zeros(2, 64, 64), torch.zeros(2, 64)
    expected = dense_vsa(*(x.double() for x in given), grid, 0.9)
    assert (operators.vsa(*given, grid, 0.9) - expected).norm() < 1e-3 * expected.norm()


def test_the_branches_pass_opcheck():
    q, k, v = inputs((1, 1, 300))
    routing = operators.route(q, k, *torch.randn(2, 2, 64, 64), 0.6)
    torch.library.opcheck(operators.sparse.default, (q, k, v, *routing, "int8"))
    few = draw(2, 2, 70, 64), draw(2, 2, 70, 64), torch.randn(2, 2, 3, 70)
    torch.library.opcheck(operators.biased.default, (q, *few))
    for keeps in (False, True):
        torch.library.opcheck(operators.centroid.default, (q, k, v, *routing, draw(2), draw(2), "int8", keeps))


def test_centroids_give_the_same_bits_with_and_without_gradients_and_keep_nothing_without():
    q, k, v = inputs((1, 1, 300))
    arguments = q, k, v, *operators.route(q, k, *torch.randn(2, 2, 64, 64), 0.6), draw(2), draw(2), "int8", False
    with torch.no_grad():
        out, difference, margin = operators.centroid(*arguments)
    assert difference.numel() == margin.numel() == 0
    assert torch.equal(operators.centroid(*arguments)[0], out)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda qkv: operators.vmoba(*qkv, (2, 3, 4), 0, 0.5), r"grid \[2, 3, 4\] does not have q's 384 tokens"),
        (lambda qkv: operators.vmoba(*qkv, (384,), 0, 0.5), r"a grid is \[frames, rows, columns\]"),
        (lambda qkv: operators.vmoba(*qkv, (4, 8, 12), 0, 97), "sparsity must be"),
        (lambda qkv: operators.sla(*qkv, torch.zeros(64, 64), 0.5), "proj_linear must be"),
        (lambda qkv: centroids(*qkv, torch.ones(3), torch.zeros(2), 0.5), "gain must be"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(inputs((4, 8, 12)))


def block_sides(grid):
    blocks = places(grid)[operators.tile_order(grid)].split(64)
    return torch.stack([block.amax(0) - block.amin(0) + 1 for block in blocks])


def test_tiles_are_squares_and_cubes_where_the_grid_allows():
    assert (block_sides((1, 64, 64)) == torch.tensor([1, 8, 8])).all()
    assert (block_sides((8, 16, 32)) == 4).all()


def test_tiles_hold_every_token_once_and_stay_compact_on_any_grid():
    for grid in [*GRIDS, (21, 30, 52), (1, 1, 1000)]:
        assert torch.equal(operators.tile_order(grid).sort().values, torch.arange(math.prod(grid)))
    assert block_sides((21, 30, 52)).max() <= 8


def test_the_order_that_stored_routers_were_trained_for_does_not_change():
    order = operators.tile_order((21, 30, 52)).numpy().tobytes()
    assert hashlib.sha256(order).hexdigest()[:16] == "d0f5ff5730571bef"
