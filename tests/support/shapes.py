"""The example's model, and its pipeline in diffusers."""

from pathlib import Path

from diffusers import WanPipeline
from transformers import AutoTokenizer, T5EncoderModel

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/shapes"
MODEL = EXAMPLE / "model"


def pipeline_of(folder):
    name = "google/flan-t5-small"
    parts = {"tokenizer": AutoTokenizer.from_pretrained(name), "text_encoder": T5EncoderModel.from_pretrained(name)}
    pipeline = WanPipeline.from_pretrained(folder, vae=None, **parts)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def apart(latents, expected):
    return ((latents - expected).norm() / expected.norm()).item()
