"""Run a fixed list of checks on another platform's Python, from Linux on x86-64: `run.py windows` or `run.py arm`.

sdc is built as a wheel and installed into that Python. The tests are copied to a folder that has no sources, so they
can import only what the wheel holds. Everything lies in `.platforms/NAME`, where the Python, its packages and the
compiled kernels are kept for the next time. Further arguments go to pytest.
"""

import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

import checks
import outcomes
from foreign import CHECKOUT, HERE, Foreign
from qemu import Arm
from wine import Windows

PLATFORMS = {"windows": (Windows, checks.WINDOWS), "arm": (Arm, checks.ARM)}
VERSIONS = """
import platform, sys
from importlib.metadata import version
names = ["sdc-platform", "numba", "llvmlite", "casadi", "numpy", "scipy"]
print(f"Python {platform.python_version()} for {sys.platform} on {platform.machine()}", end="; ")
print(", ".join(f"{name} {version(name)}" for name in names))
"""


def lay_out(work: Path) -> None:
    """Copy the project's tests and settings, and put this folder's tests among them."""
    shutil.rmtree(work, ignore_errors=True)
    shutil.copytree(CHECKOUT / "tests", work / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(HERE / "tests", work / "tests" / "foreign", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(CHECKOUT / "pyproject.toml", work)


def run_checks(foreign: Foreign, chosen: checks.Checks, more: list[str]) -> bool:
    """One pytest runs them all, since loading the libraries is slow there."""
    work = foreign.folder / "work"
    lay_out(work)
    foreign.supply(work)
    tests = [test for listed in chosen.values() for test in listed]
    status = foreign.run(["-m", "pytest", "-q", "-m", "", "--tb=short", "--junitxml=outcomes.xml", *tests, *more], work)
    print(f"\n{foreign.emulator_version()}")
    foreign.run(["-c", VERSIONS], work)
    all_passed = outcomes.print_table(chosen, work / "outcomes.xml", partial=bool(more))
    return status == 0 and all_passed


def main(name: str = "", *more: str) -> None:
    if name not in PLATFORMS:
        sys.exit(f"Name a platform: {' or '.join(PLATFORMS)}.")
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        sys.exit("These checks need Linux on x86-64. On the platform itself, run the ordinary tests.")
    start = time.monotonic()
    kind, chosen = PLATFORMS[name]
    foreign = kind(CHECKOUT / ".platforms" / name)
    if missing := foreign.missing_tools():
        sys.exit("Install these first:\n" + "\n".join(f"  {each}" for each in missing))
    try:
        foreign.set_up()
        passed = run_checks(foreign, chosen, list(more))
    except subprocess.CalledProcessError as error:
        sys.exit(f"This step of the set-up failed: {subprocess.list2cmdline(error.cmd)}")
    print(f"\n{'Passed' if passed else 'FAILED'} in {(time.monotonic() - start) / 60:.1f} minutes.")
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    main(*sys.argv[1:])
