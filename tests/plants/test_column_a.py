"""Column A against values that were computed from its equations with NumPy and SciPy alone."""

import numpy as np
import pytest

import sdc
from experiments.column_a import study
from plants import column_a_plant

NOMINAL = {"reflux": 2.70629, "boilup": 3.20629}


@pytest.fixture(scope="module")
def column():
    return column_a_plant()


def test_the_steady_state(column):
    steady = column.steady_state(**NOMINAL)
    profile = [steady[f"x[{stage - 1}]"] for stage in (1, 10, 21, 30, 41)]
    assert profile == pytest.approx([0.01000004, 0.12285418, 0.49872494, 0.81582638, 0.98999996], abs=1e-8)
    assert [steady[f"M[{i}]"] for i in range(41)] == pytest.approx([0.5] * 41)


def test_gains_relative_gains_and_time_constants(column):
    linear = column.linearize(**NOMINAL)
    system = linear.to_control()[["xD", "xB"], :]
    gains = [[0.875403, -0.861756, 0.393944, 0.881249], [1.084596, -1.098244, 0.586056, 1.118751]]
    assert system.dcgain() == pytest.approx(np.array(gains), abs=1e-6)
    assert np.linalg.svd(system.dcgain()[:, :2])[1] == pytest.approx([1.972628, 0.013560], abs=1e-6)

    responses = [system(1j * frequency)[:, :2] for frequency in (0, 0.01, 0.1, 1)]
    relative = [abs(G[0, 0] * np.linalg.inv(G)[0, 0]) for G in responses]
    assert relative == pytest.approx([35.9419, 16.622, 3.1015, 0.5711], rel=1e-4)

    poles = np.sort(np.linalg.eigvals(linear.A).real)
    assert len(poles) == 82 and poles[0] == pytest.approx(-32.5398, abs=1e-4)
    assert -1 / poles[:-4:-1] == pytest.approx([193.969, 12.051, 3.507], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "value", "top", "bottom"),
    [
        ("reflux", 1.01 * 2.70629, [0.991094, 0.993899, 0.995760, 0.995824], [0.011400, 0.019732, 0.051610, 0.055090]),
        ("boilup", 1.01 * 3.20629, [0.988660, 0.980606, 0.941523, 0.937312], [0.008108, 0.004610, 0.002810, 0.002763]),
        ("feed", 1.01, [0.990011, 0.990529, 0.991859, 0.992422], [0.010523, 0.011800, 0.014827, 0.016848]),
        ("feed_composition", 0.55, [0.990530, 0.994956, 0.996328, 0.996331], [0.011373, 0.033911, 0.103137, 0.103669]),
    ],
)
def test_open_loop_steps(column, name, value, top, bottom):
    levels = NOMINAL | {"feed": 1, "feed_composition": 0.5} | {name: value}
    step = {each: sdc.Signal(lambda time, level=level: level) for each, level in levels.items()}
    costs = {"none": lambda v: 1}
    opened = sdc.Codesign(
        column, decisions=NOMINAL, controller=None, uncertainty=step, costs=costs, duration=500, step=1
    )
    run = opened.simulate().loc[[10, 50, 200, 500]]
    assert [*run["xD"], *run["xB"]] == pytest.approx(top + bottom, abs=1e-6)


@pytest.mark.parametrize(
    ("stages", "feed_stage", "boilup"), [(31, 16, 5.252931), (36, 18, 3.791849), (51, 25, 2.728192), (61, 30, 2.557495)]
)
def test_more_trays_need_less_boilup(stages, feed_stage, boilup):
    plant = column_a_plant(trays=stages - 2)
    below, best, above = (plant.steady_state(xD=0.99, xB=0.01, feed_stage=feed_stage + n)["boilup"] for n in (-1, 0, 1))
    assert best == pytest.approx(boilup, abs=1e-6) and best < min(below, above)


def test_boilup_by_feed_stage_and_purity(column):
    by_stage = {17: 3.376697, 19: 3.234853, 20: 3.207644, 21: 3.206293, 22: 3.230515, 23: 3.281677, 25: 3.479987}
    found = {stage: column.steady_state(xD=0.99, xB=0.01, feed_stage=stage)["boilup"] for stage in by_stage}
    assert found == pytest.approx(by_stage, abs=1e-6)
    purer = [column.steady_state(xD=1 - impurity, xB=impurity)["boilup"] for impurity in (0.005, 0.002)]
    assert purer == pytest.approx([3.853040, 5.504357], abs=1e-6)


@pytest.mark.parametrize("feed_stage", [0, 2, 7.25, 40, 50])
def test_the_light_component_is_conserved_wherever_the_feed_enters(column, feed_stage):
    rng = np.random.default_rng(0)
    x, M = rng.uniform(0.05, 0.95, 41), rng.uniform(0.45, 0.55, 41)
    rates = column.rates(x=x, M=M, feed_stage=feed_stage, feed=1.2, feed_composition=0.4)
    dx, dM = (np.array([rates[f"{name}[{i}]"] for i in range(41)]) for name in "xM")
    bottoms, distillate = 0.5 + 10 * (M[[0, -1]] - 0.5)
    assert dM.sum() == pytest.approx(1.2 - bottoms - distillate)
    assert x @ dM + M @ dx == pytest.approx(1.2 * 0.4 - bottoms * x[0] - distillate * x[-1])


@pytest.mark.parametrize("options", [{"trays": 0}, {"trays": 20.5}, {"trays": "many"}, {"controller": "pid"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(sdc.InputError, match=next(iter(options))):
        study(**options)


@pytest.mark.full_size
@pytest.mark.parametrize("controller", ["pi", "mpc"])
def test_the_study_is_verified(controller):
    result = study(controller).run()
    assert result.status == "verified"
    assert result.details["replay"]["deviation"] < 1e-4
