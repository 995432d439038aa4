"""No name's control characters reach the terminal through the progress."""

from contextlib import closing

import pytest

from sdc.reports.progress import TerminalProgress


@pytest.mark.parametrize("code", ["\x1b[31m", "\x1b]0;title\x07", "\x9b2J", "\r\x08"])
def test_titles_notes_and_messages_are_printable(code, capsys):
    with closing(TerminalProgress()) as progress:
        progress.stage(f"Drying{code}", 2)
        progress.advance(2, f"moisture{code}")
        progress.message(f"heat{code}")
    printed = capsys.readouterr().err
    assert "Drying" in printed and "heat" in printed
    assert printed.replace("\n", "").isprintable()
