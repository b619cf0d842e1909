"""The commands other than run."""

import json
import re
import shutil
import subprocess

import pytest

from support.cluster import eventually, run_sla2
from support.fake_jobs import HOLD, progress
from support.ports import held_address


@pytest.mark.parametrize("program", ["sla2", "sla2-coordinator", "sla2-worker"])
def test_program_has_a_version_and_no_libtorch(build, program):
    path = build / "bin" / program
    assert re.fullmatch(rf"{program} \d+\.\d+\.\d+\n", subprocess.check_output([path, "--version"], text=True))
    libraries = subprocess.check_output(["ldd", path], text=True)
    assert "grpc" in libraries and "torch" not in libraries


@pytest.mark.parametrize("arguments", [[], ["launch"], ["check"], ["check", "missing.yaml"], ["check", "a", "--what"]])
def test_bad_usage_gives_status_2_and_no_result(build, arguments):
    result = run_sla2(build, *arguments, status=2)
    assert result.stderr and not result.stdout


def test_check_prints_the_job_its_tasks_and_its_memory(build, new_job):
    job = new_job()
    flags = ["--set", "calibrate.sparsity=[0.9, 0.95]", job.file, "--set", "seed=1", "--set=seed=7"]
    result = json.loads(run_sla2(build, "check", *flags, "--json").stdout)
    assert set(result) >= {"job", "tasks", "memory_per_rank_gib", "memory_per_gpu_gib", "flops_per_step", "advice"}
    assert result["job"]["seed"] == 7 and result["memory_per_rank_gib"] > 0
    assert [(task["name"], task["stage"], task["ranks"]) for task in result["tasks"]] == [
        ("calibrate-0.9", "calibrate", 1),
        ("calibrate-0.95", "calibrate", 1),
    ]
    assert re.search(r"^calibrate-0.95 +1 +200$", run_sla2(build, "check", *flags).stdout, re.MULTILINE)
    assert not job.output.exists()


def test_check_warns_of_levels_that_keep_the_same_number_of_blocks(build, new_job):
    def warnings(job, levels, *flags):
        told = run_sla2(build, "check", job.file, f"--set=calibrate.sparsity={levels}", *flags).stderr
        return re.findall(r"(\S*)calibrate.sparsity: (.*) keep the same number of blocks of (\d+) tokens", told)

    # Of ten blocks, these keep 5, 2, 2, 1 and 1.
    levels = [0.5, 0.75, 0.8, 0.9, 0.97]
    recorded = new_job()
    header = json.dumps({"blocks.0.k": {"dtype": "F16", "shape": [1, 640, 1], "data_offsets": [0, 1280]}}).encode()
    for file in recorded.file.parent.glob("inputs/*.safetensors"):
        file.write_bytes(len(header).to_bytes(8, "little") + header + bytes(1280))
    assert warnings(recorded, levels) == [("", "0.9, 0.97", "640"), ("", "0.75, 0.8", "640")]
    variant = "--set=variants={twins: {calibrate.sparsity: [0.9, 0.97]}}"
    assert warnings(recorded, [0.5, 0.8], variant) == [("variants.twins.", "0.9, 0.97", "640")]

    shape = ["--set=data.size=144x112", "--set=data.frames=17"]
    assert warnings(new_job(ranks=1), [0.6, 0.8, 0.9], *shape) == [("", "0.8, 0.9", "315")]


@pytest.mark.parametrize("command", ["check", "submit", "run"])
def test_missing_inputs_are_refused_before_any_work(cluster, new_job, command):
    job = new_job()
    shutil.rmtree(job.file.with_name("inputs"))
    assert f"{job.file}:1" in cluster.sla2(command, job.file, status=2).stderr
    assert not job.output.exists() and cluster.jobs() == []


def test_request_id_makes_submit_safe_to_repeat(cluster, new_job):
    job = new_job()
    printed = cluster.sla2("submit", job.file, "--request-id", "nightly").stdout
    assert re.fullmatch(r"[a-z0-9]{12}\n", printed)
    again = cluster.sla2("submit", job.file, "--request-id", "nightly", "--json").stdout
    assert json.loads(again) == {"id": printed.strip()}
    other = cluster.sla2("submit", job.file, "--request-id", "nightly", "--set", "seed=1", status=2)
    assert "was used before" in other.stderr


