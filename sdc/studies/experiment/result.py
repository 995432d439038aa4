"""From a chosen experiment to its result: what it teaches, what it is worth, and how that was checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.multistart import or_none
from sdc.optimize.space import Design
from sdc.studies.experiment.certificate import certificate
from sdc.studies.experiment.confidence_region import Maximum, Region
from sdc.studies.experiment.monte_carlo import simulate_experiments
from sdc.studies.experiment.problem import REGIONAL, ExperimentProblem
from sdc.studies.experiment.solve import ExperimentCandidate, SettingsSearch
from sdc.studies.experiment.worst_case import single_design, worst_case, worst_regret
from sdc.studies.outcome import Outcome, described_uncertainty
from sdc.studies.session import Session
from sdc.studies.steady.monte_carlo import AGREEMENT
from sdc.uncertainty.distributions import describe

#: The region is outlined for each pair among this many parameters.
OUTLINED = 4
TITLES = {
    "trace": "trace of the covariance",
    "determinant": "determinant of the covariance",
    "information": "trace of the information",
    "economic": "remaining cost of uncertainty",
    "box": "sum of the parameters' widths",
    "worst_case": "worst-case {sense}",
}


def outcome(
    search: SettingsSearch,
    chosen: ExperimentCandidate,
    choices: Mapping[str, ExperimentCandidate],
    survey: Sequence[ExperimentCandidate],
) -> Outcome:
    """Describe the chosen experiment in depth, and the others side by side."""
    problem, session, criterion = search.problem, search.session, search.problem.criterion
    process, nominal, names = problem.optimiser.process, problem.optimiser.nominal, problem.prior.names
    session.progress.stage("Examining the chosen experiment")
    information = problem.information(chosen.design)
    covariance = problem.posterior(information)
    _warn_of_search(search, chosen)
    _warn_of_blindness(problem, information, session)

    bare, sense = _bare(problem), process.pricing.sense
    details: dict[str, Any] = {
        **bare.details,
        "criteria": {name: TITLES[name].format(sense=sense) for name in search.criteria},
        "process": {
            "sense": sense,
            "decisions": process.design(nominal.point),
            "objective": process.sign * nominal.cost,
        },
        "information": _named(names, information),
        "covariance": _named(names, covariance),
        "loss_matrix": None if search.loss_matrix is None else _named(names, search.loss_matrix),
    }
    tables = {"survey": _survey(search, survey)} if survey else {}
    region = problem.region(chosen.design)
    if "worst_case" in search.criteria:
        certify = problem.certify and criterion == "worst_case"
        details["worst_case"], region = _worst(problem, chosen, region, certify, session)
    regions = {"before": problem.region(None), "after": region}
    details["parameters"] = _parameters(problem, covariance, regions)
    tables["regions"] = _outlines(names, regions)

    money = criterion if criterion == "worst_case" else "economic"
    worth = search.before.scores.get(money, math.nan) - chosen.scores.get(money, math.nan)
    details |= {
        "before": _values(problem, search.before),
        "choices": {name: _row(search, candidate) for name, candidate in choices.items()},
        "worth": worth,
        "price": chosen.price,
        "net_worth": worth - chosen.price,
    }
    if runs := session.settings.runs or problem.verification_runs:
        cautious = criterion in REGIONAL
        with session.timed("check"):
            check, tables["simulation"] = simulate_experiments(
                problem, chosen.design, region if cautious else None, runs, session
            )
        predicted = (details.get("worst_case") or {}).get("regret") if cautious else chosen.scores.get("economic")
        details["sampled_loss"] = check | {"predicted": predicted}
        _warn_of_check(details["sampled_loss"], 1e-6 * process.cost_scale, session)

    objective = _values(problem, chosen)[criterion]
    terms = {"trace": np.diag(covariance), "information": np.diag(information), "box": region.widths}
    costs = {criterion: objective} if math.isfinite(objective) else {}
    if (split := terms.get(criterion)) is not None:
        costs = dict(zip(names, split.tolist(), strict=True))
    if criterion == "worst_case" and math.isfinite(objective):
        costs = details["worst_case"]["costs"]
    if not math.isfinite(objective):
        details["failure"] = "For some parameters that remain possible, no design was found that keeps the limits"
    return replace(
        bare,
        status="solved" if math.isfinite(objective) else "infeasible",
        decisions=chosen.design,
        objective=objective,
        costs=costs,
        nominal=process.describe(nominal.point, process.centre)[0],
        details=details,
        tables=tables,
    )


def without_process(problem: ExperimentProblem, given: Design) -> Outcome:
    """The outcome when no design was found that keeps the limits at the estimate, so that nothing can be priced."""
    bare, process = _bare(problem), problem.optimiser.process
    values = process.values(process.screen, process.centre)
    excess = process.violations(values)
    nearest = excess.max(axis=1, initial=0).argmin()
    misses = "".join(
        f" The nearest one tried breaks {limit}, with {limit.sign * value:.4g}."
        for limit, value, beyond in zip(process.limits, values[nearest, 1:], excess[nearest], strict=True)
        if beyond
    )
    failure = f"No design of the process was found that keeps its limits at the estimate.{misses}"
    failure += " Relax a limit, or widen decisions=."
    return replace(bare, decisions=given, details={**bare.details, "failure": failure})


def _bare(problem: ExperimentProblem) -> Outcome:
    """What was asked, with no answer."""
    process, spec, criterion = problem.optimiser.process, problem.spec, problem.criterion
    details = {
        "criterion": criterion,
        "objective_name": TITLES[criterion].format(sense=process.pricing.sense),
        **described_uncertainty(problem.prior, process.model),
        "sensors": {name: describe(error) for name, error in spec.sensors.items()},
        "region": "bounds" if problem.bounded else "likelihood",
        "probability": problem.probability,
        "shortfall": problem.shortfall,
        "money_unit": str(problem.unit),
        "unit": str(problem.unit) if criterion in ("economic", "worst_case") else "",
    }
    gain = criterion == "information" or (criterion == "worst_case" and process.sign < 0)
    sense, units = "profit" if gain else "cost", spec.model.units | process.model.units | spec.units
    return Outcome(process.model, spec.space, "infeasible", {}, None, {}, {}, sense, details=details, units=units)


def _named(names: Sequence[str], matrix: Array) -> dict[str, dict[str, float]]:
    return {name: dict(zip(names, row, strict=True)) for name, row in zip(names, matrix, strict=True)}


def _values(problem: ExperimentProblem, candidate: ExperimentCandidate) -> dict[str, float]:
    """Each criterion's own figure, in place of the score that was minimised."""
    values = dict(candidate.scores)
    signs = {"information": -1.0, "worst_case": problem.optimiser.process.sign}
    with np.errstate(over="ignore"):
        values["determinant"] = float(np.exp(values["determinant"]))
    return {name: signs.get(name, 1.0) * value + 0.0 for name, value in values.items()}


