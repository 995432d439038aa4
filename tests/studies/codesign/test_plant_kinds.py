"""Each kind of plant has an answer known independently, agrees on both engines, and runs through a co-design."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.stats as st
from scipy.integrate import solve_ivp

import sdc
from controllers import MPC
from tests.small import disagreement, mpc, pi, step_at


def one_state(rate, guess=1.0, **input_settings):
    """dx/dt = rate(x, u, d) / size."""
    plant = sdc.Plant("one state")
    x, size = plant.state("x", guess), plant.parameter("size", 1.0)
    plant.ode(x, rate(x, plant.input("u", **input_settings), plant.disturbance("d", 0.0)) / size)
    return plant


def study_of(plant, point, controller=None, load=0.2, duration=30, **more):
    settings = {"uncertainty": {"d": step_at(1, 0.0, load)}, "costs": {}, "step": 0.25} | more
    return sdc.Codesign(plant, decisions=point, controller=controller or mpc("x", "u"), duration=duration, **settings)


def check(study, rise, variable="x", spread=0.2, sizes=(0.3, 20)):
    """The engines agree, and the least size that keeps `variable` within `rise` is found, verified and on its limit."""
    assert disagreement(replace(study, duration=8)) < 1e-5
    limit = study.simulate()[variable].iloc[0] + rise
    result = replace(
        study,
        decisions={**study.decisions, "size": sdc.Range(*sizes, log=True)},
        uncertainty={"d": sdc.Noise(st.norm(0, spread), hold=0.5)},
        limits=[sdc.Limit(variable, upper=limit, probability=0.9)],
        costs={"size": lambda v: v["size"]},
        duration=8,
        verification_runs=2000,
        search=sdc.Genetic(population=10, candidates=100),
    ).run(workers=1)
    assert result.status == "verified" and 0.9 < result.limits[0].achieved < 0.99
    assert result.details["replay"]["deviation"] < 1e-5
    return result


def replayed(run, rates, start, columns=("u", "d")):
    """The states by SciPy's Radau method, under the inputs and disturbances that a run shows."""
    states = [np.array(start, float)]
    for span, held in zip(np.diff(run.index), run[list(columns)].to_numpy()[1:], strict=True):
        solved = solve_ivp(
            lambda t, x, *held: rates(x, *held), (0, span), states[-1], "Radau", args=held, rtol=1e-10, atol=1e-12
        )
        states.append(solved.y[:, -1])
    return np.array(states)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [mpc("x", "u"), pi("x", "u", 1.0, 3.0)], ids=["mpc", "pi"])
def test_integrator(controller):
    study = study_of(one_state(lambda x, u, d: 1 + d - u), {"x": 2.0}, controller, duration=60)
    run = study.simulate()
    np.testing.assert_allclose(run["x"], 2 + 0.25 * (1 + run["d"] - run["u"]).cumsum(), atol=1e-9)
    assert (run["x"].iloc[-1], run["u"].iloc[-1]) == pytest.approx((2, 1.2), abs=1e-6)
    check(study, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [mpc("x", "u", 10.0), pi("x", "u", 1.5, 4.0)], ids=["mpc", "pi"])
