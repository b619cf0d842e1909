"""What a job does when its inputs, its products or its evaluation have changed, or a part of it fails."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
import torch
from huggingface_hub import snapshot_download
from safetensors.torch import load_file, save_file

from support.jobs import MPIRUN, JobFolder

STORED = Path(__file__).parent / "formats/version-1"
WEIGHTS = "transformer/diffusion_pytorch_model.safetensors"

# The base is a converted model of 8 channels, whose router is for 50%.
JOB = """\
threads: 1
model: {base: base, text_encoder: google/flan-t5-small}
data: {path: clips, size: 144x128, frames: 5}
calibrate: {sparsity: 0.5, steps: 2, holdout_inputs: 1}
finetune: {steps: 4, batch: 1, learning_rate: 1e-2, checkpoint_every: 2, lora: {rank: 2}}
evaluate: {timesteps: 1, steps: 1}
"""


@pytest.fixture(scope="module")
def finished(build, tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    shutil.copytree(STORED / "clips", folder / "clips")
    shutil.copytree(STORED / "out/model", folder / "base")
    job = JobFolder(build, folder, JOB)
    job.log = job.run(engine=True)
    return job


@pytest.fixture
def job(finished, tmp_path):
    return finished.copy_to(tmp_path)


@pytest.fixture
def fresh(job):
    shutil.rmtree(job.output)
    return job


def go_back_to_step_2(job):
    shutil.rmtree(job.output / "model")
    shutil.rmtree(job.output / "checkpoints/step-000004")
    (job.output / "tasks/finetune/result.json").unlink()


def alter(file):
    """Changes the last number of a safetensors file, which stays valid."""
    data = bytearray(file.read_bytes())
    data[-3] ^= 1
    file.write_bytes(data)


def sides(job):
    manifest = json.loads((job.output / "tasks/prepare/dataset.json").read_text())
    return [{entry["name"] for entry in manifest[side]} for side in ("training", "held_out")]


def add_clip(job, name, hue):
    source = f"testsrc2=size=144x128:rate=16:duration=0.4,hue=h={hue}"
    clip = job.file.parent / "clips" / f"{name}.mp4"
    subprocess.run(["ffmpeg", "-nostdin", "-v", "error", "-f", "lavfi", "-i", source, clip], check=True)
    clip.with_suffix(".txt").write_text(f"Hue {hue}.")


def test_a_failing_evaluation_leaves_a_model_and_may_be_changed_or_skipped(fresh):
    process = fresh.start_until("job.json")
    (fresh.output / "samples").write_text("")
    assert process.wait(300) == 1
    assert (fresh.output / "model" / WEIGHTS).exists() and "evaluate" not in fresh.report()
    steps = fresh.steps()

    fresh.run("evaluate.skip=true", engine=True)
    assert "evaluate" not in fresh.report()
    fresh.run("evaluate.held_out_prompts=0", engine=True)
    assert fresh.report()["evaluate"]["tuned"] > 0
    assert fresh.steps() == steps


def test_other_prompts_are_sampled_and_the_earlier_videos_kept(job, finished):
    job.run("evaluate.prompts=[One., Two.]", engine=True)
    assert [sample["prompt"] for sample in job.report()["samples"]] == ["One.", "Two."]
    assert json.loads((job.output / "job.json").read_text())["evaluate"]["prompts"] == ["One.", "Two."]
    assert job.steps() == finished.steps()
    earlier = (finished.output / "samples/1-tuned.mp4").read_bytes()
    assert (job.output / "replaced/1-samples/1-tuned.mp4").read_bytes() == earlier


def test_operational_keys_make_nothing_stale_and_no_large_file_is_read_again(job, finished, tmp_path):
    assert "taking the digest of" in finished.log
    # The export of any other job links the cache's copy, which changes its stamp.
    encoder = f"model.text_encoder={tmp_path}/encoder"
    shutil.copytree(snapshot_download("google/flan-t5-small", local_files_only=True), tmp_path / "encoder")
    job.run(encoder, engine=True)
    operational = ["precision=bfloat16", "threads=2", "device=cpu", "finetune.checkpoint_every=3"]
    log = job.run(encoder, *operational, engine=True)
    assert log.count("has finished before") == 4 and "taking the digest of" not in log
    assert job.report() == finished.report()


@pytest.mark.parametrize("has_finished", [False, True])
def test_a_replaced_base_model_is_refused_until_it_is_back(job, finished, has_finished):
    if not has_finished:
        go_back_to_step_2(job)
        # Then nothing but the checkpoint knows.
        shutil.rmtree(job.output / "tasks/calibrate-0.5")
    base = job.file.parent / "base" / WEIGHTS
    alter(base)
    assert f"the base model, {base.parent}, is not the one" in job.run(status=2, engine=True)
    assert (job.output / "model").exists() == has_finished

    alter(base)
    job.run(engine=True)
    assert (job.output / "model" / WEIGHTS).read_bytes() == (finished.output / "model" / WEIGHTS).read_bytes()


@pytest.mark.parametrize("change", [alter, Path.unlink])
@pytest.mark.parametrize(
    "path",
    ["routers/0.5.safetensors", f"model/{WEIGHTS}", "model/sla2/router.safetensors", "lora.safetensors"]
    + ["samples/1-base.mp4", "samples/1-tuned.mp4", "vbench/base/1.mp4"],
)
def test_a_product_that_is_changed_or_missing_is_named_and_made_again(job, finished, path, change):
    change(job.output / path)
    log = job.run(engine=True)
    assert f"[warning] {job.output / path} " in log and "step 1 of" not in log
    assert (job.output / path).read_bytes() == (finished.output / path).read_bytes()
    assert "[warning]" not in job.run(engine=True)


def test_without_checkpoints_a_model_is_mended_from_its_weights_but_never_trained_over(job, finished):
    shutil.rmtree(job.output / "checkpoints")
    (job.output / "model/model_index.json").unlink()
    job.run(engine=True)
    assert (job.output / "model/model_index.json").exists()
    assert (job.output / "model" / WEIGHTS).read_bytes() == (finished.output / "model" / WEIGHTS).read_bytes()

    alter(job.output / "model" / WEIGHTS)
    assert "no checkpoint is left" in job.run(status=2, engine=True)
    assert not (job.output / "checkpoints").exists()


def test_a_router_that_came_out_differently_may_be_put_back(job, finished):
    shutil.rmtree(job.output / "tasks/calibrate-0.5/checkpoints")
    (job.output / "routers/0.5.safetensors").unlink()
    assert "the router, " in job.run("precision=bfloat16", status=2, engine=True)
    shutil.copy(finished.output / "routers/0.5.safetensors", job.output / "routers")
    assert "[warning]" not in job.run("precision=bfloat16", engine=True)


def test_no_file_that_export_did_not_write_passes_for_its_own(job):
    (job.output / "transformer.safetensors").write_text("other")
    shutil.rmtree(job.output / "checkpoints")
    alter(job.output / "lora.safetensors")
    assert "cannot be written again" in job.run("export.single_file=true", engine=True)
    assert "head.head.weight" in load_file(job.output / "transformer.safetensors")
    assert not (job.output / "lora.safetensors").exists()
    assert (job.output / "replaced/1-transformer.safetensors").read_text() == "other"


@pytest.mark.parametrize(("task", "status"), [("export", 0), ("finetune", 2)])
def test_a_lost_result_never_costs_a_model_that_has_no_checkpoint(job, finished, task, status):
    shutil.rmtree(job.output / "checkpoints")
    (job.output / f"tasks/{task}/result.json").unlink()
    assert "step 1 of" not in job.run(status=status, engine=True)
    assert (job.output / "model" / WEIGHTS).read_bytes() == (finished.output / "model" / WEIGHTS).read_bytes()


def test_a_variant_keeps_its_clips_sides_and_its_router_when_their_owner_leaves(job):
    a, b = (f"variants.{name}={{data.fps: 15, evaluate.skip: true}}" for name in "ab")
    job.run(a, b, engine=True)
    for number in range(6):
        add_clip(job, f"new-{number}", 40 * number + 20)
    job.run(a, b, engine=True)
    assert "step 1 of" not in job.run(b, engine=True)
    splits = [json.loads((job.output / f"variants/{name}/tasks/prepare/dataset.json").read_text()) for name in "ab"]
    assert splits[0] == splits[1]

    # Nobody is left to make it again but the variant itself, which now has other clips to learn from.
    (job.output / "variants/a/routers/0.5.safetensors").unlink()
    assert "the router, " in job.run(b, status=2, engine=True)
    assert (job.output / "variants/b/routers/0.5.safetensors").exists()


def test_a_clip_keeps_its_side(job):
    trained, (held_out,) = sides(job)
    clips = job.file.parent / "clips"
    (clips / held_out).rename(job.file.parent / held_out)
    assert "never changes sides" in job.run(status=2, engine=True)

    for number in range(8):
        add_clip(job, f"new-{number}", 40 * number + 20)
    renamed = min(trained)
    for ending in (".mp4", ".txt"):
        (clips / renamed).with_suffix(ending).rename(clips / f"renamed{ending}")
    job.run(engine=True)
    trained_now, (stand_in,) = sides(job)
    assert trained - {renamed} | {"renamed.mp4"} <= trained_now

    (job.file.parent / held_out).rename(clips / held_out)
    job.run(engine=True)
    assert sides(job) == [trained_now, {held_out, stand_in}]
    listed = subprocess.run([job.bin / "sla2", "data", job.file, "--json"], capture_output=True, check=True).stdout
    assert {clip["path"] for clip in json.loads(listed)["clips"] if clip["held_out"]} == {held_out, stand_in}


def test_variants_are_compared_on_the_clips_that_are_held_out_now(job, finished):
    (held_out,) = sides(job)[1]
    (job.file.parent / "clips" / held_out).unlink()
    add_clip(job, Path(held_out).stem, 123)
    log = job.run("variants.same={}", "variants.same.finetune.steps=1", engine=True)
    report = job.report()
    assert "evaluate runs again" in log and job.steps() == finished.steps()
    assert report["evaluate"]["base_full"] != finished.report()["evaluate"]["base_full"]
    assert report["variants"][0]["evaluate"]["base_full"] == report["evaluate"]["base_full"]


@pytest.mark.parametrize(("launcher", "rate", "steps"), [("coordinator", 1e30, 8), ("mpi", 1e30, 8), ("mpi", 1e40, 1)])
def test_a_failure_ends_only_the_tasks_that_need_its_result(fresh, launcher, rate, steps):
    """The job's own training diverges, and its variant would have taken the base model's loss from it."""
    settings = [f"finetune.learning_rate={rate}", f"finetune.steps={steps}", "finetune.lora=null", "calibrate=null"]
    settings += ["variants.sound.finetune={learning_rate: 1e-3, steps: 2}", "ranks=2", "parallel.shard=full"]
    command = [*MPIRUN, "2", *fresh.command(*settings, engine=True)] if launcher == "mpi" else fresh.command(*settings)
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1 and "diverged" in done.stderr, done.stderr
    assert not (fresh.output / "model").exists()
    assert (fresh.output / "variants/sound/model" / WEIGHTS).exists()
    assert fresh.report()["variants"][0]["evaluate"]["base_full"] > 0


def test_a_variant_keeps_its_own_router_when_the_job_takes_its_precision(job):
    narrow = "variants.narrow.precision=bfloat16"
    job.run(narrow, engine=True)
    own, jobs = (folder / "routers/0.5.safetensors" for folder in (job.output / "variants/narrow", job.output))
    assert own.read_bytes() != jobs.read_bytes()
    report = job.report()
    assert "[warning]" not in job.run(narrow, "precision=bfloat16", engine=True)
    assert job.report() == report


def test_a_converted_base_model_keeps_its_router(fresh):
    file = fresh.file.parent / "base/sla2/router.safetensors"
    generator = torch.Generator().manual_seed(0)
    router = {name: torch.randn(tensor.shape, generator=generator) for name, tensor in load_file(file).items()}
    save_file(router, file, {"format_version": "1", "sparsity": "0.5", "grid": "2x8x9"})
    still = ["calibrate=null", "finetune={steps: 1, batch: 1, learning_rate: 0, alpha_learning_rate: 0}"]

    def exported(*settings):
        shutil.rmtree(fresh.output, ignore_errors=True)
        log = fresh.run(*still, "evaluate.skip=true", *settings, engine=True)
        config = json.loads((fresh.output / "model/sla2/config.json").read_text())
        return log, config["sparsity"], load_file(fresh.output / "model/sla2/router.safetensors")

    log, sparsity, tensors = exported()
    assert sparsity == 0.5 and "[warning]" not in log
    assert all(torch.equal(tensors[name], tensor) for name, tensor in router.items())

    log, sparsity, tensors = exported("finetune.sparsity=0.7", "data.size=64x64")
    assert sparsity == 0.7 and "trained at a sparsity of 0.5" in log
    assert torch.equal(tensors["blocks.0.proj_q"], router["blocks.0.proj_q"])
    assert tensors["blocks.0.alpha_logit"].shape == (1, 1)
    assert "router is for another kind of attention" in exported("attention.method=sla")[0]


def test_a_job_that_asks_for_gpus_never_runs_on_processors(fresh, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    for engine in (False, True):
        assert "no GPU was found" in fresh.run("device=cuda", status=2, engine=engine)
    assert not fresh.output.exists()
