"""How often the bound of subset simulation covers a known probability, and what it costs, beside OpenTURNS.

Each problem has 500 steps from h = 0, and fails if h ever exceeds a level.

- `normal`: a tank under PI control with a dead time, and a correlated normal load. Its probabilities are known to 0.3 %
  from importance sampling.
- `heavy`: a tank under a saturating P controller, and a load from Student's t. Its probability is from quadrature.
- `trips`: a sump that fills while its pump has tripped. Its probability is from an exact recursion.

"Runs for 20 %" are those that bring the estimate's coefficient of variation down to that, by its scatter over all
repetitions. OpenTURNS gets one subset simulation with 1,000 runs in each level, and its own normal bound at 95 %.
"""

import argparse
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numba
import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr, ndtri

from experiments.tables import print_table
from sdc.arrays import Array
from sdc.parallel.workers import Workers, open_workers
from sdc.simulation.drawing.scores import normals, values_at
from sdc.uncertainty.rare import subset
from sdc.uncertainty.rare.estimate import CONFIDENCE, FEWEST_REPLICATES, Estimate
from sdc.uncertainty.rare.lineage import Randomness

STEPS = 500
MOST_TRIPS = 12  # more come once in 1e23 runs
VARIATION = 0.2
STUDENT = stats.t(5)


@numba.njit
def peak_under_normal_load(scores: Array) -> Array:
    area = 20.0
    gain = 4.0
    memory = math.exp(-0.1)
    renewal = math.sqrt(1 - memory**2)
    load = scores[:, 0].copy()
    level, total, last, before_last, peak = np.zeros((5, len(scores)))
    for k in range(STEPS):
        for run in range(len(scores)):
            if k:
                load[run] = memory * load[run] + renewal * scores[run, k]
            total[run] += level[run]
            move = gain * (level[run] + total[run] / 20)
            level[run] += (load[run] - before_last[run]) / area
            before_last[run] = last[run]
            last[run] = move
            peak[run] = max(peak[run], level[run])
    return peak


@numba.njit
def _peak_under(loads: Array) -> Array:
    area = 17.0
    gain = 2.0
    level, peak = np.zeros((2, len(loads)))
    for k in range(STEPS):
        for run in range(len(loads)):
            move = min(max(gain * level[run], -1.0), 1.0)
            level[run] = max(level[run] + (0.2 * loads[run, k] - move) / area, -1.0)
            peak[run] = max(peak[run], level[run])
    return peak


def peak_under_heavy_load(scores: Array) -> Array:
    return np.asarray(_peak_under(values_at(STUDENT, scores)))


@numba.njit
def _peak_in_trips(gaps: Array, durations: Array) -> Array:
    peak = np.zeros(len(gaps))
    for run in range(len(gaps)):
        time = 0.0
        level = 0.0
        for trip in range(MOST_TRIPS):
            time += gaps[run, trip]
            if time >= STEPS:
                break
            level = max(level - gaps[run, trip], 0.0) + 2 * min(durations[run, trip], STEPS - time)
            time += durations[run, trip]
            peak[run] = max(peak[run], level)
    return peak


def peak_with_trips(scores: Array) -> Array:
    """A running pump trips in a step with the probability 0.0002, for 5 to 20 whole steps."""
    gaps = np.floor(log_ndtr(scores[:, ::2]) / math.log1p(-0.0002))
    durations = np.minimum(5 + np.floor(16 * ndtr(scores[:, 1::2])), 20)
    return np.asarray(_peak_in_trips(gaps, durations))


class Problem(NamedTuple):
    peak: Callable[[Array], Array]
    dimension: int
    level: float
    truth: float
    sharp: Sequence[slice] = ()

    def excess(self, scores: Array) -> Array:
        return self.peak(scores) - self.level


