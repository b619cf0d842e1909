"""A custom node file that makes ComfyUI's loaders give stand-ins for Wan's text encoder and VAE.

ComfyUI takes those only at their full sizes. The loaders' definitions stay, so a workflow runs as it was exported.
"""

from pathlib import Path
from typing import Any

import comfy.latent_formats
import folder_paths
import nodes
import torch
from safetensors.torch import load_file, save_file

NODE_CLASS_MAPPINGS: dict[str, Any] = {}


class TextEncoder:
    """Its file has the embeddings of the two prompts."""

    def __init__(self, name: str) -> None:
        self._embeddings = load_file(folder_paths.get_full_path_or_raise("text_encoders", name))

    def tokenize(self, text: str) -> str:
        return "prompt_embeds" if "kite" in text else "negative_prompt_embeds"

    def encode_from_tokens_scheduled(self, tokens: str) -> list[Any]:
        return [[self._embeddings[tokens], {}]]


class Vae:
    """Encodes every picture as the check's diffusers does, and leaves what it decodes in a file, normalised."""

    def __init__(self, name: str) -> None:
        self._format = comfy.latent_formats.Wan22() if "2.2" in name else comfy.latent_formats.Wan21()
        self._stride = 16 if "2.2" in name else 8

    def encode(self, frames: torch.Tensor) -> Any:
        count, height, width, _ = frames.shape
        shape = (1, self._format.latent_channels, (count + 3) // 4, height // self._stride, width // self._stride)
        return self._format.process_out(torch.randn(shape, generator=torch.Generator().manual_seed(2)))

    def decode(self, latents: torch.Tensor) -> torch.Tensor:
        path = Path(folder_paths.get_output_directory(), "latents.safetensors")
        save_file({"latents": self._format.process_in(latents).contiguous()}, path)
        return latents[:, :3].sigmoid().movedim(1, -1)


nodes.CLIPLoader.load_clip = lambda _, clip_name, **others: (TextEncoder(clip_name),)
nodes.VAELoader.load_vae = lambda _, vae_name: (Vae(vae_name),)
