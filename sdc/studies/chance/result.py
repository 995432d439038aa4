"""What a finished chance design stores: its limits, how it was found, and how its variables scatter."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sdc.arrays import Array
from sdc.storage.tables import rounded
from sdc.studies import borders
from sdc.studies.chance import orders
from sdc.studies.chance.descent import LocalOptimum
from sdc.studies.chance.estimators import Estimator, SeriesEstimator
from sdc.studies.chance.methods import Series
from sdc.studies.chance.monte_carlo import INTERVAL_CONFIDENCE, FreshSample
from sdc.studies.chance.statistics import SteadyStatistic
from sdc.studies.outcome import Outcome, described_uncertainty
from sdc.studies.session import Session
from sdc.studies.verification import Verification
from sdc.uncertainty.sobol_indices import first_order

STORED_DRAWS = 5_000
#: The fresh runs that are each priced, and the quantiles of their objective that are stored.
REALISED_RUNS, REALISED_QUANTILES = 20_000, 1000
#: A series that its last order still moved by this many standard deviations deserves a remark.
UNSETTLED = 0.1


class ChanceSolution(NamedTuple):
    """`trials` are the orders of a series, and `found` the designs of the result's own round, best first."""

    estimator: Estimator
    trials: Sequence[orders.OrderTrial]
    found: Sequence[LocalOptimum]
    verified: Verification[FreshSample]


def outcome(solution: ChanceSolution, details: Mapping[str, Any], session: Session) -> Outcome:
    """The result, with the study's own `details`."""
    problem, fresh, status = solution.estimator.problem, solution.verified.design, solution.verified.status
    if status == "solved" and any(requirement.probability is not None for requirement in problem.limits):
        status = "verified"
    _remark(solution, status, bool(details["borders"]), session)
    asked = _priced(fresh) | {r.variable for r in problem.requirements if r.probability is not None}
    watched = [name for name in fresh.columns if name in asked and fresh.failed < fresh.runs - 1]
    sign = problem.pricing.sign
    more_details, more_tables = _realised(fresh)
    details = {
        **details,
        "method": solution.estimator.summary,
        **described_uncertainty(problem.parameters, problem.model),
        "verification": {"runs": fresh.runs, "failed": fresh.failed},
        "objective_interval": fresh.interval and {"confidence": INTERVAL_CONFIDENCE, "ends": fresh.interval},
        "orders": [
            t.found[0].summary(sign) | {"order": t.estimator.order, "change": t.change} for t in solution.trials
        ],
        "optima": [found.summary(sign) for found in solution.found],
        "spreads": {name: _scatter(fresh, name) for name in watched},
    }
    return solution.verified.outcome(
        session,
        problem.model,
        problem.space,
        status=status,
        costs=fresh.costs,
        nominal=dict(zip(problem.model.index, fresh.estimate.point.values.tolist(), strict=True)),
        sense=problem.pricing.sense,
        limits=_limits(solution),
        details=details | more_details,
        tables=_tables(solution, watched) | more_tables,
    )


def find_borders(solution: ChanceSolution, failures: Collection[str], session: Session) -> list[dict[str, Any]]:
    """Tell where the design borders others that have one of these `failures`, which the search has met.

    A descent that such an edge stops ends at it, so no allowance is made for a costlier design on the way there.
    """
    problem = solution.estimator.problem
    winner = solution.found[0]
    if not failures or not winner.score.feasible:
        return []
    targets = [each.limit for each in problem.requirements]
    scorer = partial(solution.estimator.score, targets=targets, thorough=True)
    met = borders.Searched(problem.space, failures, 0.0, winner.score.margins)
    return borders.findings(scorer, winner.design, met, problem.pricing.sense, session)


def _priced(fresh: FreshSample) -> set[str]:
    return {statistic.name for statistic in fresh.estimate.priced if statistic.kind != "nominal"}


def _limits(solution: ChanceSolution) -> list[dict[str, Any]]:
    """A limit that nothing uncertain can move holds always or never, which takes no runs to show."""
    final, rows = solution.verified.final, solution.verified.final.limits
    for stated, requirement, row in zip(solution.estimator.problem.limits, final.requirements, rows, strict=False):
        if stated.probability != requirement.probability:
            holds = float(requirement not in final.short)
            row |= {"probability": stated.probability, "achieved": holds, "lower_bound": holds}
    return rows


