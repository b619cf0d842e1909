"""Nodes for ComfyUI. Only ComfyUI can import this, and it does so through a file in its custom_nodes."""

import os
from pathlib import Path
from typing import Any, get_args

import folder_paths
import torch

from sla2._operator import Quantization
from sla2.comfyui._file import read_tuning
from sla2.comfyui._patch import patched, tuning_of
from sla2.comfyui._steps import schedule

__all__ = ["NODE_CLASS_MAPPINGS", "NODE_DISPLAY_NAME_MAPPINGS"]

_FOLDER = "sla2"
_AS_TRAINED = "as trained"

folder_paths.add_model_folder_path(_FOLDER, os.path.join(folder_paths.models_dir, _FOLDER))


def _path_of(name: str) -> Path:
    return Path(folder_paths.get_full_path_or_raise(_FOLDER, name))


# Workflows name these nodes and give their inputs by position, so a new input goes last and is optional.
class Apply:
    DESCRIPTION = "Gives a Wan model the sparse attention that it was tuned with, and its few steps if it has them."
    CATEGORY = "sla2"
    FUNCTION = "apply"
    RETURN_TYPES = ("MODEL",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        names = [name for name in folder_paths.get_filename_list(_FOLDER) if name.endswith(".safetensors")]
        modes = [_AS_TRAINED, *get_args(Quantization)]
        other_weights = "Go on although the router was trained with other weights than the model's."
        return {
            "required": {
                "model": ("MODEL",),
                "sla2_name": (names, {"tooltip": "The file in models/sla2 that was exported with the model."}),
                "quantization": (modes, {"tooltip": "How attention multiplies."}),
                "allow_other_weights": ("BOOLEAN", {"default": False, "tooltip": other_weights}),
            }
        }

    @classmethod
    def IS_CHANGED(cls, sla2_name: str, **others: Any) -> int:
        """A job that is exported again gives its files the same names."""
        return _path_of(sla2_name).stat().st_mtime_ns

    def apply(self, model: Any, sla2_name: str, quantization: Any, allow_other_weights: bool) -> tuple[Any]:
        asked = None if quantization == _AS_TRAINED else quantization
        return (patched(model, read_tuning(_path_of(sla2_name)), asked, allow_other_weights),)


class Schedule:
    DESCRIPTION = "The noise levels at which a model from Apply SLA2 takes its steps, for SamplerCustom."
    CATEGORY = "sla2"
    FUNCTION = "schedule"
    RETURN_TYPES = ("SIGMAS", "SIGMAS")
    RETURN_NAMES = ("sigmas", "low_noise_sigmas")
    OUTPUT_TOOLTIPS = ("Of the only model, or of the high-noise expert.", "Of the low-noise expert, if there is one.")

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        steps = {"default": 4, "min": 1, "max": 1000, "tooltip": "With two experts, those of both together."}
        return {"required": {"model": ("MODEL",), "steps": ("INT", steps)}}

    def schedule(self, model: Any, steps: int) -> tuple[torch.Tensor, torch.Tensor]:
        return schedule(tuning_of(model), steps)


NODE_CLASS_MAPPINGS = {"SLA2Apply": Apply, "SLA2Schedule": Schedule}
NODE_DISPLAY_NAME_MAPPINGS = {"SLA2Apply": "Apply SLA2", "SLA2Schedule": "SLA2 Schedule"}
