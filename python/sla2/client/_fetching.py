"""Brings back a job's files. The folder is laid out as by `sla2 fetch`, so either goes on where the other stopped."""

import fcntl
import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sla2.client._connection import Connection, Error, Refused

_PARTIALS = ".sla2-fetch"
_ORIGINS = ".sla2-fetched"
_REPORT = "report.html", "report.json", "metrics.jsonl"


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


def _go_on(connection: Connection, job: str, file: Any, partials: Path) -> Path:
    """Completes the file's partial copy. If the cluster has a later version by now, `file` becomes that."""
    while True:
        partial = partials / _partial_name(file)
        with partial.open("ab") as output:
            if output.tell() >= file.size:
                os.fsync(output.fileno())
                return partial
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


def fetch(connection: Connection, job: str, folder: Path, parts: Sequence[str]) -> list[Path]:
    if (folder / ".lock").exists():
        raise Refused(f"{folder} is the output folder of a job, whose results would be overwritten; name another")
    files = _choose(connection, job, parts)
    places = [folder / file.path for file in files]
    entries = {file.path.partition("/")[0] for file in files if not _is_here(folder / file.path, file)}
    origin = f"1 {connection.call('JobService/GetJob', id=job).status.output}\n".encode()
    for entry in sorted(entries):
        _check_may_change(folder, entry, origin)
    partials = folder / _PARTIALS
    partials.mkdir(parents=True, exist_ok=True)

    def bring(file: Any, place: Path) -> None:
        partial = connection.persist(lambda: _go_on(connection, job, file, partials))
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
        for file, place in zip(files, places, strict=True):
            if not _is_here(place, file):
                bring(file, place)
        shutil.rmtree(partials, ignore_errors=True)
    return places
