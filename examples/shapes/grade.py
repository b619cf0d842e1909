"""Grades videos of the world of shapes, as `sla2 sample --prompts` writes them, against their prompts."""

import argparse
import json
import math
import subprocess
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import torch

import world
from world import SPACING, Scene


@dataclass(frozen=True)
class Marks:
    """What a video gets right."""

    # The shapes have the caption's colour.
    colour: bool = False
    # In each frame they form one lattice of whole shapes.
    whole: bool = False
    # They are of the caption's kind.
    shape: bool = False
    # They travel far enough the caption's way, at an even speed.
    motion: bool = False
    # Their size and the background stay the same.
    steady: bool = False

    @property
    def passes(self) -> bool:
        return all(asdict(self).values())


def lattice_path(inside: torch.Tensor) -> torch.Tensor:
    """[frames, 2]: where one of the shapes is, across and down, by the phase of the lattice's longest wave."""
    angles = torch.arange(inside.shape[1]) * (2 * math.pi / SPACING)
    profiles = torch.stack([inside.sum(1), inside.sum(2)], 1).float()
    places = torch.atan2(profiles @ angles.sin(), profiles @ angles.cos()) * (SPACING / (2 * math.pi))
    moves = (places.diff(dim=0) + SPACING / 2).remainder(SPACING) - SPACING / 2
    return torch.cat([places[:1], moves]).cumsum(0)


def backgrounds(pictures: torch.Tensor, inside: torch.Tensor) -> torch.Tensor:
    """The background's brightness in each cell of the lattice, in each frame."""
    cells = pictures.amax(0).masked_fill(inside, math.nan).unfold(1, SPACING, SPACING).unfold(2, SPACING, SPACING)
    return cells.flatten(3).nanmedian(3).values


def find_shapes(video: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
    """Some frames' numbers, those frames, their pixels that lie in a shape, and the area of one shape in each."""
    # The codec blurs each four frames together, so one stands for them. Part of a cell would bias the lattice's place.
    times = torch.tensor([0, *range(2, video.shape[1], 4)])
    side = video.shape[2] - video.shape[2] % SPACING
    pictures = video[:, times, :side, :side].float()
    inside = pictures.amax(0) - pictures.amin(0) > 90
    return times, pictures, inside, inside.float().mean((1, 2)) * SPACING**2


def grade(video: torch.Tensor, scene: Scene) -> Marks:
    """`video` is [3, frames, side, side], from 0 to 255."""
    times, pictures, inside, areas = find_shapes(video)
    if not all(1000 <= area <= 6000 for area in areas):
        return Marks()

    path = lattice_path(inside)
    fits = {}
    for shape in world.SHAPES:
        drawn = world.coverage(shape, inside.shape[1], path, areas) > 0.5
        fits[shape] = (drawn & inside).sum((1, 2)) / (drawn | inside).sum((1, 2))
    paint = pictures[:, inside].mean(1)
    misses = {name: float(paint.dist(torch.tensor(levels), 1)) for name, levels in world.COLOURS.items()}
    journey = path[-1] - path[0]
    progress = float((journey * torch.tensor(world.DIRECTIONS[scene.direction])).sum())
    detour = (path - path[0] - torch.outer(times / times[-1], journey)).abs().max()
    greys = backgrounds(pictures, inside)
    return Marks(
        colour=misses[scene.colour] == min(misses.values()),
        whole=bool(torch.stack(list(fits.values())).amax(0).min() > 0.75),
        shape=max(fits, key=lambda shape: float(fits[shape].mean())) == scene.shape,
        motion=progress > 25 and progress > 0.9 * math.hypot(*journey.tolist()) and bool(detour < 8),
        steady=bool(areas.max() < 1.3 * areas.min() and greys.max() - greys.min() < 20),
    )


def read_video(path: Path) -> torch.Tensor:
    decoding = ["ffmpeg", "-v", "error", "-i", str(path.absolute()), "-f", "rawvideo", "-pix_fmt", "rgb24", "-"]
    levels = torch.frombuffer(bytearray(subprocess.check_output(decoding)), dtype=torch.uint8)
    side = math.isqrt(len(levels) // (3 * world.FRAMES))
    if len(levels) != 3 * world.FRAMES * side**2 or side < SPACING:
        raise ValueError(f"{path} is no square video of {world.FRAMES} frames and at least {SPACING} pixels a side")
    return levels.view(world.FRAMES, side, side, 3).permute(3, 0, 1, 2)


def grade_folder(folder: Path, prompts: Path) -> list[Marks]:
    scenes = [Scene.of(line) for line in prompts.read_text().splitlines() if line.strip()]
    return [grade(read_video(folder / f"{number}.mp4"), scene) for number, scene in enumerate(scenes, 1)]


def interval(passes: int, count: int) -> tuple[float, float]:
    """Wilson's 95% interval for a share."""
    z = 1.96
    middle, reach = passes + z**2 / 2, z * math.sqrt(passes * (count - passes) / count + z**2 / 4)
    return (middle - reach) / (count + z**2), (middle + reach) / (count + z**2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds 1.mp4, 2.mp4 and so on")
    parser.add_argument("--prompts", type=Path, default=Path(__file__).with_name("prompts.txt"))
    options = parser.parse_args()

    try:
        marks = grade_folder(options.folder, options.prompts)
    except (ValueError, OSError, subprocess.CalledProcessError) as error:
        parser.error(str(error))
    counts = {field.name: sum(getattr(one, field.name) for one in marks) for field in fields(Marks)}
    print(json.dumps({"videos": len(marks), "pass": sum(one.passes for one in marks), **counts}))


if __name__ == "__main__":
    main()
