"""Prints the tables behind docs/performance.md on the CUDA kernels: what they use, and how fast they could be at best.

Registers and shared memory are read from the built library. The times are a roofline estimate, not a measurement.
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path

import machine_code

# One layer of Wan2.1 1.3B at 480p, with 97% sparsity, in bfloat16.
HEADS, TOKENS, DIM = 12, 32760, 128
QUERY_BLOCKS, KEY_BLOCKS, KEPT = 256, 512, 15

# Bytes a second, and dense operations a second with sums in 32 bits, from NVIDIA's data sheets.
GPUS = {
    "RTX 5090": {"bytes": 1792e9, "int8": 838e12, "16-bit": 209.5e12, "tf32": 104.8e12},
    "A100 80 GB": {"bytes": 2039e9, "int8": 624e12, "16-bit": 312e12, "tf32": 156e12},
    "H100 SXM": {"bytes": 3350e9, "int8": 1979e12, "16-bit": 989e12, "tf32": 495e12},
}

# Sizes in bytes: an input, its 8-bit codes, the same in float32, and the states of all blocks of each kind.
INPUT = 2 * HEADS * TOKENS * DIM
CODES, FLOATS = INPUT // 2, 2 * INPUT
KEY_STATES, QUERY_STATES = (4 * HEADS * blocks * DIM * (DIM + 1) for blocks in (KEY_BLOCKS, QUERY_BLOCKS))
PAIRS = HEADS * QUERY_BLOCKS * KEY_BLOCKS
# Operations in one product over the kept keys, and in one with a state.
SPARSE = 2 * HEADS * TOKENS * KEPT * 64 * DIM
LINEAR = 2 * HEADS * TOKENS * DIM * DIM


@dataclass(frozen=True)
class Step:
    kernel: str
    purpose: str
    moved: int
    operations: dict[str, int] = field(default_factory=dict)

    def milliseconds(self, gpu: dict[str, float]) -> float:
        computing = sum(count / gpu[kind] for kind, count in self.operations.items())
        return 1e3 * max(self.moved / gpu["bytes"], computing)


MEAN = Step("Pool<128>", "the mean key", INPUT)
MARK = Step("MarkKept", "checks the routing", PAIRS)
STATES = [
    Step("BlockStates<128>", "h and z", 2 * INPUT + KEY_STATES, {"tf32": LINEAR}),
    Step("SumUnlisted", "H and Z", KEY_STATES + QUERY_STATES),
]
BEFORE = [Step("Pool<128>", "block means of Q and K", 2 * INPUT), Step("SelectTop", "routing", 4 * PAIRS), MEAN, MARK]
AFTER = [MARK, *STATES, Step("Mix<128>", "the output", 2 * INPUT + FLOATS + QUERY_STATES, {"tf32": LINEAR})]
QUANTIZE = [Step("Pool<128>", "V's magnitudes", INPUT), Step("Quantize<128>", "K and V", 2 * INPUT + 2 * CODES)]


def quantized(mode: str) -> Step:
    """Where FP8 is native, it has the rate of INT8."""
    return Step(f"SparseForward<EightBits<128, {mode}>>", "Oˢ", INPUT + 2 * CODES + FLOATS, {"int8": 2 * SPARSE})


UNQUANTIZED = Step("SparseForward<SixteenBits<128, bfloat16>>", "Oˢ", 3 * INPUT + FLOATS, {"16-bit": 2 * SPARSE})
PASSES = {
    "Forward, `int8` or native `fp8`": [*BEFORE, *QUANTIZE, quantized("int8"), *AFTER],
    "Forward, `none`": [*BEFORE, UNQUANTIZED, *AFTER],
    "Backward": [
        MEAN,
        MARK,
        Step("ListKeepers", "the routing, by key block", PAIRS),
        *STATES,
        Step("QueryMixBackward<128>", "linear dQ, dα", 3 * INPUT + FLOATS + QUERY_STATES, {"tf32": 2 * LINEAR}),
        Step("BlockStates<128>", "dH and dZ", 2 * INPUT + QUERY_STATES, {"tf32": LINEAR}),
        Step("SumUnlisted", "dh and dz", QUERY_STATES + KEY_STATES),
        Step("KeyMixBackward<128>", "linear dK, dV", 4 * INPUT + KEY_STATES, {"tf32": 3 * LINEAR}),
        Step("QueryBackward<128, bfloat16>", "sparse dQ", 6 * INPUT, {"16-bit": 5 * SPARSE}),
        Step("Pool<128>", "the mean of dK", INPUT),
        Step("KeyBackward<128, bfloat16>", "sparse dK, dV", 8 * INPUT, {"16-bit": 4 * SPARSE}),
    ],
}


def print_table(heading: list[str], rows: list[list[str]]) -> None:
    print(f"| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    print("".join(f"| {' | '.join(row)} |\n" for row in rows))


def cost(steps: list[Step]) -> list[str]:
    operations = sum(sum(step.operations.values()) for step in steps)
    times = [f"{sum(step.milliseconds(gpu) for step in steps):.2f}" for gpu in GPUS.values()]
    return [f"{sum(step.moved for step in steps) / 1e6:,.0f}", f"{operations / 1e9:,.0f}", *times]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", type=Path, nargs="?", default=Path("build/lib/libsla2_cuda.so"))
    built = {(kernel.name, kernel.architecture): kernel for kernel in machine_code.kernels(parser.parse_args().library)}
    steps = {(step.kernel, step.purpose): step for steps in PASSES.values() for step in steps}.values()

    rows = []
    for name in dict.fromkeys([*(step.kernel for step in steps), quantized("fp8").kernel]):
        kernels = [built[name, architecture] for architecture in machine_code.LIMITS]
        uses = [f"{kernel.registers}, {kernel.resident_blocks * kernel.threads // 32}" for kernel in kernels]
        rows.append([f"`{name}`", str(kernels[0].threads), f"{kernels[0].shared_bytes / 1024:.1f}", *uses])
    print_table(["Kernel", "Threads", "Shared KiB", *(f"sm_{number}" for number in machine_code.LIMITS)], rows)

    columns = ["MB moved", "GOP", *(f"{name}, ms" for name in GPUS)]
    print_table(["Estimate", *columns], [[name, *cost(of_pass)] for name, of_pass in PASSES.items()])
    print_table(["Kernel", "Gives", *columns], [[f"`{step.kernel}`", step.purpose, *cost([step])] for step in steps])


if __name__ == "__main__":
    main()
