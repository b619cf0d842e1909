"""How an exported model says that it is to be sampled. model/ writes and reads the same file."""

import json
from dataclasses import dataclass, field
from pathlib import Path

from sla2._folder import SAMPLING, SCHEDULER
from sla2._router import check_version

FORMAT_VERSION = 2


@dataclass(frozen=True)
class Sampling:
    # What its weights have in them.
    trained_guidance: float | None = None
    int8_linear: bool = False
    is_euler: bool = False
    # What a pipeline's call takes unless it is given others.
    defaults: dict[str, int | float | str] = field(default_factory=dict)
    shift: float = 5
    # Where Euler's steps start, in place of the shift.
    sigmas: tuple[float, ...] = ()
    # Of a few-step model: the bounds of its intervals, and the numbers of steps that it can take.
    intervals: tuple[float, ...] = ()
    step_counts: tuple[int, ...] = ()

    @property
    def steps(self) -> int:
        return int(self.defaults["num_inference_steps"])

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


def read_sampling(model: Path) -> Sampling:
    path = model / SAMPLING
    if not path.is_file():
        return Sampling()
    stated = json.loads(path.read_text())
    check_version(path, stated.get("format_version"), FORMAT_VERSION)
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
        # Programs that sample with UniPC rely on diffusers' own defaults.
        defaults=defaults if is_euler else {},
        shift=stated.get("shift") or _schedulers_shift(model),
        sigmas=sigmas,
        intervals=tuple(stated.get("intervals", ())),
        step_counts=tuple(stated.get("step_counts", ())),
    )
