"""The operating cases of a study, as one problem: the limits of them all, and their weighted cost.

Each case is a `Problem` of its own, and a study without `cases=` has one. Cases go by their positions. Margins and
shares are lists over the `constraints`, case after case. A score's margins end with those of the inputs' bounds.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from sdc.errors import SolverError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import HOPELESS, Score
from sdc.simulation.closed_loop import TunedLoop
from sdc.studies.codesign.case_pricing import CasePricing
from sdc.studies.codesign.problem import SLACK, Problem, Shares
from sdc.studies.codesign.values import Estimand, RunValues
from sdc.studies.limits import Requirement
from sdc.studies.objective import Pricing, UndefinedCostError

REVERSED = "loop changes direction between cases"


@dataclass(frozen=True)
class CaseSet:
    problems: Sequence[Problem]

    def __len__(self) -> int:
        return len(self.problems)

    @cached_property
    def names(self) -> list[str | None]:
        return [problem.case.name for problem in self.problems]

    @property
    def named(self) -> bool:
        """Whether the user has stated cases."""
        return self.names[0] is not None

    @property
    def weights(self) -> list[float]:
        pricing = self.problems[0].pricing
        return list(pricing.weights.values()) if isinstance(pricing, CasePricing) else [1.0]

    @property
    def main(self) -> int:
        """The case with the greatest weight."""
        return int(np.argmax(self.weights))

    @property
    def sign(self) -> float:
        return self.problems[0].pricing.sign

    @property
    def sense(self) -> str:
        return self.problems[0].pricing.sense

    @cached_property
    def constraints(self) -> list[Requirement]:
        return [each for problem in self.problems for each in problem.constraints]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each case's constraints lie among them all."""
        ends = accumulate((len(problem.constraints) for problem in self.problems), initial=0)
        return [slice(first, last) for first, last in pairwise(ends)]

    def shares_of(self, case: int, shares: Shares) -> Shares:
        """Those of one case's requirements."""
        return shares[self.spans[case]][: len(self.problems[case].requirements)]

    def pricing_of(self, case: int, values: Sequence[RunValues]) -> Pricing:
        """The whole cost as a function of one case's values, while the others keep these."""
        pricing = self.problems[case].pricing
        if not isinstance(pricing, CasePricing):
            return pricing
        others = {name: values[other] for other, name in enumerate(pricing.weights) if other != case}
        return replace(pricing, others=others)

    def amounts(self, values: Sequence[RunValues]) -> dict[str, float]:
        """The terms of the cost, from each case's values."""
        return self.pricing_of(0, values).amounts(values[0])

    def priced(self, values: Sequence[RunValues]) -> list[list[Estimand]]:
        """What the costs read of each case's runs, as far as they are defined."""
        values[0].priced(self.pricing_of(0, values))
        return [list(each.asked) for each in values]

    def priced_cases(self, space: Space) -> set[int]:
        """The cases whose runs a cost reads, as far as made-up values tell."""
        values = [problem.made_up(space) for problem in self.problems]
        with suppress(UndefinedCostError), np.errstate(all="ignore"):
            self.pricing_of(0, values).raw(values[0])
            return {case for case, each in enumerate(values) if each.asked}
        return set(range(len(self)))

    def score(
        self, values: Sequence[RunValues], candidates: Mapping[int, TunedLoop | None], shares: Shares = ()
    ) -> Score:
        """Only the cases that have an entry in `candidates` are held to their limits."""
        try:
            cost = self.sign * sum(self.amounts(values).values())
        except UndefinedCostError:
            return Score(None, HOPELESS, "undefined cost")
        margins: list[float] = []
        for case, problem in enumerate(self.problems):
            if case in candidates:
                margins += problem.margins(values[case], candidates[case], self.shares_of(case, shares))
            else:
                margins += [SLACK] * len(problem.constraints)
        for case, problem in enumerate(self.problems):
            margins += problem.actuator_margins(candidates.get(case))
        return Score(cost, sum(max(margin, 0.0) for margin in margins), None, margins)

    def worst_margins(self, margins: Sequence[float]) -> list[float]:
        """Each case's largest margin."""
        return [max(margins[span], default=SLACK) for span in self.spans]

    def own_designs(self, design: Design) -> list[Design]:
        return [problem.case.own_design(design) for problem in self.problems]

    def check_directions(self, candidates: Mapping[int, TunedLoop | None]) -> None:
        """A loop is installed with one action, which its plant's gain must suit in every case."""
        first: dict[int, tuple[int, str]] = {}
        for case, candidate in candidates.items() if len(candidates) > 1 else ():
            for position, loop in enumerate(getattr(candidate and candidate.law, "pairings", list)()):
                other, action = first.setdefault(position, (case, loop["action"]))
                if action != loop["action"]:
                    raise SolverError(
                        f"The loop from {loop['output']!r} to {loop['input']!r} cannot keep one direction: the sign "
                        f"of its gain asks for {action} action in the case {self.names[other]!r}, and for "
                        f"{loop['action']} action in {self.names[case]!r}. Move the operating point to one side of "
                        "the extremum in all cases, or pair other variables.",
                        REVERSED,
                    )

    def listed(self, cases: Collection[int]) -> str:
        """Their names, for a message."""
        *first, last = (repr(self.names[case]) for case in sorted(cases))
        return f"{', '.join(first)} and {last}" if first else last
