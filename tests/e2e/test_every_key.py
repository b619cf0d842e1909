"""For each key of the schema, a change redoes what it affects and no more, and `sla2 check` says so beforehand.

What each key affects is stated here, and not read from the schema's own rules.
"""

import functools
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import torch
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet
from safetensors.torch import save_file

from support.jobs import JobFolder

HERE = Path(__file__).parent
STORED = HERE / "formats/version-1"

SIGMA = "sigma: {min: 0.1, max: 0.9, mean: 1, width: 1}, shift: 2, timesteps: logit_normal"
COMMON = f"""\
threads: 1
data: {{path: clips, size: 64x64, frames: 5}}
calibrate: {{sparsity: [0.3, 0.5, 0.7], steps: 1, holdout_inputs: 1, {SIGMA}}}
evaluate: {{timesteps: 1, steps: 1, guidance: 2}}
"""
JOBS = {
    "new": f"""{COMMON}
model: {{new: {{dim: 8, heads: 1, layers: 1}}, vae: pixels, text_encoder: google/flan-t5-small}}
pretrain: {{steps: 1, batch: 1, {SIGMA}}}
finetune: {{sparsity: 0.5, steps: 1, batch: 1, lora: {{rank: 2}}, {SIGMA}}}
""",
    "distilled": f"""{COMMON}
model: {{base: base, text_encoder: google/flan-t5-small}}
finetune: {{sparsity: 0.5, steps: 1, batch: 1, objective: distill, guidance: 2}}
""",
    "prompted": """\
threads: 1
model: {base: base, text_encoder: google/flan-t5-small, sampling: {steps: 1}}
data: {prompts: prompts.txt, size: 64x64, frames: 5}
finetune: {steps: 1, batch: 1}
evaluate: {skip: true}
""",
    "shortened": """\
threads: 1
model: {base: base, text_encoder: google/flan-t5-small, loras: [one.safetensors]}
data: {path: clips, size: 64x64, frames: 5}
few_step: {sampling_steps: 2, intervals: 12, steps: 1, batch: 1, lora: {rank: 2}}
evaluate: {steps: 1}
""",
    "matched": """\
threads: 1
model: {base: base, text_encoder: google/flan-t5-small}
data: {path: clips, size: 64x64, frames: 5}
few_step: {objective: dmd2, sampling_steps: 2, steps: 1, batch: 1, critic: {updates: 1, sigma: {mean: 1}}}
evaluate: {steps: 1}
""",
    "experts": """\
threads: 1
model: {base: high, low_noise: low, vae: pixels, text_encoder: google/flan-t5-small, loras: [one.safetensors]}
data: {path: clips, size: 64x64, frames: 5}
finetune: {steps: 1, batch: 1, objective: distill, guidance: 4}
evaluate: {timesteps: 1, steps: 1}
""",
    "recorded": "threads: 1\ncalibrate: {recordings: recordings, sparsity: 0.5, steps: 1}\n",
}

LEVELS = ["calibrate-0.3", "calibrate-0.5", "calibrate-0.7"]
NOTHING = {}
EVALUATION = {"evaluate": "redone"}
RESULTS = EVALUATION | {"export": "redone"}
TUNING = RESULTS | {"finetune": "redone"}
ROUTING = TUNING | dict.fromkeys(LEVELS, "redone")
SHORTENING = RESULTS | {"few_step": "redone"}
ALL = ROUTING | {"pretrain": "redone"}
EXPERTS = RESULTS | dict.fromkeys(["finetune-high_noise", "finetune-low_noise"], "redone")

# A key that is not named here affects what its section does.
AFFECTS = {
    **dict.fromkeys(["name", "output", "ranks", "min_ranks", "threads", "priority", "precision", "device"], NOTHING),
    "deterministic": NOTHING,
    **dict.fromkeys(["parallel", "data.cache", "calibrate.holdout", "evaluate.skip", "finetune.sample_every"], NOTHING),
    # These only move here, or get other clips for the steps to come.
    **dict.fromkeys(["data.path", "data.prompts", "model.text_encoder", "model.vae"], NOTHING),
    **dict.fromkeys(["seed", "model", "data", "pretrain"], ALL),
    **dict.fromkeys(["attention", "calibrate", "model.base"], ROUTING),
    **dict.fromkeys(["finetune", "linear", "attention.quantization", "attention.sparsity_per_layer"], TUNING),
    **dict.fromkeys(["few_step", "model.loras"], SHORTENING),
    **dict.fromkeys(["export", "model.sampling"], {"export": "continued"}),
    "evaluate": EVALUATION,
    "few_step.sampling_steps": EVALUATION | {"export": "continued"},
    **{f"model.sampling.{key}": EVALUATION | {"export": "continued"} for key in ("shift", "sampler", "sigmas")},
    "model.sampling.negative_prompt": TUNING,
    **dict.fromkeys(["model.boundary", "model.loras.expert", "model.sampling.low_noise_guidance"], EXPERTS),
    "model.low_noise": NOTHING,
    # It only says what the job meant before. Another kind has other tasks.
    "model.kind": NOTHING,
    "data.clips_per_prompt": {"finetune": "redone", "export": "redone"},
    "calibrate.sparsity": {"calibrate-0.9": "new"},
    "calibrate.recordings": {"calibrate-0.5": "redone"},
}
OF_ANY_STAGE_THAT_AFFECT_NOTHING = {"checkpoint_every", "keep_checkpoints", "holdout_every"}
# With one more step, training goes on under these.
OF_THE_OPTIMIZER = {
    "steps",
    "learning_rate",
    "alpha_learning_rate",
    "warmup_steps",
    "weight_decay",
    "max_grad_norm",
    "schedule",
}
GO_ON = {"few_step.midpoint", "few_step.critic.updates", "few_step.critic.learning_rate"}

