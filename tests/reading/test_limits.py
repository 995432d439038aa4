"""A small file that would unfold into a vast one is refused, and the message names the limit."""

import bz2
import gzip
import zipfile

import pandas as pd
import pytest

import sdc
from sdc.reading import limits

LOG = pd.DataFrame({"Date": pd.date_range("2024-05-01", periods=12), "q": range(12)})
TEXT = LOG.to_csv(index=False).encode()


def read(path):
    return sdc.Records(path, ["q"], block="1 d")


def write_workbook(path, old, new):
    """A sound workbook, with a change to the XML of its sheet."""
    LOG.to_excel(path.with_name("sound.xlsx"), index=False)
    with (
        zipfile.ZipFile(path.with_name("sound.xlsx")) as sound,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book,
    ):
        assert old in sound.read("xl/worksheets/sheet1.xml")
        for name in sound.namelist():
            book.writestr(name, sound.read(name).replace(old, new))
    return path


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TEXT + b"7" * 5_000_000, "line of over 4 MB"),
        (lambda: gzip.compress(TEXT) + gzip.compress(b"7;" * 10**6) * 500, "line of over 4 MB"),
        (lambda: gzip.compress(gzip.compress(bytes(10**6)) * 500), "line of over 4 MB"),
        (lambda: bz2.compress(TEXT) + bz2.compress(b"\n" * 10**6) * 500, "500 times its size"),
        (lambda: gzip.compress(TEXT) + gzip.compress(b" " * 10**6 + b"\n") * 150, "500 times its size"),
        (lambda: TEXT + b"7," * 200_000 + b"\n", "row of 200,001 cells"),
    ],
    ids=["plain line", "packed line", "packed twice", "empty lines", "long lines", "cells"],
)
def test_text_beyond_a_limit_is_refused(make, message, tmp_path):
    (tmp_path / "log").write_bytes(make())
    with pytest.raises(sdc.InputError, match=message):
        read(tmp_path / "log")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b'<row r="13"', b'<row r="999999999999"', "1,048,576 empty rows"),
        (b"</sheetData>", b"<row/>" * 2_000_000 + b"</sheetData>", "100 times its size"),
    ],
    ids=["row number", "empty rows"],
)
def test_a_workbook_beyond_a_limit_is_refused(old, new, message, tmp_path):
    with pytest.raises(sdc.InputError, match=message):
        read(write_workbook(tmp_path / "log.xlsx", old, new))


def test_a_cell_in_the_far_corner_of_a_sheet_does_no_harm(tmp_path):
    corner = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row></sheetData>'
    assert read(write_workbook(tmp_path / "log.xlsx", b"</sheetData>", corner)).mean == {"q": 5.5}


def test_a_long_remark_that_starts_like_a_date_does_no_harm(tmp_path):
    LOG.assign(Remark="1-" * 20_000).to_csv(tmp_path / "log.csv", index=False)
    assert read(tmp_path / "log.csv").mean == {"q": 5.5}


@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_the_rows_of_a_columnar_file_are_counted_before_they_are_read(kind, monkeypatch, tmp_path):
    pytest.importorskip("pyarrow")
    getattr(LOG, f"to_{kind}")(tmp_path / "log")
    monkeypatch.setattr(limits, "MAX_ROWS", 10)
    monkeypatch.delattr(pd, f"read_{kind}")
    with pytest.raises(sdc.InputError, match="10 rows"):
        read(tmp_path / "log")
