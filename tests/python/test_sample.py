"""`sla2 sample` against diffusers' WanPipeline, with and without `sla2.apply`."""

import json
import subprocess

import pytest
import torch
from diffusers import WanPipeline
from safetensors.torch import save_file

from python.sampling import PROMPT, error, latents_of


@pytest.mark.parametrize("steps, guidance, shift", [(50, 5.0, 5.0), (4, 1.0, 3.0), (2, 2.5, 8.0), (1, 5.0, 1.0)])
def test_latents_match_wan_pipeline(base, sample, tmp_path, record_property, steps, guidance, shift):
    folder, stock = base
    noise = torch.randn(1, 16, 2, 4, 6, generator=torch.Generator().manual_seed(steps))
    save_file({"latents": noise}, tmp_path / "noise")
    flags = f"--steps {steps} --guidance {guidance} --shift {shift} --negative-prompt blurry"
    sample(folder, f"{flags} --noise noise --latents-out ours")

    pipeline = WanPipeline.from_pipe(
        stock, scheduler=stock.scheduler.from_config(stock.scheduler.config, flow_shift=shift)
    )
    settings = {"num_inference_steps": steps, "guidance_scale": guidance, "negative_prompt": "blurry"}
    measured = error(
        tmp_path / "ours", latents_of(pipeline, latents=noise, height=32, width=48, num_frames=5, **settings)
    )
    record_property("error", measured)
    assert measured < 1e-3


def test_video_is_wan_pipelines_for_the_same_seed_and_plays_in_browsers(base, sample, tmp_path):
    folder, pipeline = base
    process = sample(folder, "--size 64x48 --frames 9 --steps 3 --seed 5 --out new/a:b%d.mp4")
    assert process.stdout == "new/a:b%d.mp4\n"
    assert "3/3" in process.stderr
    assert " @ 0x" not in process.stderr, "FFmpeg's own log"
    video = tmp_path / "new/a:b%d.mp4"
    assert list(video.parent.iterdir()) == [video]
    assert video.read_bytes().index(b"moov") < video.read_bytes().index(b"mdat")

    probe = subprocess.check_output(["ffprobe", "-v", "error", "-count_frames", "-show_streams", "-of", "json", video])
    expected = {"codec_name": "h264", "pix_fmt": "yuv420p", "color_space": "bt709", "width": 64, "height": 48}
    expected |= {"nb_read_frames": "9", "avg_frame_rate": "16/1"}
    assert {key: json.loads(probe)["streams"][0][key] for key in expected} == expected

    decoder = ["ffmpeg", "-v", "error", "-i", video, "-sws_flags", "accurate_rnd+full_chroma_int", "-pix_fmt", "rgb24"]
    pixels = torch.frombuffer(bytearray(subprocess.check_output([*decoder, "-f", "rawvideo", "-"])), dtype=torch.uint8)
    ours = pixels.view(9, 48, 64, 3).permute(0, 3, 1, 2) / 255
    generator = torch.Generator().manual_seed(5)
    size = {"height": 48, "width": 64, "num_frames": 9}
    theirs = pipeline(PROMPT, **size, num_inference_steps=3, generator=generator, output_type="pt").frames[0]
    # A random VAE paints coloured noise, of which 4:2:0 keeps only the coarser part.
    coarse = torch.nn.functional.avg_pool2d(ours - theirs, 8)
    assert coarse.abs().mean() < 0.01
    assert coarse.mean((0, 2, 3)).abs().max() < 0.004


@pytest.mark.parametrize("quantization, limit", [(None, 0.01), ("none", 1e-3)])
def test_exported_model_matches_diffusers_with_apply(
    sla2, exported, sample, tmp_path, record_property, quantization, limit
):
    process = sample(
        exported, "--steps 3 --seed 5 --latents-out ours" + (" --quantization none" if quantization else "")
    )
    assert f"9 frames of 320x192 with SLA2 at 75% sparsity, quantization {quantization or 'int8'}" in process.stderr
    assert "resampled" not in process.stderr

    pipeline = WanPipeline.from_pretrained(exported)
    settings = {"height": 192, "width": 320, "num_frames": 9, "num_inference_steps": 3}
    # In the 2-norm, since a rounding may now and then tip one block's routing.
    assert error(tmp_path / "ours", latents_of(pipeline, **settings), 2) > 3 * limit
    sla2.apply(pipeline, exported, quantization)
    measured = error(tmp_path / "ours", latents_of(pipeline, **settings), 2)
    record_property("error", measured)
    assert measured < limit