PROBLEMS = {
    "normal": Problem(peak_under_normal_load, STEPS, 1.248, 9.99e-7),
    "heavy": Problem(peak_under_heavy_load, STEPS, 1.0, 1.081e-6),
    "trips": Problem(peak_with_trips, 2 * MOST_TRIPS, 75.0, 1.232e-6, [slice(0, None, 2)]),
    "normal-1e-8": Problem(peak_under_normal_load, STEPS, 1.411, 1.000e-8),
}


class Repetition(NamedTuple):
    """The single estimates that went into one bound, and the runs that they took together."""

    estimates: Sequence[float]
    runs: int
    bound: float
    doubted: bool = False


def with_sdc(name: str, seed: int) -> Repetition:
    problem = PROBLEMS[name]
    replicates = []
    for number in range(FEWEST_REPLICATES):
        randomness = Randomness(problem.dimension, seed, (name, number), problem.sharp, normals)
        replicates.append(subset.replicate(problem.excess, randomness))
    found = Estimate(replicates)
    return Repetition([each.probability for each in found.replicates], found.runs, found.bound, bool(found.doubts))


def with_openturns(name: str, seed: int) -> Repetition:
    """One that ends in an error has no estimate, and its bound covers nothing."""
    import openturns as ot

    problem = PROBLEMS[name]
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    ot.RandomGenerator.SetSeed(seed)
    g = ot.PythonFunction(problem.dimension, 1, func_sample=lambda points: problem.excess(np.array(points))[:, None])
    scores = ot.JointDistribution([ot.Normal()] * problem.dimension)  # far quicker to set up than ot.Normal(500)
    excess = ot.CompositeRandomVector(g, ot.RandomVector(scores))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(excess, ot.Greater(), 0.0))
    algorithm.setBlockSize(subset.STATES)
    algorithm.setMaximumOuterSampling(1)
    algorithm.setConditionalProbability(subset.SURVIVORS / subset.STATES)
    try:
        algorithm.run()
    except (RuntimeError, TypeError):
        return Repetition([], 0, 0.0)
    result = algorithm.getResult()
    estimate = result.getProbabilityEstimate()
    runs = algorithm.getStepsNumber() * subset.STATES
    return Repetition([estimate], runs, estimate + ndtri(CONFIDENCE) * result.getStandardDeviation())


def summary(found: Sequence[Repetition], truth: float) -> list[str]:
    estimates = np.concatenate([each.estimates for each in found])
    runs = sum(each.runs for each in found)
    covered = f"{sum(each.bound >= truth for each in found)} of {len(found)}"
    flawed = [str(sum(each.doubted for each in found)), str(sum(not each.estimates for each in found))]
    if len(estimates) < 2 or not estimates.any():
        return ["none", f"{runs / len(found):,.0f}", "unknown", covered, *flawed]
    needed = runs / len(estimates) * (estimates.std(ddof=1) / estimates.mean() / VARIATION) ** 2
    return [f"{estimates.mean() / truth:.2f}", f"{runs / len(found):,.0f}", f"{needed:,.0f}", covered, *flawed]


def rows(names: Sequence[str], ours: int, theirs: int, workers: Workers) -> Iterator[list[str]]:
    for name in names:
        truth = PROBLEMS[name].truth
        for method, repeat, count in (("sdc", with_sdc, ours), ("OpenTURNS", with_openturns, theirs)):
            if count:
                yield [name, f"{truth:.3g}", method, *summary(workers.map(partial(repeat, name), range(count)), truth)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--repetitions", type=int, default=100)
    parser.add_argument("--peer-repetitions", type=int, help="those of OpenTURNS, by default as many")
    parser.add_argument("--workers", type=int, help="by default one for each core")
    given = parser.parse_args()
    theirs = given.repetitions if given.peer_repetitions is None else given.peer_repetitions
    header = ["problem", "truth", "method", "mean / truth", "runs for a bound", "runs for 20 %", "bound covers"]
    workers = open_workers(given.workers, None, print)
    try:
        print_table([*header, "doubted", "errors"], rows(given.problems, given.repetitions, theirs, workers))
    finally:
        workers.close()


if __name__ == "__main__":
    main()
