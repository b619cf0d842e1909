"""Network mounts, as strict_mount.cpp stands in for them. No real NFS client has run these."""

import subprocess

import pytest

from support.cluster import PATIENCE, Cluster, eventually, run_sla2
from support.jobs import flags_of
from support.stores import files_below


@pytest.fixture
def mounted(build, environment, tmp_path):
    stand_in = build / "tests/lib/libstrict_mount.so"
    assert stand_in.exists()
    return environment | {"LD_PRELOAD": str(stand_in), "STRICT_MOUNT": str(tmp_path / "out")}


def test_each_rank_finds_what_others_have_just_published(build, environment, mounted, job_file, tmp_path):
    settings = [
        "ranks=2",
        "calibrate={sparsity: [0.3, 0.5, 0.7], steps: 1, holdout_inputs: 1}",
        "finetune.sparsity=0.5",
    ]
    settings += ["attention.sparsity_per_layer=true", "finetune.objective=distill", "finetune.guidance=2"]
    settings += ["parallel.shard=full", "evaluate={timesteps: 1, steps: 1}", f"export.to={tmp_path}/copy"]
    with Cluster(build, tmp_path / "cluster") as cluster:
        cluster.start_worker(slots=2, environment=mounted)
        flags = [*flags_of(settings), "--coordinator", cluster.address]
        job = run_sla2(build, "submit", job_file, *flags, env=environment).stdout.strip()
        cluster.sla2("wait", job, timeout=5 * PATIENCE)
        assert {task["attempt"] for task in cluster.show(job)["tasks"]} == {1}
    copy = files_below(tmp_path / "copy")
    assert copy.pop("sla2-export.json") and copy == files_below(tmp_path / "out/model")


def test_two_machines_never_both_hold_the_output_folder(build, mounted, job_file, tmp_path):
    command = [build / "bin/sla2-engine", job_file, "--set", "finetune.steps=1000000"]
    with subprocess.Popen(command, env=mounted) as first:
        try:
            eventually((tmp_path / "out/job.json").exists)
            assert "is in use" in run_sla2(build, "clean", tmp_path / "out", env=mounted, status=2).stderr
        finally:
            first.kill()


def test_a_mount_that_cannot_rename_folders_is_refused_before_any_work(build, mounted, job_file, tmp_path):
    mounted["STRICT_MOUNT_RENAMES_FILES_ONLY"] = "1"
    done = subprocess.run([build / "bin/sla2-engine", job_file], env=mounted, capture_output=True, text=True)
    assert done.returncode == 2 and "cannot rename folders" in done.stderr, done.stderr
    assert [entry.name for entry in (tmp_path / "out").iterdir()] == [".lock"]
