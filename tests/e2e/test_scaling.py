"""Ways of splitting a job among ranks change its speed and memory, and nothing else."""

import json
import resource
import shutil
import signal
import subprocess

import pytest
import torch
from safetensors.torch import load_file

from support.jobs import MPIRUN, timeless


def assert_same_course(job, other):
    for stage in ("pretrain", "finetune"):
        for key, tolerance in (("loss", 1e-3), ("grad_norm", 2e-2)):
            expected = [step[key] for step in other.steps(stage)]
            assert [step[key] for step in job.steps(stage)] == pytest.approx(expected, rel=tolerance)
    assert timeless(job.report()["evaluate"]) == pytest.approx(timeless(other.report()["evaluate"]), rel=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        # A batch of 3 is uneven on the unbroken run's 2 ranks, and on these 2 groups. It leaves one of 4 ranks idle.
        ["ranks=1", "parallel.recompute=true"],
        ["ranks=4", "parallel.shard=optimizer", "parallel.shard_ranks=2", "parallel.frozen_ranks=3"],
        ["ranks=4", "parallel.shard=full", "parallel.sequence=2", "parallel.recompute=true"],
    ],
    ids=" ".join,
)
def test_other_gangs_give_the_same_losses(job, unbroken, settings):
    job.run(*settings)
    assert_same_course(job, unbroken)


def test_mpi_saves_on_a_signal_and_gives_the_same_losses(job, unbroken):
    """Three ranks share each sample's two heads."""
    command = [
        *MPIRUN,
        "3",
        *job.command("ranks=3", "parallel={shard: full, sequence: 3, frozen_ranks: 2}", engine=True),
        "--require-progress",
    ]
    process = job.start_until("checkpoints/step-000010", command)
    process.send_signal(signal.SIGUSR1)
    assert process.wait(300) == 3
    assert max(job.output.glob("checkpoints/*")).name == f"step-{len(job.steps('finetune')):06}"

    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stderr
    assert_same_course(job, unbroken)


def test_a_stop_with_nothing_new_to_keep_fails_where_progress_is_required(job, unbroken):
    """Slurm would otherwise queue the job again and again. It prepares as every run does, and its step never ends."""
    job.copy_output_of(unbroken)
    command = job.command("finetune.batch=65536", "--discard", "--require-progress", engine=True)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any("finetune: rank 0" in line for line in process.stderr)
        process.terminate()
        assert "stopped before any new work could be kept" in process.stderr.read()
    assert process.returncode == 1


