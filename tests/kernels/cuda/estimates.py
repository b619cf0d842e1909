"""Prints the tables behind docs/performance.md on the CUDA kernels: what they use, and how fast they could be at best.

Registers and shared memory are read from the built library. The times are a roofline estimate, not a measurement.
"""

import argparse
from pathlib import Path

import machine_code
import roofline
from roofline import GPUS, Step

PASSES = {
    "int8": "Forward, `int8` or native `fp8`",
    "int8-training": "The same, keeping Oˢ for a backward pass",
    "none": "Forward, `none`",
    "backward": "Backward",
    "tail": "Attention over the 512 centroids, forward",
    "tail-backward": "The same, backward",
}


def print_table(heading: list[str], rows: list[list[str]]) -> None:
    print(f"| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    print("".join(f"| {' | '.join(row)} |\n" for row in rows))


def cost(steps: list[Step]) -> list[str]:
    megabytes = [f"{sum(step.counts[kind] for step in steps) / 1e6:,.0f}" for kind in ("bytes", "block bytes")]
    operations = sum(sum(step.operations.values()) for step in steps)
    return [*megabytes, f"{operations / 1e9:,.0f}", *(f"{roofline.milliseconds(steps, gpu):.2f}" for gpu in GPUS)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", type=Path, nargs="?", default=Path("build"))
    build = parser.parse_args().build
    passes = {
        title: [Step(machine_code.demangled(step.name), step.counts) for step in roofline.layer(build, name)]
        for name, title in PASSES.items()
    }
    columns = ["MB moved", "MB through L2", "GOP", *(f"{name}, ms" for name in GPUS)]
    print_table(["Estimate", *columns], [[title, *cost(steps)] for title, steps in passes.items()])

    for title, steps in passes.items():
        rows = [[f"`{step.name}`", *cost([step])] for step in steps if not step.name.startswith("aten::")]
        between = [step for step in steps if step.name.startswith("aten::")]
        print_table([title, *columns], [*rows, [f"{len(between)} ATen operators", *cost(between)]])

    built = {(k.name, k.architecture): k for k in machine_code.kernels(build / "lib" / "libsla2_cuda.so")}
    rows = []
    for name in dict.fromkeys(s.name for steps in passes.values() for s in steps if not s.name.startswith("aten::")):
        kernels = [built[name, architecture] for architecture in machine_code.LIMITS]
        uses = [f"{kernel.registers}, {kernel.resident_blocks * kernel.threads // 32}" for kernel in kernels]
        rows.append([f"`{name}`", str(kernels[0].threads), f"{kernels[0].shared_bytes / 1024:.1f}", *uses])
    architectures = [f"sm_{number}: registers, warps" for number in machine_code.LIMITS]
    print_table(["Kernel", "Threads", "Shared KiB", *architectures], rows)


if __name__ == "__main__":
    main()
