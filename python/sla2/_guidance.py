"""Keeps a pipeline from guiding a model that has its guidance trained in."""

import functools
import inspect
import json
import warnings
from pathlib import Path
from typing import Any

from sla2._folder import SAMPLING
from sla2._router import check_version


def trained_guidance(model: Path) -> float | None:
    path = model / SAMPLING
    if not path.is_file():
        return None
    sampling = json.loads(path.read_text())
    check_version(path, sampling.get("format_version"))
    guidance: float | None = sampling.get("trained_guidance")
    return guidance


@functools.cache
def _unguided(pipeline_class: Any) -> type:
    """Python looks for __call__ on the class alone, so it takes a subclass to change one pipeline's."""

    @functools.wraps(pipeline_class.__call__)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(pipeline_class.__call__).bind(*args, **kwargs)
        # It goes with the weights, so it ends when the transformer is replaced or loses its router.
        if trained := getattr(args[0].transformer, "sla2_guidance", None):
            if given.arguments.get("guidance_scale", 1) not in (1, trained) or given.arguments.get("negative_prompt"):
                message = f"The model has guidance of {trained} trained in; no other, nor a negative prompt, has effect"
                warnings.warn(message, stacklevel=2)
            given.arguments["guidance_scale"] = 1.0
        return pipeline_class.__call__(*given.args, **given.kwargs)

    # With the stock name, which save_pretrained writes into model_index.json.
    members = {"__call__": call, "__module__": pipeline_class.__module__, "sla2_stock_class": pipeline_class}
    return type(pipeline_class.__name__, (pipeline_class,), members)


def suppress_guidance(pipeline: Any) -> None:
    """Makes the pipeline take one pass a step for as long as its transformer has an `sla2_guidance`."""
    restore_guidance(pipeline)
    pipeline.__class__ = _unguided(pipeline.__class__)


def restore_guidance(pipeline: Any) -> None:
    if stock_class := vars(type(pipeline)).get("sla2_stock_class"):
        pipeline.__class__ = stock_class
