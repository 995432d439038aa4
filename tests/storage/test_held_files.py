"""Files that another program holds, as Windows lets it. The refusals are imitated."""

import codecs
import errno
import itertools
import os
import shutil
from pathlib import Path

import pytest

import sdc
from sdc import files
from sdc.storage import folder as folders
from tests.commands import invoke
from tests.interface.program import study
from tests.storage.write_samples import RELEASES


@pytest.fixture
def refuse(monkeypatch):
    """Call it with a test of a file's name. Renaming and deleting those that pass is refused, and so is writing."""
    monkeypatch.setattr(files, "PAUSES", [0] * len(files.PAUSES))

    def start(held, writing=False):
        def guarded(action, applies=lambda *_, **__: True):
            def act(*arguments, **more):
                names = [each.name for each in arguments if isinstance(each, Path)]
                if applies(*arguments, **more) and any(map(held, names)):
                    raise PermissionError(errno.EACCES, "Access is denied")
                return action(*arguments, **more)

            return act

        monkeypatch.setattr(os, "replace", guarded(os.replace))
        monkeypatch.setattr(Path, "unlink", guarded(Path.unlink))
        if writing:
            monkeypatch.setattr(Path, "open", guarded(Path.open, lambda _, mode="r", *more, **named: "+" in mode))

    return start


@pytest.fixture
def earlier(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(shutil.copytree(RELEASES[0], tmp_path / "copy"))
    Path("chance/report.html").write_text("the earlier report")
    return Path("chance")


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file() and file.name != ".lock"}


@pytest.mark.slow
def test_a_scanner_that_holds_each_new_file_for_a_moment_costs_nothing(earlier, refuse):
    tries = itertools.count()
    refuse(lambda name: not name.endswith(".draft") and next(tries) % 4 < 3)
    result = study("chance", room=1.1).run(out=earlier, force=True, workers=1)
    assert sdc.load(earlier).to_json() == result.to_json() and next(tries) > 20
    assert not [*earlier.glob(".*.draft")]


@pytest.mark.slow_variants
@pytest.mark.parametrize("name", ["decisions.csv", "samples.csv", "result.json", "report.html", "checkpoint.json"])
def test_a_file_that_is_opened_during_a_run_leaves_the_earlier_result_whole(earlier, refuse, name):
    before = contents(earlier)
    refuse(name.__eq__)
    with pytest.raises(sdc.InputError, match=f"{name} is open in another program.*earlier result there is intact"):
        study("chance").evaluate({"area": 30}, out=earlier, force=True, workers=1)
    assert contents(earlier) == before


@pytest.mark.slow
def test_the_refused_run_is_finished_by_resuming_once_the_table_is_closed(earlier, refuse):
    before, held = sdc.load(earlier), {"limits.csv"}
    refuse(held.__contains__)
    with pytest.raises(sdc.InputError, match=r"limits.csv is open.*--resume"):
        study("chance", room=1.1).run(out=earlier, force=True, workers=1)
    assert sdc.load(earlier).tables["decisions"].equals(before.tables["decisions"])
    held.clear()
    study("chance", room=1.1).run(out=earlier, resume=True, workers=1)
    assert sdc.load(earlier).objective < before.objective


@pytest.mark.parametrize(
    ("words", "name"),
    [
        ("run program.py --out chance", "decisions.csv"),
        ("sweep program.py room=1,2 --out sweep", "sweep.csv"),
        ("sweep program.py room=1,2 --out sweep", "recipe.csv"),
    ],
)
def test_a_table_that_is_open_already_is_named_before_the_run(earlier, refuse, words, name):
    before = contents(Path())
    refuse(name.__eq__, writing=True)
    assert f"{name} is open in another program" in invoke(*words.split(), "--force", status=2).stderr
    assert contents(Path()) == before


@pytest.mark.slow
def test_a_forced_sweep_of_a_changed_study_outlasts_a_scanner_and_is_resumed(earlier, refuse, no_figures):
    words = ["sweep", "program.py", "room=1,1.1", "--set", "kind=chance", "--workers", "1", "--out", "new"]
    invoke(*words)
    words += ["--set", "probability=0.8"]
    tries, held = itertools.count(), {"limits.csv"}
    refuse(lambda name: name in held or (name == "sweep.json" and next(tries) < 3))
    assert "limits.csv is open" in invoke(*words, "--force", status=2).stderr
    assert sdc.load("new/room-1.1").options["probability"] == 0.9
    held.clear()
    invoke(*words, "--resume")
    assert [sdc.load(folder).options["probability"] for folder in Path("new").glob("room-*")] == [0.8, 0.8]


def test_a_new_result_takes_the_earlier_ones_tables_away_but_not_the_users(earlier):
    (earlier / "mine.csv").write_text("kept")
    folders.write(result := sdc.load("risk"), earlier)
    assert {file.stem for file in earlier.glob("*.csv")} == {*result.tables, "mine"}


def test_a_checkpoint_that_is_held_for_long_is_written_once_it_is_free(tmp_path, refuse):
    tries = itertools.count()
    refuse(lambda name: name == "file" and next(tries) <= len(files.PAUSES))
    writer, versions = files.BackgroundWriter(tmp_path / "file"), itertools.count()
    while not (tmp_path / "file").exists():
        writer.offer(lambda: b"%d" % next(versions))
    writer.offer(lambda: b"last")
    writer.close()
    assert (tmp_path / "file").read_bytes() == b"last"


def test_excel_is_told_that_tables_are_utf_8_and_older_ones_are_still_read(earlier):
    old = sdc.load(earlier)
    assert not (earlier / "decisions.csv").read_bytes().startswith(codecs.BOM_UTF8)
    folders.write(old, earlier)
    assert all(file.read_bytes().startswith(codecs.BOM_UTF8) for file in earlier.glob("*.csv"))
    assert "m²" in (earlier / "decisions.csv").read_text("utf-8-sig")
    assert all(table.equals(old.tables[name]) for name, table in sdc.load(earlier).tables.items())
