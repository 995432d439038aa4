"""Write this version's samples of the stored formats: python -m tests.storage.write_samples"""

import json
import shutil
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

import sdc
from sdc.search.checkpoint import Checkpoint
from tests.commands import invoke
from tests.interface import program

SAMPLES = Path(__file__).with_name("samples")
RELEASES = sorted(SAMPLES.glob("*.*.*"), key=lambda folder: [int(part) for part in folder.name.split(".")])


def command(line, status=0):
    invoke(*line.split(), "--workers", 1, status=status)


def interrupted(checkpoint, save=Checkpoint.save):
    save(checkpoint)
    if checkpoint.best["feasible"] and len(json.loads(checkpoint.path.read_bytes())["steps"]) >= 3:
        raise KeyboardInterrupt


def write(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    shutil.copy(program.__file__, folder)
    with chdir(folder):
        for kind in program.KINDS:
            command(f"run program.py --set kind={kind} --out {kind}")
        command("sweep program.py room=1,0.01 --set kind=batch --out sweep")
        with patch.object(Checkpoint, "save", interrupted):
            command("run program.py --out unfinished", status=130)
    for file in [*folder.rglob("report.html"), *folder.rglob(".lock")]:
        file.unlink()


if __name__ == "__main__":
    write(SAMPLES / sdc.__version__)