# Where the next number, or another word, will not do. {0} is the job's folder.
VALUES = {
    "name": "other",
    "output": "{0}/out/.",
    "device": "cpu",
    "model.base": "{0}/other/model",
    "model.new.dim": 16,
    "model.vae": "{0}/base",
    "model.text_encoder": "{0}/out/model/text_encoder",
    "model.sampling.negative_prompt": "Blur.",
    "model.sampling.sigmas": "[1, 0.5]",
    "model.loras.path": "{0}/two.safetensors",
    "model.loras.strength": 0.5,
    "model.loras.expert": "low_noise",
    "model.kind": "wan21_t2v",
    "model.low_noise": "{0}/low-again",
    "model.boundary": 0.8,
    "few_step.most_steps": 6,
    "few_step.intervals": 8,
    "few_step.critic.learning_rate": 2e-5,
    "few_step.sampling_steps": 1,
    "data.path": "{0}/clips-again",
    "data.prompts": "{0}/prompts-again.txt",
    "data.cache": "{0}/other-cache",
    "data.size": "64x48",
    "data.frames": 1,
    "data.fps": 15,
    "data.encoding": "GBK",
    "calibrate.sparsity": "[0.3, 0.5, 0.7, 0.9]",
    "calibrate.recordings": "{0}/recordings-other",
    "calibrate.from": "{0}/other",
    "export.to": "{0}/copy",
    "finetune.sparsity": 0.7,
    "finetune.base_bits": 8,
    "finetune.from": "{0}/other/checkpoints/step-000001",
    "evaluate.prompts": "One.",
    "evaluate.prompts_file": "{0}/prompts.txt",
    "evaluate.negative_prompt": "Blur.",
}
JOB_FOR = {
    **dict.fromkeys(["model.base", "model.sampling.negative_prompt", "finetune.guidance"], "distilled"),
    **dict.fromkeys(["data.prompts", "data.clips_per_prompt"], "prompted"),
    "calibrate.recordings": "recorded",
    **{f"model.{key}": "experts" for key in ("low_noise", "boundary", "loras.expert", "sampling.low_noise_guidance")},
    **dict.fromkeys(["few_step", "model.loras.path", "model.loras.strength"], "shortened"),
    **dict.fromkeys(["few_step.critic", "few_step.pdd_steps"], "matched"),
}
# What the rules of a job ask for besides.
ALSO = {
    **{
        f"{stage}.timesteps": [f"{stage}.sigma=null"]
        for stage in ("pretrain", "calibrate", "finetune", "few_step.critic")
    },
    "few_step.pdd_steps": ["few_step.steps=3"],
    "few_step.objective": ["few_step.critic.updates=1"],
    "finetune.guidance": ["evaluate.guidance=null"],
    "min_ranks": ["ranks=2"],
    **dict.fromkeys(["parallel.sequence", "parallel.frozen_ranks"], ["ranks=2"]),
    "parallel.shard_ranks": ["parallel.shard=full"],
    "parallel.offload": ["parallel.recompute=true"],
    "model.base": ["evaluate.guidance=null", "finetune.guidance=null"],
}


def keys_of_the_schema():
    with tempfile.NamedTemporaryFile() as file:
        subprocess.run(["protoc", f"-I{HERE.parents[1]}/proto", f"-o{file.name}", "sla2/v1/job.proto"], check=True)
        (schema,) = FileDescriptorSet.FromString(file.read()).file
    sections = {message.name: message for message in schema.message_type}

    def walk(section, path):
        enums = {enum.name: enum for enum in (*schema.enum_type, *section.enum_type)}
        for field in section.field:
            kind = field.type_name.rpartition(".")[2]
            if kind in sections and kind != "Job":
                yield from walk(sections[kind], f"{path}{field.name}.")
            elif kind in enums:
                prefix = enums[kind].value[0].name.removesuffix("UNSPECIFIED")
                yield path + field.name, [value.name.removeprefix(prefix).lower() for value in enums[kind].value[1:]]
            elif kind != "Job":
                yield path + field.name, field.type

    return dict(walk(sections["Job"], ""))


