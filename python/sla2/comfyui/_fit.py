"""Says in words why a file does not go with the model that ComfyUI has loaded."""

import inspect
import logging
from typing import Any

import torch

from sla2._matching import describe_inputs
from sla2._weights import FLOATS, same_but_for_casts
from sla2.comfyui._file import Tuning

_FP8 = (torch.float8_e4m3fn, torch.float8_e5m2)
_log = logging.getLogger("sla2")


def _describe(sizes: tuple[int, int, int]) -> str:
    return "{} layers with {} heads of {} channels".format(*sizes)


def check_fits(transformer: Any, tuning: Tuning) -> None:
    # VACE, S2V, Animate and the camera models are of subclasses.
    if (kind := type(transformer).__name__) != "WanModel":
        raise ValueError(f"{tuning.title} is for Wan's text-to-video or image-to-video models, and this is a {kind}")
    if "transformer_options" not in inspect.signature(type(transformer.blocks[0]).forward).parameters:
        raise RuntimeError("This ComfyUI is too old to let a node replace Wan's attention; update it")
    advice = f"Load diffusion_models/{tuning.weights_name}, which was exported with it"
    sizes = (len(transformer.blocks), transformer.num_heads, transformer.dim // transformer.num_heads)
    if sizes != tuning.sizes:
        raise ValueError(
            f"{tuning.title} is for {_describe(tuning.sizes)}, but the model has {_describe(sizes)}. {advice}"
        )
    if transformer.in_dim != tuning.input_channels:
        trained, own = describe_inputs(tuning.input_channels), describe_inputs(transformer.in_dim)
        raise ValueError(f"{tuning.title} is for {trained}, but this is {own}. {advice}")


def _same_in_fp8(live: torch.Tensor, stored: torch.Tensor, scale: torch.Tensor | None) -> bool:
    """The export has rounded them with a scale, or the loader without one."""
    scaled = stored if scale is None else stored / scale.detach().cpu()
    return any(torch.equal(scaled.to(between).to(live.dtype).float(), live.float()) for between in FLOATS)


def differing_weight(model: Any, transformer: Any, tuning: Tuning) -> str | None:
    """The name of a weight that is not the export's. None if all agree, or none can be compared."""
    has_compared = False
    for name, stored in sorted(tuning.rows.items()):
        layer = transformer.get_submodule(name.removesuffix(".weight"))
        # An earlier run's LoRAs may still be merged into the weights.
        backup = model.backup.get(f"diffusion_model.{name}")
        weight = (backup or layer).weight
        # Those of GGUF and other quantizers are of subclasses.
        if type(weight) not in (torch.nn.Parameter, torch.Tensor) or weight.is_meta:
            continue
        has_compared = True
        live = weight.detach()[: len(stored)].cpu()
        if live.dtype in _FP8 and not _same_in_fp8(live, stored, getattr(layer, "scale_weight", None)):
            return name
        if live.dtype in FLOATS and not same_but_for_casts(live, stored):
            return name
    if not has_compared:
        message = "%s cannot be compared with this model's quantized weights; see that they are those of %s"
        _log.warning(message, tuning.title, tuning.weights_name)
    return None
