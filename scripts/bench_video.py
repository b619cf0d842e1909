"""Times a whole video of Wan2.1 1.3B's sizes in diffusers and in sla2, in one run, with random weights.

Each times one block and a piece of the decoding, in its faster precision, and multiplies.
"""

import json
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from diffusers import AutoencoderKLWan, WanTransformer3DModel
from mkl_dispatch import restart_with_mkl_dispatch

SLA2 = Path(__file__).resolve().parents[1] / "build/bin/sla2"
# The defaults of `sla2 bench video`.
FRAMES, ROWS, COLUMNS = 21, 30, 52
LAYERS, PASSES, DECODED_SIDE = 30, 100, 12


def seconds_of(work: Callable[[], Any], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def time_pass(dtype: torch.dtype, grid: tuple[int, int, int]) -> tuple[float, float]:
    """The seconds of a block and of all else, in the faster of two passes. The caption is padded as in WanPipeline."""
    model: Any = WanTransformer3DModel(num_attention_heads=12, num_layers=1, ffn_dim=8960)
    model.to(dtype)
    marks: list[float] = []
    model.blocks[0].register_forward_pre_hook(lambda *_: marks.append(time.perf_counter()))
    model.blocks[0].register_forward_hook(lambda *_: marks.append(time.perf_counter()))
    latents = torch.randn(1, 16, grid[0], 2 * grid[1], 2 * grid[2], dtype=dtype)
    text = torch.nn.functional.pad(torch.randn(1, 64, 4096, dtype=dtype), (0, 0, 0, 448))
    wholes = [seconds_of(lambda: model(latents, torch.tensor([500.0]), text)) for _ in range(2)]
    blocks = [end - start for start, end in zip(marks[::2], marks[1::2], strict=True)]
    return min((block, whole - block) for block, whole in zip(blocks, wholes, strict=True))


def time_decoding(dtype: torch.dtype, side: int) -> float:
    vae: Any = AutoencoderKLWan()
    vae.to(dtype)
    latents = torch.randn(1, 16, 2, 2 * side, 2 * side, dtype=dtype)
    first, both = seconds_of(lambda: vae.decode(latents[:, :, :1]), 2), seconds_of(lambda: vae.decode(latents), 2)
    return ROWS * COLUMNS / side**2 * (first + (FRAMES - 1) * (both - first))


def faster_precision() -> torch.dtype:
    """By one linear layer, since a whole pass in bfloat16 takes hours where that is emulated.

    The layer is large enough to outlast the waking of the threads, which would otherwise decide.
    """
    x = torch.randn(1536, 1536)
    layers = {
        dtype: partial(torch.nn.functional.linear, *[x.to(dtype)] * 2) for dtype in (torch.float32, torch.bfloat16)
    }
    return min(layers, key=lambda dtype: seconds_of(layers[dtype], 5))


def main() -> None:
    restart_with_mkl_dispatch()
    torch.set_grad_enabled(False)
    ours = json.loads(subprocess.check_output([SLA2, "bench", "video", "--json"]))
    dtype = faster_precision()
    block, rest = time_pass(dtype, (FRAMES, ROWS, COLUMNS))
    theirs = PASSES * (rest + LAYERS * block)

    print(f"diffusers in {dtype}; sla2 in {ours['precision']} on {ours['kernel']}")
    print(f"{'':<28}{'block, s':>10}{'video, s':>10}{'factor':>9}{'in all':>9}")
    print(f"{'diffusers':<28}{block:10.2f}{theirs:10.0f}")
    before = theirs
    for row in ours["models"]:
        name, seconds = f"sla2: {row['model']}", row["seconds"]
        print(f"{name:<28}{row['block_seconds']:10.2f}{seconds:10.0f}{before / seconds:8.2f}x{theirs / seconds:8.1f}x")
        before = seconds
    for part in ours["models"][0]["block_parts"]:
        print(f"{part:<32}" + "".join(f"{ours['models'][i]['block_parts'].get(part, 0):8.2f}" for i in (0, 1, 3)))
    decoding = time_decoding(dtype, DECODED_SIDE)
    print(f"Decoding: {decoding:.0f} s in diffusers, and {ours['decoding']['seconds']:.0f} s in sla2")


if __name__ == "__main__":
    main()
