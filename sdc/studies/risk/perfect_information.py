"""The cost of uncertainty, or expected value of perfect information: E[cost(d₀, θ) − min_d cost(d, θ)].

d₀ is the nominal design. To second order that is tr(M Σ), with the loss matrix M. Monte Carlo checks it, by finding
the best design for each sample of θ. A limit that d₀ breaks there is charged at its shadow price.

A parameter's share is (M Σ)ᵢᵢ, so it takes half of every term that it has with another. Learning it exactly, with all
that it tells about the others, would save (Σ M Σ)ᵢᵢ / Σᵢᵢ.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from sdc.optimize.multistart import or_none
from sdc.storage.agreement import ROUNDING
from sdc.studies.arguments import same_sign
from sdc.studies.risk.problem import RiskProblem
from sdc.studies.session import Session
from sdc.studies.steady.kkt_sensitivity import MovingKinkError, active, loss_matrix
from sdc.studies.steady.monte_carlo import AGREEMENT, average
from sdc.studies.steady.nlp import Optimiser

#: Losses are so skewed that the standard error of fewer says little.
FEWEST_RUNS = 32
#: The best designs that are found unasked: one for each sample and each combination of the discrete decisions.
SOLVES = 512
#: The details of a design whose cost of uncertainty is not known.
UNPRICED: dict[str, Any] = {
    "cost_of_uncertainty": None,
    "by_parameter": None,
    "loss_matrix": None,
    "active": (),
    "sampled_loss": None,
}


def cost_of_uncertainty(problems: Sequence[RiskProblem], runs: int | None) -> dict[str, Any]:
    """The details that price the first problem's nominal design, to second order and on `runs` samples.

    The others stand for the other combinations of the discrete decisions, which a sample may prefer.
    """
    first, runs = problems[0], max(SOLVES // len(problems), FEWEST_RUNS) if runs is None else runs
    session, names, covariance = first.session, first.process.parameters.names, first.process.parameters.covariance
    holding = active(first.optimiser, first.optimiser.nominal, first.process.centre)
    try:
        loss = loss_matrix(first.optimiser, partial(session.warn, "poor-approximation"))
    except MovingKinkError as error:
        check = _sampled(problems, holding, runs)
        session.warn(
            "no-strict-optimum",
            f"{error} " + ("It is sampled instead." if check else "A run samples it, unless loss_runs=0."),
        )
        return UNPRICED | {"cost_of_uncertainty": check and check["mean"], "active": holding, "sampled_loss": check}
    shares = np.einsum("ij,ji->i", loss, covariance)
    worth = np.diag(covariance @ loss @ covariance) / np.diag(covariance)
    if (check := _sampled(problems, holding, runs)) and check["mean"] is not None:
        _compare(session, shares.sum(), check, 1e-6 * first.process.cost_scale)
    return {
        "cost_of_uncertainty": shares.sum(),
        "by_parameter": {name: {"share": shares[k], "worth_knowing": worth[k]} for k, name in enumerate(names)},
        "loss_matrix": {name: dict(zip(names, loss[k], strict=True)) for k, name in enumerate(names)},
        "active": holding,
        "sampled_loss": check,
    }


def _compare(session: Session, predicted: float, check: Mapping[str, Any], negligible: float) -> None:
    if (gap := abs(check["mean"] - predicted)) > AGREEMENT * abs(predicted) + negligible:
        words = (
            f"The cost of uncertainty is {predicted:.4g} to second order, but {check['mean']:.4g} when each of "
            f"{check['runs']:,} samples is designed for."
        )
        if check["runs"] >= FEWEST_RUNS and gap > 2 * check["standard_error"]:
            session.warn("poor-approximation", f"{words} Trust the sampled figure.")
        else:
            session.notes.append(f"{words} With so few samples that may be chance: raise loss_runs= to find out.")
    if check["active_set_changes"] > AGREEMENT / 2:
        session.warn(
            "poor-approximation",
            f"In {100 * check['active_set_changes']:.0f} % of the samples, the best design has other binding limits, "
            "bounds or discrete decisions than the nominal one. Only the sampled cost of uncertainty allows for that.",
        )


def _sampled(problems: Sequence[RiskProblem], holding: list[str], runs: int) -> dict[str, Any] | None:
    """The nominal design's mean loss, over all samples and over those in which no parameter changes sign."""
    if not runs:
        return None
    first = problems[0]
    session, samples = first.session, first.draw("sobol", runs, "losses")
    parameters, errors = first.process.groups
    samples[:, len(parameters.names) :] = errors.mean
    physical = same_sign(parameters, samples)
    task = partial(_loss, [problem.optimiser for problem in problems], holding)
    title, items = "Designing for each sample", samples.tolist()
    resolution = ROUNDING * first.process.cost_scale
    answers = session.map(title, task, items, question=(title, items), resolution=resolution)
    losses, changed = np.array([answer or (math.nan, math.nan) for answer in answers], float).T
    if failed := answers.count(None):
        session.warn(
            "failed-solves", f"No loss was found for {failed:,} samples, which the sampled cost of uncertainty omits."
        )
    return average(losses) | {
        "failed": failed,
        "active_set_changes": average(changed)["mean"],
        "same_sign": None if physical.all() else average(losses[physical]),
    }


def _loss(optimisers: Sequence[Optimiser], nominally: list[str], values: list[float]) -> tuple[float, bool] | None:
    own, sample = optimisers[0], np.array(values)
    best, *rivals = (or_none(optimiser.near, sample) for optimiser in optimisers)
    if best is None:
        return None
    switching = max((best.cost - rival.cost for rival in rivals if rival), default=0.0)
    loss = own.loss(own.nominal.point, sample, best) + max(switching, 0.0)
    return (loss, switching > 0 or active(own, best, sample) != nominally) if math.isfinite(loss) else None
