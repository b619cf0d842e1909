"""Times a training step of one small model in diffusers and in sla2, in turns, and prints the best of each."""

import argparse
import json
import subprocess
import time
from pathlib import Path
from typing import Any

import torch
from diffusers import WanTransformer3DModel

SLA2 = Path(__file__).resolve().parents[1] / "build/bin/sla2"


def time_diffusers(repeats: int) -> float:
    """The defaults of `sla2 bench step`, with the caption padded as WanPipeline pads it."""
    model: Any = WanTransformer3DModel(num_attention_heads=2, attention_head_dim=128, ffn_dim=1024, num_layers=2)
    optimizer = torch.optim.AdamW(model.parameters(), lr=1e-5, fused=True)
    latents, velocity = torch.randn(2, 1, 16, 9, 60, 80)
    text = torch.nn.functional.pad(torch.randn(1, 64, 4096), (0, 0, 0, 448))
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(latents, torch.tensor([500.0]), text).sample, velocity).backward()  # type: ignore[no-untyped-call]
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        times.append(time.perf_counter() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="turns that each takes")
    times: dict[str, list[float]] = {}
    for _ in range(parser.parse_args().rounds):
        times.setdefault("diffusers", []).append(time_diffusers(repeats=2))
        answer = subprocess.run([SLA2, "bench", "step", "--repeats", "2", "--json"], stdout=subprocess.PIPE, check=True)
        for row in json.loads(answer.stdout)["steps"]:
            times.setdefault(f"sla2, {row['attention']}", []).append(row["seconds"])
    for name, seconds in times.items():
        print(f"{name:<16}{min(seconds):7.2f} s{min(times['diffusers']) / min(seconds):7.2f}x")


if __name__ == "__main__":
    main()
