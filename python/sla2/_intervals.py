"""The output layers of a few-step model, and how diffusers' Wan transformer is given them."""

from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open

from sla2._hooks import Forward, has_unknown_hooks, own_forward, replace_forward
from sla2._parallel import largest_on_any_rank
from sla2._router import Tensors, check_version
from sla2._sampling import Sampling

LAST_TIMESTEP = 1000


class OutputLayers:
    """What each interval adds to the model's own output layer."""

    def __init__(self, tensors: Tensors, sampling: Sampling, outputs: int, inputs: int, path: Path | str) -> None:
        layers = [tensors.get(f"interval_layers.{leaf}", torch.empty(0)) for leaf in ("weight", "bias")]
        shape = (len(sampling.intervals) - 1, outputs, inputs)
        if [layer.shape for layer in layers] != [shape, shape[:2]]:
            raise ValueError(f"{path} has no output layers of the shape {shape}, which this model needs")
        self._layers = [layer.to(torch.float32, copy=True) for layer in layers]
        self._lengths = torch.tensor(sampling.intervals, dtype=torch.float64).diff()

    def means(self, steps: int) -> list[torch.Tensor]:
        """The weight and the bias that give the mean velocity of each of so many steps."""
        lengths = self._lengths.view(steps, -1)
        shares = (lengths / lengths.sum(1, keepdim=True)).float()
        return [torch.einsum("si,si...->s...", shares, x.view(steps, -1, *x.shape[1:])) for x in self._layers]


def with_share(output: torch.Tensor, features: torch.Tensor, weight: torch.Tensor, bias: torch.Tensor) -> torch.Tensor:
    """Adds a layer to the model's own: one for the whole batch, or one for each of its videos."""
    return (output + (features.float() @ weight.mT + bias[..., None, :])).to(output.dtype)


def _output_layer(transformer: Any) -> Any:
    # A LoRA's wrapper comes and goes.
    return getattr(transformer.proj_out, "base_layer", transformer.proj_out)


class IntervalLayers:
    """Makes a transformer predict the mean velocity of the step that starts at its timestep."""

    def __init__(self, path: Path, sampling: Sampling, transformer: Any) -> None:
        with safe_open(path, framework="pt") as file:
            check_version(path, (file.metadata() or {}).get("format_version"))
            keys = file.keys()
            tensors = {key: file.get_tensor(key) for key in keys}
        proj_out = transformer.proj_out
        self._layers = OutputLayers(tensors, sampling, proj_out.out_features, proj_out.in_features, path)
        self._sampling = sampling
        self._transformer = transformer
        self._timesteps = torch.empty(0)
        self.plan(sampling.steps)

    def plan(self, steps: int) -> None:
        self._starts = torch.tensor(self._sampling.sigmas_for(steps)) * LAST_TIMESTEP
        self._means = self._layers.means(steps)

    def attach(self) -> None:
        """The share is part of the output layer, so that what gathers, caches or moves that layer's result has it."""
        self._hook = self._transformer.condition_embedder.register_forward_pre_hook(self._note_timesteps)
        self._proj_out = proj_out = _output_layer(self._transformer)
        self._wrapped = proj_out.forward if has_unknown_hooks(proj_out) else None
        replace_forward(proj_out, self._plain_forward(), self._forward)
        self._is_attached = True

    def detach(self) -> None:
        self._hook.remove()
        self._is_attached = False
        replace_forward(self._proj_out, self._forward, self._plain_forward())

    def _plain_forward(self) -> Forward:
        return self._wrapped or own_forward(self._proj_out)

    def _note_timesteps(self, embedder: Any, args: tuple[torch.Tensor, ...]) -> None:
        if _output_layer(self._transformer) is not self._proj_out:
            raise ValueError("proj_out was replaced after sla2.apply, and lacks the model's few steps; apply again")
        self._timesteps = args[0]

    def _forward(self, features: torch.Tensor) -> torch.Tensor:
        proj_out = self._proj_out
        output: torch.Tensor = self._wrapped(features) if self._wrapped else type(proj_out).forward(proj_out, features)
        # An unknown hook keeps this method after `detach`.
        if not self._is_attached:
            return output
        # The 5B has one for each token, and those of a given picture are 0. A rank may have only such tokens.
        timesteps = self._timesteps.reshape(min(output.shape[0], self._timesteps.shape[0]), -1).amax(1, keepdim=True)
        timesteps = largest_on_any_rank(self._transformer, timesteps.to(output.device))
        # With tensors alone, so that a compiled model needs one graph for all steps.
        step = (timesteps - self._starts.to(output.device)).abs().argmin(1)
        weight, bias = (mean.to(output.device)[step] for mean in self._means)
        return with_share(output, features, weight, bias)
