"""Finds which of a model's parts each transformer of diffusers is, and says so if the two do not go together."""

import inspect
import json
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from sla2._folder import FIRST, INDEX, PARTS, SECOND, Part, part_named_by
from sla2._pipeline import sampling_class
from sla2._sampling import Sampling


def is_pipeline(pipeline: Any) -> bool:
    return hasattr(pipeline, FIRST.transformer)


def transformers_of(pipeline: Any) -> dict[Part, Any]:
    """A pipeline may have been loaded without one of its experts. A transformer by itself counts as the first."""
    given = {part: getattr(pipeline, part.transformer, None) for part in PARTS}
    found = {part: x for part, x in given.items() if x is not None} if is_pipeline(pipeline) else {FIRST: pipeline}
    if not found or not all(hasattr(x, name) for x in found.values() for name in ("blocks", "rope", "patch_embedding")):
        raise TypeError(f"sla2 needs a Wan pipeline or a WanTransformer3DModel, not {type(pipeline).__name__}")
    # torch.compile wraps a module in another.
    return {part: getattr(transformer, "_orig_mod", transformer) for part, transformer in found.items()}


def expert_for(model: Path, name: str) -> Part:
    """The one that a transformer by itself is: the one that the path ends in, or the only one that was saved there."""
    if model != Path(name) and (named := part_named_by(Path(name))):
        return named
    present = [part for part in PARTS if part.is_in(model) or (model / part.transformer).is_dir()]
    if len(present) > 1:
        folders = ", or ".join(f"{model / part.transformer} for {part.expert}" for part in PARTS)
        raise ValueError(f"The model in {name} has two experts. Give sla2.apply the whole pipeline, or give {folders}")
    return present[0] if present else FIRST


def check_whole(model: Path, experts: Iterable[Part], name: str) -> None:
    """Neither may be left with full attention because its files were not copied."""
    for expert in experts:
        for own, others in zip(expert.files, (SECOND if expert == FIRST else FIRST).files, strict=True):
            if (model / others).is_file() and not (model / own).is_file():
                raise FileNotFoundError(f"{name} has no {own}, which {expert.expert} needs")


def _stated(path: Path, key: str) -> Any:
    return json.loads(path.read_text()).get(key) if path.is_file() else None


def _check_boundary(boundary: float, model: Path, sampling: Sampling, name: str) -> None:
    if sampling.intervals:
        half = (len(sampling.intervals) - 1) // 2
        last_high, first_low = sampling.intervals[half - 1 : half + 1]
        if not first_low < boundary <= last_high:
            raise ValueError(
                f"The pipeline's boundary_ratio of {boundary} would give an expert steps that it has not learned: "
                f"in {name} the low-noise one takes over at {first_low:.4g}. Load the pipeline from there"
            )
    elif (trained := _stated(model / INDEX, "boundary_ratio")) not in (None, boundary):
        message = f"The experts in {name} were trained for a boundary_ratio of {trained}, not the pipeline's {boundary}"
        warnings.warn(message, stacklevel=4)


def check_pipeline(pipeline: Any, model: Path, sampling: Sampling, name: str) -> None:
    transformers = transformers_of(pipeline)
    boundary = getattr(getattr(pipeline, "config", None), "boundary_ratio", None)
    if sampling.has_experts and boundary is None:
        raise ValueError(
            f"The model in {name} has two experts, but the pipeline has no boundary_ratio; load it from there"
        )
    if not sampling.has_experts and SECOND in transformers:
        raise ValueError(f"The pipeline has a second expert, but the model in {name} has only one transformer")
    if transformers.get(FIRST) is transformers.get(SECOND):
        raise ValueError(f"The pipeline has one transformer as both experts, but in {name} each has its own router")
    config = next(iter(transformers.values())).config
    takes_picture = any("image" in inspect.signature(x.__call__).parameters for x in type(pipeline).__mro__)
    # A modular pipeline's call does not show what it takes.
    if config.in_channels > config.out_channels and not takes_picture and sampling_class(type(pipeline)):
        kind = type(pipeline).__name__
        raise ValueError(f"This model starts from a picture; load it as a WanImageToVideoPipeline, not a {kind}")
    if sampling.has_experts and boundary is not None:
        _check_boundary(boundary, model, sampling, name)


def describe_inputs(channels: int) -> str:
    kinds = {16: "a text-to-video model", 36: "an image-to-video model", 48: "Wan2.2 TI2V 5B"}
    return kinds.get(channels, f"a model of {channels} input channels")


def check_inputs(transformer: Any, weights: Path, name: str) -> None:
    """The routers of text-to-video and of image-to-video have the same shapes."""
    trained, own = _stated(weights / "config.json", "in_channels"), transformer.config.in_channels
    if trained not in (None, own):
        raise ValueError(f"{name} holds {describe_inputs(trained)}, but the transformer is {describe_inputs(own)}")
