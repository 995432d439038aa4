"""The study that designs a steady-state plant so that each limit holds with its own probability."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

from sdc import checks
from sdc.errors import InputError
from sdc.model import sizing
from sdc.model.plant import Plant, freeze
from sdc.optimize.genetic import Genetic
from sdc.optimize.multistart import MOST_COMBINATIONS, combination_count
from sdc.optimize.space import Space, plant_decisions
from sdc.optimize.trials import Search
from sdc.studies.arguments import checked_uncertainty
from sdc.studies.base import Study
from sdc.studies.chance.descent import LocalOptimum
from sdc.studies.chance.estimators import Estimator, check_reach, default_runs
from sdc.studies.chance.methods import Method, Sampling, Series
from sdc.studies.chance.problem import ChanceProblem
from sdc.studies.chance.result import find_borders, outcome
from sdc.studies.chance.searching import Searching
from sdc.studies.chance.solve import solve
from sdc.studies.chance.starts import MultiStart
from sdc.studies.chance.taylor import HIGHEST_DIFFERENCED
from sdc.studies.limits import Limit, at_least_joint, requirements
from sdc.studies.objective import Terms, pricing
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session, checked_search


@dataclass(frozen=True, eq=False)
class ChanceDesign(Study):
    """The cheapest design of a plant at its steady state in which each limit holds with its own probability.

    decisions: {name: Range, Integer, Choice or a fixed value}. Naming a state or output holds it at that value in
        every sample, as an ideal controller would, and an input left unnamed is solved for.
    uncertainty: {name: frozen SciPy distribution} for parameters, disturbances and inputs. A tuple of names takes
        `Correlated` or a multivariate normal. Nominal values are those at the distributions' means.
    limits: a list of `Limit`. One without a probability need only hold at nominal values. One on a variable that no
        uncertain input affects is never sampled, and reports `achieved` as 1 or 0.
    joint_probability: the probability of keeping all limits at once. Each then has at least this probability.
    costs, profits: {name: function of v}, summed and minimised or maximised. `v[name]` is a nominal value;
        `v.mean(name)`, `v.std(name)`, `v.highest(name, p)` and `v.lowest(name, p)` are statistics.
    method: `Series`, `Sampling` or `WorstCase`. By default a series whose order is chosen. Sampling takes its
        place under a search, and where the series proves a poor guide to the plant.
    search: `Genetic` or `Annealing`. By default IPOPT runs from several starts, for each of up to 64 combinations
        of the discrete decisions, and `Genetic` takes over beyond that.
    runs: the size of the method's sample, by default as large as can be evaluated quickly.
    verification_runs: the size of each fresh sample of the true plant, by default 20,000 to 200,000 or more.
    unit: a label for the costs or profits, such as "$/y".

    >>> import scipy.stats, sdc
    >>> plant = sdc.Plant("cooler")
    >>> area = plant.parameter("area", 10.0, unit="m²")
    >>> duty = plant.output("duty", 30 * area * plant.parameter("transfer", 0.5), unit="kW")
    >>> study = ChanceDesign(
    ...     plant,
    ...     decisions={"area": sdc.Range(1, 50)},
    ...     uncertainty={"transfer": scipy.stats.norm(0.5, 0.05)},
    ...     limits=[sdc.Limit("duty", lower=200, probability=0.99)],
    ...     costs={"capital": lambda v: 900 * v["area"] ** 0.6},
    ... )
    >>> study.run(workers=1).status
    'verified'
    """

    kind: ClassVar[str] = "chance"

    plant: Plant
    _: KW_ONLY
    decisions: Mapping[str, Any]
    uncertainty: Mapping[Any, Any] = field(default_factory=dict)
    limits: Sequence[Limit] = ()
    costs: Terms | None = None
    profits: Terms | None = None
    method: Method | None = None
    search: Search | None = None
    runs: int | None = None
    verification_runs: int | None = None
    unit: str = ""
    joint_probability: float | None = None
    _problem: ChanceProblem = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        model = freeze(self.plant)
        sizing.refuse_bounds(model, "ChanceDesign")
        space = Space(plant_decisions(model, self.decisions))
        cure = "Declare its error as a parameter of its own, add the two in the plant, and make the error uncertain."
        inputs = checked_uncertainty(self.uncertainty, model, space.decisions, cure)
        checks.set_fields(self, limits=checks.sequence(self.limits, "limits="))
        checks.set_counts(self, runs=2, verification_runs=2)
        limits = at_least_joint(requirements(self.limits, model), self.joint_probability)
        problem = ChanceProblem(model, space, limits, inputs, pricing(self.costs, self.profits), self.joint_probability)
        checks.set_fields(self, _problem=problem)
        if self.search is not None:
            checked_search(self.search, space)
        if not isinstance(self.method, Method | None):
            raise InputError(f"method= takes sdc.Series(), sdc.Sampling() or sdc.WorstCase(), not {self.method!r}.")
        check_reach(self._method or Series(), len(inputs.names))
        if model.programs and isinstance(self.method, Series) and (self.method.order or 1) > HIGHEST_DIFFERENCED:
            raise InputError(
                f"An FMU is differentiated by finite differences, which do not reach order {self.method.order}. "
                f"Use order={HIGHEST_DIFFERENCED} at most, or sdc.Sampling()."
            )

    @property
    def _search(self) -> Search | None:
        too_many = combination_count(self._problem.space) > MOST_COMBINATIONS
        return Genetic() if self.search is None and too_many else self.search

    @property
    def _method(self) -> Method | None:
        return self.method or (None if self._search is None else Sampling())

    @property
    def _runs(self) -> int | None:
        if self._search is not None and isinstance(self._method, Sampling):  # a search scores thousands of designs
            return self.runs or default_runs(self._method, self._problem, plenty=2**12)
        return self.runs

    def _solve(self, session: Session) -> Outcome:
        find = MultiStart(session) if self._search is None else Searching(session, self._search)
        solution = solve(self._problem, find, self._method, self._runs, self.verification_runs, session)
        solver = find.summary if isinstance(find, MultiStart) else None
        failures = (solver or session.search_summary())["failures"]
        edges = find_borders(solution, failures, session)
        return outcome(solution, {"unit": str(self.unit), "solver": solver, "borders": edges}, session)

    def _assess(self, decisions: Mapping[str, Any], session: Session) -> Outcome:
        design = self._problem.space.complete(decisions)
        self._problem.point(design, thorough=True)  # raises if it has no steady state

        def given(
            estimator: Estimator, targets: Sequence[float], earlier: Sequence[LocalOptimum]
        ) -> list[LocalOptimum]:
            return [LocalOptimum(design, estimator.score(design, targets, thorough=True))]

        fresh_runs = session.settings.runs or self.verification_runs
        solution = solve(self._problem, given, self._method, self._runs, fresh_runs, session, evaluating=True)
        return outcome(solution, {"unit": str(self.unit), "solver": None, "borders": []}, session)
