import json
import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdc
from sdc.cli import sweep as command
from sdc.reports import sweep as sweep_report
from sdc.reports.drawing import canvas
from sdc.reports.terminal import text
from sdc.studies import sweeping
from tests.reports import tank
from tests.reports.stored import Html, changed, designed, flat, invoke
from tests.storage.write_samples import RELEASES


@pytest.fixture
def sweep(tmp_path, monkeypatch, no_report):
    """Sweeps the tank, without each value's own report."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: invoke("sweep", tank.__file__, *words, "--workers", 1)


@pytest.fixture
def launched(monkeypatch):
    """Notes the start of each value, and raises what `faults` holds for it, once."""
    execute = sweeping.execute

    def watched(study, settings):
        value = str(settings.options["most"])
        watched.starts.append((value, settings.start))
        if fault := watched.faults.pop(value, None):
            raise fault
        return execute(study, settings)

    watched.starts, watched.faults = [], {}
    monkeypatch.setattr(sweeping, "execute", watched)
    return watched


@pytest.mark.slow
def test_each_value_starts_from_its_neighbour_and_no_miss_stops_the_rest(sweep, launched, tmp_path):
    launched.faults["7"] = sdc.SolverError("No root was found.")
    done, folder = sweep("most=1.1,1.001,7,1.05"), tmp_path / "results" / "tank-sweep-001"
    first, last, table = (
        sdc.load(folder / "most-1.1"),
        sdc.load(folder / "most-1.05"),
        pd.read_csv(folder / "sweep.csv"),
    )
    assert done.exit_code == 0
    assert [start for _, start in launched.starts] == [None, *[first.decisions] * 3]
    assert list(table["status"]) == ["verified", "infeasible", "failed", "verified"]
    assert list(table["objective"][[0, 3]]) == pytest.approx([first.objective, last.objective])
    assert last.decisions["area"] > first.decisions["area"]
    assert f"1.05 verified {last.objective:,.5g} +" in flat(done.stdout)
    assert "most=7: No root was found." in done.stdout
    assert {"most", "cost", "infeasible"} <= set(Html(folder / "report.html").figures["Cost against most"])
    assert invoke("report", folder).stdout == done.stdout
    assert "holds a finished sweep" in sweep("most=1.1", "--out", folder).stderr


@pytest.mark.slow
def test_an_interrupted_sweep_resumes_to_the_same_answer(sweep, launched, no_figures):
    whole = json.loads(sweep("most=1.1,1.05", "--out", "whole", "--json").stdout)
    launched.faults["1.05"] = KeyboardInterrupt()
    stopped = sweep("most=1.1,1.05")
    assert stopped.exit_code == 130
    assert stopped.stderr.endswith(f"--out {Path('results/tank-sweep-001')} --resume\n")
    assert "--seed: was 0, is now 1" in sweep("most=1.1,1.05", "--resume", "--seed", 1).stderr
    assert "the study at most=1.1" in sweep("most=1.1,1.05", "--resume", "--set", "spread=0.1").stderr
    launched.starts.clear()
    assert json.loads(sweep("most=1.1,1.05", "--resume", "--json").stdout) == whole
    assert [value for value, _ in launched.starts] == ["1.05"]


@pytest.mark.slow
def test_a_sweep_without_any_design_exits_1(sweep):
    assert sweep("most=0.5").exit_code == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["probability"], "takes OPTION=V1,V2"),
        (["probability=0.9,,0.99"], "takes OPTION=V1,V2"),
        (["probabilty=0.9"], "Did you mean 'probability'?"),
        (["probability=0.9,1.5"], "strictly between 0 and 1"),
        (["probability=0.9,0.90"], "twice"),
        (["probability=0.9", "--set", "probability=0.8"], "cannot also be given with --set"),
        (["probability=0.9", "--resume"], "no unfinished run"),
    ],
)
def test_bad_input_is_refused_before_any_run(sweep, tmp_path, words, message):
    done = sweep(*words)
    assert done.exit_code == 2
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_value_stays_text_and_inside_the_folder(sweep, tmp_path):
    assert sweep("name==SUM(A1)/../<script>", "--out", "out", "--candidates", 20).exit_code == 0
    assert (tmp_path / "out" / "sweep.csv").read_text("utf-8-sig").splitlines()[1].startswith("'=SUM(A1)/../<script>,")
    assert "script" not in Html(tmp_path / "out" / "report.html").tags
    assert [path.parent.parent for path in tmp_path.rglob("result.json")] == [tmp_path / "out"]


def test_the_price_of_reliability_is_drawn_by_nines_and_a_stalled_search_is_named():
    result = designed()
    points = [
        sweep_report.Point(str(p), changed(result, limits=[result.limits[0] | {"probability": p}], objective=cost))
        for p, cost in ((0.99, 110.0), (0.9, 100.0), (0.999, 130.0))
    ]
    swept = sweep_report.Sweep("tank", "probability", "", points)
    drawn = canvas(sweep_report.report(swept).figures["Cost against probability"]).axes[0].lines[0]
    assert drawn.get_xydata().ravel() == pytest.approx([1, 100, 2, 110, 3, 130])
    assert "stopped short" not in text(sweep_report.report(swept).opening)
    points[2] = replace(points[2], record=changed(points[2].record, objective=105.0))
    assert "than probability=0.99, so the search stopped short" in flat(text(sweep_report.report(swept).opening))


@pytest.mark.slow
@given(
    st.lists(st.floats(allow_nan=False) | st.lists(st.integers()) | st.tuples(st.integers(), st.integers()), min_size=1)
)
def test_values_are_split_at_the_commas_outside_brackets(values):
    assert command.split(f"x={','.join(map(repr, values))}") == ("x", list(map(repr, values)))


def test_a_quoted_value_keeps_its_commas():
    assert command.split('sensors="a,b", c') == ("sensors", ["a,b", "c"])


def test_a_stored_sweep_is_drawn_anew_with_a_trade_off(tmp_path):
    folder = shutil.copytree(RELEASES[-1] / "sweep", tmp_path / "sweep")
    assert invoke("report", folder, "--plot", "room", "--against", "objective").exit_code == 0
    assert any(title.startswith("room against") for title in Html(folder / "report.html").figures)
    assert "Choose from: room, " in invoke("report", folder, "--plot", "nothing").stderr
    assert "holds none" in invoke("report", tmp_path, "--plot", "room").stderr
