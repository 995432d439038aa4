"""Keeping a library's messages off standard error, for one thread at a time."""

import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_SWAPPING = threading.Lock()


class _Filter:
    """Stands in for standard error, and drops what the `silenced` threads write."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream
        self.silenced: Counter[int] = Counter()

    def write(self, text: str) -> int:
        dropped = self.silenced[threading.get_ident()] or self.stream is None
        return len(text) if dropped else int(self.stream.write(text) or 0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def silenced() -> Iterator[None]:
    """Unlike `contextlib.redirect_stderr`, this spares other threads, and restores the stream whichever ends last."""
    with _SWAPPING:
        stream: Any = sys.stderr
        sys.stderr = stream = stream if isinstance(stream, _Filter) else _Filter(stream)
        stream.silenced[threading.get_ident()] += 1
    try:
        yield
    finally:
        with _SWAPPING:
            stream.silenced -= Counter([threading.get_ident()])
            if not stream.silenced and sys.stderr is stream:
                sys.stderr = stream.stream
