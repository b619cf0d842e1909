"""Changes how ComfyUI runs a Wan model. Its clones share their modules, so nothing is left on those between passes."""

import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import torch
from comfy.patcher_extension import WrappersMP

from sla2._intervals import OutputLayers, with_share
from sla2._operator import Quantization
from sla2._router import Grid
from sla2._routing import Routing, routing_for
from sla2.comfyui._file import Tuning
from sla2.comfyui._fit import check_fits, differing_weight
from sla2.comfyui._steps import learned_step, takes_other_experts_steps

Options = dict[str, Any]

_KEY = "sla2"
_OVERRIDE = "optimized_attention_override"
_log = logging.getLogger("sla2")


class _BlockAttention:
    """Gets the calls of attention in one pass through a block. The first is self-attention."""

    def __init__(self, routing: Routing, layer: int, grid: Grid, earlier: Callable[..., torch.Tensor] | None) -> None:
        self._routing, self._layer, self._grid, self._earlier = routing, layer, grid, earlier
        self.has_routed = False

    def __call__(self, stock: Callable[..., torch.Tensor], *args: Any, **kwargs: Any) -> torch.Tensor:
        if self.has_routed:
            return self._earlier(stock, *args, **kwargs) if self._earlier else stock(*args, **kwargs)
        self.has_routed = True
        return self._route(*args, **kwargs)

    def _route(
        self, q: torch.Tensor, k: torch.Tensor, v: torch.Tensor, heads: int, mask: Any = None, **others: Any
    ) -> torch.Tensor:
        tokens = math.prod(self._grid)
        if mask is not None or q.dim() != 3 or q.shape[1] != tokens or k.shape != q.shape:
            raise ValueError(
                f"SLA2 is self-attention among the video's {tokens} tokens, without a mask. Another node has changed "
                f"that in block {self._layer}, such as by adding a reference picture"
            )
        q, k, v = (x.to(v.dtype).reshape(len(x), tokens, heads, -1) for x in (q, k, v))
        return self._routing.attend(self._layer, self._grid, q, k, v).flatten(2)


def _routed_block(routing: Routing, layer: int, grid: Grid, earlier: Any, inputs: Options, extras: Options) -> Any:
    """`earlier` is what another node has put in the block's place, and is given the routed block as the original."""

    def block(inputs: Options) -> Any:
        options = inputs["transformer_options"]
        attention = _BlockAttention(routing, layer, grid, options.get(_OVERRIDE))
        result = extras["original_block"](inputs | {"transformer_options": options | {_OVERRIDE: attention}})
        if not attention.has_routed:
            raise RuntimeError("Another node has replaced Wan's attention, so that SLA2 cannot; remove one of the two")
        return result

    return earlier(inputs, extras | {"original_block": block}) if earlier else block(inputs)


def _with_routing(options: Options, routing: Routing, grid: Grid) -> Options:
    """For each pass anew, since other nodes replace blocks too, before or after ours and even while sampling."""
    replaced = options.get("patches_replace", {})
    blocks = dict(replaced.get("dit", {}))
    for layer in range(len(routing.router.sparsity)):
        place = ("double_block", layer)
        blocks[place] = functools.partial(_routed_block, routing, layer, grid, blocks.get(place))
    return options | {"patches_replace": replaced | {"dit": blocks}}


