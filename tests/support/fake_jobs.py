"""Jobs for fake_engine.py, and the fixtures of the tests that run them."""

import json
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.cluster import Cluster, eventually

HOLD = [["hold"]]


def fail(message, cause="CAUSE_UNSPECIFIED"):
    """The actions of a rank that reports a failure."""
    return [["event", {"failure": {"message": message, "cause": cause}}], ["exit", 2 if "BAD_INPUT" in cause else 1]]


def progress(done, total):
    return ["event", {"progress": {"unit": "steps", "done": done, "total": total}}]


class FakeJob:
    """With `ranks`, its tasks are prepare and pretrain, gangs of that size. Otherwise it calibrates `levels`."""

    def __init__(self, folder, script, ranks=None, levels=(0.97,), **settings):
        inputs = folder / "inputs"
        inputs.mkdir(parents=True)
        for name in ("a.safetensors", "b.safetensors", "a.mp4", "b.mp4"):
            (inputs / name).touch()
            (inputs / name).with_suffix(".txt").write_text("A caption")
        if ranks:
            (folder / "encoder").mkdir()
            (folder / "encoder/config.json").write_text('{"d_model": 4096}')
            model = {"new": {"dim": 128, "heads": 2, "layers": 1}, "vae": "pixels", "text_encoder": "encoder"}
            settings |= {"ranks": ranks, "model": model, "data": {"path": "inputs"}, "pretrain": {"steps": 10}}
        else:
            settings |= {"calibrate": {"recordings": "inputs", "sparsity": list(levels)}}
        self.file = folder / "job.yaml"
        self.file.write_text(json.dumps({"output": "out"} | settings, ensure_ascii=False))
        self.output = folder / "out"
        self._traces = folder / "out.fake"
        self._traces.mkdir()
        (self._traces / "script.json").write_text(json.dumps(script))

    def traces(self, kind):
        """The ranks, as "task.attempt.rank", that have left this kind of trace."""
        return sorted(path.name.removesuffix(f".{kind}") for path in self._traces.glob(f"*.{kind}"))

    def await_rank(self, rank, kind="at-end"):
        """What the rank knows of itself, once it has left this kind of trace."""
        trace = self._traces / f"{rank}.{kind}"
        eventually(trace.exists)
        return json.loads(trace.read_text())

    def open(self, gate="end"):
        (self._traces / f"open-{gate}").touch()


@pytest.fixture(scope="session")
def engine(tmp_path_factory):
    path = tmp_path_factory.mktemp("engine") / "sla2-engine"
    path.write_text(f"#!{sys.executable} -IS\n" + Path(__file__).with_name("fake_engine.py").read_text())
    path.chmod(0o755)
    return path


@pytest.fixture
def new_job(tmp_path):
    """Makes FakeJobs, each in a folder of its own."""
    folders = (tmp_path / f"job-{number}" for number in range(1000))
    return lambda script=None, **settings: FakeJob(next(folders), script or {}, **settings)


@pytest.fixture
def new_cluster(build, tmp_path, engine):
    """Starts a coordinator with these flags. Its retries follow at once."""
    with ExitStack() as stack:
        yield lambda *flags, **options: stack.enter_context(
            Cluster(build, tmp_path, "--backoff-seconds", 0, *flags, engine=engine, **options)
        )


@pytest.fixture
def cluster(new_cluster):
    return new_cluster()
