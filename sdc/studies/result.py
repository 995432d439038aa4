"""The result of any study."""

from os import PathLike
from pathlib import Path

from sdc.storage import folder as folders
from sdc.storage.record import Record


class Result(Record):
    """What a study found. Its attributes are the fields of result.json, with `tables` and `folder`."""

    def __repr__(self) -> str:
        return f"<Result of {self.study}: {self.status}, objective {self.objective}>"


def load(folder: str | PathLike[str]) -> Result:
    """Read the result in a folder that a run wrote. Nothing in the folder is executed."""
    return Result(**folders.read(Path(folder)))
