"""A user who cannot see the cluster's storage uploads, trains, watches and fetches, over TLS."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from support.cluster import PATIENCE, eventually
from support.cut_line import CutLine
from support.site import open_site, tree, with_empty_folder

ROOT = Path(__file__).parents[2]
MIB = 2**20

JOB = """\
threads: 1
model: {base: wan}
data: {path: clips, size: 144x112, frames: 17, holdout: 0.2}
calibrate: {sparsity: 0.6, steps: 2, holdout_inputs: 1}
finetune: {steps: 3, batch: 1, learning_rate: 1e-4}
evaluate: {steps: 2, timesteps: 1, prompts_file: prompts.txt}
"""

WATCH = """\
import json, sys
sys.modules["torch"] = None
import sla2
with sla2.Client() as client:
    steps = list(client.metrics(sys.argv[1]))
    client.wait(sys.argv[1])
    client.fetch(sys.argv[1], "by-python")
print(json.dumps(steps))
"""

SUBMIT = """\
import sys, yaml
sys.modules["torch"] = None
import sla2
print(sla2.Client().submit(yaml.safe_load(open("job.yaml")), {"name": "d"}, upload=True))
"""


class Laptop:
    """Its programs see an empty folder in place of the storage root."""

    def __init__(self, site, folder):
        self.site, self.folder = site, folder

    def start(self, *command, address=None):
        environment = os.environ | {
            "SLA2_COORDINATOR": address or self.site.cluster.address,
            "SLA2_CREDENTIALS": str(self.site.folder / "ann"),
            "PATH": f"{self.site.cluster.build / 'bin'}:{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT / "python"),
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(with_empty_folder(self.site.root, command), cwd=self.folder, env=environment, **pipes)

    def run(self, *command, status=0, address=None):
        with self.start(*command, address=address) as process:
            try:
                out, err = process.communicate(timeout=10 * PATIENCE)
            finally:
                process.kill()
        assert process.returncode == status, err
        return SimpleNamespace(out=out.strip(), err=err)


@pytest.fixture(scope="module")
def trained(build, clips, tmp_path_factory):
    folder = tmp_path_factory.mktemp("laptop") / "signs"
    shutil.copytree(ROOT / "examples/shapes/model", folder / "wan")
    shutil.copytree(clips, folder / "clips")
    (folder / "prompts.txt").write_text("Red discs drift left.\n")
    (folder / "job.yaml").write_text(JOB)
    with open_site(build, tmp_path_factory.mktemp("site")) as site:
        laptop = Laptop(site, folder)
        # Of the model's 4 MiB, the first try is killed after three, and the second loses its connection.
        with (
            CutLine(site.cluster.address, stall_after=3 * MIB) as line,
            laptop.start("sla2", "submit", "--upload", "job.yaml", address=line.address) as process,
        ):
            eventually(lambda: line.has_stalled or process.poll() is not None)
            process.kill()
        partials = [path.stat().st_size for path in site.home.glob("uploads/v1/partial/*")]
        placed = list(site.home.glob("uploads/v1/inputs/*"))
        with CutLine(site.cluster.address, cut_after=MIB // 2) as line:
            resumed = laptop.run("sla2", "submit", "--upload", "job.yaml", address=line.address)

        # Nor does the cluster see the laptop.
        folder.rename(folder.with_name("away"))
        folder.mkdir()
        worker = site.cluster.start_worker()
        steps = json.loads(laptop.run(sys.executable, "-c", WATCH, resumed.out).out)
        worker.stop()
        shutil.copytree(folder.with_name("away"), folder, dirs_exist_ok=True)
        output = site.home / f"jobs{folder}/runs/job"
        yield SimpleNamespace(
            laptop=laptop,
            site=site,
            id=resumed.out,
            output=output,
            steps=steps,
            partials=partials,
            placed=placed,
            line=line,
        )


def test_cut_upload_shows_nothing_and_resumes(trained):
    assert trained.laptop.run("ls", "-A", trained.site.root).out == ""
    (partial,) = trained.partials
    assert 0 < partial < 3 * MIB and trained.placed == []
    whole = sum(len(data) for name in ("wan", "clips") for data in tree(trained.laptop.folder / name).values())
    assert trained.line.cuts == 1 and whole - partial < trained.line.bytes < whole


def test_user_watches_each_step_and_fetches_a_model_that_samples(trained):
    laptop, output = trained.laptop, trained.output
    assert trained.steps == [json.loads(line) for line in (output / "metrics.jsonl").read_text().splitlines()]
    assert [step["step"] for step in trained.steps if step["stage"] == "finetune" and step["loss"] > 0] == [1, 2, 3]

    laptop.run("sla2", "wait", trained.id)
    laptop.run("sla2", "fetch", "job", "results")
    fetched = tree(laptop.folder / "results")
    assert {"report.html", "samples/1-tuned.mp4", "model/sla2/router.safetensors"} < set(fetched)
    assert fetched == tree(laptop.folder / "by-python")
    assert fetched == {
        name: data for name, data in tree(output).items() if name.startswith(("report", "metrics", "samples", "model"))
    }
    laptop.run(
        "sla2",
        "sample",
        "--model=results/model",
        "--prompt=A disc",
        "--size=64x64",
        "--frames=5",
        "--steps=1",
        "--out=a.mp4",
    )


def test_later_jobs_go_on_from_what_is_on_the_cluster_or_here(trained):
    laptop = trained.laptop

    def submit(*flags, **options):
        done = laptop.run("sla2", "submit", "--upload", "job.yaml", *flags, **options)
        if done.out:
            trained.site.ann.cancel(done.out)
        return done.err

    again = submit("--set=finetune.steps=5")
    assert "sending" not in again and f"the output is {trained.output} " in again
    # The cluster has looked at what the folder holds.
    assert "--discard" in submit("--set=seed=1", status=2)
    assert f"looked for at {trained.output}" in submit("--set=name=b", "--set=calibrate.from=runs/job")

    laptop.run("sla2", "fetch", trained.id, "copy", "job.json", "routers", "tasks", "checkpoints")
    told = submit("--set=name=c", "--set=calibrate=null", "--set=finetune.from=copy/checkpoints/step-000003")
    assert "finetune.from: " in told and "looked for" not in told

    id = laptop.run(sys.executable, "-c", SUBMIT).out
    assert trained.site.ann.status(id)["output"] == str(trained.output.with_name("d"))
