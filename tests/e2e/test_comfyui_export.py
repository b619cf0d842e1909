"""A job's `export.comfyui`. tests/python/test_comfyui.py runs such files."""

import json

import torch
from comfyui_check.models import read_exported
from safetensors.torch import load_file

from support.jobs import JobFolder

JOB = """\
name: kites
ranks: 1
threads: 1
model: {{base: {base}, sampling: {{steps: 2}}}}
data: {{path: {clips}, size: 128x96, frames: 9, fps: 16, holdout: 0.2}}
finetune: {{sparsity: 0.6, steps: 1, batch: 1}}
few_step: {{intervals: 4, most_steps: 4, steps: 1, batch: 1}}
evaluate: {{timesteps: 2}}
export: {{comfyui: bfloat16}}
"""


def test_a_job_exports_for_comfyui_what_its_model_folder_has(build, wan22_base, clips, tmp_path):
    job = JobFolder(build, tmp_path, JOB.format(base=wan22_base("t2v"), clips=clips))
    job.run()
    model, comfyui = job.output / "model", job.output / "comfyui"
    for name, suffix in (("kites_high_noise.safetensors", ""), ("kites_low_noise.safetensors", "_2")):
        tuned = load_file(model / f"transformer{suffix}/diffusion_pytorch_model.safetensors")
        exported = read_exported(comfyui / "diffusion_models" / name)
        torch.testing.assert_close(
            *({k: x.bfloat16() for k, x in one.items()} for one in (exported, tuned)), rtol=0, atol=0
        )
        own = load_file(model / f"sla2{suffix}/router.safetensors") | load_file(
            model / f"intervals{suffix}.safetensors"
        )
        for_node = {key: x for key, x in load_file(comfyui / "sla2" / name).items() if not key.startswith("rows.")}
        torch.testing.assert_close(for_node, own, rtol=0, atol=0)
    nodes = json.loads((comfyui / "kites.json").read_text())["nodes"]
    values = {node["type"]: node["widgets_values"] for node in nodes}
    assert (values["EmptyHunyuanLatentVideo"], values["SLA2Schedule"]) == ([128, 96, 9, 1], [4])
    assert values["SamplerCustom"][-1] == 1
