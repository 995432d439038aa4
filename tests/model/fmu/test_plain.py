"""FMUs as people write them by hand, with functions that are missing or do nothing, and the least of a description."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.stats as st
from scipy.optimize import fsolve

import sdc
from controllers import PI, Loop
from sdc.model.plant import freeze
from tests.model.fmu import reactors

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the reactor's C exports nothing there")
POINT = {"coolant": 3.0, "volume": 3.3, "ua": 1.5}


def run(plant, spread=10):
    study = sdc.Codesign(
        plant,
        decisions={"volume": sdc.Range(1, 10), "temp": 318},
        controller=PI([Loop("coolant", "temp", gain=0.1, integral_time=3.0)], sample_time=0.25),
        uncertainty={"feed_temp": sdc.Noise(st.norm(330, spread), hold=0.5), "ua": st.norm(2, 0.05)},
        limits=[sdc.Limit("temp", upper=325, probability=0.9)],
        costs={"vessel": lambda v: v["volume"]},
        duration=10,
        step=0.125,
    )
    return study.simulate({"volume": 4})["temp"].to_numpy()


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("version", "habits"),
    [(2, ["BARE"]), (3, ["BARE"]), (2, ["STARTS_ONCE"]), (3, ["GLOBAL", "STARTS_ONCE"]), (2, ["CLAMPS"])],
    ids=str,
)
def test_it_is_the_plant_written_by_hand(tmp_path, version, habits):
    plant = reactors.imported(tmp_path, *habits, version=version)
    expected = fsolve(lambda x: reactors.rates(*x, **POINT), [1, 330, 310], xtol=1e-12)
    steady = plant.steady_state(**POINT)
    assert [steady[name] for name in reactors.STATES] == pytest.approx(expected, rel=1e-9)
    assert pytest.approx(reactors.written().linearize(**POINT).A, rel=1e-7) == plant.linearize(**POINT).A
    assert run(plant) == pytest.approx(run(reactors.written()), rel=1e-9)


@pytest.mark.slow
def test_a_reset_that_fails_is_not_used_so_that_old_instances_are_freed(tmp_path):
    (program,) = freeze(reactors.imported(tmp_path, "RESET=ERROR")).programs
    assert not program.interface.resets


@pytest.mark.slow_variants
@pytest.mark.parametrize("habits", [[], ["GLOBAL"]], ids=str)
def test_a_reset_that_does_nothing_makes_no_parameter_a_start_value(tmp_path, habits):
    plant = reactors.imported(tmp_path, *habits)
    assert plant.steady_state(coolant=2, spare=5)["spare"] == 5
    with pytest.raises(sdc.InputError, match="only sets the start values"):
        plant.steady_state(coolant=2, temp_start=300)


@pytest.mark.slow
def test_a_start_value_that_another_parameter_can_bring_into_play_is_kept(tmp_path):
    plant = reactors.imported(tmp_path, "SENSOR=(r[SPARE] - 1) * r[START]")
    assert plant.steady_state(coolant=2, spare=2, temp_start=300)["trace"] == 300


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("habits", "listed", "message"),
    [
        ([], (), "its ModelStructure lists no derivatives"),
        ([], (3, 5, 4), "'jacket' of reactor.fmu does not take the value"),
        (["IGNORES_STATES"], (3, 4, 5), "'conc' of reactor.fmu does not take the value"),
        (["FAILS=m->time > 50"], (3, 4, 5), "depends on time itself.*It fails at the time 77"),
        (["LATCHES=m->r[TEMP] > 400"], (3, 4, 5), "has discrete memory"),
        (["JUMPS=m->r[TEMP] < 0"], (3, 4, 5), "changes its states.* to temp = -231.*give those variables a min"),
    ],
    ids=str,
)
def test_what_would_give_wrong_numbers_is_refused(tmp_path, habits, listed, message):
    with pytest.raises(sdc.InputError, match=message):
        reactors.imported(tmp_path, *habits, listed=listed)


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_a_run_fails_if_the_fmu_asks_to_stop_after_a_step(tmp_path, version):
    plant = reactors.imported(tmp_path, "TERMINATES=m->r[TEMP] > 335", version=version)
    assert run(plant) == pytest.approx(run(reactors.written()))
    assert run(reactors.written(), spread=150).max() > 335
    with pytest.raises(sdc.SolverError, match="failed within the FMU"):
        run(plant, spread=150)


@pytest.mark.slow
def test_an_iteration_that_never_ends_far_from_the_start_does_not_hang_the_import(tmp_path):
    file = reactors.packed(tmp_path, "SPINS")
    program = f"import sdc; print(sdc.Plant.from_fmu({str(file)!r}).steady_state(coolant=2, feed_temp=330)['temp'])"
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120, check=True)
    assert float(ended.stdout) == pytest.approx(reactors.written().steady_state(coolant=2)["temp"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sensor", "slope"),
    [
        ("sqrt(fabs(r[FEED_TEMP] - 329.997))", 0.5 / np.sqrt(0.003)),
        ("(r[FEED_TEMP] - 329.9999) / (fabs(r[FEED_TEMP] - 329.9999) + 1e-4)", 2500),
        ("fmax(r[FEED_TEMP], 329.9995)", 1),
        ("fmax(r[FEED_TEMP], 330)", 0.5),
    ],
    ids=["far from its datum", "saturating", "beside a kink", "on a kink"],
)
def test_a_slope_is_right_where_the_equations_bend_within_the_usual_step(tmp_path, sensor, slope):
    linear = reactors.imported(tmp_path, f"SENSOR={sensor}").linearize(coolant=2)
    assert linear.Dd[-1, 0] == pytest.approx(slope, rel=2e-4)
