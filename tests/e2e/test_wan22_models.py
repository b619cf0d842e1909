"""Wan2.2's models in `sla2 sample`, against diffusers."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps
from safetensors.torch import load_file, save_file

from support import wan22
from support.cluster import run_sla2

PROMPT = "A red kite over the sea."
WIDTH, HEIGHT, FRAMES = 96, 64, 9
SIZE = ["--size", f"{WIDTH}x{HEIGHT}", "--frames", FRAMES]
USES = [("t2v", False), ("i2v", True), ("ti2v", False), ("ti2v", True)]
MAKERS_GUIDANCE = {"t2v": {"guidance_scale": 4, "guidance_scale_2": 3}, "i2v": {"guidance_scale": 3.5}, "ti2v": {}}


@pytest.fixture
def picture(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 256, (HEIGHT // 8, WIDTH // 8, 3), dtype=np.uint8)
    Image.fromarray(pixels).resize((WIDTH, HEIGHT), Image.Resampling.BICUBIC).save(tmp_path / "picture.png")
    return tmp_path / "picture.png"


@pytest.fixture
def sample(build, tmp_path):
    """Gives the latents, or with a status what it says."""

    def run(model, *flags, status=None):
        flags = ["--model", model, "--prompt", PROMPT, "--latents-out", tmp_path / "latents", *flags]
        done = run_sla2(build, "sample", *flags, status=status or 0)
        return load_file(tmp_path / "latents")["latents"] if status is None else done.stderr

    return run


def latents_of(pipeline, picture, **settings):
    settings |= {"image": Image.open(picture)} if picture else {}
    size = {"width": WIDTH, "height": HEIGHT, "num_frames": FRAMES}
    return pipeline(
        prompt=PROMPT, generator=torch.Generator().manual_seed(0), output_type="latent", **size, **settings
    ).frames


def error(ours, theirs):
    return ((ours - theirs).abs().max() / theirs.abs().max()).item()


@pytest.mark.parametrize(("kind", "with_picture"), USES)
def test_velocity_and_video_are_those_of_diffusers(wan22_base, sample, picture, record_property, kind, with_picture):
    pipeline = wan22.load_pipeline(wan22_base(kind), with_picture)
    flags = [*SIZE, *(["--image", picture] if with_picture else [])]
    passes = []
    for module in wan22.experts_of(pipeline).values():
        module.register_forward_hook(lambda *call: passes.append(call), with_kwargs=True)
    theirs = latents_of(pipeline, with_picture and picture, num_inference_steps=8, **MAKERS_GUIDANCE[kind])
    assert {module for module, *_ in passes} == set(wan22.experts_of(pipeline).values())
    ours = sample(wan22_base(kind), *flags, "--steps", 8)
    record_property("latents", error(ours, theirs))
    assert error(ours, theirs) < 1e-4

    # One step of Euler to the end shows the velocity, here at the third step's input and at the last's.
    moving = slice(1 if kind == "ti2v" and with_picture else 0, None)
    for _, _, inputs, (velocity,) in (passes[4], passes[-2]):
        start, sigma = inputs["hidden_states"][:, : velocity.shape[1]], inputs["timestep"].max().item() / 1000
        save_file({"latents": start.contiguous()}, picture.with_name("noise"))
        end = sample(
            wan22_base(kind), *flags, "--noise", picture.with_name("noise"), "--sigmas", sigma, "--guidance", 1
        )
        measured = error(((start - end) / sigma)[:, :, moving], velocity[:, :, moving])
        record_property("velocity", measured)
        assert measured < 1e-5


@pytest.mark.parametrize("kind", wan22.KINDS)
def test_the_other_layouts_load_with_the_makers_defaults(wan22_base, sample, picture, tmp_path, kind):
    with_picture = kind != "t2v"
    pipeline = wan22.load_pipeline(wan22_base(kind), with_picture)
    flags = [*SIZE, "--steps", 5, *(["--image", picture] if with_picture else [])]
    for save in (wan22.save_original, wan22.save_comfyui):
        save(tmp_path / save.__name__, kind, pipeline)
        theirs = latents_of(pipeline, with_picture and picture, num_inference_steps=5, **MAKERS_GUIDANCE[kind])
        assert error(sample(tmp_path / save.__name__, *flags), theirs) < 1e-4


def test_each_expert_gets_its_own_lora_and_guidance(wan22_base, sample, tmp_path):
    base = wan22_base("t2v")
    pipeline = wan22.load_pipeline(base, False)
    flags = [*SIZE, "--steps", 5, "--guidance", 2, "--low-noise-guidance", 6]
    experts = wan22.experts_of(pipeline)
    for seed, name in enumerate(("high_noise", "low_noise", "style")):
        change = torch.randn(64, generator=torch.Generator().manual_seed(seed))
        save_file({"proj_out.diff_b": change}, tmp_path / f"{name}.safetensors")
        flags += ["--lora", tmp_path / f"{name}.safetensors"]
        for module in [experts[name]] if name in experts else experts.values():
            module.proj_out.bias.data += change
    theirs = latents_of(pipeline, None, num_inference_steps=5, guidance_scale=2, guidance_scale_2=6)
    assert error(sample(base, *flags), theirs) < 1e-4


def turned(orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    return {"exif": exif}


@pytest.mark.parametrize("ending", ["jpg", "png", "webp"])
def test_pictures_are_taken_as_people_have_them(wan22_base, sample, picture, ending):
    """The first latent frame of the 5B is the picture's, so it shows what was read."""

    def first_frame(path):
        return sample(wan22_base("ti2v"), "--image", path, *SIZE[:2], "--frames", 1, "--steps", 1, "--guidance", 1)

    upright = Image.open(picture)
    faded = upright.convert("RGBA")
    faded.putalpha(Image.linear_gradient("L").resize(upright.size))
    forms = [
        (upright.transpose(Image.Transpose.ROTATE_90), turned(6)),
        (upright, turned(3)),
        (upright.convert("L"), {}),
    ]
    forms += [(upright.convert("CMYK"), {})] if ending == "jpg" else [(faded, {}), (upright.convert("P"), {})]
    for image, settings in forms:
        path = picture.with_name(f"given.{ending}")
        image.save(path, quality=100, subsampling=0, lossless=True, **settings)
        shown = ImageOps.exif_transpose(Image.open(path)).convert("RGBA")
        Image.alpha_composite(Image.new("RGBA", shown.size, "white"), shown).convert("RGB").save(
            picture.with_name("plain.png")
        )
        assert error(first_frame(path), first_frame(picture.with_name("plain.png"))) < 0.03, (image.mode, settings)


