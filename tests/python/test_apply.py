"""What diffusers can do with a pipeline after `sla2.apply`: compile it, save it, and have it back as it was."""

import copy
import gc
import json
import shutil
import warnings

import accelerate
import huggingface_hub
import pytest
import torch
from diffusers import WanPipeline, WanTransformer3DModel
from diffusers.models.transformers.transformer_wan import WanAttnProcessor
from torch._dynamo.testing import CompileCounterWithBackend

from model import tiny_wan
from python.routers import KINDS, write_router

pytestmark = pytest.mark.filterwarnings(
    "error:.*trained with other weights", "ignore:.*alpha is resampled", "ignore:.*sample it without any"
)

TRAINED = (3, 9, 10)
# More than the eight graphs that a compiled function may have, down to less than one block.
GRIDS = [TRAINED, (2, 7, 11), (4, 5, 13), (2, 8, 16), (2, 3, 5), (5, 6, 7), (2, 9, 15), (3, 11, 4), (4, 9, 10), TRAINED]
SAMPLING = {"format_version": 1, "steps": 4, "trained_guidance": 2}


def load(model, subfolder="transformer", **options):
    # A copy, because weights that are mapped from a file are aligned by chance, which shows in a result's last bits.
    return copy.deepcopy(WanTransformer3DModel.from_pretrained(model / subfolder, **options)).requires_grad_(False)


def predict(transformer, grid=TRAINED):
    torch.manual_seed(0)
    latents, text = torch.randn(1, 16, grid[0], 2 * grid[1], 2 * grid[2]), torch.randn(1, 8, tiny_wan.TEXT_DIM)
    return transformer(latents, torch.tensor([500]), text).sample


def generate(pipeline):
    pipeline.set_progress_bar_config(disable=True)
    torch.manual_seed(0)
    texts = {name: torch.randn(1, 8, tiny_wan.TEXT_DIM) for name in ("prompt_embeds", "negative_prompt_embeds")}
    return pipeline(**texts, height=144, width=160, num_frames=9, num_inference_steps=2, output_type="latent").frames


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def no_earlier_graphs():
    torch.compiler.reset()


@pytest.fixture
def transformer(base):
    return load(base[0])


@pytest.fixture
def pipeline(base, transformer):
    return WanPipeline(**base[1].components | {"transformer": transformer})


@pytest.mark.parametrize(
    "kind, backend, dynamic",
    [
        ("raster", "eager", True),
        ("tiles", "aot_eager", None),
        ("centroid", "eager", True),
        ("sla", "eager", True),
        ("vsa", "eager", True),
        ("vmoba", "eager", True),
    ],
)
def test_compiles_whole_with_one_graph_for_all_further_sizes(sla2, transformer, tmp_path, kind, backend, dynamic):
    dense = predict(transformer)
    sla2.apply(transformer, write_router(tmp_path, kind))
    counter = CompileCounterWithBackend(backend)
    compiled = torch.compile(transformer, fullgraph=True, dynamic=dynamic, backend=counter)
    results = [predict(compiled, grid) for grid in GRIDS]
    assert counter.frame_count == (1 if dynamic else 2)
    torch.testing.assert_close(results, [predict(transformer, grid) for grid in GRIDS], rtol=0, atol=1e-5)
    assert (results[0] - dense).abs().max() > 1e-2


def test_inductor_gives_eagers_result(sla2, transformer, tmp_path):
    sla2.apply(transformer, write_router(tmp_path, "centroid"))
    expected = predict(transformer, GRIDS[1])
    transformer.compile(fullgraph=True)
    torch.testing.assert_close(predict(transformer, GRIDS[1]), expected, rtol=0, atol=1e-4)


