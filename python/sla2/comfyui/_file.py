"""The file that an export has for each transformer. worker/engine/task/comfyui.cpp writes it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from safetensors import SafetensorError, safe_open

from sla2._operator import Quantization
from sla2._router import Router, Tensors, check_version, parse_router
from sla2._sampling import Sampling, parse_sampling

FORMAT_VERSION = 1
HIGH_NOISE, LOW_NOISE = "high_noise", "low_noise"


@dataclass(frozen=True)
class Tuning:
    """All that a tuned transformer has besides its weights."""

    name: str
    # Layers, heads and head size.
    sizes: tuple[int, int, int]
    input_channels: int
    # The file that its weights were exported to, and the first rows of a few of them.
    weights_name: str
    rows: Tensors
    # Which of two it is, and the noise level below which the second takes over.
    expert: str | None
    boundary: float
    router: Router | None
    sampling: Sampling
    intervals: Tensors

    @property
    def title(self) -> str:
        return f"{self.name}, of the {self.expert.replace('_', '-')} expert," if self.expert else self.name


def _parse(name: str, metadata: dict[str, str], tensors: Tensors) -> Tuning:
    def starting_with(prefix: str) -> Tensors:
        return {key: tensor for key, tensor in tensors.items() if key.startswith(prefix)}

    model = json.loads(metadata["model"])
    if model.get("expert") not in (None, HIGH_NOISE, LOW_NOISE):
        raise ValueError("it names an unknown expert")
    router = None
    if "router" in metadata:
        quantization = next((x for x in get_args(Quantization) if x == metadata["quantization"]), None)
        if quantization is None:
            raise ValueError("it names an unknown quantization")
        router = parse_router(starting_with("blocks."), json.loads(metadata["router"]), quantization, "its router")
    return Tuning(
        name=name,
        sizes=(model["layers"], model["heads"], model["head_dim"]),
        input_channels=model["input_channels"],
        weights_name=model["weights"],
        rows={key.removeprefix("rows."): rows for key, rows in starting_with("rows.").items()},
        expert=model.get("expert"),
        boundary=model["boundary"] if "expert" in model else 0,
        router=router,
        sampling=parse_sampling(json.loads(metadata["sampling"]), "it"),
        intervals=starting_with("interval_layers."),
    )


def read_tuning(path: Path) -> Tuning:
    try:
        with safe_open(path, framework="pt") as file:
            metadata, keys = file.metadata() or {}, file.keys()
            if metadata.get("format") != "sla2_comfyui":
                raise ValueError(
                    f"{path.name} is not for this node, which takes the files in the folder sla2 that "
                    "`sla2 export --comfyui` writes"
                )
            check_version(path.name, metadata.get("format_version"), FORMAT_VERSION)
            # Copies, since the file may be overwritten while ComfyUI runs.
            tensors = {key: file.get_tensor(key).clone() for key in keys}
    except SafetensorError as error:
        raise ValueError(f"{path.name} is damaged or incomplete: {error}") from error
    try:
        return _parse(path.name, metadata, tensors)
    except KeyError as error:
        raise ValueError(f"{path.name} is damaged: it lacks {error}") from error
    except (ValueError, TypeError, IndexError, AttributeError, RuntimeError) as error:
        raise ValueError(f"{path.name} cannot be used: {error}") from error
