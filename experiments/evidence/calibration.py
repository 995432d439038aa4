"""How often a design called verified falls short, on a plant whose true probability is known."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import scipy.stats as st

import sdc
from controllers import PI, Loop
from experiments.tables import print_table
from sdc.arrays import Array
from sdc.parallel.workers import open_workers

SEEDS = 100
PROBABILITY, LIMIT = 0.99, 10.0
STEP, STEPS, GAIN, INTEGRAL_TIME = 0.25, 80, 0.5, 2.0
TRUTH_RUNS = 4_000_000
BUDGET = 1.0


def study(several: bool = False) -> sdc.Codesign:
    """A first-order lag, run as near its limit as the probability allows.

    With `several` limits, the most that can be supplied and the most that can be drawn off are bought too.
    """
    plant = sdc.Plant("lag")
    level, supply = plant.state("level"), plant.input("supply")
    plant.ode(level, supply + plant.disturbance("load", 0.0) - level)
    decisions = {"level": sdc.Range(5, LIMIT)}
    limits = [sdc.Limit("level", upper=LIMIT, probability=PROBABILITY)]
    for name, sign in (("pump", 1), ("drain", -1)) if several else ():
        plant.output(f"spare {name}", plant.parameter(name, 1.0) - sign * supply)
        decisions[name] = sdc.Range(-LIMIT, 2 * LIMIT)
        limits.append(sdc.Limit(f"spare {name}", lower=0, probability=PROBABILITY))
    return sdc.Codesign(
        plant,
        decisions=decisions,
        controller=PI([Loop("supply", "level", gain=GAIN, integral_time=INTEGRAL_TIME)], sample_time=STEP),
        uncertainty={"load": sdc.Noise(st.norm(0, 1))},
        limits=limits,
        profits={"level": lambda v: v["level"] - (0.3 * (v["pump"] + v["drain"]) if several else 0)},
        duration=STEP * STEPS,
        step=STEP,
    )


def true_extremes(runs: int) -> Array:
    """Each run's highest deviation of the level, of the supply, and of its negative, from the exact sampled model.

    The loop is linear, so they hold for any level.
    """
    rng, kept = np.random.default_rng(2024), np.exp(-STEP)
    (level, supply, error), peaks = np.zeros((3, runs)), np.zeros((3, runs))
    for _ in range(STEPS):
        supply, error = supply + GAIN * (-level - error - level * STEP / INTEGRAL_TIME), -level
        level = kept * level + (1 - kept) * (supply + rng.standard_normal(runs))
        for peak, values in zip(peaks, (level, supply, -supply), strict=True):
            np.maximum(peak, values, out=peak)
    return peaks


def _room(decisions: Mapping[str, Any]) -> list[float]:
    """How far each of the three deviations may go."""
    level = decisions["level"]
    return [LIMIT - level, decisions.get("pump", np.inf) - level, decisions.get("drain", np.inf) + level]


def _designs(several: bool, seed: int) -> tuple[list[float], list[float], bool]:
    result = study(several).run(seed=seed, workers=1, budget=BUDGET)
    first = result.details["verification"]["rounds"][0]
    return _room(first["decisions"]), _room(result.decisions), result.status == "verified"


def main() -> None:
    peaks, rows = np.sort(true_extremes(TRUTH_RUNS)), []
    with closing(open_workers(None, None, print)) as workers:
        for several in (False, True):
            first, last, verified = map(
                np.array, zip(*workers.map(partial(_designs, several), range(SEEDS)), strict=True)
            )
            for label, rooms in (("by the index alone", first), ("called verified", last[verified])):
                truth = np.min([np.searchsorted(*pair) for pair in zip(peaks, rooms.T, strict=True)], 0) / TRUTH_RUNS
                shares = [f"{100 * value:.2f} %" for value in (truth.min(), np.median(truth))]
                rows.append((3 if several else 1, label, len(rooms), int((truth < PROBABILITY).sum()), *shares))
    print_table(["limits", "designs", "count", f"truly below {100 * PROBABILITY:g} %", "least", "median"], rows)


if __name__ == "__main__":
    main()
