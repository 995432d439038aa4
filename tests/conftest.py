import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The processes that pytest and the tests start read and print UTF-8 on every platform.
os.environ.setdefault("PYTHONUTF8", "1")

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=50,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def third_party():
    """The folder of data files that are not ours to commit. A test that needs it is skipped without it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party data files are not beside this checkout")
    return folder
