"""Stage 1 on recorded Q, K and V."""

import pytest
import torch
from safetensors.torch import load_file, save_file

from support.jobs import JobFolder

TOKENS, DIM = 1000, 64


def record(generator, tokens=TOKENS):
    """Attention with structure to find: each query block favours one key block."""
    blocks = -(-tokens // 64)
    topics = torch.nn.functional.normalize(torch.randn(2, blocks, DIM // 2, generator=generator), dim=-1)
    wanted = torch.randint(blocks, (-(-tokens // 128),), generator=generator)
    q, k, v = (0.3 * torch.randn(2, tokens, DIM, generator=generator) for _ in range(3))
    q[..., : DIM // 2] += 7 * topics[:, wanted].repeat_interleave(128, 1)[:, :tokens]
    k[..., : DIM // 2] += 7 * topics.repeat_interleave(64, 1)[:, :tokens]
    v += torch.randn(2, blocks, DIM, generator=generator).repeat_interleave(64, 1)[:, :tokens]
    return {"blocks.0.q": q.half(), "blocks.0.k": k.half(), "blocks.0.v": v.half()}


@pytest.fixture
def job(build, tmp_path):
    (tmp_path / "qkv").mkdir()
    generator = torch.Generator().manual_seed(0)
    for name in "abcdef":
        save_file(record(generator), tmp_path / f"qkv/{name}.safetensors", {"grid": "1x25x40"})
    return JobFolder(build, tmp_path, "calibrate: {recordings: qkv, sparsity: 0.875, steps: 30}\n")


def dense_error(recording, router):
    """Stage 1's error by its definition, in float64, keeping 2 key blocks."""
    q, k, v = (recording[f"blocks.0.{part}"].double() for part in "qkv")
    proj_q, proj_k, alpha = (router[f"blocks.0.{part}"].double() for part in ("proj_q", "proj_k", "alpha_logit"))
    k = k - k.mean(1, keepdim=True)
    query_block, key_block = torch.arange(TOKENS) // 128, torch.arange(TOKENS) // 64

    def means(x, block):
        members = torch.nn.functional.one_hot(block).double().T
        return members @ x / members.sum(1, keepdim=True)

    scores = means(q, query_block) @ proj_q.mT @ proj_k @ means(k, key_block).mT
    kept = (scores >= scores.topk(2).values[..., -1:])[:, query_block][:, :, key_block]
    full = (q @ k.mT / DIM**0.5).softmax(-1)
    sparse, linear = full * kept, q.softmax(-1) @ k.softmax(-1).mT * ~kept
    weights = torch.lerp(
        linear / linear.sum(-1, True), sparse / sparse.sum(-1, True), alpha.sigmoid()[:, query_block, None]
    )
    return (((weights - full) @ v).square().sum((1, 2)) / (full @ v).square().sum((1, 2))).mean().item()


@pytest.mark.parametrize("method", ["straight_through", "soft", "top_k"])
def test_the_reported_errors_are_those_of_the_published_router(job, method):
    job.run(f"calibrate.router={method}")
    (level,) = job.report()["calibrate"]
    router = load_file(job.output / "routers/0.875.safetensors")
    identity = torch.eye(DIM).expand(2, DIM, DIM)
    untrained = {"blocks.0.proj_q": identity, "blocks.0.proj_k": identity, "blocks.0.alpha_logit": torch.zeros(2, 8)}
    held_out = [load_file(job.file.parent / f"qkv/{name}.safetensors") for name in "ef"]
    for key, tensors in {"error_before": untrained, "error_after": router}.items():
        assert level[key] == pytest.approx(sum(dense_error(recording, tensors) for recording in held_out) / 2, rel=1e-3)
    assert level["error_after"] <= level["error_top_k"] < level["error_before"]
    assert (level["error_learned"] == level["error_top_k"]) == (method == "top_k")


def record_what_means_hide(generator):
    """Two key blocks draw attention through their spread. Their means only mark them, where no query looks."""
    q, k, v = (torch.randn(2, 16, 64, DIM, generator=generator) for _ in range(3))
    is_loud = torch.rand(2, 16, 1, 1, generator=generator).argsort(1) < 2
    k = k * torch.where(is_loud, 3.0, 0.3)
    k = k - k.mean(2, keepdim=True) + 0.05 * torch.randn(2, 16, 1, DIM, generator=generator)
    q[..., 0], k[..., 0] = 3, 0
    q[..., 1], k[..., 1] = 0, 3 * is_loud[..., 0]
    return {f"blocks.0.{name}": x.flatten(1, 2)[:, :TOKENS].half() for name, x in zip("qkv", (q, k, v), strict=True)}


def test_the_router_learns_what_top_k_cannot_see(job):
    """error_learned is taken before the better router is chosen for each head."""
    generator = torch.Generator().manual_seed(0)
    for name in "abcdef":
        save_file(record_what_means_hide(generator), job.file.parent / f"qkv/{name}.safetensors", {"grid": "1x25x40"})
    job.run(engine=True)
    (level,) = job.report()["calibrate"]
    assert level["error_learned"] < level["error_top_k"] / 4
    router = load_file(job.output / "routers/0.875.safetensors")
    assert dense_error(record_what_means_hide(generator), router) < level["error_top_k"] / 4


def test_variants_are_compared_on_recordings(job):
    variants = ["centroid: {attention: {tail: centroid, order: tiles}}", "same: {}"]
    # In raster order, the top-k router misses nothing of these inputs that a linear branch could add.
    variants += ["sla: {attention: {method: sla, order: tiles}}"]
    variants += [f"{method}: {{attention.method: {method}}}" for method in ("vsa", "vmoba")]
    job.run(f"variants={{{', '.join(variants)}}}", "calibrate.steps=8", engine=True)
    levels = {variant["name"]: variant["calibrate"][0] for variant in job.report()["variants"]}
    assert levels["same"] == job.report()["calibrate"][0]
    assert all(levels[name]["error_after"] < levels[name]["error_before"] for name in ("centroid", "sla", "vsa"))
    assert levels["vmoba"]["error_after"] == levels["vmoba"]["error_before"] > 0
    assert (job.output / "report.html").read_text().count('class="dot"') == 2 * 6


def test_tiles_need_recordings_with_a_grid(job):
    save_file(record(torch.Generator().manual_seed(1)), job.file.parent / "qkv/a.safetensors")
    assert "a.safetensors has no grid" in job.run("attention.order=tiles", status=2, engine=True)


def test_a_router_that_training_ruined_is_not_published(job):
    job.run("calibrate.learning_rate=10", engine=True)
    (level,) = job.report()["calibrate"]
    assert level["error_learned"] > level["error_top_k"] >= level["error_after"]
    assert torch.equal(load_file(job.output / "routers/0.875.safetensors")["blocks.0.proj_k"][1], torch.eye(DIM))


def test_recordings_of_several_grids_share_a_router(job):
    save_file(record(torch.Generator().manual_seed(1), 600), job.file.parent / "qkv/b.safetensors", {"grid": "1x20x30"})
    job.run(engine=True)
    assert load_file(job.output / "routers/0.875.safetensors")["blocks.0.alpha_logit"].shape == (2, 8)


@pytest.mark.parametrize(
    ("change", "grid", "cause"),
    [
        (lambda tensors: tensors.pop("blocks.0.v"), "1x25x40", "has no tensor blocks.0.v"),
        (lambda tensors: tensors["blocks.0.k"][0, 0].fill_(torch.nan), "1x25x40", "NaN or an infinity in blocks.0.k"),
        (lambda tensors: tensors.update({"blocks.0.q": torch.zeros(TOKENS, DIM)}), "1x25x40", "[heads, tokens, dim]"),
        (lambda tensors: tensors.update({name: x[:1].clone() for name, x in tensors.items()}), "1x25x40", "1 heads"),
        (lambda tensors: None, "1x25x41", "has 1000 tokens, but its grid is 1x25x41"),
    ],
)
def test_a_bad_recording_is_named(job, change, grid, cause):
    tensors = record(torch.Generator().manual_seed(1))
    change(tensors)
    save_file(tensors, job.file.parent / "qkv/c.safetensors", {"grid": grid})
    log = job.run(status=2)
    assert "c.safetensors" in log and cause in log
