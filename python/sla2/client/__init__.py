"""Submits jobs to a coordinator, watches them and fetches their results. It needs no torch; see docs/python.md."""

import json
import os
import shutil
import subprocess
import sys
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from sla2.client import _fetching
from sla2.client._connection import Connection, Error, Refused

__all__ = ["Client", "Error", "JobFailed", "Refused"]

StrPath = str | os.PathLike[str]

_ENDED = "succeeded", "failed", "cancelled"
_POLL_SECONDS = 0.5
# The coordinator refuses more than 256 KiB, so a model given by mistake is not read whole.
_MOST_JOB_BYTES = 1 << 20


class JobFailed(Error):
    """The job failed or was cancelled. `status` is what Client.status() gives."""

    def __init__(self, status: dict[str, Any]) -> None:
        failures = [task["failure"]["message"] for task in status["tasks"] if task["state"] == "failed"]
        super().__init__(": ".join([f"job {status['id']} {status['state']}", *failures[:1]]))
        self.status = status


def _plain(field: Any, value: Any) -> Any:
    if field.enum_type:
        prefix = field.enum_type.values[0].name.removesuffix("UNSPECIFIED")
        return field.enum_type.values_by_number[value].name.removeprefix(prefix).lower()
    return _as_dict(value) if field.message_type else value


def _as_dict(message: Any) -> Any:
    """In the form of the commands' --json."""
    if message.DESCRIPTOR.full_name == "google.protobuf.Timestamp":
        return message.ToJsonString()
    result = {}
    for field in message.DESCRIPTOR.fields:
        value = getattr(message, field.name)
        if field.is_repeated:
            result[field.name] = [_plain(field, element) for element in value]
        elif message.HasField(field.name) if field.has_presence else value or not field.enum_type:
            result[field.name] = _plain(field, value)
    return result


def _to_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=os.fspath)


def _find_program() -> str:
    installed = Path(__file__).parents[1] / "bin"
    if program := shutil.which("sla2", path=installed) or shutil.which("sla2"):
        return program
    raise Error("an upload needs the program sla2, which is neither in this package nor on PATH")


