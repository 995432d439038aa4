"""Writing a file at a place that the user names, without losing what is there."""

from collections.abc import Callable
from pathlib import Path

from sdc.errors import InputError
from sdc.files import write_atomically


def save(path: Path, content: str | bytes, is_replaceable: Callable[[Path], bool]) -> None:
    """Write a file whole or not at all, and over an earlier one only if `is_replaceable` says so."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a new file, with --out at the command line.")
        if path.is_file() and not is_replaceable(path):
            what = "is a data file" if path.suffix in (".json", ".csv") else "holds something else"
            raise InputError(f"{path} {what}, which would be lost. Name a new file, with --out at the command line.")
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not path.is_file():  # such as /dev/stdout, which must be written and not replaced
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        else:
            write_atomically(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Fix that, or choose another place.") from None


def is_blank_or_marked(path: Path, *marks: str) -> bool:
    """Whether a file is empty, or starts with one of the marks."""
    encoded = tuple(mark.encode() for mark in marks)
    with path.open("rb") as file:
        start = file.read(max(map(len, encoded)) + 100).lstrip()
    return not start or start.startswith(encoded)
