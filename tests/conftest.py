import os
from pathlib import Path

import pytest

# No test may ask the real Hub for a model. Those of downloads start their own.
os.environ["HF_HUB_OFFLINE"] = "1"


@pytest.fixture(scope="session")
def build():
    """The build folder, which CTest names."""
    return Path(os.environ.get("SLA2_BUILD", Path(__file__).resolve().parents[1] / "build"))
