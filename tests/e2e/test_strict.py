"""The engine on the strict stand-in for a GPU, where it takes every path that it would take on one."""

import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from safetensors.torch import load_file

from support import strict
from support.jobs import MPIRUN, JobFolder, descendants

LAYERS = 2
# 180 tokens: both kinds of block end ragged, and 1 of the 3 key blocks is kept.
JOB = """\
threads: 1
model: {{base: {folder}/base, sampling: {{steps: 2}}}}
data: {{path: {folder}/clips, cache: {folder}/cache, size: 96x96, frames: 17, holdout: 0.2}}
finetune: {{sparsity: 0.6, steps: 2, batch: 3, learning_rate: 1e-3}}
evaluate: {{timesteps: 1, held_out_prompts: 0}}
"""
LORA = {"finetune.lora.rank": 4, "finetune.objective": "distill"}
FULL = {"parallel.shard": "full", "parallel.recompute": True}
OFFLOAD = {"parallel.offload": ["weights", "activations"]}


def variants(**changes):
    return "variants=" + json.dumps(changes)


def variant(job, name):
    other = JobFolder.__new__(JobFolder)
    other.output = job.output / "variants" / name if name else job.output
    return other


@pytest.fixture(scope="module")
def text(shared):
    """The base has Wan's own VAE and text encoder, narrowed."""

    def make(folder):
        from model import tiny_wan

        transformer = tiny_wan.dit(layers=LAYERS).requires_grad_(False)
        # Sharp attention and open gates make a fault in it show in the loss.
        for block in transformer.blocks:
            block.attn1.norm_q.weight *= 2
            block.scale_shift_table[:, 2] += 2
        tiny_wan.save_pipeline(folder / "base", transformer)
        (folder / "clips").mkdir()
        for pattern in ("testsrc2", "mandelbrot", "smptebars", "rgbtestsrc"):
            clip = folder / f"clips/{pattern}.mp4"
            source = ["-f", "lavfi", "-i", f"{pattern}=size=96x96:rate=16", "-frames:v", "20", "-pix_fmt", "yuv420p"]
            subprocess.run(["ffmpeg", "-nostdin", "-v", "error", *source, clip], check=True)
            clip.with_suffix(".txt").write_text(pattern)

    return JOB.format(folder=shared("strict", make))


@pytest.fixture
def job(build, text, tmp_path):
    return JobFolder(build, tmp_path, text)


@pytest.fixture(scope="module")
def twice(build, text, tmp_path_factory):
    """Runs a job on ranks of the stand-in, and in float32 on one processor."""

    def run(ranks, *settings, **variables):
        on_gpus, plain = (JobFolder(build, tmp_path_factory.mktemp("job"), text) for _ in range(2))
        on_gpus.log = strict.run(on_gpus, ranks, *settings, **variables)
        plain.run(f"ranks={ranks}", *settings, engine=True)
        return on_gpus, plain

    return run


def assert_alike(job, plain):
    """A router's gradient jumps when rounding moves one block, so its norm is left out."""
    assert [step["loss"] for step in job.steps()] == pytest.approx([step["loss"] for step in plain.steps()], rel=0.03)
    norms = [[step["grad_norm"] for step in one.steps() if step["stage"] != "calibrate"] for one in (job, plain)]
    assert norms[0] == pytest.approx(norms[1], rel=0.1)


@pytest.fixture(scope="module")
def every_stage(twice):
    """Two ranks share each model. They have no cache, and so encode the clips."""
    settings = ["data.cache=null", "data.frames=[17, 5]", "pretrain={steps: 2, batch: 2, learning_rate: 1e-4}"]
    settings += ["calibrate={sparsity: 0.6, steps: 2, holdout_inputs: 1}", "evaluate.held_out_prompts=1"]
    settings += [f"finetune.{key}" for key in ("ema=0.5", "holdout_every=2", "sample_every=2")]
    return twice(2, *settings, "parallel={shard: full, recompute: true, frozen_ranks: 2}")


