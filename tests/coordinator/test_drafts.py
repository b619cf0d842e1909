"""Jobs that the coordinator resolves and checks, and what `sla2 submit --upload` sends. No job here runs."""

import json
import shutil
import sqlite3
import subprocess
import uuid
from contextlib import closing
from pathlib import Path

import pytest
from google.protobuf import json_format, message_factory

from sla2.client import Refused
from support.cluster import run_sla2
from support.ports import held_address
from support.site import open_site, tree, with_empty_folder, write

pytestmark = pytest.mark.filterwarnings("ignore:.*no worker offers one")

MODEL = Path(__file__).parents[2] / "examples/shapes/model"
CLIPS = {"a.mp4": b"a", "a.txt": b"One", "more/b.mp4": b"b", "more/b.txt": b"Two"}
JOB = {
    "model": {"base": "model"},
    "data": {"path": "clips", "size": "128x128", "frames": 5},
    "attention": {"quantization": "int8"},
    "calibrate": {"sparsity": "50%"},
    "finetune": {"steps": 40, "batch": 2, "learning_rate": 1e-5},
    "variants": {"short": {"finetune.steps": 20}},
}


@pytest.fixture(scope="module")
def site(build, tmp_path_factory):
    with open_site(build, tmp_path_factory.mktemp("site")) as site:
        yield site


def project(folder, job=JOB):
    """Gives the job file. Its model has no text encoder to read."""
    shutil.copytree(MODEL, folder / "model", ignore=shutil.ignore_patterns("*.safetensors"))
    write(folder / "clips", CLIPS)
    write(folder, {"job.yaml": json.dumps(job).encode()})
    return folder / "job.yaml"


def new_message(site):
    site.call("JobService/ListJobs")
    return message_factory.GetMessageClass(site.ann._connection._pool.FindMessageTypeByName("sla2.v1.Job"))()


def take_job(site, id):
    """The job as the workers would get it. It then gives its output folder up."""
    site.ann.cancel(id)
    with closing(sqlite3.connect(site.cluster.state / "state.db")) as database:
        ((spec,),) = database.execute("SELECT spec FROM jobs WHERE id = ?", [id])
    return json_format.Parse(spec, new_message(site))


def submit(site, user="ann", **fields):
    return site.call("JobService/SubmitJob", user, request_id=uuid.uuid4().hex, **fields)


def test_every_way_in_gives_the_job_that_check_prints(site, build, monkeypatch):
    file = project(site.home / "same")
    checked = json.loads(run_sla2(build, "check", "--json", file).stdout)
    expected = json_format.ParseDict(checked["job_message"], new_message(site))
    # It comes from the model's files.
    assert expected.model.sampling.steps == json.loads((MODEL / "sampling.json").read_text())["steps"]

    assert take_job(site, submit(site, job=expected).id) == expected
    assert take_job(site, submit(site, job=expected, is_draft=True).id) == expected
    assert take_job(site, site.ann.submit(file)) == expected
    monkeypatch.chdir(file.parent)
    assert take_job(site, site.ann.submit(JOB)) == expected
    assert (
        take_job(
            site, site.ann.submit(JOB | {"data": {"frames": 5}}, {"data.path": Path("clips"), "data.size": "128x128"})
        )
        == expected
    )

    # The job file is all that this machine has.
    elsewhere = site.folder / "job.yaml"
    paths = [
        f"--set={key}={file.parent / name}"
        for key, name in [("output", "runs/job"), ("model.base", "model"), ("data.path", "clips")]
    ]
    shutil.copy(file, elsewhere)
    flags = ["--coordinator", site.cluster.address, "--credentials", site.folder / "ann", *paths]
    command = with_empty_folder(site.root, [build / "bin/sla2", "submit", elsewhere, *flags])
    done = subprocess.run(command, capture_output=True, text=True)
    assert "so the cluster checks the job" in done.stderr and take_job(site, done.stdout.strip()) == expected
    done = subprocess.run([*command, f"--set=data.path={file.parent}/clps"], capture_output=True, text=True)
    assert done.returncode == 2 and "data.path: cannot read the folder" in done.stderr

    bare = {
        "model": {"base": str(file.parent / "model")},
        "data": {"path": str(file.parent / "clips"), "size": ["128x128"], "frames": [5]},
        "calibrate": {"sparsity": [0.5]},
    }
    answer = submit(site, job=bare)
    assert answer.output == str(site.home / "runs/job")
    assert take_job(site, answer.id).model == expected.model