def test_a_video_takes_its_pictures_shape_and_the_models_area(wan22_base, sample, picture, tmp_path):
    wan22.save_original(tmp_path / "model", "i2v", wan22.load_pipeline(wan22_base("i2v"), True))
    (tmp_path / "model/high_noise_model/sampling.json").write_text(
        '{"format_version": 1, "steps": 2, "width": 128, "height": 64, "frames": 5}'
    )
    for size, cells in (((333, 667), (16, 8)), ((7, 7), (12, 12)), ((400, 9), (6, 22))):
        Image.open(picture).resize(size).save(tmp_path / "other.png")
        assert sample(tmp_path / "model", "--image", tmp_path / "other.png").shape[2:] == (2, *cells)


def test_what_a_model_cannot_take_is_refused(wan22_base, sample, picture, tmp_path):
    assert "give it a picture with --image" in sample(wan22_base("i2v"), status=2)
    assert "takes no --image" in sample(wan22_base("t2v"), "--image", picture, status=2)
    assert "not multiples of 32" in sample(wan22_base("ti2v"), "--size", "48x48", status=2)
    assert "needs the 48 of Wan2.2's VAE" in sample(wan22_base("ti2v"), "--vae", "pixels", status=2)
    assert "with two experts" in sample(wan22_base("ti2v"), "--low-noise-guidance", 2, status=2)
    (tmp_path / "cut.png").write_bytes(picture.read_bytes()[:60])
    Image.new("RGB", (4000, 3)).save(tmp_path / "thread.png")
    for name in ("cut.png", "absent.png", "thread.png"):
        assert f"{name} cannot be used" in sample(wan22_base("i2v"), "--image", tmp_path / name, status=2)
