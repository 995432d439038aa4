from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.stats as st

import sdc
from tests.small import disagreement, mpc, pi, step_at, tank_study

STEP = 0.05


@dataclass(frozen=True)
class Echo:
    """Sets an input that does nothing to what it reads, so that a run shows the readings."""

    outputs: tuple
    sample_time: float = STEP
    inputs = ("shown",)
    tuning = {}  # noqa: RUF012

    def design(self, point, tuning):
        return self

    def start(self, runs):
        return lambda measured, setpoints, inputs: measured


def readings(sensor, variable="y", **more):
    """At the start of each step, of y = 3 − 2 exp(−t / 2) or of a variable that jumps from 1 to 3 at time zero."""
    plant = sdc.Plant("lag")
    y, load = plant.state("y", guess=1.0), plant.disturbance("load", 1.0)
    plant.input("shown")
    plant.output("jump", 1.0 * load)
    plant.ode(y, (load - y) / 2)
    run = sdc.Codesign(
        plant,
        decisions={"shown": 0.0},
        controller=Echo((variable,)),
        sensors={variable: sensor},
        uncertainty={"load": step_at(0, 1.0, 3.0)},
        costs={"none": lambda v: 1.0},
        duration=5,
        step=STEP,
    ).simulate(**more)
    return run.index.to_numpy()[:-1], run["shown"].to_numpy()[1:]


@pytest.mark.parametrize("engine", ["compiled", "do-mpc"])
def test_a_reading_is_lagged_then_delayed_then_held_and_cut(engine):
    times, shown = readings(sdc.Sensor(lag=0.5, delay=0.35, interval=0.2, bounds=(None, 2.5)), engine=engine)
    age = (np.floor(times / 0.2 + 1e-9) * 0.2 - 0.35).clip(0)
    exact = 3 - 2 * (2 * np.exp(-age / 2) - 0.5 * np.exp(-age / 0.5)) / 1.5
    np.testing.assert_allclose(shown, exact.clip(max=2.5), atol=1e-4)
    assert shown[-1] == 2.5


@pytest.mark.parametrize("lag", [1e-9, 0.01, 0.7])
def test_the_lag_of_an_output_that_jumps_is_exact(lag):
    times, shown = readings(sdc.Sensor(lag=lag), "jump")
    np.testing.assert_allclose(shown, 3 - 2 * np.exp(-times / lag), atol=1e-12)


def test_dead_time_shifts_what_an_exact_sensor_reads():
    now, late = (readings(sdc.Sensor(delay=delay), "jump")[1] for delay in (0, 3 * STEP))
    np.testing.assert_array_equal(late, [1, 1, 1, *now[:-3]])


def test_noise_is_neither_lagged_nor_delayed_and_is_held_with_the_reading():
    noise = st.norm(0, 0.1)
    plain = readings(noise)[1] - readings(sdc.Sensor())[1]
    slow = sdc.Sensor(lag=1, delay=0.5, interval=4 * STEP)
    np.testing.assert_allclose(readings(replace(slow, noise=noise))[1] - readings(slow)[1], plain[::4].repeat(4))


def test_the_three_ways_to_state_noise_give_the_same_run():
    noise = st.norm(0, 0.01)
    ways = [{"measurement_noise": {"level": noise}}, *({"sensors": {"level": s}} for s in (noise, sdc.Sensor(noise)))]
    first, *others = (tank_study(**way).simulate({"area": 5}) for way in ways)
    assert all(first.equals(other) for other in others) and not first.equals(tank_study().simulate({"area": 5}))


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    "controller", [pi("outflow", gain=0.05), mpc("outflow", "valve", 0.01, feedforward=["feed"])], ids=["pi", "mpc"]
)
def test_the_engines_agree(controller):
    sensors = {"outflow": sdc.Sensor(st.norm(0, 0.01), delay=0.75, lag=0.4, interval=1, bounds=(1.9, 2.1))}
    sensors |= {name: sdc.Sensor(lag=0.3, delay=0.25) for name in getattr(controller, "feedforward", ())}
    assert disagreement(tank_study(controller=controller, sensors=sensors, duration=8), {"area": 5}) < 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sensors": {"levle": sdc.Sensor()}}, "'levle' in sensors=. Did you mean 'level'"),
        ({"sensors": {"outflow": sdc.Sensor()}}, "does not read 'outflow'"),
        ({"sensors": {"level": 0.1}}, r"norm\(0, 0.1\)"),
        ({"sensors": {"level": sdc.Sensor(delay=0.3)}}, "delay of the sensor on 'level'.*Choose a step"),
        ({"sensors": {"level": sdc.Sensor(interval=0.1)}}, "interval of the sensor on 'level'"),
        ({"sensors": {"level": sdc.Sensor()}, "measurement_noise": {"level": st.norm()}}, "in both"),
        ({"sensors": {"levle": sdc.Sensor()}, "controller": None}, "Did you mean 'level'"),
    ],
)
def test_a_sensor_that_does_not_fit_the_study_is_refused(changes, message):
    with pytest.raises(sdc.InputError, match=message):
        tank_study(**changes)


@pytest.mark.parametrize("bad", [{"delay": -1}, {"lag": np.nan}, {"interval": 0}, {"bounds": (2, 1)}, {"noise": 0.1}])
def test_a_sensor_checks_its_own_numbers(bad):
    with pytest.raises(sdc.InputError, match=f"Sensor's {next(iter(bad))}"):
        sdc.Sensor(**bad)


def test_an_experiment_takes_a_sensors_noise_and_refuses_its_dynamics():
    plant, noise = sdc.Plant("line"), st.norm(0, 2)
    plant.output("y", plant.parameter("slope", 1.0) * plant.input("x"))
    settings = {"x": sdc.Range(0, 1)}
    assert sdc.Experiment(plant, settings=settings, sensors={"y": sdc.Sensor(noise)}).sensors == {"y": noise}
    with pytest.raises(sdc.InputError, match="only Codesign"):
        sdc.Experiment(plant, settings=settings, sensors={"y": sdc.Sensor(noise, lag=1)})


def test_dead_time_in_the_sensor_makes_a_tight_tuning_unstable():
    def run(delay):
        return tank_study(controller=pi(gain=2), sensors={"level": sdc.Sensor(delay=delay)}).evaluate(
            {"area": 5}, runs=200, workers=1
        )

    assert run(0).status == "verified"
    with pytest.raises(sdc.SolverError, match="unstable"):
        run(1)
