"""The margins over the values that are drawn once a run, against python-control and closed forms."""

import math
from dataclasses import dataclass

import control
import numpy as np
import pytest
import scipy.stats as st
from scipy.optimize import brentq

import sdc
from controllers import MPC, PID, Loop
from sdc.studies.codesign.analysis import tail_draws
from tests.coded import warned
from tests.interface.schema import faults
from tests.small import mpc, pi

CIRCLE = np.exp(1j * np.linspace(1e-4, math.pi, 4000))
Z = control.tf([1, 0], [1], 1)


def one_of(values, shares=None):
    return st.rv_discrete(values=(values, shares or [1 / len(values)] * len(values)))


def lag(unit=1.0, **limits):
    """y' = (k u(t − dead time) + load − y) / lag, with u in units of 1 / `unit`."""
    plant = sdc.Plant("lag", time_unit="min")
    y = plant.state("y", guess=1.0)
    late = plant.delayed(plant.input("u", guess=unit, **limits), plant.parameter("dead_time", 2.0))
    rate = plant.parameter("k", 1.0) * late / unit + plant.disturbance("load", 0.0) - y
    plant.ode(y, rate / plant.parameter("lag", 10.0))
    return plant


def evaluated(plant, controller, uncertainty, decisions=None, **more):
    settings = {"duration": 30, "step": 1, "costs": {}} | more
    study = sdc.Codesign(
        plant, decisions=decisions or {"y": 1.0}, controller=controller, uncertainty=uncertainty, **settings
    )
    return study.evaluate(runs=100, workers=1)


def drawn(result):
    return result.details["robustness"]["over_draws"]


def loop_gain(gain, k=1.0, dead_time=2, time_constant=10.0, integral_time=10.0):
    plant = control.c2d(control.tf(k, [time_constant, 1]), 1) / Z**dead_time
    return gain * (1 + Z / (Z - 1) / integral_time if integral_time else 1) * plant


def peak(loop):
    return np.abs(1 / (1 + loop(CIRCLE))).max()


def test_an_uncertain_dead_time_against_python_control():
    result = evaluated(lag(), pi("y", "u", 2.5, 10, 1), {"dead_time": one_of([1, 2, 4, 8], [0.2, 0.5, 0.2, 0.1])})
    found = drawn(result)
    assert np.abs(control.feedback(loop_gain(2.5, dead_time=8)).poles()).max() > 1
    assert (found["draws"], found["worst_draw"], found["worst_peak"]) == (4, {"dead_time": 8}, None)
    assert found["median_peak"] == pytest.approx(peak(loop_gain(2.5)), rel=1e-4)
    assert (found["poor"], found["unstable"]) == pytest.approx((0.2, 0.1), abs=0.025)
    (warning,) = warned(result, "uncertain-margins")
    assert "dead_time = 8" in warning and "cases=" in warning and "detune" in warning
    assert faults(result) == [] and "worst parameters unbounded" in " ".join(str(result).split())


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_the_shares_and_quantiles_of_a_continuous_gain_in_any_unit(unit):
    gain = st.lognorm(0.45)
    found = drawn(evaluated(lag(unit), pi("y", "u", 2.0 * unit, 10, 1), {"k": gain}))
    critical = control.margin(loop_gain(2.0))[0]
    poor = brentq(lambda k: peak(loop_gain(2.0, k)) - 3, 1, 0.95 * critical)
    assert found["unstable"] == pytest.approx(gain.sf(critical), abs=0.008)
    assert found["poor"] + found["unstable"] == pytest.approx(gain.sf(poor), abs=0.02)
    assert found["median_peak"] == pytest.approx(peak(loop_gain(2.0)), rel=0.03)
    assert 1 / found["p95_peak"] == pytest.approx(1 / peak(loop_gain(2.0, gain.ppf(0.95))), abs=0.04)


@pytest.mark.slow
def test_a_design_on_its_bound_with_small_errors_is_not_warned_of():
    gain = brentq(lambda gain: peak(loop_gain(gain)) - 1.999, 1, 4)
    uncertainty = {"k": st.uniform(0.95, 0.1), "lag": st.uniform(9.5, 1), "dead_time": st.uniform(1.9, 0.2)}
    result = evaluated(lag(), pi("y", "u", gain, 10, 1), uncertainty, max_sensitivity=2)
    assert result.status == "solved" and not result.warnings
    assert 2.1 < drawn(result)["p95_peak"] < drawn(result)["worst_peak"] < 2.4


@pytest.mark.slow
def test_poor_nominal_margins_are_warned_of_once():
    result = evaluated(lag(), pi("y", "u", 4.2, 10, 1), {"k": st.uniform(0.98, 0.04)})
    assert drawn(result)["poor"] == 1 and result.warning_codes == ["poor-margins"]


