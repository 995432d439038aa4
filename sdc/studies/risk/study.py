"""The study of what uncertainty costs a steady-state design."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

from sdc import checks
from sdc.errors import InputError
from sdc.model import sizing
from sdc.model.plant import Plant, freeze
from sdc.optimize.decisions import Decision, Range
from sdc.optimize.multistart import MOST_COMBINATIONS, combination_count, combinations
from sdc.optimize.space import Space, plant_decisions
from sdc.studies.arguments import checked_uncertainty, with_moments
from sdc.studies.base import Study
from sdc.studies.limits import Limit, requirements
from sdc.studies.objective import Terms, pricing
from sdc.studies.outcome import Outcome
from sdc.studies.risk.problem import CRITERIA, RiskCandidate, RiskProblem
from sdc.studies.risk.result import outcome
from sdc.studies.risk.solve import Problems, assess, solve
from sdc.studies.session import Session
from sdc.studies.settings import Settings
from sdc.studies.steady.monte_carlo import fresh_runs
from sdc.studies.steady.process import Process
from sdc.studies.verification import runs_needed


@dataclass(frozen=True, eq=False)
class RiskDesign(Study):
    """Find the design whose profit is safest against uncertain parameters, and what not knowing them costs.

    plant: its steady state is used.
    decisions: {name: Range, Integer, Choice or a fixed value}. Each of up to 64 combinations of the discrete ones
        is solved for. A state or output that is named is held in every sample, as by an ideal controller.
    uncertainty: {name: frozen SciPy distribution} for parameters, disturbances and inputs, with a tuple of
        names for a multivariate normal or `Correlated`. The nominal values are the means.
    profits, costs: one of the two, as {name: function}. `v[name]` is a CasADi symbol, so that derivatives are exact,
        but a fixed or discrete decision is its plain value.
    limits: one without a probability holds at nominal values. One with a probability is backed off, and verified.
    setting_errors: {decision: distribution of the error that is added to it}, in the decision's unit.
    probability: the probability with which the profit must be reached, or the cost not exceeded.
    criterion: "riskless" is nominal value + bias − k standard deviations, with k the normal quantile of
        `probability`. "quantile" is the true quantile, or value at risk, over `runs` Sobol samples. The result shows
        both designs and the nominal one.
    verification_runs: the fresh samples that check each design, by default 20,000 to 200,000 or more.
    loss_runs: the samples for which the best design is found again, to check the cost of uncertainty. By default
        512, or fewer with discrete decisions. May be 0.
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
    loss_runs: int | None = None
    unit: str = ""

    def __post_init__(self) -> None:
        checks.known(self.criterion, CRITERIA, "criterion")
        sizing.refuse_bounds(freeze(self.plant), "RiskDesign")
        checks.set_fields(
            self,
            decisions=plant_decisions(freeze(self.plant), self.decisions),
            limits=checks.sequence(self.limits, "limits="),
            probability=checks.probability(self.probability, "probability="),
        )
        checks.set_counts(self, runs=2, verification_runs=2, loss_runs=0)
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
        if (count := combination_count(Space(self.decisions))) > MOST_COMBINATIONS:
            raise InputError(
                f"The Integer and Choice decisions have {count:,} combinations, and a RiskDesign solves for each of "
                f"{MOST_COMBINATIONS} at most. Fix some, narrow them, or give a large count a Range."
            )
        self._problems(self.decisions, Session(Settings(tighten=False)))

    def _solve(self, session: Session) -> Outcome:
        solution = solve(self._problems(self.decisions, session), self.criterion, self.loss_runs, session)
        return outcome(solution, Space(self.decisions), self.criterion, str(self.unit))

    def _assess(self, decisions: Mapping[str, Any], session: Session) -> Outcome:
        space, session = Space(self.decisions), replace(session, settings=replace(session.settings, tighten=False))
        design = space.complete(decisions)
        fixed = plant_decisions(freeze(self.plant), design)
        ranges = {name: decision for name, decision in space.free.items() if isinstance(decision, Range)}
        (problem,) = self._problems(fixed | ranges, session).values()
        given = RiskCandidate(problem, problem.process.point(design), design)
        solution = assess(self._problems(fixed | space.free, session), given, self.criterion, session)
        return outcome(solution, space, self.criterion, str(self.unit))

    def _problems(self, decisions: Mapping[str, Decision], session: Session) -> Problems:
        model, settings = freeze(self.plant), session.settings
        cure = "Remove it from one of the two. An error in setting a decision goes in setting_errors=."
        names = checked_uncertainty(self.uncertainty, model, decisions, cure).names
        if not names:
            raise InputError("uncertainty= is empty, so there is no risk to price. Give a parameter a distribution.")
        numeric = [name for name in decisions if not model.variable(name).options]
        parameters = with_moments(self.uncertainty, names, "uncertainty=")
        errors = with_moments(self.setting_errors, numeric, "setting_errors=")
        limits, priced = requirements(self.limits, model), pricing(self.costs, self.profits)
        problems, asked = {}, settings.runs or self.verification_runs
        for combination in combinations(Space(decisions)):
            process = Process(model, Space({**decisions, **combination}), priced, limits, [parameters, errors])
            fresh = runs_needed(limits, asked, fresh_runs(process.ensemble.work), settings.tighten)
            label = ", ".join(f"{name} = {value}" for name, value in combination.items())
            problems[label] = RiskProblem(process, self.probability, self.runs, fresh, session)
        return problems