def test_every_stage_follows_the_processor(every_stage):
    job, plain = every_stage
    assert job.report()["kernel"] == "cuda"
    assert "evaluate: rank 1 of 2 on cuda:1" in job.log and "calibrate-0.6: rank 1 of 2 on cuda:1" in job.log
    assert_alike(job, plain)
    for key in ("error_before", "error_top_k", "error_after"):
        assert job.report()["calibrate"][0][key] == pytest.approx(plain.report()["calibrate"][0][key], rel=0.05)
    for key in ("base_full", "base_sparse", "tuned"):
        assert job.report()["evaluate"][key] == pytest.approx(plain.report()["evaluate"][key], rel=0.02)
    assert job.report()["samples"][0]["psnr"] == pytest.approx(plain.report()["samples"][0]["psnr"], abs=3)
    assert all(list(job.output.glob(f"previews/{whose}-*/1.mp4")) for whose in ("base", "step"))


def test_a_rank_keeps_to_its_gpu_and_starts_each_task_with_an_empty_cache(every_stage):
    job, _ = every_stage
    for gpu in (0, 1):
        (task,) = strict.counts(job, "evaluate", gpu)
        assert task["gpus"] == [gpu] and task["reserved_at_start"] == 0


def test_a_calibration_step_keeps_its_budget(every_stage):
    job, _ = every_stage
    assert not strict.over_budget(job, "calibrate-0.6 step", host_waits=2 * LAYERS + 2, launches=900 * LAYERS)


def test_only_work_with_a_backward_pass_is_deterministic(every_stage):
    job, _ = every_stage
    # A block that is recomputed has no backward pass the first time.
    step = strict.counts(job, "pretrain step")[0]
    assert step["flash_attention"] == step["cudnn_attention"] == LAYERS
    assert strict.counts(job, "calibrate-0.6 step")[0]["cudnn_attention"] == LAYERS - 1
    assert not any("flash_attention" in line for line in strict.counts(job, "evaluate"))


def test_every_method_follows_the_processor(twice):
    methods = {name: {"attention.method": name} for name in ("full", "sla", "vsa", "vmoba")}
    methods["centroid"] = {"attention.tail": "centroid", "attention.order": "tiles"}
    methods["axial"] = {"attention.order": "axial", "attention.quantization": "fp8", "calibrate.router": "soft"}
    calibrate = "calibrate={sparsity: 0.6, steps: 1, holdout_inputs: 1}"
    job, plain = twice(1, calibrate, "finetune.steps=1", "finetune.batch=1", variants(**methods))
    for name in methods:
        assert_alike(variant(job, name), variant(plain, name))
    for name in ("sla", "vsa", "centroid", "axial"):
        assert not strict.over_budget(job, f"calibrate-0.6@{name} step", host_waits=10 * LAYERS)


@pytest.fixture(scope="module")
def every_gang(twice):
    """Two machines of two GPUs."""
    changes = {
        "optimizer": {"parallel.shard": "optimizer", "parallel.sequence": 2, "deterministic": False},
        "full": FULL,
        "hybrid": FULL | {"parallel.shard_ranks": 2},
        "teacher": FULL | {"parallel.sequence": 2, "finetune.objective": "distill", "finetune.guidance": 2},
        "lora": FULL | LORA | {"parallel.shard_ranks": 2, "finetune.base_bits": 8},
    }
    changes["offloaded"] = changes["lora"] | OFFLOAD
    job, plain = twice(4, "evaluate.skip=true", "finetune.batch=5", variants(**changes), SLA2_STRICT_MACHINE_GPUS="2")
    return job, plain, changes


def test_every_form_of_sharding_follows_the_processor(every_gang):
    job, plain, changes = every_gang
    for name in ("", *changes):
        assert_alike(variant(job, name), variant(plain, name))
    assert "flash_attention" not in strict.counts(job, "finetune@optimizer step")[0]


def test_a_training_step_keeps_its_budget(every_gang):
    """Each rank has two rounds of samples, and one of them ends with three ranks idle."""
    job, _, _ = every_gang
    for name in ("finetune", "finetune@hybrid", "finetune@offloaded"):
        assert not strict.over_budget(job, f"{name} step", host_waits=14, launches=1500 * LAYERS)


