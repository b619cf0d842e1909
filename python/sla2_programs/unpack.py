#!/usr/bin/env python3
"""Turns the Parquet tables and tar archives in a folder, such as a WebDataset, into clips and captions beside them.

An archive becomes a folder of its name. A folder's Parquet tables become one metadata.jsonl, and the clips that they
hold a folder for each table. Nothing is replaced or deleted, and a second run passes over what has its result.
"""

import argparse
import datetime
import json
import os
import re
import shutil
import sys
import tarfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

ARCHIVE = re.compile(r"(.+)\.(?:tar|tar\.gz|tgz)", re.IGNORECASE)
OTHER_SPLIT = re.compile(r"(?:test|val|valid|validation|eval)[-_.]", re.IGNORECASE)
# WebDataset names a sample's files by its key and a field: 0001.video.mp4 goes with 0001.caption.txt.
MAIN_FIELD = re.compile(r"\.(?:video|image|caption|prompt|text)(?=\.\w+$)")
NAMES_A_VIDEO = re.compile(r"\.(?:mp4|mov|mkv|webm|avi)$", re.IGNORECASE)
VIDEOS = {".mp4": rb"....ftyp(?!avi)", ".mkv": rb"\x1a\x45\xdf\xa3", ".avi": rb"RIFF....AVI", ".gif": rb"GIF8"}
PICTURES = {".png": rb"\x89PNG", ".jpg": rb"\xff\xd8\xff", ".webp": rb"RIFF....WEBP", ".avif": rb"....ftypavi"}
# A cell with more is an embedding or the like.
MOST_NUMBERS = 100


class Refusal(Exception):
    pass


@contextmanager
def drafted(folder: Path) -> Iterator[Path]:
    """A hidden folder to fill, which then takes that name, unless it is empty."""
    draft = folder.with_name(f".{folder.name}.unpacking")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    try:
        yield draft
        # If it is there, a run that was cut short has finished this much.
        if any(draft.iterdir()) and not folder.exists():
            draft.rename(folder)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def unpack_archive(archive: Path, folder: Path) -> None:
    with drafted(folder) as draft, tarfile.open(archive) as members:
        for member in members:
            name = PurePosixPath(member.name)
            if name.is_absolute() or ".." in name.parts or not (member.isdir() or member.isfile() or member.islnk()):
                raise Refusal(f"it holds {member.name!r}, which is a link or a device, or leads out of its folder")
            if (contents := members.extractfile(member)) is None:
                continue
            file = draft / name.parent / MAIN_FIELD.sub("", name.name)
            file.parent.mkdir(parents=True, exist_ok=True)
            with (draft / name if file.exists() else file).open("xb") as copy:
                shutil.copyfileobj(contents, copy)
        # tarfile takes a damaged header for the end, where a whole archive has only zeros left.
        rest = iter(partial(members.fileobj.read, 1 << 20), b"")
        if {bool(block.strip(b"\0")) for block in rest} != {False}:
            raise Refusal("it is damaged or cut short")


def ending_of(contents: bytes) -> str | None:
    return next((ending for ending, start in (VIDEOS | PICTURES).items() if re.match(start, contents, re.DOTALL)), None)


def is_for_a_table(cell: Any) -> bool:
    """Text is, but not frames or embeddings, which would take a table past its limit."""
    numbers, rest = 0, [cell]
    while rest:
        value = rest.pop()
        if isinstance(value, list | tuple | dict):
            rest += value.values() if isinstance(value, dict) else value
        numbers += isinstance(value, int | float)
        if isinstance(value, bytes) or numbers > MOST_NUMBERS:
            return False
    return True


