"""Which operating case sizes each piece of equipment.

A case sizes a decision if a step towards a cheaper value breaks that case's limits first. It sizes a term of the cost,
such as that of a column which is built for the highest boil-up of all, if that term reads several cases and moves with
this one's values alone.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.optimize.decisions import Range
from sdc.optimize.multistart import neighbours
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Score
from sdc.studies.codesign.analysis.borders import neighbour_scorer
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.case_scoring import CaseScorer
from sdc.studies.codesign.index_search import hardest_case
from sdc.studies.codesign.values import RunValues
from sdc.studies.objective import UndefinedCostError
from sdc.studies.session import Session

#: The step of a Range, as a share of its width, and the relative change of a case's values.
STEP, NUDGE = 0.005, 1e-6


def findings(space: Space, margins: Sequence[float] | None, samples: CaseSamples, _: Session) -> dict[str, Any]:
    """The entry `sizing` of a result's details. `margins` are those that the design had in its search, if any."""
    count = len(samples.cases.constraints)
    searched = margins is not None and samples.samples[0].runner.engine.quick
    decisions = dict(_of_decisions(space, np.array(margins)[:count], samples)) if searched else {}
    return {"decisions": decisions, "costs": dict(_of_costs(samples))}


def _of_decisions(space: Space, margins: Array, samples: CaseSamples) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each decision that a case holds back, with that case, and the position of its limit if it is one."""
    cases = samples.cases
    scorer = neighbour_scorer(samples, space)
    here = scorer(samples.design)
    if here.cost is None:
        return
    for name in space.free:
        for design in _steps(space, samples.design, name):
            there = scorer(design)
            if there.cost is None:
                if _is_cheaper_at_rest(scorer, design, samples.design):
                    yield name, {"case": cases.names[hardest_case(scorer, design)], "limit": None}
                    break
            elif there.cost < here.cost and (position := _broken(margins, here, there)) is not None:
                yield name, {"case": cases.constraints[position].case, "limit": position}
                break


def _steps(space: Space, design: Design, name: str) -> list[Design]:
    decision = space.free[name]
    if not isinstance(decision, Range):
        return [each for each in neighbours(space, design) if each[name] != design[name]]
    positions = (decision.position(design[name]) + step for step in (-STEP, STEP))
    return [design | {name: decision.value(position)} for position in positions if 0 <= position <= 1]


def _broken(margins: Array, here: Score, there: Score) -> int | None:
    """The constraint that a step breaks the most, of those that it moves the wrong way."""
    rises = np.subtract(there.margins, here.margins)[: len(margins)]
    beyond = np.where(rises > 0, np.minimum(margins, 0.0) + rises, 0.0)
    return int(beyond.argmax()) if beyond.max(initial=0.0) > 0 else None


def _is_cheaper_at_rest(scorer: CaseScorer, design: Design, winner: Design) -> bool:
    """For a design that fails: whether its decisions alone would cost less than the winner's."""
    cases = scorer.cases

    def cost(decisions: Design) -> float:
        values = [
            problem.at_rest(own, problem.steady(winning))
            for problem, own, winning in zip(
                cases.problems, cases.own_designs(decisions), cases.own_designs(winner), strict=True
            )
        ]
        return cases.sign * sum(cases.amounts(values).values())

    with suppress(UndefinedCostError):
        return cost(design) < cost(winner)
    return False


def _of_costs(samples: CaseSamples) -> Iterator[tuple[str, str | None]]:
    cases = samples.cases
    for term, function in cases.problems[0].pricing.terms.items():
        values = samples.values()
        one_term = replace(cases.pricing_of(0, values), terms={term: function})
        amount = one_term.amounts(values[0])[term]
        if not any(each.read_cases for each in values):
            continue
        moving = []
        for case, sample in enumerate(samples.samples):
            nudged = [*values[:case], _nudged(values[case], sample.runner.nominal, samples.design), *values[case + 1 :]]
            with suppress(UndefinedCostError):
                if replace(cases.pricing_of(0, nudged), terms={term: function}).amounts(nudged[0])[term] != amount:
                    moving.append(case)
        if len(moving) == 1:
            yield term, cases.names[moving[0]]


def _nudged(values: RunValues, nominal: Mapping[str, Any], design: Design) -> RunValues:
    """All but the shared decisions, made a little larger."""
    moved = {
        name: value if name in design or isinstance(value, str) else value * (1 + NUDGE)
        for name, value in nominal.items()
    }
    return RunValues(moved, lambda estimand: values.of(estimand) * (1 + NUDGE), values.statistics)
