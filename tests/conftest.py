import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def build():
    """The build folder, which CTest names."""
    return Path(os.environ.get("SLA2_BUILD", Path(__file__).resolve().parents[1] / "build"))
