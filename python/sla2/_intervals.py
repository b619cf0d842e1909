"""Gives diffusers' Wan transformer the output layers of a few-step model."""

from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open

from sla2._folder import INTERVALS
from sla2._router import check_version
from sla2._sampling import Sampling

_LAST_TIMESTEP = 1000


class IntervalLayers:
    """Makes a transformer predict the mean velocity of the step that starts at its timestep."""

    def __init__(self, model: Path, sampling: Sampling, transformer: Any) -> None:
        path = model / INTERVALS
        with safe_open(path, framework="pt") as file:
            check_version(path, (file.metadata() or {}).get("format_version"))
            self._layers = [file.get_tensor(f"interval_layers.{leaf}").float() for leaf in ("weight", "bias")]
        outputs, inputs = transformer.proj_out.out_features, transformer.proj_out.in_features
        shape = (len(sampling.intervals) - 1, outputs, inputs)
        if [layer.shape for layer in self._layers] != [shape, shape[:2]]:
            raise ValueError(f"{path} has no output layers of the shape {shape}, which this model needs")
        self._sampling = sampling
        self._hooks: list[Any] = []
        self._timesteps = torch.empty(0)
        self.plan(sampling.steps)

    def plan(self, steps: int) -> None:
        self._starts = torch.tensor(self._sampling.sigmas_for(steps)) * _LAST_TIMESTEP
        lengths = torch.tensor(self._sampling.intervals, dtype=torch.float64).diff().view(steps, -1)
        shares = (lengths / lengths.sum(1, keepdim=True)).float()
        self._means = [torch.einsum("si,si...->s...", shares, x.unflatten(0, (steps, -1))) for x in self._layers]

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
        # With tensors alone, so that a compiled model needs one graph for all steps.
        step = (self._timesteps[:, None] - self._starts.to(self._timesteps.device)).abs().argmin(1)
        weight, bias = (mean.to(output.device)[step] for mean in self._means)
        return (output + torch.baddbmm(bias[:, None], args[0].float(), weight.mT)).to(output.dtype)
