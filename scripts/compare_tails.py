"""Compares the default operator with tiles and the centroid tail, by error and by time, at 32,760 tokens.

The inputs are the attention of the model that configs/real-clips.yaml pretrains, on five seconds of its footage.
"""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from demo_clips import find_footage
from diffusers import WanTransformer3DModel
from safetensors.torch import load_file, save_file
from torch.overrides import TorchFunctionMode

BUILD = Path(__file__).resolve().parents[1] / "build"
GRID = (21, 30, 52)
# A crop and a noise level for each recording. The last two are held out.
INPUTS = [("832:480:0:0", 0.95), ("832:480:448:0", 0.4), ("832:480:0:240", 0.85), ("832:480:448:240", 0.7)]
INPUTS += [("1200:692:40:0", 0.9), ("1000:576:100:60", 0.6)]
DEFAULT_LEVELS = [0.97, 0.95, 0.93]
CENTROID_LEVELS = [0.99, 0.98, 0.97]


class Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        self.tensors: dict[str, torch.Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.nn.functional.scaled_dot_product_attention and kwargs["key"].shape == kwargs["query"].shape:
            layer = len(self.tensors) // 3
            for name in ("query", "key", "value"):
                self.tensors[f"blocks.{layer}.{name[0]}"] = kwargs[name][0].contiguous()
        return func(*args, **(kwargs or {}))


def run(folder: Path, name: str, job: dict[str, Any]) -> Path:
    file = folder / f"{name}.json"
    file.write_text(json.dumps(job | {"output": name}))
    subprocess.run([BUILD / "bin/sla2", "run", file], stdout=sys.stderr, check=True)
    return folder / name


def prepare(pretrained: Path, folder: Path) -> list[tuple[torch.Tensor, torch.Tensor]]:
    """Each clip's latents and caption, as training gets them."""
    (folder / "clips").mkdir(parents=True, exist_ok=True)
    for index, (crop, _) in enumerate(INPUTS):
        clip = folder / f"clips/{index}.mp4"
        cutting = ["-i", str(find_footage()), "-vf", f"crop={crop}", "-an", "-preset", "veryfast", "-crf", "16"]
        subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-y", *cutting, "-threads", "1", clip], check=True)
        clip.with_suffix(".txt").write_text("An animated shot of a sunny hillside, where a big grey rabbit yawns.")
    model = {"base": str(pretrained), "vae": "pixels", "text_encoder": "google/flan-t5-small"}
    output = run(folder, "prepared", {"model": model, "data": {"path": "clips", "size": "832x480", "frames": 81}})
    listed = json.loads((output / "tasks/prepare/dataset.json").read_text())
    entries = sorted(listed["training"] + listed["held_out"], key=lambda entry: entry["name"])

    def cached(name: str) -> torch.Tensor:
        return load_file(output / f"cache/{name}.safetensors")["value"].float()

    return [(cached(entry["latents"]), cached(entry["text"])) for entry in entries]


def record(pretrained: Path, folder: Path) -> None:
    model = WanTransformer3DModel.from_pretrained(pretrained)
    clips = prepare(pretrained, folder)
    (folder / "recordings").mkdir(exist_ok=True)
    torch.manual_seed(0)
    for index, ((latents, text), (_, level)) in enumerate(zip(clips, INPUTS, strict=True)):
        noised = torch.lerp(latents, torch.randn_like(latents), level)
        padded = torch.nn.functional.pad(text, (0, 0, 0, 512 - len(text)))
        with torch.no_grad(), Recorder() as recorder:
            model(noised[None], torch.tensor([1000 * level]), padded[None])
        save_file(recorder.tensors, folder / f"recordings/{index}.safetensors", {"grid": "x".join(map(str, GRID))})


def forward_pass(recording: dict[str, torch.Tensor], router: Path, sparsity: float) -> Callable[[], None]:
    """All layers' attention in int8, with the sorting into tiles and back."""
    weights, operators = load_file(router), torch.ops.sla2
    order = operators.tile_order(GRID)
    places = order.argsort()

    def attend() -> None:
        for layer in range(len(recording) // 3):
            qkv = [recording[f"blocks.{layer}.{name}"][None] for name in "qkv"]
            own = {name.split(".")[2]: value for name, value in weights.items() if name.split(".")[1] == str(layer)}
            projections = own["proj_q"], own["proj_k"]
            if "alpha_logit" in own:
                operators.attention(*qkv, *projections, own["alpha_logit"], sparsity, "int8")
            else:
                tiled, mixing = [x.index_select(2, order) for x in qkv], (own["alpha_gain"], own["alpha_bias"])
                operators.centroid_attention(*tiled, *projections, *mixing, sparsity, "int8").index_select(2, places)

    return attend


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demo", type=Path, help="the demo's output folder")
    parser.add_argument("folder", type=Path, help="where the recordings and jobs go")
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32", help="of the timed inputs")
    options = parser.parse_args()
    if not (options.folder / f"recordings/{len(INPUTS) - 1}.safetensors").exists():
        record(options.demo.resolve() / "pretrained", options.folder)
    centroid = {"attention": {"order": "tiles", "tail": "centroid"}, "calibrate": {"sparsity": CENTROID_LEVELS}}
    calibrate = {"recordings": "recordings", "steps": 120, "sparsity": DEFAULT_LEVELS}
    output = run(options.folder, "default", {"calibrate": calibrate, "variants": {"centroid": centroid}})

    torch.ops.load_library(str(BUILD / "lib/libsla2_ops.so"))  # type: ignore[no-untyped-call]
    recorded = load_file(options.folder / f"recordings/{len(INPUTS) - 1}.safetensors")
    recording = {name: x.to(getattr(torch, options.dtype)) for name, x in recorded.items()}
    rows = {}
    for folder in (output, output / "variants/centroid"):
        for level in json.loads((folder / "report.json").read_text())["calibrate"]:
            title = f"{folder.name:<10}{level['sparsity']:9}{level['kept_blocks']:6}{level['error_after']:9.4f}"
            rows[title] = forward_pass(
                recording, folder / f"routers/{level['sparsity']}.safetensors", level["sparsity"]
            )
    fastest = dict.fromkeys(rows, float("inf"))
    for title, attend in [*rows.items()] * 10:
        start = time.perf_counter()
        attend()
        fastest[title] = min(fastest[title], time.perf_counter() - start)
    print(f"{'':<10}{'SPARSITY':>9}{'KEPT':>6}{'ERROR':>9}{'MS':>7}  on {torch.ops.sla2.kernel()} in {options.dtype}")
    for title, seconds in fastest.items():
        print(f"{title}{seconds * 1000:7.1f}")


if __name__ == "__main__":
    main()