def test_both_resample_alpha_at_another_size_and_say_so(sla2, exported, sample, tmp_path):
    process = sample(exported, "--size 176x240 --frames 13 --steps 2 --seed 5 --quantization none --latents-out ours")
    notice = "trained on 3x12x20 tokens; its alpha is resampled to 4x15x11"
    assert process.stderr.count(notice) == 1

    pipeline = WanPipeline.from_pretrained(exported)
    sla2.apply(pipeline, exported, "none")
    with pytest.warns(UserWarning, match=notice):
        expected = latents_of(pipeline, height=240, width=176, num_frames=13, num_inference_steps=2)
    assert error(tmp_path / "ours", expected) < 1e-3


MATRIX = (1, 128, 128)
PROJECTIONS = {"proj_q": MATRIX, "proj_k": MATRIX}


@pytest.mark.parametrize(
    "metadata, shapes",
    [
        ({"order": "tiles", "layer_sparsity": "0.5,0.9"}, PROJECTIONS | {"alpha_logit": (1, 6)}),
        ({"order": "tiles", "tail": "centroid"}, PROJECTIONS | {"alpha_gain": (1,), "alpha_bias": (1,)}),
        ({"order": "axial"}, PROJECTIONS | {"alpha_logit": (1, 6)}),
        ({"method": "sla"}, {"proj_linear": MATRIX}),
        ({"method": "vsa"}, {"gate": MATRIX, "gate_bias": (1, 128)}),
        ({"method": "vmoba", "layers": "2"}, {}),
    ],
    ids=["tiles", "centroid", "axial", "sla", "vsa", "vmoba"],
)
@pytest.mark.filterwarnings("ignore:The router was trained")
def test_apply_follows_every_kind_of_attention(sla2, base, export, sample, tmp_path, metadata, shapes):
    torch.manual_seed(0)
    tensors = {
        f"blocks.{layer}.{name}": torch.randn(shape) * (0.1 if shape == MATRIX else 1)
        for layer in range(2)
        for name, shape in shapes.items()
    }
    save_file(tensors, tmp_path / "router", {"format_version": "1", "sparsity": "0.75", "grid": "3x12x20"} | metadata)
    model = export(base[0], sparse=(tmp_path / "router", "none"))
    sample(model, "--size 176x240 --frames 13 --steps 1 --guidance 1 --seed 5 --latents-out ours")

    pipeline = WanPipeline.from_pretrained(model)
    settings = {"height": 240, "width": 176, "num_frames": 13, "num_inference_steps": 1, "guidance_scale": 1}
    assert error(tmp_path / "ours", latents_of(pipeline, **settings), 2) > 1e-2
    sla2.apply(pipeline, model)
    assert error(tmp_path / "ours", latents_of(pipeline, **settings), 2) < 1e-3


def test_full_attention_can_be_asked_for(base, exported, sample, tmp_path):
    sample(exported, "--attention full --steps 1 --seed 5 --latents-out ours")
    expected = latents_of(base[1], height=192, width=320, num_frames=9, num_inference_steps=1)
    assert error(tmp_path / "ours", expected) < 1e-3


@pytest.mark.parametrize(
    "flags, cause",
    [
        ("", "give --out"),
        ("--out a.mp4 --frames 80", "such as 77 or 81"),
        ("--out a.mp4 --size 100x64", "96x64"),
        ("--out a.mp4 --guidance nan", "guidance must be"),
        ("--out a.mp4 --attention sla2", "has no SLA2 router"),
        ("--out a.mp4 --noise noise --frames 9", "noise for 5 frames of 48x32, not 9 frames"),
        ("--out noise/a.mp4", "noise"),
        ("--out a.mp4 --sigmas 0.5,0.7", "sigmas must fall"),
        ("--out a.mp4 --sigmas 1,0.5 --steps 3", "for 2 steps, not 3"),
        ("--out a.mp4 --sigmas 1,0.5 --sampler unipc", "for the sampler euler"),
        ("--out a.mp4 --lora noise:much", "nor one with a strength"),
        ("--out a.mp4 --lora noise", "for nothing in this model: latents"),
    ],
)
def test_bad_input_is_named_before_any_work(base, sample, tmp_path, flags, cause):
    save_file({"latents": torch.zeros(1, 16, 2, 4, 6)}, tmp_path / "noise")
    assert cause in sample(base[0], flags, status=2).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["noise"]
