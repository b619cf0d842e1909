"""`sla2 data`, and preparing on real ranks."""

import json
import os
import shutil
import signal
import subprocess

import pytest

from support.jobs import JobFolder

PHONE_CLIP = "/usr/share/forensics-samples/original-files/movie1/VID_20191220_170832.mp4"

JOB = """\
threads: 1
model: {{new: {{dim: 64, heads: 1, layers: 1}}, vae: pixels, text_encoder: google/flan-t5-small}}
data: {{path: {clips}, size: [64x32, 32x64, 48x48], frames: [5, 9], windows: 2}}
"""


def ffmpeg(*words):
    return subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *words], check=True, capture_output=True).stdout


def pixels(file, filters="null"):
    return ffmpeg("-i", file, "-vf", filters, "-frames:v", "1", "-an", "-pix_fmt", "rgb24", "-f", "rawvideo", "-")


def sla2_data(job, *flags, status=0):
    done = subprocess.run([job.bin / "sla2", "data", job.file, *flags], capture_output=True, text=True, timeout=300)
    assert done.returncode == status, done.stderr
    return done


def cache_of(job):
    return {str(file.relative_to(job.output)): file.read_bytes() for file in job.output.glob("cache/*/*.safetensors")}


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    """A folder as a user might have it: several shapes and layouts, and some files that cannot be used."""
    folder = tmp_path_factory.mktemp("clips")
    (folder / "more").mkdir()
    for name, size, frames in [("wide.mp4", "128x64", 20), ("more/wide.MOV", "64x128", 6), ("猫 1.png", "96x96", 1)]:
        ffmpeg("-f", "lavfi", "-i", f"testsrc2=s={size}:r=16", "-frames:v", str(frames), folder / name)
    shutil.copy(PHONE_CLIP, folder / "phone.mp4")
    shutil.copy(folder / "wide.mp4", folder / "uncaptioned.mp4")
    (folder / "cut.mp4").write_bytes((folder / "wide.mp4").read_bytes()[:2000])
    rows = ["My clips;", "Video;Prompt", "wide.mp4;A café", "more\\wide.MOV;Tall", "cut.mp4;Cut", "phone.mp4;A phone"]
    (folder / "metadata.csv").write_bytes("\r\n".join(rows).encode("cp1252"))
    (folder / "猫 1.txt").write_bytes("一只猫".encode("utf-16"))
    return folder


@pytest.fixture
def job(build, clips, tmp_path):
    return JobFolder(build, tmp_path, JOB.format(clips=clips))


def test_the_list_and_the_previews_show_what_the_model_gets(job, clips, tmp_path):
    listed = json.loads(sla2_data(job, "--json", "--preview", tmp_path / "preview").stdout)["clips"]
    used = {clip["path"]: clip for clip in listed if clip["used"]}
    assert {path: (clip["caption"], clip["size"], clip["frames"], clip["windows"]) for path, clip in used.items()} == {
        "more/wide.MOV": ("Tall", "32x64", 5, [0]),
        "phone.mp4": ("A phone", "64x32", 9, [0, 0.75]),
        "wide.mp4": ("A café", "64x32", 9, [0, 0.625]),
        "猫 1.png": ("一只猫", "48x48", 1, [0]),
    }
    reasons = {clip["path"]: clip["reason"] for clip in listed if not clip["used"]}
    assert reasons.keys() == {"cut.mp4", "uncaptioned.mp4"}
    assert "cut short" in reasons["cut.mp4"] and "no caption" in reasons["uncaptioned.mp4"]

    assert {file.stem for file in (tmp_path / "preview").iterdir()} == {"wide", "wide-2", "phone", "猫 1"}
    scale = "fps=16,scale=64:36:flags=bicubic+accurate_rnd+full_chroma_int+bitexact,format=rgb24,crop=64:32"
    assert pixels(used["phone.mp4"]["preview"]) == pixels(PHONE_CLIP, scale)
    assert not job.output.exists()

    # Three steps of two go through every training sample, whatever its shape.
    job.run("calibrate={sparsity: 0.5, steps: 6}", "finetune={steps: 3, batch: 2}", "evaluate.steps=1", engine=True)
    prepared = json.loads((job.output / "tasks/prepare/dataset.json").read_text())
    for part, is_held_out in [("training", False), ("held_out", True)]:
        shown = [(path, at) for path, clip in used.items() if clip["held_out"] == is_held_out for at in clip["windows"]]
        assert [(sample["name"], sample["start"]) for sample in prepared[part]] == shown
    assert {clip["path"]: clip["reason"] for clip in job.report()["data"]["skipped"]} == reasons


def test_the_table_counts_and_previews_never_land_among_the_clips(job, clips):
    done = sla2_data(job)
    assert done.stdout.endswith("4 used, in 6 samples; 1 of them held out; 2 skipped\n")
    assert "metadata.csv is not UTF-8; read as WINDOWS-1252" in done.stderr
    assert "a folder of its own" in sla2_data(job, "--preview", clips, status=2).stderr


def test_a_job_fails_before_encoding_if_most_clips_are_unusable(job):
    assert "most of the 5 clips" in json.loads(sla2_data(job, "--json", "--set", "data.frames=81").stdout)["refusal"]
    log = job.run("data.frames=81", "ranks=2", status=2)
    assert "most of the 5 clips" in log and "too short" in log
    assert not cache_of(job)


@pytest.fixture(scope="module")
def on_one_rank(build, tmp_path_factory):
    """A job of 60 clips, prepared without a fault, and its text."""
    folder = tmp_path_factory.mktemp("alone")
    (folder / "clips").mkdir()
    cuts = ["-g", "9", "-preset", "ultrafast", "-f", "segment", "-segment_time", "0.01", folder / "clips/%03d.mp4"]
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=128x128:r=16", "-frames:v", str(9 * 60), *cuts)
    captions = {clip.name: f"Take {int(clip.stem) % 3}" for clip in (folder / "clips").iterdir()}
    (folder / "clips/captions.json").write_text(json.dumps(captions))
    text = JOB.format(clips=folder / "clips").replace("48x48", "320x320")
    job = JobFolder(build, folder, text)
    job.run(engine=True)
    return job, text


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_a_gang_that_loses_a_rank_ends_as_one_rank_does(build, on_one_rank, tmp_path, ending):
    alone, text = on_one_rank
    gang = JobFolder(build, tmp_path, text + "ranks: 3\n")

    def entries():
        return {file: file.stat().st_mtime_ns for file in gang.output.glob("cache/latents/*.safetensors")}

    with gang.frozen_at("cache/latents/*.safetensors") as ranks:
        kept = entries()
        os.kill(ranks[-1], ending)
    assert kept and len(ranks) == 3
    assert [path.name[-2:] for path in gang.output.glob("tasks/prepare/attempts/*")] == ["-2"]
    if ending == signal.SIGTERM:
        assert "error" not in (tmp_path / "job.log").read_text()

    assert kept.items() <= entries().items()
    assert cache_of(gang) == cache_of(alone)
    manifests = [(job.output / "tasks/prepare/dataset.json").read_text() for job in (alone, gang)]
    assert manifests[0] == manifests[1]
