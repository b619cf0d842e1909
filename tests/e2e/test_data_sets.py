"""Data sets as other tools leave them: scenes, frames, copies, Parquet and WebDataset, and tables without end."""

import io
import json
import re
import resource
import shlex
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest
from PIL import Image

from support.jobs import JobFolder

JOB = """\
threads: 1
model: {new: {dim: 64, heads: 1, layers: 1}, vae: pixels, text_encoder: google/flan-t5-small}
data: {path: clips, size: 32x32, frames: 5}
"""
COLOURS = {"red": (255, 0, 0), "lime": (0, 255, 0), "blue": (0, 0, 255)}


def ffmpeg(*words):
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *words], check=True)


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    """A second of each colour, and in all.mp4 the three in turn, at 25 frames a second."""
    folder = tmp_path_factory.mktemp("films")
    words = [word for colour in COLOURS for word in ("-f", "lavfi", "-i", f"color={colour}:s=32x32:r=25:d=1")]
    words += ["-filter_complex", "concat=3", folder / "all.mp4"]
    for index, colour in enumerate(COLOURS):
        words += ["-map", str(index), folder / f"{colour}.mp4"]
    ffmpeg(*words)
    return folder


@pytest.fixture
def job(build, tmp_path):
    (tmp_path / "clips").mkdir()
    return JobFolder(build, tmp_path, JOB)


@pytest.fixture
def clips(job):
    return job.file.parent / "clips"


def sla2(job, *words, **options):
    return subprocess.run([job.bin / "sla2", words[0], job.file, *words[1:]], capture_output=True, text=True, **options)


def survey(job, *flags):
    return json.loads(sla2(job, "data", "--json", "--preview", job.file.parent / "seen", *flags).stdout)["clips"]


def colour_of(clip):
    if not clip["used"]:
        return clip["reason"]
    pixel = Image.open(clip["preview"]).getpixel((16, 16))
    return next(name for name, rgb in COLOURS.items() if pixel == pytest.approx(rgb, abs=4))


def assert_each_shows_its_caption(job):
    assert sorted((clip["caption"], colour_of(clip)) for clip in survey(job)) == [(it, it) for it in sorted(COLOURS)]


def prepared(job):
    job.run(engine=True)
    return json.loads((job.output / "tasks/prepare/dataset.json").read_text())


def test_a_tables_times_choose_the_scene_and_a_videos_scenes_stay_together(job, clips, films):
    shutil.copy(films / "all.mp4", clips)
    rows = [f"all.mp4,{colour},{second},0:0{second + 1}" for second, colour in enumerate(COLOURS)]
    (clips / "metadata.csv").write_text("\n".join(["video,prompt,start_time,end_time", *rows]))
    assert_each_shows_its_caption(job)
    # One video has to be on both sides, and its scenes keep theirs.
    held_out = [(sample["name"], sample["start"]) for sample in prepared(job)["held_out"]]
    assert [(clip["path"], clip["start"]) for clip in survey(job) if clip["held_out"]] == held_out
    shutil.rmtree(job.output)

    shutil.copy(films / "red.mp4", clips / "cut.mp4")
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=32x32:d=1", clips / "short.mp4")
    rows += ["all.mp4,late,7,9", "all.mp4,brief,0.9,1", "cut.mp4,cut,71.5,72.5", "short.mp4,whole,,"]
    (clips / "metadata.csv").write_text("\n".join(["video,prompt,start_time,end_time", *rows]))
    listed = {clip["caption"]: clip for clip in survey(job, "--set", "data.windows=9", "--set", "data.holdout=0.5")}
    assert listed["lime"]["windows"] == [1, 1 + 5 / 16, 1 + 10 / 16]
    assert listed["cut"]["windows"][0] == 0
    assert listed["late"]["reason"].startswith("its scene starts at 7.0 s, but it lasts 3.0 s")
    assert listed["brief"]["reason"].startswith("its scene at 0.9 s is too short")
    assert len({listed[colour]["held_out"] for colour in COLOURS}) == 1


def test_a_scene_may_be_given_in_frames(job, clips, films):
    shutil.copy(films / "all.mp4", clips)
    scenes = [{"caption": it, "start_frame": 25 * n, "end_frame": 25 * (n + 1)} for n, it in enumerate(COLOURS)]
    (clips / "all.json").write_text(json.dumps(scenes))
    assert_each_shows_its_caption(job)


