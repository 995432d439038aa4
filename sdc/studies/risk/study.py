"""The study of what uncertainty costs a steady-state design."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.model.nlp import INFEASIBLE
from sdc.model.plant import Plant, freeze
from sdc.search.decisions import Decision
from sdc.search.space import Space, plant_decisions
from sdc.studies import verification
from sdc.studies.base import Study
from sdc.studies.limits import Limit, requirements
from sdc.studies.outcome import Outcome
from sdc.studies.pricing import Terms, pricing
from sdc.studies.risk.appraisal import Appraisal, Checked
from sdc.studies.risk.curvature import INDEFINITE, NoStrictOptimumError, curvature
from sdc.studies.risk.losses import AGREEMENT, sampled_loss
from sdc.studies.risk.parameters import same_sign, sign_changes, sign_warnings, uncertain_names, with_moments
from sdc.studies.risk.process import Process
from sdc.studies.session import Session

CRITERIA = ("riskless", "quantile")
FRESH_RUNS = 2**16


@dataclass(frozen=True, eq=False)
class RiskDesign(Study):
    """Find the design whose profit is safest against uncertain parameters, and what not knowing them costs.

    plant: its steady state is used.
    decisions: {name: Range or a fixed value}. Derivatives are needed, so there is no free Integer or Choice.
    uncertainty: {name: frozen SciPy distribution} for parameters, disturbances and fixed inputs, with a tuple of
        names for a multivariate normal or `Correlated`. The nominal values are the means.
    profits, costs: one of the two, as {name: function}. `v[name]` is a CasADi symbol, so that derivatives are exact.
    limits: one without a probability holds at nominal values. One with a probability is backed off, and verified.
    setting_errors: {decision: distribution of the error that is added to it}, in the decision's unit.
    probability: how surely the profit must be reached, or the cost kept.
    criterion: "riskless" is nominal value + bias − k × spread, with k the normal quantile of `probability`.
        "quantile" is the true quantile over `runs` Sobol samples. The result shows both designs and the nominal one.
    verification_runs: the fresh samples that check each design, by default 65,536 or as the limits need.
    loss_runs: the samples for which the best design is found anew, to check the cost of uncertainty. May be 0.
    unit: a label for money, such as "M$".

    >>> import scipy.stats, sdc
    >>> plant = sdc.Plant("stall")
    >>> _ = plant.parameter("stock", 1.0), plant.parameter("demand", 10.0)
    >>> study = RiskDesign(
    ...     plant,
    ...     decisions={"stock": sdc.Range(0, 20)},
    ...     uncertainty={"demand": scipy.stats.norm(10, 2)},
    ...     profits={"margin": lambda v: v["demand"] * v["stock"] - v["stock"] ** 2 / 2},
    ...     loss_runs=0,
    ... )
    >>> round(study.run(workers=1).details["cost_of_uncertainty"], 6)
    2.0
    """

    kind: ClassVar[str] = "risk"

    plant: Plant
    _: KW_ONLY
    decisions: Mapping[str, Decision]
    uncertainty: Mapping[Any, Any]
    profits: Terms | None = None
    costs: Terms | None = None
    limits: Sequence[Limit] = ()
    setting_errors: Mapping[Any, Any] = field(default_factory=dict)
    probability: float = 0.99
    criterion: str = "riskless"
    runs: int = 8192
    verification_runs: int | None = None
    loss_runs: int = 512
    unit: str = ""

    def __post_init__(self) -> None:
        checks.known(self.criterion, CRITERIA, "criterion")
        checks.settle(
            self,
            decisions=plant_decisions(freeze(self.plant), self.decisions),
            limits=checks.sequence(self.limits, "limits="),
            probability=checks.probability(self.probability, "probability="),
            runs=checks.whole(self.runs, "runs=", 2),
            loss_runs=checks.whole(self.loss_runs, "loss_runs=", 0),
        )
        if self.verification_runs is not None:
            checks.settle(self, verification_runs=checks.whole(self.verification_runs, "verification_runs=", 2))
        if self.probability < 0.5:
            raise InputError(
                f"probability= is how surely the objective is met, so {self.probability} seeks risk. "
                f"Did you mean {1 - self.probability:g}?"
            )
        if self.criterion == "quantile" and self.runs * (1 - self.probability) < 5:
            raise InputError(
                f"runs={self.runs} is too few for the quantile at {self.probability}. "
                f"Raise it to at least {math.ceil(5 / (1 - self.probability)):,}."
            )
        self._appraisal(self.decisions, Session(), tighten=False)

    def _solve(self, session: Session) -> Outcome:
        appraisal = self._appraisal(self.decisions, session, session.settings.tighten)
        process, limits = appraisal.process, appraisal.requirements
        session.progress.stage("Finding the nominal design")
        try:
            points = {"nominal": appraisal.optimiser.nominal.point}
        except SolverError as error:
            if error.reason != INFEASIBLE:
                raise
            session.warn("No design keeps the limits even at nominal values. The nearest one tried is shown.")
            excess = process.excess(process.values(process.pool, process.centre)).max(axis=1, initial=0)
            nearest = process.pool[np.argmin(excess)]
            rounds = [
                verification.Round(limits, _ends(appraisal), appraisal.checked(self.criterion, nearest, 0, False))
            ]
            return self._outcome(appraisal, rounds, {"nearest": nearest}, {})
        pricing_details = self._cost_of_uncertainty(appraisal, self.loss_runs)

        session.progress.stage("Finding the safest design")
        for objective in CRITERIA:
            try:
                points[objective] = appraisal.best(objective, _ends(appraisal), list(points.values()))
            except SolverError as error:
                session.notes.append(f"There is no design for the {objective} objective. {error}")

        def attempt(targets: Sequence[float], number: int, previous: Checked | None) -> Checked:
            if previous is None and self.criterion in points:
                return appraisal.checked(self.criterion, points[self.criterion])
            starts = list(points.values()) if previous is None else [previous.point]
            return appraisal.attempt(self.criterion, targets, starts, number)

        rounds = verification.verify(limits, attempt, session.settings.tighten)
        chosen = self.criterion if rounds[0].evidence.feasible else "nearest"
        return self._outcome(appraisal, rounds, points | {chosen: rounds[-1].evidence.point}, pricing_details, chosen)

    def _assess(self, decisions: Mapping[str, Any], session: Session) -> Outcome:
        space = Space(self.decisions)
        design = space.complete(decisions)
        appraisal = self._appraisal(plant_decisions(freeze(self.plant), design) | space.free, session, tighten=False)
        point = appraisal.process.point(design)
        appraisal.process.describe(point, appraisal.process.centre)
        points, pricing_details = {}, {}
        try:
            points["nominal"] = appraisal.optimiser.nominal.point
            pricing_details = self._cost_of_uncertainty(appraisal, 0)
        except (SolverError, NoStrictOptimumError) as error:
            session.warn(str(error))
        rounds = [
            verification.Round(
                appraisal.requirements, _ends(appraisal), appraisal.checked(self.criterion, point, "evaluation")
            )
        ]
        return self._outcome(appraisal, rounds, points | {"given": point}, pricing_details, "given")

    def _appraisal(self, decisions: Mapping[str, Decision], session: Session, tighten: bool) -> Appraisal:
        model = freeze(self.plant)
        allowed = uncertain_names(model, decisions)
        parameters = with_moments(self.uncertainty, allowed, "uncertainty=")
        errors = with_moments(self.setting_errors, [name for name in decisions if name in allowed], "setting_errors=")
        if not parameters.names:
            raise InputError("uncertainty= is empty, so there is no risk to price. Give a parameter a distribution.")
        limits = requirements(self.limits, model)
        centre = np.append(parameters.mean, errors.mean)
        priced = pricing(self.costs, self.profits)
        process = Process(model, Space(decisions), priced, limits, parameters.names, centre, errors.names)
        fresh = verification.runs_needed(limits, session.settings.runs or self.verification_runs, FRESH_RUNS, tighten)
        return Appraisal(process, limits, parameters, errors, self.probability, self.runs, fresh, session)

    def _cost_of_uncertainty(self, appraisal: Appraisal, runs: int) -> dict[str, Any]:
        session, parameters, optimiser = appraisal.session, appraisal.parameters, appraisal.optimiser
        bend = curvature(optimiser)
        shares, worth = bend.shares(parameters.covariance), bend.worth_knowing(parameters.covariance)
        if bend.indefinite:
            session.warn(INDEFINITE)
        check = None
        if runs:
            samples = appraisal.draw("sobol", runs, "losses")
            samples[:, len(parameters.names) :] = appraisal.errors.mean
            check = sampled_loss(optimiser, samples, same_sign(parameters, samples), session)
            _warn_of_loss(session, shares.sum(), check, 1e-6 * appraisal.process.cost_scale)
        return {
            "cost_of_uncertainty": shares.sum(),
            "by_parameter": {
                name: {"share": share, "worth_knowing": knowing}
                for name, share, knowing in zip(parameters.names, shares, worth, strict=True)
            },
            "loss_matrix": bend.matrix,
            "active": bend.active,
            "sampled_loss": check,
        }

    def _outcome(
        self,
        appraisal: Appraisal,
        rounds: Sequence[verification.Round[Checked]],
        points: Mapping[str, Array],
        pricing_details: Mapping[str, Any],
        chosen: str = "nearest",
    ) -> Outcome:
        process, session = appraisal.process, appraisal.session
        session.progress.stage("Sampling the true model")
        designs = {name: appraisal.figures(point) for name, point in points.items()}
        figures = designs[chosen]
        objective = figures["riskless"] if self.criterion == "riskless" else figures["sampled"]["quantile"]
        if not math.isfinite(objective):
            raise SolverError(
                f"The design has no {self.criterion} value: its cost has no derivative, or too many samples have no "
                f"steady state ({figures['sampled']['failed']:,}). Narrow the distributions or the decisions' ranges."
            )
        nominal, terms = process.describe(points[chosen], process.centre)
        bias = figures["bias"] if math.isfinite(figures["bias"]) else 0.0
        for name, amount in (("bias", bias), ("risk margin", objective - figures["nominal"] - bias)):
            terms[f"{name} (from uncertainty)" if name in terms else name] = amount
        for text in sign_warnings(appraisal.parameters):
            session.warn(text)
        _warn_of_design(session, figures, self.criterion, self.probability, appraisal)

        details = {
            "criterion": self.criterion,
            "probability": self.probability,
            "unit": str(self.unit),
            "chosen": chosen,
            "designs": designs,
            "parameters": appraisal.parameters.names,
            "sign_changes": sign_changes(appraisal.parameters),
            **pricing_details,
        }
        levels = (np.arange(2000) + 0.5) / 2000
        rows = (levels * appraisal.fresh_runs).astype(int)
        curves = {n: process.sign * np.sort(appraisal.values(point)[:, 0])[rows] for n, point in points.items()}
        tables = {"quantiles": pd.DataFrame({"probability": levels, **curves})}
        if rounds[-1].evidence.fresh.size:
            tables["samples"] = verification.samples(rounds[-1])
            details["verification"] = verification.summary(
                rounds, lambda checked: {"decisions": process.design(checked.point), "objective": checked.objective}
            )
        return Outcome(
            process.model,
            process.space,
            verification.status(rounds),
            figures["decisions"],
            objective,
            terms,
            nominal,
            "cost" if process.sign > 0 else "profit",
            rounds[-1].limits,
            details,
            tables,
        )


def _ends(appraisal: Appraisal) -> list[float]:
    return [requirement.limit for requirement in appraisal.requirements]


def _warn_of_loss(session: Session, predicted: float, check: Mapping[str, Any], negligible: float) -> None:
    if check["failed"]:
        session.warn(f"No loss was found for {check['failed']} samples, which the sampled cost of uncertainty omits.")
    if check["mean"] is None:
        return
    if abs(check["mean"] - predicted) > AGREEMENT * abs(predicted) + negligible:
        session.warn(
            f"The cost of uncertainty is {predicted:.4g} to second order, but {check['mean']:.4g} when each sample is "
            "designed for. Trust the sampled figure."
        )
    if check["active_set_changes"] > AGREEMENT / 2:
        session.warn(
            f"Other limits or bounds bind in {check['active_set_changes']:.0%} of the samples than at the nominal "
            "optimum. Only the sampled cost of uncertainty allows for that."
        )


def _warn_of_design(
    session: Session, figures: Mapping[str, Any], objective: str, probability: float, appraisal: Appraisal
) -> None:
    sampled = figures["sampled"]
    if sampled["failed"]:
        session.warn(
            f"{sampled['failed']:,} of {sampled['runs']:,} samples have no steady state or no finite cost. The "
            "quantile counts them as the worst, and the sampled mean and spread omit them."
        )
    if objective == "riskless" and 1 - sampled["riskless_achieved"] > (1 + AGREEMENT) * (1 - probability):
        session.warn(
            f"The riskless value is met in only {sampled['riskless_achieved']:.2%} of fresh samples, not "
            f"{probability:.2%}: the distribution is not normal. Use criterion='quantile'."
        )
    for limit in appraisal.process.limits:
        if limit.probability is None and (share := sampled["limits_broken"][str(limit)]) > 1 - probability:
            session.warn(
                f"{limit} is asked only at nominal values, and is broken in {share:.1%} of the samples. "
                "State it as a Limit with a probability to back off from it."
            )
