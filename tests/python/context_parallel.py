"""Runs applied models on four Gloo ranks, and writes how far each result is from one process's: FOLDER/RANK.json."""

import copy
import datetime
import functools
import json
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from comfyui_check import models
from diffusers import ContextParallelConfig, ParallelConfig, TensorParallelConfig, WanTransformer3DModel
from torch._dynamo.testing import CompileCounterWithBackend

from model import tiny_wan
from python.features import CACHES
from python.routers import KINDS, write_router

RANKS = 4
HEAD_DIM = 32
EVEN, UNEVEN = (2, 9, 10), (3, 7, 9)
ULYSSES, RING, BOTH = {"ulysses_degree": 4}, {"ring_degree": 4}, {"ring_degree": 2, "ulysses_degree": 2}
SPLITS = {
    "ulysses": ULYSSES,
    "ring": RING,
    "both": BOTH,
    "ulysses_anything": ULYSSES | {"ulysses_anything": True},
    "ring_anything": RING | {"ring_anything": True},
}


def split(transformer, degrees):
    transformer.enable_parallelism(config=ContextParallelConfig(**degrees))


def predict(transformer, grid, seed=0):
    torch.manual_seed(seed)
    latents, text = torch.randn(2, 16, grid[0], 2 * grid[1], 2 * grid[2]), torch.randn(2, 8, tiny_wan.TEXT_DIM)
    latents, text = (x.to(transformer.dtype) for x in (latents, text))
    return transformer(latents, torch.tensor([500, 100]), text, return_dict=False)[0]


def applied_twice(sla2, folder, degrees, kind="raster", heads=3, is_split_first=False, **options):
    """A transformer by itself, and the same on all ranks. With three heads, one rank has none."""
    alone = tiny_wan.dit(heads, HEAD_DIM).requires_grad_(False)
    together = copy.deepcopy(alone)
    write_router(folder, kind, heads=heads, head_dim=HEAD_DIM)
    if is_split_first:
        split(together, degrees)
    for transformer in (alone, together):
        sla2.apply(transformer, folder, **options)
    if not is_split_first:
        split(together, degrees)
    return alone, together


def passes(sla2, folder, degrees, dtype=torch.float32, **settings):
    alone, together = (x.to(dtype) for x in applied_twice(sla2, folder, degrees, **settings))
    return max(models.difference(predict(together, grid), predict(alone, grid)) for grid in (EVEN, UNEVEN, EVEN))


def two_videos_on_two_ranks_each(sla2, folder):
    mesh = dist.init_device_mesh("cpu", (2, 1, 2), mesh_dim_names=("videos", "ring", "ulysses"))
    alone, together = applied_twice(sla2, folder, {"ulysses_degree": 2, "mesh": mesh})
    return models.difference(*(predict(x, UNEVEN, seed=mesh.get_local_rank("videos")) for x in (together, alone)))


def compile_blocks(transformer):
    # diffusers' hook that cuts the tokens cannot be traced until it has run once.
    predict(transformer, UNEVEN)
    backend = CompileCounterWithBackend("eager")
    transformer.compile_repeated_blocks(fullgraph=True, backend=backend)
    return backend


def gradients(sla2, folder, is_compiled):
    alone, together = applied_twice(sla2, folder, BOTH)
    together.enable_gradient_checkpointing()
    if is_compiled:
        compile_blocks(together)
    found = []
    for transformer in (together, alone):
        weights = list(transformer.blocks.requires_grad_().parameters())
        loss = predict(transformer, UNEVEN).square().mean()
        found.append(torch.cat([x.flatten() for x in torch.autograd.grad(loss, weights)]))
    dist.all_reduce(found[0])
    return models.difference(*found)


def compiled_blocks(sla2, folder):
    alone, together = applied_twice(sla2, folder, RING)
    backend = compile_blocks(together)
    result = predict(together, UNEVEN)
    # The first block has diffusers' hook.
    assert backend.frame_count <= 2
    return models.difference(result, predict(alone, UNEVEN))


def removed(sla2, folder, is_split_first):
    alone, together = applied_twice(sla2, folder, ULYSSES, heads=4, is_split_first=is_split_first)
    predict(together, UNEVEN)
    for transformer in (alone, together):
        sla2.remove(transformer)
    assert "must be divisible" in message_of(AssertionError, lambda: predict(together, UNEVEN))
    return models.difference(predict(together, EVEN), predict(alone, EVEN))


