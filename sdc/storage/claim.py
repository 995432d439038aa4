"""Choosing a result folder, and holding it against other runs."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from sdc.errors import InputError
from sdc.files import patiently
from sdc.storage.checkpoint import FILE_NAME as CHECKPOINT
from sdc.storage.folder import RESULT, SWEEP, SWEEP_TABLE, stored_tables

RESULTS = Path("results")


def numbered(name: str, resume: bool) -> Path:
    """A new folder results/NAME-001, -002 and so on. To resume, the latest unfinished one."""
    stem = re.sub(r"[^\w.-]+", "-", name).strip("-.") or "study"
    matches = (re.fullmatch(re.escape(stem) + r"-(\d+)", path.name) for path in RESULTS.glob("*"))
    taken = sorted((int(match[1]), RESULTS / match[0]) for match in matches if match)
    if resume:
        for _, folder in reversed(taken):
            if not (folder / RESULT).exists():
                return folder
        raise InputError(f"There is no unfinished run of {name} in {RESULTS}/. Name its folder with --out.")
    number = taken[-1][0] if taken else 0
    while True:
        number += 1
        folder = RESULTS / f"{stem}-{number:03d}"
        try:
            folder.mkdir(parents=True)
            return folder
        except OSError as error:
            if not folder.exists():
                raise InputError(f"Cannot create {folder}: {error.strerror}. Choose a folder with --out.") from None


@contextmanager
def claim(folder: Path, resume: bool, force: bool) -> Iterator[None]:
    """Lock a folder for one run. Earlier work in it is only ever resumed, or overwritten on request.

    A run that is refused before it has written anything leaves none of the folders that were made for it.
    """
    try:
        made = [each for each in (folder, *folder.parents) if not each.exists()]
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock")
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another run is writing to {folder}. Wait for it, or choose another --out.") from None
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out.") from None
    try:
        started = (folder / CHECKPOINT).exists()
        if (folder / RESULT).exists() and not force and not (resume and started):
            raise InputError(f"{folder} holds a finished result. Choose another --out, or overwrite it with --force.")
        if started and not (resume or force):
            raise InputError(f"{folder} holds an unfinished run. Go on with --resume, or start over with --force.")
        for draft in folder.glob(".*.draft"):  # left by a run that was killed while it wrote
            with suppress(OSError):
                draft.unlink()
        _refuse_open_tables(folder, force)
        yield
    except InputError:
        lock.release()
        remove_unused(made)
        raise
    finally:
        lock.release()


def remove_unused(folders: Iterable[Path]) -> None:
    """Remove these in turn, as far as they hold nothing but a lock."""
    with suppress(OSError):
        for folder in folders:
            if [path.name for path in folder.iterdir()] == [".lock"]:
                (folder / ".lock").unlink()
            folder.rmdir()


def _refuse_open_tables(folder: Path, force: bool) -> None:
    """Find a table that a spreadsheet holds before the run, and not when its result is to replace that table."""
    points = [file.parent for file in folder.glob(f"*/{RESULT}")] if force and (folder / SWEEP).exists() else []
    for path in [folder / SWEEP_TABLE, *(table for each in (folder, *points) for table in stored_tables(each))]:
        if path.is_file() and os.access(path, os.W_OK):
            try:
                patiently(path, lambda table: table.open("r+b").close(), path)
            except PermissionError:
                raise InputError(
                    f"{path} is open in another program, such as Excel. Close it, or choose another --out. "
                    "Nothing was changed."
                ) from None