def test_coordinator_reads_nothing_outside_the_owners_storage(site):
    """Each of these files is damaged, so a message would tell if it had been read."""
    for place in site.folder / "outside", site.root / "users/bob/theirs":
        write(place, dict.fromkeys(["config.json", "job.json", "caption.txt", "sampling.json"], b"{damaged"))
        for name, target in [
            ("model", "."),
            ("model/transformer/config.json", "config.json"),
            ("model/sampling.json", "sampling.json"),
            ("model/text_encoder/source.json", "config.json"),
            ("clips/a.txt", "caption.txt"),
            ("runs/job/job.json", "job.json"),
            ("runs/job/variants/short/job.json", "job.json"),
            ("other/job.json", "job.json"),
        ]:
            job = JOB | {"calibrate": {"from": "other"}} if name.startswith("other") else JOB
            file = project(site.home / uuid.uuid4().hex, job)
            link = file.parent / name
            link.parent.mkdir(parents=True, exist_ok=True)
            shutil.rmtree(link) if link.is_dir() else link.unlink(missing_ok=True)
            link.symlink_to(place / target)
            with pytest.raises(Refused, match=f"{name} leads (outside the|within a home that is not)"):
                site.ann.submit(file)

    hidden = f"{site.root}/users/bob/theirs\0/../../ann"
    with pytest.raises(Refused, match="model.base: .* holds a control character"):
        submit(site, job={"model": {"base": hidden}})
    with pytest.raises(Refused, match="few_step.sampling_steps: 0 is too small"):
        submit(site, job={"few_step": {"sampling_steps": 0}})
    with pytest.raises(Refused, match="job.yaml:1: sed: unknown key; did you mean seed"):
        submit(site, file={"name": "job.yaml", "text": b"sed: 1"})
    with pytest.raises(Refused, match="over 256 KiB"):
        submit(site, file={"text": b"#" * 2**19})


def weights_named(*names):
    header = json.dumps(dict.fromkeys(names, {"dtype": "F32", "shape": [0], "data_offsets": [0, 0]})).encode()
    return len(header).to_bytes(8, "little") + header


@pytest.mark.parametrize(
    ("base", "name", "target"),
    [
        ("m", "m/diffusion_models/more", "."),
        ("m", "m/unet", "."),
        ("m", "m/checkpoints", "."),
        ("m", "m/transformer", "."),
        ("m", "m/c.safetensors", "secret_a.safetensors"),
        ("m/w.safetensors", "m/clip", "."),
        ("m/w.safetensors", "m/clip/a/b", "."),
        ("m/w.safetensors", "m/umt5.safetensors", "secret_a.safetensors"),
        ("m/w.safetensors", "m/Wan2.1_VAE.pth", "secret_a.safetensors"),
    ],
)
def test_search_for_a_part_stops_at_a_link_out_of_the_storage(site, base, name, target):
    """Whatever lies beyond the link, the refusal is the same and names only the link."""
    transformer = weights_named("patch_embedding.weight", "time_projection.1.weight")
    encoder = weights_named("token_embedding.weight", "blocks.0.pos_embedding.embedding.weight")
    one_of_each = {"secret_a.safetensors": transformer, "secret_t5.safetensors": encoder}
    for place in site.folder / "outside", site.root / "users/bob":
        folder, beyond = site.home / uuid.uuid4().hex, place / uuid.uuid4().hex
        file = project(folder, JOB | {"model": {"base": base}})
        write(folder, {base: transformer} if base != "m" else {})
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).symlink_to(beyond / target)
        refusals = set()
        for files in {}, {"secret_a.safetensors": b"damaged"}, one_of_each, {"secret_b.safetensors": transformer}:
            write(beyond, files)
            with pytest.raises(Refused, match=f"{name} leads (outside the|within a home that is not)") as refusal:
                site.ann.submit(file)
            refusals.add(str(refusal.value))
        assert len(refusals) == 1 and "secret" not in refusals.pop()


def files_around(path, folder):
    """What was uploaded for a key, by its paths in the project."""
    (uploaded,) = [parent for parent in Path(path).parents if parent.parent.name == "inputs"]
    return set(tree(uploaded / folder.relative_to("/")))


