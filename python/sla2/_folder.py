"""Where a model's files are: within its folder, and on the Hugging Face Hub."""

import contextlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

SAMPLING = "sampling.json"
SCHEDULER = "scheduler/scheduler_config.json"
INDEX = "model_index.json"

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)


@dataclass(frozen=True)
class Part:
    """One of a model's transformers, and the paths of its files."""

    # Its folder, and its name in a pipeline.
    transformer: str
    config: str
    router: str
    intervals: str
    # What it is called in a model that has two.
    expert: str

    @property
    def files(self) -> tuple[str, ...]:
        return self.config, self.router, self.intervals

    def is_in(self, model: Path) -> bool:
        return any((model / name).is_file() for name in self.files)

    def weights_in(self, model: Path) -> Path:
        return model / self.transformer if (model / self.transformer).is_dir() else model


FIRST, SECOND = PARTS = tuple(
    Part(f"transformer{n}", f"sla2{n}/config.json", f"sla2{n}/router.safetensors", f"intervals{n}.safetensors", expert)
    for n, expert in (("", "the high-noise expert"), ("_2", "the low-noise expert"))
)
SMALL_FILES = (SAMPLING, *FIRST.files, *SECOND.files)


def part_named_by(weights: Path) -> Part | None:
    return next((part for part in PARTS if weights.name == part.transformer), None)


def model_around(weights: Path) -> Path:
    """The folder that has the router of the transformer in `weights`. A transformer by itself has it inside."""
    return weights.parent if part_named_by(weights) else weights


def _is_converted(model: Path) -> bool:
    """With full attention there is no router, but there may be few steps or 8-bit linear layers."""
    if any((model / part.config).is_file() for part in PARTS):
        return True
    return (model / SAMPLING).is_file() and json.loads((model / SAMPLING).read_text()).get("format_version") != 1


def _download(name: str) -> Path:
    # It comes with diffusers, and the operator alone must import without either.
    from huggingface_hub import snapshot_download
    from huggingface_hub.errors import HFValidationError

    # These serve only to check the pipeline, so a cache that lacks them will do offline.
    with contextlib.suppress(OSError, HFValidationError):
        snapshot_download(name, allow_patterns=[INDEX, *(f"{part.transformer}/config.json" for part in PARTS)])
    try:
        return Path(snapshot_download(name, allow_patterns=list(SMALL_FILES)))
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
        raise FileNotFoundError(f"{os.fspath(path)} has no {FIRST.config}; give the model folder of a finished job")
    return model
