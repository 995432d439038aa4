"""What is asked of a design, and how its runs are judged by that: the limits and the costs."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.sizing import limits_at
from sdc.optimize.space import Design, Space
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.work import Work
from sdc.simulation.run_setup import DIVERGING
from sdc.simulation.statistics.definitions import Statistic, variables
from sdc.simulation.workspace import Watched
from sdc.studies.codesign import shares as continuing
from sdc.studies.codesign.case import CaseModel
from sdc.studies.codesign.robustness import PEAK, peak_sensitivity
from sdc.studies.codesign.values import Estimand, Row, RunValues, by_index
from sdc.studies.limits import JOINT, Requirement, joint_excess
from sdc.studies.objective import Pricing, UndefinedCostError

DIVERGED = DIVERGING.reason
#: For the index of each candidate, as in the published method.
USUAL_RUNS = 100
#: The margin of a limit that cannot hold a design back.
SLACK = -1.0
#: A limit binds if its margin is this near to zero, or above it.
TOUCHING = 1e-3

#: For each requirement, the share of the runs that must keep it. None for one without a probability.
Shares = Sequence[float | None]


@dataclass(frozen=True)
class Problem:
    """The checked parts of one operating case. Its `case` simulates, and the rest judges.

    `watched` are the rows that a score is expected to need, or None for all. The last of the `requirements` may be
    the joint one. `distances` are those of `shares.continued`.
    """

    case: CaseModel
    requirements: Sequence[Requirement]
    pricing: Pricing
    runs: int
    watched: frozenset[Watched] | None = None
    max_sensitivity: float | None = None
    distances: Mapping[str, float] = field(default_factory=dict)

    @property
    def loop(self) -> ClosedLoop:
        return self.case.loop

    @property
    def statistics(self) -> Mapping[str, Statistic]:
        return self.loop.setup.statistics

    @cached_property
    def sides(self) -> list[Requirement]:
        """The requirements on the plant's variables and on statistics."""
        return [requirement for requirement in self.requirements if requirement.variable != JOINT]

    @cached_property
    def rare(self) -> dict[int, Requirement]:
        """The requirements that are too rare to count, by their positions."""
        return {position: need for position, need in enumerate(self.requirements) if need.rare}

    @cached_property
    def constraints(self) -> list[Requirement]:
        """The requirements, and then any bound on the sensitivity."""
        bound = self.max_sensitivity
        return [*self.requirements, *([Requirement(PEAK, "upper", bound, None, case=self.case.name)] if bound else [])]

    def work(self, design: Design, candidate: TunedLoop, engine: Engine) -> Work:
        """How long a candidate like this one takes. The peak of its sensitivity is twice the work of building it."""
        work = engine.work(self.loop, candidate, self.watched)
        return work._replace(building=3 * work.building) if self.max_sensitivity else work

    def nominal(self, design: Design, steady: Array) -> dict[str, Any]:
        """The steady state by name, with the tuning, and with named options as their names."""
        return dict(zip(self.loop.model.index, steady.tolist(), strict=True)) | design

    def breach(self, steady: Array) -> float:
        """How far the steady state alone breaks the limits."""
        index = self.loop.model.index
        return float(sum(each.violation(steady[index[each.variable]]) for each in self._at_steady_state))

    @cached_property
    def _at_steady_state(self) -> list[Requirement]:
        """The limits that it must keep: those without a probability, and all on variables if it is near the runs."""
        away = self.case.leaves_steady_state
        return [r for r in self.sides if r.variable not in self.statistics and not (away and r.probability)]

    def steady(self, design: Design) -> Array:
        return self.case.steady(design)

    def candidate(self, design: Design, steady: Array | None = None) -> TunedLoop:
        return self.case.candidate(design, steady)

    def continued(self, row: Row) -> Row:
        """The rows of simulated runs, as a search ranks them."""
        return continuing.continued(row, self.statistics, self.distances)

    def with_joint(self, row: Row) -> Row:
        """The same rows, and that of each run's largest excess over any limit."""

        def extended(name: str, side: str) -> Array:
            if name != JOINT:
                return row(name, side)
            return self._excess(np.array([row(each.variable, each.side) for each in self.sides]))

        return extended

    def indices(self, design: Design, steady: Array, row: Row) -> RunValues:
        """The values by the index. That of the joint requirement is the worst of the limits' own at its probability."""
        index = by_index(row, self.case.bounds, self.statistics)

        def estimate(estimand: Estimand) -> float:
            if estimand.name != JOINT:
                return index(estimand)
            each = [[index(Estimand(r.variable, r.side, estimand.probability))] for r in self.sides]
            return float(self._excess(np.array(each))[0])

        return RunValues(self.nominal(design, steady), estimate, self.statistics)

    def at_rest(self, design: Design, steady: Array) -> RunValues:
        """The values if nothing ever moved."""
        nominal = self.nominal(design, steady)
        nominal |= {name: each.at_rest(nominal[each.variable]) for name, each in self.statistics.items()}
        row = self.continued(lambda name, side: np.array([0.0 if side == "variance" else nominal[name]]))
        return self.indices(design, steady, row)

    def made_up(self, space: Space) -> RunValues:
        """Values for finding out what the costs read. The `space` is the study's."""
        known = {*self.loop.model.index, *self.statistics}

        def estimate(estimand: Estimand) -> float:
            if estimand.name not in known:
                raise InputError(f"{estimand.name!r} is a decision and does not vary. Write v[{estimand.name!r}].")
            return 0.5 if estimand.name in self.statistics else 1.0

        design = self.case.own_design(space.design(np.full(space.dimension, 0.5)))
        return RunValues(self.nominal(design, np.ones(len(self.loop.model.variables))), estimate, self.statistics)

    def priced(self, space: Space) -> list[Estimand] | None:
        """Call each cost once on made-up values, so that a misspelt name shows when the study is made.

        Returns what the costs may read of the runs, if every one of them got to its end.
        """
        values = self.made_up(space)
        with suppress(UndefinedCostError), np.errstate(all="ignore"):
            self.pricing.raw(values)
            return list(values.asked)
        return None

    def check_costs(self, space: Space) -> frozenset[Watched] | None:
        """The rows that the costs and limits ask for, if that can be told beforehand."""
        if (priced := self.priced(space)) is None:
            return None
        return self.needed(row for estimand in priced for row in estimand.watched)

    def needed(self, rows: Iterable[Watched]) -> frozenset[Watched]:
        """These rows, those of the limits, and the weighted means, since those can fail a run."""
        limited = [(each.variable, each.side) for each in self.sides]
        weighted = [(name, "mean") for name, each in self.statistics.items() if len(variables(each)) > 1]
        return continuing.needed([*rows, *limited, *weighted], self.statistics)

    def estimands(self, shares: Shares = ()) -> list[Estimand]:
        """What the limits read of the runs, at their probabilities or at `shares` in their place."""
        needs = zip(self.requirements, shares or [each.probability for each in self.requirements], strict=True)
        return [Estimand(need.variable, need.side, share) for need, share in needs if share]

    def counted_estimands(self, shares: Shares = ()) -> list[Estimand]:
        """The same without the rare limits."""
        needs = (each for each in self.requirements if each.probability)
        return [estimand for estimand, need in zip(self.estimands(shares), needs, strict=True) if not need.rare]

    def rare_estimands(self, shares: Shares = ()) -> dict[Estimand, int]:
        """Those of the rare limits, each with the position of one that reads it."""
        asked = shares or [each.probability for each in self.requirements]
        return {Estimand(need.variable, need.side, asked[i] or 0.0): i for i, need in self.rare.items()}

    def margins(self, values: RunValues, candidate: TunedLoop | None, shares: Shares = ()) -> list[float]:
        """One for each of the constraints. `shares` replace the probabilities of the requirements."""
        margins = [
            SLACK if self._assured(requirement) else requirement.margin(values.ranking(requirement, share))
            for requirement, share in zip(self.requirements, shares or [None] * len(self.requirements), strict=True)
        ]
        if self.max_sensitivity:
            # 1 / peak is the distance from instability, which changes far more evenly with a tuning than the peak.
            margins.append(1 - self.max_sensitivity / peak_sensitivity(candidate) if candidate else SLACK)
        return margins

    def actuator_margins(self, candidate: TunedLoop | None) -> list[float]:
        """Those of the steady inputs from each bound that a design can pass.

        A design beyond one fails, so they are no limits. They only let a descent follow that edge.
        """
        if candidate is None:
            return [SLACK] * len(self._passable_bounds)
        model = self.loop.model
        margins = []
        for name, side in self._passable_bounds:
            _, lower, upper = limits_at(model, name, candidate.point.steady)
            row = model.index[name]
            value = candidate.point.steady[row]
            beyond = value - upper if side == "upper" else lower - value
            margin = float(beyond / candidate.point.scale[row])
            margins.append(margin if margin < -1e-9 else SLACK)  # an input that rests on its bound holds nothing back
        return margins

    @cached_property
    def _passable_bounds(self) -> list[tuple[str, str]]:
        """The bounds that are formulas, and those of the inputs that are solved for."""
        model = self.loop.model
        solved = self.case.steady.balance.unknowns
        found = []
        for name in model.names("input"):
            formulas = model.sized[name].reads if name in model.sized else {}
            for side, bound in zip(("lower", "upper"), model.variable(name).bounds, strict=True):
                if side in formulas or (name in solved and np.isfinite(bound)):
                    found.append((name, side))
        return sorted(found)

    def _assured(self, requirement: Requirement) -> bool:
        """Whether an input's own bounds keep this limit, which must then not hold a descent back."""
        return not any(map(requirement.violation, self.case.bounds.get(requirement.variable, (-np.inf, np.inf))))

    def _excess(self, values: Array) -> Array:
        return joint_excess(self.sides, values, np.array([each.scale or 1.0 for each in self.sides]))
