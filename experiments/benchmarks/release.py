"""Whole commands with their reports, in turn with release 0.2.0. It needs a git clone.

BSM1 is timed only if `--influent` names its dry-weather file, and then takes half an hour.
"""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from experiments.tables import print_table

RELEASES = {"0.1.0": "cf4ea5e", "0.2.0": "0ed5624"}
CHECKOUT = Path(__file__).parents[2]
FIRST_SEED = 20
PRICED_RUNS = 2000


@dataclass(frozen=True)
class Job:
    """The arguments of `sdc run`. A `first` job makes its study by `sdc new`, and starts with an empty cache.

    A `long` one is timed on one seed.
    """

    name: str
    arguments: Sequence[str]
    first: bool = False
    long: bool = False


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    cost: float


def extract_release(scratch: Path, version: str) -> Path:
    command = ["git", "archive", RELEASES[version]]
    archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch / version, filter="data")
    return scratch / version


def jobs(influent: Path | None) -> list[Job]:
    found = [
        Job("wastewater-b-mpc", ["wastewater-b-mpc"]),
        Job("van de Vusse", [str(Path(__file__).with_name("van_de_vusse.py"))], long=True),
        Job("sdc new", ["trial.py"], first=True),
    ]
    for controller in ("benchmark", "cascade", "mpc") if influent else ():
        options = ["--set", f"controller={controller}", "--set", f"file={influent}"]
        found.append(Job(f"BSM1, {controller}", ["bsm1", *options], long=True))
    return found


def command(tree: Path, scratch: Path, cache: str, *arguments: object) -> float:
    """Run one command of the code in `tree` to its end. Returns the megabytes of its largest process."""
    settings = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    settings |= {"PYTHONPATH": str(tree), "SDC_CACHE": str(scratch / cache)}
    words = [sys.executable, "-m", "sdc", *map(str, arguments)]
    process = psutil.Popen(words, cwd=scratch, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    largest = 0
    while process.poll() is None:
        with suppress(psutil.Error):
            largest = max(largest, *(each.memory_info().rss for each in [process, *process.children()]))
        time.sleep(0.2)
    return largest / 1e6


def timed(job: Job, tree: Path, scratch: Path, seed: int) -> Timing:
    cache = "empty cache" if job.first else f"cache of {tree.name}"
    for leftover in ("empty cache", "out"):
        shutil.rmtree(scratch / leftover, ignore_errors=True)
    (scratch / "trial.py").unlink(missing_ok=True)
    started = time.perf_counter()
    if job.first:
        command(tree, scratch, cache, "new", "trial")
    megabytes = command(tree, scratch, cache, "run", *job.arguments, "--out", "out", "--seed", seed)
    seconds = time.perf_counter() - started
    print(f"{job.name}, {tree.name}, seed {seed}: {seconds:.1f} s", file=sys.stderr)
    result = json.loads((scratch / "out" / "result.json").read_text(encoding="utf-8"))
    if result["status"] != "verified":
        raise RuntimeError(f"{job.name} ended {result['status']} under the code in {tree}.")
    return Timing(seconds, megabytes, cost_of(job, scratch))


def cost_of(job: Job, scratch: Path) -> float:
    """The last design's cost by the present code, on the same runs for all. The release prices runs by their index."""
    options = ["--from", "out", "--runs", PRICED_RUNS, "--out", "priced", "--force"]
    shutil.rmtree(scratch / "priced", ignore_errors=True)
    command(CHECKOUT, scratch, f"cache of {CHECKOUT.name}", "evaluate", *job.arguments, *options)
    return float(json.loads((scratch / "priced" / "result.json").read_text(encoding="utf-8"))["objective"])


def compile_kernels(tree: Path, scratch: Path) -> None:
    """A short run under each controller, so that compiling the kernels is not timed. Compiling a plant is."""
    for study in ("wastewater-b-mpc", "wastewater-b-pi"):
        short = ["--candidates", 40, "--no-tighten", "--out", "warm", "--force"]
        command(tree, scratch, f"cache of {tree.name}", "run", study, *short)


def row(job: Job, before: Sequence[Timing], now: Sequence[Timing]) -> tuple[str, ...]:
    pairs = list(zip(before, now, strict=True))
    return (
        job.name,
        ", ".join(f"{each.seconds:.1f}" for each in before),
        ", ".join(f"{each.seconds:.1f}" for each in now),
        f"{median(new.seconds / old.seconds for old, new in pairs):.2f}",
        f"{median(new.cost / old.cost for old, new in pairs):.4f}",
        f"{max(each.megabytes for each in now):.0f}",
    )


def rows(chosen: Sequence[Job], seeds: int) -> Iterator[tuple[str, ...]]:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        trees = extract_release(scratch, "0.2.0"), CHECKOUT
        for tree in trees:
            compile_kernels(tree, scratch)
        for job in chosen:
            own_seeds = range(FIRST_SEED, FIRST_SEED + (1 if job.long else seeds))
            turns = [[timed(job, tree, scratch, seed) for tree in trees] for seed in own_seeds]
            yield row(job, *zip(*turns, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--influent", type=lambda text: Path(text).resolve())
    parser.add_argument("--seeds", type=int, default=3, help="for the jobs that take seconds")
    parser.add_argument("--only", default="", help="a part of the names of the jobs to time")
    options = parser.parse_args()
    chosen = [job for job in jobs(options.influent) if options.only in job.name]
    header = ["job", "0.2.0, s", "now, s", "ratio of times", "ratio of costs", "largest process, MB"]
    print_table(header, rows(chosen, options.seeds))


if __name__ == "__main__":
    main()