def _row(search: SettingsSearch, candidate: ExperimentCandidate) -> dict[str, Any]:
    problem, before = search.problem, search.before.scores
    variances = np.diag(problem.posterior(problem.information(candidate.design)))
    return {
        "decisions": candidate.design,
        "price": candidate.price,
        "values": _values(problem, candidate),
        "worth": {name: before[name] - candidate.scores[name] for name in ("economic", "worst_case") if name in before},
        "variances": dict(zip(problem.prior.names, variances, strict=True)),
    }


def _survey(search: SettingsSearch, survey: Sequence[ExperimentCandidate]) -> pd.DataFrame:
    rows = []
    for candidate in survey:
        values = _values(search.problem, candidate)
        settings = {f"setting.{name}": candidate.design[name] for name in search.space.free}
        rows.append(settings | {"price": candidate.price} | {name: values[name] for name in search.criteria})
    return pd.DataFrame(rows).replace([math.inf, -math.inf], math.nan)


def _worst(
    problem: ExperimentProblem, chosen: ExperimentCandidate, region: Region, certify: bool, session: Session
) -> tuple[dict[str, Any] | None, Region]:
    """The chosen experiment's worst case, and its region. A certificate that finds a worse case corrects both."""
    optimiser, process = problem.optimiser, problem.optimiser.process
    if math.isnan(chosen.scores["worst_case"]):
        return None, region
    maximum, best = worst_case(optimiser, region)
    single = proof = None
    if best is not None:
        single = or_none(partial(single_design, optimiser, region), maximum.sample)
        points = [best.point, optimiser.nominal.point, *([] if single is None else [single.point])]
        proof = _proof(problem, region, maximum, points, session) if certify else None
    if proof and not proof["lower"] - 10 * proof["gap"] <= maximum.value <= proof["upper"] + 10 * proof["gap"]:
        session.warn(
            "local-worst-case",
            f"Local searches put the worst case at {process.sign * maximum.value:.5g}, outside the certified bounds. "
            "They were repeated for the chosen experiment from MAiNGO's answer. Others may be misjudged as well.",
        )
        region = problem.region(chosen.design, np.array([proof["sample"]]))
        maximum, best = worst_case(optimiser, region)
        single = or_none(partial(single_design, optimiser, region), maximum.sample)
        chosen.scores |= {"worst_case": maximum.value, "box": float(region.widths.sum())}

    details: dict[str, Any] = {
        "objective": process.sign * maximum.value,
        "standing": "certified" if proof else "estimate",
        "bounds": sorted(process.sign * proof[end] for end in ("lower", "upper")) if proof else None,
        "parameters": dict(zip(problem.prior.names, maximum.sample, strict=True)),
        "single_design": None,
        "regret": None,
    }
    if best is not None:
        variables, costs = process.describe(best.point, maximum.sample)
        details |= {"decisions": process.design(best.point), "variables": variables, "costs": costs}
    if single is not None:
        details["single_design"] = {"decisions": process.design(single.point), "objective": process.sign * single.cost}
        details["regret"] = worst_regret(optimiser, region, single.point)
    elif best is not None:
        session.warn(
            "no-design", "No single design was found that keeps the limits for all the parameters that remain possible."
        )
    return details, region