def test_upload_takes_what_each_input_needs_and_nothing_twice(site, tmp_path):
    folder = tmp_path / "signs"
    table = b"file,caption\na.mp4,One\n../far/c.mp4,Three\n"
    settings = {"model": {"base": "model/transformer"}, "evaluate": {"prompts_file": "prompts.txt"}, "output": "../out"}
    file = project(folder, JOB | settings | {"variants": {"table": {"data.path": "clips/list.csv"}}})
    write(folder, {"prompts.txt": b"A sign", "far/c.mp4": b"c", "far/d.mp4": b"d", "model/.git/large": b""})
    write(folder / "clips", {"list.csv": table, ".DS_Store": b""})

    assert "finetune.steps" in site.sla2("submit", "--upload", file, "--set=finetune.steps=0", status=2).stderr
    assert (
        "no clips" in site.sla2("submit", "--upload", file, "--set=data.path=" + str(folder / "model"), status=2).stderr
    )
    assert not (site.home / "uploads").exists()

    first = site.sla2("submit", "--upload", "--json", file)
    job = take_job(site, json.loads(first.stdout)["id"])
    assert job.output == json.loads(first.stdout)["output"] == f"{site.home}/jobs{tmp_path}/out"
    assert files_around(job.model.base, folder) == {f"model/{name}" for name in tree(folder / "model")} - {
        "model/.git/large"
    }
    assert files_around(job.data.path, folder) == {f"clips/{name}" for name in [*CLIPS, "list.csv"]}
    assert files_around(job.variants[0].data.path, folder) == {"clips/list.csv", "clips/a.mp4", "far/c.mp4"}
    assert Path(job.evaluate.prompts_file).read_text() == "A sign"

    again = site.sla2("submit", "--upload", file)
    assert "sending" not in again.stderr and take_job(site, again.stdout.strip()) == job

    namesake = tmp_path / "elsewhere/signs"
    shutil.copytree(folder, namesake)
    write(namesake, {"clips/a.txt": b"Another"})
    edited = site.sla2("submit", "--upload", namesake / "job.yaml")
    assert [line.rpartition("; ")[2] for line in edited.stderr.splitlines() if "sending" in line] == ["sending 7 bytes"]
    assert take_job(site, edited.stdout.strip()).output == f"{site.home}/jobs{tmp_path}/elsewhere/out"
    assert not (tmp_path / "out").exists()

    # Python's client finds the same folder without an upload.
    inputs = {"model.base": job.model.base, "data.path": job.data.path, "evaluate": None, "variants": None}
    assert take_job(site, site.ann.submit(file, inputs)).output == job.output


def test_mistyped_path_is_bad_input_though_no_coordinator_answers(build, tmp_path):
    with held_address() as closed:
        flags = f"--coordinator={closed}", f"--set=data.path={tmp_path}/clps"
        told = run_sla2(build, "submit", project(tmp_path), *flags, status=2).stderr
    assert "no coordinator answers" in told and "data.path: cannot read the folder" in told


def test_coordinator_leaves_a_large_data_set_to_the_first_task(site):
    file = project(site.home / "large", JOB | {"data": JOB["data"] | {"path": "clips/metadata.csv"}})
    table, row = file.parent / "clips/metadata.csv", "absent.mp4," + "word " * 200 + "\n"
    table.write_text("video,caption\n" + row * 10)
    with pytest.raises(Refused, match=r"data\.path"):
        site.ann.submit(file)
    table.write_text("video,caption\n" + row * 17_000)
    site.ann.cancel(site.ann.submit(file))


def test_coordinator_leaves_a_large_list_of_prompts_to_the_workers(site):
    file = project(site.home / "talkative", JOB | {"evaluate": {"prompts_file": "prompts.txt"}})
    prompts = file.with_name("prompts.txt")
    too_long = "x" * 20_000
    prompts.write_text(too_long)
    with pytest.raises(Refused, match="put each prompt on its own line"):
        site.ann.submit(file)
    for more in "x" * 2**24, "\nx" * 300_000:
        prompts.write_text(too_long + more)
        site.ann.cancel(site.ann.submit(file))
    assert "put each prompt on its own line" in run_sla2(site.cluster.build, "check", file, status=2).stderr