def pipelines(sla2, folder, kind, cache=None):
    """Few-step ones. Five frames make the 5B's picture all the tokens of a rank."""
    model = models.write_model(folder, models.KINDS[kind], True, heads=3, head_dim=HEAD_DIM, text_dim=tiny_wan.TEXT_DIM)
    results = []
    for is_split in (True, False):
        pipeline = models.load_pipeline(model, models.KINDS[kind], with_picture=kind in ("5b", "i2v"))
        experts = [x for x in pipeline.components.values() if isinstance(x, WanTransformer3DModel)]
        predictions = []
        for transformer in experts:
            if cache:
                transformer.enable_cache(CACHES[cache](pipeline))
            if is_split:
                split(transformer, BOTH)
            # The pipeline discards what is predicted for a picture.
            transformer.register_forward_hook(lambda _, __, output, kept=predictions: kept.append(output[0]))
        sla2.apply(pipeline, model)
        side = models.KINDS[kind].token_side
        latents = models.generate(pipeline, num_frames=5, height=9 * side, width=9 * side)
        results.append(torch.cat([*predictions, latents]))
    return models.difference(*results)


def loaded_in_parallel(sla2, folder):
    model = models.write_model(folder, models.KINDS["wan21"], True, head_dim=HEAD_DIM, text_dim=tiny_wan.TEXT_DIM)
    results = []
    for config in (ParallelConfig(ContextParallelConfig(**BOTH)), None):
        transformer = WanTransformer3DModel.from_pretrained(model / "transformer", parallel_config=config)
        sla2.apply(transformer.requires_grad_(False), model)
        results.append(predict(transformer, UNEVEN))
    return models.difference(*results)


def message_of(kind, call):
    try:
        call()
    except kind as error:
        return str(error)
    return "no error"


def refused_cache(sla2, folder, cache):
    _, together = applied_twice(sla2, folder, ULYSSES)
    together.enable_cache(CACHES[cache](None))
    return message_of(ValueError, lambda: predict(together, EVEN))


def refused_plan(sla2, folder):
    transformer = tiny_wan.dit(3, HEAD_DIM)
    transformer.enable_parallelism(config=ContextParallelConfig(**ULYSSES), cp_plan={})
    sla2.apply(transformer, write_router(folder, heads=3, head_dim=HEAD_DIM))
    return message_of(ValueError, lambda: predict(transformer, EVEN))


def refused_tensor_parallelism(sla2, folder):
    transformer = tiny_wan.dit(4, HEAD_DIM)
    sla2.apply(transformer, write_router(folder, heads=4, head_dim=HEAD_DIM))
    return message_of(ValueError, lambda: transformer.enable_parallelism(config=TensorParallelConfig(RANKS)))


case = functools.partial
RIGHT = {
    **{f"{name}, apply first": case(passes, degrees=x, heads=6) for name, x in SPLITS.items()},
    **{f"{name}, apply last": case(passes, degrees=x, heads=4, is_split_first=True) for name, x in SPLITS.items()},
    **{kind: case(passes, degrees=BOTH, kind=kind) for kind in KINDS},
    "8 bits": case(passes, degrees=BOTH, quantization="int8", linear="int8"),
    "bfloat16": case(passes, degrees=BOTH, dtype=torch.bfloat16),
    "two videos": two_videos_on_two_ranks_each,
    "gradients": case(gradients, is_compiled=False),
    "compiled gradients": case(gradients, is_compiled=True),
    "compiled blocks": compiled_blocks,
    "loaded in parallel": loaded_in_parallel,
    "removed, apply first": case(removed, is_split_first=False),
    "removed, apply last": case(removed, is_split_first=True),
    **{f"{kind} pipeline": case(pipelines, kind=kind) for kind in ("t2v", "i2v", "5b")},
    **{f"{name} cache": case(pipelines, kind="wan21", cache=name) for name in CACHES if name != "first block"},
}
REFUSED = {
    "The first block cache cannot run under context parallelism": case(refused_cache, cache="first block"),
    "call enable_cache before enable_parallelism": case(refused_cache, cache="mag"),
    "Under context parallelism, call enable_cache": case(refused_cache, cache="sea"),
    "no other split than the context parallelism": refused_plan,
    "`_tp_plan` must be set": refused_tensor_parallelism,
}


def run_rank(rank, folder):
    import sla2

    # diffusers asks for the rank's GPU, so the processor stands in for one.
    torch._C._get_accelerator = lambda *_: torch.device("cpu")
    torch.accelerator.device_count = lambda: 1
    store, patience = (folder / "store").as_uri(), datetime.timedelta(minutes=10)
    dist.init_process_group("cpu:gloo", init_method=store, rank=rank, world_size=RANKS, timeout=patience)
    outcomes = {}
    for number, (name, run) in enumerate((RIGHT | REFUSED).items()):
        torch.compiler.reset()
        outcomes[name] = run(sla2, folder / f"{rank}-{number}")
    (folder / f"{rank}.json").write_text(json.dumps(outcomes))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    # Forked, so that the ranks share the imports, which take longer than their work. Compiling makes the last of them.
    torch.compile(lambda x: x + 1, backend="eager")(torch.ones(1))
    torch.multiprocessing.start_processes(run_rank, (Path(sys.argv[1]),), RANKS, start_method="fork")