class _Pass:
    """Wraps each pass of the transformer."""

    def __init__(self, tuning: Tuning, routing: Routing | None, layers: OutputLayers | None) -> None:
        self.tuning, self._routing = tuning, routing
        self._means = functools.cache(layers.means) if layers else None

    def __call__(
        self,
        executor: Any,
        latents: torch.Tensor,
        timestep: torch.Tensor,
        context: torch.Tensor,
        clip_features: Any,
        further_frames: torch.Tensor | None,
        options: Options,
        **others: Any,
    ) -> Any:
        transformer = executor.class_obj
        if self._routing:
            frames, rows, columns = latents.shape[2:]
            frames += 0 if further_frames is None else further_frames.shape[2]
            # ComfyUI pads a side to whole patches.
            sides = zip((frames, rows, columns), transformer.patch_size, strict=True)
            options = _with_routing(options, self._routing, tuple(math.ceil(side / patch) for side, patch in sides))
        arguments = latents, timestep, context, clip_features, further_frames, options
        if not self._means:
            return executor(*arguments, **others)

        # Not by the timestep, which the 5B scales for each frame by its mask.
        steps, step = learned_step(self.tuning, float(options["sigmas"].max()), options["sample_sigmas"].tolist())
        weight, bias = (mean[step].to(latents.device) for mean in self._means(steps))
        with transformer.head.head.register_forward_hook(lambda _, args, out: with_share(out, args[0], weight, bias)):
            return executor(*arguments, **others)


def _advise(tuning: Tuning, executor: Any, guider: Any, sigmas: torch.Tensor, *args: Any, **kwargs: Any) -> Any:
    """Wraps a whole run of a sampler. Its settings are the user's to choose."""
    trained, strength = tuning.sampling.trained_guidance, getattr(guider, "cfg", 1)
    if trained and strength != 1:
        _log.warning("%s has guidance of %g trained in; set cfg to 1, not %g", tuning.title, trained, strength)
    sampler = getattr(getattr(executor.class_obj, "sampler_function", None), "__name__", None)
    if tuning.sampling.intervals and sampler != "sample_euler":
        _log.warning("%s is a few-step model, and was trained for the sampler euler alone", tuning.title)
    if not tuning.sampling.intervals and takes_other_experts_steps(tuning, sigmas.tolist()):
        message = "%s is given steps beyond its boundary of %g; SLA2 Schedule splits them there"
        _log.warning(message, tuning.title, tuning.boundary)
    return executor(guider, sigmas, *args, **kwargs)


def patched(model: Any, tuning: Tuning, quantization: Quantization | None, allow_other_weights: bool) -> Any:
    """A clone of ComfyUI's model. It loses what an earlier call gave it."""
    transformer = model.model.diffusion_model
    # While a compiled clone is loaded, its wrapper is in the transformer's place.
    transformer = getattr(transformer, "_orig_mod", transformer)
    check_fits(transformer, tuning)
    if not allow_other_weights and (weight := differing_weight(model, transformer, tuning)):
        raise ValueError(
            f"{tuning.title} was trained with other weights than this model's ({weight} differs). Load "
            f"diffusion_models/{tuning.weights_name}, which was exported with it, or turn on allow_other_weights. "
            "If that file has been replaced since it was loaded, restart ComfyUI"
        )
    routing = routing_for(tuning.router, tuning.sizes, quantization, tuning.name)
    layers = None
    if tuning.sampling.intervals:
        outputs = transformer.out_dim * math.prod(transformer.patch_size)
        layers = OutputLayers(tuning.intervals, tuning.sampling, outputs, transformer.dim, tuning.name)
    if tuning.sampling.int8_linear:
        _log.info(
            "%s was trained with 8-bit linear layers; here they multiply as ComfyUI has loaded them", tuning.title
        )

    clone = model.clone()
    for kind, wrapper in (
        (WrappersMP.DIFFUSION_MODEL, _Pass(tuning, routing, layers)),
        (WrappersMP.SAMPLER_SAMPLE, functools.partial(_advise, tuning)),
    ):
        clone.remove_wrappers_with_key(kind, _KEY)
        clone.add_wrapper_with_key(kind, _KEY, wrapper)
    return clone


def tuning_of(model: Any) -> Tuning:
    passes: list[_Pass] = model.get_wrappers(WrappersMP.DIFFUSION_MODEL, _KEY)
    if not passes:
        raise ValueError("SLA2 Schedule needs a model that has been through Apply SLA2")
    return passes[0].tuning
