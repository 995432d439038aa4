"""The limits of a file of records. docs/reference/records.md lists the same figures.

The first two are what memory allows. The others stop a small file that would unfold into far more than it seems to
hold, and lie well beyond any table of measurements.
"""

from sdc.errors import InputError

MAX_ROWS = 25_000_000
MAX_BYTES = 4 * 10**9
MAX_LINE_BYTES = 4 * 10**6
MAX_COLUMNS = 100_000
#: All the rows of a sheet in Excel.
MAX_EMPTY_ROWS = 1_048_576
#: Beyond so many bytes, unpacked, a file may be so many times its packed size. A sheet packs far worse than text.
PACKED_TEXT = (10 * 10**6, 500)
PACKED_WORKBOOK = (2 * 10**6, 100)


def check_size(name: str, rows: int = 0, size: int = 0) -> None:
    if rows > MAX_ROWS or size > MAX_BYTES:
        raise InputError(
            f"{name} is beyond the limit of Records, which is {MAX_ROWS:,} rows and {MAX_BYTES / 1e9:g} GB. "
            "Keep a shorter period or fewer columns, or average to a longer step."
        )


def check_columns(name: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(
            f"{name} has a row of {count:,} cells, and Records takes at most {MAX_COLUMNS:,}. "
            "Give each time a row of its own, or keep fewer columns."
        )


def check_unpacking(name: str, packed: int, unpacked: int, limit: tuple[int, int]) -> None:
    check_size(name, size=unpacked)
    free, factor = limit
    if unpacked > max(free, factor * packed):
        raise InputError(
            f"{name} unpacks to more than {factor} times its size, which is the limit of Records beyond "
            f"{free / 1e6:g} MB. Check that it is the right file, and save its table as plain CSV."
        )


class LineCounter:
    """Counts a file's lines piece by piece, so that it is refused as soon as there are too many, or one is too long.

    Pieces must be shorter than the longest line that is allowed.
    """

    def __init__(self, name: str, spare_lines: int) -> None:
        self._name = name
        self._spare_lines = spare_lines
        self._feeds = 0
        self._returns = 0
        self._open_bytes = 0

    @property
    def ended(self) -> int:
        """The lines that have ended, in either or both of the two characters that may end one."""
        return self._feeds or self._returns

    def add(self, piece: bytes) -> None:
        self._feeds += piece.count(b"\n")
        self._returns += piece.count(b"\r")
        check_size(self._name, max(self._feeds, self._returns) - self._spare_lines)
        lines = piece.replace(b"\r", b"\n")
        first, ending, _ = lines.partition(b"\n")
        self._open_bytes += len(first)
        if self._open_bytes > MAX_LINE_BYTES:
            raise InputError(
                f"{self._name} has a line of over {MAX_LINE_BYTES / 1e6:g} MB, which is the limit of Records. "
                "Check that it is the right file, and that each time has a line of its own."
            )
        if ending:
            self._open_bytes = len(lines) - lines.rindex(b"\n") - 1
