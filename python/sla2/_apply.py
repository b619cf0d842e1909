"""Puts an exported model's router and settings on a diffusers pipeline, and takes them off again."""

import os
import warnings
from pathlib import Path
from typing import Any, get_args

import torch

from sla2._folder import CONFIG, find_model
from sla2._intervals import IntervalLayers
from sla2._linear import LinearQuantization, chooses_int8, set_int8
from sla2._operator import Quantization
from sla2._pipeline import follow_sampling, restore_sampling
from sla2._router import Router, read_router
from sla2._routing import Routing
from sla2._sampling import Sampling, read_sampling
from sla2._saving import keep_on_saving, read_files, restore_saving
from sla2._wan import SparseAttention
from sla2._weights import differing_weight


def _transformer_of(pipeline: Any) -> Any:
    transformer = getattr(pipeline, "transformer", pipeline)
    if not all(hasattr(transformer, name) for name in ("blocks", "rope", "patch_embedding")):
        raise TypeError(f"sla2 needs a WanPipeline or a WanTransformer3DModel, not {type(pipeline).__name__}")
    # torch.compile wraps a module in another.
    return getattr(transformer, "_orig_mod", transformer)


def _check_sizes(router: Router, config: Any, path: str) -> None:
    sizes = (config.num_layers, config.num_attention_heads, config.attention_head_dim)
    matrices = [tuple(tensor.shape[:3]) for tensor in router.tensors.values() if tensor.dim() == 4]
    trained = matrices[0] if matrices else (len(router.sparsity), *sizes[1:])
    if trained != sizes:
        raise ValueError(
            f"the router in {path} is for (layers, heads, head size) of {trained}, but the model has {sizes}"
        )


def _quantization_for(router: Router, asked: Quantization | None, path: str) -> Quantization:
    if asked not in (None, *get_args(Quantization)):
        raise ValueError(f"quantization is one of {', '.join(get_args(Quantization))}, not {asked!r}")
    if torch.ops.sla2.is_quantized(router.method):
        return asked or router.quantization
    if asked not in (None, "none"):
        raise ValueError(f"quantization is for SLA2, and the model in {path} uses {router.method}")
    return "none"


def _routing_for(model: Path, config: Any, asked: Quantization | None, path: str) -> Routing | None:
    if not (model / CONFIG).is_file():
        if asked not in (None, "none"):
            raise ValueError(f"quantization is for SLA2, and the model in {path} uses full attention")
        return None
    router = read_router(model)
    _check_sizes(router, config, path)
    return Routing(router, _quantization_for(router, asked, path))


def _set_attention(transformer: Any, routing: Routing | None) -> None:
    if routing is None:
        if hasattr(transformer, "sla2_attention"):
            transformer.sla2_attention.restore(transformer)
            del transformer.sla2_attention
        return
    if hasattr(transformer, "sla2_attention"):
        transformer.sla2_attention.route_by(routing)
    else:
        transformer.sla2_attention = SparseAttention(transformer, routing)
    transformer.sla2_attention.set_processors(transformer)


def _set_intervals(transformer: Any, layers: IntervalLayers | None) -> None:
    if hasattr(transformer, "sla2_intervals"):
        transformer.sla2_intervals.detach()
        del transformer.sla2_intervals
    if layers:
        layers.attach(transformer)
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
    """Makes a WanPipeline, or a WanTransformer3DModel, compute as an exported model was tuned to.

    `path` is the model's folder, or its name on the Hugging Face Hub. The pipeline's weights are left alone: load it
    from the same place, whose weights were tuned for that router. `quantization` replaces the mode that attention was
    trained with. With `linear="auto"`, linear layers that were trained in 8 bits multiply so if that is faster where
    the weights are now. Applying again replaces all this, and `save_pretrained` saves it with the weights.
    If the model has its guidance trained in, the pipeline then takes one pass a step. A few-step model takes its own
    steps, and by default its own size.
    """
    transformer = _transformer_of(pipeline)
    model, name = find_model(path), os.fspath(path)
    routing = _routing_for(model, transformer.config, quantization, name)
    sampling = read_sampling(model)
    layers = IntervalLayers(model, sampling, transformer) if sampling.intervals else None
    is_int8 = chooses_int8(transformer, linear, sampling.int8_linear)
    files = read_files(model, routing.quantization if routing else "none")

    if weight := differing_weight(transformer, model):
        message = f"The router in {name} was trained with other weights ({weight} differs); load the model from there"
        warnings.warn(message, stacklevel=2)
    is_pipeline = hasattr(pipeline, "transformer")
    if not is_pipeline:
        _warn_of_sampling(sampling)

    # All that can refuse has run, so a failed call leaves the pipeline as it was.
    _set_attention(transformer, routing)
    _set_intervals(transformer, layers)
    set_int8(transformer, is_int8)
    keep_on_saving(transformer, files)
    transformer.sla2_sampling = sampling
    if is_pipeline and (sampling.trained_guidance or sampling.is_euler):
        follow_sampling(pipeline)


def remove(pipeline: Any) -> None:
    """Undoes every `apply` on a WanPipeline or a WanTransformer3DModel. Without one, it does nothing."""
    transformer = _transformer_of(pipeline)
    restore_sampling(pipeline)
    if hasattr(transformer, "sla2_sampling"):
        _set_attention(transformer, None)
        _set_intervals(transformer, None)
        set_int8(transformer, False)
        restore_saving(transformer)
        del transformer.sla2_sampling
