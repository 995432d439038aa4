"""What a finished chance design stores: its limits, how it was found, and how its variables scatter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sdc.storage.tables import rounded
from sdc.studies.chance import orders
from sdc.studies.chance.descent import LocalOptimum
from sdc.studies.chance.estimators import BoxEstimator, Estimator, SeriesEstimator
from sdc.studies.chance.methods import Method, Series
from sdc.studies.chance.monte_carlo import INTERVAL_CONFIDENCE, FreshSample
from sdc.studies.chance.problem import ChanceProblem
from sdc.studies.chance.realised import realised
from sdc.studies.chance.sobol_indices import importance
from sdc.studies.chance.statistics import SteadyStatistic
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session
from sdc.studies.verification import Verification

STORED_DRAWS = 5_000
#: A series that its last order still moved by this many standard deviations deserves a remark.
UNSETTLED = 0.1


class ChanceSolution(NamedTuple):
    """`trials` are the orders of a series, and `found` the designs of the result's own round, best first."""

    method: Method
    estimator: Estimator
    trials: Sequence[orders.OrderTrial]
    found: Sequence[LocalOptimum]
    verified: Verification[FreshSample]


def outcome(solution: ChanceSolution, details: Mapping[str, Any], session: Session) -> Outcome:
    """The result, with the study's own `details`."""
    problem, fresh, status = solution.estimator.problem, solution.verified.design, solution.verified.status
    if status == "solved" and any(requirement.probability is not None for requirement in problem.limits):
        status = "verified"
    _remark(solution, status, session)
    asked = _priced(fresh) | {r.variable for r in problem.requirements if r.probability is not None}
    watched = [name for name in fresh.columns if name in asked and fresh.failed < fresh.runs - 1]
    more_details, more_tables = realised(fresh)
    details = {
        **details,
        "method": _method(solution),
        "uncertainty": problem.parameters.described,
        "verification": {"runs": fresh.runs, "failed": fresh.failed},
        "objective_interval": fresh.interval and {"confidence": INTERVAL_CONFIDENCE, "ends": fresh.interval},
        "orders": [
            _found(problem, t.found[0]) | {"order": t.estimator.order, "change": t.change} for t in solution.trials
        ],
        "optima": [_found(problem, found) for found in solution.found],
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


def _priced(fresh: FreshSample) -> set[str]:
    return {statistic.name for statistic in fresh.estimate.priced if statistic.kind != "nominal"}


def _method(solution: ChanceSolution) -> dict[str, Any]:
    estimator = solution.estimator
    if not estimator.problem.drawn:
        return {"name": "nominal"}
    stated = asdict(solution.method)
    if isinstance(estimator, SeriesEstimator):
        runs = 0 if estimator.closed_form else len(estimator.draws)
        return stated | {
            "name": "series",
            "order": estimator.order,
            "order_chosen": stated["order"] is None,
            "runs": runs,
        }
    if isinstance(estimator, BoxEstimator):
        return stated | {"name": "worst_case", "runs": len(estimator.box)}
    return stated | {"name": "sampling", "runs": len(estimator.draws)}


def _found(problem: ChanceProblem, found: LocalOptimum) -> dict[str, Any]:
    objective = None if found.score.cost is None else problem.pricing.sign * found.score.cost
    return {"decisions": found.design, "objective": objective, "feasible": found.score.feasible}


def _limits(solution: ChanceSolution) -> list[dict[str, Any]]:
    """A limit that nothing uncertain can move holds always or never, which takes no runs to show."""
    final, rows = solution.verified.final, solution.verified.final.limits
    for stated, requirement, row in zip(solution.estimator.problem.limits, final.requirements, rows, strict=False):
        if stated.probability != requirement.probability:
            holds = float(requirement not in final.short)
            row |= {"probability": stated.probability, "achieved": holds, "lower_bound": holds}
    return rows


def _remark(solution: ChanceSolution, status: str, session: Session) -> None:
    problem, last = solution.estimator.problem, solution.verified.final
    fresh, method = last.evidence.design, solution.method
    session.notes += problem.model.undecided(problem.space.decisions)
    if fresh.failed:
        bounded = [name for name in problem.solved_inputs if np.isfinite(problem.model.variable(name).bounds).any()]
        session.warn(
            f"{fresh.failed:,} of {fresh.runs:,} fresh samples have no valid steady state. Each counts as "
            "breaking every limit, and means, standard deviations and quantiles leave them out."
            + (f" A solved input may have reached its bound: give {', '.join(bounded[:5])} a Limit." if bounded else "")
        )
    if status == "infeasible" and not last.short:
        session.warn(f"No design was found whose {problem.pricing.sense} could be estimated from all of its samples.")
    if solution.found[0].score.feasible and not solution.found[0].converged:
        session.warn(
            "IPOPT stopped short of convergence, so a better design may lie nearby. If a cost or limit has kinks "
            "or jumps, try search=sdc.Genetic()."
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
        "importance": importance(fresh, solved, values),
        "priced": name in _priced(fresh),
    }


def _tables(solution: ChanceSolution, watched: Sequence[str]) -> dict[str, pd.DataFrame]:
    problem, fresh = solution.estimator.problem, solution.verified.design
    if not watched:
        return {}
    names = dict.fromkeys([*problem.parameters.names, *watched])
    tables = {
        "draws": pd.DataFrame({name: rounded(fresh.columns[name][:STORED_DRAWS]) for name in names}),
        "quantiles": pd.concat([_quantiles(solution, name) for name in watched], ignore_index=True),
    }
    return tables


def _quantiles(solution: ChanceSolution, name: str) -> pd.DataFrame:
    """A variable's quantiles in the fresh runs, and by the series of the first and of the final order."""
    estimator, fresh = solution.estimator, solution.verified.design
    values = fresh.columns[name][~np.isnan(fresh.columns[name])]
    shares = ndtr(np.arange(-16, 17) / 4)
    shares = shares[np.minimum(shares, 1 - shares) >= min(5 / len(values), 0.25)]
    table = {"variable": name, "probability": shares, "plant": np.quantile(values, shares)}
    if isinstance(estimator, SeriesEstimator):
        first = solution.trials[0].estimator
        for label, each in {
            "series": estimator,
            **({"first_order": first} if first.order == 1 < estimator.order else {}),
        }.items():
            propagation = each.propagate(fresh.estimate.point)
            table[label] = [propagation.value(SteadyStatistic("highest", name, share)) for share in shares.tolist()]
    return pd.DataFrame(table)
