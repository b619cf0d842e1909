"""Puts an exported model's router and settings on a diffusers pipeline, and takes them off again."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

from sla2._caller import set_guard
from sla2._folder import FIRST, SECOND, Part, find_model
from sla2._intervals import IntervalLayers
from sla2._linear import LinearQuantization, chooses_int8, set_int8
from sla2._matching import check_inputs, check_pipeline, check_whole, expert_for, is_pipeline, transformers_of
from sla2._operator import Quantization
from sla2._pipeline import follow_sampling, restore_sampling
from sla2._router import read_router
from sla2._routing import Routing, routing_for
from sla2._sampling import Sampling, read_sampling
from sla2._saving import Files, keep_on_saving, read_files, restore_saving
from sla2._wan import SparseAttention
from sla2._weights import differing_weight

_CHANNELS_OF_THE_5B = 48


@dataclasses.dataclass(frozen=True)
class _Change:
    """What one transformer is to be given."""

    routing: Routing | None
    layers: IntervalLayers | None
    is_int8: bool
    files: Files


def _change_for(
    transformer: Any,
    model: Path,
    part: Part,
    sampling: Sampling,
    quantization: Quantization | None,
    linear: LinearQuantization,
    name: str,
) -> _Change:
    config = transformer.config
    router = read_router(model, part) if (model / part.config).is_file() else None
    sizes = (config.num_layers, config.num_attention_heads, config.attention_head_dim)
    routing = routing_for(router, sizes, quantization, name)
    check_inputs(transformer, part.weights_in(model), name)
    layers = IntervalLayers(model / part.intervals, sampling, transformer) if sampling.intervals else None
    is_int8 = chooses_int8(transformer, linear, sampling.int8_linear)
    if weight := differing_weight(transformer, part.weights_in(model)):
        whose = f" of {part.expert}" if sampling.has_experts else ""
        message = f"The router{whose} in {name} was trained with other weights ({weight} differs)"
        warnings.warn(f"{message}; load the model from there", stacklevel=3)
    return _Change(routing, layers, is_int8, read_files(model, part, routing.quantization if routing else "none"))


def _set_attention(transformer: Any, routing: Routing | None) -> None:
    if routing is None:
        if hasattr(transformer, "sla2_attention"):
            transformer.sla2_attention.restore()
            del transformer.sla2_attention
        return
    if hasattr(transformer, "sla2_attention"):
        transformer.sla2_attention.routing = routing
    else:
        transformer.sla2_attention = SparseAttention(transformer, routing)
    transformer.sla2_attention.set_processors()


def _set_intervals(transformer: Any, layers: IntervalLayers | None) -> None:
    if hasattr(transformer, "sla2_intervals"):
        transformer.sla2_intervals.detach()
        del transformer.sla2_intervals
    if layers:
        layers.attach()
        transformer.sla2_intervals = layers


def _warn_of_sampling(sampling: Sampling) -> None:
    """A transformer by itself cannot see to it."""
    if sampling.trained_guidance:
        message = f"The model has guidance of {sampling.trained_guidance} trained in; sample it without any"
        warnings.warn(message, stacklevel=3)
    if sampling.is_euler and (sigmas := sampling.sigmas_for(sampling.steps)):
        warnings.warn(f"Sample the model by Euler's steps from the sigmas {', '.join(map(str, sigmas))}", stacklevel=3)


def apply(
    pipeline: Any,
    path: str | os.PathLike[str],
    quantization: Quantization | None = None,
    linear: LinearQuantization = "auto",
) -> None:
    """Makes a Wan pipeline of diffusers, or a WanTransformer3DModel, compute as an exported model was tuned to.

    `path` is the model's folder, or its name on the Hugging Face Hub. The pipeline's weights are left alone: load it
    from the same place, whose weights were tuned for that router. `quantization` replaces the mode that attention was
    trained with. With `linear="auto"`, linear layers that were trained in 8 bits multiply so if that is faster where
    the weights are now. Applying again replaces all this, and `save_pretrained` saves it with the weights.
    If the model has its guidance trained in, the pipeline then takes one pass a step. A few-step model takes its own
    steps, and by default its own size. Of two experts, each gets its own router; for one by itself, `path` ends in
    transformer or transformer_2.
    """
    transformers = transformers_of(pipeline)
    model, name = find_model(path), os.fspath(path)
    sampling = read_sampling(model)
    sampling = dataclasses.replace(sampling, has_experts=sampling.has_experts or SECOND.is_in(model))
    if is_pipeline(pipeline):
        check_pipeline(pipeline, model, sampling, name)
    elif sampling.has_experts:
        transformers = {expert_for(model, name): transformers[FIRST]}
    if sampling.has_experts:
        check_whole(model, transformers, name)
    changes = {}
    for part, transformer in transformers.items():
        changes[part] = _change_for(transformer, model, part, sampling, quantization, linear, name)
    if not is_pipeline(pipeline):
        _warn_of_sampling(sampling)
    is_wan22 = sampling.has_experts or any(x.config.out_channels == _CHANNELS_OF_THE_5B for x in transformers.values())
    if not is_wan22 and not sampling.is_euler:
        # diffusers' own defaults are Wan2.1's, and programs that sample that with UniPC rely on them.
        sampling = dataclasses.replace(sampling, defaults={})

    # All that can refuse has run, so a failed call leaves the pipeline as it was.
    for part, transformer in transformers.items():
        change = changes[part]
        _set_attention(transformer, change.routing)
        _set_intervals(transformer, change.layers)
        set_int8(transformer, change.is_int8)
        keep_on_saving(transformer, change.files, part if sampling.has_experts else None)
        set_guard(transformer, is_pipeline(pipeline) and sampling.is_trained_in)
        transformer.sla2_sampling = sampling
    if is_pipeline(pipeline) and (sampling.trained_guidance or sampling.defaults):
        follow_sampling(pipeline)


def remove(pipeline: Any) -> None:
    """Undoes every `apply` on a Wan pipeline or a WanTransformer3DModel. Without one, it does nothing."""
    transformers = transformers_of(pipeline)
    restore_sampling(pipeline)
    for transformer in transformers.values():
        if hasattr(transformer, "sla2_sampling"):
            _set_attention(transformer, None)
            _set_intervals(transformer, None)
            set_int8(transformer, False)
            restore_saving(transformer)
            set_guard(transformer, False)
            del transformer.sla2_sampling
