"""The world that the example model knows: a lattice of coloured shapes drifts as its caption says.

A caption gives neither the shapes' size, place and speed nor the background, so a model's tokens can agree on those
only through attention. Any crop of a clip is a clip. As a program, this writes captioned clips.
"""

import argparse
import itertools
import math
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

import torch

# Pixels from one shape to the next.
SPACING = 100
FRAMES = 13
FPS = 16
COLOURS = {"red": (230, 40, 40), "green": (40, 210, 60), "blue": (50, 90, 240), "yellow": (235, 220, 50)}
SHAPES = ("disc", "square")
# As steps across and down.
DIRECTIONS = {"left": (-1, 0), "right": (1, 0), "up": (0, -1), "down": (0, 1)}


@dataclass(frozen=True)
class Scene:
    colour: str
    shape: str
    direction: str

    @property
    def caption(self) -> str:
        return f"{self.colour.title()} {self.shape}s drift {self.direction}."

    @staticmethod
    def of(caption: str) -> "Scene":
        words = re.fullmatch(r"(\w+) (\w+)s drift (\w+)\.", caption.strip().lower())
        if not words or Scene(*words.groups()) not in SCENES:
            raise ValueError(f"{caption!r} is no caption of this world, such as {SCENES[0].caption!r}")
        return Scene(*words.groups())


SCENES = [Scene(*words) for words in itertools.product(COLOURS, SHAPES, DIRECTIONS)]


def coverage(shape: str, side: int, centres: torch.Tensor, areas: torch.Tensor) -> torch.Tensor:
    """[frames, side, side]: each pixel's share that lies in a shape, from one shape's centre and area per frame."""
    offsets = (torch.arange(side) - centres[..., None]).remainder(SPACING)
    across, down = torch.minimum(offsets, SPACING - offsets).unbind(1)
    if shape == "disc":
        reach, radii = (across[:, None] ** 2 + down[..., None] ** 2).sqrt(), (areas / math.pi).sqrt()
    else:
        reach, radii = torch.maximum(across[:, None], down[..., None]), areas.sqrt() / 2
    return (radii[:, None, None] + 0.5 - reach).clamp(0, 1)


def render(scene: Scene, side: int, generator: torch.Generator) -> torch.Tensor:
    """[3, frames, side, side], from 0 to 255."""

    def between(least: float, most: float, count: int = 1) -> torch.Tensor:
        return torch.empty(count).uniform_(least, most, generator=generator)

    journey = torch.tensor(DIRECTIONS[scene.direction]) * between(45, 65)
    centres = between(0, SPACING, 2) + torch.outer(torch.linspace(0, 1, FRAMES), journey)
    shapes = coverage(scene.shape, side, centres, between(2200, 3800))
    background = between(20, 110)
    return background + shapes * (torch.tensor(COLOURS[scene.colour]) - background).view(3, 1, 1, 1)


def write_clip(path: Path, video: torch.Tensor) -> None:
    size = f"{video.shape[3]}x{video.shape[2]}"
    source = ["-f", "rawvideo", "-pix_fmt", "rgb24", "-s", size, "-r", str(FPS), "-i", "-"]
    coding = ["-c:v", "libx264", "-preset", "ultrafast", "-crf", "10", "-pix_fmt", "yuv444p", "-threads", "1"]
    pixels = video.round().byte().permute(1, 2, 3, 0).contiguous().numpy().tobytes()
    draft = path.with_name(f".{path.name}")
    subprocess.run(["ffmpeg", "-v", "error", "-y", *source, *coding, draft.absolute()], input=pixels, check=True)
    draft.rename(path)


def main() -> None:
    parser = argparse.ArgumentParser(description="Writes captioned clips of drifting shapes, but none that is there.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=256)
    parser.add_argument("--side", type=int, default=512, help="in pixels")
    parser.add_argument("--colour", choices=COLOURS, help="by default, all")
    options = parser.parse_args()

    options.folder.mkdir(parents=True, exist_ok=True)
    scenes = [scene for scene in SCENES if options.colour in (None, scene.colour)]
    for number in range(options.count):
        scene, path = scenes[number % len(scenes)], options.folder / f"{number:04}.mp4"
        if not path.exists():
            path.with_suffix(".txt").write_text(scene.caption + "\n")
            write_clip(path, render(scene, options.side, torch.Generator().manual_seed(number)))


if __name__ == "__main__":
    main()
