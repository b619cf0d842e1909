"""Puts an exported model's router on a diffusers pipeline, and takes it off again."""

import os
import warnings
from typing import Any, get_args

import torch

from sla2._folder import find_model
from sla2._guidance import restore_guidance, suppress_guidance, trained_guidance
from sla2._operator import Quantization
from sla2._router import Router, read_router
from sla2._routing import Routing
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


def apply(pipeline: Any, path: str | os.PathLike[str], quantization: Quantization | None = None) -> None:
    """Makes a WanPipeline, or a WanTransformer3DModel, attend as an exported model was tuned to.

    `path` is the model's folder, or its name on the Hugging Face Hub. The pipeline's weights are left alone: load it
    from the same place, whose weights were tuned for that router. `quantization` replaces the mode that the model was
    trained with. Applying again replaces the router, and `save_pretrained` saves it with the weights.
    If the model has its guidance trained in, the pipeline then takes one pass a step.
    """
    transformer = _transformer_of(pipeline)
    model, name = find_model(path), os.fspath(path)
    router = read_router(model)
    _check_sizes(router, transformer.config, name)
    routing = Routing(router, _quantization_for(router, quantization, name))
    guidance = trained_guidance(model)
    files = read_files(model, routing.quantization)

    if weight := differing_weight(transformer, model):
        message = f"The router in {name} was trained with other weights ({weight} differs); load the model from there"
        warnings.warn(message, stacklevel=2)
    is_pipeline = hasattr(pipeline, "transformer")
    if guidance and not is_pipeline:
        warnings.warn(f"The model has guidance of {guidance} trained in; sample it without any", stacklevel=2)

    # All that can refuse has run, so a failed call leaves the pipeline as it was.
    if hasattr(transformer, "sla2_attention"):
        transformer.sla2_attention.route_by(routing)
    else:
        transformer.sla2_attention = SparseAttention(transformer, routing)
    transformer.sla2_attention.set_processors(transformer)
    keep_on_saving(transformer, files)
    transformer.sla2_guidance = guidance
    if guidance and is_pipeline:
        suppress_guidance(pipeline)


def remove(pipeline: Any) -> None:
    """Undoes every `apply` on a WanPipeline or a WanTransformer3DModel. Without one, it does nothing."""
    transformer = _transformer_of(pipeline)
    restore_guidance(pipeline)
    if hasattr(transformer, "sla2_attention"):
        transformer.sla2_attention.restore(transformer)
        restore_saving(transformer)
        del transformer.sla2_attention, transformer.sla2_guidance
