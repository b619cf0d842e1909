"""Inputs and exports at s3:// addresses, through the real rclone and a real server."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import threading
from unittest import mock
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

from sla2.client import Client, Refused
from support.cluster import PATIENCE, Cluster, eventually, run_sla2
from support.jobs import MPIRUN, descendants, flags_of
from support.stores import SECRET, Seaweed, Server, files_below, sealed_environment

RECORD = "sla2-export.json"
OTHERS = "variants/other/transformer/weights.safetensors"
# It would be options, a pattern or another remote to rclone, if it were not kept as text.
ODD = "--a,endpoint=b:c {d}*"


@pytest.fixture(scope="module")
def store(trap, base, clips, tmp_path_factory):
    folder = tmp_path_factory.mktemp("s3")
    with Seaweed(folder, sealed_environment(trap, folder)) as server:
        server.put(base, "wan")
        server.put(clips, ODD)
        yield server


@pytest.fixture
def keyed(environment, store):
    return environment | store.variables


def run_engine(build, job_file, environment, *settings, status=0):
    command = [build / "bin/sla2-engine", job_file, *flags_of(settings)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=5 * PATIENCE)
    assert done.returncode == status, done.stderr
    return done.stderr


def test_a_job_goes_through_the_store_and_outlives_its_server(build, store, environment, keyed, job_file, tmp_path):
    store.put(job_file, f"fast/{OTHERS}")
    settings = flags_of([f"data.path=s3://bucket/{ODD}/", "model.base=s3://bucket/wan", "export.to=s3://bucket/fast"])
    store.bytes_until_killed = 20 << 20
    in_parts = {"RCLONE_S3_UPLOAD_CUTOFF": "5M"}
    with Cluster(build, tmp_path / "cluster", "--storage", tmp_path) as cluster:
        cluster.start_worker(environment=keyed | in_parts)
        job = run_sla2(build, "submit", job_file, *settings, "--coordinator", cluster.address, env=keyed).stdout.strip()
        eventually(lambda: store.killed.is_set() or "FAILED" in cluster.show(job)["state"].upper(), 5 * PATIENCE, 1)
        assert store.killed.is_set(), cluster.sla2("logs", job).stdout
        eventually(lambda: "trying again" in cluster.sla2("logs", job).stdout, pause=1)
        cluster.sla2("pause", job)
        store.start()
        # Neither sla2 nor diffusers could load what is there so far.
        half = store.names("fast")
        assert RECORD in half and not {"model_index.json", "transformer/diffusion_pytorch_model.safetensors"} & half
        cluster.sla2("resume", job)
        cluster.sla2("wait", job, timeout=5 * PATIENCE)
        log = cluster.sla2("logs", job).stdout

    exported = store.files("fast", tmp_path / "fetched")
    record = json.loads(exported.pop(RECORD))
    assert exported.pop(OTHERS) == job_file.read_bytes()
    assert exported == files_below(tmp_path / "out/model") and record["files"].keys() == exported.keys()
    stored = json.loads((tmp_path / "out/job.json").read_text())
    assert (stored["model"]["base"], stored["data"]["path"]) == ("s3://bucket/wan", f"s3://bucket/{ODD}")
    assert not any(SECRET.encode() in data for data in [log.encode(), *files_below(tmp_path / "out").values()])

    # The same job on the same files at home gives the same model.
    run_engine(build, job_file, environment, f"output={tmp_path}/local")
    assert files_below(tmp_path / "local/model") == exported
    (tmp_path / "local/staged/clips").mkdir(parents=True)
    run_sla2(build, "clean", tmp_path / "local", "--all")
    assert (tmp_path / "local/staged/clips").exists()
    refusal = run_sla2(build, "check", job_file, *settings, "--set", f"output={tmp_path}/third", env=keyed, status=2)
    assert f"holds the export of {tmp_path}/out" in refusal.stderr


def test_a_job_follows_its_clips_and_keeps_its_base(build, store, base, clips, keyed, job_file, tmp_path):
    store.put(base, "day/wan")
    store.put(clips, "day/clips")
    settings = ["data.path=s3://bucket/day/clips", "model.base=s3://bucket/day/wan", "export.to=s3://bucket/day/out"]
    run_engine(build, job_file, keyed, *settings)
    # These names are the format of version 1.
    staged = tmp_path / "out/staged"
    (own_clips,), (own_base,) = staged.glob("clips/1-*/clips"), staged.glob("models/1-*/wan")
    assert files_below(own_clips) == files_below(clips) and files_below(own_base) == files_below(base)
    untouched = (own_clips / "testsrc2.mp4").stat().st_ino

    edited = shutil.copytree(clips, tmp_path / "edited")
    (edited / "testsrc2.txt").write_text("Another caption.")
    store.put(edited / "testsrc2.txt", "day/clips/testsrc2.txt")
    for name in ("smptebars.mp4", "smptebars.txt"):
        (edited / name).rename(edited / f"é：／{name}")
        store.rclone("moveto", f":s3:bucket/day/clips/{name}", f":s3:bucket/day/clips/é：‛／{name}")
    weights = "transformer/diffusion_pytorch_model.safetensors"
    store.put(tmp_path / "out/model" / weights, f"day/wan/{weights}")
    store.put(job_file, "day/out/transformer/notes.txt")
    log = run_engine(build, job_file, keyed, *settings, "finetune.steps=2")
    assert "s3://bucket/day/wan has changed" in log and "resuming after step 1" in log
    assert sorted(files_below(own_clips).values()) == sorted(files_below(edited).values())
    assert (own_clips / "testsrc2.mp4").stat().st_ino == untouched and files_below(own_base) == files_below(base)
    exported = store.files("day/out", tmp_path / "fetched")
    assert exported[weights] == (tmp_path / "out/model" / weights).read_bytes() and "transformer/notes.txt" in exported

    log = run_engine(build, job_file, keyed, *settings, "finetune.steps=2", "--discard")
    assert "is not the one that it had" in log and (own_base / weights).read_bytes() != (base / weights).read_bytes()
    run_sla2(build, "clean", tmp_path / "out")
    assert own_base.exists() and not own_clips.exists()

    # The export is now all that is left of the job, and a new one in its folder must not replace that.
    shutil.rmtree(tmp_path / "out")
    assert "holds the export of an earlier job" in run_engine(build, job_file, keyed, *settings, status=2)


def test_a_variant_checks_its_place_before_it_trains(build, store, environment, keyed, job_file, tmp_path):
    """It has no task `prepare` of its own, and the machine that submits it has no keys."""
    flags = flags_of(["variants={other: {finetune: {steps: 2}, export: {to: 's3://bucket/wan'}}}"])
    with Cluster(build, tmp_path / "cluster") as cluster:
        cluster.start_worker(environment=keyed)
        job = run_sla2(build, "submit", job_file, *flags, "--coordinator", cluster.address, env=environment).stdout
        eventually(lambda: "holds a model already" in cluster.sla2("logs", job.strip()).stdout, 5 * PATIENCE, 1)
    assert not (tmp_path / "out/variants/other/checkpoints").exists()


def test_a_check_reads_no_weights_and_names_what_is_wrong(build, store, environment, keyed, job_file, base, tmp_path):
    def check(variables, *settings, status=2):
        done = run_sla2(build, "check", "--json", job_file, *flags_of(settings), env=variables, status=status)
        assert SECRET not in done.stderr and not (tmp_path / "out").exists()
        return done.stderr if status else json.loads(done.stdout)["memory_per_rank_gib"]

    assert check(keyed, "model.base=s3://bucket/wan", status=0) == check(keyed, status=0)
    # One file, which has no config.json to say how its channels split.
    parts = [f"model.{key}={base}" for key in ("vae", "text_encoder")]
    one = "transformer/diffusion_pytorch_model.safetensors"
    assert "its 8 channels split into heads" in check(keyed, f"model.base=s3://bucket/wan/{one}", *parts)
    assert "there is nothing at s3://bucket/clip" in check(keyed, "data.path=s3://bucket/clip")
    assert "fewer than two clips" in check(keyed, "data.path=s3://bucket/wan")
    assert "would take the whole bucket" in check(keyed, "data.path=s3://bucket/up")
    assert "holds a model already" in check(keyed, "export.to=s3://bucket/wan")
    (tmp_path / "wan").mkdir()
    shutil.copy(base / one, tmp_path / "wan")
    assert "holds a model already" in check(keyed, f"export.to={tmp_path}/wan")
    store.put(job_file, "users/alice")
    assert "would take all users' homes" in check(keyed, "data.path=s3://bucket/users/alice")
    assert "s3://absent/clips is not there" in check(keyed, "data.path=s3://absent/clips")
    assert "not open to this machine's keys" in check(keyed | {"AWS_ACCESS_KEY_ID": "x"}, "data.path=s3://bucket/wan")
    assert "apt-get install rclone" in check(keyed | {"PATH": str(tmp_path)}, "data.path=s3://bucket/wan")

    keyless = environment | {"AWS_ENDPOINT_URL": keyed["AWS_ENDPOINT_URL"]}
    check(keyless, "data.path=s3://bucket/clips", "export.to=s3://bucket/later", status=0)
    assert "set AWS_ACCESS_KEY_ID" in check(keyless, "model.base=s3://bucket/wan")
    # Here rclone runs and finds no keys. The fixture sees to it that it asks no metadata service for some.
    (tmp_path / "empty").touch()
    check(keyless | {"AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "empty")}, "model.base=s3://bucket/wan")


class OddStore(Server):
    """Lists names that S3 allows and SeaweedFS does not."""

    def __init__(self, objects):
        super().__init__()
        self.objects = objects
        self.variables = {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_ENDPOINT_URL": self.url}
        self.on_download = lambda: None

    def answer(self, request):
        if "?" in request.path and "prefix" in request.path:
            entries = "".join(
                f"<Contents><Key>clips/{name}</Key><Size>{len(data)}</Size>"
                "<LastModified>2020-01-01T00:00:00Z</LastModified></Contents>"
                for name, data in self.objects.items()
            )
            return 200, {}, f"<ListBucketResult>{entries}</ListBucketResult>".encode()
        data = self.objects.get(unquote(request.path).partition("?")[0].removeprefix("/bucket/clips/"))
        if request.command == "GET":
            self.on_download()
        return (404, {}, b"") if data is None else (200, {"Last-Modified": "Wed, 01 Jan 2020 00:00:00 GMT"}, data)


def test_no_object_lands_outside_the_copy(build, environment, clips, job_file, tmp_path):
    odd = ["../../../../../escaped", "a/../../escaped", "/escaped", "x" * 300, "both", ".git/config"]
    with OddStore(files_below(clips) | dict.fromkeys([*odd, "both/inner"], b"odd")) as server:
        settings = ["--json", "--set", "data.path=s3://bucket/clips"]
        listed = json.loads(run_sla2(build, "data", job_file, *settings, env=environment | server.variables).stdout)
    assert [clip["used"] for clip in listed["clips"]] == [True] * 3
    (copy,) = tmp_path.glob("out/staged/clips/*/clips")
    assert not list(tmp_path.rglob("escaped"))
    assert files_below(copy) == files_below(clips) | {"both/inner": b"odd"}


class CrowdedStore(OddStore):
    """Each folder has half a million objects with long names."""

    PAGES = 500
    has_listed_all = False

    def answer(self, request):
        query = parse_qs(urlsplit(request.path).query)
        if "prefix" not in query:
            return 404, {}, b""
        page = int(query.get("marker", query.get("continuation-token", [0]))[0]) + 1
        self.has_listed_all |= page == self.PAGES
        keys = [f"{query['prefix'][0]}{page}-{number}-{'x' * 900}" for number in range(1000)]
        listed = "<Size>1</Size><LastModified>2020-01-01T00:00:00Z</LastModified>"
        entries = "".join(f"<Contents><Key>{key}</Key>{listed}</Contents>" for key in keys)
        more = f"<IsTruncated>{str(page < self.PAGES).lower()}</IsTruncated>"
        more += "".join(f"<{tag}>{page}</{tag}>" for tag in ("NextMarker", "NextContinuationToken"))
        return 200, {}, f"<ListBucketResult>{more}{entries}</ListBucketResult>".encode()


@pytest.mark.filterwarnings("ignore:.*no worker offers one")
def test_coordinator_gives_up_a_listing_that_is_too_long_for_it(build, environment, job_file, tmp_path):
    with (
        CrowdedStore({}) as server,
        mock.patch.dict(os.environ, environment | server.variables, clear=True),
        Cluster(build, tmp_path / "cluster") as cluster,
        Client(cluster.address) as client,
    ):
        with pytest.raises(Refused, match="model.base: the answer of rclone takes over 16 MiB"):
            client.submit(job_file, {"model.base": "s3://bucket/wan"})
        client.submit(job_file, {"data.path": "s3://bucket/clips", "export.to": "s3://bucket/out"})
        for key in "data.path", "export.to":
            assert f"{key} is left for the workers to check" in cluster.coordinator.log.read_text()
    assert not server.has_listed_all


def test_all_ranks_stop_while_the_leader_downloads(build, environment, clips, job_file):
    """The variant's clips come after the job's own, by when the ranks catch the signal."""
    flags = flags_of(["variants={other: {data: {path: 's3://bucket/clips'}}}"])
    reached, released = threading.Event(), threading.Event()
    with OddStore(files_below(clips)) as server:
        server.on_download = lambda: (reached.set(), released.wait())
        command = [*MPIRUN, "2", build / "bin/sla2-engine", job_file, *flags]
        with subprocess.Popen(command, env=environment | server.variables) as launcher:
            try:
                eventually(lambda: reached.is_set() or launcher.poll() is not None, 5 * PATIENCE)
                for process in descendants(launcher.pid):
                    with contextlib.suppress(ProcessLookupError):
                        os.kill(process, signal.SIGTERM)
                assert launcher.wait(PATIENCE) == 3
            finally:
                released.set()
                launcher.terminate()
