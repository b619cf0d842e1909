"""What we export opens in stock diffusers."""

import torch
from diffusers import WanPipeline, WanTransformer3DModel
from safetensors.torch import load_file

from model import tiny_wan


def assert_same_weights(actual, expected, rtol=0.0):
    torch.testing.assert_close(actual.state_dict(), expected.state_dict(), rtol=rtol, atol=0)


def short_video(pipeline, output_type="pt"):
    pipeline.set_progress_bar_config(disable=True)
    generator = torch.Generator().manual_seed(0)
    size = {"height": 32, "width": 48, "num_frames": 5}
    return pipeline("A cat.", **size, num_inference_steps=3, generator=generator, output_type=output_type).frames


def test_transformer_loads_with_nothing_missing_or_left_over(base, exported):
    transformer, report = WanTransformer3DModel.from_pretrained(exported / "transformer", output_loading_info=True)
    assert not any(report.values())
    assert_same_weights(transformer, base[1].transformer)


def test_pipeline_makes_the_same_video(base, exported):
    torch.testing.assert_close(short_video(WanPipeline.from_pretrained(exported)), short_video(base[1]))


def test_original_layout_is_converted(base, export, tmp_path):
    tiny_wan.save_original(tmp_path, base[1])
    torch.testing.assert_close(short_video(WanPipeline.from_pretrained(export(tmp_path))), short_video(base[1]))


def test_comfyui_layout_is_converted(base, export, tmp_path):
    text_encoder = tiny_wan.save_comfyui(tmp_path, base[1])
    pipeline = WanPipeline.from_pretrained(export(tmp_path), dtype=torch.float32)
    assert_same_weights(pipeline.transformer, base[1].transformer)
    assert_same_weights(pipeline.vae, base[1].vae)
    assert_same_weights(pipeline.text_encoder, text_encoder, rtol=2**-8)
    assert pipeline.tokenizer("A cat, 3 dogs.").input_ids == base[1].tokenizer("A cat, 3 dogs.").input_ids


def test_single_file_has_the_original_names(base, exported):
    expected = tiny_wan.original_dit_state(base[1].transformer)
    torch.testing.assert_close(load_file(exported / "single.safetensors"), expected, rtol=0, atol=0)


def test_model_with_flan_t5_and_pixels_gives_latents(export, tmp_path):
    sizes = {"num_attention_heads": 1, "attention_head_dim": 32, "num_layers": 1, "ffn_dim": 32, "text_dim": 512}
    WanTransformer3DModel(**sizes).save_pretrained(tmp_path)
    pipeline = WanPipeline.from_pretrained(export(tmp_path, text_encoder=tiny_wan.FLAN, codec="pixels"), vae=None)
    assert type(pipeline.text_encoder).__name__ == "T5EncoderModel"
    assert short_video(pipeline, "latent").shape == (1, 16, 2, 4, 6)
