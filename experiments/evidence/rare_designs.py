"""Designs for limits that one run in a million may break, against their true probabilities and their optima.

- `tank`: the tank of `rare_events` with a normal load, with its area and gain to choose. Its probability is from
  importance sampling of the exact linear loop, and its optimum is the least area on a grid of gains.
- `two limits`: two sizes, which both serve against a noise and against spills. Both limits bind.
- `parameters`: a lag whose only uncertainty is three values that are drawn once a run.
- `pumps`: a basin for spills, of which each of a whole number of pumps takes a part.
- `heavy`: a buffer against a noise from Student's t.

The last four have closed forms.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats as st
from scipy.linalg import toeplitz
from scipy.optimize import brentq, minimize_scalar
from scipy.signal import lfilter

import sdc
from controllers import PID, Loop
from experiments.tables import print_table

TAIL = 1e-6
STEPS = 100
SPILLS = sdc.Events(rate=1e-3, duration=1e-4, size=st.expon(scale=1e4))
OPEN_LOOP: dict[str, Any] = {"controller": None, "duration": STEPS, "step": 1}


class Trial(NamedTuple):
    """`tails` gives each limit's true probability of being broken by a design."""

    study: sdc.Codesign
    tails: Callable[[Mapping[str, Any]], Sequence[float]]
    optimum: float


def rare(variable: str) -> sdc.Limit:
    return sdc.Limit(variable, upper=1, probability=1 - TAIL)


def level_for(tail: Callable[[float], float], low: float = 1.0, high: float = 500.0) -> float:
    return float(brentq(lambda level: math.log(max(tail(level), 1e-300) / TAIL), low, high))


def tail_of_spills(amount: float) -> float:
    """A Poisson number of exponential amounts."""
    counts = np.arange(1, 30)
    return float(st.poisson.pmf(counts, SPILLS.rate * STEPS) @ st.gamma.sf(amount, counts))


def tail_of_peak(distribution: Any, level: float) -> float:
    """That of the highest of a run's independent draws."""
    return float(-np.expm1(STEPS * np.log1p(-distribution.sf(level))))


def spill_plant(name: str) -> tuple[sdc.Plant, Any]:
    """It keeps all that is spilt."""
    plant = sdc.Plant(name)
    held = plant.state("held", 0.0)
    plant.ode(held, plant.disturbance("spill", 0.0) - 1e-7 * held)
    return plant, held


def tail_of_tank(area: float, gain: float, steps: int = 500, draws: int = 2000) -> float:
    """Each draw is made to cross at one step, and weighs one over its crossings (Owen, Maximov and Chertkov, 2019)."""
    denominator = np.array([area, -2 * area, area, gain * 1.05, -gain])
    response = lfilter([1, -1], denominator, np.eye(1, steps)[0])
    memory = math.exp(-0.1)
    loads = np.tril(toeplitz(memory ** np.arange(steps)))
    loads[:, 1:] *= math.sqrt(1 - memory**2)
    levels = np.tril(toeplitz(response)) @ loads
    spreads = np.linalg.norm(levels, axis=1)
    each_step = st.norm.sf(1 / spreads)

    rng = np.random.default_rng(0)
    chosen = rng.choice(steps, draws, p=each_step / each_step.sum())
    directions = levels[chosen] / spreads[chosen, None]
    scores = rng.standard_normal((draws, steps))
    beyond = st.norm.isf(rng.random(draws) * each_step[chosen])
    scores += directions * (beyond - (scores * directions).sum(axis=1))[:, None]
    return float(each_step.sum() * np.mean(1 / (scores @ levels.T > 1).sum(axis=1).clip(1)))


def tank() -> Trial:
    plant = sdc.Plant("tank")
    level = plant.state("level", 0.0)
    outflow = plant.input("outflow", delay=2)
    plant.ode(level, (plant.disturbance("load", 0.0) - outflow) / plant.parameter("area", 20.0))
    study = sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(5, 100, log=True), "level": 0},
        controller=PID([Loop("outflow", "level", gain=sdc.Range(0.5, 20, log=True), integral_time=20)], sample_time=1),
        uncertainty={"load": sdc.Noise(st.norm(), correlation_time=10)},
        limits=[rare("level")],
        costs={"tank": lambda v: v["area"]},
        duration=500,
        step=1,
    )
    optimum = min(level_for(lambda area, k=gain: tail_of_tank(area, k), 16, 20) for gain in (7.2, 7.4, 7.6))  # type: ignore[misc]
    return Trial(study, lambda design: [tail_of_tank(design["area"], design["gain.outflow"])], optimum)


