"""Monte Carlo of one design on the true plant: what its limits achieve, and what it costs."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from sdc.arrays import Array
from sdc.model.steady.ensemble import Ensemble
from sdc.studies.chance.estimators import Estimate
from sdc.studies.chance.problem import ChanceProblem, NominalPoint
from sdc.studies.chance.statistics import SteadyStatistic, SteadyValues
from sdc.studies.limits import JOINT
from sdc.studies.objective import UndefinedCostError
from sdc.studies.session import Session
from sdc.studies.steady.monte_carlo import BATCHES, draw, in_batches
from sdc.studies.verification import Evidence
from sdc.uncertainty.estimates import mean_and_error

#: Of the objective's interval, which comes from the scatter between the independent batches of a fresh sample.
INTERVAL_CONFIDENCE = 0.95


class FreshSample:
    """Fresh runs of one design, for whatever its limits and costs need, which may be nothing.

    `columns` holds the uncertain inputs and those variables, with NaN in the `failed` runs. A variable that a cost
    asks for only later is solved for at the same draws.
    """

    def __init__(self, estimate: Estimate, runs: int, label: str | int, session: Session) -> None:
        if estimate.undefined and estimate.complete:
            raise estimate.undefined
        self.estimate, self.problem, self._label, self._session = estimate, estimate.problem, label, session
        edges = np.linspace(0, runs, min(BATCHES, runs) + 1).astype(int).tolist()
        self._batches = [slice(*ends) for ends in pairwise(edges)]
        self.columns: dict[str, Array] = {}
        self.runs = self.failed = 0
        limited = [r.variable for r in self.problem.requirements if r.probability is not None and r.variable != JOINT]
        if watched := limited + [statistic.name for statistic in estimate.varying]:
            self._solve(watched)
        self.costs = self._costs(slice(None))
        self.objective = float(sum(self.costs.values()))
        self.interval = self._interval() if estimate.varying else None

    def evidence(self, targets: Sequence[float]) -> Evidence["FreshSample"]:
        problem, estimate = self.problem, self.estimate
        fresh = np.empty((len(problem.requirements), self.runs))
        for row, requirement in zip(fresh, problem.requirements, strict=True):
            row[:] = (
                problem.joint_excess(self._column)
                if requirement.variable == JOINT
                else self._column(requirement.variable)
            )
        indices = [index if math.isfinite(index) else None for index in estimate.indices]
        return Evidence(self, estimate.point.design, self.objective, estimate.score(targets).feasible, indices, fresh)

    def _column(self, name: str) -> Array:
        return self.columns.get(name, np.full(self.runs, self.estimate.point.values[self.problem.model.index[name]]))

    @cached_property
    def _draws(self) -> Array:
        # A bound on a share needs independent runs. Without one, scrambled Sobol batches are far more precise.
        sampler = "random" if any(r.probability is not None for r in self.problem.requirements) else "sobol"
        streams = (self._session.rng("verification", self._label, number) for number in range(len(self._batches)))
        sizes = (batch.stop - batch.start for batch in self._batches)
        return np.vstack([draw(self.problem.groups, sampler, *each) for each in zip(sizes, streams, strict=True)])

    def _solve(self, names: Sequence[str]) -> None:
        problem = self.problem
        ensemble = Ensemble(problem.balance, list(dict.fromkeys([*self.columns, *names])))
        task = partial(_values, problem, self.estimate.point, ensemble)
        values = in_batches(self._session, "Checking on fresh samples", task, self._draws, ensemble.work)
        self.runs, self.failed = len(values), int(np.isnan(values).any(axis=1).sum())
        self.columns = dict(zip([*ensemble.names, *problem.parameters.names], [*values.T, *self._draws.T], strict=True))

    def _costs(self, runs: slice) -> dict[str, float]:
        return self.problem.pricing.amounts(SteadyValues(self.problem.model, partial(self._statistic, runs)))

    def _interval(self) -> tuple[float, float] | None:
        try:
            totals = np.array([sum(self._costs(batch).values()) for batch in self._batches])
        except UndefinedCostError:
            return None
        half = float(stdtrit(len(totals) - 1, (1 + INTERVAL_CONFIDENCE) / 2)) * mean_and_error(totals)[1]
        return self.objective - half, self.objective + half

    def _statistic(self, runs: slice, statistic: SteadyStatistic) -> float:
        kind, name, probability, _ = statistic
        if not self.problem.varies(statistic):
            return self.estimate.propagation.value(statistic)
        if name not in self.columns:
            self._solve([name])
        values = self.columns[name][runs]
        values = values[~np.isnan(values)]
        if len(values) < 2:
            return math.nan
        if kind in ("mean", "std"):
            return float(values.mean() if kind == "mean" else values.std(ddof=1))
        return float(np.quantile(values, probability if kind == "highest" else 1 - probability))


def _values(problem: ChanceProblem, point: NominalPoint, ensemble: Ensemble, draws: Array) -> Array:
    return problem.sample(point, draws, ensemble).values
