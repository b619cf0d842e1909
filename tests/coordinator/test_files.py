"""FileService, and the commands and the Python client that use it, against outputs that the tests write."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from sla2.client import Client, Error, JobFailed, Refused
from support.cluster import Cluster, Daemon, eventually
from support.cut_line import CutLine
from support.site import contents_of, open_site, tree, with_empty_folder, write

MIB = 2**20


@pytest.fixture(scope="module")
def site(build, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    write(folder, {"secret": b"secret"})
    with open_site(build, folder, "--max-upload", "20MiB", "--max-fetch", "20MiB") as site:
        yield site


@pytest.fixture(params=["command", "python"])
def fetch(site, request):
    """Fetches, and gives the refusal if there is one."""

    def by_command(id, folder, *parts, address=None):
        done = site.sla2("fetch", id, folder, *parts, "--coordinator", address or site.cluster.address, status=None)
        assert done.returncode in (0, 2), done.stderr
        return done.stderr if done.returncode else None

    def by_python(id, folder, *parts, address=None):
        with Client(address or site.cluster.address, site.folder / "ann") as client:
            try:
                client.fetch(id, folder, *parts)
            except Refused as refusal:
                return str(refusal)

    return by_command if request.param == "command" else by_python


ODD_PATHS = ["", "..", "../secret", "a/../../secret", "/etc/hostname", "a//b", "a/", "./a", "a\0b", "a" * 256]


def test_fetch_gives_the_bytes_asked_for(site):
    data = os.urandom(MIB + 5)
    id, _ = site.job_with("ranges", {"a b/ü.bin": data, "empty": b""})
    for fields, expected in [
        ({}, data),
        ({"offset": 7}, data[7:]),
        ({"offset": MIB - 1, "length": 3}, data[MIB - 1 : MIB + 2]),
        ({"offset": 2**63 - 1, "length": 2**63 - 1}, b""),
    ]:
        responses = site.read(id, "a b/ü.bin", **fields)
        assert b"".join(one.piece for one in responses) == expected
        assert [one.file.size for one in responses] == [len(data)] + [0] * (len(responses) - 1)
    assert [one.file.path for one in site.read(id, "empty")] == ["empty"]
    with pytest.raises(Refused, match="negative"):
        site.read(id, "empty", offset=-1)


def test_fetch_cannot_leave_the_output(site):
    id, output = site.job_with("links", {".draft-1": b"", "model/own": b"own", "large": b""})
    write(site.root, {"shared/vae": b"shared", "users/bob/vae": b"secret"})
    os.truncate(output / "large", 20 * MIB + 1)
    os.mkfifo(output / "pipe")
    links = {
        "out": site.folder / "secret",
        "folder": site.folder,
        "beside": site.root / "shared/vae",
        "model/out": site.folder / "secret",
        "model/bobs": site.root / "users/bob/vae",
        "model/broken": "nowhere",
        # As in an earlier release's export.
        "model/vae": site.root / "shared",
    }
    for name, target in links.items():
        (output / name).symlink_to(target)

    listed = {file["path"]: file for file in site.ann.files(id)}
    assert {path for path in listed if "refusal" not in listed[path]} == {"job.json", "model/own", "model/vae/vae"}
    refused = {path for path in listed if "refusal" in listed[path]}
    assert refused == {*links, "large"} - {"model/vae"} and "--max-fetch is 20.0 MiB" in listed["large"]["refusal"]
    assert [listed[path]["size"] for path in refused - {"large"}] == [0] * 6
    assert site.read(id, "model/vae/vae")[0].piece == b"shared"
    for path in [*refused, *ODD_PATHS, "folder/secret", ".draft-1", "pipe", "model"]:
        with pytest.raises(Refused):
            site.read(id, path)
    assert "model/bobs leads out" in site.sla2("fetch", id, site.folder / "unused", status=2).stderr

    # Naming a folder as an output does not open it.
    (output / "job.json").unlink()
    assert site.ann.files(id) == []
    with pytest.raises(Refused, match="no file"):
        site.read(id, "model/own")


def test_listing_goes_on_over_pages(site):
    names = [f"{folder}/{number}" for folder in ("a", "a.b", "a/b") for number in range(1700)]
    id, _ = site.job_with("pages", dict.fromkeys(names, b""))
    assert site.call("FileService/ListFiles", id=id).next_page
    assert sorted(file["path"] for file in site.ann.files(id)) == sorted([*names, "job.json"])


def await_partial(folder, size):
    """Until a fetch into this folder has stored that much of a file. What it has only received goes with the line."""

    def has_stored():
        with suppress(FileNotFoundError):
            return any(path.stat().st_size >= size for path in folder.glob(".sla2-fetch/*"))

    eventually(has_stored)


def test_fetch_resumes_and_takes_only_what_has_changed(site, fetch, tmp_path):
    results = {"report.html": b"report", "samples/1.mp4": b"", "model/weights": os.urandom(12 * MIB)}
    id, output = site.job_with(tmp_path.name, results | {"routers/0.5": b"router"})
    with CutLine(
        site.cluster.address, cut_after=6 * MIB, before_cut=lambda: await_partial(tmp_path / "got", 4 * MIB)
    ) as line:
        assert fetch(id, tmp_path / "got", address=line.address) is None
        assert line.cuts == 1 and line.bytes < 16 * MIB
        assert tree(tmp_path / "got") == results

        write(output, {"report.html": b"a later one"})
        before = line.bytes
        assert fetch(id, tmp_path / "got", address=line.address) is None
        assert line.bytes - before < MIB
    assert tree(tmp_path / "got") == results | {"report.html": b"a later one"}
    assert fetch(id, tmp_path / "part", "routers/") is None and tree(tmp_path / "part") == {"routers/0.5": b"router"}
    assert "has no 'nothing'" in fetch(id, tmp_path / "part", "nothing")
    write(tmp_path, {"run/.lock": b""})
    assert "would be overwritten" in fetch(id, tmp_path / "run")


def test_fetch_replaces_only_what_came_from_the_same_output(site, fetch, tmp_path):
    id, output = site.job_with(tmp_path.name, {"model/weights": b"tuned", "report.html": b"report"})
    other, _ = site.job_with(tmp_path.name + "-other", {"model/shard": b"another job's"})
    project = tmp_path / "project"
    write(project, {"model/weights": b"the base"})
    assert fetch(id, project, "report") is None
    assert "model did not come from this job's output" in fetch(id, project)
    assert tree(project) == {"model/weights": b"the base", "report.html": b"report"}

    # As version 1 of the record has it.
    write(project, {".sla2-fetched/model": f"1 {output}\n".encode()})
    assert "model did not come from this job's output" in fetch(other, project)
    assert fetch(id, project) is None and tree(project / "model") == {"weights": b"tuned"}
    (project / "model").rename(project / "first")
    assert fetch(other, project) is None
    assert "model did not come from this job's output" in fetch(id, project)


@pytest.mark.parametrize("model", ["model", "variants/wide/model"])
def test_fetch_leaves_no_file_of_an_earlier_export_in_a_later_one(site, fetch, tmp_path, model):
    first = {f"{model}/{name}": b"first" for name in ("index", "sla2/router", "transformer/weights")}
    id, output = site.job_with(tmp_path.name, first)
    assert fetch(id, tmp_path, model) is None
    write(tmp_path, {f"{model}/.DS_Store": b""})
    before = tree(tmp_path)

    second = {f"{model}/{name}": b"the second" for name in ("index", "transformer/weights")}
    (output / model / "sla2/router").unlink()
    write(output, second)
    assert f"{model}/sla2/router is not of the job's present model" in fetch(id, tmp_path, model)
    assert f"{model}/index is not of the job's present model" in fetch(id, tmp_path, f"{model}/transformer")
    assert tree(tmp_path) == before
    (tmp_path / model / "sla2/router").unlink()
    assert fetch(id, tmp_path, model) is None and tree(tmp_path) == second | {f"{model}/.DS_Store": b""}


def test_export_during_a_fetch_arrives_whole_and_the_earlier_model_stands_till_then(site, fetch, tmp_path):
    first, second, third = (
        {"model/index": name, "model/weights": os.urandom(2 * MIB) + name} for name in (b"one", b"other", b"a third")
    )
    id, output = site.job_with(tmp_path.name, first)
    assert fetch(id, tmp_path) is None
    write(output, second)
    meanwhile = []

    def export_again():
        await_partial(tmp_path, len(b"other") + 1)
        meanwhile.append(tree(tmp_path / "model"))
        write(output, third)

    with CutLine(site.cluster.address, cut_after=3 * MIB // 2, before_cut=export_again) as line:
        assert fetch(id, tmp_path, address=line.address) is None
    assert meanwhile == [{"index": b"one", "weights": first["model/weights"]}] and tree(tmp_path) == third


@pytest.mark.parametrize("has_changed", [False, True])
def test_killed_fetch_goes_on_with_the_same_file_alone(site, fetch, tmp_path, has_changed):
    id, output = site.job_with(tmp_path.name, {"model/weights": os.urandom(12 * MIB)})
    with CutLine(site.cluster.address, stall_after=8 * MIB) as line:
        flags = "--coordinator", line.address, "--credentials", site.folder / "ann"
        process = site.cluster.start_sla2("fetch", id, tmp_path / "got", *flags)
        await_partial(tmp_path / "got", 6 * MIB)
        process.kill()
        process.wait()
    assert not (tmp_path / "got/model/weights").exists()
    if has_changed:
        write(output, {"model/weights": os.urandom(12 * MIB)})
    with CutLine(site.cluster.address) as line:
        assert fetch(id, tmp_path / "got", address=line.address) is None
        assert (line.bytes > 7 * MIB) == has_changed
    assert tree(tmp_path / "got") == {"model/weights": (output / "model/weights").read_bytes()}


def test_upload_appears_once_verified_and_outlasts_the_coordinator(site):
    data = os.urandom(3000)
    files = {b"a/\xff\n.mp4": data, b"copy": data, b"empty": b""}
    assert site.send(data, data[:1000]) == (1000, False)
    assert site.send(data, data[:1000]) == site.send(data, data[2000:], offset=2000) == (1000, False)
    site.cluster.coordinator.stop(signal.SIGKILL)
    site.cluster.start_coordinator()
    placed = site.place(files)
    assert (placed.folder, [(one.index, one.stored) for one in placed.missing]) == ("", [(0, 1000), (2, 0)])
    assert site.send(data, data[1000:], offset=1000) == (3000, True) and site.send(b"") == (0, True)
    folder = Path(site.place(files).folder)
    assert folder.is_relative_to(site.home) and tree(folder) == {os.fsdecode(path): files[path] for path in files}

    (folder / "copy").unlink()
    assert site.place(dict(reversed(files.items()))).folder == str(folder) and (folder / "copy").read_bytes() == data
    # Its digest gives nobody else the file.
    assert [(one.index, one.stored) for one in site.place(files, "bob").missing] == [(0, 0), (2, 0)]

    with pytest.raises(Refused, match="does not match its SHA-256"):
        site.send(b"claimed", b"another")
    assert [one.stored for one in site.place({b"a": b"claimed"}).missing] == [0]


def test_upload_cannot_leave_the_home_or_pass_the_limit(site):
    site.send(b"x")
    before = set(site.folder.glob("storage/**/*"))
    for path in ODD_PATHS:
        with pytest.raises(Refused, match="the path"):
            site.place({path.encode(): b"x"})
    with pytest.raises(Refused, match="both as a file and as a folder"):
        site.place({b"a": b"x", b"a.b": b"x", b"a/b": b"x"})
    with pytest.raises(Refused, match="--max-upload, 20.0 MiB"):
        site.place({b"a": bytes(11 * MIB), b"b": bytes(11 * MIB)})
    for piece, cause in [
        ({"contents": {"sha256": "../" * 21 + "a"}}, "hexadecimal"),
        ({"contents": contents_of(b"y") | {"size": 20 * MIB + 1}}, "--max-upload"),
        ({"contents": contents_of(b"y"), "data": b"yy"}, "outside its file"),
        ({"contents": contents_of(b"y"), "offset": 2**63 - 1, "data": b"y"}, "outside its file"),
        ({"contents": contents_of(bytes(5 * MIB)), "data": bytes(5 * MIB)}, "4.0 MiB in all"),
    ]:
        with pytest.raises(Refused, match=cause):
            site.call("FileService/Upload", pieces=[piece])
    assert set(site.folder.glob("storage/**/*")) == before

    inside = Path(site.place({b"below/x": b"x"}).folder) / "below"
    (inside / "x").unlink()
    inside.rmdir()
    (site.folder / "elsewhere").mkdir()
    inside.symlink_to(site.folder / "elsewhere")
    with pytest.raises(Refused, match="through a link"):
        site.place({b"below/x": b"x"})
    assert not any((site.folder / "elsewhere").iterdir())


def test_abandoned_uploads_go(build, tmp_path):
    uploads = tmp_path / "storage/users/gone/uploads/v1"
    write(uploads, dict.fromkeys(["partial/old", "partial/draft/a", "partial/new", "sha256/used", "sha256/old"], b"x"))
    (uploads / "inputs").mkdir()
    (uploads / "inputs/a").hardlink_to(uploads / "sha256/used")
    abandoned = "partial/old", "partial/draft", "sha256/old"
    for name in *abandoned, "sha256/used":
        os.utime(uploads / name, (time.time() - 8 * 86400,) * 2)
    flags = "--storage", tmp_path / "storage"
    with Cluster(build, tmp_path, *flags):
        eventually(lambda: not any((uploads / name).exists() for name in abandoned))
        assert set(tree(uploads)) == {"partial/new", "sha256/used", "inputs/a"}


def test_full_disk_is_named_and_the_upload_goes_on_once_there_is_room(build, tmp_path):
    (tmp_path / "storage").mkdir()
    command = [build / "bin/sla2-coordinator", "--listen=127.0.0.1:0", "--state", tmp_path / "state", "--storage"]
    coordinator = Daemon(
        with_empty_folder(tmp_path / "storage", [*command, tmp_path / "storage"], 2 * MIB), tmp_path / "log"
    )
    data = os.urandom(MIB)

    def send(offset):
        pieces = [{"contents": contents_of(data), "offset": offset, "data": data[offset:]}]
        return client._connection.call("FileService/Upload", pieces=pieces).files[0].is_verified

    def place():
        return client._connection.call("FileService/PlaceFiles", files=[{"path": b"a", "contents": contents_of(data)}])

    try:
        with Client(coordinator.read_address("listening on ")) as client:
            other = Path(f"/proc/{coordinator.process.pid}/root{tmp_path}/storage/other")
            other.write_bytes(bytes(3 * MIB // 2))
            with pytest.raises(Error, match="no room for the upload: it needs 1.0 MiB, and 512.0 KiB are free"):
                place()
            with pytest.raises(Error, match="no room for the upload .No space left on device"):
                send(0)
            other.unlink()
            assert place().missing[0].stored == MIB // 2 and send(MIB // 2) and place().folder
    finally:
        coordinator.stop(signal.SIGKILL)


def test_coordinator_without_storage_serves_outputs_and_takes_no_uploads(cluster, new_job, tmp_path):
    job = new_job()
    id = cluster.submit(job.file)
    write(job.output, {"job.json": b"{}", "report.json": b"[]"})
    cluster.sla2("fetch", id, tmp_path / "got")
    assert tree(tmp_path / "got") == {"report.json": b"[]"}
    assert "without --storage" in cluster.sla2("submit", "--upload", new_job().file, status=2).stderr


def test_metrics_come_once_each_as_the_file_is_written_anew(cluster, new_job):
    job = new_job({"*": [["event", {"step": {"step": 1, "loss": 1}}], ["hold"]]})
    cluster.start_worker()

    def store(*steps):
        write(job.output, {"job.json": b"{}", "draft": "".join(json.dumps({"step": n}) + "\n" for n in steps).encode()})
        (job.output / "draft").replace(job.output / "metrics.jsonl")

    with Client(cluster.address) as client:
        id = client.submit(job.file)
        steps = (line["step"] for line in client.metrics(id))
        for stored, new in [((1, 2), [1, 2]), ((1, 2, 3), [3]), ((1, 100, 2, 3, 4), [100, 4])]:
            store(*stored)
            assert [next(steps) for _ in new] == new
        with pytest.raises(TimeoutError):
            client.wait(id, timeout=0)
        client.cancel(id, force=True)
        assert list(steps) == []
        with pytest.raises(JobFailed, match="cancelled"):
            client.wait(id)
        assert client.status(id) == cluster.show(id)


def test_client_needs_no_torch_and_guards_its_token_as_the_command_does(site):
    program = "import sys; sys.modules['torch'] = None; import sla2; print(sla2.Client.__name__); sla2.apply"
    python = {"PYTHONPATH": str(Path(__file__).parents[2] / "python")}
    done = subprocess.run([sys.executable, "-c", program], env=os.environ | python, capture_output=True, text=True)
    assert done.stdout == "Client\n" and "sla2.apply needs torch" in done.stderr
    with pytest.raises(Refused, match="not a loopback address"):
        Client("[::ffff:127.0.0.1]:1")
    with Client(site.cluster.address, site.folder / "keys/worker") as client, pytest.raises(Refused, match="worker's"):
        client.status("a")
    with Client(site.cluster.address) as client, pytest.raises(Error, match="no coordinator answers"):
        client.status("a")