def test_sharding_within_machines_sends_one_gradient_between_them(every_gang):
    job, _, _ = every_gang
    weights = load_file(next((job.output / "model/transformer").glob("*.safetensors")))
    # Each GPU sends its half, in float32.
    budget = 1.02 * 4 * sum(tensor.numel() for tensor in weights.values()) / 2
    assert not strict.over_budget(job, "finetune@hybrid step", bytes_between_machines=budget)
    assert strict.over_budget(job, "finetune@full step", bytes_between_machines=budget)


def test_with_the_14b_jobs_five_rounds_that_is_under_a_fifth_of_the_bytes(job):
    settings = [
        "data={size: 32x32, frames: 1}",
        f"data.path={job.check()['job']['data']['path']}",
        "evaluate.skip=true",
    ]
    settings += [
        "attention.method=full",
        "finetune.steps=1",
        "finetune.batch=10",
        "parallel={shard: full, sequence: 2}",
    ]
    hybrid = variants(hybrid={"parallel.shard_ranks": 2})
    strict.run(job, 4, *settings, hybrid, SLA2_STRICT_MACHINE_GPUS="2", SLA2_KERNEL="composed")
    before, after = (
        sum(line["bytes_between_machines"] for line in strict.counts(job, f"{task} step"))
        for task in ("finetune", "finetune@hybrid")
    )
    assert 0 < after < before / 5


def test_stage_3_with_8_bit_linear_layers_follows_the_processor(twice):
    settings = ["finetune=null", "linear.quantization=int8", "evaluate.held_out_prompts=1"]
    settings += ["few_step={sparsity: 0.6, sampling_steps: 2, intervals: 8, steps: 3, batch: 3}"]
    lora = {"few_step.lora.rank": 4, "parallel.sequence": 2, "evaluate.skip": True} | OFFLOAD
    dmd2 = {"few_step.objective": "dmd2", "few_step.critic.updates": 2, "evaluate.skip": True}
    changes = variants(lora=lora, dmd2=dmd2, dmd2_lora=dmd2 | lora)
    job, plain = twice(2, *settings, "parallel={shard: full, recompute: true, frozen_ranks: 2}", changes)
    for name in ("", "lora", "dmd2", "dmd2_lora"):
        assert_alike(variant(job, name), variant(plain, name))
    assert job.report()["samples"][0]["psnr"] == pytest.approx(plain.report()["samples"][0]["psnr"], abs=3)
    assert strict.counts(job, "few_step step")[0]["launches_by_name"]["_int_mm"] > 0
    for task in ("few_step", "few_step@dmd2"):
        assert not strict.over_budget(job, f"{task} step", host_waits=20)


def weights_of(job):
    return {file.name: file.read_bytes() for file in max(job.output.glob("checkpoints/*")).glob("*.safetensors")}


def test_offloading_changes_no_bit_of_sharded_training(every_gang):
    job, _, _ = every_gang
    assert len(weights_of(variant(job, "lora"))) == 4
    assert weights_of(variant(job, "offloaded")) == weights_of(variant(job, "lora"))
    assert strict.counts(job, "finetune@offloaded step")[0]["bytes_to_host"] > 0


