"""The MPC of a large plant: its reduced model, and its condensed form for do-mpc."""

import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import MPC
from controllers.mpc import reduction, standalone
from tests.simulation.runs import closed_loop, refined

CELLS = 45


def rod(loss=0.01, unit=1.0):
    """Heat conduction along a rod, heated at both ends. Without loss it integrates, and with a gain it is unstable."""
    plant = sdc.Plant("rod")
    cells = [plant.state(f"T{i}", guess=1.0) for i in range(CELLS)]
    heat = {0: plant.input("left", bounds=(-1, 1), max_rate=0.2, delay=1), CELLS - 1: plant.input("right") / unit}
    heat[20] = plant.disturbance("load", 0.0)
    for i, cell in enumerate(cells):
        around = cells[max(i - 1, 0)] + cells[min(i + 1, CELLS - 1)]
        plant.ode(cell, 4 * (around - 2 * cell) - loss * cell + heat.get(i, 0))
    return plant


def built(loss=0.01, unit=1.0):
    controller = MPC(
        sample_time=1,
        output_weights={"T5": 1.0, "T40": 1.0},
        move_weights={"left": 0.1, "right": 0.1 / unit**2},
        output_limits={"T15": (None, 0.3)},
    )
    return closed_loop(
        rod(loss, unit),
        controller=controller,
        decisions={"T5": 0, "right": 0},
        uncertainty={"load": sdc.Noise(st.norm(0, 1), correlation_time=20)},
        sensors={"T40": sdc.Sensor(st.norm(0, 0.01), delay=1, lag=2, interval=2)},
        duration=25,
        step=1,
    )


def moves(loop, candidate, engine="compiled"):
    return refined(engine, 32).simulate(loop, candidate, loop.block(0, "test", [0]), 1).trace[:, -2:, 0]


@pytest.mark.slow_variants
@pytest.mark.parametrize(("loss", "unit"), [(0.01, 1.0), (0.01, 1e6), (0.0, 1.0), (-0.01, 1.0)])
def test_the_reduced_mpc_moves_as_the_whole_one_does(loss, unit, monkeypatch):
    loop, small = built(loss, unit)
    monkeypatch.setattr(reduction, "SMALL", 100)
    whole = loop.build(small.point.steady, loop.controller.tuning)
    assert small.law.point.states < CELLS / 2 < whole.law.point.states
    assert small.law.notes and not whole.law.notes
    assert small.stability.radius == pytest.approx(whole.stability.radius, abs=1e-4)
    np.testing.assert_allclose(moves(loop, small) / [1, unit], moves(loop, whole) / [1, unit], atol=3e-3)


@pytest.mark.slow
def test_do_mpc_finds_the_kernels_moves_condensed_or_not(monkeypatch):
    loop, candidate = built()
    ours = moves(loop, candidate)
    assert np.abs(np.diff(ours[:, 0])).max() == pytest.approx(0.2)
    for large in (0, 10**9):
        monkeypatch.setattr(standalone, "LARGE", large)
        np.testing.assert_allclose(moves(loop, candidate, "do-mpc"), ours, atol=2e-5, err_msg=f"{large=}")