def _remark(solution: ChanceSolution, status: str, at_border: bool, session: Session) -> None:
    problem, last = solution.estimator.problem, solution.verified.final
    fresh, method = last.evidence.design, solution.estimator.method
    session.notes += problem.model.undecided(problem.space.decisions)
    if fresh.failed:
        bounded = [name for name in problem.solved_inputs if np.isfinite(problem.model.variable(name).bounds).any()]
        session.warn(
            "failed-runs",
            f"{fresh.failed:,} of {fresh.runs:,} fresh samples have no valid steady state. Each counts as "
            "breaking every limit, and means, standard deviations and quantiles leave them out."
            + (
                f" A solved input may have reached its bound: give {', '.join(bounded[:5])} a Limit." if bounded else ""
            ),
        )
    if status == "infeasible" and not last.short:
        session.warn(
            "no-design",
            f"No design was found whose {problem.pricing.sense} could be estimated from all of its samples.",
        )
    if solution.found[0].score.feasible and not solution.found[0].converged and not at_border:
        session.warn(
            "not-converged",
            "IPOPT stopped short of convergence, so a better design may lie nearby. If a cost or limit has kinks "
            "or jumps, try search=sdc.Genetic().",
        )
    if isinstance(method, Series) and method.order is None:
        trial = orders.most_converged(solution.trials) if solution.trials else None
        if trial is not None and UNSETTLED < trial.change < math.inf:
            session.notes.append(
                f"The series had not settled by order {solution.trials[-1].estimator.order}. Order "
                f"{trial.estimator.order} moved the estimates least, by {trial.change:.2g} standard deviations. "
                "sdc.Sampling() may find a better design."
            )


def _scatter(fresh: FreshSample, name: str) -> dict[str, Any]:
    solved = ~np.isnan(fresh.columns[name])
    values = fresh.columns[name][solved]
    return {
        "mean": values.mean(),
        "std": values.std(ddof=1),
        "below_zero": (values < 0).mean(),
        "importance": _importance(fresh, solved, values),
        "priced": name in _priced(fresh),
    }


def _tables(solution: ChanceSolution, watched: Sequence[str]) -> dict[str, pd.DataFrame]:
    problem, fresh = solution.estimator.problem, solution.verified.design
    if not watched:
        return {}
    names = dict.fromkeys([*problem.parameters.names, *watched])
    return {
        "draws": pd.DataFrame({name: rounded(fresh.columns[name][:STORED_DRAWS]) for name in names}),
        "quantiles": pd.concat([_quantiles(solution, name) for name in watched], ignore_index=True),
    }


def _quantiles(solution: ChanceSolution, name: str) -> pd.DataFrame:
    """A variable's quantiles in the fresh runs, and by the series of the first and of the final order."""
    estimator, fresh = solution.estimator, solution.verified.design
    values = fresh.columns[name][~np.isnan(fresh.columns[name])]
    shares = ndtr(np.arange(-16, 17) / 4)
    shares = shares[np.minimum(shares, 1 - shares) >= min(5 / len(values), 0.25)]
    table = {"variable": name, "probability": shares, "plant": np.quantile(values, shares)}
    if isinstance(estimator, SeriesEstimator):
        first = solution.trials[0].estimator
        compared = {"series": estimator} | ({"first_order": first} if first.order == 1 < estimator.order else {})
        for label, each in compared.items():
            propagation = each.propagate(fresh.estimate.point)
            table[label] = [propagation.value(SteadyStatistic("highest", name, share)) for share in shares.tolist()]
    return pd.DataFrame(table)


def _realised(fresh: FreshSample) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The details and the table of what the design costs or earns in each fresh run."""
    runs = np.flatnonzero(~np.isnan(list(fresh.columns.values())).any(axis=0))[:REALISED_RUNS]
    totals = _totals(fresh, runs)
    if totals is None:
        return {"realised": None}, {}
    low, high = np.quantile(totals, [0.05, 0.95])
    summary = {"runs": len(totals), "std": totals.std(ddof=1), "quantile_05": low, "quantile_95": high}
    shares = (np.arange(REALISED_QUANTILES) + 0.5) / REALISED_QUANTILES
    table = pd.DataFrame({"probability": shares, "objective": rounded(np.quantile(totals, shares))})
    summary |= {"below_zero": (totals < 0).mean(), "importance": _importance(fresh, runs, totals)}
    return {"realised": summary}, {"realised": table}


def _totals(fresh: FreshSample, runs: Any) -> Array | None:
    """The objective with each mean replaced by one run's value. None unless that gives the objective on average."""
    estimate, varying = fresh.estimate, fresh.estimate.varying
    if not varying or any(each.kind != "mean" for each in varying):
        return None

    def total(row: list[float]) -> float:
        return fresh.problem.pricing.sign * estimate.cost_with(dict(zip(varying, row, strict=True)))

    rows = np.array([fresh.columns[each.name][runs] for each in varying]).T
    totals = np.array([total(row) for row in rows.tolist()])
    return totals if abs(totals.mean() - total(rows.mean(axis=0).tolist())) < 1e-6 * totals.std() else None


def _importance(fresh: FreshSample, runs: Any, values: Array) -> dict[str, float]:
    """Each input's share of the variance of `values`, which belong to the fresh runs that `runs` selects."""
    return {name: first_order(fresh.columns[name][runs], values)[0] for name in fresh.problem.parameters.names}
