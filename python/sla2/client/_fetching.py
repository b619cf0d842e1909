"""Brings back a job's files. The folder is laid out as by `sla2 fetch`, so either goes on where the other stopped."""

import fcntl
import functools
import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sla2.client._connection import Connection, Error, Refused

_PARTIALS = ".sla2-fetch"
_ORIGINS = ".sla2-fetched"
_REPORT = "report.html", "report.json", "metrics.jsonl"
# The files of an exported model are right only together.
_IN_MODEL = re.compile("((variants/[^/]+/)?model)/")


def list_files(connection: Connection, job: str, path: str) -> Iterator[Any]:
    page = ""
    while True:
        listed = connection.call("FileService/ListFiles", id=job, path=path, page=page)
        yield from listed.files
        if not (page := listed.next_page):
            return


def _nanoseconds(file: Any) -> int:
    return int(file.modified_at.seconds * 10**9 + file.modified_at.nanos)


def _partial_name(file: Any) -> str:
    version = f"1 {file.size} {file.modified_at.seconds} {file.modified_at.nanos} {file.path}"
    return hashlib.sha256(version.encode()).hexdigest()


def _is_here(place: Path, file: Any) -> bool:
    return place.is_file() and (place.stat().st_size, place.stat().st_mtime_ns) == (file.size, _nanoseconds(file))


def _go_on(connection: Connection, job: str, file: Any, partials: Path) -> None:
    """Completes the file's partial copy. If the cluster has a later version by now, `file` becomes that."""
    while True:
        partial = partials / _partial_name(file)
        with partial.open("ab") as output:
            if output.tell() >= file.size:
                os.fsync(output.fileno())
                return
            for response in connection.stream("FileService/Fetch", id=job, path=file.path, offset=output.tell()):
                if response.HasField("file") and _partial_name(response.file) != partial.name:
                    partial.unlink()
                    file.CopyFrom(response.file)
                    break
                output.write(response.piece)


def _choose(connection: Connection, job: str, parts: Sequence[str]) -> list[Any]:
    files: dict[str, Any] = {}
    for part in parts or ("report", "samples", "model"):
        paths = _REPORT if part == "report" else ["" if part == "." else part.removesuffix("/")]
        found = {file.path: file for path in paths for file in list_files(connection, job, path)}
        if parts and not found:
            raise Refused(f"job {job} has no {part!r}")
        files |= found
    if not files:
        raise Refused(f"job {job} has nothing to fetch yet")
    for path, file in files.items():
        if file.HasField("refusal"):
            raise Refused(f"cannot fetch {path}: {file.refusal}")
        if {"", ".", ".."} & set(path.split("/")):
            raise Error(f"the coordinator names {path!r}, which would leave the folder")
    return [files[path] for path in sorted(files)]


def _check_may_change(folder: Path, entry: str, origin: bytes) -> None:
    """Otherwise a project's own model/ would be overwritten, or two jobs' models mixed."""
    record = folder / _ORIGINS / entry
    if os.path.lexists(folder / entry) and not (record.exists() and record.read_bytes() == origin):
        raise Refused(
            f"{folder / entry} did not come from this job's output, and would be overwritten; "
            "move it, or name another folder"
        )


def _check_no_leftovers(folder: Path, model: str, exported: Iterator[Any], asked: Sequence[Any]) -> None:
    """Each file of the model here must be the cluster's by the end. One that is not may be the user's, so it stays."""
    here = {str(path.relative_to(folder)) for path in (folder / model).rglob("*") if not path.is_dir()}
    here -= {file.path for file in asked} | {file.path for file in exported if _is_here(folder / file.path, file)}
    if leftovers := [path for path in here if "/." not in path]:
        raise Refused(
            f"{folder / min(leftovers)} is not of the job's present model, and would be mixed with it; "
            f"remove it or all of {folder / model}, or name another folder"
        )


def _fetch_files(connection: Connection, job: str, files: Sequence[Any], folder: Path) -> bool:
    """False if a model was exported anew meanwhile; none has changed here then."""
    missing = [file for file in files if not _is_here(folder / file.path, file)]
    entries = {file.path.partition("/")[0] for file in missing}
    origin = f"1 {connection.call('JobService/GetJob', id=job).status.output}\n".encode()
    for entry in sorted(entries):
        _check_may_change(folder, entry, origin)
    for model in sorted({found[1] for file in missing if (found := _IN_MODEL.match(file.path))}):
        _check_no_leftovers(folder, model, list_files(connection, job, model), files)
    partials = folder / _PARTIALS
    partials.mkdir(parents=True, exist_ok=True)

    def put_in_place(file: Any) -> None:
        partial, place = partials / _partial_name(file), folder / file.path
        os.utime(partial, ns=(_nanoseconds(file),) * 2)
        place.parent.mkdir(parents=True, exist_ok=True)
        partial.replace(place)

    with (partials / "lock").open("a") as lock:
        try:
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise Refused(f"another fetch is writing to {folder}") from None
        (folder / _ORIGINS).mkdir(exist_ok=True)
        for entry in entries:
            (partials / "origin").write_bytes(origin)
            (partials / "origin").replace(folder / _ORIGINS / entry)
        held_back = []
        for file in missing:
            listed = _partial_name(file)
            connection.persist(functools.partial(_go_on, connection, job, file, partials))
            if not _IN_MODEL.match(file.path):
                put_in_place(file)
            elif _partial_name(file) == listed:
                held_back.append(file)
            else:
                return False
        for file in held_back:
            put_in_place(file)
        shutil.rmtree(partials, ignore_errors=True)
    return True


def fetch(connection: Connection, job: str, folder: Path, parts: Sequence[str]) -> list[Path]:
    if (folder / ".lock").exists():
        raise Refused(f"{folder} is the output folder of a job, whose results would be overwritten; name another")
    while True:
        files = _choose(connection, job, parts)
        if _fetch_files(connection, job, files, folder):
            return [folder / file.path for file in files]