def test_pipeline_compiled_in_place_warns_of_resampling_and_follows_apply_and_remove(
    sla2, pipeline, exported, tmp_path
):
    tiles = write_router(tmp_path, "tiles")
    stock = generate(pipeline)
    expected = {}
    for model in (tiles, exported):
        sla2.apply(pipeline, model)
        expected[model] = generate(pipeline)

    backend = CompileCounterWithBackend("eager")
    pipeline.transformer.compile(fullgraph=True, backend=backend)
    sla2.apply(pipeline, exported)
    with pytest.warns(UserWarning, match="trained on 3x12x20 tokens; its alpha is resampled to 3x9x10"):
        assert torch.equal(generate(pipeline), expected[exported])
    sla2.apply(pipeline, tiles)
    assert torch.equal(generate(pipeline), expected[tiles])
    assert backend.frame_count == 1
    sla2.remove(pipeline)
    assert torch.equal(generate(pipeline), stock)


def test_repeated_blocks_share_their_graphs(sla2, tmp_path):
    transformer = tiny_wan.dit(heads=1, head_dim=128, layers=9).requires_grad_(False)
    sla2.apply(transformer, write_router(tmp_path, "tiles", layers=9))
    expected = [predict(transformer, grid) for grid in GRIDS[:4]]
    backend = CompileCounterWithBackend("eager")
    transformer.compile_repeated_blocks(fullgraph=True, backend=backend)
    torch.testing.assert_close([predict(transformer, grid) for grid in GRIDS[:4]], expected, rtol=0, atol=1e-5)
    assert backend.frame_count == 2


def test_thirty_layers_of_any_method_and_sparsity_are_one_graph(sla2, tmp_path):
    transformer = tiny_wan.dit(heads=1, head_dim=32, layers=30).requires_grad_(False)
    compiled, backend = copy.deepcopy(transformer), CompileCounterWithBackend("eager")
    compiled.compile_repeated_blocks(fullgraph=True, backend=backend)
    for kind in KINDS:
        for each in (transformer, compiled):
            sla2.apply(each, write_router(tmp_path / kind, kind, layers=30, head_dim=32), linear="int8")
        assert torch.equal(predict(compiled), predict(transformer)), kind
    assert backend.frame_count == 1


@pytest.mark.parametrize("kind", ["raster", "centroid"])
def test_compiled_gradients_are_eagers(sla2, transformer, tmp_path, kind):
    sla2.apply(transformer, write_router(tmp_path, kind))
    attention = transformer.blocks[0].attn1.requires_grad_()
    with torch.inference_mode():
        predict(transformer, GRIDS[1])
    ours, expected = (
        torch.autograd.grad(predict(model, GRIDS[1]).square().mean(), list(attention.parameters()))
        for model in (torch.compile(transformer, fullgraph=True, backend="aot_eager"), transformer)
    )
    torch.testing.assert_close(ours, expected, rtol=1e-4, atol=1e-7)


def test_copy_compiles_and_saves_after_the_original_is_gone(sla2, base, tmp_path):
    original = load(base[0])
    sla2.apply(original, write_router(tmp_path / "source", "tiles"))
    twin = copy.deepcopy(original)
    expected = predict(original)
    sla2.remove(original)
    gc.collect()
    assert torch.equal(predict(torch.compile(twin, fullgraph=True, backend="eager")), expected)
    twin.proj_out.bias.fill_(7)
    twin.save_pretrained(tmp_path / "saved/transformer")
    assert (load(tmp_path / "saved").proj_out.bias == 7).all()
    sla2.remove(twin)
    original.proj_out.bias.fill_(7)
    assert torch.equal(predict(twin), predict(original))


def test_saved_pipeline_gives_the_same_video_without_its_source(sla2, pipeline, tmp_path):
    source, saved = write_router(tmp_path / "source", "tiles", sampling=SAMPLING), tmp_path / "saved"
    router = (source / "sla2/router.safetensors").read_bytes()
    config = json.loads((source / "sla2/config.json").read_text())
    sla2.apply(pipeline, source, "int8")
    shutil.rmtree(source)
    expected = generate(pipeline)
    pipeline.transformer = torch.compile(pipeline.transformer)
    pipeline.save_pretrained(saved, max_shard_size="600KB")

    assert (saved / "sla2/router.safetensors").read_bytes() == router
    assert json.loads((saved / "sla2/config.json").read_text()) == config | {"quantization": "int8"}
    assert json.loads((saved / "sampling.json").read_text()) == SAMPLING
    assert "diffusion_pytorch_model.safetensors.index.json" in files_in(saved / "transformer")
    index = json.loads((saved / "model_index.json").read_text())
    assert (index["_class_name"], index["transformer"]) == ("WanPipeline", ["diffusers", "WanTransformer3DModel"])
    loaded = WanPipeline.from_pretrained(saved, transformer=load(saved))
    sla2.apply(loaded, saved)
    assert torch.equal(generate(loaded), expected)


