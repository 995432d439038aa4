"""Writing files whole or not at all."""

import os
import shutil
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

REST = 0.25  # seconds between a background writer's writes
#: Seconds between tries, about four in all. Windows refuses to rename or delete a file while a virus scanner, an
#: indexer or OneDrive has it open, which lasts a moment, or a spreadsheet, which lasts until it is closed.
PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.2, 1.2)


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step, so that a crash or a full disk leaves its earlier content."""
    with ExitStack() as drafts:
        _rename(_drafted(path, content, drafts), path)


def write_together(contents: Mapping[Path, str | bytes], outdated: Iterable[Path] = ()) -> None:
    """Replace several files and remove the `outdated` ones, or else raise and leave all of them as they were.

    The last of `contents` vouches for the others. It is absent while they change, so that not even a crash leaves it
    beside a mixture of old and new.
    """
    with ExitStack() as drafts, ExitStack() as undo:
        new = {path: _drafted(path, content, drafts) for path, content in contents.items()}
        *others, last = new
        old = {path: _draft(path, drafts) for path in (last, *outdated, *others) if path.is_file()}
        for path, copy in old.items():
            patiently(path, shutil.copy2, path, copy)
        for path in (last, *outdated):
            if path in old:
                patiently(path, path.unlink)
                undo.callback(_rename, old[path], path)
        for path, draft in new.items():
            _rename(draft, path)
            if path not in old:
                undo.callback(_discard, path)
            elif path != last:
                undo.callback(_rename, old[path], path)
        undo.pop_all()


def patiently(path: Path, action: Callable[..., object], *arguments: object) -> None:
    """Do something to a file, and try again while that is refused. A lasting refusal names `path`, not a draft."""
    for pause in (*PAUSES, None):
        try:
            action(*arguments)
            return
        except PermissionError as error:
            if pause is None:
                cause = f"{path.name} is open in another program, such as Excel, or is protected"
                raise PermissionError(error.errno, cause, str(path)) from error
            time.sleep(pause)


def _rename(draft: Path, path: Path) -> None:
    patiently(path, os.replace, draft, path)


def _draft(path: Path, drafts: ExitStack) -> Path:
    """A name of its own beside `path`, since threads, and machines that share a folder, can have the same process id.

    `tempfile` would make the file private to its owner.
    """
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    drafts.callback(_discard, draft)
    return draft


def _drafted(path: Path, content: str | bytes, drafts: ExitStack) -> Path:
    draft = _draft(path, drafts)
    with draft.open("wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())
    return draft


def _discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


class BackgroundWriter:
    """Keeps a file up to date from a thread. Of the versions offered while it writes or rests, it takes the last.

    A write that fails raises its error at the next `offer`, or at `close`. One that is refused, since
    another program holds the file, is only an error if it is still refused at `close`.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._latest: Callable[[], bytes] | None = None
        self._error: OSError | None = None
        self._offered, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def offer(self, content: Callable[[], bytes]) -> None:
        if self._error:
            raise self._error
        self._latest = content
        self._offered.set()

    def close(self) -> None:
        """Wait until the last version is written."""
        self._closing.set()
        self._offered.set()
        self._thread.join()
        if self._error:
            raise self._error

    def _serve(self) -> None:
        written, last = None, False
        while not last:
            if not self._closing.wait(REST if written else 0):
                self._offered.wait()
                self._offered.clear()
            last = self._closing.is_set()
            if (content := self._latest) and content is not written:
                try:
                    write_atomically(self._path, content())
                except OSError as error:
                    if isinstance(error, PermissionError) and not last:
                        continue
                    self._error = error
                    return
                written = content