def squared():
    """y' = (u² + load − y) / 10, whose gain 2u depends on where the loop comes to rest."""
    plant = sdc.Plant("square law")
    y = plant.state("y", guess=1.0)
    u = plant.input("u", bounds=(0, 2.5), guess=1.0, delay=2)
    plant.ode(y, (u**2 + plant.disturbance("load", 0.0) - y) / 10)
    return plant


def test_each_draw_has_its_own_steady_state_and_one_beyond_the_bounds_has_none():
    result = evaluated(squared(), pi("y", "u", 1.0, 10, 1), {"load": one_of([-8, -3, 0], [0.6, 0.2, 0.2])})
    found = drawn(result)
    assert found["worst_peak"] == pytest.approx(peak(loop_gain(1.0, k=4)), rel=1e-4)
    assert found["no_steady_state"] == pytest.approx(0.6, abs=0.025)
    assert "load = -8" in warned(result, "no-steady-state")[0]


def test_a_proportional_loop_is_linearised_at_its_offset():
    found = drawn(evaluated(squared(), PID([Loop("u", "y", gain=1.0)], 1), {"load": one_of([-3, 0])}))
    u = brentq(lambda u: 1 + (1 - (u**2 - 3)) - u, 1, 2.5)
    assert found["worst_peak"] == pytest.approx(peak(loop_gain(1.0, 2 * u, integral_time=None)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("initial", [None, "settled"])
def test_an_mpc_keeps_its_nominal_model_and_turns_unstable_at_its_gain_margin(initial):
    controller = mpc("y", "u", 10.0, 1, horizon=20)
    margin = evaluated(lag(), controller, {}).details["robustness"]["margins"][0]["gain_margin"]
    gains = one_of([1, 0.98 * margin, 1.02 * margin], [0.6, 0.3, 0.1])
    result = evaluated(lag(), controller, {"k": gains}, initial=initial)
    assert (drawn(result)["poor"], drawn(result)["unstable"]) == pytest.approx((0.3, 0.1), abs=0.025)
    assert drawn(result)["median_peak"] == pytest.approx(result.details["robustness"]["peak_sensitivity"])


@pytest.mark.parametrize(("bounds", "fault"), [((-9, 9), "unstable"), ((0, 9), "no_steady_state")])
def test_a_gain_that_changes_sign(bounds, fault):
    result = evaluated(lag(bounds=bounds), pi("y", "u", 1.0, 10, 1), {"k": one_of([-0.5, 1], [0.1, 0.9])})
    share = pytest.approx(0.1, abs=0.02)
    assert drawn(result)[fault] == share
    assert drawn(result)["reversed_gains"] == [{"inputs": ["u"], "outputs": ["y"], "share": share}]
    [warning] = warned(result, "gain-reversal")
    assert "'u' to 'y'" in warning and "k = -0.5" in warning


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pid", "mpc"])
def test_a_determinant_that_changes_sign_while_no_pairing_does(kind):
    plant = sdc.Plant("coupled")
    a, b, u, v = plant.state("a"), plant.state("b"), plant.input("u"), plant.input("v")
    coupling = plant.parameter("coupling", 0.7)
    plant.ode(a, (u + coupling * v - a) / 5)
    plant.ode(b, (v + coupling * u - b) / 5)
    controller = PID([Loop("u", "a", gain=1, integral_time=5), Loop("v", "b", gain=1, integral_time=5)], 1)
    if kind == "mpc":
        controller = MPC(sample_time=1, output_weights={"a": 1, "b": 1}, move_weights={"u": 1, "v": 1})
    result = evaluated(plant, controller, {"coupling": st.uniform(0.3, 0.8)}, {"a": 1, "b": 2})
    (gain,) = drawn(result)["reversed_gains"]
    assert gain["share"] == pytest.approx(0.125, abs=0.025) and gain["share"] == drawn(result)["unstable"]
    assert "determinant" in warned(result, "gain-reversal")[0]


def test_a_pole_that_crosses_zero_reverses_no_gain():
    plant = sdc.Plant("runaway")
    y = plant.state("y")
    plant.ode(y, plant.parameter("pole", -0.01) * y + 0.1 * plant.input("u"))
    result = evaluated(plant, pi("y", "u", 3, 20, 1), {"pole": st.uniform(-0.03, 0.05)})
    assert not result.warnings and not drawn(result)["reversed_gains"] and not drawn(result)["unstable"]


@dataclass(frozen=True)
class PythonLaw:
    """A law with a linear form and no kernel."""

    law: object

    def start(self, runs):
        return self.law.start(runs)

    def feedback(self):
        return self.law.feedback()


class OwnController:
    sample_time, inputs, outputs = 1.0, ("u",), ("y",)
    inner = pi("y", "u", 1.0, 10, 1)
    tuning = inner.tuning

    def design(self, point, tuning):
        return PythonLaw(self.inner.design(point, tuning))


def test_a_law_in_python_is_taken_to_hold_its_set_points():
    found = drawn(evaluated(squared(), OwnController(), {"load": one_of([-8, -3, 0], [0.1, 0.3, 0.6])}))
    assert found["worst_peak"] == pytest.approx(peak(loop_gain(1.0, k=4)), rel=1e-4)
    assert found["no_steady_state"] == pytest.approx(0.1, abs=0.02)


NOISE = {"load": sdc.Noise(st.norm(0, 2), hold=5)}


@pytest.mark.parametrize(
    ("limits", "words"),
    [({"bounds": (0.8, 1.2)}, "'u' is on a bound"), ({"max_rate": 0.02}, "'u' is at its rate limit")],
)
def test_an_input_that_is_often_limited(limits, words):
    result = evaluated(lag(**limits), pi("y", "u", 2.0, 10, 1), NOISE)
    assert words in warned(result, "saturation")[0] and drawn(result) is None


def test_an_input_that_is_seldom_limited():
    result = evaluated(lag(bounds=(-2, 4)), pi("y", "u", 2.0, 10, 1), NOISE)
    assert result.tables["performance"]["saturated.u"].mean() > 0.01 and not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("most", "limited"), [(50, False), (0.1, True)])
def test_spare_inputs_may_rest_on_their_bounds(most, limited):
    plant = sdc.Plant("heater and cooler")
    y = plant.state("y")
    power = plant.input("heat", bounds=(0, most)) - plant.input("cool", bounds=(0, most))
    plant.ode(y, (power + plant.disturbance("load", 0.0) + plant.parameter("loss", 0.0) - y) / 10)
    weights = {"heat": 1, "cool": 1}
    controller = MPC(sample_time=1, output_weights={"y": 10}, move_weights=weights, input_weights=weights)
    result = evaluated(plant, controller, NOISE | {"loss": st.norm(0, 1)}, {"heat": 0, "cool": 0})
    assert result.tables["performance"]["saturated.cool"].mean() > 0.3
    assert bool(result.warnings) == ("saturation" in result.warning_codes) == limited


@pytest.mark.parametrize(("parameters", "error"), [(3, 0.015), (14, 0.015), (40, 0.045)])
def test_few_draws_see_the_tail_of_many_parameters(parameters, error):
    """As many random draws have an error of 0.031, and are all that 40 parameters leave room for."""

    def figure(values):
        return values[:, 0] * (1 + values[:, 1]) + 0.1 * values.sum(axis=1)

    errors = []
    for seed in range(20):
        pool = np.random.default_rng(seed).random((2048, parameters))
        weights = tail_draws.chosen(pool, 48, figure)
        assert len(weights) <= 48 and sum(weights.values()) == pytest.approx(1)
        beyond = figure(pool[list(weights)]) > np.quantile(figure(pool), 0.95)
        errors.append(np.dot(list(weights.values()), beyond) - 0.05)
    assert np.sqrt(np.mean(np.square(errors))) < error


@pytest.mark.slow
def test_a_cascade_whose_set_point_runs_into_its_bound_has_no_steady_state():
    plant = sdc.Plant("two lags")
    inner, y = plant.state("inner", guess=1.0), plant.state("y", guess=1.0)
    plant.ode(inner, (plant.input("u", guess=1.0) - inner) / 2)
    plant.ode(y, (inner + plant.disturbance("load", 0.0) - y) / 20)
    loops = [Loop("inner", "y", gain=1, integral_time=20, bounds=(0, 2)), Loop("u", "inner", gain=1, integral_time=2)]
    found = drawn(evaluated(plant, PID(loops, 1), {"load": st.uniform(-1.5, 3)}))
    assert found["no_steady_state"] == pytest.approx(1 / 3, abs=0.04) and not found["reversed_gains"]


@pytest.mark.slow
def test_the_report_shows_the_figures(tmp_path, no_figures):
    study = sdc.Codesign(
        squared(),
        decisions={"y": 1.0},
        controller=pi("y", "u", 1.0, 10, 1),
        uncertainty={"load": one_of([-3, 0], [0.3, 0.7])},
        costs={},
        duration=30,
        step=1,
    )
    result = study.evaluate(runs=100, workers=1, out=tmp_path)
    assert "peak sensitivity, worst parameters" in " ".join(str(sdc.load(tmp_path)).split())
    assert "Margins over the uncertain parameters" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert drawn(result) == drawn(study.evaluate(runs=100, workers=1))
