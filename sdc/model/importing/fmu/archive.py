"""An FMU's archive: checking it, and unpacking what this machine needs of it into a private folder.

The archive is kept whole in memory and travels with a study, so workers need no file, and a file that is replaced
during a study changes nothing. Its folder in the cache is named by its digest, and appears in one step.
"""

import atexit
import hashlib
import io
import lzma
import os
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import Any

import fmpy

from sdc.errors import InputError
from sdc.simulation.kernels import cache

DESCRIPTION = "modelDescription.xml"
MOST_BYTES = 2**31  # packed or unpacked
MOST_FILES = 100_000
_CHUNK = 2**20
_AGAIN = "Copy or export it again."


class Archive:
    """`label` is what messages call it."""

    def __init__(self, label: str, content: bytes) -> None:
        self.label = label
        self.content = content
        self.digest = hashlib.sha256(content).hexdigest()[:32]
        with self.opened() as archive:
            self._members = self._checked(archive.infolist())

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self.label, self.content)

    @staticmethod
    def read(path: Any) -> "Archive":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"from_fmu() takes the path of a .fmu file, not {path!r}.")
        file = Path(path)
        if file.is_dir():
            raise InputError(f"{file} is a folder. Give the .fmu file, which is a ZIP archive of such a folder.")
        try:
            with file.open("rb") as stream:
                content = stream.read(min(file.stat().st_size, MOST_BYTES) + 1)
        except OSError as error:
            raise InputError(f"Cannot read the FMU {file.absolute()}: {error.strerror}. Check its path.") from None
        if len(content) > MOST_BYTES:
            raise _too_large(file.name)
        return Archive(file.name, content)

    @contextmanager
    def opened(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(io.BytesIO(self.content)) as archive:
                yield archive
        except InputError:
            raise
        except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError) as error:
            raise InputError(f"{self.label} is damaged, or is no FMU: {error}. {_AGAIN}") from None

    def library(self, identifier: str) -> Path:
        """The unpacked binary for this platform."""
        names = [f"binaries/{platform}/{identifier}{fmpy.sharedLibraryExtension}" for platform in _platforms()]
        for name in names:
            if name in self._members:
                return self.folder / name
        others = sorted({name.split("/")[1] for name in self._members if _is_binary(name)} - set(_platforms()))
        has = f"It has binaries for {', '.join(others)}." if others else "It has none for any other."
        sources = any(name.startswith("sources/") for name in self._members)
        cure = f", or compile its sources with: fmpy compile {self.label}" if sources else "."
        raise InputError(
            f"{self.label} has no binary for this platform, {fmpy.platform_tuple}. {has} "
            f"Export it again on this platform{cure}"
        )

    @cached_property
    def folder(self) -> Path:
        """Where it lies unpacked: in the cache, or else in a temporary folder until this process ends."""
        with suppress(OSError):
            return self._cached(_private(cache.folder() / "fmus"))
        try:
            temporary = Path(tempfile.mkdtemp(prefix="sdc-fmu-"))
            atexit.register(_remove, temporary, os.getpid())
            self._unpack(temporary)
        except OSError as error:
            raise InputError(
                f"Cannot unpack {self.label}: {error.strerror or error}. Set SDC_CACHE to a folder of your own with "
                "room for it."
            ) from None
        return temporary

    def _checked(self, entries: list[zipfile.ZipInfo]) -> dict[str, zipfile.ZipInfo]:
        """The files by their plain names."""
        if len(entries) > MOST_FILES or sum(entry.file_size for entry in entries) > MOST_BYTES:
            raise _too_large(self.label)
        members = {}
        for entry in entries:
            name = entry.filename.replace("\\", "/")
            parts = PurePosixPath(name).parts
            if name.startswith("/") or any(PureWindowsPath(part).drive or not part.strip(". ") for part in parts):
                raise InputError(
                    f"{self.label} holds {entry.filename!r}, which would be unpacked outside its folder. "
                    "Do not trust this FMU, and get it again from its maker."
                )
            if stat.S_ISLNK(entry.external_attr >> 16):
                raise InputError(
                    f"{self.label} holds the link {entry.filename!r}, and sdc unpacks no links. "
                    "Pack it again with the file itself in that place."
                )
            if not name.endswith("/"):
                members["/".join(parts)] = entry
        if DESCRIPTION not in members:
            raise InputError(f"{self.label} is no FMU: it has no {DESCRIPTION} at its top. {_AGAIN}")
        return members

    @property
    def _needed(self) -> dict[str, zipfile.ZipInfo]:
        starts = (DESCRIPTION, "resources/", *(f"binaries/{platform}/" for platform in _platforms()))
        return {name: entry for name, entry in self._members.items() if name.startswith(starts)}

    def _cached(self, parent: Path) -> Path:
        folder = parent / f"{self.digest}-{fmpy.platform_tuple}"
        if not self._lies_in(folder):
            with tempfile.TemporaryDirectory(dir=parent, prefix=".draft-") as drafts:
                draft = Path(drafts) / "new"
                self._unpack(draft)
                if folder.exists() and not self._lies_in(folder):
                    folder.rename(Path(drafts) / "damaged")
                with suppress(OSError):  # another process was quicker
                    draft.rename(folder)
            if not self._lies_in(folder):
                raise OSError("the cache does not keep what is written to it")
        return folder

    def _unpack(self, folder: Path) -> None:
        (folder / "resources").mkdir(parents=True)
        with self.opened() as archive:
            for name, entry in self._needed.items():
                file = folder / name
                file.parent.mkdir(parents=True, exist_ok=True)
                with archive.open(entry) as source, file.open("wb") as target:
                    shutil.copyfileobj(source, target, _CHUNK)
                file.chmod(0o700 if _is_binary(name) or entry.external_attr >> 16 & stat.S_IXUSR else 0o600)

    def _lies_in(self, folder: Path) -> bool:
        try:
            return all(_checksum(folder / name) == entry.CRC for name, entry in self._needed.items())
        except OSError:
            return False


def _platforms() -> tuple[str, str]:
    """As FMI 3 and FMI 2 name this one."""
    return fmpy.platform_tuple, fmpy.platform


def _is_binary(name: str) -> bool:
    return name.startswith("binaries/") and name.count("/") > 1


def _too_large(label: str) -> InputError:
    return InputError(
        f"{label} is too large: sdc unpacks at most {MOST_BYTES // 2**30} GB in {MOST_FILES:,} files. "
        "Export it without its documentation, its sources and the binaries of other platforms."
    )


def _private(folder: Path) -> Path:
    """Code will be run from it, so no one else may write there."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    found = folder.lstat()
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o077):
        raise PermissionError(f"{folder} is not private")
    return folder.resolve()


def _checksum(file: Path) -> int:
    checksum = 0
    with file.open("rb") as stream:
        while chunk := stream.read(_CHUNK):
            checksum = zlib.crc32(chunk, checksum)
    return checksum


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)
