"""Installs sla2's nodes into a ComfyUI. Run it with the Python that ComfyUI runs with.

It builds the operator against that Python's PyTorch, and changes no other package.
"""

import argparse
import importlib.metadata
import importlib.util
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
OLDEST_TORCH = (2, 11)


def obstacle(comfyui: Path) -> str | None:
    if platform.system() != "Linux":
        return f"sla2's operator builds only on Linux, not on {platform.system()}"
    if not (comfyui / "custom_nodes").is_dir():
        return f"{comfyui} has no folder custom_nodes; give ComfyUI's folder, or its --base-directory"
    try:
        version = importlib.metadata.version("torch")
    except importlib.metadata.PackageNotFoundError:
        return f"{sys.executable} has no PyTorch; run this with the Python that ComfyUI runs with"
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_TORCH:
        return "sla2 needs PyTorch {}.{} or later, and this Python has {}".format(*OLDEST_TORCH, version)
    if importlib.util.find_spec("pip") is None:
        return f"{sys.executable} has no pip; add it with `{sys.executable} -m ensurepip`"
    return None


def needs_gpu_code(for_pip: list[str]) -> bool:
    """Without nvcc the build would leave it out, and pip would hide its saying so."""
    import torch

    return torch.cuda.is_available() and not any("SLA2_WITH_CUDA" in option for option in for_pip)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any further options are pip's.", allow_abbrev=False)
    parser.add_argument("comfyui", type=Path, help="the folder that has custom_nodes")
    arguments, for_pip = parser.parse_known_args()
    comfyui: Path = arguments.comfyui
    if reason := obstacle(comfyui):
        sys.exit(reason)

    if needs_gpu_code(for_pip):
        for_pip += ["--config-settings", "cmake.define.SLA2_WITH_CUDA=REQUIRED"]
    # ComfyUI has all that the package depends on.
    options = ["--no-deps", "--force-reinstall", "--config-settings", "cmake.define.SLA2_OPERATOR_ONLY=ON", *for_pip]
    if subprocess.run([sys.executable, "-m", "pip", "install", *options, str(HERE.parent)]).returncode != 0:
        sys.exit("pip could not build the operator, so ComfyUI is left as it was")
    if subprocess.run([sys.executable, "-c", "import sla2; sla2.kernel()"], cwd=HERE).returncode != 0:
        sys.exit("The operator was built but does not load, so ComfyUI is left as it was")
    (comfyui / "models/sla2").mkdir(parents=True, exist_ok=True)
    shutil.copyfile(HERE / "sla2_nodes.py", comfyui / "custom_nodes/sla2_nodes.py")
    print("Installed. Restart ComfyUI to get the nodes Apply SLA2 and SLA2 Schedule.")


if __name__ == "__main__":
    main()
