"""Windows's legacy encodings and its shell, by imitation."""

import io
import locale
import os
import re
import shlex
import subprocess
import sys
from contextlib import redirect_stdout

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as some

import sdc
from sdc import console
from sdc.cli.run import command_line
from sdc.reports import terminal
from sdc.reports.blocks import Table
from sdc.studies.settings import Settings
from tests import commands
from tests.storage.write_samples import RELEASES


def printed(make, encoding):
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding)) as stream:
        print(make(), flush=True)
    return stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", ["cp1252", "cp850", "cp932", "ascii"])
def test_a_printed_result_tells_upper_limits_from_lower(encoding):
    upper, lower = (printed(lambda k=k: sdc.load(RELEASES[0] / k), encoding) for k in ("codesign", "chance"))
    assert "level <= 1.1 m" in upper and "duty >= 200 kW" in lower
    assert not set("?\\") & set(upper + lower)
    assert ("m²" if encoding in ("cp1252", "cp850") else "m2") in upper


def test_printed_records_suit_the_encoding_too():
    log = pd.DataFrame({"t": range(9), "Δp": range(9)})
    records = sdc.Records(log, {"drop": "Δp"}, block=2, time="t", time_unit="h", scale={"drop": 2})
    assert "(column 'Deltap' x 2)" in printed(lambda: records, "ascii")


def test_the_text_also_suits_a_file_that_is_opened_in_the_systems_encoding(monkeypatch):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda _: "cp1252")
    assert printed(lambda: console.fitted("液位 ≤ 2 m³"), "utf-8").strip() == "液位 <= 2 m³"


def test_the_users_own_names_and_units_are_spelt_out_and_columns_stay_aligned():
    table = Table(["Δp", "Value"], [["CO₂ in m³·h⁻¹", 1.5], ["液", 20]])
    lines = printed(lambda: terminal.text([table]), "cp1252").splitlines()
    assert [line.split("  ")[0] for line in lines] == ["Deltap", "-" * 14, "CO2 in m³·h^-¹", "\\u6db2"]
    assert len(set(map(len, lines))) == 1


def test_a_commands_messages_survive_redirection(tmp_path):
    (tmp_path / "mine.py").write_text("import sdc\nraise sdc.InputError('1 ≤ τ, x ≥ 2 m²')", "utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*commands.COMMAND, "run", tmp_path / "mine.py"], capture_output=True, env=environment)
    assert "1 <= tau, x >= 2 m²" in done.stderr.decode("cp1252")


def as_windows_reads(line):
    """The arguments that a program gets: by cmd.exe's rules for ^, quotes and operators, then the C runtime's."""
    assert not re.search(r"%\w+%", line), "a variable would be expanded"
    passed = ""
    for quoted, escaped, bare in re.findall(r'("[^"]*")|\^(.)|(.)', line):
        assert not bare or bare not in '&|<>()"'
        passed += quoted + escaped + bare
    words, inside = [""], False
    for slashes, quotes, other in re.findall(r'(\\*)("+)|(.)', passed):
        if other == " " and not inside:
            words.append("")
            continue
        words[-1] += other + "\\" * (len(slashes) // 2) + '"' * (len(slashes) % 2)
        left = len(quotes) - len(slashes) % 2
        while left:
            doubled = inside and left > 1
            words[-1] += '"' * doubled
            inside, left = inside if doubled else not inside, left - 1 - doubled
    return words


@given(some.lists(some.text("a1 =,\\\"'&|<>^()%²"), min_size=1, max_size=4))
@example(["--out", "C:\\R&D (new)\\", "--set", "name=%PATH%"])
def test_a_command_reaches_the_program_as_it_was_meant(words):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        assert as_windows_reads(console.command(*words)) == words
        patch.setattr(sys, "platform", "darwin")
        assert shlex.split(console.command(*words)) == words


def test_the_commands_that_sdc_prints_on_windows(monkeypatch):
    from sdc.cli.main import _interrupted
    from sdc.studies.base import Interrupted

    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(sys, "argv", ["sdc", "run", "my tank.py"])
    hint = _interrupted(Interrupted(None, "results\\tank-001"))
    assert hint.endswith('sdc run "my tank.py" --out results\\tank-001 --resume')
    stored = command_line(["run", "plants\\tank.py"], {"sizes": "[1, 2]"}, Settings())
    assert stored == 'sdc run plants\\tank.py --seed 0 --set "sizes=[1, 2]"'
