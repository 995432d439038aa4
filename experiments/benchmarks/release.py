"""`sdc run wastewater-b-mpc` as a whole process with its report, in turn with release 0.1.0. It needs a git clone."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

import psutil

from experiments.tables import print_table

RELEASE = "cf4ea5e"
SEEDS = range(20, 23)
CHECKOUT = Path(__file__).parents[2]


def extract_release(scratch: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch / "0.1.0", filter="data")
    return scratch / "0.1.0"


def timed(tree: Path, scratch: Path, *flags: object) -> tuple[float, float]:
    """The seconds of one run of the code in `tree`, and the megabytes of its largest process."""
    command = [sys.executable, "-m", "sdc", "run", "wastewater-b-mpc", "--out", "out", "--force", *map(str, flags)]
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    settings |= {"PYTHONPATH": str(tree), "SDC_CACHE": str(scratch / f"cache of {tree.name}")}
    started, largest = time.perf_counter(), 0
    process = psutil.Popen(command, cwd=scratch, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            largest = max(largest, *(each.memory_info().rss for each in [process, *process.children()]))
        time.sleep(0.1)
    if process.returncode and "--no-tighten" not in flags:
        raise RuntimeError(f"The run in {tree} did not end verified.")
    return time.perf_counter() - started, largest / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        trees = {"release 0.1.0": extract_release(scratch), "now": CHECKOUT}
        for tree in trees.values():  # so that compiling the kernels is not timed
            timed(tree, scratch, "--candidates", 200, "--no-tighten")
        turns = [[timed(tree, scratch, "--seed", seed) for tree in trees.values()] for seed in SEEDS]
    rows = []
    for label, runs in zip(trees, zip(*turns, strict=True), strict=True):
        seconds, megabytes = zip(*runs, strict=True)
        rows.append((label, ", ".join(f"{s:.1f}" for s in seconds), f"{median(seconds):.1f}", f"{max(megabytes):.0f}"))
    ratios = [now / before for (before, _), (now, _) in turns]
    rows.append(("ratio", ", ".join(f"{ratio:.2f}" for ratio in ratios), f"{median(ratios):.2f}", ""))
    print_table(["code", "seconds, seed by seed", "median", "largest process, MB"], rows)


if __name__ == "__main__":
    main()