def test_mpi_tells_a_fault_in_the_job_once(job):
    command = [*MPIRUN, "2", *job.command("finetune.stepz=1", engine=True)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2
    assert done.stderr.count("did you mean steps") == 1


def test_a_checkpoint_resumes_on_other_ranks_and_sharding(job, unbroken):
    job.copy_output_of(unbroken)
    for settings, files in [
        (["ranks=3", "parallel.shard=full"], 3),
        (["ranks=2", "parallel.shard=optimizer"], 2),
        (["ranks=1"], 1),
    ]:
        shutil.rmtree(job.output / "model")
        shutil.rmtree(job.output / "checkpoints/step-000024")
        resumed = int(max(job.output.glob("checkpoints/*")).name[5:])
        # The first step after resuming is saved, and is what the next gang finds.
        job.run(*settings, f"finetune.checkpoint_every={resumed + 1}")
        for checkpoint in job.output.glob("checkpoints/*"):
            assert len([*checkpoint.glob("weights*")]) == files
        assert_same_course(job, unbroken)


@pytest.mark.parametrize("lora", ["null", "{rank: 4, alpha: 8}"])
def test_a_sharded_job_with_every_option_resumes_byte_for_byte(job, lora):
    """Five clips in batches of three: step 10 is in the middle of an epoch."""
    settings = ["parallel.shard=full", "pretrain=null", "calibrate=null", "evaluate.held_out_prompts=0"]
    settings += [
        f"finetune.{setting}" for setting in ("ema=0.9", "schedule=cosine", "caption_dropout=30%", f"lora={lora}")
    ]
    job.run(*settings, "finetune.checkpoint_every=9")
    expected = job.outcome()
    shutil.rmtree(job.output)

    process = job.start_until("checkpoints/step-000009", job.command(*settings, "finetune.checkpoint_every=9"))
    process.kill()
    process.wait()
    job.run(*settings)
    assert job.outcome() == expected


BRIEF = ["pretrain.steps=2", "calibrate=null", "finetune.steps=2", "evaluate={timesteps: 1, held_out_prompts: 0}"]


def test_the_fastest_precision_is_bfloat16_where_the_kernels_multiply_in_it(job):
    log = job.run("precision=fastest", *BRIEF, engine=True)
    precision = "bfloat16" if job.report()["kernel"] in ("amx", "avx512_bf16") else "float32"
    assert f"the fastest precision is {precision}" in log
    steps = job.steps()
    shutil.rmtree(job.output)
    job.run(f"precision={precision}", *BRIEF, engine=True)
    assert [step["grad_norm"] for step in job.steps()] == [step["grad_norm"] for step in steps]


def test_the_estimate_for_the_fastest_precision_holds_for_either(job):
    """A 16-bit copy of the weights costs more than few tokens save, and less than many do."""
    larger = set()
    for sizes in (["model.new.dim=2048"], ["data.size=1280x720"]):
        gib = {
            p: job.check(f"precision={p}", *sizes)["memory_per_rank_gib"] for p in ("float32", "bfloat16", "fastest")
        }
        larger.add(max(("float32", "bfloat16"), key=gib.get))
        assert gib["fastest"] == max(gib["float32"], gib["bfloat16"])
    assert len(larger) == 2


def test_one_rank_without_fast_bfloat16_keeps_its_gang_in_float32(job, unbroken):
    """Ranks that disagreed would gather weights of two sizes. Only a processor with bfloat16 can show that."""
    rank = job.command("precision=fastest", "parallel.shard=full", *BRIEF, engine=True)
    command = [*MPIRUN, "1", *rank, ":", "-n", "1", "env", "SLA2_KERNEL=composed", *rank]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert job.steps()[0]["loss"] == pytest.approx(unbroken.steps()[0]["loss"], rel=1e-5)


def test_bfloat16_trains_float32_weights(job, unbroken):
    job.run("precision=bfloat16", "calibrate=null", "finetune.steps=2", "evaluate.steps=1", engine=True)
    expected = [step["loss"] for step in unbroken.steps("pretrain")]
    assert [step["loss"] for step in job.steps("pretrain")] == pytest.approx(expected, rel=1e-2)
    assert job.steps("pretrain")[0]["loss"] != pytest.approx(expected[0], rel=1e-7)
    weight = load_file(job.output / "model/transformer/diffusion_pytorch_model.safetensors")[
        "blocks.0.ffn.net.2.weight"
    ]
    assert weight.dtype == torch.float32 and not torch.equal(weight, weight.bfloat16().float())


def test_running_out_of_memory_names_the_settings_that_help(job):
    def limit_memory():
        resource.setrlimit(resource.RLIMIT_DATA, (3 << 30, 3 << 30))

    command = job.command("model.new.dim=16384", "model.new.heads=128", engine=True)
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=limit_memory)
    assert done.returncode == 1
    assert "pretrain ran out of memory" in done.stderr
    assert "parallel.recompute: true; parallel.shard: full" in done.stderr


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("wan-1.3b-480p", {"dim": 1536, "ffn_dim": 8960, "num_layers": 30}),
        ("wan-1.3b-4-steps", {"dim": 1536, "ffn_dim": 8960, "num_layers": 30}),
        ("wan-14b-720p", {"dim": 5120, "ffn_dim": 13824, "num_layers": 40}),
        ("wan22-t2v-a14b", {"dim": 5120, "ffn_dim": 13824, "num_layers": 40}),
        ("wan22-i2v-a14b", {"dim": 5120, "ffn_dim": 13824, "num_layers": 40, "in_dim": 36}),
        ("wan22-ti2v-5b", {"dim": 3072, "ffn_dim": 14336, "num_layers": 30, "in_dim": 48, "out_dim": 48}),
    ],
)
def test_the_papers_jobs_fit_80_gb_by_the_estimate(build, clips, tmp_path, request, name, config):
    for folder in ["high_noise_model", "low_noise_model"] if name.endswith("a14b") else ["transformer"]:
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "config.json").write_text(json.dumps(config))
    command = [build / "bin/sla2", "check", request.config.rootpath / f"configs/{name}.yaml", "--json"]
    command += [f"--set=model.base={tmp_path}", f"--set=data.path={clips}", f"--set=output={tmp_path}/out"]
    command += ["--set=data.prompts=null"]

    def check(*flags):
        return json.loads(subprocess.run([*command, *flags], capture_output=True, check=True).stdout)

    assert check()["memory_per_gpu_gib"] < 80e9 / 2**30
    assert check()["advice"] == []
    assert "parallel.recompute: true" in check("--set=parallel=null")["advice"][0]


def test_the_step_benchmark_times_each_kind_of_attention(build):
    command = [build / "bin/sla2", "bench", "step", "--grid=2x9x9", "--dim=64", "--heads=1", "--repeats=1", "--json"]
    rows = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["steps"]
    torch.ops.load_library(build / "lib/libsla2_ops.so")
    assert [row["kernel"] for row in rows] == ["dense", "composed", torch.ops.sla2.kernel()]
    assert all(row["seconds"] == pytest.approx(row["forward"] + row["backward"] + row["update"]) for row in rows)
