"""The simulated runs of an unfinished study, which are too many for the checkpoint's journal.

Each file holds a stretch of one sample: a checksum, and then an array in NumPy's format, as [row, run]. Its name is a
digest of the study, of what was simulated and of the first run's number. A file that is missing or damaged only costs
the time to simulate it again.
"""

import hashlib
import io
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.files import write_atomically

FOLDER_NAME = "checkpoint.samples"


class SampleStore:
    """Without a `folder`, nothing is kept. A question's `repr` identifies its sample."""

    def __init__(self, folder: Path | None = None, study: Mapping[str, str] | None = None) -> None:
        self._folder = folder
        self._study = study

    def read(self, question: Any, first: int) -> Array | None:
        """The stretch that begins with this run, if it is there."""
        if self._folder is None:
            return None
        path = self._folder / self._name(question, first)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        content = stored[32:]
        return np.load(io.BytesIO(content)) if stored[:32] == _checksum(path, content) else None

    def write(self, question: Any, first: int, rows: Array) -> None:
        if self._folder is None:
            return
        buffer = io.BytesIO()
        np.save(buffer, rows)
        path = self._folder / self._name(question, first)
        self._folder.mkdir(exist_ok=True)
        write_atomically(path, _checksum(path, buffer.getvalue()) + buffer.getvalue())

    def clear(self) -> None:
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _name(self, question: Any, first: int) -> str:
        return f"{hashlib.sha256(repr((self._study, question)).encode()).hexdigest()[:24]}-{first}.bin"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()
