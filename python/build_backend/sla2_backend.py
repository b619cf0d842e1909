"""scikit-build-core's build backend, with a choice of torch.

The programs need the pinned torch. The operator alone is compiled against the one that is installed, and requires none
in particular, so that pip never replaces it.
"""

import os
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scikit_build_core import build
from scikit_build_core.build import build_sdist, get_requires_for_build_sdist

__all__ = [
    "build_sdist",
    "build_wheel",
    "dynamic_metadata",
    "dynamic_wheel",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_wheel",
]

Settings = dict[str, list[str] | str]

_FOR_THE_OPERATOR = "torch>=2.11"
_PINS = Path(__file__).resolve().parents[2] / "scripts" / "requirements.txt"
(_FOR_THE_PROGRAMS,) = re.findall("^torch==.*", _PINS.read_text(), re.MULTILINE)

# scikit-build-core does not pass pip's settings on to `dynamic_metadata`.
_required_torch = _FOR_THE_PROGRAMS


def _is_operator_only(settings: Settings | None) -> bool:
    given = [f"{key}={value}" for key, value in (settings or {}).items()]
    given += [os.environ.get(name, "") for name in ("CMAKE_ARGS", "SKBUILD_CMAKE_ARGS", "SKBUILD_CMAKE_DEFINE")]
    return any(re.search(r"SLA2_OPERATOR_ONLY(:BOOL)?=(?i:1|on|true|y|yes)\b", each) for each in given)


def _installed_torch() -> str | None:
    """Its folder. pip isolates a build through variables of the environment, which -E ignores."""
    script = "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])"
    for flags in [], ["-E"]:
        done = subprocess.run([sys.executable, *flags, "-c", script], capture_output=True, text=True)
        if done.returncode == 0:
            return done.stdout.strip()
    return None


def _choose_torch(settings: Settings | None) -> Settings | None:
    """Returns the settings to build with."""
    global _required_torch
    _required_torch = _FOR_THE_OPERATOR if _is_operator_only(settings) else _FOR_THE_PROGRAMS
    if _is_operator_only(settings) and (folder := _installed_torch()):
        return {"cmake.define.SLA2_TORCH_FOLDER": folder, **(settings or {})}
    return settings


def get_requires_for_build_wheel(config_settings: Settings | None = None) -> list[str]:
    requirements = build.get_requires_for_build_wheel(config_settings)
    if not _is_operator_only(config_settings):
        return [*requirements, _FOR_THE_PROGRAMS]
    return requirements if _installed_torch() else [*requirements, _FOR_THE_OPERATOR]


def prepare_metadata_for_build_wheel(metadata_directory: str, config_settings: Settings | None = None) -> str:
    return build.prepare_metadata_for_build_wheel(metadata_directory, _choose_torch(config_settings))


def build_wheel(
    wheel_directory: str, config_settings: Settings | None = None, metadata_directory: str | None = None
) -> str:
    return build.build_wheel(wheel_directory, _choose_torch(config_settings), metadata_directory)


def dynamic_metadata(settings: Mapping[str, Any], _project: Mapping[str, Any]) -> dict[str, list[str]]:
    return {"dependencies": [*settings["beside-torch"], _required_torch]}


def dynamic_wheel(_settings: Mapping[str, Any]) -> dict[str, bool]:
    """What a wheel may have otherwise than the source archive."""
    return {"dependencies": True}
