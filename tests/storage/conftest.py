import json
import shutil
from pathlib import Path

import pytest
from huggingface_hub import hf_hub_download
from safetensors import safe_open
from safetensors.numpy import save_file

from support.stores import Server, sealed_environment

STORED = Path(__file__).parents[1] / "e2e/formats/version-1"


def write_text_encoder(folder):
    """The first layer of a real one, in two shards."""
    flan = Path(hf_hub_download("google/flan-t5-small", "spiece.model", local_files_only=True)).parent
    folder.mkdir()
    with safe_open(flan / "model.safetensors", "numpy") as file:
        rest = [name for name in file.offset_keys() if name.startswith(("encoder.block.0.", "encoder.final"))]
        shards = {"model-00001-of-00002.safetensors": rest, "model-00002-of-00002.safetensors": ["shared.weight"]}
        for shard, names in shards.items():
            save_file({name: file.get_tensor(name).astype("float16") for name in names}, folder / shard)
    weight_map = {name: shard for shard, names in shards.items() for name in names}
    (folder / "model.safetensors.index.json").write_text(json.dumps({"weight_map": weight_map}))
    (folder / "config.json").write_text(json.dumps(json.loads((flan / "config.json").read_text()) | {"num_layers": 1}))
    shutil.copyfile(flan / "spiece.model", folder / "spiece.model")


@pytest.fixture(scope="session")
def base(tmp_path_factory):
    """A tiny converted model that stands alone, with 38 MB of text encoder."""
    folder = shutil.copytree(STORED / "out/model", tmp_path_factory.mktemp("base") / "wan")
    write_text_encoder(folder / "text_encoder")
    return folder


@pytest.fixture(scope="session")
def clips():
    return STORED / "clips"


@pytest.fixture(scope="session")
def trap():
    with Server() as server:
        yield server


@pytest.fixture
def environment(trap, tmp_path):
    """For programs that must ask no other host, and no metadata service."""
    yield sealed_environment(trap, tmp_path)
    assert trap.requests == []


@pytest.fixture
def job_file(base, clips, tmp_path):
    """Its output is the folder out beside it."""
    (tmp_path / "job.yaml").write_text(f"""\
output: out
threads: 1
model: {{base: {base}}}
data: {{path: {clips}, size: 64x64, frames: 5}}
finetune: {{steps: 1, batch: 2}}
evaluate: {{skip: true}}
""")
    return tmp_path / "job.yaml"