def test_one_gpu_distills_from_prompts_and_offloading_changes_no_bit(job):
    (job.file.parent / "prompts.txt").write_text("One.\nTwo.\n")
    settings = [
        "data.path=null",
        f"data.prompts={job.file.parent}/prompts.txt",
        "data.cache=null",
        "evaluate.held_out_prompts=1",
    ]
    settings += ["calibrate={sparsity: 0.6, steps: 1, holdout_inputs: 1}", "parallel.recompute=true"]
    settings += ["finetune={steps: 2, batch: 1, objective: distill, lora: {rank: 4}, learning_rate: 1e-3}"]
    outcomes = []
    for offload in ("null", "[weights, activations]"):
        shutil.rmtree(job.output, ignore_errors=True)
        strict.run(job, 1, *settings, f"parallel.offload={offload}")
        outcomes.append((job.outcome(), strict.counts(job, "finetune step")[0]))
    assert outcomes[0][0] == outcomes[1][0]
    (_, whole), (_, offloaded) = outcomes
    inputs = LAYERS * 180 * 128 * 4
    assert offloaded["bytes_to_host"] - whole["bytes_to_host"] == inputs
    assert offloaded["bytes_to_gpu"] - whole["bytes_to_gpu"] > 2 * inputs

    sample = [job.bin / "sla2", "sample", "--model", job.output, "--prompt", "One.", "--latents-out"]
    for name, flags in (("whole", []), ("offloaded", ["--offload"])):
        command = [*sample, job.file.parent / name, *flags]
        done = subprocess.run(command, env=strict.environment(job), capture_output=True, text=True)
        assert done.returncode == 0 and "on cuda:0" in done.stderr, done.stderr
    assert (job.file.parent / "whole").read_bytes() == (job.file.parent / "offloaded").read_bytes()


def test_a_killed_job_resumes_byte_for_byte_under_a_coordinator(job, monkeypatch):
    settings = [
        "ranks=2",
        "parallel.shard=full",
        "finetune.steps=4",
        "finetune.checkpoint_every=2",
        "evaluate.skip=true",
    ]
    strict.run(job, 2, *settings)
    expected = weights_of(job)
    shutil.rmtree(job.output)
    monkeypatch.setenv("SLA2_DEVICE", "strict")
    process = job.start_until("checkpoints/step-000002", job.command(*settings))
    process.kill()
    process.wait()
    saved = (job.output / "checkpoints/step-000002/checkpoint.json").stat()
    job.run(*settings)
    assert (job.output / "checkpoints/step-000002/checkpoint.json").stat().st_mtime_ns == saved.st_mtime_ns
    assert job.report()["kernel"] == "cuda" and weights_of(job) == expected


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_hung_gpu_ends_a_job_that_has_no_worker(job, ranks):
    command = strict.command(
        job, ranks, "finetune.steps=1000", "finetune.checkpoint_every=1", "parallel.timeout_seconds=8"
    )
    process = subprocess.Popen(command, env=strict.environment(job), stderr=subprocess.PIPE, text=True)
    while not any(job.output.glob("checkpoints/*")):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)
    os.kill(descendants(process.pid)[-1] if ranks > 1 else process.pid, signal.SIGUSR2)
    log = process.communicate(timeout=120)[1]
    assert process.returncode == 1, log
    assert "parallel.timeout_seconds: its GPU may hang" in log or "[error] NCCL's watchdog" in log


def test_ranks_do_not_share_a_gpu(job):
    assert "2 processes were started on 1 GPU" in strict.run(job, 2, status=2, SLA2_STRICT_GPUS="1")


def test_a_machine_without_gpus_does_not_hang_the_others(job):
    engine = job.command(engine=True)
    command = [*MPIRUN, "1", "-x", "SLA2_DEVICE=strict", *engine, ":", "-n", "1", *engine]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "process 1 finds no GPU, and others do" in done.stderr


def test_a_driver_that_is_too_old_is_no_reason_to_take_the_processor(job, build):
    old = {"LD_LIBRARY_PATH": str(build / "tests/fake_cuda"), "FAKE_CUDA_DEVICES": "1", "FAKE_CUDA_VERSION": "12080"}
    base = Path(job.check()["job"]["model"]["base"])
    sample = [job.bin / "sla2", "sample", "--model", base, "--prompt", "One.", "--out", job.file.parent / "one.mp4"]
    for command in (job.command(engine=True), sample):
        done = subprocess.run(command, env=os.environ | old, capture_output=True, text=True)
        assert done.returncode == 2 and "12.8" in done.stderr, done.stderr
    # A machine without GPUs may have such a driver all the same.
    done = subprocess.run(
        job.command("finetune=null", "evaluate=null", engine=True), env=os.environ | old | {"FAKE_CUDA_DEVICES": "0"}
    )
    assert done.returncode == 0
