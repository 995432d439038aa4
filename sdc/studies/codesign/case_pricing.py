"""The cost of a design over its cases: each term is evaluated in each case, and averaged by their weights."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from sdc.studies.codesign.values import Estimand, RunValues
from sdc.studies.objective import Pricing


@dataclass(frozen=True)
class CasePricing(Pricing):
    """The whole cost as a function of one case's values. The `weights` add up to 1.

    The `others` stay as they are, and a case that is not among them is taken to be like this one.
    """

    weights: Mapping[str, float]
    others: Mapping[str, RunValues] = field(default_factory=dict)

    def raw(self, values: Any) -> dict[str, Any]:
        """The terms in the last case. All cases' are called, for what they read."""
        with self._weighted(values) as weighted:
            return [Pricing(self.terms, self.sign).raw(each) for _, each in weighted][-1]

    def amounts(self, values: Any) -> dict[str, float]:
        totals = dict.fromkeys(self.terms, 0.0)
        with self._weighted(values) as weighted:
            for weight, each in weighted:
                for term, amount in Pricing(self.terms, self.sign).amounts(each).items():
                    totals[term] += weight * amount
        return totals

    @contextmanager
    def _weighted(self, values: RunValues) -> Iterator[list[tuple[float, RunValues]]]:
        """The cases know each other only meanwhile, since a cycle of references would keep their runs in memory."""
        every = {name: self.others.get(name, values) for name in self.weights}
        for each in every.values():
            each.join(every)
        try:
            yield [(weight, every[name]) for name, weight in self.weights.items() if weight]
        finally:
            for each in every.values():
                each.join(None)


def frozen(values: RunValues, nominal: Mapping[str, Any]) -> RunValues:
    """What has been read of some values, without their runs. Anything further is as at the steady state."""
    return RunValues(nominal, partial(_recalled, dict(values.asked), nominal), values.statistics)


def _recalled(asked: Mapping[Estimand, float], nominal: Mapping[str, Any], estimand: Estimand) -> float:
    return asked.get(estimand, 0.0 if estimand.kind == "std" else nominal.get(estimand.name, 0.0))
