"""libsla2_cuda.so as it is built: its machine code, and what happens where it cannot run."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from . import machine_code
from .machine_code import LIMITS

ARCHITECTURES = [80, 89, 90, 100, 120]
HEADS = [64, 128]


@pytest.fixture(scope="module")
def library(build):
    return build / "lib" / "libsla2_cuda.so"


@pytest.fixture(scope="module")
def opcodes(library):
    """By architecture and kernel, the operations that occur."""
    with ThreadPoolExecutor(2) as pool:
        listings = pool.map(lambda architecture: machine_code.instructions(library, architecture), ARCHITECTURES)
    return {
        architecture: {name: {line.split()[0] for line in code} for name, code in listing.items()}
        for architecture, listing in zip(ARCHITECTURES, listings, strict=True)
    }


def products(operations):
    return {operation for operation in operations if re.match(r"[A-Z]MMA", operation)}


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("dim", HEADS)
def test_every_product_is_on_the_tensor_cores(opcodes, architecture, dim):
    kernels = opcodes[architecture]
    int8, linear = "IMMA.16832.S8.S8", "HMMA.16816.F32"
    assert products(kernels[f"SparseForward<EightBits<{dim}, int8>>"]) == {int8, linear}
    fp8 = products(kernels[f"SparseForward<EightBits<{dim}, fp8>>"])
    assert {int8, linear} <= fp8
    if architecture in (89, 120):
        (native,) = fp8 - {int8, linear}
        assert native.startswith("QMMA.16832.F16.E4M3.E4M3")
    else:
        assert all(product.startswith("HMMA.16816") for product in fp8 - {int8})
    for element, product in {"bfloat16": "HMMA.16816.F32.BF16", "float16": "HMMA.16816.F32"}.items():
        assert products(kernels[f"SparseForward<SixteenBits<{dim}, {element}>>"]) == {product, linear}
        for name in ("QueryBackward", "KeyBackward", "BiasedForward", "BiasedQueryBackward", "BiasedKeyBackward"):
            assert products(kernels[f"{name}<{dim}, {element}>"]) == {product}
    for name in ("Mix", "QueryMixBackward", "KeyMixBackward"):
        assert products(kernels[f"{name}<{dim}>"]) == {linear}
    for block in (64, 128):
        assert products(kernels[f"BlockStates<{dim}, {block}>"]) == {"HMMA.16816.F32.BF16"}


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_sparse_kernels_copy_asynchronously_and_nothing_adds_atomically(opcodes, architecture):
    for name, operations in opcodes[architecture].items():
        families = {operation.split(".")[0] for operation in operations}
        assert not families & {"ATOM", "ATOMG", "ATOMS", "RED", "REDG"}, name
        if name.startswith(("SparseForward", "QueryBackward", "KeyBackward", "Biased")):
            assert {"LDGSTS", "LDSM"} <= families, name


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_fits_without_spills(library, opcodes, architecture):
    kernels = [kernel for kernel in machine_code.kernels(library) if kernel.architecture == architecture]
    assert {kernel.name for kernel in kernels} == set(opcodes[architecture]) == set(opcodes[80])
    for kernel in kernels:
        assert kernel.local_bytes == 0, kernel
        assert not any(operation.startswith(("STL", "LDL")) for operation in opcodes[architecture][kernel.name]), kernel
        # sm_86 runs the code of sm_80, with the shared memory of sm_89.
        assert kernel.shared_bytes + machine_code.RESERVED_BYTES <= LIMITS[89].shared_bytes, kernel
        assert kernel.resident_blocks >= (2 if "EightBits" in kernel.name else 1), kernel


def test_holds_the_fused_norms(opcodes):
    assert len([name for name in opcodes[80] if name.startswith("norms::")]) == 8


def test_holds_ptx_for_later_gpus(library):
    assert re.findall(r"sm_(\w+)\.ptx", machine_code.cuobjdump("-lptx", library)) == ["89", "89"]


def test_wrappers_compile_as_cutes_do(build):
    listing = machine_code.instructions(build / "tests" / "kernels" / "cuda" / "wrappers.cu.o", 89)
    ours = [name for name in listing if name.startswith("our_")]
    assert len(ours) == 6
    for name in ours:
        assert any(re.match(r"[A-Z]MMA|LDSM", line) for line in listing[name]), name
        assert listing[name] == listing[name.replace("our_", "cute_")], name


def test_only_the_module_loads_cuda(build):
    needed = subprocess.run(["readelf", "-d", build / "lib" / "libsla2_ops.so"], capture_output=True, text=True).stdout
    assert "libtorch_cpu" in needed and "cuda" not in " ".join(re.findall(r"Shared library: (.*)", needed))


def ask_for_gpu_kernel(operator, wanted=""):
    script = f"""
import torch
torch.ops.load_library({str(operator)!r})
for _ in range(2):
    print(torch.ops.sla2.kernel.on(torch.device("cuda:0"), 128, torch.bfloat16))
"""
    environment = os.environ | {"SLA2_KERNEL": wanted, "CUDA_VISIBLE_DEVICES": ""}
    return subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)


def test_opens_the_module_and_says_once_why_it_cannot_run(build):
    result = ask_for_gpu_kernel(build / "lib" / "libsla2_ops.so")
    assert result.stdout.split() == ["composed", "composed"], result.stderr
    assert result.stderr.count("the cuda kernels cannot run on cuda:0: the CUDA runtime says") == 1


def test_a_missing_module_is_an_error_if_it_was_demanded(build, tmp_path):
    result = ask_for_gpu_kernel(shutil.copy(build / "lib" / "libsla2_ops.so", tmp_path), "cuda")
    assert result.returncode != 0
    assert f"SLA2_KERNEL is 'cuda', but those kernels cannot run on cuda:0: {tmp_path}/libsla2_cuda.so" in result.stderr
