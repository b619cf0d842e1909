"""What docs/data.md promises about a picture, in every format that it lists, against Pillow and the ffmpeg program."""

import io
import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageOps

PAGE = Path(__file__).parents[2] / "docs/data.md"
JOB = """\
model: {new: {dim: 64, heads: 1, layers: 1}, vae: pixels, text_encoder: google/flan-t5-small}
data: {path: clips, size: 64x64, frames: 5}
"""
SIDE = 64
EXACT = "flags=bicubic+accurate_rnd+full_chroma_int+full_chroma_inp+bitexact"

H264 = "-c:v libx264 -preset ultrafast -crf 6"
HEVC = "-c:v libx265 -preset ultrafast -x265-params log-level=none:pools=none:crf=6"
MPEG2 = "-c:v mpeg2video -q:v 1"
MPEG4 = "-c:v mpeg4 -q:v 1"
PRORES = "-c:v prores_ks"
THEORA = "-c:v libtheora -q:v 10 -g 1"
VP8 = "-c:v libvpx -b:v 4M -auto-alt-ref 0"
VP9 = "-c:v libvpx-vp9 -crf 6 -b:v 0 -deadline realtime"

# Every ending, and the usual codecs, with what each can record besides pixels: c for a colour matrix and range, s for
# pixels that are not square, i for interlacing, h for HDR, r for a turn.
VIDEOS = {
    "h264.mp4": (H264, "csihr"),
    "hevc.mp4": (HEVC, "cshr"),
    "av1.mp4": ("-c:v libaom-av1 -cpu-used 8 -usage realtime -crf 6", "cshr"),
    "h264.m4v": (H264, "csihr"),
    "hevc.mov": (HEVC, "cshr"),
    "prores.mov": (PRORES, "csihr"),
    "h264.qt": (H264 + " -f mov", "csihr"),
    "h264.f4v": (H264, "csihr"),
    "h264.3gp": (H264, "csihr"),
    "h264.mkv": (H264, "csih"),
    "ffv1.mkv": ("-c:v ffv1", "csih"),
    "vp8.webm": (VP8, "cs"),
    "vp9.webm": (VP9, "csh"),
    "mpeg4.avi": (MPEG4, "si"),
    "h264.avi": (H264, "csih"),
    "mpeg2.mpg": (MPEG2, "csi"),
    "mpeg1.mpeg": ("-c:v mpeg1video -q:v 1", ""),
    "mpeg2.vob": (MPEG2, "csi"),
    "mpeg2.m2v": (MPEG2, "csi"),
    "mpeg2.mxf": (MPEG2, "csi"),
    "h264.ts": (H264, "csih"),
    "h264.mts": (H264, "csih"),
    "h264.m2ts": (H264, "csih"),
    "h264.flv": (H264, "csih"),
    "wmv2.wmv": ("-c:v wmv2 -q:v 1", "s"),
    "theora.ogv": (THEORA, "s"),
    "theora.ogg": (THEORA, "s"),
    "raw.y4m": ("", "si"),
    "palette.gif": ("", ""),
}
TRANSPARENT = {
    "vp8.webm": VP8 + " -pix_fmt yuva420p",
    "vp9.webm": VP9 + " -pix_fmt yuva420p",
    "vp9.mkv": VP9 + " -pix_fmt yuva420p",
    "ffv1.mkv": "-c:v ffv1 -pix_fmt yuva444p16le",
    "prores.mov": PRORES + " -profile:v 4444 -pix_fmt yuva444p10le",
    "animation.mov": "-c:v qtrle",
    "png.mov": "-c:v png",
    "utvideo.avi": "-c:v utvideo -pix_fmt gbrap",
    "raw.y4m": "-pix_fmt yuva444p -strict -1",
}
# Pillow's options for each ending, and the modes that it stores.
STILLS = {
    "png": ({}, "RGB RGBA L LA P 1"),
    "jpg": ({"quality": 100, "subsampling": 0}, "RGB L CMYK"),
    "jpeg": ({"quality": 100, "progressive": True}, "RGB"),
    "jfif": ({"quality": 100, "keep_rgb": True}, "RGB"),
    "webp": ({"quality": 100, "exact": True}, "RGB RGBA"),
    "lossless.webp": ({"lossless": True, "exact": True}, "RGB RGBA"),
    "avif": ({"quality": 100, "speed": 10, "max_threads": 1}, "RGB RGBA L"),
    "bmp": ({}, "RGB L P 1"),
    "tif": ({}, "RGB RGBA L LA P 1 CMYK"),
    "tiff": ({"compression": "tiff_lzw"}, "RGB RGBA L LA P CMYK"),
    "ppm": ({}, "RGB L 1"),
    "gif": ({}, "P RGBA"),
}


