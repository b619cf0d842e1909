"""Plots the share of videos that pass against sparsity, from the counts that study.py prints."""

import argparse
import re
from pathlib import Path

from matplotlib.figure import Figure

import grade

KEY_BLOCKS = 64


def point(text: str) -> tuple[int, int, int]:
    if not (numbers := re.fullmatch(r"(\d+)=(\d+)/(\d+)", text)):
        raise ValueError(text)
    return int(numbers[1]), int(numbers[2]), int(numbers[3])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("points", nargs="+", type=point, metavar="BLOCKS=PASSES/VIDEOS", help="64 blocks is the base")
    options = parser.parse_args()

    figure = Figure(figsize=(5.6, 3), layout="constrained")
    axes = figure.subplots()
    kept = [blocks for blocks, _, _ in options.points]
    axes.plot(kept, [100 * passes / count for _, passes, count in options.points], "o-")
    for blocks, passes, count in options.points:
        low, high = grade.interval(passes, count)
        axes.vlines(blocks, 100 * low, 100 * high)
    axes.set_xscale("log", base=2)
    axes.set_xticks(kept, [f"{100 * (1 - blocks / KEY_BLOCKS):.3g}%\n{blocks} blocks" for blocks in kept])
    axes.invert_xaxis()
    axes.set(xlabel="Sparsity", ylabel="Videos that pass, %", ylim=(0, 102))
    axes.grid(axis="y", alpha=0.3)
    figure.savefig(options.out, dpi=110)


if __name__ == "__main__":
    main()
