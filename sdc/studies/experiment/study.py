"""The study of which experiment to run next."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from sdc import checks, sizes
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model import sizing
from sdc.model.plant import Plant, freeze
from sdc.optimize.decisions import Choice, Decision, Integer
from sdc.optimize.space import Space, plant_decisions
from sdc.studies.arguments import with_moments
from sdc.studies.base import Study
from sdc.studies.experiment.measurements import Experiment, ExperimentSpec
from sdc.studies.experiment.problem import CRITERIA, ExperimentProblem
from sdc.studies.experiment.result import outcome, without_process
from sdc.studies.experiment.solve import prepare, solve
from sdc.studies.limits import Limit, requirements
from sdc.studies.objective import Terms, pricing
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session
from sdc.studies.steady.nlp import Optimiser
from sdc.studies.steady.process import Process
from sdc.uncertainty.distributions import Joint


@dataclass(frozen=True, eq=False)
class ExperimentDesign(Study):
    """Choose an experiment's settings by what it teaches about a process's parameters, and by what that is worth.

    The result's decisions are the settings. `evaluate` assesses one choice of them.

    plant, decisions, costs, profits, limits: the process at steady state, as for `RiskDesign`. It is designed after
        the experiment. Its decisions are ranges or fixed values, and its limits take no probability.
    experiment: an `Experiment`, whose plant shares parameters with the process by name.
    uncertainty: {parameter: frozen SciPy distribution}, what is known now. For a plain interval give a uniform one.
        A parameter may belong to only one of the two plants.
    estimate: {parameter: value} around which the experiment is planned. By default the means.
    criterion: what chooses the experiment. "trace" and "determinant" are of the covariance afterwards, "information"
        is the trace of Fisher's matrix, and "economic" the cost of uncertainty that remains. "box" is the sum of the
        widths of the parameters that remain possible, and "worst_case" the cost of the process at the worst of them.
    compare: the criteria whose choices are set beside it, by default all. The last two take most of the time.
    region: what remains possible. "bounds" keeps all that the errors' hard bounds allow, and is the default if each
        error has them. "likelihood" keeps the likelihood region at `probability`.
    probability: of a likelihood region. It also cuts off a distribution without bounds.
    shortfall: the fraction of the best experiment's gain over none that a cheaper one may give up.
    candidates: how many settings are surveyed before the best are refined.
    verification_runs: simulated experiments that check the predicted loss. May be 0.
    certify: prove bounds on the worst case with MAiNGO, if that is installed and the criterion is "worst_case".
    unit: a label for money, such as "$/h". The experiment's price is in the same money.

    >>> import scipy.stats, sdc
    >>> plant = sdc.Plant("stall")
    >>> offer, demand = plant.parameter("offer", 1.0), plant.parameter("demand", 10.0)
    >>> _ = plant.output("sold", offer * demand)
    >>> study = ExperimentDesign(
    ...     plant,
    ...     experiment=Experiment(
    ...         plant, settings={"offer": sdc.Range(0, 1)}, sensors={"sold": scipy.stats.norm(0, 2)}
    ...     ),
    ...     decisions={"offer": sdc.Range(0, 20)},
    ...     uncertainty={"demand": scipy.stats.norm(10, 2)},
    ...     profits={"margin": lambda v: v["sold"] - v["offer"] ** 2 / 2},
    ...     compare=[],
    ...     verification_runs=0,
    ... )
    >>> round(study.run(workers=1).details["worth"], 6)
    1.0
    """

    kind: ClassVar[str] = "experiment"

    plant: Plant
    _: KW_ONLY
    experiment: Experiment
    decisions: Mapping[str, Decision]
    uncertainty: Mapping[Any, Any]
    costs: Terms | None = None
    profits: Terms | None = None
    limits: Sequence[Limit] = ()
    estimate: Mapping[str, float] = field(default_factory=dict)
    criterion: str = "economic"
    compare: Sequence[str] = CRITERIA
    region: str | None = None
    probability: float = 0.95
    shortfall: float = 0.05
    candidates: int = 49
    verification_runs: int = 100
    certify: bool = True
    unit: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.experiment, Experiment):
            raise InputError(f"experiment= takes an sdc.Experiment, not {self.experiment!r}.")
        checks.known(self.criterion, CRITERIA, "criterion")
        if self.region is not None:
            checks.known(self.region, ("bounds", "likelihood"), "region")
        if not 0 <= checks.number(self.shortfall, "shortfall=") < 1:
            raise InputError(f"shortfall= is a fraction from 0 up to 1, not {self.shortfall!r}. For 5 % write 0.05.")
        sizing.refuse_bounds(freeze(self.plant), "ExperimentDesign")
        compared = checks.sequence(self.compare, "compare=")
        checks.set_fields(
            self,
            decisions=plant_decisions(freeze(self.plant), self.decisions),
            limits=checks.sequence(self.limits, "limits="),
            compare=tuple(checks.known(name, CRITERIA, "criterion", "compare=") for name in compared),
            probability=checks.probability(self.probability, "probability="),
        )
        checks.set_counts(self, candidates=1, verification_runs=0)
        if discrete := [name for name, each in self.decisions.items() if isinstance(each, Integer | Choice)]:
            raise InputError(
                f"ExperimentDesign follows how the best design moves with the parameters, which {discrete[0]!r} cannot "
                "do smoothly. Fix it at one value or give it an sdc.Range. The experiment's settings may be discrete."
            )
        self._build_problem()
        if self.criterion == "economic" and not Space(self.decisions).free:
            raise InputError(
                "The economic criterion prices a better design of the process, but decisions= leaves nothing to "
                "choose. Give a decision an sdc.Range, or use another criterion=, such as 'determinant'."
            )

    def _solve(self, session: Session) -> Outcome:
        candidates = session.settings.candidates or self.candidates
        sizes.CANDIDATES.check(candidates, "candidates=")
        problem = self._build_problem()
        if (search := prepare(problem, session)) is None:
            return without_process(problem, {})
        choices, survey = solve(search, candidates)
        return outcome(search, choices[self.criterion], choices, survey)

    def _assess(self, decisions: Mapping[str, Any], session: Session) -> Outcome:
        problem = self._build_problem()
        design = problem.spec.space.complete(decisions)
        problem.predicted(design)  # raises if the experiment cannot be run so
        if (search := prepare(problem, session)) is None:
            return without_process(problem, design)
        given = search.judge([design], True, "Evaluating the experiment")[0]
        return outcome(search, given, {"given": given}, [])

    def _build_problem(self) -> ExperimentProblem:
        model, spec = freeze(self.plant), ExperimentSpec(self.experiment)
        given = {*model.names("input", "disturbance", "parameter"), *self.decisions}
        in_process = [v.name for v in model.variables if v.name in given and not v.options]
        in_experiment = [n for n in spec.model.names("disturbance", "parameter") if not spec.model.variable(n).options]
        prior = with_moments(self.uncertainty, dict.fromkeys([*in_process, *in_experiment]), "uncertainty=")
        if not {*prior.names} & {*in_process} & {*in_experiment}:
            raise InputError(
                f"The plants {model.name!r} and {spec.model.name!r} share no uncertain parameter. Declare one "
                "under the same name in both, and give it a distribution in uncertainty=."
            )
        for name in prior.names:
            if name in spec.settings:
                raise InputError(f"{name!r} is both uncertain and a setting of the experiment. Remove it from one.")
            if name in Space(self.decisions).free:
                raise InputError(f"{name!r} is both a free decision and uncertain. Remove it from one of the two.")
            for plant, allowed in ((model, in_process), (spec.model, in_experiment)):
                if name not in allowed and name in plant.index:
                    plant.variable(name, f"uncertainty= for the plant {plant.name!r}", ("disturbance", "parameter"))
        if np.linalg.eigvalsh(prior.correlation)[0] < 1e-10:
            raise InputError(
                f"The covariance of {', '.join(prior.names)} is singular: some are perfectly correlated. "
                "Write one as a function of the others in both plants, or weaken the correlation."
            )
        limits = requirements(self.limits, model)
        if asked := [limit for limit in limits if limit.probability is not None]:
            raise InputError(f"The limit {asked[0]} has a probability, which ExperimentDesign cannot use. Remove it.")
        spec.price(spec.space.design(np.full(spec.space.dimension, 0.5)))

        open_ended = [n for n, e in self.experiment.sensors.items() if not np.isfinite(e.support()).all()]
        if self.region == "bounds" and open_ended:
            raise InputError(
                f"region='bounds' needs hard bounds on every error, and that of {open_ended[0]!r} has none. "
                "Give it a distribution that has, such as a uniform one, or use region='likelihood'."
            )
        estimate = self._estimate(prior)
        priced = pricing(self.costs, self.profits)
        optimiser = Optimiser(Process(model, Space(self.decisions), priced, limits, [prior], estimate))
        bounded = not open_ended and self.region != "likelihood"
        shared = ("probability", "criterion", "compare", "shortfall", "certify", "verification_runs", "unit")
        return ExperimentProblem(spec, prior, estimate, optimiser, bounded, **{n: getattr(self, n) for n in shared})

    def _estimate(self, prior: Joint) -> Array:
        estimate = prior.mean
        for name, value in checks.mapping(self.estimate, "estimate=").items():
            column = prior.names.index(checks.known(name, prior.names, "parameter", "estimate="))
            estimate[column] = checks.number(value, f"The estimate of {name!r}")
            low, high = prior.marginals[column].support()
            if not low <= value <= high:
                raise InputError(
                    f"The estimate of {name!r}, {value:g}, lies outside its distribution's range of {low:g} to "
                    f"{high:g}. Move it, or widen the distribution."
                )
        return estimate