@pytest.mark.parametrize("weights, model", [("alone", "alone"), ("model/transformer", "model")])
def test_bare_transformer_is_saved_with_its_router(sla2, transformer, exported, tmp_path, weights, model):
    sla2.apply(transformer, exported)
    transformer.save_pretrained(save_directory=tmp_path / weights)
    assert files_in(tmp_path / model / "sla2") == {"config.json", "router.safetensors"}
    loaded = load(tmp_path, weights)
    sla2.apply(loaded, tmp_path / weights)
    assert torch.equal(predict(loaded), predict(transformer))
    with pytest.warns(UserWarning, match="trained with other weights"):
        sla2.apply(nudged(loaded), tmp_path / weights)


def test_saving_over_a_model_drops_its_guidance_and_spares_linked_files(sla2, transformer, tmp_path):
    old = write_router(tmp_path / "old", "vsa", sampling=SAMPLING)
    (tmp_path / "link").hardlink_to(old / "sla2/config.json")
    sla2.apply(transformer, write_router(tmp_path / "new"))
    transformer.save_pretrained(old / "transformer")
    assert not (old / "sampling.json").exists()
    assert json.loads((old / "sla2/config.json").read_text())["method"] == "sla2"
    assert json.loads((tmp_path / "link").read_text())["method"] == "vsa"


def nudged(transformer):
    """As a short run with a LoRA leaves it: linear layers alone have moved, by less than a step of bfloat16."""
    weight = transformer.blocks[-1].attn1.to_v.weight
    weight.data += 1e-5 * torch.randn(weight.shape, generator=torch.Generator().manual_seed(0))
    return transformer


@pytest.mark.parametrize("stored", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(
    "casts", [(), (torch.bfloat16,), (torch.float16,), (torch.bfloat16, torch.float32), (torch.bfloat16, torch.float16)]
)
def test_only_other_weights_get_a_warning(sla2, base, tmp_path, stored, casts):
    load(base[0]).to(stored).save_pretrained(write_router(tmp_path) / "transformer", max_shard_size="300KB")
    right, wrong = load(tmp_path, dtype=torch.float32), nudged(load(base[0]))
    for dtype in casts:
        right.to(dtype), wrong.to(dtype)
    sla2.apply(right, tmp_path)
    with pytest.warns(UserWarning, match=r"other weights \(blocks\.\d\.\w+\.to_[qv]\.weight differs\)"):
        sla2.apply(wrong, tmp_path)


def test_weights_that_cannot_be_compared_get_no_warning(sla2, base, exported, tmp_path):
    narrow, on_disk = load(exported), load(exported)
    narrow.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32)
    on_disk.enable_group_offload("cpu", num_blocks_per_group=1, offload_to_disk_path=str(tmp_path / "offload"))
    predict(on_disk)
    offloaded = accelerate.cpu_offload(load(exported), torch.device("cpu"))
    for transformer in (load(exported).to("meta"), narrow, on_disk, offloaded):
        sla2.apply(transformer, exported)
    plain = load(exported)
    sla2.apply(plain, exported)
    assert torch.equal(predict(offloaded), predict(plain))

    (write_router(tmp_path) / "transformer").mkdir()
    (tmp_path / "transformer/diffusion_pytorch_model.safetensors").write_text("version of a pointer of Git LFS")
    sla2.apply(nudged(load(base[0])), tmp_path)


@pytest.fixture
def snapshot(tmp_path, monkeypatch):
    """The folder of "someone/wan" in a cache of the Hub that is used offline."""
    # HF_HUB_CACHE and HF_HUB_OFFLINE were read from the environment into these at import.
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    repository, commit = tmp_path / "hub/models--someone--wan", "a" * 40
    (repository / "refs").mkdir(parents=True)
    (repository / "refs/main").write_text(commit)
    return write_router(repository / "snapshots" / commit, "tiles", sampling=SAMPLING)


