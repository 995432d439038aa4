"""What a finished risk design stores, and what it warns of."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdc.errors import SolverError
from sdc.optimize.space import Space
from sdc.reports.formatting import percent
from sdc.storage.tables import rounded
from sdc.studies.arguments import sign_warnings
from sdc.studies.outcome import Outcome, described_uncertainty
from sdc.studies.risk import monte_carlo
from sdc.studies.risk.problem import RiskCandidate
from sdc.studies.steady.monte_carlo import AGREEMENT
from sdc.studies.verification import Verification

STORED_QUANTILES = 2000


class RiskSolution(NamedTuple):
    """The verified design goes by the name `chosen`, beside the `others`. `details` go into the result as they are."""

    verified: Verification[RiskCandidate]
    chosen: str
    others: Mapping[str, RiskCandidate]
    details: Mapping[str, Any]


def outcome(solution: RiskSolution, space: Space, criterion: str, unit: str) -> Outcome:
    """Sample each design, and split the chosen one's objective into its terms, the bias and the risk margin."""
    verified, chosen, candidate = solution.verified, solution.chosen, solution.verified.design
    problem, process = candidate.problem, candidate.process
    count = min(STORED_QUANTILES, problem.fresh_runs)
    designs, curves, levels = {}, {}, (np.arange(count) + 0.5) / count
    for name, each in {**solution.others, chosen: candidate}.items():
        designs[name], costs = monte_carlo.figures(each, name)
        curves[name] = rounded(process.sign * costs[(levels * len(costs)).astype(int)])
    figures = designs[chosen]
    objective = figures["riskless"] if criterion == "riskless" else figures["sampled"]["quantile"]
    if not math.isfinite(objective):
        raise SolverError(
            f"The design has no {criterion} value: its cost has no derivative, or too many samples have no "
            f"steady state ({figures['sampled']['failed']:,}). Narrow the distributions or the decisions' ranges."
        )
    nominal, terms = process.describe(candidate.point, process.centre)
    bias = figures["bias"] if math.isfinite(figures["bias"]) else 0.0
    for name, amount in (("bias", bias), ("risk margin", objective - figures["nominal"] - bias)):
        terms[f"{name} (from uncertainty)" if name in terms else name] = amount
    _remark(candidate, figures["sampled"], criterion, nominal)

    asked = {"criterion": criterion, "probability": problem.probability, "unit": unit}
    found = {"chosen": chosen, "optima": [], **solution.details, "designs": designs}
    return verified.outcome(
        problem.session,
        process.model,
        space,
        objective=objective,
        costs=terms,
        nominal=nominal,
        sense=process.pricing.sense,
        details=asked | found | described_uncertainty(process.parameters, process.model),
        tables={"quantiles": pd.DataFrame({"probability": levels, **curves})},
    )


def _remark(candidate: RiskCandidate, sampled: Mapping[str, Any], criterion: str, nominal: Mapping[str, float]) -> None:
    session, probability = candidate.problem.session, candidate.problem.probability
    for text in sign_warnings(candidate.process.parameters):
        session.warn("sign-change", text)
    if sampled["failed"]:
        session.warn(
            "failed-runs",
            f"{sampled['failed']:,} of {sampled['runs']:,} samples have no steady state or no finite cost. The "
            "quantile counts them as the worst, and the sampled mean and standard deviation omit them.",
        )
    chance = 3 * math.sqrt(probability * (1 - probability) / sampled["runs"])
    if criterion == "riskless" and probability - sampled["riskless_achieved"] > max(
        AGREEMENT * (1 - probability), chance
    ):
        session.warn(
            "poor-fit",
            f"The riskless value is met in only {percent(sampled['riskless_achieved'])} of fresh samples, not "
            f"{percent(probability)}: the distribution is not normal. Use criterion='quantile'.",
        )
    for limit in candidate.process.limits:
        share = sampled["limits_broken"][str(limit)]
        if limit.probability is None and not limit.violation(nominal[limit.variable]) and share > 1 - probability:
            session.warn(
                "nominal-limit",
                f"{limit} is asked only at nominal values, and is broken in {percent(share, 1)} of the samples. "
                "State it as a Limit with a probability to back off from it.",
            )
