"""An MPC under slow, late sensors: a state for each reading on its way gives what one for each sample does."""

import runpy
from dataclasses import fields, replace

import numpy as np
import pytest
import scipy.stats as st
from hypothesis import given, settings
from hypothesis import strategies as some

import sdc
from controllers import MPC
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.linear import margins
from tests.commands import invoke
from tests.controllers.test_kalman import built
from tests.small import disagreement


class Unqueued(MPC):
    """Its model has a state for each sample of each delay."""

    _queues_readings = False


def unqueued(study):
    settings = {each.name: getattr(study.controller, each.name) for each in fields(MPC)}
    return replace(study, controller=Unqueued(**settings))


def random_study(seed):
    """Two readings with any timing, on a plant that may be unstable, pass its causes on at once, or have dead times."""
    rng = np.random.default_rng(seed)
    plant = sdc.Plant("random")
    flow, slow = plant.state("flow", 0.0), plant.state("slow", 0.0)
    load, known = plant.disturbance("load", 0.0), plant.disturbance("known", 0.0)
    valve = plant.input("valve", delay=int(rng.integers(0, 5)), bounds=(-0.7, 0.7))
    plant.ode(flow, (valve + load - flow) / 8)
    late = plant.delayed(flow, 2.5) if rng.random() < 0.3 else flow
    plant.ode(slow, (late + known - rng.choice([1, 0, -0.1]) * slow) / 30)
    plant.output("y", slow + 0.1 * valve + 0.2 * load + 0.1 * known)

    def sensor(intervals, least_delay):
        noise = sdc.Noise(st.norm(0, 0.05), correlation_time=[None, 40][rng.integers(2)])
        timing = {"delay": int(rng.integers(least_delay, 25)), "interval": int(rng.choice(intervals))}
        return sdc.Sensor(noise, lag=float(rng.choice([0, 2])), **timing)

    controller = MPC(
        sample_time=2, output_weights={"y": 1}, move_weights={"valve": 1}, sensors=["flow"], feedforward=["known"]
    )
    return sdc.Codesign(
        plant,
        decisions={"y": 0},
        controller=controller,
        uncertainty={name: sdc.Noise(st.norm(0, 0.5), correlation_time=20) for name in ("load", "known")},
        sensors={"y": sensor([3, 4, 5, 12], 3), "flow": sensor([1, 2, 3, 6], 0)},
        costs={},
        duration=120,
        step=1,
    )


def trace(study):
    loop = study._problem.loop
    return CompiledEngine().simulate(loop, built(study), loop.block(0, "test", [0]), traced=1).trace


@pytest.mark.slow
@settings(max_examples=20)
@given(some.integers(0, 10**6))
def test_the_moves_and_the_modes_are_those_with_a_state_for_each_sample(seed):
    study = random_study(seed)
    whole = unqueued(study)
    assert built(study).point.transits and not built(whole).point.transits
    assert built(study).stability.radius == pytest.approx(built(whole).stability.radius, abs=1e-8)
    np.testing.assert_allclose(trace(study), trace(whole), atol=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_the_margins_are_those_with_a_state_for_each_sample(seed):
    def found(study):
        candidate = built(study)
        loop = candidate.point, study.controller, candidate.law.feedback()
        return [*margins.margins(margins.at_inputs(*loop), 0), margins.loop_peak(*loop)[0]]

    study = random_study(seed)
    assert found(study) == pytest.approx(found(unqueued(study)), rel=1e-4)


@pytest.mark.slow
def test_do_mpc_makes_the_same_moves():
    assert disagreement(replace(random_study(3), duration=60), {}) < 1e-5


def analysed(interval, delay, **more):
    plant = sdc.Plant("analysed")
    y = plant.state("y", 0.0)
    plant.ode(y, (plant.input("u") + plant.disturbance("load", 0.0) - y) / interval)
    more = {"uncertainty": {"load": sdc.Noise(st.norm(0, 1), correlation_time=5 * interval)}} | more
    return sdc.Codesign(
        plant,
        decisions={"u": 0},
        controller=MPC(sample_time=1, output_weights={"y": 1}, move_weights={"u": 1}),
        sensors={"y": sdc.Sensor(interval=interval, delay=delay)},
        costs={},
        duration=2 * delay + interval,
        step=1,
        **more,
    )


def test_an_analyser_that_is_600_samples_late_takes_a_few_states_and_settles():
    study = analysed(300, 600, uncertainty={"load": st.uniform(1, 1)}, initial="settled")
    verdict = built(study).stability
    assert verdict.stable and len(verdict.eigenvalues) < 20
    run = study.simulate()
    np.testing.assert_allclose(run["u"], -run["load"], atol=1e-5)


@pytest.mark.slow
def test_the_exported_controller_repeats_the_moves(tmp_path, no_report):
    study = analysed(3, 7)
    study.evaluate(runs=2, workers=1, out=tmp_path / "result")
    invoke("export", tmp_path / "result", "--out", tmp_path / "tuned.py")
    controller = runpy.run_path(str(tmp_path / "tuned.py"))["build"]()
    run = study.simulate()
    moves = [controller.step({"y": run["y"].iloc[max(k - k % 3 - 7, 0)]})["u"] for k in range(17)]
    assert np.abs(moves).max() > 0.01
    np.testing.assert_allclose(moves, run["u"].iloc[1:], atol=1e-5)
