"""A risk design on fresh samples of the true model: the evidence for its limits, and the check of its figures."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.studies.risk.problem import RiskCandidate
from sdc.studies.steady.monte_carlo import in_batches
from sdc.studies.verification import Evidence
from sdc.uncertainty.confidence import lower_bound


def evidence(
    candidate: RiskCandidate, criterion: str, label: int | str = 0, feasible: bool = True
) -> Evidence[RiskCandidate]:
    """The indices by a criterion's own method, and the limited values in independent runs."""
    problem, process = candidate.problem, candidate.process
    indices, rows = candidate.indices(criterion), slice(1, len(process.requirements) + 1)
    fresh = np.zeros((len(process.requirements), 0))
    if any(limit.probability for limit in process.requirements):
        samples = problem.draw("random", problem.fresh_runs, "verification", label)
        fresh = (process.signs * _values(candidate, "Checking on fresh samples", samples)).T[rows]
    own = [index if math.isfinite(index) else None for index in (process.signs * indices)[rows].tolist()]
    return Evidence(candidate, candidate.design, process.sign * indices[0], feasible, own, fresh)


def figures(candidate: RiskCandidate, name: str) -> tuple[dict[str, Any], Array]:
    """The approximate figures and their sampled counterparts in the study's own sign, and the sorted costs."""
    problem, process, sign = candidate.problem, candidate.process, candidate.process.sign
    nominal, bias, std = (part[0] for part in problem.moments.at(candidate.point))
    riskless = nominal + bias + ndtri(problem.probability) * std
    # Sobol points give precise figures, but a bound on a share needs independent runs. All designs get the same.
    samples = [problem.draw("sobol", problem.fresh_runs, "check"), problem.draw("random", problem.fresh_runs, "share")]
    values, independent = np.split(_values(candidate, f"Sampling the {name} design", np.vstack(samples)), 2)
    costs = np.sort(values[:, 0])  # failed runs sort last, as the worst
    solved = costs[np.isfinite(costs)]
    reached = int((independent[:, 0] <= riskless + 1e-9 * abs(riskless)).sum())  # also where the cost is certain
    broken = (process.violations(values) > 0).mean(axis=0)
    sampled = {
        "runs": len(costs),
        "failed": len(costs) - len(solved),
        "mean": sign * solved.mean() if len(solved) else math.nan,
        "spread": solved.std() if len(solved) else math.nan,
        "quantile": sign * costs[math.ceil(problem.probability * len(costs)) - 1],
        "riskless_achieved": reached / len(costs),
        "riskless_lower_bound": lower_bound(reached, len(costs)),
        "limits_broken": dict(zip(map(str, process.limits), broken, strict=True)),
    }
    approximate = {"nominal": sign * nominal, "bias": sign * bias, "spread": std, "mean": sign * (nominal + bias)}
    return {"decisions": candidate.design, **approximate, "riskless": sign * riskless, "sampled": sampled}, costs


def _values(candidate: RiskCandidate, title: str, samples: Array) -> Array:
    process = candidate.process
    return in_batches(
        candidate.problem.session, title, partial(process.values, candidate.point), samples, process.ensemble.work
    )