KEYS = keys_of_the_schema()


def another_value(key, job):
    now = functools.reduce(lambda section, name: (section or {}).get(name), key.split("."), job)
    if isinstance(KEYS[key], list):
        return next(word for word in reversed(KEYS[key]) if word != now)
    if KEYS[key] == FieldDescriptorProto.TYPE_BOOL:
        return not now
    assert KEYS[key] != FieldDescriptorProto.TYPE_STRING, f"give {key} a value in VALUES"
    if KEYS[key] != FieldDescriptorProto.TYPE_DOUBLE:
        return (now or 1) + 1 if now != 0 else 1
    return 3 if now is None else now * 0.75 or 0.25


def nearest(table, key, default=None):
    """The entry of the key, or of the innermost of its sections that has one."""
    return table.get(key, nearest(table, key.rpartition(".")[0], default)) if key else default


def expectation(key):
    section, _, name = key.partition(".")
    if name in OF_ANY_STAGE_THAT_AFFECT_NOTHING:
        return NOTHING, []
    fates = nearest(AFFECTS, key)
    if key in GO_ON or (name in OF_THE_OPTIMIZER and section != "evaluate"):
        return fates | {task: "continued" for task in fates if task.startswith(section)}, [f"{section}.steps=2"]
    return fates, []


@pytest.fixture(scope="module")
def finished(build, tmp_path_factory):
    @functools.cache
    def job_of(name):
        folder = tmp_path_factory.mktemp(name)
        shutil.copytree(STORED / "out/model", folder / "base")
        for ending in ("", "-again"):
            shutil.copytree(STORED / "clips", folder / f"clips{ending}")
            shutil.copytree(folder / "base/transformer", folder / f"low{ending}")
            (folder / f"prompts{ending}.txt").write_text("One.\nTwo.\n")
        shutil.copytree(folder / "low", folder / "high")
        generator = torch.Generator().manual_seed(0)
        for recordings in ("recordings", "recordings-other"):
            (folder / recordings).mkdir()
            for number in range(2):
                tensors = {f"blocks.0.{part}": torch.randn(1, 256, 8, generator=generator) for part in "qkv"}
                save_file(tensors, folder / recordings / f"{number}.safetensors")
        for value, lora in enumerate(("one", "two")):
            save_file({"proj_out.diff_b": torch.full((64,), float(value))}, folder / f"{lora}.safetensors")
        job = JobFolder(build, folder, JOBS[name])
        job.run(engine=True)
        (folder / "other").symlink_to("out")
        job.settings = job.check()["job"]
        return job

    return job_of


def what_ran(log):
    """How each task began that did any work."""
    parts = re.split(r"\] (\S+): rank 0 of", log)[1:]
    return {
        task: "from a checkpoint" if "resuming after" in text else "anew"
        for task, text in zip(parts[::2], parts[1::2], strict=True)
        if task != "prepare" and "has finished before" not in text
    }


@pytest.mark.parametrize("key", KEYS)
def test_a_change_redoes_what_it_affects_and_no_more(finished, tmp_path, key):
    original = finished(nearest(JOB_FOR, key, "new"))
    job = original.copy_to(tmp_path)
    value = str(VALUES[key]).format(tmp_path) if key in VALUES else another_value(key, original.settings)
    fates, more = expectation(key)
    edit = [*more, *ALSO.get(key, []), f"{key}={value}"]
    if key.startswith("model.loras."):
        entry = {"path": str(tmp_path / "one.safetensors"), key.rpartition(".")[2]: VALUES[key]}
        edit = [f"model.loras=[{str(entry).replace('{0}', str(tmp_path))}]"]

    forecast = job.check(*edit)
    tasks = [task for task in forecast["tasks"] if task["fate"] != "kept" and task["stage"] != "prepare"]
    assert {task["name"]: task["fate"] for task in tasks} == fates
    trained = [task for task, fate in fates.items() if fate == "redone" and task not in RESULTS]
    assert sorted(forecast["discards"]) == sorted(trained)

    ran = what_ran(job.run(*edit, *(["--discard"] if trained else []), engine=True))
    resumes = {task for task, fate in fates.items() if fate == "continued" and task != "export"}
    assert ran == {task: "from a checkpoint" if task in resumes else "anew" for task in fates}
