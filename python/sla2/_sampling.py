"""How an exported model says that it is to be sampled. model/ writes and reads the same file."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sla2._folder import SAMPLING, SCHEDULER
from sla2._router import check_version

FORMAT_VERSION = 3
_WITH_EXPERTS = 3


@dataclass(frozen=True)
class Sampling:
    # What its weights have in them.
    trained_guidance: float | None = None
    int8_linear: bool = False
    is_euler: bool = False
    # What a pipeline's call takes unless it is given others.
    defaults: dict[str, int | float | str] = field(default_factory=dict)
    has_experts: bool = False
    # The second expert's, for as long as the first has the default.
    low_noise_guidance: float | None = None
    shift: float = 5
    # Where Euler's steps start, in place of the shift.
    sigmas: tuple[float, ...] = ()
    # Of a few-step model: the bounds of its intervals, and the numbers of steps that it can take.
    intervals: tuple[float, ...] = ()
    step_counts: tuple[int, ...] = ()

    @property
    def steps(self) -> int:
        return int(self.defaults["num_inference_steps"])

    @property
    def is_trained_in(self) -> bool:
        """Whether other steps or guidance would spoil the video."""
        return bool(self.intervals or self.trained_guidance)

    def sigmas_for(self, steps: int) -> tuple[float, ...]:
        """Where each step starts. Empty if that follows from the shift."""
        if not self.intervals and not self.sigmas:
            return ()
        *others, most = self.step_counts or (len(self.sigmas),)
        if steps not in (*others, most):
            counts = f"{', '.join(map(str, others))} or {most}" if others else f"only {most}"
            raise ValueError(f"This model can take {counts} steps, and not {steps}")
        return self.sigmas or self.intervals[: -1 : (len(self.intervals) - 1) // steps]


def _schedulers_shift(model: Path) -> float:
    settings = json.loads((model / SCHEDULER).read_text()) if (model / SCHEDULER).is_file() else {}
    return float(settings.get("shift" if "FlowMatch" in settings.get("_class_name", "") else "flow_shift", 5))


def parse_sampling(stated: dict[str, Any], path: Path | str, shift: float = 5) -> Sampling:
    """From the keys of sampling.json. `shift` holds if they give none."""
    sampler, linear = stated.get("sampler", "unipc"), stated.get("linear_quantization", "none")
    if sampler not in ("unipc", "euler") or linear not in ("none", "int8"):
        raise ValueError(f"{path} names a sampler or a quantization that this sla2 does not know")
    arguments = {"steps": "num_inference_steps", "guidance": "guidance_scale", "frames": "num_frames"}
    arguments |= {key: key for key in ("width", "height", "negative_prompt")}
    defaults = {name: stated[key] for key, name in arguments.items() if stated.get(key)}
    sigmas = tuple(sigma for sigma in stated.get("sigmas", ()) if sigma)
    is_euler = sampler == "euler" or bool(sigmas)
    defaults.setdefault("num_inference_steps", len(sigmas) or 50)
    return Sampling(
        trained_guidance=stated.get("trained_guidance"),
        int8_linear=linear == "int8",
        is_euler=is_euler,
        defaults=defaults,
        has_experts=int(stated.get("format_version", 0)) >= _WITH_EXPERTS,
        low_noise_guidance=stated.get("low_noise_guidance"),
        shift=stated.get("shift") or shift,
        sigmas=sigmas,
        intervals=tuple(stated.get("intervals", ())),
        step_counts=tuple(stated.get("step_counts", ())),
    )


def read_sampling(model: Path) -> Sampling:
    path = model / SAMPLING
    if not path.is_file():
        return Sampling()
    stated = json.loads(path.read_text())
    check_version(path, stated.get("format_version"), FORMAT_VERSION)
    return parse_sampling(stated, path, _schedulers_shift(model))
