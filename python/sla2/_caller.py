"""Keeps a transformer from being sampled wrongly by a pipeline that `apply` has not seen, as `from_pipe` makes, or
whose guidance it cannot reach.

Steps and guidance belong to the pipeline. diffusers tells a transformer nothing of that, so it is looked for among the
callers.
"""

import inspect
from typing import Any

import torch


def _calling_pipeline() -> Any:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        owner = frame.f_locals.get("self") if frame.f_code.co_name == "__call__" else None
        if any(base.__name__ in ("DiffusionPipeline", "ModularPipeline") for base in type(owner).__mro__):
            return owner
    return None


def _is_guiding(pipeline: Any) -> bool:
    if guiders := [x for name in ("guider", "guider_2") if (x := getattr(pipeline, name, None)) is not None]:
        return any(guider.num_conditions > 1 for guider in guiders)
    return getattr(pipeline, "do_classifier_free_guidance", False)


def _check_caller(is_few_step: bool, is_guided: bool) -> None:
    if (pipeline := _calling_pipeline()) is None:
        return
    kind, guides_twice = type(pipeline).__name__, is_guided and _is_guiding(pipeline)
    if not hasattr(pipeline, "sla2_stock_class") and (is_few_step or guides_twice):
        raise ValueError(
            f"The transformer has {'its own few steps' if is_few_step else 'guidance trained in'}, of which this "
            f"{kind} knows nothing; call sla2.apply on it too"
        )
    if guides_twice:
        raise ValueError(f"The transformer has guidance trained in; give this {kind} a guidance_scale of 1")


@torch.library.custom_op("sla2_python::check_caller", mutates_args=(), tags=(torch.Tag.cudagraph_unsafe,))
def _checked(timesteps: torch.Tensor, is_few_step: bool, is_guided: bool) -> torch.Tensor:
    """The check within a graph, which keeps an operator only for its result."""
    _check_caller(is_few_step, is_guided)
    return timesteps.clone()


_checked.register_fake(lambda timesteps, *_: torch.empty_like(timesteps))


class _Guard:
    """Checks each pass. It stands in for `cache_context` too, as a graph from before `apply` has no hook."""

    def __init__(self, transformer: Any) -> None:
        self.transformer = transformer
        self.hook = transformer.condition_embedder.register_forward_pre_hook(self._before_pass)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        _check_caller(*self._trained_in())
        return type(self.transformer).cache_context(self.transformer, *args, **kwargs)

    def _trained_in(self) -> tuple[bool, bool]:
        sampling = self.transformer.sla2_sampling
        return bool(sampling.intervals), bool(sampling.trained_guidance)

    def _before_pass(self, embedder: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
        if torch.compiler.is_compiling():
            return _checked(args[0], *self._trained_in()), *args[1:]
        _check_caller(*self._trained_in())
        return args


def set_guard(transformer: Any, is_on: bool) -> None:
    if isinstance(transformer.cache_context, _Guard):
        transformer.cache_context.hook.remove()
        del transformer.cache_context
    if is_on:
        transformer.cache_context = _Guard(transformer)