class Client:
    """The arguments and their defaults are those of the commands' --coordinator, --credentials and --insecure.

    Once the coordinator has answered, a call outlasts an absence of `patience` seconds.
    """

    def __init__(
        self,
        coordinator: str | None = None,
        credentials: StrPath | None = None,
        *,
        insecure: bool = False,
        patience: float = 600,
    ) -> None:
        self._connection = Connection(coordinator, credentials, insecure, patience)

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def submit(
        self,
        job: Mapping[str, Any] | StrPath,
        settings: Mapping[str, Any] | None = None,
        *,
        upload: bool = False,
        discard: bool = False,
        from_step: int | None = None,
        replace: bool = False,
    ) -> str:
        """Queues a job file, or a dict with the keys of one, and gives the job's id.

        `settings` are as --set, such as {"finetune.steps": 500}, and the others as the flags of `sla2 submit`.
        Relative paths start at the file's folder, or for a dict at the working folder.
        """
        if isinstance(job, Mapping):
            file, text = None, _to_json({"name": "job", **job}).encode()
        else:
            file = Path(job).absolute()
            with file.open("rb") as stream:
                text = stream.read(_MOST_JOB_BYTES)
        folder = file.parent.resolve() if file else Path.cwd()
        overrides = [f"{key}={_to_json(value)}" for key, value in (settings or {}).items()]
        if upload:
            flags = [f"--set={override}" for override in overrides] + ["--discard"] * discard + ["--replace"] * replace
            flags += [] if from_step is None else [f"--from-step={from_step}"]
            return self._upload(file, text, folder, flags)

        request = {
            "file": {"name": file.name if file else "job", "text": text, "folder": str(folder), "overrides": overrides},
            "request_id": uuid.uuid4().hex,
            "rerun": {"discard": discard, "from_step": from_step} if discard or from_step is not None else None,
            "replace": replace,
        }
        while (answer := self._connection.call("JobService/SubmitJob", **request)).HasField("replacing"):
            self._await_end(answer.replacing, None)
        for warning in answer.warnings:
            warnings.warn(warning, stacklevel=2)
        return str(answer.id)

    def status(self, job: str) -> dict[str, Any]:
        """What `sla2 show --json` prints."""
        return dict(_as_dict(self._connection.call("JobService/GetJob", id=job, with_attempts=True).status))

    def wait(self, job: str, timeout: float | None = None) -> dict[str, Any]:
        """The status of a job that has succeeded. Raises JobFailed, or TimeoutError and leaves the job running."""
        self._await_end(job, timeout)
        if (status := self.status(job))["state"] != "succeeded":
            raise JobFailed(status)
        return status

    def cancel(self, job: str, *, force: bool = False) -> None:
        """Returns at once, while the ranks may still be saving."""
        self._connection.call("JobService/CancelJob", id=job, force=force)

    def metrics(self, job: str, variant: str | None = None) -> Iterator[dict[str, Any]]:
        """Each line of metrics.jsonl, from the first, until the job has ended. A step that is redone comes again."""
        path = f"variants/{variant}/metrics.jsonl" if variant else "metrics.jsonl"
        seen: set[bytes] = set()
        version, last_line, offset = None, b"", 0
        while True:
            status = self._brief_status(job)
            if variant and all(task["plan"].get("variant") != variant for task in status["tasks"]):
                raise Refused(f"job {job} has no variant {variant!r}")
            has_ended = status["state"] in _ENDED
            # Until then the folder may hold steps that this job is about to discard.
            has_begun = any(task["state"] == "succeeded" or "last_step" in task for task in status["tasks"])
            files = list(_fetching.list_files(self._connection, job, path)) if has_begun else []
            if files != version and files:
                version = files
                # The file is written anew each time, but mostly only grows.
                text = self._read(job, path, offset)
                if not text.startswith(last_line):
                    text, offset = self._read(job, path, 0), 0
                lines = text.splitlines(keepends=True)
                last_line = lines[-1] if lines else b""
                offset += len(text) - len(last_line)
                yield from (json.loads(line) for line in lines if line not in seen)
                seen.update(lines)
            if has_ended:
                return
            time.sleep(_POLL_SECONDS)

    def files(self, job: str, path: str = "") -> list[dict[str, Any]]:
        """The path, size and modified_at of each file in the job's output, or in a folder of it."""
        return [_as_dict(file) for file in _fetching.list_files(self._connection, job, path)]

    def fetch(self, job: str, folder: StrPath, *parts: str) -> list[Path]:
        """As `sla2 fetch`: by default the report, the samples and the model. Gives the files."""
        return _fetching.fetch(self._connection, job, Path(folder), parts)

    def _brief_status(self, job: str) -> Any:
        return _as_dict(self._connection.call("JobService/GetJob", id=job).status)

    def _await_end(self, job: str, timeout: float | None) -> None:
        start = time.monotonic()
        while (state := self._brief_status(job)["state"]) not in _ENDED:
            if timeout is not None and time.monotonic() - start >= timeout:
                raise TimeoutError(f"job {job} is still {state}")
            time.sleep(_POLL_SECONDS)

    def _read(self, job: str, path: str, offset: int) -> bytes:
        def read() -> bytes:
            responses = self._connection.stream("FileService/Fetch", id=job, path=path, offset=offset)
            return b"".join(response.piece for response in responses)

        return self._connection.persist(read)

    def _upload(self, file: Path | None, text: bytes, folder: Path, flags: list[str]) -> str:
        """Only the program knows which files make up a model or a set of clips."""
        command = [_find_program(), "submit", "--upload", *self._connection.flags, *flags, file or "/dev/stdin"]
        pipe = subprocess.PIPE
        told = []
        with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, stderr=pipe) as process:
            assert process.stdin and process.stdout and process.stderr
            try:
                with process.stdin:
                    process.stdin.write(b"" if file else text)
                for line in process.stderr:
                    told.append(line.decode(errors="replace"))
                    sys.stderr.write(told[-1])
                job = process.stdout.read().decode().strip()
            except BaseException:
                process.kill()
                raise
        if process.returncode == 0:
            return job
        start = max((index for index, line in enumerate(told) if line.startswith("sla2: ")), default=0)
        message = "".join(told[start:]).removeprefix("sla2: ").strip() or f"sla2 ended with {process.returncode}"
        raise (Refused if process.returncode == 2 else Error)(message)