def test_hub_name_needs_only_the_small_files(sla2, base, pipeline, snapshot):
    # With a listing, huggingface_hub refuses a snapshot that lacks any file that was asked for.
    names = files_in(snapshot) | files_in(base[0])
    listing = {name: huggingface_hub._tree_cache.TreeCacheEntry(size=1, blob_id="b" * 40) for name in names}
    huggingface_hub._tree_cache.write_tree_cache(str(snapshot.parents[1]), snapshot.name, listing)
    with pytest.raises(huggingface_hub.errors.IncompleteSnapshotError):
        huggingface_hub.snapshot_download("someone/wan")

    sla2.apply(pipeline, "someone/wan")
    by_name = generate(pipeline)
    sla2.remove(pipeline)
    sla2.apply(pipeline, snapshot)
    assert torch.equal(by_name, generate(pipeline))

    (snapshot / "transformer").symlink_to(base[0] / "transformer")
    with pytest.warns(UserWarning, match="The router in someone/wan was trained with other weights"):
        sla2.apply(nudged(pipeline.transformer), "someone/wan")


def test_refusals_are_clear_and_change_nothing(sla2, pipeline, snapshot, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stock = generate(pipeline)
    for path in ("modle", "./runs/modle", "runs/signs/modle", str(tmp_path / "modle"), tmp_path / "modle"):
        with pytest.raises(FileNotFoundError, match="There is no folder /.*/modle$"):
            sla2.apply(pipeline, path)
    with pytest.raises(FileNotFoundError, match="no folder /.*/runs/modle, nor could runs/modle be had from the Hug"):
        sla2.apply(pipeline, "runs/modle")
    with pytest.raises(NotADirectoryError, match="router.safetensors is a file"):
        sla2.apply(pipeline, snapshot / "sla2/router.safetensors")
    with pytest.raises(ValueError, match="one of none, int8, fp8, not 'int4'"):
        sla2.apply(pipeline, snapshot, "int4")
    shutil.rmtree(snapshot / "sla2")
    with pytest.raises(FileNotFoundError, match="someone/wan has no sla2/config.json"):
        sla2.apply(pipeline, "someone/wan")
    assert torch.equal(generate(pipeline), stock)


def test_one_remove_undoes_two_applies(sla2, pipeline, transformer, exported, tmp_path):
    def state():
        modules = list(transformer.modules())
        attributes = [set(vars(owner)) for owner in (pipeline, *modules)]
        hooks = [{**module._forward_pre_hooks, **module._forward_hooks} for module in modules]
        return type(pipeline), attributes, hooks, transformer.attn_processors

    transformer.blocks[1].attn1.set_processor(WanAttnProcessor())
    transformer.rope.register_forward_pre_hook(lambda *_: None)
    stock = generate(pipeline)
    before = state()
    sla2.apply(pipeline, exported, linear="int8")
    sla2.apply(pipeline, write_router(tmp_path / "guided", "centroid", sampling=SAMPLING))
    assert not torch.equal(generate(pipeline), stock)

    sla2.remove(pipeline)
    assert state() == before
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert torch.equal(generate(pipeline), stock)
    transformer.save_pretrained(tmp_path / "saved")
    assert files_in(tmp_path / "saved") == {"config.json", "diffusion_pytorch_model.safetensors"}
    sla2.remove(pipeline)
    assert state() == before


def test_guidance_follows_the_transformers_router(sla2, pipeline, transformer, tmp_path):
    guided, plain = write_router(tmp_path / "guided", sampling=SAMPLING), write_router(tmp_path / "plain")
    calls = []
    transformer.register_forward_hook(lambda *_: calls.append(1))

    def passes():
        calls.clear()
        generate(pipeline)
        return len(calls)

    sla2.apply(pipeline, guided)
    assert passes() == 2
    sla2.apply(pipeline, plain)
    assert passes() == 4
    sla2.apply(pipeline, guided)
    sla2.remove(transformer)
    assert passes() == 4