def _proof(
    problem: ExperimentProblem, region: Region, maximum: Maximum, points: list[Array], session: Session
) -> dict[str, Any] | None:
    if find_spec("maingopy") is None:
        session.notes.append("The worst case is an estimate. To certify it: pip install maingopy")
        return None
    session.progress.stage("Certifying the worst case")
    try:
        with session.timed("certificate"):
            proof = certificate(problem, region, maximum, points)
    except SolverError as error:
        session.notes.append(f"The worst case is an estimate, without a certificate. {error}")
        return None
    if proof["upper"] - proof["lower"] > 2 * proof["gap"]:
        session.notes.append("The certified bounds hold, but the effort ran out before they met.")
    return proof


def _parameters(problem: ExperimentProblem, covariance: Array, regions: Mapping[str, Region]) -> dict[str, Any]:
    variances = {"before": np.diag(problem.prior.covariance), "after": np.diag(covariance)}
    return {
        name: {"estimate": problem.estimate[i]}
        | {
            when: {"variance": variances[when][i], "range": region.box[:, i].tolist()}
            for when, region in regions.items()
        }
        for i, name in enumerate(problem.prior.names)
    }


def _outlines(names: Sequence[str], regions: Mapping[str, Region]) -> pd.DataFrame:
    rows = [
        (when, names[first], names[second], x, y)
        for first, second in combinations(range(min(len(names), OUTLINED)), 2)
        for when, region in regions.items()
        for x, y in region.outline(first, second)
    ]
    return pd.DataFrame(rows, columns=["when", "across", "up", "x", "y"]).astype({"x": float, "y": float})


def _warn_of_search(search: SettingsSearch, chosen: ExperimentCandidate) -> None:
    judged = search.judged
    if failed := sum(any(math.isnan(score) for score in candidate.scores.values()) for candidate in judged):
        search.session.warn(
            "failed-solves",
            f"{failed} of {len(judged)} settings were skipped, because a model could not be solved.",
        )
    if chosen.failures:
        search.session.warn(
            "failed-solves",
            "The process could not be solved for some of the parameters that remain possible, so the worst case may be "
            "worse than stated. Narrow uncertainty= to where the model holds.",
        )


def _warn_of_blindness(problem: ExperimentProblem, information: Array, session: Session) -> None:
    """Name the parameters that no reading feels, and those that act only in combination."""
    names, size = np.array(problem.prior.names), np.sqrt(np.diag(information))
    felt = size * np.sqrt(np.diag(problem.prior.covariance)) > 1e-6
    cure = "Measure something else, or add a trial at other settings."
    if not felt.all():
        unfelt = " or ".join(repr(str(name)) for name in names[~felt])
        session.warn(
            "unidentifiable",
            f"The experiment cannot identify {unfelt}, on which no reading depends at these settings. {cure}",
        )
    strengths, directions = np.linalg.eigh(information[np.ix_(felt, felt)] / np.outer(size[felt], size[felt]))
    if (mixed := (directions[:, strengths < 1e-10] ** 2).sum(axis=1) > 1e-6).any():
        together = " and ".join(repr(str(name)) for name in names[felt][mixed])
        session.warn(
            "unidentifiable", f"The experiment cannot identify {together} separately, but only in combination. {cure}"
        )


def _warn_of_check(check: Mapping[str, Any], negligible: float, session: Session) -> None:
    if check["failed"]:
        session.warn(
            "failed-solves",
            f"{check['failed']} of the simulated experiments led to no design, and the loss omits those.",
        )
    if check["truth"] == "prior" and check["standard_error"] is not None and check["predicted"] is not None:
        # Losses are skewed, so a small sample understates its own error. The prediction allows at most this one.
        error = max(check["standard_error"], abs(check["predicted"]) * math.sqrt(2 / check["runs"]))
        allowed = max(3 * error, AGREEMENT * abs(check["predicted"]), negligible)
        if abs(check["mean"] - check["predicted"]) > allowed:
            session.warn(
                "poor-approximation",
                f"The simulated loss is {check['mean']:.3g}, not the predicted {check['predicted']:.3g}: the "
                "parameters are too uncertain for derivatives at the estimate. Consider criterion='worst_case'.",
            )
