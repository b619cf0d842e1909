"""However a job is interrupted, it ends with the bytes of an unbroken run."""

import json
import os
import shutil
import signal

import pytest


def test_killed_in_every_stage(job, unbroken):
    for checkpoint in [
        "tasks/pretrain/checkpoints/step-000005",
        "tasks/calibrate-0.8/checkpoints/step-000007",
        "checkpoints/step-000010",
    ]:
        process = job.start_until(checkpoint)
        process.kill()
        process.wait()
    assert not (job.output / "model").exists()
    job.run()
    assert job.outcome() == unbroken.outcome()


@pytest.mark.parametrize("request_to_stop", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_saves_first_and_loses_no_step(job, unbroken, request_to_stop):
    process = job.start_until("checkpoints/step-000010")
    process.send_signal(request_to_stop)
    assert process.wait(300) != 0
    before = job.steps("finetune")
    assert max(job.output.glob("checkpoints/*")).name == f"step-{len(before):06}"

    job.run()
    # A step that had been redone would have another time.
    assert job.steps("finetune")[: len(before)] == before
    assert job.outcome() == unbroken.outcome()


def test_a_killed_rank_is_replaced_without_help(job, unbroken):
    with job.frozen_at("checkpoints/step-000010") as (_, second):
        os.kill(second, signal.SIGKILL)
    assert [path.name[-2:] for path in job.output.glob("tasks/finetune/attempts/*")] == ["-2"]
    assert job.outcome() == unbroken.outcome()


def test_a_damaged_checkpoint_is_passed_over_by_name(job, unbroken):
    job.copy_output_of(unbroken)
    shutil.rmtree(job.output / "model")
    os.truncate(job.output / "checkpoints/step-000024/weights.safetensors", 1000)
    assert "step-000024: weights.safetensors does not match" in job.run()
    assert job.steps("finetune")[:20] == unbroken.steps("finetune")[:20]
    # Their times show that the new weights were evaluated anew.
    assert job.report()["samples"] != unbroken.report()["samples"]
    assert job.outcome() == unbroken.outcome()


def test_an_evaluation_keeps_what_it_has_finished(job, unbroken):
    job.copy_output_of(unbroken)
    result = job.output / "tasks/evaluate/result.json"
    partial = json.loads(result.read_text())
    del partial["samples"][0]["tuned"]
    result.unlink()
    (job.output / "samples/1-tuned.mp4").unlink()
    result.with_name("partial.json").write_text(json.dumps(partial))

    job.run(engine=True)
    # A video that had been made again would have another time.
    assert job.report()["samples"][0]["base"] == unbroken.report()["samples"][0]["base"]
    assert job.outcome() == unbroken.outcome()
    assert not result.with_name("partial.json").exists()


def test_a_finished_job_does_nothing_again(job, unbroken):
    job.copy_output_of(unbroken)
    shutil.rmtree(job.output / "checkpoints")
    job.run("ranks=1")
    assert job.steps() == unbroken.steps()
    assert not (job.output / "checkpoints").exists()


def test_a_rank_that_waits_for_its_gang_stops_at_once(job, build, tmp_path):
    engine = tmp_path / "engine"
    # The second rank of the first gang never arrives. An assignment's rank is its field 5.
    engine.write_text(f"""#!/bin/sh
if protoc --decode_raw < "$3" | grep -qx '5: 1'; then exec sleep 600; fi
exec {build}/bin/sla2-engine "$@"
""")
    engine.chmod(0o755)
    process = job.start_until("tasks/prepare/attempts/*/rendezvous", [*job.command(), "--engine", engine])
    process.terminate()
    assert process.wait(120) == 3
