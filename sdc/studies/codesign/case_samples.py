"""One design's runs in each of its cases. A case that is far from its limits has fewer runs than one that binds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdc.arrays import Array
from sdc.optimize.space import Design
from sdc.optimize.trials import Score
from sdc.studies.codesign.case_pricing import frozen
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.monte_carlo import Count, Runner, RunSample
from sdc.studies.codesign.operating_case import in_case
from sdc.studies.codesign.problem import Shares
from sdc.studies.codesign.rare_sample import Verdict
from sdc.studies.codesign.values import Estimand, RunValues


@dataclass(frozen=True, eq=False)
class CaseSamples:
    """Run n meets the same draws in every case that has the same source. Arrays are over the `cases.constraints`."""

    cases: CaseSet
    design: Design
    samples: Sequence[RunSample]

    def __len__(self) -> int:
        """The runs of the cases that bind."""
        return max(map(len, self.samples))

    @property
    def failed(self) -> Array:
        return np.concatenate([sample.failed for sample in self.samples])

    @property
    def sizes(self) -> Array:
        """The runs that each constraint is judged on."""
        return np.array([len(sample) for sample in self.samples for _ in sample.runner.problem.constraints], int)

    @property
    def counts(self) -> list[Count]:
        return [count for sample in self.samples for count in sample.counts]

    @property
    def verdicts(self) -> dict[int, Verdict]:
        """Those of the rare limits, by their positions among the constraints."""
        pairs = zip(self.cases.spans, self.samples, strict=True)
        return {span.start + i: verdict for span, sample in pairs for i, verdict in sample.verdicts.items()}

    def shares(self, runs: int | None = None) -> Array:
        """The share of the first runs that keeps each constraint. A bound on the sensitivity has 1."""
        shares = np.ones(len(self.cases.constraints))
        for span, sample in zip(self.cases.spans, self.samples, strict=True):
            own = sample.shares(runs)
            for position, each in sample.rare.items():
                own[position] = 1 - each.probability
            shares[span.start : span.start + len(own)] = own
        return shares

    def score(self, shares: Shares = ()) -> Score:
        """The design's score by the samples' own quantiles. In a limit, a failed run counts as the worst."""
        values = []
        for case, sample in enumerate(self.samples):
            with in_case(self.cases.names[case]):
                values.append(sample.judged(self.cases.shares_of(case, shares)))
        candidates = {case: sample.runner.candidate for case, sample in enumerate(self.samples)}
        return self.cases.score(values, candidates, shares)

    def values(self) -> list[RunValues]:
        """The argument of the costs in each case."""
        return [sample.values() for sample in self.samples]

    @cached_property
    def priced_by_case(self) -> list[list[Estimand]]:
        """What the costs read of each case's runs."""
        return self.cases.priced(self._probing)

    def priced(self) -> list[Estimand]:
        return [estimand for each in self.priced_by_case for estimand in each]

    def cost_errors(self) -> list[float]:
        """What each case's runs add to the standard error of the cost."""
        return [self.alone(case).cost_error() if each else 0.0 for case, each in enumerate(self.priced_by_case)]

    def cost_error(self) -> float:
        """Their sum, since the cases share their draws."""
        return math.fsum(self.cost_errors())

    def alone(self, case: int) -> RunSample:
        """One case's sample, whose costs are the whole study's while the other cases stay as they are."""
        sample = self.samples[case]
        if len(self.samples) == 1:
            return sample
        self.cases.priced(self._probing)
        others = [frozen(each, other.runner.nominal) for each, other in zip(self._probing, self.samples, strict=True)]
        problem = replace(sample.runner.problem, pricing=self.cases.pricing_of(case, others))
        return replace(sample, runner=replace(sample.runner, problem=problem))

    @cached_property
    def _probing(self) -> list[RunValues]:
        return [sample.probing() for sample in self.samples]


def collected(
    cases: CaseSet, design: Design, runners: Sequence[Runner], simulate: Callable[[int, Runner], RunSample]
) -> CaseSamples:
    """Each case's sample, from its position and its runner, with all the rows that the costs turn out to read."""
    candidates = {}
    for case, runner in enumerate(runners):
        with in_case(cases.names[case]):
            candidates[case] = runner.candidate
    cases.check_directions(candidates)
    samples: dict[int, RunSample] = {}
    wanted = dict(enumerate(runners))
    while wanted:
        for case, runner in wanted.items():
            with in_case(cases.names[case]):
                samples[case] = simulate(case, runner)
        found = CaseSamples(cases, design, tuple(samples.values()))
        widened = {case: samples[case].runner.reading(priced) for case, priced in enumerate(found.priced_by_case)}
        wanted = {case: runner for case, runner in widened.items() if runner is not samples[case].runner}
    return found