@pytest.mark.parametrize(
    ("start", "length", "second"),
    [("start", "duration_sec", 1), ("start_ms", "duration_ms", 1000), ("start_frame", "num_frames", 25)],
)
def test_a_scene_ends_after_its_length_in_any_unit(job, clips, films, start, length, second):
    shutil.copy(films / "all.mp4", clips)
    scenes = [{"caption": it, start: second * n, length: second} for n, it in enumerate(COLOURS)]
    (clips / "all.json").write_text(json.dumps(scenes))
    assert [clip["windows"] for clip in survey(job, "--set", "data.windows=2")] == [[n, n + 0.5] for n in range(3)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("images.txt", "images/0.png\n" * 9000),
        ("images.txt", "0.png 7\n1.png 3"),
        ("images.json", '["0.png", "1.png"]'),
    ],
    ids=["paths", "labels", "json"],
)
def test_a_list_of_first_frames_is_not_the_caption_of_their_folder(job, clips, films, name, text):
    (clips / "images").mkdir()
    for number, colour in enumerate(COLOURS):
        shutil.copy(films / f"{colour}.mp4", clips / f"{number}.mp4")
        Image.new("RGB", (32, 32), colour).save(clips / f"images/{number}.png")
    (clips / "videos.txt").write_text("0.mp4\n1.mp4\n2.mp4")
    (clips / "prompts.txt").write_text("\n".join(COLOURS))
    (clips / name).write_text(text)
    assert_each_shows_its_caption(job)


def test_a_table_may_have_a_column_for_each_number_of_an_embedding(job, clips, films):
    rows = [["video", "prompt", *(f"e{n}" for n in range(4096))]]
    rows += [[shutil.copy(films / f"{colour}.mp4", clips), colour, *["0.5"] * 4096] for colour in COLOURS]
    (clips / "metadata.csv").write_text("\n".join(map(",".join, rows)))
    assert_each_shows_its_caption(job)


def test_a_folder_of_frames_is_encoded_as_the_video_of_them_is(job, clips):
    source = ["-f", "lavfi", "-i", "testsrc2=s=32x32:r=16:d=0.75,format=rgb24"]
    (clips / "shot").mkdir()
    ffmpeg(*source, "-start_number", "8", clips / "shot/%d.png", "-c:v", "png", clips / "shot2.mov")
    (clips / "captions.json").write_text(json.dumps({"shot": "Frames", "shot2.mov": "A video"}))

    def latents():
        manifest = prepared(job)
        assert manifest["skipped"] == []
        files = {it["name"]: f"cache/{it['latents']}.safetensors" for it in manifest["training"] + manifest["held_out"]}
        return {name: (job.output / file).read_bytes() for name, file in files.items()}

    # What is no frame is not opened: it could lie outside the storage.
    (clips / "shot/cover.png").symlink_to("absent.png")
    first = latents()
    assert first["shot"] == first["shot2.mov"]
    Image.new("RGB", (32, 32)).save(clips / "shot/10.png")
    assert latents()["shot"] != first["shot"]
    (clips / "shot/11.png").write_bytes(b"")
    assert survey(job)[0]["reason"] == "of its frame 11.png, it is empty"


def test_copies_are_on_one_side_whatever_their_names_and_containers(job, clips, films):
    for colour in COLOURS:
        shutil.copy(films / f"{colour}.mp4", clips / f"{colour}.mp4")
        shutil.copy(films / f"{colour}.mp4", clips / f"copy of {colour}.mp4")
        ffmpeg("-i", films / f"{colour}.mp4", "-c", "copy", clips / f"again {colour}.mkv")
    for clip in list(clips.iterdir()):
        clip.with_suffix(".txt").write_text(clip.stem.split()[-1])
    held_out = [clip for clip in survey(job, "--set", "data.holdout=0.5") if clip["held_out"]]
    assert len(held_out) == 3 and len({clip["caption"] for clip in held_out}) == 1

    names = [sample["name"] for sample in prepared(job)["held_out"]]
    assert names == [clip["path"] for clip in survey(job) if clip["held_out"]]
    ffmpeg("-i", clips / names[0], "-c", "copy", clips / "new.mov")
    (clips / "new.txt").write_text("New")
    assert {sample["name"] for sample in prepared(job)["held_out"]} == {*names, "new.mov"}


def unpack_as_told(job):
    refusal = sla2(job, "check")
    assert refusal.returncode == 2
    program, *words = shlex.split(re.search("run: (sla2-unpack .*)", refusal.stderr)[1])
    return subprocess.run([sys.executable, job.bin / program, *words], capture_output=True, text=True)


def write_archive(path, members):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for name, contents in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(contents)
            archive.addfile(member, io.BytesIO(contents))


def test_a_webdataset_is_refused_with_the_command_that_unpacks_it(job, clips, films):
    video = {colour: (films / f"{colour}.mp4").read_bytes() for colour in COLOURS}
    (clips.parent / "elsewhere").mkdir()
    (clips / "it's").symlink_to("../elsewhere")
    (clips / "it's/back").symlink_to(clips)
    write_archive(clips / "test-0.tar", {"a.mp4": video["red"], "a.txt": b"Not for training"})
    write_archive(clips / "0.tar", {"a.mp4": video["red"], "a.txt": b"red", "a.json": b"{}"})
    write_archive(clips / "1.tar.gz", {"a.mp4": video["lime"], "a.json": b'{"caption": "lime"}'})
    write_archive(clips / "it's/2.tar", {"x/a.video.mp4": video["blue"], "x/a.caption.txt": b"blue"})
    assert (
        "sla2-unpack '" + str(clips) + "/it'\\''s'"
        in sla2(job, "check", "--set", f"data.path={clips}/it's/2.tar").stderr
    )
    assert unpack_as_told(job).returncode == 0
    assert_each_shows_its_caption(job)
    assert "sla2-unpack" not in sla2(job, "data").stderr