def test_unstable(controller):
    study = study_of(one_state(lambda x, u, d: 0.3 * x + u + d), {"x": 2.0}, controller, duration=120)
    run = study.simulate()
    assert (run["u"].iloc[0], run["x"].iloc[-1], run["u"].iloc[-1]) == pytest.approx((-0.6, 2, -0.8), abs=1e-5)
    check(study, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize(("guess", "branch"), [(-1.2, 0), (0.1, 1), (1.2, 2)])
def test_the_guess_picks_a_branch_and_the_search_stays_on_it(guess, branch):
    plant = one_state(lambda x, u, d: x - x**3 + u + d, guess)
    roots = np.sort(np.roots([-1, 0, 1, 0.1]).real)
    assert plant.steady_state(u=0.1)["x"] == pytest.approx(roots[branch])
    # Beyond u = ±0.385 only the far branch is left, and this profit rewards jumping to it.
    far = {"far": lambda v: v["x"] * (1 if branch == 0 else -1)}
    settings = {"load": 0.0, "duration": 2, "costs": None, "profits": far, "search": sdc.Genetic(10, 100)}
    result = study_of(plant, {"u": sdc.Range(-1, 1)}, mpc("x", "u", 100.0, 0.25), **settings).run(workers=1)
    edges = [-np.inf, -(3**-0.5), 3**-0.5, np.inf]
    assert edges[branch] <= result.nominal["x"] <= edges[branch + 1]
    assert result.details["search"]["failures"]["no steady state"] > 0


@pytest.mark.slow
def test_dae():
    plant = sdc.Plant("dae")
    x, z, u = plant.state("x"), plant.algebraic("z"), plant.input("u")
    plant.ode(x, (plant.disturbance("d", 0.0) + u - z) / plant.parameter("size", 1.0))
    plant.equation(ca.sinh(z) - x - 0.3 * u)
    study = study_of(plant, {"u": 1.0}, mpc("z", "u"))
    run = study.simulate()
    theirs = replayed(run, lambda x, u, d: d + u - np.arcsinh(x + 0.3 * u), [np.sinh(1) - 0.3])
    np.testing.assert_allclose(run["x"], theirs[:, 0], rtol=1e-5)
    np.testing.assert_allclose(np.sinh(run["z"]), run["x"] + 0.3 * run["u"], rtol=1e-10)
    assert run["z"].iloc[-1] == pytest.approx(1, abs=1e-5)
    check(study, 0.08)


@pytest.mark.parametrize("delay", [0.25, 1.0, 1.25])
@pytest.mark.slow
def test_a_delay_is_exact_in_the_plant_and_in_the_mpc(delay):
    plant = one_state(lambda x, u, d: u + d - x, delay=delay)
    study = study_of(plant, {"u": 1.0}, mpc("x", "u", horizon=20), duration=60)
    run = study.simulate()
    run["felt"] = run["u"].shift(round(delay / 0.25), fill_value=1.0)
    np.testing.assert_allclose(run["x"], replayed(run, lambda x, u, d: u + d - x, [1], ("felt", "d"))[:, 0], rtol=1e-5)
    assert run["x"].iloc[-1] == pytest.approx(1, abs=1e-6)

    # With an exact model the observer has nothing to correct, so its sensor's readings change no move.
    tracking = replace(study, uncertainty={}, setpoints={"x": step_at(1, 1.0, 2.0)})
    law = tracking._problem.candidate(tracking._space.complete({})).law
    moves, state = np.diff(tracking.simulate()["u"].to_numpy()[::2]), np.zeros(len(law.problem.transition))
    for k, move in enumerate(moves):
        state[-1] = k >= 2
        assert move == pytest.approx(law.qp.free[0] @ state, abs=1e-5)
        state = law.problem.transition @ state + law.problem.response[:, 0] * move
    check(study, 0.08)


def test_a_delay_between_steps_is_not_rounded():
    plant = one_state(lambda x, u, d: u - x, delay=0.3)
    run = study_of(plant, {"u": 1.0}, setpoints={"x": sdc.Signal(lambda time: 1.1)}).simulate()
    felt = run.index[run.index > 0.3][0]
    assert (run["x"][:0.3] == 1).all()
    assert run["x"][felt] - 1 == pytest.approx((run["u"].iloc[1] - 1) * (1 - np.exp(0.3 - felt)), rel=1e-5)


def test_a_horizon_that_ends_within_the_delay_is_refused():
    with pytest.raises(sdc.InputError, match="ends before a move of 'u' is felt"):
        study_of(one_state(lambda x, u, d: u + d - x, delay=5), {"u": 1.0}).simulate()


@pytest.mark.parametrize(("speed", "method"), [(20, "rk4"), (1e3, "rosenbrock"), (1e7, "rosenbrock")])
@pytest.mark.slow
def test_stiff(speed, method):
    def rates(x, u, d):
        return [x[1] - x[0], speed * (u + d - x[1] ** 3)]

    plant = sdc.Plant("stiff")
    x = [plant.state("x"), plant.state("fast")]
    slow, fast = rates(x, plant.input("u"), plant.disturbance("d", 0.0))
    plant.ode(x[0], slow / plant.parameter("size", 1.0))
    plant.ode(x[1], fast / 3)
    study = study_of(plant, {"u": 1.0}, duration=4)
    run = study.simulate()
    theirs = replayed(run, lambda *arguments: np.divide(rates(*arguments), [1, 3]), [1, 1])
    np.testing.assert_allclose(run[["x", "fast"]], theirs, rtol=1e-5)
    assert check(study, 0.025).details["integration"]["method"] == method


def test_stiffness_far_from_the_steady_state_is_not_taken_for_divergence():
    def rate(x, u, d):
        return u + d - x - 300 * (x - 1) ** 5

    run = study_of(one_state(rate), {"u": 1.0}, load=20.0, duration=4).simulate()
    np.testing.assert_allclose(run["x"], replayed(run, rate, [1])[:, 0], rtol=1e-5)


@pytest.mark.slow
def test_integration_that_cannot_be_made_accurate_is_an_error():
    plant = sdc.Plant("chatter")
    x = plant.state("x")
    plant.ode(x, plant.input("u") - x - 50 * plant.disturbance("d", 0.0) * ca.sign(x - 0.9))
    with pytest.raises(sdc.SolverError, match="integration error"):
        study_of(plant, {"u": 1.0}, pi("x", "u"), load=1.0, duration=2).simulate()


@pytest.mark.slow
def test_more_inputs_than_outputs():
    plant = sdc.Plant("fat")
    x = plant.state("x")
    plant.ode(x, (plant.input("a") + plant.input("b") + plant.disturbance("d", 0.0) - x) / plant.parameter("size", 1))
    controller = MPC(sample_time=0.5, output_weights={"x": 1}, move_weights={"a": 1, "b": 3})
    study = study_of(plant, {"a": 1, "b": 1}, controller)
    end = study.simulate().iloc[-1]
    assert (end["a"], end["b"]) == pytest.approx((1 - 0.15, 1 - 0.05), abs=1e-6)  # inversely as their weights
    assert check(study, 0.08).details["stability"]["neutral_modes"] == 1


@pytest.mark.slow
def test_fewer_inputs_than_outputs():
    plant = one_state(lambda x, u, d: u + d - x)
    y = plant.state("y")
    plant.ode(y, plant._expressions["u"] - y)
    controller = MPC(sample_time=0.5, horizon=3, output_weights={"x": 3, "y": 1}, move_weights={"u": 1})
    study = study_of(plant, {"u": 1.0}, controller)
    assert study.simulate()["u"].iloc[-1] == pytest.approx(1 - 0.2 * 3 / 4, abs=1e-6)  # weighted least squares
    check(study, 0.08)


@pytest.mark.slow
def test_inverse_response():
    plant = one_state(lambda x, u, d: u + d - x)
    lag = plant.state("lag")
    plant.ode(lag, 4 * (plant._expressions["u"] - lag))
    plant.output("y", 2 * plant._expressions["x"] - lag)
    study = study_of(plant, {"u": 1.0}, mpc("y", "u", horizon=30), 0.0, 60, setpoints={"y": step_at(1, 1.0, 2.0)})
    run = study.simulate()
    first = run["u"][1.25] - 1
    assert run["y"][1.25] - 1 == pytest.approx(first * (1 - 2 * np.exp(-0.25) + np.exp(-1)), rel=1e-3)
    assert run["y"][1.25] < 1 and run["y"].iloc[-1] == pytest.approx(2, abs=1e-5)
    check(replace(study, setpoints={}), 0.08)


@pytest.mark.slow
def test_nominal_values_of_zero():
    study = study_of(one_state(lambda x, u, d: u + d - x, guess=0.0), {"u": 0.0})
    assert tuple(study.simulate()[["x", "u"]].iloc[-1]) == pytest.approx((0, -0.2), abs=1e-6)
    check(study, 0.08)


@pytest.mark.slow
def test_variables_eight_orders_of_magnitude_apart_behave_as_scaled_ones():
    def scaled(small, large):
        plant = sdc.Plant("scaled")
        x, y, u = plant.state("x"), plant.state("y"), plant.input("u")
        plant.ode(y, large * (u / small + plant.disturbance("d", 0.0) - (y / large) ** 2))
        plant.ode(x, small * (y / large - x / small) / plant.parameter("size", 1.0))
        controller = MPC(sample_time=0.5, output_weights={"x": small**-2}, move_weights={"u": small**-2})
        return study_of(plant, {"u": small}, controller)

    theirs, ours = (scaled(*units).simulate()[["x", "y"]] / units for units in ([1, 1], [1e-4, 1e4]))
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    check(scaled(1e-4, 1e4), 3e-6)


@pytest.mark.slow
def test_kinks_powers_and_trigonometry():
    def rate(x, u, d, lib=ca):
        overflow = 2 * lib.fmax(x - 1.05, 0) + (lib.if_else if lib is ca else np.where)(x > 1.02, x - 1.02, 0)
        return lib.fmin(u, 3) + d - lib.fabs(x) ** 1.5 - overflow + 0.1 * lib.sin(x - 1)

    study = study_of(one_state(rate), {"u": 1.0}, duration=8)
    run = study.simulate()
    assert run["x"].max() > 1.05
    np.testing.assert_allclose(run["x"], replayed(run, lambda *values: rate(*values, np), [1])[:, 0], rtol=1e-5)
    check(study, 0.05)


@pytest.mark.slow
def test_a_run_that_blows_up_ends_and_is_counted():
    plant = one_state(lambda x, u, d: x**2 - 2 * x + u + d, guess=0.0, bounds=(-0.1, 0.1))
    study = study_of(plant, {"u": 0.0}, pi("x", "u"), load=3.0, duration=30)
    for engine in ("compiled", "do-mpc"):
        with pytest.raises(sdc.SolverError, match="diverged"):
            study.simulate(engine=engine)
    # No steady state is left once d exceeds 1.1, which happens in about a tenth of these runs.
    limit = sdc.Limit("x", upper=100, probability=0.5)
    result = replace(study, uncertainty={"d": st.uniform(-7.9, 10)}, limits=[limit]).evaluate(runs=1000, workers=1)
    assert result.limits[0].achieved == pytest.approx(0.9, abs=0.03)
    assert result.details["failed_runs"] == round(1000 * (1 - result.limits[0].achieved))
    assert "failed-runs" in result.warning_codes
    assert replace(study, search=sdc.Genetic(4, 8)).run(workers=1).details["search"]["failures"] == {"diverging run": 1}


@pytest.mark.slow
def test_integer_and_choice_decisions_match_enumeration():
    plant = sdc.Plant("discrete")
    x, tanks, size = plant.state("x"), plant.parameter("tanks", 1), plant.parameter("size", 1.0)
    leak = plant.choice("lining", ["none", "steel"])({"none": 0.5, "steel": 1.0})
    plant.ode(x, (plant.input("u") + plant.disturbance("d", 0.0) - x) / (tanks * size * leak))
    decisions = {
        "u": 1.0,
        "tanks": sdc.Integer(1, 6),
        "size": sdc.Choice([0.5, 1, 2]),
        "lining": sdc.Choice(["none", "steel"]),
    }
    costs = {"all": lambda v: v["tanks"] * (1 + v["size"]) * (1.2 if v["lining"] == "steel" else 1)}
    limits = [sdc.Limit("x", upper=1.02, probability=0.9)]
    study = study_of(
        plant, decisions, pi("x", "u", 1e-6), duration=2, costs=costs, limits=limits, verification_runs=100
    )
    # The controller barely acts, so the rise is 0.2 (1 - exp(-1 / lag)), and the lag must exceed 9.5.
    result = study.run(workers=1)
    assert {name: result.decisions[name] for name in decisions} == {"u": 1, "tanks": 5, "size": 2, "lining": "steel"}
    assert disagreement(study, result.decisions) < 1e-5


@pytest.mark.slow
def test_an_uncertain_parameter_is_drawn_once_and_unknown_to_the_controller():
    plant = sdc.Plant("uncertain gain")
    x, gain = plant.state("x"), plant.parameter("gain", 1.0)
    plant.ode(x, (gain * plant.input("u") + plant.disturbance("d", 0.0) - x) / plant.parameter("size", 1.0))
    study = study_of(plant, {"u": 1.0}, uncertainty={"gain": st.uniform(0.5, 1)}, duration=60)
    run = study.simulate()
    assert run["gain"].iloc[1:].nunique() == 1 and (run["x"].iloc[0], run["u"].iloc[1]) == pytest.approx((1, 1))
    assert run["u"].iloc[-1] == pytest.approx(1 / run["gain"].iloc[-1], abs=1e-6)
    assert disagreement(replace(study, duration=8)) < 1e-5
    limit = sdc.Limit("gain", upper=1.3, probability=0.5)
    assert replace(study, limits=[limit], duration=2).evaluate(runs=4000).limits[0].achieved == pytest.approx(
        0.8, abs=0.02
    )


@pytest.mark.slow
def test_measurement_noise_reaches_the_controller_and_not_the_plant():
    plant = one_state(lambda x, u, d: u + d - x)
    study = study_of(plant, {"u": 1.0}, pi("x", "u", 0.5, 1e9), 0.0, 2000, measurement_noise={"x": st.norm(0, 0.02)})
    run = study.simulate()
    errors = (1 - run["u"].to_numpy()[1::2]) / 0.5 - (run["x"].to_numpy()[:-1:2] - 1)
    assert errors.std() == pytest.approx(0.02, rel=0.05)
    check(study, 0.08)


@pytest.mark.slow
def test_a_further_sensor_sees_a_load_sooner():
    plant = sdc.Plant("two lags")
    x, upstream = plant.state("x"), plant.state("upstream")
    plant.ode(upstream, plant.input("u") + plant.disturbance("d", 0.0) - upstream)
    plant.ode(x, (upstream - x) / (3 * plant.parameter("size", 1.0)))
    blind, sighted = (
        study_of(plant, {"u": 1.0}, mpc("x", "u", 30.0, sensors=s), duration=150) for s in ([], ["upstream"])
    )
    assert abs(sighted.simulate()["u"][1.75] - 1) > 1.5 * abs(blind.simulate()["u"][1.75] - 1)
    assert sighted.simulate()["x"].iloc[-1] == pytest.approx(1, abs=1e-6)
    check(sighted, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [mpc("x", "u"), pi("x", "u", 1.0, 0.6)], ids=["mpc", "pi"])
def test_set_points_follow_a_schedule(controller):
    schedule = sdc.Signal(lambda t: [1.0, 1.5, 0.7][int(t > 1) + int(t >= 30)])
    study = study_of(
        one_state(lambda x, u, d: u + d - x**2), {"u": 1.0}, controller, 0.0, 70, setpoints={"x": schedule}
    )
    assert list(study.simulate()["x"][[1.0, 30.0, 70.0]]) == pytest.approx([1, 1.5, 0.7], abs=1e-4)
    assert disagreement(replace(study, duration=8)) < 1e-5
    designed = replace(
        study,
        decisions={"u": 1.0, "size": sdc.Range(0.5, 5)},
        uncertainty={"d": sdc.Noise(st.norm(0, 0.05), correlation_time=2.0)},
        limits=[sdc.Limit("x", upper=1.7, probability=0.9)],
        costs={"size": lambda v: -v["size"]},
        duration=20,
        verification_runs=1000,
        search=sdc.Genetic(10, 60),
    ).run(workers=1)
    assert designed.status == "verified" and designed.limits[0].index > 1.5


def test_a_choice_that_nobody_decides_is_noted():
    plant = sdc.Plant("drum")
    area = plant.choice("shape", ["upright", "lying"])({"upright": 2.0, "lying": 3.0})
    plant.ode(plant.state("level"), (1 - plant.input("valve")) / area)
    costs = {"height": lambda v: v["level"]}
    study = sdc.Codesign(plant, decisions={"level": 1}, controller=pi(), costs=costs, duration=2, step=0.5)
    assert "stays at its first option, 'upright'" in study.evaluate(runs=2, workers=1).details["notes"][0]
