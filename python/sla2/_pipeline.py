"""Makes a pipeline's calls follow the settings of its transformers' model."""

import functools
import inspect
import warnings
from typing import Any

from sla2._folder import PARTS
from sla2._sampling import Sampling


def _euler_scheduler(sampling: Sampling, steps: int, few_step: list[Any]) -> Any:
    """It takes so many steps unless it is told another number, which a call that does not name them may hide."""
    # The operator alone must import without diffusers.
    from diffusers import FlowMatchEulerDiscreteScheduler

    scheduler: Any = FlowMatchEulerDiscreteScheduler(shift=1 if sampling.sigmas_for(steps) else sampling.shift)
    stock = scheduler.set_timesteps

    @functools.wraps(stock)
    def set_timesteps(num_inference_steps: int | None = None, *args: Any, **options: Any) -> None:
        count = num_inference_steps or steps
        # diffusers' own even steps end elsewhere than Wan's.
        sigmas = sampling.sigmas_for(count) or [1 - step / count for step in range(count)]
        stock(num_inference_steps, *args, **{"sigmas": list(sigmas)} | options)
        for layers in few_step:
            layers.plan(count)

    scheduler.set_timesteps = set_timesteps
    return scheduler


def _suppress_guidance(arguments: dict[str, Any], trained: float) -> None:
    strengths = (arguments.get("guidance_scale", 1), arguments.get("guidance_scale_2") or 1)
    if any(strength not in (1, trained) for strength in strengths) or arguments.get("negative_prompt"):
        message = f"The model has guidance of {trained} trained in; no other, nor a negative prompt, has effect"
        warnings.warn(message, stacklevel=3)
    arguments["guidance_scale"] = 1.0


def _fill_in(arguments: dict[str, Any], sampling: Sampling) -> None:
    for name, value in sampling.defaults.items():
        if name != "negative_prompt" or arguments.get("negative_prompt_embeds") is None:
            arguments.setdefault(name, value)
    has_own_guidance = arguments.get("guidance_scale") == sampling.defaults.get("guidance_scale")
    if sampling.low_noise_guidance and has_own_guidance and arguments.get("guidance_scale_2") is None:
        arguments["guidance_scale_2"] = sampling.low_noise_guidance


def _sampling_of(transformers: list[Any]) -> Sampling:
    """It goes with the weights, so it ends when the transformers are replaced or lose it."""
    own = [getattr(transformer, "sla2_sampling", None) for transformer in transformers]
    sampling: Sampling = next(filter(None, own), Sampling())
    if any(each != sampling for each in own) and any(x and x.is_trained_in for x in own):
        raise ValueError(
            "The two experts no longer take the same steps; call sla2.apply or sla2.remove on the pipeline"
        )
    return sampling


def sampling_class(pipeline_class: type) -> Any:
    """It or its nearest base whose call names the steps and the guidance. A modular pipeline has none."""
    names = {"num_inference_steps", "guidance_scale"}
    return next((x for x in pipeline_class.__mro__ if names <= inspect.signature(x.__call__).parameters.keys()), None)


@functools.cache
def _following(pipeline_class: Any) -> type:
    """Python looks for __call__ on the class alone, so it takes a subclass to change one pipeline's."""

    @functools.wraps(pipeline_class.__call__)
    def call(pipeline: Any, *args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(pipeline_class.__call__).bind(pipeline, *args, **kwargs)
        transformers = [x for part in PARTS if (x := getattr(pipeline, part.transformer, None)) is not None]
        sampling = _sampling_of(transformers)
        _fill_in(given.arguments, sampling)
        if sampling.trained_guidance:
            _suppress_guidance(given.arguments, sampling.trained_guidance)
        if not sampling.is_euler:
            return pipeline_class.__call__(*given.args, **given.kwargs)

        steps, own_scheduler = given.arguments["num_inference_steps"], pipeline.scheduler
        few_step = [transformer.sla2_intervals for transformer in transformers if sampling.intervals]
        # Not as an attribute, which the pipeline would record in its config.
        vars(pipeline)["scheduler"] = _euler_scheduler(sampling, steps, few_step)
        try:
            for layers in few_step:
                layers.plan(steps)
            return pipeline_class.__call__(*given.args, **given.kwargs)
        finally:
            vars(pipeline)["scheduler"] = own_scheduler
            for layers in few_step:
                layers.plan(sampling.steps)

    # With the stock name, which save_pretrained writes into model_index.json.
    members = {"__call__": call, "__module__": pipeline_class.__module__, "sla2_stock_class": pipeline_class}
    # A subclass that passes its arguments on gets their defaults when it calls super().
    base = sampling_class(pipeline_class)
    bases = (pipeline_class,) if base in (None, pipeline_class) else (pipeline_class, _following(base))
    return type(pipeline_class.__name__, bases, members)


def follow_sampling(pipeline: Any) -> None:
    """For as long as a transformer of its has an `sla2_sampling`."""
    restore_sampling(pipeline)
    pipeline.__class__ = _following(pipeline.__class__)


def restore_sampling(pipeline: Any) -> None:
    if stock_class := vars(type(pipeline)).get("sla2_stock_class"):
        pipeline.__class__ = stock_class
