"""Measures what a grader cannot see in one video: how much a model's videos move, and how much they differ."""

from dataclasses import dataclass

import torch

from grade import find_shapes, lattice_path
from world import SPACING


@dataclass(frozen=True)
class Traits:
    """What the caption leaves open, in pixels."""

    travel: float
    # The root of a shape's area.
    size: float
    # Of one shape, in the first frame.
    across: float
    down: float


def traits_of(video: torch.Tensor) -> Traits:
    _, _, inside, areas = find_shapes(video)
    path = lattice_path(inside)
    return Traits(float(path[-1].dist(path[0])), float(areas.mean().sqrt()), *path[0].tolist())


def summary(videos: list[Traits]) -> tuple[float, float, float]:
    """The mean travel; and the root of the mean squared difference between two videos in size, and in place."""
    travel, size = torch.tensor([[one.travel, one.size] for one in videos]).T
    places = torch.tensor([[one.across, one.down] for one in videos])
    # The lattice repeats.
    apart = (places - places[:, None] + SPACING / 2).remainder(SPACING) - SPACING / 2
    pairs = len(videos) * (len(videos) - 1)
    return float(travel.mean()), float((2 * size.var()).sqrt()), float((apart.square().sum() / pairs).sqrt())
