"""The least time that the CUDA back end could take, from the bytes and products that the emulator counts.

A whole layer would keep the emulator busy for many minutes. But for lengths that are multiples of 1,024, every count is
a + b n + c n² + d n k in the tokens n and the kept blocks k. So four short runs of one head give the count at any size.
"""

import json
import os
import subprocess
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

# One layer of Wan2.1 1.3B at 480p, with 97% sparsity. Its 32,760 tokens are rounded up.
HEADS, TOKENS, KEEP = 12, 32768, 15

# Bytes a second, and dense operations a second with sums in 32 bits, from NVIDIA's data sheets.
GPUS = {
    "RTX 5090": {"bytes": 1792e9, "8-bit": 838e12, "16-bit": 209.5e12, "float32": 104.8e12},
    "A100 80 GB": {"bytes": 2039e9, "8-bit": 624e12, "16-bit": 312e12, "float32": 19.5e12},
    "H100 SXM": {"bytes": 3350e9, "8-bit": 1979e12, "16-bit": 989e12, "float32": 67e12},
}

UNIT = 1024
SHORT_RUNS = [(UNIT, 2), (2 * UNIT, 2), (3 * UNIT, 2), (UNIT, 3)]


@dataclass(frozen=True)
class Step:
    """A launch of a kernel, or an ATen operator."""

    name: str
    counts: dict[str, int]

    @property
    def operations(self) -> dict[str, int]:
        return {kind: count for kind, count in self.counts.items() if not kind.endswith("bytes")}

    def milliseconds(self, gpu: str) -> float:
        rates = GPUS[gpu]
        computing = sum(count / rates[kind] for kind, count in self.operations.items())
        return 1e3 * max(self.counts["bytes"] / rates["bytes"], computing)


def milliseconds(steps: list[Step], gpu: str) -> float:
    return sum(step.milliseconds(gpu) for step in steps)


def counted(build: Path, name: str, sizes: list[tuple[int, int]]) -> list[list[Step]]:
    """The steps of a pass on one head, for each number of tokens and of kept blocks."""
    command = [str(build / "tests" / "bin" / "sla2_cuda_counts"), name, *(str(n) for size in sizes for n in size)]
    lines = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, text=True)
    steps = defaultdict(list)
    for step in map(json.loads, lines.splitlines()):
        steps[step["tokens"], step["keep"]].append(Step(step["name"], step["counts"]))
    return [steps[size] for size in sizes]


def extended(short_runs: list[list[Step]], tokens: int, keep: int, heads: int = 1) -> list[Step]:
    """The steps at another size, from those of SHORT_RUNS."""
    n = tokens // UNIT

    def count(one: int, two: int, three: int, wider: int) -> int:
        by_length = one + (n - 1) * (two - one) + (n - 1) * (n - 2) // 2 * (three - 2 * two + one)
        return heads * (by_length + n * (keep - 2) * (wider - one))

    return [
        Step(same[0].name, {kind: count(*(step.counts[kind] for step in same)) for kind in same[0].counts})
        for same in zip(*short_runs, strict=True)
    ]


def layer(build: Path, name: str) -> list[Step]:
    return extended(counted(build, name, SHORT_RUNS), TOKENS, KEEP, HEADS)
