"""Write this version's samples of the stored formats: python -m tests.storage.write_samples"""

import shutil
from contextlib import chdir
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import sdc
from sdc.storage.checkpoint import Checkpoint
from tests.commands import invoke
from tests.interface import program

SAMPLES = Path(__file__).with_name("samples")
RELEASES = sorted(SAMPLES.glob("*.*.*"), key=lambda folder: [int(part) for part in folder.name.split(".")])


def command(line, status=0):
    invoke(*line.split(), "--workers", 1, status=status)


def interrupting():
    """Press Ctrl-C for the user, once the search has taken three steps and found a feasible design."""
    step, taken = Checkpoint.step, count()

    def interrupted(checkpoint, *arguments):
        if checkpoint.path and next(taken) >= 3 and checkpoint.best and checkpoint.best["feasible"]:
            raise KeyboardInterrupt
        return step(checkpoint, *arguments)

    return patch.object(Checkpoint, "step", interrupted)


def write(folder):
    if folder.exists():
        raise SystemExit(f"{folder} exists. Raise sdc.__version__, or delete the folder if it was never released.")
    with TemporaryDirectory() as scratch, chdir(scratch):
        shutil.copy(program.__file__, scratch)
        for kind in program.KINDS:
            command(f"run program.py --set kind={kind} --out {kind}")
        command("sweep program.py room=1,0.01 --set kind=batch --out sweep")
        with interrupting():
            command("run program.py --out unfinished", status=130)
        shutil.copytree(scratch, folder, ignore=shutil.ignore_patterns("report.html", ".*"))


if __name__ == "__main__":
    write(SAMPLES / sdc.__version__)
