"""A resume never mixes two studies, also where no fingerprint can see the change."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.optimize.rescoring import check_scores
from sdc.optimize.space import Space
from sdc.optimize.trials import Score
from sdc.simulation.engines.selection import CompiledEngine
from sdc.storage.agreement import ChangedAnswerError, check_answers
from sdc.storage.checkpoint import SET_ASIDE, Checkpoint, Recheck
from sdc.studies import base, sweep
from sdc.studies.codesign import monte_carlo
from sdc.studies.codesign.solve import _runner
from sdc.studies.fingerprint import describe
from sdc.studies.session import Session
from sdc.studies.settings import Settings
from tests.interface import program
from tests.small import tank_study

pytestmark = pytest.mark.usefixtures("no_report")


class Market:
    """A fingerprint knows a class by its name alone."""

    steel = 1.0
    feed = 2.0


def capital(v):
    return Market.steel * 900 * v["area"] ** 0.6


def margin(v):
    return v["duty"] - Market.steel * v["area"] ** 2 / 2


def codesign(**changes):
    return replace(program.study("codesign"), costs={"capital": capital}, **changes)


STUDIES = {
    "codesign": codesign,
    "annealing": lambda: codesign(search=sdc.Annealing(candidates=40)),
    "chance": lambda: replace(program.study("chance"), costs={"capital": capital}),
    "risk": lambda: replace(program.study("risk"), profits={"margin": margin}),
    "experiment": lambda: replace(program.study("experiment"), profits={"margin": margin}),
    "batch": lambda: replace(program.study("batch"), costs={"time": lambda v: Market.steel * v["duration"]}),
}
KINDS = [pytest.param(kind, marks=[] if kind == "chance" else [pytest.mark.slow]) for kind in STUDIES]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", KINDS)
def test_an_edited_price_is_refused_and_rounding_is_not(kind, tmp_path, monkeypatch):
    study = STUDIES[kind]()
    first = study.run(out=tmp_path, tighten=False)
    (tmp_path / "result.json").unlink()
    before = contents(tmp_path)
    monkeypatch.setattr(Market, "steel", 1.01)
    with pytest.raises(sdc.InputError, match=r"study differs.*stored.*now.*Undo the change"):
        STUDIES[kind]().run(out=tmp_path, tighten=False, resume=True)
    assert contents(tmp_path) == before
    monkeypatch.setattr(Market, "steel", 1 + 1e-13)
    assert STUDIES[kind]().run(out=tmp_path, tighten=False, resume=True).objective == pytest.approx(first.objective)


@pytest.mark.slow
def test_an_edited_load_is_refused_though_no_cost_reads_it(tmp_path, monkeypatch):
    def study():
        return codesign(uncertainty={"feed": sdc.Signal(lambda time: Market.feed + 0.1 * time)})

    study().run(out=tmp_path, tighten=False)
    monkeypatch.setattr(Market, "feed", 2.01)
    with pytest.raises(sdc.InputError, match="another distance from its limits"):
        study().run(out=tmp_path, tighten=False, resume=True)


@pytest.mark.slow
def test_a_sweep_tries_a_failed_point_again_once_it_no_longer_fails(tmp_path):
    def failing(value, settings):
        raise sdc.SolverError("No root was found.")

    sweep.run("case", {"a": STUDIES["chance"]()}, Settings(out=tmp_path, tighten=False), failing)
    assert swept("chance", tmp_path, ["a"], resume=True) == ["a"]


def swept(kind, folder, values, resume=False):
    studies = {value: STUDIES[kind]() for value in values}
    solved = []

    def solve(value, settings):
        solved.append(value)
        return base.execute(studies[value], settings)

    sweep.run("case", studies, Settings(out=folder, resume=resume, tighten=False), solve)
    return solved


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_sweep_keeps_a_finished_point_only_for_the_same_study(kind, tmp_path, monkeypatch):
    swept(kind, tmp_path, ["a"])
    before = contents(tmp_path)
    monkeypatch.setattr(Market, "steel", 1.01)
    with pytest.raises(sdc.InputError, match="study differs"):
        swept(kind, tmp_path, ["a", "b"], resume=True)
    assert contents(tmp_path) == before
    monkeypatch.setattr(Market, "steel", 1 + 1e-13)
    assert swept(kind, tmp_path, ["a", "b"], resume=True) == ["b"]


def test_a_frozen_histogram_is_known_by_its_data():
    def histogram(counts):
        return st.rv_histogram((counts, [0, 1, 2]), density=False)(loc=1)

    assert describe(histogram([1, 3])) == describe(histogram([1, 3])) != describe(histogram([3, 1]))


def test_stored_runs_of_another_study_are_simulated_again(tmp_path, monkeypatch):
    def simulated(checkpoint):
        study = tank_study(uncertainty={"feed": sdc.Signal(lambda _: Market.feed)}, duration=2)
        session = Session(checkpoint=checkpoint)
        runner = _runner(study._problem, study._space.complete({"area": 5}), "test", CompiledEngine(), session)
        sample = monte_carlo.checkpointed(monte_carlo.RunSample.empty(runner), 300, "", session)
        return sample.rows, session.timing["simulation"] > 0

    first, _ = simulated(Checkpoint(tmp_path / "journal"))
    again, anew = simulated(Checkpoint(tmp_path / "journal"))
    assert np.array_equal(again, first) and not anew
    monkeypatch.setattr(Market, "feed", 2.1)
    changed, _ = simulated(Checkpoint(tmp_path / "journal"))
    assert np.array_equal(changed, simulated(Checkpoint())[0]) and (changed > first).all()


SPACE = Space({"x": sdc.Range(0, 1), "metal": sdc.Choice(["steel", "copper"])})
POINTS = np.array([[x, metal] for metal in (0.25, 0.75) for x in (0.1, 0.3, 0.5, 0.7, 0.9)])


def plain_score(design):
    return Score(None, 1.0, "undefined cost") if design["x"] < 0.2 else Score(design["x"], margins=[-0.5])


@pytest.mark.parametrize(
    "edited",
    [
        lambda design: Score(design["x"], margins=[-0.5]),
        lambda design: plain_score(design)._replace(margins=[-0.49]),
        lambda design: plain_score(design)._replace(cost=5.0) if design["metal"] == "copper" else plain_score(design),
    ],
    ids=["a mended failure", "a margin", "one option's price"],
)
def test_a_change_to_part_of_the_space_is_found(edited):
    stored = [plain_score(SPACE.design(point)) for point in POINTS]
    assert check_scores(SPACE, POINTS, stored, plain_score)
    with pytest.raises(ChangedAnswerError):
        check_scores(SPACE, POINTS, stored, edited)


def test_a_score_that_magnifies_rounding_is_no_change():
    def chaotic(design, rounding=0.0):
        x = 0.9 * design["x"] + rounding
        for _ in range(100):
            x = 4 * x * (1 - x)
        return Score(x)

    stored = [chaotic(SPACE.design(point), 1e-15) for point in POINTS]
    assert stored != [chaotic(SPACE.design(point)) for point in POINTS]
    assert check_scores(SPACE, POINTS, stored, chaotic)


def test_other_versions_set_another_answer_aside_and_go_on(tmp_path):
    path = Path(tmp_path, "checkpoint.json")
    Checkpoint(path).step("question", lambda: [1.0])
    before = path.read_bytes()
    journal = Checkpoint(path)
    journal.resume()
    journal.same_versions = False
    recheck = Recheck("topic", lambda stored: check_answers(stored, lambda _: 2.0))
    assert journal.step("question", lambda: [2.0], recheck=recheck) == [2.0]
    assert (tmp_path / SET_ASIDE).read_bytes() == before
    assert json.loads(path.read_bytes())["steps"][0][1] == [2.0]


def test_a_fixed_charge_does_not_hide_an_edited_price():
    space = Space({"area": sdc.Range(1, 20)})
    points = np.linspace(0, 1, 5)[:, None]
    stored = [Score(1e8 + space.design(point)["area"]) for point in points]
    assert check_scores(space, points, stored, lambda design: Score((1e8 + design["area"]) * (1 + 1e-13)))
    with pytest.raises(ChangedAnswerError):
        check_scores(space, points, stored, lambda design: Score(1e8 + 2.25 * design["area"]))


@pytest.mark.parametrize("edited", [2, 9, 13, 17])
def test_one_edited_entry_of_a_price_table_is_seen(edited):
    space = Space({"size": sdc.Integer(1, 20)})
    points = [space.point({"size": size}) for size in range(1, 21)]
    stored = [Score(float(size)) for size in range(1, 21)]
    with pytest.raises(ChangedAnswerError, match=f"size = {edited}"):
        check_scores(space, points, stored, lambda design: Score(0.5 if design["size"] == edited else design["size"]))