def ffmpeg(*words):
    return subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *words], check=True, capture_output=True).stdout


def card(width=128, height=96):
    """No turn or mirroring leaves it as it is, and a wrong matrix or range moves each of its colours."""
    picture = Image.new("RGB", (width, height), (220, 40, 30))
    picture.paste((40, 200, 60), (width // 2, 0, width, height // 2))
    picture.paste((30, 60, 210), (0, height // 2, width // 2, height))
    picture.paste((235, 225, 200), (width // 2, height // 2, width, height))
    picture.paste((20, 20, 20), (width // 4, height // 6, width * 3 // 8, height // 3))
    return picture


def cut_out():
    """Red bars, of which the last is half transparent, with green hidden between them."""
    picture = Image.new("RGBA", (256, 256), (0, 255, 0, 0))
    for left in range(18, 256, 32):
        picture.paste((255, 0, 0, 128 if left > 200 else 255), (left, 0, left + 12, 256))
    return picture


def as_promised(picture):
    shown = ImageOps.exif_transpose(picture).convert("RGBA")
    shown = Image.alpha_composite(Image.new("RGBA", shown.size, "white"), shown).convert("RGB")
    width, height = (round(side * SIDE / min(shown.size)) for side in shown.size)
    left, top = (width - SIDE) // 2, (height - SIDE) // 2
    return shown.resize((width, height), Image.Resampling.BICUBIC).crop((left, top, left + SIDE, top + SIDE))


class Gallery:
    """A folder of clips, each with the picture that the model should get of it."""

    def __init__(self, build, folder):
        self.build, self.folder, self.expected = build, folder, {}
        (folder / "clips").mkdir()

    def add(self, name, picture):
        self.expected[name] = as_promised(picture)
        return self.folder / "clips" / name

    def film(self, picture, filters, outputs, shown=None, prefix=""):
        picture.save(self.folder / "source.png")
        words = ["-loop", "1", "-t", "0.4", "-i", self.folder / "source.png"]
        for name, options in outputs.items():
            words += ["-vf", filters, "-threads", "1", *options.split(), self.add(prefix + name, shown or picture)]
        ffmpeg(*words)

    def survey(self):
        (self.folder / "job.yaml").write_text(JOB)
        (self.folder / "clips/captions.json").write_text(json.dumps(dict.fromkeys(self.expected, "A card")))
        words = [self.build / "bin/sla2", "data", self.folder / "job.yaml", "--json", "--preview", self.folder / "seen"]
        clips = json.loads(subprocess.run(words, capture_output=True).stdout)["clips"]
        assert {clip["path"] for clip in clips} == self.expected.keys()
        return clips

    def check(self, tolerance):
        """No clip is skipped, or is further from its picture than that many levels on average."""
        faults = {}
        for clip in self.survey():
            if not clip["used"]:
                faults[clip["path"]] = clip["reason"]
                continue
            error = np.abs(np.asarray(Image.open(clip["preview"]), float) - self.expected[clip["path"]]).mean()
            if error > tolerance:
                faults[clip["path"]] = round(float(error), 1)
        assert not faults, str(faults)


@pytest.fixture
def gallery(build, tmp_path):
    return Gallery(build, tmp_path)


def videos_with(feature, options=""):
    return {name: f"{codec} {options}" for name, (codec, features) in VIDEOS.items() if feature in features}


def test_every_ending_of_the_manual_is_tried():
    rows = [line for line in PAGE.read_text().splitlines() if line.startswith(("| Videos |", "| Pictures |"))]
    listed = set(re.findall(r"`\.(\w+)`", " ".join(row.split("|")[2] for row in rows)))
    assert listed == {name.split(".")[-1] for name in [*VIDEOS, *STILLS]}


def test_a_still_is_what_pillow_shows_in_every_mode(gallery):
    for ending, (options, modes) in STILLS.items():
        for mode in modes.split():
            picture = (cut_out() if "A" in mode else card(129, 97)).convert(mode, dither=Image.Dither.NONE)
            picture.save(file := gallery.folder / f"clips/{mode}.{ending}", **options)
            gallery.add(file.name, Image.open(file))
    for mode, hidden in [("RGB", (220, 40, 30)), ("L", 93), ("P", card().convert("P").getpixel((0, 0)))]:
        card().convert(mode).save(file := gallery.folder / f"clips/keyed-{mode}.png", transparency=hidden)
        gallery.add(file.name, Image.open(file))
    for ending in "png", "tif", "ppm":
        grey = card().convert("L")
        Image.fromarray(np.asarray(grey, np.uint16) * 257).save(gallery.add(f"deep.{ending}", grey))
    cut_out().save(gallery.add("premultiplied.avif", cut_out()), alpha_premultiplied=True, **STILLS["avif"][0])
    stored = io.BytesIO()
    Image.frombytes("RGBA", cut_out().size, cut_out().convert("RGBa").tobytes()).save(stored, "TIFF")
    extra_samples = b"\x52\x01\x03\x00\x01\x00\x00\x00"
    associated = stored.getvalue().replace(extra_samples + b"\x02", extra_samples + b"\x01")
    gallery.add("premultiplied.tif", Image.open(io.BytesIO(associated))).write_bytes(associated)
    card().convert("YCbCr").save(gallery.add("ycbcr.tif", card()))
    card().save(gallery.add("pages.tif", card()), save_all=True, append_images=[cut_out()])
    gallery.check(3)


def test_a_still_is_turned_as_its_tag_says(gallery):
    for ending in STILLS.keys() - {"bmp", "ppm", "gif"}:
        for orientation in range(1, 9):
            exif = Image.Exif()
            exif[0x0112] = orientation
            card().save(file := gallery.folder / f"clips/{orientation}.{ending}", exif=exif, **STILLS[ending][0])
            tagged = card()
            tagged.getexif()[0x0112] = orientation
            gallery.add(file.name, tagged)
    gallery.check(3)


def test_transparency_becomes_white_and_nothing_shows_through(gallery):
    gallery.film(cut_out(), "null", TRANSPARENT)
    moving = [cut_out(), cut_out().rotate(90)] * 3
    for name, options in [("moving.png", {}), ("moving.avif", STILLS["avif"][0])]:
        moving[0].save(gallery.add(name, cut_out()), save_all=True, append_images=moving[1:], duration=100, **options)
    gallery.check(3)


def test_colours_follow_the_tags_or_else_bt601(gallery):
    gallery.film(card(), f"scale={EXACT},format=yuv420p", videos_with(""), prefix="untagged-")
    del gallery.expected["untagged-palette.gif"]
    (gallery.folder / "clips/untagged-palette.gif").unlink()
    gallery.film(card(), "split[a][b];[a]palettegen[p];[b][p]paletteuse", {"palette.gif": ""})
    for matrix, tag, levels in [("bt709", "bt709", "tv"), ("bt2020", "bt2020nc", "tv"), ("bt709", "bt709", "pc")]:
        outputs = videos_with("c", f"-colorspace {tag} -color_range {levels} -color_primaries bt709 -color_trc bt709")
        if levels == "pc":
            outputs = {name: words for name, words in outputs.items() if not name.startswith(("mpeg2", "prores"))}
        filters = f"scale=out_color_matrix={matrix}:out_range={levels}:{EXACT},format=yuv420p"
        gallery.film(card(), filters, outputs, prefix=f"{tag}-{levels}-")
    gallery.check(3)


def test_pixels_are_made_square_and_clips_upright(gallery):
    gallery.film(card(128, 72), "scale=96:80,setdar=16/9,format=yuv420p", videos_with("s"), prefix="squeezed-")
    gallery.film(card(), "format=yuv420p", videos_with("r"))
    for name in videos_with("r"):
        words = ["-i", gallery.folder / "clips" / name]
        for degrees in 90, 180, 270:
            file = gallery.add(f"{degrees}-{name}", card().rotate(degrees, expand=True))
            words += [
                "-c",
                "copy",
                "-metadata:s:v",
                f"rotate={degrees}",
                "-f",
                "mov" if "prores" in name else "mp4",
                file,
            ]
        ffmpeg(*words)
    gallery.check(4)


@pytest.mark.parametrize("order", ["tff", "bff"])
def test_an_interlaced_clip_shows_its_first_field(gallery, order):
    """Each later field shows the card inverted, so that weaving the two gives grey."""
    later = "Y" if order == "tff" else "Y+1"
    combed = ":".join(f"{plane}='if(mod({later},2),255*mod(N+1,2),{plane}(X,Y))'" for plane in "rgb")
    filters = f"format=gbrp,geq={combed},setfield={order},scale=interl=1:{EXACT},format=yuv420p"
    outputs = videos_with("i", f"-flags +ildct+ilme -top {int(order == 'tff')}")
    # These are coded as whole frames, and only their container knows better.
    outputs |= {"tagged.mkv": H264, "tagged.mov": "-c:v mjpeg -q:v 1"}
    gallery.film(card().convert("L").convert("RGB"), filters, outputs)
    gallery.check(4)


@pytest.mark.parametrize("curve", ["arib-std-b67", "smpte2084"])
def test_hdr_is_tone_mapped_as_by_ffmpeg_and_keeps_its_hues(gallery, curve):
    to_hdr = (
        "format=gbrpf32le,zscale=tin=bt709:pin=bt709:min=gbr:rin=pc:npl=203:"
        f"t={curve}:p=bt2020:m=bt2020nc:r=tv,format=yuv420p10le"
    )
    to_sdr = (
        "zscale=t=linear:npl=203,format=gbrpf32le,zscale=p=bt709,tonemap=mobius:desat=0:peak=4.926,"
        "zscale=t=bt709,format=gbrp"
    )
    card().save(gallery.folder / "card.png")
    both_ways = ffmpeg("-i", gallery.folder / "card.png", "-vf", f"{to_hdr},{to_sdr}", "-f", "apng", "-")
    shown = Image.open(io.BytesIO(both_ways)).convert("RGB")
    for place in (8, 8), (120, 8), (8, 88):
        hues = [picture.convert("HSV").getpixel(place)[0] for picture in (shown, card())]
        assert abs(hues[0] - hues[1]) <= 2
    tags = f"-color_trc {curve} -color_primaries bt2020 -colorspace bt2020nc"
    still = {"still.avif": f"-frames:v 1 -cpu-used 8 -crf 6 {tags}"}
    gallery.film(card(), to_hdr, videos_with("h", tags) | still, shown)
    gallery.check(3)


def test_a_still_that_is_cut_short_is_not_used(gallery):
    noise = Image.fromarray(np.random.default_rng(1).integers(0, 256, (96, 128, 3), np.uint8))
    for ending, (options, _) in STILLS.items():
        noise.save(file := gallery.add(f"cut.{ending}", noise), **options)
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 2 // 3])
    assert [clip["path"] for clip in gallery.survey() if clip["used"]] == []


def test_a_tiff_of_any_compression_is_right_or_is_not_used(gallery):
    for compression in "jpeg", "packbits", "tiff_adobe_deflate":
        for mode in "RGB", "L":
            picture = card().convert(mode)
            picture.save(gallery.add(f"{compression}-{mode}.tif", picture), compression=compression)
    for clip in gallery.survey():
        if clip["path"].startswith("jpeg"):
            assert "TIFF with JPEG inside" in clip["reason"]
            del gallery.expected[clip["path"]]
            (gallery.folder / "clips" / clip["path"]).unlink()
    gallery.check(3)


def test_hevc_that_ffmpeg_would_show_wrongly_is_not_used(gallery):
    """No encoder here writes either, so a plain file gets the message of an alpha layer, or Dolby Vision's box."""
    gallery.film(card(), "format=yuv420p,setsar=2", {"plain.mp4": HEVC})
    plain = (gallery.folder / "clips/plain.mp4").read_bytes()
    gallery.add("alpha.mp4", card()).write_bytes(plain.replace(b"\x4e\x01\x05", b"\x4e\x01\xa5"))
    gallery.add("dolby.mp4", card()).write_bytes(plain.replace(b"pasp\0\0\0\2", b"dvcC\1\0\x0a\x35"))
    alpha, dolby, untouched = (clip.get("reason", "") for clip in gallery.survey())
    assert "HEVC with transparency" in alpha and "Dolby Vision" in dolby and not untouched


def test_a_video_that_is_cut_short_is_not_used_if_its_container_gives_its_length(gallery):
    gallery.film(card(), "tpad=stop=15:stop_mode=clone,noise=alls=40:allf=t,format=yuv420p", videos_with(""))
    for file in (gallery.folder / "clips").iterdir():
        file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    used = {Path(clip["path"]).suffix for clip in gallery.survey() if clip["used"]}
    assert not used & {".mp4", ".m4v", ".f4v", ".3gp", ".mov", ".qt", ".mkv", ".webm", ".avi"} and ".ts" in used
