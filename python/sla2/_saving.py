"""Makes `save_pretrained` write the router too. A pipeline saves by its transformers', so only those are replaced."""

import contextlib
import functools
import inspect
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sla2._folder import FIRST, PARTS, SAMPLING, SMALL_FILES, Part, model_around, part_named_by
from sla2._operator import Quantization

Files = dict[str, bytes]


def read_files(model: Path, part: Part, quantization: Quantization) -> Files:
    """What is to be saved, by its path in a model. It is kept in memory, as the folder may be gone by then."""
    names = (part.router, SAMPLING, part.intervals)
    files = {name: (model / name).read_bytes() for name in names if (model / name).is_file()}
    if part.router not in files:
        return files
    config = json.loads((model / part.config).read_text()) | {"quantization": quantization}
    return files | {part.config: (json.dumps(config, indent=2) + "\n").encode()}


def _replace(path: Path, content: bytes) -> None:
    """By renaming, since the old file may be a link into another model or into the Hub's cache."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class _Saver:
    """Stands in for one transformer's `save_pretrained`. Unlike a closure, it follows the transformer into a copy."""

    def __init__(self, transformer: Any, files: Files, expert: Part | None) -> None:
        self.transformer = transformer
        self.files = files
        self.expert = expert
        self.shadowed = vars(transformer).get("save_pretrained")

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        # inspect.signature follows this name, and a pipeline passes only the options that it finds that way.
        return self.shadowed or functools.partial(type(self.transformer).save_pretrained, self.transformer)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(self.__wrapped__).bind(*args, **kwargs).arguments
        # Before the weights, whose saving may end by pushing the folder to the Hub.
        if given.get("is_main_process", True):
            self._save_files(Path(given["save_directory"]))
        return self.__wrapped__(*args, **kwargs)

    def _save_files(self, weights: Path) -> None:
        model, named, own = model_around(weights), part_named_by(weights), self.expert or FIRST
        if named not in (None, own) and not self.expert:
            # Without experts, that name is as good as any other.
            model = weights
        elif named not in (None, own):
            raise ValueError(f"This is {own.expert}, which belongs in {own.transformer}/ and not in {weights}")
        for name, content in self.files.items():
            _replace(model / name, content)
        # Those left by an earlier model would be taken for this one's. In a pipeline, each expert sees to its own.
        for name in {*(self.expert.files if self.expert and named else SMALL_FILES)} - self.files.keys():
            (model / name).unlink(missing_ok=True)
        for part in PARTS:
            with contextlib.suppress(OSError):
                (model / part.config).parent.rmdir()


def keep_on_saving(transformer: Any, files: Files, expert: Part | None) -> None:
    restore_saving(transformer)
    transformer.save_pretrained = _Saver(transformer, files, expert)


def restore_saving(transformer: Any) -> None:
    saver = transformer.save_pretrained
    if isinstance(saver, _Saver):
        del transformer.save_pretrained
        if saver.shadowed:
            transformer.save_pretrained = saver.shadowed
