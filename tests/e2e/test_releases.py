"""What a release left opens and resumes. Each folder in releases/ was written by the programs of that commit.

It has two finished jobs, less their links to the text encoder, and the state of a coordinator with a job in its queue.
The clips, and the converted base model, are those of formats/version-1. CTest gives proto/ to `buf breaking`.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from support.cluster import Cluster
from support.jobs import JobFolder

HERE = Path(__file__).parent
RELEASE = HERE / "releases/5c5406f"
NAME = "blocks.0.ffn.net.2.lora_B.weight"


@pytest.fixture
def stored(build, tmp_path):
    """Lays the release's files out, and gives one of its jobs."""
    shutil.copytree(RELEASE, tmp_path, dirs_exist_ok=True)
    shutil.copytree(HERE / "formats/version-1/clips", tmp_path / "clips")
    shutil.copytree(HERE / "formats/version-1/out/model", tmp_path / "base")
    for file in [*tmp_path.rglob("job.json"), tmp_path / "state.sql"]:
        file.write_text(file.read_text().replace("FOLDER", str(tmp_path)))

    def job(name):
        (tmp_path / name).rename(tmp_path / "out")
        return JobFolder(build, tmp_path, (tmp_path / f"{name}.yaml").read_text() + f"name: {name}\n")

    return job


def go_back_to_step_2(folder):
    for path in ("model", "checkpoints/step-000004", "tasks/finetune/result.json", "lora.safetensors"):
        (shutil.rmtree if (folder / path).is_dir() else Path.unlink)(folder / path)


def test_a_finished_job_stands_and_takes_another_evaluation(stored):
    job = stored("variants")
    report, weights = job.report(), {file: file.read_bytes() for file in job.output.rglob("model/*/*.safetensors")}
    log = job.run(engine=True)
    assert "encoded 0 windows and 0 captions" in log and "step 1 of" not in log
    assert log.count("[warning]") == log.count("keeps 66% of the untuned weights") == 2
    done = {"state": "succeeded"}
    assert job.report() == report | done | {"variants": [variant | done for variant in report["variants"]]}

    # It is of the model that was exported then, although the checkpoint now gives a corrected average.
    job.run("evaluate.steps=2", engine=True)
    assert job.report()["samples"] != report["samples"]
    assert job.report()["evaluate"]["tuned"] == pytest.approx(report["evaluate"]["tuned"], rel=2e-5)
    assert all(file.read_bytes() == old for file, old in weights.items())


def test_from_its_first_run_on_a_stored_job_notices_another_base_model(stored):
    job = stored("converted")
    job.run(engine=True)
    shutil.copy(
        job.output / "model/transformer/diffusion_pytorch_model.safetensors", job.file.parent / "base/transformer"
    )
    assert "is not the one that it had" in job.run(status=2, engine=True)


def test_a_variant_resumes_with_the_router_that_it_shared_then(stored):
    job = stored("variants")
    variant = job.output / "variants/narrow"
    router = load_file(variant / "model/sla2/router.safetensors")
    go_back_to_step_2(variant)
    assert "resuming after step 2" in job.run(engine=True)
    assert not (variant / "routers").exists() and not (variant / "pretrained").exists()
    resumed = load_file(variant / "model/sla2/router.safetensors")
    assert torch.equal(resumed["blocks.0.proj_q"], router["blocks.0.proj_q"])


@pytest.mark.parametrize("resumes", [False, True])
def test_a_stored_average_loses_its_share_of_the_untuned_weights(stored, resumes):
    """B starts at zero, so the share's removal is a division."""
    job = stored("variants")
    expected = load_file(job.output / "checkpoints/step-000004/ema.safetensors")[NAME] / (1 - 0.9**4)
    if resumes:
        go_back_to_step_2(job.output)
    else:
        shutil.rmtree(job.output / "model")
    job.run("variants=null", engine=True)
    exported = load_file(job.output / "lora.safetensors")["diffusion_model.blocks.0.ffn.2.lora_B.weight"]
    torch.testing.assert_close(exported, expected, rtol=1e-2, atol=1e-4)


def test_a_job_that_began_without_its_base_models_router_goes_on_so(stored):
    job = stored("converted")
    losses = [step["loss"] for step in job.steps()]
    go_back_to_step_2(job.output)
    assert "began without the base model's router" in job.run(engine=True)
    assert [step["loss"] for step in job.steps()] == pytest.approx(losses, rel=1e-4)
    assert job.report()["evaluate"]["sparsity"] == 0.97


def test_a_stored_job_goes_on_goes_back_and_is_exported(stored, tmp_path):
    job = stored("variants")
    steps = job.steps()
    job.sla2("export", job.output / "variants/narrow", "--step=2", "--out", tmp_path / "early")
    assert (tmp_path / "early/sla2/router.safetensors").exists()
    assert "--discard" in job.run("finetune.batch=5", status=2, engine=True)

    # Its base is a new model, so only the clips can move.
    (tmp_path / "clips").rename(tmp_path / "moved")
    edit = [f"data.path={tmp_path}/moved", "finetune.steps=6", "variants=null"]
    assert "resuming after step 4" in job.run(*edit, engine=True)
    assert job.steps()[:-2] == steps
    assert "resuming after step 4" in job.run(*edit, "finetune.learning_rate=1e-5", "--from-step=4", engine=True)
    assert job.steps()[-1]["learning_rate"] == 1e-5


def test_a_stored_job_knows_its_base_at_another_path_and_lends_its_work(stored, build, tmp_path):
    job = stored("converted")
    shutil.copytree(tmp_path / "base", tmp_path / "staged")
    assert job.fates(f"model.base={tmp_path}/staged") == {}
    shutil.copy(job.output / "model/transformer/diffusion_pytorch_model.safetensors", tmp_path / "staged/transformer")
    assert job.fates(f"model.base={tmp_path}/staged")["finetune"] == "redone"
    heir = [f"output={tmp_path}/heir", f"finetune.from={job.output}/checkpoints/step-000002", "evaluate.skip=true"]
    assert "starting from the weights of" in job.run(*heir, engine=True)


def test_a_job_in_a_stored_queue_runs_by_its_stored_plan(stored, build, tmp_path):
    (tmp_path / "state").mkdir()
    with closing(sqlite3.connect(tmp_path / "state/state.db")) as database:
        database.executescript((tmp_path / "state.sql").read_text())
    with Cluster(build, tmp_path) as cluster:
        cluster.start_worker(slots=2)
        (job,) = cluster.jobs()
        cluster.sla2("wait", job["id"])
    assert (tmp_path / "queued/variants/narrow/model/sla2/router.safetensors").exists()
