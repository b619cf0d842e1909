"""Samples and grades models from the same prompts and noise, and prints a table of all that the folder has.

The first model that a folder gets is the one that the others are held against. Run again, it resumes.
"""

import argparse
import json
import math
import os
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, fields
from pathlib import Path

import grade
import variety
import world
from grade import Marks

SLA2 = Path(__file__).resolve().parents[2] / "build/bin/sla2"
PROMPTS = Path(__file__).with_name("prompts.txt")
# A round has one video of each prompt.
ROUND = len(world.SCENES)
# No job of the example samples from these seeds, and the recipes were chosen on others.
FIRST_SEED = 1000


def grade_round(model: str, folder: Path, number: int) -> None:
    marks, videos = folder / f"{number}.json", folder / str(number)
    if marks.exists():
        return
    flags = [
        "--model",
        *shlex.split(model),
        f"--prompts={PROMPTS}",
        f"--out={videos}",
        f"--seed={FIRST_SEED + number * ROUND}",
    ]
    done = subprocess.run([SLA2, "sample", *flags], env=os.environ | {"OMP_NUM_THREADS": "1"}, capture_output=True)
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    marks.with_suffix(".draft").write_text(json.dumps([asdict(one) for one in grade.grade_folder(videos, PROMPTS)]))
    marks.with_suffix(".draft").replace(marks)


def marks_in(folder: Path) -> list[Marks]:
    marks: list[Marks] = []
    while (path := folder / f"{len(marks) // ROUND}.json").exists():
        marks += [Marks(**one) for one in json.loads(path.read_text())]
    return marks


def paired_difference(passes: list[bool], others: list[bool]) -> tuple[float, float, float]:
    """The difference of the shares over the videos that both have, and Agresti and Min's 95% interval for it."""
    pairs = list(zip(passes, others, strict=False))
    gained, lost, count = pairs.count((True, False)), pairs.count((False, True)), len(pairs) + 2
    reach = 1.96 * math.sqrt(gained + lost + 1 - (gained - lost) ** 2 / count) / count
    return (gained - lost) / len(pairs), (gained - lost) / count - reach, (gained - lost) / count + reach


def row_of(marks: list[Marks], first: list[Marks]) -> list[str]:
    passes = [one.passes for one in marks]
    low, high = grade.interval(sum(passes), len(passes))
    points = [100 * share for share in paired_difference(passes, [one.passes for one in first])]
    return [
        f"{sum(passes)} of {len(passes)}",
        f"{100 * sum(passes) / len(passes):.0f} ({100 * low:.0f} to {100 * high:.0f})",
        "" if marks is first else "{:+.0f} ({:+.0f} to {:+.0f})".format(*points),
        *(str(sum(not getattr(one, field.name) for one in marks)) for field in fields(Marks)),
    ]


def variety_in(folder: Path, marks: list[Marks], count: int) -> tuple[float, float, float]:
    """Of the first videos. Broken lattices are left out, since they would pass for variety."""
    paths = [folder / f"{i // ROUND}/{i % ROUND + 1}.mp4" for i, one in enumerate(marks[:count]) if one.whole]
    if len(paths) < 2:
        return math.nan, math.nan, math.nan
    return variety.summary([variety.traits_of(grade.read_video(path)) for path in paths])


def print_variety(folder: Path, rows: dict[str, list[Marks]]) -> None:
    count = min(map(len, rows.values()))
    print(f"\n| Pixels, in {count} videos | Motion | Variety in size | Variety in place |\n{'|---' * 4}|")
    figures = {name: variety_in(folder / name, marks, count) for name, marks in rows.items()}
    for name, own in figures.items():
        cells = [f"{x:.1f}, {x / first:.0%}" for x, first in zip(own, next(iter(figures.values())), strict=True)]
        print(f"| {name} | {' | '.join(cells)} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="gets the videos and their marks")
    parser.add_argument("models", nargs="*", metavar="NAME=MODEL", help="flags of `sla2 sample` may follow a model")
    parser.add_argument("--rounds", type=int, default=2, help=f"of {ROUND} videos")
    parser.add_argument("--variety", action="store_true", help="also compares motion and variety")
    parser.add_argument("--cores", type=int, default=os.cpu_count())
    options = parser.parse_intermixed_args()
    if not all("=" in entry for entry in options.models):
        parser.error("give each model a name, as in base=examples/shapes/model")

    models, index = dict(entry.split("=", 1) for entry in options.models), options.folder / "names.json"
    names = list(dict.fromkeys([*(json.loads(index.read_text()) if index.exists() else []), *models]))
    options.folder.mkdir(parents=True, exist_ok=True)
    index.write_text(json.dumps(names))
    rounds = [(models[name], options.folder / name, n) for name in models for n in range(options.rounds)]
    with ThreadPoolExecutor(options.cores) as pool:
        list(pool.map(lambda work: grade_round(*work), rounds))

    rows = {name: marks for name in names if (marks := marks_in(options.folder / name))}
    columns = ["Model", "Pass", "%", "Less the first row's", *(f"Fail {field.name}" for field in fields(Marks))]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for name, marks in rows.items():
        print(f"| {name} | {' | '.join(row_of(marks, next(iter(rows.values()))))} |")
    if options.variety:
        print_variety(options.folder, rows)


if __name__ == "__main__":
    main()