def two_limits() -> Trial:
    plant, held = spill_plant("two limits")
    first = plant.parameter("first", 5.0)
    second = plant.parameter("second", 5.0)
    plant.output("surge", plant.disturbance("noise", 0.0) / (first + 0.2 * second))
    plant.output("fill", held / (0.5 * first + second))
    study = sdc.Codesign(
        plant,
        decisions={"first": sdc.Range(0.5, 30), "second": sdc.Range(0.5, 60)},
        uncertainty={"noise": sdc.Noise(st.norm()), "spill": SPILLS},
        limits=[rare("surge"), rare("fill")],
        costs={"both": lambda v: v["first"] + v["second"]},
        **OPEN_LOOP,
    )

    def tails(design: Mapping[str, Any]) -> list[float]:
        surge = tail_of_peak(st.norm, design["first"] + 0.2 * design["second"])
        return [surge, tail_of_spills(0.5 * design["first"] + design["second"])]

    needed = level_for(lambda level: tail_of_peak(st.norm, level)), level_for(tail_of_spills)
    return Trial(study, tails, float(np.linalg.solve([[1, 0.2], [0.5, 1]], needed).sum()))


def parameters() -> Trial:
    """The `split` shares the duty between two parts, whose uncertainties then partly cancel."""
    plant = sdc.Plant("parameters")
    size = plant.parameter("size", 5.0)
    split = plant.parameter("split", 0.5)
    duty = (
        plant.parameter("common", 1.0) * plant.parameter("a", 1.0) ** split * plant.parameter("b", 1.0) ** (1 - split)
    )
    use = plant.state("use", 0.2)
    plant.ode(use, duty / size - use)
    study = sdc.Codesign(
        plant,
        decisions={"size": sdc.Range(1.2, 12), "split": sdc.Range(0, 1)},
        uncertainty={"common": st.lognorm(0.1), "a": st.lognorm(0.15), "b": st.lognorm(0.25)},
        limits=[rare("use")],
        costs={"size": lambda v: v["size"]},
        **OPEN_LOOP,
    )

    def spread(share: float) -> float:
        return math.hypot(0.1, 0.15 * share, 0.25 * (1 - share))

    optimum = math.exp(st.norm.isf(TAIL) * minimize_scalar(spread, bounds=(0, 1)).fun)
    return Trial(study, lambda design: [st.norm.sf(math.log(design["size"]) / spread(design["split"]))], optimum)


def pumps() -> Trial:
    plant, held = spill_plant("pumps")
    plant.output("fill", held * 0.7 ** plant.parameter("pumps", 1.0) / plant.parameter("basin", 5.0))
    study = sdc.Codesign(
        plant,
        decisions={"basin": sdc.Range(1, 40), "pumps": sdc.Integer(0, 5)},
        uncertainty={"spill": SPILLS},
        limits=[rare("fill")],
        costs={"basin": lambda v: v["basin"], "pumps": lambda v: 2.2 * v["pumps"]},
        **OPEN_LOOP,
    )
    optimum = min(level_for(tail_of_spills) * 0.7**count + 2.2 * count for count in range(6))
    return Trial(study, lambda design: [tail_of_spills(design["basin"] / 0.7 ** design["pumps"])], optimum)


def heavy() -> Trial:
    plant, _ = spill_plant("heavy")
    plant.output("surge", plant.disturbance("noise", 0.0) / plant.parameter("size", 5.0))
    study = sdc.Codesign(
        plant,
        decisions={"size": sdc.Range(2, 300, log=True)},
        uncertainty={"noise": sdc.Noise(st.t(5))},
        limits=[rare("surge")],
        costs={"size": lambda v: v["size"]},
        **OPEN_LOOP,
    )
    optimum = level_for(lambda level: tail_of_peak(st.t(5), level))
    return Trial(study, lambda design: [tail_of_peak(st.t(5), design["size"])], optimum)


TRIALS = {"tank": tank, "two limits": two_limits, "parameters": parameters, "pumps": pumps, "heavy": heavy}


def rows(names: Sequence[str], seeds: Sequence[int]) -> Iterator[list[object]]:
    for name in names:
        trial = TRIALS[name]()
        for seed in seeds:
            started = time.process_time()
            result = trial.study.run(seed=seed, workers=1)
            seconds = time.process_time() - started
            tails = ", ".join(f"{tail:.2g}" for tail in trial.tails(result.decisions))
            excess = 100 * ((result.objective or math.nan) / trial.optimum - 1)
            margin = 100 * (result.details["margin_cost"] or math.nan)
            replicates = result.details["plan"].get("design_replicates")
            yield [name, seed, result.status, tails, f"{excess:.1f}", f"{margin:.1f}", replicates, f"{seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plants", nargs="+", choices=TRIALS, default=list(TRIALS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    given = parser.parse_args()
    header = ["plant", "seed", "status", "true probability", "excess, %", "stated margin, %", "replicates"]
    print_table([*header, "processor seconds"], rows(given.plants, given.seeds))


if __name__ == "__main__":
    main()
