"""True quantiles of a process's values over a fixed sample, and the design that makes the cost's least."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import betainc

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.nlp import INFEASIBLE
from sdc.studies.risk.optimum import EDGE, snapped
from sdc.studies.risk.process import SLACK, Process


def rank_weights(count: int, probability: float) -> tuple[Array, Array]:
    """The ranks that matter to Harrell and Davis's estimate of a quantile, and their weights."""
    shares = betainc(probability * (count + 1), (1 - probability) * (count + 1), np.arange(count + 1) / count)
    weights = np.diff(shares)
    ranks = np.flatnonzero(weights > 1e-3 * weights.max())
    return ranks, weights[ranks] / weights[ranks].sum()


class Quantiles:
    """`levels` is as for `Moments`. A quantile is a weighted mean of sorted values, so that it changes smoothly with
    the design. A sample without a steady state counts as worse than any other."""

    def __init__(self, process: Process, samples: Array, levels: Array) -> None:
        self.process, self._samples = process, np.vstack([samples, process.centre])
        self._weights = [None if np.isnan(level) else rank_weights(len(samples), level) for level in levels]

    def indices(self, point: Array) -> Array:
        """The level that each value stays below with its probability. NaN if too many samples fail."""
        return self._evaluate(point, False)[0]

    def best(self, ceilings: Array, starts: Sequence[Array]) -> Array:
        """The point with the least quantile of the cost, among those whose limits' quantiles keep `ceilings`."""
        process = self.process
        scale, offset = np.append(process.cost_scale, process.sizes), np.append(0.0, ceilings)
        seen: dict[bytes, tuple[Array, Array, Array]] = {}

        def at(point: Array) -> tuple[Array, Array, Array]:
            if (key := point.tobytes()) not in seen:
                indices, slopes = self._evaluate(point, True)
                scaled = np.nan_to_num((indices - offset) / scale, nan=1e9)
                seen[key] = scaled, np.nan_to_num(slopes / scale[:, None]), point.copy()
            return seen[key]

        limits = {"type": "ineq", "fun": lambda u: -at(u)[0][1:] - 10 * SLACK, "jac": lambda u: -at(u)[1][1:]}
        for start in starts:
            at(start)
            if len(start):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Values in x were outside bounds")
                    end = minimize(
                        lambda u: (at(u)[0][0], at(u)[1][0]),
                        start.clip(EDGE, 1 - EDGE),
                        jac=True,
                        method="SLSQP",
                        bounds=[(EDGE, 1 - EDGE)] * len(start),
                        constraints=[limits] if len(ceilings) else [],
                        options={"ftol": 1e-8, "maxiter": 60},
                    )
                at(snapped(end.x))
        kept = [(scaled[0], point) for scaled, _, point in seen.values() if (scaled[1:] <= 0).all() and scaled[0] < 1e9]
        if not kept:
            raise SolverError("No design has a steady state and keeps the limits often enough.", INFEASIBLE)
        return min(kept, key=lambda pair: pair[0])[1]

    def _evaluate(self, point: Array, sloped: bool) -> tuple[Array, Array]:
        roots = self.process.roots(point, self._samples)
        values = self.process.values(point, self._samples, roots)
        indices, slopes = np.zeros(len(self._weights)), np.zeros((len(self._weights), len(point)))
        for column, ranked in enumerate(self._weights):
            rows, weights = (
                ([-1], np.ones(1)) if ranked is None else (np.argsort(values[:-1, column])[ranked[0]], ranked[1])
            )
            indices[column] = weights @ values[rows, column]
            if sloped and len(point) and np.isfinite(indices[column]):
                slopes[column] = weights @ self.process.by_point(point, self._samples[rows], roots[rows])[:, column]
        return indices, slopes
