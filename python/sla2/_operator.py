"""Loads the compiled operator, and gives it a typed signature."""

import os
import re
from pathlib import Path
from typing import Literal

import torch

Quantization = Literal["none", "int8", "fp8"]


def _check_built_for_this_torch(library: Path) -> None:
    """LibTorch's binary interface changes with every release, and loading a library of another may crash."""
    found = re.search(rb"sla2 is built for torch ([^,]+), CUDA (\d+)\0", library.read_bytes())
    if found is None:
        return
    version, cuda = (each.decode() for each in found.groups())
    own_version, own_cuda = torch.__version__.partition("+")[0], (torch.version.cuda or "0").partition(".")[0]
    if version != own_version:
        difference = f"torch {version}, but this is torch {own_version}"
    elif cuda != own_cuda and "0" not in (cuda, own_cuda):
        difference = f"a torch with CUDA {cuda}, but this one has CUDA {own_cuda}"
    else:
        return
    raise ImportError(
        f"{library} was built for {difference}. Build the operator for this one, from the source of sla2:\n"
        "  pip install --force-reinstall --no-deps --no-cache-dir "
        "--config-settings cmake.define.SLA2_OPERATOR_ONLY=ON ./sla2"
    )


def _load_library() -> None:
    if hasattr(torch.ops.sla2, "attention"):
        return
    package = Path(__file__).resolve().parent
    installed = package / "lib" / "libsla2_ops.so"
    built = package.parents[1] / "build" / "lib" / "libsla2_ops.so"
    library = Path(os.environ.get("SLA2_LIBRARY") or (installed if installed.is_file() else built))
    if not library.is_file():
        raise ImportError(f"{library} does not exist; run scripts/build.sh, or set SLA2_LIBRARY to libsla2_ops.so")
    _check_built_for_this_torch(library)
    torch.ops.load_library(str(library))  # type: ignore[no-untyped-call]


_load_library()


def attention(
    q: torch.Tensor,
    k: torch.Tensor,
    v: torch.Tensor,
    proj_q: torch.Tensor,
    proj_k: torch.Tensor,
    alpha_logit: torch.Tensor,
    sparsity: float,
    quantization: Quantization = "none",
) -> torch.Tensor:
    """SLA2 attention. Gradients reach q, k, v and alpha_logit.

    q, k, v and the result are [batch, heads, tokens, dim]. proj_q and proj_k are [heads, dim, dim]. alpha_logit is
    [heads, blocks of 128 queries]. sparsity is the share of key blocks that are left to the linear branch.
    """
    result: torch.Tensor = torch.ops.sla2.attention(q, k, v, proj_q, proj_k, alpha_logit, sparsity, quantization)
    return result


def kernel(device: torch.device | str = "cpu", dim: int = 128, dtype: torch.dtype = torch.bfloat16) -> str:
    """The back end that serves such heads on that device, such as "avx2" or "cuda"."""
    # A tensor turns "cuda" into the current GPU.
    return str(torch.ops.sla2.kernel.on(torch.empty(0, device=device).device, dim, dtype))
