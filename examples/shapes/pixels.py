"""sla2's `pixels` codec for PyTorch: the 16 coarsest cosine components of each cell of 4 x 8 x 8 pixels."""

import functools
import math

import torch

CELL = (3, 4, 8, 8)
# Brightness, red against blue, and green against both.
COLOUR_AXES = ((1.0, 1.0, 1.0), (1.0, 0.0, -1.0), (-1.0, 2.0, -1.0))
# The colour axis, and the half-waves in time, down and across.
COMPONENTS = "0000 1000 2000 0001 0010 0002 0011 0020 0003 0012 0021 0030 0100 0101 0110 0200"
GAINS = (7, 14, 14, *[12] * 13)


@functools.cache
def _analysis() -> torch.Tensor:
    waves = []
    for component in COMPONENTS.split():
        colour, *half_waves = map(int, component)
        wave = torch.tensor(COLOUR_AXES[colour])
        for length, count in zip(CELL[1:], half_waves, strict=True):
            wave = torch.kron(wave, torch.cos((torch.arange(length) + 0.5) * math.pi * count / length))
        waves.append(wave / wave.square().mean().sqrt())
    hadamard = functools.reduce(torch.kron, [torch.tensor([[1.0, 1.0], [1.0, -1.0]])] * 4) / 4
    return hadamard @ (torch.stack(waves) * torch.tensor(GAINS)[:, None]) / math.prod(CELL)


def encode(video: torch.Tensor) -> torch.Tensor:
    """From [3, frames, height, width] in 0..255 to latents."""
    # The first frame fills its cells by standing still.
    video = torch.cat([video[:, :1].expand(-1, CELL[1] - 1, -1, -1), video], 1) / 127.5 - 1
    cells = video.unfold(1, CELL[1], CELL[1]).unfold(2, CELL[2], CELL[2]).unfold(3, CELL[3], CELL[3])
    return torch.einsum("lcabd,cfhwabd->lfhw", _analysis().view(-1, *CELL), cells)


def decode(latents: torch.Tensor) -> torch.Tensor:
    """The way back."""
    cells = torch.einsum("cabdl,lfhw->cfahbwd", torch.linalg.pinv(_analysis()).view(*CELL, -1), latents)
    video = cells.flatten(5, 6).flatten(3, 4).flatten(1, 2)[:, CELL[1] - 1 :]
    return ((video + 1) * 127.5).clamp(0, 255)
