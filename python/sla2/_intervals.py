"""The output layers of a few-step model, and how diffusers' Wan transformer is given them."""

from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open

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
        self._hooks: list[Any] = []
        self._timesteps = torch.empty(0)
        self.plan(sampling.steps)

    def plan(self, steps: int) -> None:
        self._starts = torch.tensor(self._sampling.sigmas_for(steps)) * LAST_TIMESTEP
        self._means = self._layers.means(steps)

    def attach(self, transformer: Any) -> None:
        # A hook on a LoRA's wrapper would be unloaded with it.
        proj_out = getattr(transformer.proj_out, "base_layer", transformer.proj_out)
        self._hooks = [
            transformer.condition_embedder.register_forward_pre_hook(self._note_timesteps),
            proj_out.register_forward_hook(self._add_own_share),
        ]

    def detach(self) -> None:
        for hook in self._hooks:
            hook.remove()

    def _note_timesteps(self, embedder: Any, args: tuple[torch.Tensor, ...]) -> None:
        self._timesteps = args[0]

    def _add_own_share(self, proj_out: Any, args: tuple[torch.Tensor], output: torch.Tensor) -> torch.Tensor:
        # The 5B has one for each token, and those of a given picture are 0.
        timesteps = self._timesteps.reshape(min(output.shape[0], self._timesteps.shape[0]), -1).amax(1, keepdim=True)
        # With tensors alone, so that a compiled model needs one graph for all steps.
        step = (timesteps - self._starts.to(timesteps.device)).abs().argmin(1)
        weight, bias = (mean.to(output.device)[step] for mean in self._means)
        return with_share(output, args[0], weight, bias)
