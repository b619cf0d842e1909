"""Times a training step of one small model in diffusers and in sla2, in turns, and prints the best of each.

Each runs in float32 and in bfloat16, where diffusers has autocast and both keep float32 weights.
"""

import argparse
import json
import subprocess
import time
from pathlib import Path
from typing import Any

import torch
from diffusers import WanTransformer3DModel
from mkl_dispatch import restart_with_mkl_dispatch

SLA2 = Path(__file__).resolve().parents[1] / "build/bin/sla2"
PRECISIONS = ["float32", "bfloat16"]


def time_diffusers(repeats: int, precision: str) -> float:
    """The defaults of `sla2 bench step`, with the caption padded as WanPipeline pads it."""
    model: Any = WanTransformer3DModel(num_attention_heads=2, attention_head_dim=128, ffn_dim=1024, num_layers=2)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5, fused=True)
    latents, velocity = torch.randn(2, 1, 16, 9, 60, 80)
    text = torch.nn.functional.pad(torch.randn(1, 64, 4096), (0, 0, 0, 448))
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16, enabled=precision == "bfloat16"):
            predicted = model(latents, torch.tensor([500.0]), text).sample
        torch.nn.functional.mse_loss(predicted.float(), velocity).backward()  # type: ignore[no-untyped-call]
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="turns that each takes")
    parser.add_argument("--precision", nargs="+", choices=PRECISIONS, default=PRECISIONS, help="those to try")
    options = parser.parse_args()
    restart_with_mkl_dispatch()
    best: dict[str, tuple[float, str]] = {}
    for precision in options.precision * options.rounds:
        times = {"diffusers": time_diffusers(3, precision)}
        command = [str(SLA2), "bench", "step", "--repeats", "3", "--precision", precision, "--json"]
        answer = subprocess.run(command, stdout=subprocess.PIPE, check=True)
        times |= {f"sla2, {row['attention']}": row["seconds"] for row in json.loads(answer.stdout)["steps"]}
        for name, seconds in times.items():
            best[name] = min(best.get(name, (seconds, precision)), (seconds, precision))
    for name, (seconds, precision) in best.items():
        print(f"{name:<16}{precision:<9}{seconds:7.3f} s{best['diffusers'][0] / seconds:7.2f}x")


if __name__ == "__main__":
    main()
