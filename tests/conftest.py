import ctypes.util
import os
from pathlib import Path

import pytest

# No test may ask the real Hub for a model. Those of downloads start their own.
os.environ["HF_HUB_OFFLINE"] = "1"

# On a busy disk a sync takes seconds, which puts saves off and makes workers seem silent. No test cuts the power, so
# the programs that these tests start skip it. The C++ tests and the pods of tests/deploy do sync.
assert ctypes.util.find_library("eatmydata"), "install libeatmydata1"
os.environ["LD_PRELOAD"] = f"{os.environ.get('LD_PRELOAD', '')} libeatmydata.so".strip()


@pytest.fixture(scope="session")
def build():
    """The build folder, which CTest names."""
    return Path(os.environ.get("SLA2_BUILD", Path(__file__).resolve().parents[1] / "build"))