def to_record(row: dict[str, Any], number: int, draft: Path, folder_name: str) -> dict[str, Any]:
    """Writes the videos and pictures in a row to files. The record names them, and as `video` the one to train on."""
    record: dict[str, Any] = {}
    files: dict[str, str] = {}
    for index, (column, cell) in enumerate(row.items()):
        # Hugging Face's Video and Image have either.
        value = (cell["bytes"] or cell.get("path")) if isinstance(cell, dict) and "bytes" in cell else cell
        if isinstance(value, datetime.timedelta):
            record[column] = value.total_seconds()
        elif isinstance(value, bytes):
            if ending := ending_of(value):
                (draft / f"{number:06}-{index}{ending}").write_bytes(value)
                record[column] = files[column] = f"{folder_name}/{number:06}-{index}{ending}"
        elif is_for_a_table(value):
            record[column] = value
    if "txt" in record:
        record.setdefault("text", record.pop("txt"))
    videos = [file for file in files.values() if Path(file).suffix in VIDEOS]
    names_a_video = any(isinstance(value, str) and NAMES_A_VIDEO.search(value) for value in record.values())
    if videos:
        record["video"] = files.get("video", videos[0])
    elif files and not names_a_video:
        record["video"] = files.get("image", next(iter(files.values())))
    return record


def records_of(table: Path) -> Iterator[dict[str, Any]]:
    try:
        import pyarrow.parquet
    except ImportError:
        raise Refusal(f"Parquet needs pyarrow: {sys.executable} -m pip install pyarrow") from None
    with drafted(table.with_suffix("")) as draft:
        batches = pyarrow.parquet.ParquetFile(table).iter_batches(batch_size=16)
        for number, row in enumerate(row for batch in batches for row in batch.to_pylist()):
            yield to_record(row, number, draft, table.stem)
        if table.with_suffix("").exists() and not set(os.listdir(draft)) <= set(os.listdir(table.with_suffix(""))):
            raise Refusal(f"its clips belong in {table.stem!r}, which holds other files; rename that")


@contextmanager
def blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except (Refusal, OSError, EOFError, KeyError, ValueError, tarfile.TarError, zlib.error) as error:
        print(f"sla2-unpack: cannot unpack {str(file)!r}: {error}", file=sys.stderr)
        sys.exit(2)


def unpack_tables(tables: list[Path], listing: Path) -> None:
    draft = listing.with_name(f".{listing.name}.unpacking")
    with blaming(listing.parent), draft.open("w", encoding="utf-8") as lines:
        for table in tables:
            with blaming(table):
                lines.writelines(json.dumps(row, ensure_ascii=False, default=str) + "\n" for row in records_of(table))
    draft.rename(listing)


def unpack_folder(folder: Path, names: list[str]) -> int:
    """Returns the number of archives and tables that are in it."""
    packed = [name for name in names if ARCHIVE.fullmatch(name) or name.lower().endswith(".parquet")]
    tables = []
    for name in packed:
        archive = ARCHIVE.fullmatch(name)
        result = folder / (archive[1] if archive else "metadata.jsonl")
        if OTHER_SPLIT.match(name):
            print(f"passed over {str(folder / name)!r}, which is not for training")
        elif os.path.lexists(result):
            print(f"passed over {str(folder / name)!r}, since {result.name!r} is there; move that away to unpack it")
        elif archive:
            with blaming(folder / name):
                unpack_archive(folder / name, result)
            print(f"wrote {str(result)!r}")
        else:
            tables.append(folder / name)
    if tables:
        unpack_tables(tables, folder / "metadata.jsonl")
        print(f"wrote {str(folder / 'metadata.jsonl')!r}")
    return len(packed)


def main() -> None:
    parser = argparse.ArgumentParser(prog="sla2-unpack", description=__doc__)
    parser.add_argument("folder", type=Path, help="the job's data.path; its subfolders are unpacked too")
    root = parser.parse_args().folder
    found = 0
    seen = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        if os.path.realpath(folder) in seen:
            subfolders.clear()
            continue
        seen.add(os.path.realpath(folder))
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        found += unpack_folder(Path(folder), sorted(name for name in names if not name.startswith(".")))
    if found == 0:
        parser.error(f"{str(root)!r} is no folder with Parquet tables or tar archives")


if __name__ == "__main__":
    main()
