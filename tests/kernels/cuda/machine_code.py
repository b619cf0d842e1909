"""Reads the GPU code out of a built file, with NVIDIA's cuobjdump."""

import os
import re
import subprocess
from collections import defaultdict
from dataclasses import dataclass
from importlib.metadata import distribution
from pathlib import Path


@dataclass(frozen=True)
class Limits:
    """Of one multiprocessor, from the CUDA programming guide's table of compute capabilities."""

    shared_bytes: int
    warps: int
    blocks: int
    registers: int = 65536


LIMITS = {
    80: Limits(164 * 1024, 64, 32),
    89: Limits(100 * 1024, 48, 24),
    90: Limits(228 * 1024, 64, 32),
    100: Limits(228 * 1024, 64, 32),
    120: Limits(100 * 1024, 48, 24),
}
# The system takes this much of the shared memory for each thread block.
RESERVED_BYTES = 1024


@dataclass(frozen=True)
class Kernel:
    name: str
    architecture: int
    threads: int
    registers: int
    shared_bytes: int
    local_bytes: int

    @property
    def resident_blocks(self) -> int:
        """How many of its thread blocks a multiprocessor holds."""
        limits = LIMITS[self.architecture]
        warps = self.threads // 32
        # Each of four schedulers has a quarter of the registers, and gives them to a thread in eights.
        warps_by_registers = 4 * (limits.registers // 4 // (32 * -(-self.registers // 8) * 8))
        by_shared = limits.shared_bytes // (self.shared_bytes + RESERVED_BYTES)
        return min(limits.blocks, limits.warps // warps, warps_by_registers // warps, by_shared)


def cuobjdump(*arguments: str | Path) -> str:
    tool = Path(str(distribution("nvidia-cuda-cuobjdump").locate_file("nvidia/cu13/bin/cuobjdump")))
    environment = os.environ | {"NVDISASM_PATH": str(tool.parent)}
    return subprocess.run([tool, *arguments], env=environment, capture_output=True, text=True, check=True).stdout


def demangled(text: str) -> str:
    text = subprocess.run(["c++filt"], input=text, capture_output=True, text=True, check=True).stdout
    text = re.sub(r"sla2::kernels::(cuda::)?", "", text).replace(" >", ">")
    for enumeration, names in {"Element": ["bfloat16", "float16"], "Quantization": ["none", "int8", "fp8"]}.items():
        for number, name in enumerate(names):
            text = text.replace(f"({enumeration}){number}", name)
    return text


ENTRY = re.compile(r"run_kernel<(.*), (\d+), (\d+)>\(")


def kernels(library: Path) -> list[Kernel]:
    """A kernel's name holds the threads and the dynamic shared memory that it is launched with."""
    found = []
    for part in demangled(cuobjdump("-res-usage", library)).split("Fatbin elf code:")[1:]:
        architecture = int(re.findall(r"arch = sm_(\d+)", part)[0])
        for entry, line in re.findall(r"Function (.*)\n(.*)", part):
            name, threads, dynamic = ENTRY.findall(entry)[0]
            usage = {key: int(value) for key, value in re.findall(r"(\w+):(\d+)", line)}
            # From sm_90 on, the static size counts the system's part.
            static = max(0, usage["SHARED"] - (RESERVED_BYTES if architecture >= 90 else 0))
            local = usage["STACK"] + usage["LOCAL"]
            found.append(Kernel(name, architecture, int(threads), usage["REG"], int(dynamic) + static, local))
    return found


def instructions(path: Path, architecture: int) -> dict[str, list[str]]:
    """Each kernel's machine instructions, by its name."""
    listing: dict[str, list[str]] = defaultdict(list)
    parts = re.split(r"Function : (\w+)", cuobjdump("-sass", "-arch", f"sm_{architecture}", path))
    for function, code in zip(demangled("\n".join(parts[1::2])).splitlines(), parts[2::2], strict=True):
        entry = ENTRY.search(function)
        listing[entry[1] if entry else function] = re.findall(r"/\*[0-9a-f]{4,}\*/\s+(?:@!?\w+ )?(.*?) ?;", code)
    return listing
