import functools
import os
import subprocess

import pytest
import torch
from comfyui_check import models
from safetensors.torch import save_file

from model import tiny_wan
from python.sampling import PROMPT

# 9 frames of 320x192: 720 tokens, so 6 query blocks and 12 key blocks, the last of each ragged.
GRID = "3x12x20"


@pytest.fixture(scope="session")
def sla2(build):
    os.environ["SLA2_LIBRARY"] = str(build / "lib/libsla2_ops.so")
    import sla2

    return sla2


@pytest.fixture(scope="session")
def base(tmp_path_factory):
    """A small model's folder, and the WanPipeline that wrote it."""
    folder = tmp_path_factory.mktemp("base")
    transformer = tiny_wan.dit(heads=1, head_dim=128)
    with torch.no_grad():
        # Sharp attention and open gates make the choice of attention show in the result.
        for block in transformer.blocks:
            block.attn1.norm_q.weight *= 2
            block.scale_shift_table[:, 2] += 2
    return folder, tiny_wan.save_pipeline(folder, transformer)


@pytest.fixture(scope="session")
def export(build, tmp_path_factory):
    def run(base, *, text_encoder=None, codec=None, sparse=()):
        folder = tmp_path_factory.mktemp("export")
        tool = build / "tests/bin/sla2_export_model"
        subprocess.run([tool, base, folder, text_encoder or base, codec or base, *sparse], check=True)
        return folder

    return run


@pytest.fixture(scope="session")
def exported(base, export, tmp_path_factory):
    """The base model with a random router, exported for int8 at 75% sparsity."""
    torch.manual_seed(4)
    tensors = {}
    for layer in range(2):
        for name in ("proj_q", "proj_k"):
            tensors[f"blocks.{layer}.{name}"] = torch.eye(128) + 0.1 * torch.randn(1, 128, 128)
        tensors[f"blocks.{layer}.alpha_logit"] = 2 * torch.randn(1, 6)
    router = tmp_path_factory.mktemp("router") / "0.75.safetensors"
    save_file(tensors, router, {"format_version": "1", "sparsity": "0.75", "grid": GRID})
    return export(base[0], sparse=(router, "int8"))


@pytest.fixture
def sample(build, tmp_path):
    def run(model, flags, status=0):
        command = [build / "bin/sla2-engine", "sample", "--model", model, "--prompt", PROMPT, *flags.split()]
        process = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert process.returncode == status, process.stderr
        return process

    return run


@pytest.fixture(scope="session")
def converted(tmp_path_factory):
    """Gives the folder of a small converted model of a kind, which tests must not change."""

    @functools.cache
    def folder_of(kind, few_step):
        folder = tmp_path_factory.mktemp(kind)
        return models.write_model(folder, models.KINDS[kind], few_step, head_dim=64, text_dim=tiny_wan.TEXT_DIM)

    return lambda kind, few_step=False: folder_of(kind, few_step)
