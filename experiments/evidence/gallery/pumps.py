"""A sump whose pump is sized, so that the decision is the input's own bound and rate.

The inflow steps at time zero to a value that is drawn once a run. A run's peak rises with it. No pump smaller than
the nominal inflow has a steady state.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.stats as st

import sdc
from controllers import MPC, PI, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares, least_size
from sdc.arrays import Array

STEP = 0.5
STEPS = 60
AREA = 4.0
NOMINAL = 10.0
ROOM = 1.0
#: The pump's fastest change, as a share of its capacity in each unit of time.
RAMP = 0.04
GAIN = 3.0
INTEGRAL_TIME = 8.0
INFLOW = st.norm(NOMINAL, 1.0)
#: The share of its rating that a worn pump still delivers.
CONDITION = st.uniform(0.85, 0.15)
SMALLEST, LARGEST = 2.0, 100.0


def sump(controller: Any, uncertainty: dict[str, Any]) -> sdc.Codesign:
    plant = sdc.Plant("sump", time_unit="min")
    level = plant.state("level", guess=2.0, unit="m")
    capacity = plant.parameter("rating", 20.0, unit="m³/min") * plant.parameter("condition", 1.0)
    pump = plant.input("pump", bounds=(0, capacity), max_rate=RAMP * capacity, unit="m³/min")
    plant.ode(level, (plant.disturbance("inflow", NOMINAL, unit="m³/min") - pump) / AREA)
    return sdc.Codesign(
        plant,
        decisions={"level": 2.0, "rating": sdc.Range(SMALLEST, LARGEST)},
        controller=controller,
        uncertainty=uncertainty,
        limits=[sdc.Limit("level", upper=2 + ROOM, probability=0.95)],
        costs={"pump": lambda v: v["rating"]},
        duration=STEP * STEPS,
        step=STEP,
    )


def worn_pump() -> sdc.Codesign:
    """Under PI, which knows the pump's rating and not its condition."""
    controller = PI([Loop("pump", "level", gain=GAIN, integral_time=INTEGRAL_TIME)], sample_time=STEP)
    return sump(controller, {"inflow": INFLOW, "condition": CONDITION})


def ramping_pump() -> sdc.Codesign:
    """Under an MPC that is so eager that only the pump holds it back."""
    controller = MPC(sample_time=STEP, output_weights={"level": 1e4}, move_weights={"pump": 1.0})
    return sump(controller, {"inflow": INFLOW})


def rise_under_pi(rating: float, condition: Array, inflow: Array) -> Array:
    """The level's highest rise, by a simulation that is exact since the sump only integrates."""
    level = highest = excess = np.zeros_like(inflow)
    integral = command = flow = np.full_like(inflow, NOMINAL)
    move = RAMP * rating * STEP
    for _ in range(STEPS):
        integral = integral + STEP / INTEGRAL_TIME * (GAIN * level - excess)
        asked = integral + GAIN * level
        command = asked.clip(command - move, command + move).clip(0, rating)
        excess = asked - command
        flow = command.clip(flow - condition * move, flow + condition * move).clip(0, condition * rating)
        level = level + STEP * (inflow - flow) / AREA
        highest = np.maximum(highest, level)
    return highest


def rise_at_full_rate(rating: float, inflow: Array) -> Array:
    """The same in closed form, for a pump that ramps up from the first sample that shows the step."""
    flows = np.minimum(NOMINAL + RAMP * rating * STEP * np.arange(STEPS), rating)
    return STEP / AREA * np.maximum(inflow[:, None] - flows, 0).sum(axis=1)


def _share_kept(rise: Callable[[Array], Array], count: int) -> Array:
    """For each of `count` pumps, the share of inflows below the one that just fills the room, found by bisection."""
    low = np.full(count, NOMINAL / 2)
    high = np.full(count, 2 * NOMINAL)
    for _ in range(40):
        middle = (low + high) / 2
        kept = rise(middle) <= ROOM
        low = np.where(kept, middle, low)
        high = np.where(kept, high, middle)
    return np.asarray(INFLOW.cdf(low))


def _worn_shares(design: Design) -> list[float]:
    """Averaged over the pump's condition by the midpoint rule."""
    conditions = CONDITION.ppf((np.arange(200) + 0.5) / 200)
    return [float(_share_kept(partial(rise_under_pi, design["rating"], conditions), len(conditions)).mean())]


def _ramping_shares(design: Design) -> list[float]:
    return _share_kept(partial(rise_at_full_rate, design["rating"]), 1).tolist()


def _least_rating(true_shares: Callable[[Design], list[float]], shares: Shares) -> float:
    return least_size(lambda rating: shares[0] - true_shares({"rating": rating})[0], NOMINAL, LARGEST)


ENTRIES = {
    "worn pump": Entry(
        "a bound and a rate that are decided and uncertain, under PI",
        worn_pump,
        _worn_shares,
        partial(_least_rating, _worn_shares),
    ),
    "ramping pump": Entry(
        "a bound and a rate that are decided, under MPC",
        ramping_pump,
        _ramping_shares,
        partial(_least_rating, _ramping_shares),
    ),
}
