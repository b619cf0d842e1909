"""A run is changed, looked into, gone on from and shipped."""

import json
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from support.cluster import Cluster, eventually
from support.jobs import MPIRUN, JobFolder

STORED = Path(__file__).parent / "formats/version-1"
STORED_CHANGES = Path(__file__).parent / "history/version-1/changes.json"
WEIGHTS = "transformer/diffusion_pytorch_model.safetensors"
ROUTER = "sla2/router.safetensors"

JOB = """\
name: week
threads: 1
model: {base: base, text_encoder: google/flan-t5-small}
data: {path: clips, size: 144x128, frames: 5}
calibrate: {sparsity: 0.5, steps: 2, holdout_inputs: 1}
finetune: {steps: 6, batch: 1, learning_rate: 1e-2, warmup_steps: 2, checkpoint_every: 2, keep_checkpoints: 0}
evaluate: {timesteps: 2, steps: 1}
"""
STILL = ["finetune.learning_rate=0", "finetune.alpha_learning_rate=0", "finetune.steps=1", "evaluate.skip=true"]


@pytest.fixture(scope="module")
def finished(build, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    shutil.copytree(STORED / "clips", folder / "clips")
    shutil.copytree(STORED / "out/model", folder / "base")
    scheduler = folder / "base/scheduler/scheduler_config.json"
    scheduler.write_text(json.dumps(json.loads(scheduler.read_text()) | {"flow_shift": 3, "solver_type": "bh1"}))
    job = JobFolder(build, folder, JOB)
    job.run(engine=True)
    return job


@pytest.fixture
def job(finished, tmp_path):
    return finished.copy_to(tmp_path / "job")


@pytest.fixture
def fresh(finished, tmp_path):
    job = finished.copy_to(tmp_path / "fresh")
    shutil.rmtree(job.output)
    return job


def model_of(folder):
    return [(folder / name).read_bytes() for name in (WEIGHTS, ROUTER)]


def outcome_of(job):
    """Without the checkpoint's manifest, which names the paths of the inputs."""
    files, steps, report = job.outcome()
    return {name: digest for name, digest in files.items() if not name.endswith("checkpoint.json")}, steps, report


def saved_steps(job):
    return [int(path.name[5:]) for path in sorted(job.output.glob("checkpoints/step-*"))]


def page_of(job):
    return (job.output / "report.html").read_text().replace("\n", "")


def sample(job, model, video):
    job.sla2("sample", "--model", model, "--prompt=One.", "--steps=2", "--out", video)
    return video.read_bytes()


def test_six_steps_and_three_more_give_the_bytes_of_nine(job, fresh):
    earlier = model_of(job.output / "model")
    assert "continued after step 6: finetune.steps changes from 6 to 9" in job.sla2(
        "check", job.file, "--set=finetune.steps=9"
    )
    job.run("finetune.steps=9")
    fresh.run("finetune.steps=9", engine=True)
    *continued, report = outcome_of(job)
    assert report.pop("changes") == json.loads(STORED_CHANGES.read_text())["changes"]
    assert (*continued, report) == outcome_of(fresh)
    assert model_of(job.output / "replaced/1-model") == earlier
    assert '<path class="mark"' in page_of(job) and "<td>7</td><td>finetune.steps changes" in page_of(job)


def test_fewer_steps_stop_a_job_and_export_that_checkpoint(job, fresh):
    shutil.copy(STORED_CHANGES, job.output / "tasks")
    assert "] step " not in job.run("finetune.steps=4", engine=True)
    # The earlier change now holds from the step that the job went back to.
    assert [change["step"] for change in job.report()["changes"]] == [4, 4]
    fresh.run("finetune.steps=4", engine=True)
    assert outcome_of(job)[:2] == outcome_of(fresh)[:2]
    assert (job.output / "replaced/1-checkpoints/step-000006").exists()


def test_a_new_rate_applies_from_the_resumed_step_and_decays_to_the_new_end(job):
    assert "give more steps, or --from-step" in job.run("finetune.learning_rate=1e-3", status=2, engine=True)
    edit = ["learning_rate=1e-3", "schedule=linear", "steps=82", "warmup_steps=null"]
    job.run(*(f"finetune.{setting}" for setting in edit), engine=True)
    rates = [step["learning_rate"] for step in job.steps("finetune")]
    assert rates == pytest.approx([5e-3, *[1e-2] * 5, *(1e-3 * (83 - step) / 80 for step in range(7, 83))])


@pytest.mark.parametrize("kept", [1, 2])
def test_a_job_that_diverged_says_so_and_goes_back_to_a_good_checkpoint(job, finished, kept):
    edit = ["finetune.steps=14", "finetune.checkpoint_every=1", f"finetune.keep_checkpoints={kept}"]
    assert "--from-step" in job.run(*edit, "finetune.learning_rate=1e30", status=1)
    assert saved_steps(job) == [6, 7]
    assert ["loss" in step for step in job.steps("finetune")] == [True] * 7 + [False] * 5
    report = job.report()
    assert report["state"] == "failed" and "diverged" in report["activities"][0]["reason"]
    assert "<td>12 of 14</td><td>5</td>" in page_of(job) and "finetune failed: training diverged" in page_of(job)
    assert model_of(job.output / "model") == model_of(finished.output / "model")

    assert "it has those of steps 6, 7" in job.run(*edit, "--from-step=5", status=2)
    job.run(*edit, "--from-step=6")
    assert all("loss" in step for step in job.steps("finetune")) and job.report()["state"] == "succeeded"
    assert (len(saved_steps(job)), saved_steps(job)[-1]) == (kept, 14)


def test_discarding_gives_what_a_new_folder_would_and_keeps_the_export_until_then(job, fresh):
    earlier, edit = model_of(job.output / "model"), ["seed=5", "finetune.warmup_steps=null", "data.holdout=0.5"]
    assert "--discard" in job.run(*edit, status=2)
    assert "own export" in job.run(f"model.base={job.output}/model", "--discard", status=2)
    job.run(*edit, "finetune.learning_rate=1e30", "finetune.checkpoint_every=50", "--discard", status=1, engine=True)
    assert model_of(job.output / "model") == earlier
    job.run(*edit, engine=True)
    fresh.run(*edit, engine=True)
    assert outcome_of(job)[:2] == outcome_of(fresh)[:2]


def test_a_job_without_checkpoints_or_model_trains_again_only_when_told(job, finished, tmp_path):
    shutil.rmtree(job.output / "checkpoints")
    assert "no checkpoint is left to go on from" in job.run("finetune.steps=7", status=2, engine=True)
    (job.output / "model").rename(tmp_path / "shipped")
    assert "no checkpoint is left" in job.run(status=2)
    job.run("--discard", engine=True)
    assert model_of(job.output / "model") == model_of(finished.output / "model")


def test_checkpoints_that_cannot_be_resumed_do_not_lead_to_training_again(job):
    for file in job.output.glob("checkpoints/*/optimizer.safetensors"):
        file.write_text("")
    assert "every checkpoint" in job.run("finetune.steps=7", status=2, engine=True)
    for file in job.output.glob("checkpoints/*/optimizer.safetensors"):
        file.unlink()
    assert job.check("finetune.steps=7")["discards"] == ["finetune"] and saved_steps(job) == [2, 4, 6]


def test_a_variant_goes_on_sharing_what_an_edit_keeps(job):
    variant = "variants.narrow={finetune.lora.rank: 2, evaluate.skip: true}"
    job.run(variant, engine=True)
    exports = {"export": "continued", "export@narrow": "continued"}
    assert job.fates(variant, "model.sampling.shift=7") == exports | {"evaluate": "redone"}
    assert "none is" in job.run(variant, "--from-step=4", status=2)
    assert job.run(variant, "finetune.steps=7", "evaluate.skip=true", engine=True).count("resuming after step 6") == 2
    assert not (job.output / "samples").exists()


def test_another_jobs_routers_are_taken_as_they_are(job, fresh):
    edit = [f"calibrate={{from: {job.output}}}", "finetune.steps=1"]
    assert "has no finished router for 0.7" in fresh.run(*edit, "calibrate.sparsity=0.7", status=2)
    assert "another kind of attention" in fresh.run(*edit, "attention.order=tiles", status=2)
    fresh.run(*edit, engine=True)
    name = "routers/0.5.safetensors"
    assert (fresh.output / name).read_bytes() == (job.output / name).read_bytes()
    assert not fresh.steps("calibrate") and fresh.report()["calibrate"] == job.report()["calibrate"]
    shutil.rmtree(job.output)
    assert "resuming after step 1" in fresh.run(*edit, "finetune.steps=2", engine=True)


def test_a_job_starts_from_a_checkpoint_with_its_router_and_outlives_it(job, fresh, tmp_path):
    edit = ["calibrate=null", f"finetune.from={job.output}/checkpoints/step-000004", *STILL]
    assert "only from LoRA" in fresh.run(*edit, "finetune.lora.rank=2", status=2)
    sharded = fresh.command(*edit, "parallel.shard=full", engine=True)
    subprocess.run([*MPIRUN, "2", *sharded], check=True, timeout=300)
    job.sla2("export", job.output, "--step=4", "--out", tmp_path / "fourth")
    assert model_of(fresh.output / "model") == model_of(tmp_path / "fourth") != model_of(job.output / "model")
    shutil.rmtree(job.output)
    assert "which is gone" in fresh.run(*edit, "finetune.batch=2", "--discard", status=2)
    assert "is no checkpoint" in fresh.run(*edit, f"finetune.from={tmp_path}/step-000005", status=2)
    assert "resuming after step 1" in fresh.run(*edit, "finetune.steps=2", engine=True)


@pytest.mark.parametrize("lora", ["null", "{rank: 2, alpha: 8}"])
def test_low_rank_updates_are_started_from_too(job, fresh, lora):
    job.run("finetune.lora.rank=2", "evaluate.skip=true", "--discard", engine=True)
    start = f"finetune.from={job.output}/checkpoints/step-000006"
    fresh.run("calibrate=null", start, f"finetune.lora={lora}", *STILL, engine=True)
    torch.testing.assert_close(*(load_file(run.output / "model" / WEIGHTS) for run in (job, fresh)), rtol=0, atol=1e-7)


def test_low_rank_updates_of_a_new_model_need_its_seed(fresh, tmp_path):
    new = ["model={new: {dim: 8, heads: 1, layers: 1}, vae: pixels, text_encoder: google/flan-t5-small}"]
    new += ["calibrate=null", "finetune={steps: 1, batch: 1, lora: {rank: 2}}", "evaluate.skip=true"]
    fresh.run(*new, engine=True)
    heir = [*new, f"finetune.from={fresh.output}/checkpoints/step-000001"]
    fresh.run(*heir, f"output={tmp_path}/same", engine=True)
    assert "LoRA for another model" in fresh.run(*heir, f"output={tmp_path}/other", "seed=9", status=2, engine=True)


def test_a_run_and_its_checkpoints_are_sampled_as_their_exports_are(job, tmp_path):
    video = tmp_path / "video.mp4"
    job.sla2("export", job.output / "checkpoints/step-000002", "--out", tmp_path / "second")
    early, last = sample(job, tmp_path / "second", video), sample(job, job.output / "model", video)
    assert sample(job, job.output / "checkpoints/step-000002", video) == early != last
    assert sample(job, job.output, video) == last
    shutil.rmtree(job.output / "model")
    assert sample(job, job.output, video) == last
    assert "is there already" in job.sla2("export", job.output, "--out", tmp_path / "second", status=2)
    assert "steps 2, 4, 6" in job.sla2("export", job.output, "--step=3", "--out", tmp_path / "third", status=2)


def test_an_export_outlives_its_base_and_its_run_on_another_file_system(job, tmp_path):
    from transformers import AutoTokenizer, T5Config, T5EncoderModel

    shutil.rmtree(job.output)
    with tempfile.TemporaryDirectory(dir="/dev/shm") as other:
        assert Path(other).stat().st_dev != tmp_path.stat().st_dev
        base = shutil.copytree(job.file.parent / "base", Path(other) / "base")
        # As today's save_pretrained leaves them.
        AutoTokenizer.from_pretrained("google/flan-t5-small").save_pretrained(base / "tokenizer")
        assert not (base / "tokenizer/spiece.model").exists()
        sizes = T5Config(
            vocab_size=32128, d_model=16, d_ff=8, d_kv=4, num_heads=1, num_layers=1, feed_forward_proj="gated-gelu"
        )
        T5EncoderModel(sizes).save_pretrained(base / "text_encoder")
        new = f"model={{new: {{dim: 8, heads: 1, layers: 1}}, vae: {base}, text_encoder: {base}}}"
        job.run(new, "evaluate.skip=true", engine=True)
        expected = sample(job, job.output / "model", tmp_path / "before.mp4")
        subprocess.run(["tar", "-cf", tmp_path / "model.tar", "-C", job.output, "model"], check=True)
    shutil.rmtree(job.file.parent)
    with tarfile.open(tmp_path / "model.tar") as archive:
        assert not any(member.issym() for member in archive)
    subprocess.run(["tar", "-xf", "model.tar"], cwd=tmp_path, check=True)
    assert sample(job, tmp_path / "model", tmp_path / "after.mp4") == expected


def test_the_export_and_the_evaluation_keep_the_bases_scheduler(job, finished):
    def scheduler():
        return json.loads((job.output / "model/scheduler/scheduler_config.json").read_text())

    def video(*settings):
        job.run("evaluate.steps=3", *settings, engine=True)
        return (job.output / "samples/1-base.mp4").read_bytes()

    assert (scheduler()["flow_shift"], scheduler()["solver_type"]) == (3, "bh1")
    assert video() == video("evaluate.shift=3") != video("evaluate.shift=9")
    job.run("model.sampling.shift=7", "evaluate.skip=true", engine=True)
    assert (scheduler()["flow_shift"], scheduler()["solver_type"]) == (7, "bh1")


def test_prompts_come_from_a_file_and_likely_mistakes_get_a_warning(job):
    file = job.file.parent / "prompts.txt"
    file.write_text("\n".join(f"Prompt {number}, with a comma." for number in range(70)))
    job.run(f"evaluate.prompts_file={file}", engine=True)
    assert [one["prompt"] for one in job.report()["samples"]] == file.read_text().splitlines()
    assert page_of(job).count("<video") == 32
    file.write_text("Another.")
    assert job.fates(f"evaluate.prompts_file={file}") == {"evaluate": "redone"}

    def warnings(prompts):
        command = [job.bin / "sla2", "check", job.file, f"--set=evaluate.prompts={prompts}"]
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        # Another suite's export may link the shared text encoder, whose digest is then taken again.
        return "".join(line for line in log.splitlines() if "[info]" not in line)

    assert "put each prompt in quotes" in warnings("[A cat, slowly.]")
    assert "prompts_file" in warnings(file)
    assert warnings('["A cat, slowly", "A dog"]') == warnings("[One., Two.]") == ""


def test_the_report_counts_clips_and_gives_the_sparsity_that_was_reached(finished):
    # 144 tokens are 3 key blocks, of which 50% keeps one.
    assert "on 1 clip never trained on, each at 2 timesteps" in page_of(finished)
    assert "50% was asked for, and 66.7% reached" in page_of(finished)


def test_the_disk_is_estimated_and_freed(finished, job):
    def size(*folders):
        return sum(file.stat().st_size for folder in folders for file in folder.rglob("*") if file.is_file())

    def estimate(*settings):
        return finished.check(*settings)["disk_gib"] * 2**30

    one = size(finished.output / "checkpoints/step-000002")
    assert estimate() == pytest.approx(size(finished.output), rel=0.02)
    assert estimate("finetune.steps=8") - estimate() == pytest.approx(one, rel=0.3)

    before = size(job.output)
    promised = json.loads(job.sla2("clean", job.output, "--dry-run", "--json"))["bytes"]
    assert size(job.output) == before
    assert "Freed" in job.sla2("clean", job.output)
    assert before - size(job.output) == promised > 2 * one and saved_steps(job) == [6]
    assert "resuming after step 6" in job.run("finetune.steps=7", engine=True)
    job.sla2("clean", job.output, "--all")
    assert saved_steps(job) == [] and "] step " not in job.run("finetune.steps=7", engine=True)
    shutil.rmtree(job.output / "model")
    assert "no whole result" in job.sla2("clean", job.output, status=2)


def test_on_a_cluster_an_edited_job_takes_over_from_the_running_one(job, build, tmp_path):
    endless = ["--set=finetune.steps=1000000", "--set=finetune.checkpoint_every=1000000", "--set=evaluate.skip=true"]
    endless += ["--set=finetune.keep_checkpoints=3"]
    with Cluster(build, tmp_path / "cluster") as cluster:
        cluster.start_worker(slots=1)
        first = cluster.submit(job.file, *endless)
        (activity,) = eventually(
            lambda: [
                one for one in job.report().get("activities", []) if "seconds_left" in one and one["task"] == "finetune"
            ]
        )
        assert activity["state"] == job.report()["state"] == "running" and "Last update" in page_of(job)
        assert "--replace" in cluster.sla2("submit", job.file, *endless, status=2).stderr

        second = cluster.submit(job.file, *endless, "--set=finetune.learning_rate=1e30", "--replace")
        cluster.sla2("wait", "week", status=1)
        assert json.loads(cluster.sla2("show", first[:6], "--json").stdout)["state"] == "cancelled"
        assert json.loads(cluster.sla2("show", "week", "--json").stdout)["id"] == second
        assert "training diverged" in cluster.sla2("list").stdout
        stopped = job.report()["changes"][-1]["step"]
        assert saved_steps(job) == [2, 4, 6, stopped]
        assert [step["learning_rate"] for step in job.steps("finetune")[stopped - 1 : stopped + 1]] == [1e-2, 1e30]

        cluster.sla2("wait", cluster.submit(job.file, f"--set=finetune.steps={stopped + 1}", f"--from-step={stopped}"))
        assert job.steps("finetune")[-1]["learning_rate"] == 1e-2