def test_a_bad_archive_leaves_nothing_behind(job, clips):
    write_archive(clips / "0.tar", {"a.txt": b"A", "../out.txt": b"B"})
    assert "leads out of its folder" in unpack_as_told(job).stderr
    write_archive(clips / "0.tar", {"a.mp4": b"A" * 512, "b.mp4": b"B" * 512})
    whole = (clips / "0.tar").read_bytes()
    for bad in whole[:700], whole[:1024], whole[:1100], whole.replace(b"b.mp4", b"c.mp4"):
        (clips / "0.tar").write_bytes(bad)
        done = unpack_as_told(job)
        assert done.returncode == 2 and "0.tar" in done.stderr and "Traceback" not in done.stderr
        assert [file.name for file in clips.iterdir()] == ["0.tar"]


def test_parquet_is_refused_with_the_command_that_unpacks_it(job, clips, films):
    (clips / "data").mkdir()
    (clips / "videos").mkdir()
    shutil.copy(films / "red.mp4", clips / "videos")
    tables = {
        "train-0": {"video_path": "videos/red.mp4", "caption": "red", "embedding": [0.5] * 512, "frames": [bytes(999)]},
        "train-1": {"video": {"bytes": (films / "lime.mp4").read_bytes(), "path": "x.mp4"}, "prompt": "lime"},
        "train-2": {"mp4": (films / "all.mp4").read_bytes(), "txt": "blue", "start": 2.0, "latents": b"\0\1"},
        "test-0": {"video_path": "videos/red.mp4", "caption": "Not for training"},
    }
    for name, row in tables.items():
        pyarrow.parquet.write_table(pyarrow.Table.from_pylist([row]), clips / f"data/{name}.parquet")
    assert unpack_as_told(job).returncode == 0
    assert (clips / "data/metadata.jsonl").stat().st_size < 500
    assert_each_shows_its_caption(job)


MB = 1_000_000
HEADER = "video,prompt\n"
RECORD = '{"video": "a.mp4", "prompt": "A", "more": %s}'
ENDLESS = {
    "lists": ("metadata.json", lambda: "[" * 5 * MB + "]" * 5 * MB, "nested over 64 deep"),
    "objects": ("metadata.jsonl", lambda: RECORD % 1 + "\n" + '{"a":' * 2 * MB, "nested over 64 deep"),
    "record": ("a.json", lambda: "[" * 10 * MB, "nested over 64 deep"),
    "values": ("metadata.json", lambda: RECORD % ("[" + "[]," * 3 * MB + "1]"), "over 500000 values"),
    "keys": ("metadata.json", lambda: json.dumps(dict.fromkeys(range(MB), 1)), "over 500000 values"),
    "empty records": ("metadata.json", lambda: "[" + "{}," * 5 * MB + "{}]", "over 5000000 rows"),
    "no clips": ("metadata.json", lambda: "[" + "[]," * 3 * MB + "[]]", "over 100000 rows that name no clip"),
    "lines": ("metadata.jsonl", lambda: "{}\n" * 6 * MB, "over 5000000 rows"),
    "rows": ("metadata.csv", lambda: HEADER + "a\n" * 6 * MB, "over 5000000 rows"),
    "columns": ("metadata.csv", lambda: "video,prompt" + ",a" * 5 * MB, "over 16384 cells on line 1"),
    "list": ("videos.txt", lambda: "a\n" * 6 * MB, "over 5000000 rows"),
    "folders": ("metadata.csv", lambda: HEADER + f"{'a/' * 2000}a.mp4,A\n" * 2000, "over 64 folders deep"),
    "captions": (
        "captions.json",
        lambda: json.dumps({"a.mp4": [f"{n}" for n in range(400_000)]}),
        "over 1000 captions",
    ),
    "caption rows": ("metadata.csv", lambda: HEADER + "".join(f"a.mp4,{n}\n" for n in range(200_000)), "1000 captions"),
}


@pytest.mark.parametrize("kind", ENDLESS)
def test_a_table_past_a_limit_is_refused_in_little_memory_and_time(job, clips, kind):
    name, make, cause = ENDLESS[kind]
    (clips / "a.mp4").touch()
    (clips / "prompts.txt").write_text("A")
    (clips / name).write_text(make())

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (200 << 20, 200 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (10, 10))

    # The weights of a text encoder that is there would be mapped, and count as memory.
    done = sla2(job, "check", "--set", f"model.text_encoder={clips}/absent", preexec_fn=cap)
    assert done.returncode == 2 and cause in done.stderr, done.stderr[-500:]


def test_the_manual_states_each_limit():
    root = Path(__file__).parents[2]
    limits = re.findall(r"kMost\w+ = ([\d']+);", (root / "job/clips/limits.h").read_text())
    stated = (root / "docs/data.md").read_text().split("## Limits")[1]
    assert len(limits) > 5 and [it for it in limits if f"| {it.replace(chr(39), ',')}" not in stated] == []
