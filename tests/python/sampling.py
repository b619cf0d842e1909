"""What the comparisons of `sla2 sample` with diffusers share."""

import torch
from safetensors.torch import load_file

PROMPT = "A red kite over the sea."


def latents_of(pipeline, **settings):
    pipeline.set_progress_bar_config(disable=True)
    return pipeline(PROMPT, output_type="latent", generator=torch.Generator().manual_seed(5), **settings).frames


def error(path, expected, norm=torch.inf):
    """By default the largest difference, as a share of the largest value."""
    difference = load_file(path)["latents"] - expected
    return (difference.flatten().norm(norm) / expected.flatten().norm(norm)).item()
