"""Where a model's files are: within its folder, and on the Hugging Face Hub."""

import json
import os
import re
from pathlib import Path

CONFIG = "sla2/config.json"
ROUTER = "sla2/router.safetensors"
SAMPLING = "sampling.json"
SCHEDULER = "scheduler/scheduler_config.json"
INTERVALS = "intervals.safetensors"
TRANSFORMER = "transformer"

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


def model_around(weights: Path) -> Path:
    """The folder that has the router of the transformer in `weights`. A transformer by itself has it inside."""
    return weights.parent if weights.name == TRANSFORMER else weights


def weights_in(model: Path) -> Path:
    return model / TRANSFORMER if (model / TRANSFORMER).is_dir() else model


def _is_converted(model: Path) -> bool:
    """With full attention there is no router, but there may be few steps or 8-bit linear layers."""
    if (model / CONFIG).is_file():
        return True
    return (model / SAMPLING).is_file() and json.loads((model / SAMPLING).read_text()).get("format_version") != 1


def _download(name: str) -> Path:
    # It comes with diffusers, and the operator alone must import without either.
    from huggingface_hub import snapshot_download
    from huggingface_hub.errors import HFValidationError

    try:
        return Path(snapshot_download(name, allow_patterns=[CONFIG, ROUTER, SAMPLING, INTERVALS]))
    except (OSError, HFValidationError) as error:
        message = f"There is no folder {Path(name).absolute()}, nor could {name} be had from the Hugging Face Hub"
        raise FileNotFoundError(f"{message}: {error}") from error


def find_model(path: str | os.PathLike[str]) -> Path:
    """A local folder with the model's small files. As in diffusers, a folder comes before a name on the Hub."""
    folder = Path(path)
    if folder.is_dir():
        model = folder if _is_converted(folder) else model_around(folder)
    elif folder.exists():
        raise NotADirectoryError(f"{folder} is a file; give the model folder of a finished job")
    elif isinstance(path, str) and _HUB_NAME.fullmatch(path):
        model = _download(path)
    else:
        raise FileNotFoundError(f"There is no folder {folder.absolute()}")
    if not _is_converted(model):
        raise FileNotFoundError(f"{os.fspath(path)} has no {CONFIG}; give the model folder of a finished job")
    return model
