"""Models by name, through the Hub's real client and a stand-in for its server."""

import json
import signal
import subprocess
import threading

import pytest

from support.cluster import PATIENCE, Cluster, eventually, is_alive, run_sla2
from support.jobs import descendants
from support.stores import Hub, files_below

LAST_SHARD = "text_encoder/model-00002-of-00002.safetensors"
UNNEEDED = {"assets/demo.mp4": b"video", "transformer/diffusion_pytorch_model.bin": b"the same again"}


@pytest.fixture
def hub(base):
    with Hub({"someone/wan": files_below(base) | UNNEEDED}) as server:
        yield server


@pytest.fixture
def online(environment, hub):
    return environment | {"HF_ENDPOINT": hub.url, "HF_HUB_OFFLINE": ""}


def is_weights(file):
    return file.endswith(".safetensors") and not file.startswith("sla2/")


def test_a_check_takes_the_settings_and_a_run_the_weights_that_it_needs(build, hub, online, job_file, tmp_path):
    named = [job_file, "--set", "model.base=someone/wan"]
    hub.gated.add("someone/wan")
    refusal = run_sla2(build, "check", *named, env=online, status=2).stderr
    assert "requires approval" in refusal and "HF_TOKEN" in refusal
    online["HF_TOKEN"] = hub.TOKEN
    hub.requests.clear()

    job = json.loads(run_sla2(build, "check", "--json", *named, env=online).stdout)["job"]
    assert job == json.loads(run_sla2(build, "check", "--json", job_file, env=online).stdout)["job"] | {
        "model": job["model"]
    }
    assert job["model"]["base"] == "someone/wan"
    assert "sla2/router.safetensors" in hub.downloads() and not any(map(is_weights, hub.downloads()))

    # Killed with one shard there, and the client in the middle of the other.
    reached, released = threading.Event(), threading.Event()
    hub.on_download = lambda file: file == LAST_SHARD and (reached.set(), released.wait(PATIENCE))
    with subprocess.Popen([build / "bin/sla2-engine", *named], env=online) as engine:
        assert reached.wait(PATIENCE)
        eventually(lambda: list(tmp_path.glob("hf/hub/*/snapshots/*/text_encoder/model-00001-*")))
        (client,) = descendants(engine.pid)
        engine.send_signal(signal.SIGKILL)
    eventually(lambda: not is_alive(client))
    released.set()
    offline = online | {"HF_HUB_OFFLINE": "1"}
    run_sla2(build, "check", *named, env=offline)
    assert "only in part" in run_sla2(build, "run", *named, env=offline, status=None).stderr

    # Two machines: one has the part of a download, and the other nothing.
    hub.requests.clear()
    with Cluster(build, tmp_path / "cluster") as cluster:
        cluster.start_worker(environment=online)
        cluster.start_worker(environment=online | {"HF_HOME": str(tmp_path / "other")})
        flags = ["--set", "ranks=2", "--coordinator", cluster.address]
        submitted = run_sla2(build, "submit", *named, *flags, env=offline).stdout.strip()
        cluster.sla2("wait", submitted, timeout=5 * PATIENCE)
        log = cluster.sla2("logs", submitted).stdout
    assert "downloading someone/wan" in log and hub.TOKEN not in log
    weights = [file for file in hub.models["someone/wan"] if is_weights(file)]
    assert sorted(filter(is_weights, hub.downloads())) == sorted([*weights, LAST_SHARD])
    assert not UNNEEDED.keys() & hub.downloads()
    assert (tmp_path / "out/model" / LAST_SHARD).read_bytes() == hub.models["someone/wan"][LAST_SHARD]


def test_processes_that_share_a_cache_download_each_file_once(build, base, hub, online, tmp_path):
    """The model's folder names its text encoder, whose repository has its weights in other formats too."""
    files = {name: data for name, data in files_below(base).items() if not name.startswith("text_encoder/")}
    hub.models["someone/wan"] = files | {"text_encoder/source.json": b'{"format_version": 1, "name": "other/t5"}'}
    hub.models["other/t5"] = files_below(base / "text_encoder") | {"pytorch_model.bin": b"", "tf_model.h5": b""}
    command = [build / "bin/sla2", "sample", "--prompt", "A fox.", "--size", "64x64", "--frames", "1", "--steps", "1"]
    runs = [
        subprocess.Popen([*command, "--model", "someone/wan", "--latents-out", tmp_path / name], env=online)
        for name in "ab"
    ]
    assert [run.wait(5 * PATIENCE) for run in runs] == [0, 0]
    assert sorted(hub.downloads()) == sorted([*hub.models["someone/wan"], *files_below(base / "text_encoder")])
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_a_mistyped_path_is_named_as_such(build, hub, online, job_file, tmp_path):
    job_file.write_text(job_file.read_text().replace("model: {", "model: {text_encoder: models/t55, "))

    def refusal(**variables):
        message = run_sla2(build, "check", job_file, env=online | variables, status=2).stderr
        assert "job.yaml:3: model.text_encoder: models/t55 is neither a path nor in the Hugging Face cache" in message
        return message

    assert "HF_HUB_OFFLINE" in refusal(HF_HUB_OFFLINE="1")
    assert "pip install huggingface_hub" in refusal(PATH=str(tmp_path))
    earlier = tmp_path / "bin/hf"
    earlier.parent.mkdir()
    earlier.write_text("#!/bin/sh\necho 'hf: error: unrecognized arguments: --format=json' >&2; exit 2")
    earlier.chmod(0o755)
    assert "pip install --upgrade huggingface_hub" in refusal(PATH=str(earlier.parent))
    assert hub.requests == []
    assert "'models/t55' not found" in refusal()
    hub.answer = lambda request: (500, {}, b"")
    assert "its download failed" in refusal()