def test_tables_and_json_describe_a_running_job(cluster, new_job):
    cluster.start_worker(slots=2, name="gpu'; DROP TABLE workers; --")
    steps = [progress(1, 10), ["event", {"step": {"step": 3, "loss": 0.5}}], progress(3, 10), ["hold"]]
    id = cluster.submit(new_job({"*": steps}, name="手语 signs").file)
    eventually(lambda: "seconds_left" in cluster.task(id, "calibrate-0.97"))

    for command in ["list"], ["show", id]:
        assert re.search(
            r"手语 signs.*running.*3/10 steps, loss 0.5, \w+ left", cluster.sla2(*command).stdout, re.DOTALL
        )
    assert re.search(r"DROP TABLE workers; -- +127.0.0.1 +2 +1 +1 ", cluster.sla2("workers").stdout)
    (worker,) = cluster.workers()
    assert (worker["slots"], worker["busy_slots"], worker["leaving"]) == (2, 1, False)
    (job,) = cluster.jobs()
    assert (job["id"], job["state"], job["tasks_done"], job["tasks"]) == (id, "running", 0, 1)


def test_wait_shows_each_warning_once_even_after_the_end(cluster, new_job):
    cluster.start_worker(slots=2)
    script = {f"pretrain.1.{rank}": [["log", f"12:00:0{rank} [warning] slow"], ["log", "chatter"]] for rank in (0, 1)}
    job = new_job(script, ranks=2)
    id = cluster.submit(job.file)
    assert cluster.sla2("logs", "--follow", id).stdout.count("chatter") == 2

    result = cluster.sla2("wait", id)
    assert result.stderr.count("[warning] slow") == 1 and "chatter" not in result.stderr
    assert result.stdout == f"Output: {job.output}\n"
    assert json.loads(cluster.sla2("wait", id, "--json").stdout)["state"] == "succeeded"
    assert cluster.sla2("cancel", id).stdout == f"{id} succeeded\n"


def test_bash_completes_commands_flags_ids_and_workers(build, cluster, new_job):
    cluster.start_worker(name="node 7")
    id = cluster.submit(new_job().file)

    def completions(line):
        script = """eval "$("$0" completion bash)"; COMP_LINE=$1 COMP_POINT=${#1}; _sla2 "$0"
                    printf '%s\\n' "${COMPREPLY[@]}" """
        return subprocess.check_output(["bash", "-c", script, build / "bin/sla2", line], text=True).strip().splitlines()

    assert completions("sla2 s") == ["sample", "selftest", "show", "submit"]
    assert completions("sla2 users ") == ["add", "list", "remove", "set"]
    assert completions("sla2 users set alice --n") == ["--no-quota", "--new-token"]
    assert completions("sla2 logs --f") == ["--follow"]
    assert completions(f"sla2 pause --coordinator {cluster.address} ") == [id]
    assert completions(f"sla2 drain --coordinator {cluster.address} n") == ["node 7"]
    assert completions("sla2 run ") == completions("sla2 show --credentials ") == []


def test_wait_fails_for_a_cancelled_job(cluster, new_job):
    id = cluster.submit(new_job({"*": HOLD}).file)
    waiting = cluster.start_sla2("wait", id)
    assert waiting.stderr.readline() == "calibrate-0.97: waiting, needs 1 slot, and no worker offers one\n"
    cluster.sla2("cancel", id)
    assert "was cancelled" in waiting.stderr.read() and waiting.wait() == 1


def test_unknown_job_is_bad_input(cluster):
    for command in "show", "logs", "wait", "cancel", "pause", "resume":
        assert "there is no job 'nope'" in cluster.sla2(command, "nope", status=2).stderr
    assert "there is no worker 'nope'" in cluster.sla2("drain", "nope", status=2).stderr


def test_flag_beats_the_environment_and_an_absent_coordinator_is_named(cluster):
    with held_address() as address:
        result = cluster.sla2("list", "--coordinator", address, status=1)
    assert f"no coordinator answers at {address}: nothing listens there" in result.stderr


@pytest.mark.parametrize("command", ["bench", "data", "sample", "selftest"])
def test_engine_commands_go_to_the_engine_beside_the_cli(build, engine, tmp_path, command):
    (tmp_path / "bin").mkdir()
    shutil.copy(build / "bin/sla2", tmp_path / "bin")
    assert "sla2-engine is missing" in run_sla2(tmp_path, command, status=2).stderr
    shutil.copy(engine, tmp_path / "bin")
    arguments = [command, "--prompt", "a cat; $HOME", "--help"]
    assert json.loads(run_sla2(tmp_path, *arguments, status=7).stdout) == arguments
