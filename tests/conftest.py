import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The processes that pytest and the tests start read and print UTF-8 on every platform.
os.environ.setdefault("PYTHONUTF8", "1")
# As the command does: the libraries make many objects and little garbage.
gc.set_threshold(50_000)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=50,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


#: The folders whose tests reproduce published plants and studies.
REPRODUCTIONS = [Path(__file__).with_name(name) for name in ("plants", "experiments")]


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    """Mark as slow the reproductions, and each variant but the first of a test with `slow_variants`."""
    met = set()
    for item in items:
        test = item.nodeid.partition("[")[0]
        later_variant = test in met and item.get_closest_marker("slow_variants")
        if later_variant or item.path.parent in REPRODUCTIONS:
            item.add_marker(pytest.mark.slow)
        met.add(test)


@pytest.fixture
def third_party():
    """The folder of data files that are not ours to commit. A test that needs it is skipped without it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the third-party data files are not beside this checkout")
    return folder


@pytest.fixture(autouse=True)
def one_process_by_default(request, monkeypatch):
    """Starting workers takes longer than a small study. Tests of workers ask for them."""
    if not request.node.get_closest_marker("full_size"):
        monkeypatch.setattr("sdc.parallel.workers.default_count", lambda: 1)


@pytest.fixture
def no_report(monkeypatch):
    """For tests that store a result and never open its report, which takes seconds to draw."""
    monkeypatch.setattr("sdc.studies.base._write_report", lambda *_: None)


@pytest.fixture
def no_figures(monkeypatch):
    """For tests that write a page and never look at its figures."""
    monkeypatch.setattr("sdc.reports.drawing.svg", lambda figure: "<svg></svg>")
