"""The noise levels of a model, and which of a few-step model's steps ComfyUI's sampler is taking."""

import itertools
import math

import torch

from sla2._intervals import LAST_TIMESTEP
from sla2.comfyui._file import HIGH_NOISE, Tuning

# Levels pass through float32.
_TOLERANCE = 1e-6


def _levels(tuning: Tuning, steps: int) -> list[float]:
    shift, even = tuning.sampling.shift, [1 - step / steps for step in range(steps)]
    return [*(tuning.sampling.sigmas_for(steps) or [shift * x / (1 + (shift - 1) * x) for x in even]), 0]


def _high_noise_steps(tuning: Tuning, levels: list[float]) -> int:
    """By diffusers' rule, in its precision. A model without experts takes all."""
    return int((torch.tensor(levels[:-1]) * LAST_TIMESTEP >= tuning.boundary * LAST_TIMESTEP).sum())


def schedule(tuning: Tuning, steps: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The levels of the first expert and of the second, which starts at the last of the first."""
    levels = _levels(tuning, steps)
    split = _high_noise_steps(tuning, levels)
    first, second = (torch.tensor(own, dtype=torch.float32) for own in (levels[: split + 1], levels[split:]))
    return first, second


def takes_other_experts_steps(tuning: Tuning, sigmas: list[float]) -> bool:
    own = len(sigmas) - 1 if tuning.expert == HIGH_NOISE else 0
    return tuning.expert is not None and _high_noise_steps(tuning, sigmas) != own


def learned_step(tuning: Tuning, start: float, sigmas: list[float]) -> tuple[int, int]:
    """The number of steps that a pass belongs to, and its place among them. `sigmas` are the sampler's."""

    def is_at(level: float, other: float) -> bool:
        return math.isclose(level, other, abs_tol=_TOLERANCE)

    end = next((following for level, following in itertools.pairwise(sigmas) if is_at(level, start)), math.nan)
    for steps in tuning.sampling.step_counts:
        levels = _levels(tuning, steps)
        for step in range(steps):
            if not (is_at(levels[step], start) and is_at(levels[step + 1], end)):
                continue
            if tuning.expert and (step < _high_noise_steps(tuning, levels)) != (tuning.expert == HIGH_NOISE):
                raise ValueError(
                    f"{tuning.title} is given the other expert's step, from the noise level {start:.4g}. Of SLA2 "
                    "Schedule, sigmas go to the high-noise expert's sampler and low_noise_sigmas to the other"
                )
            return steps, step
    raise ValueError(
        f"{tuning.title} is a few-step model, and has not learned this sampler's step from the noise level "
        f"{start:.4g}. Use SamplerCustom, with the sampler euler and the sigmas of SLA2 Schedule"
    )
