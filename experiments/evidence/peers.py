"""Our search against SciPy's and pymoo's, with the same evaluator and the same number of candidates.

python -m experiments.evidence.peers [SEARCH...]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from importlib import import_module
from statistics import median

import numpy as np
from pymoo.algorithms.soo.nonconvex.cmaes import CMAES
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy.optimize import differential_evolution

import sdc
from experiments.tables import print_table
from sdc.arrays import Array
from sdc.optimize.trials import Trials
from sdc.parallel.workers import open_workers
from sdc.simulation.engines.selection import CompiledEngine
from sdc.studies.codesign.index_search import index_scorer
from sdc.uncertainty.streams import stream

CANDIDATES, SEEDS = 4000, 2
BEST_KNOWN = {"b_mpc": 6.03e6, "c_mpc": 6.53e6}
FAILED = 1e9


class _SpentError(Exception):
    pass


def _score(trials: Trials, points: Array) -> tuple[Array, Array]:
    """Costs and violations. A failed candidate is dearer than any other, and graded by how near it came."""
    scores = trials.score(np.clip(points, 0, 1)[: trials.remaining])
    if not trials.remaining:
        raise _SpentError
    costs = np.array([FAILED if score.cost is None else score.cost for score in scores])
    return costs, np.array([score.violation + 10 * (score.cost is None) for score in scores])


def _penalised(trials: Trials, points: Array) -> Array:
    costs, violations = _score(trials, points)
    return costs * (1 + 2 * violations)


def _pymoo(trials: Trials, algorithm: object, seed: int, constrained: bool) -> None:
    class Cube(Problem):
        def _evaluate(self, points: "Array", out: "dict[str, Array]") -> None:  # workers get no unused globals
            if constrained:
                out["F"], out["G"] = _score(trials, points)
            else:
                out["F"] = _penalised(trials, points)

    cube = Cube(n_var=trials.space.dimension, n_ieq_constr=int(constrained), xl=0.0, xu=1.0)
    minimize(cube, algorithm, ("n_eval", 2 * CANDIDATES), seed=seed + 1)


def _evolution(trials: Trials, seed: int) -> None:
    bounds = [(0, 1)] * trials.space.dimension
    options = {"popsize": 4, "tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
    differential_evolution(lambda points: _penalised(trials, points.T), bounds, rng=seed, **options)


SEARCHES: dict[str, Callable[[Trials, int], None]] = {
    "sdc.Genetic": lambda trials, seed: sdc.Genetic().explore(trials, stream(seed, "search", 0), None),
    "SciPy differential evolution": _evolution,
    "pymoo GA": lambda trials, seed: _pymoo(trials, GA(pop_size=40), seed, constrained=True),
    "pymoo CMA-ES": lambda trials, seed: _pymoo(trials, CMAES(sigma=0.25, restarts=9), seed, constrained=False),
}


def best_cost(case: tuple[str, str, int]) -> float:
    """The cheapest feasible candidate that one search saw."""
    scenario, name, seed = case
    study = import_module(f"experiments.wastewater_{scenario}").study()
    trials = Trials(study._space, index_scorer(study._cases, [CompiledEngine()], seed, study.runs), CANDIDATES)
    with suppress(_SpentError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        SEARCHES[name](trials, seed)
    return (trials.best.score.cost or 0.0) if trials.best and trials.best.score.feasible else np.inf


def _rows(names: list[str]) -> Iterator[tuple[str, ...]]:
    with closing(open_workers(None, None, print)) as workers:
        for scenario, known in BEST_KNOWN.items():
            cases = [(scenario, name, seed) for name in names for seed in range(SEEDS)]
            for name, costs in zip(names, np.reshape(workers.map(best_cost, cases), (-1, SEEDS)), strict=True):
                figures = [f"{pick(costs) / 1e6:.3f}" for pick in (min, median, max)]
                yield scenario[0].upper(), name, *figures, f"{100 * (max(costs) / known - 1):+.1f} %"


def main() -> None:
    header = ["scenario", "search", "best", "median", "worst", "worst against best known"]
    print_table(header, _rows(sys.argv[1:] or list(SEARCHES)))


if __name__ == "__main__":
    main()
