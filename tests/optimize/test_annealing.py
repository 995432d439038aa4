"""The annealer on functions whose optimum is known, without a plant."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sdc
from sdc.optimize.annealing.chains import Segment, State, Walker, moved
from sdc.optimize.annealing.samples import Sample, judge_of
from sdc.optimize.annealing.schedule import LEVELS, SampleSchedule
from sdc.optimize.space import Space
from sdc.optimize.trials import HOPELESS, Score, Trials
from sdc.storage.checkpoint import Checkpoint

MIXED = Space(
    {
        "x": sdc.Range(-2, 3),
        "rate": sdc.Range(1e-3, 1e3, log=True),
        "n": sdc.Integer(1, 60),
        "kind": sdc.Choice(list("abc")),
    }
)


def bowl(design):
    """Least, at zero, for x = 1, rate = 10, n = 17 and kind b."""
    smooth = (design["x"] - 1) ** 2 + math.log10(design["rate"] / 10) ** 2
    return Score(smooth + abs(design["n"] - 17) / 10 + (design["kind"] != "b"))


def anneal(evaluate, space=MIXED, budget=2000, seed=0, start=None, checkpoint=None, **options):
    trials = Trials(space, evaluate, budget, checkpoint=checkpoint or Checkpoint())
    sdc.Annealing(**options).explore(trials, np.random.default_rng(seed), start)
    return trials


@pytest.mark.parametrize(("finish", "gap"), [(False, 2e-3), (True, 1e-5)])
def test_finds_a_mixed_optimum(finish, gap):
    assert anneal(bowl, finish=finish).best.score.cost < gap


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_temperature_follows_the_costs_units(scale):
    scaled = anneal(lambda design: Score(scale * bowl(design).cost), budget=600, finish=False)
    assert scaled.best.design == anneal(bowl, budget=600, finish=False).best.design


@pytest.mark.slow
def test_leaves_local_minima():
    space = Space({name: sdc.Range(-5.12, 5.12) for name in "xyz"})

    def rastrigin(design):
        return Score(sum(x * x + 10 - 10 * math.cos(2 * math.pi * x) for x in design.values()))

    costs = [anneal(rastrigin, space, 6000, seed, finish=False).best.score.cost for seed in range(5)]
    assert np.median(costs) < 0.1  # the next minima cost 1


def test_follows_an_active_limit():
    space = Space({"x": sdc.Range(0, 10), "y": sdc.Range(0, 10)})
    trials = anneal(lambda d: Score(d["x"] + 4 * d["y"], max(1 - d["x"] * d["y"] / 4, 0)), space, finish=False)
    assert trials.best.score.feasible
    assert trials.best.score.cost == pytest.approx(8, rel=0.005)


def test_failures_are_counted_and_never_win():
    calls = []

    def mostly_failing(design):
        calls.append(design["x"] < 2.8)
        return Score(None, HOPELESS, "diverged") if calls[-1] else bowl(design)

    trials = anneal(mostly_failing, finish=False)
    assert trials.best.design["x"] == pytest.approx(2.8, abs=0.01)
    assert trials.failures == {"diverged": sum(calls)}


@pytest.mark.parametrize("budget", [1, 2, 3, 5, 9, 30, 100])
@pytest.mark.parametrize(
    "evaluate", [bowl, lambda design: Score(None, HOPELESS, "diverged"), lambda design: Score(1.0)]
)
def test_any_budget_is_kept(evaluate, budget):
    for finish in (False, True):
        trials = anneal(evaluate, budget=budget, finish=finish)
        assert trials.best is not None
        assert sum(trials.failures.values()) <= trials.used <= budget


def test_the_start_takes_part():
    best = {"x": 1.0, "rate": 10.0, "n": 17, "kind": "b"}
    assert anneal(bowl, budget=50, start=MIXED.point(best)).best.score.cost < 1e-20


def test_a_small_discrete_space_is_enumerated():
    trials = anneal(lambda d: Score(abs(d["n"] - 7)), Space({"n": sdc.Integer(1, 9), "one": sdc.Choice(["only"])}))
    assert (trials.used, trials.best.design["n"]) == (9, 7)


def test_an_interrupted_search_resumes_to_the_same_answer(tmp_path):
    calls = []

    def counted(design, limit):
        calls.append(design)
        if len(calls) > limit:
            raise KeyboardInterrupt
        return bowl(design)

    with pytest.raises(KeyboardInterrupt):
        anneal(lambda design: counted(design, 700), budget=1000, checkpoint=Checkpoint(tmp_path / "c"), finish=False)
    calls.clear()
    journal = Checkpoint(tmp_path / "c")
    journal.resume()
    resumed = anneal(lambda design: counted(design, 350), budget=1000, checkpoint=journal, finish=False)
    assert resumed.history == anneal(bowl, budget=1000, finish=False).history


def test_a_chain_at_one_temperature_has_boltzmanns_distribution():
    space = Space({"n": sdc.Integer(0, 3)})
    walker = Walker(space, judge_of(lambda design: Score(design["n"])), SampleSchedule(), temperature=2.0, price=1.0)
    state, visits = State([0.125], Sample(0), Score(0)), []
    for seed in range(3000):
        state = walker(Segment(state, 1.0, [0] * 4, seed)).state
        visits.append(state.score.cost)
    weights = np.exp(-np.arange(4) / 2)
    assert np.bincount(visits) / len(visits) == pytest.approx(weights / weights.sum(), abs=0.03)


@given(st.integers(2, 500), st.floats(0, 1), st.floats(0, 1), st.floats(-1, 1), st.floats(0, 1))
def test_a_move_gives_another_allowed_value(count, position, step, draw, coin):
    assert 0 <= moved(sdc.Range(0, 1), position, step, draw, coin) <= 1
    for decision in (sdc.Integer(1, count), sdc.Choice(range(count))):
        other = moved(decision, position, step, draw, coin)
        assert 0 < other < 1
        assert decision.value(other) != decision.value(position)


def test_the_growing_sample():
    def sizes(schedule):
        return [schedule.sample(level / LEVELS).size for level in (0, 59, 60, 99, 100, 124, 125)]

    assert sizes(SampleSchedule("growing", 128)) == [8, 8, 16, 16, 32, 32, 128]
    assert sizes(SampleSchedule("growing", 128, fewest=20)) == [20, 20, 20, 20, 32, 32, 128]
    assert sizes(SampleSchedule("growing", 5)) == [5] * 7


def test_the_published_sample_steps_by_five_within_its_bounds():
    schedule = SampleSchedule("published", 100)
    moves = [(10, -1), (10, 1), (50, -1), (50, 0.35), (198, 1)]
    assert [schedule.proposal(Sample(size, True), draw).size for size, draw in moves] == [10, 15, 45, 52, 200]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": "publish"}, "Did you mean 'published'"),
        ({"chains": 0}, "chains="),
        ({"candidates": 2.5}, "candidates="),
        ({"finish": "yes"}, "True or False"),
        ({"start": [1]}, "start="),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(sdc.InputError, match=message):
        sdc.Annealing(**options)
