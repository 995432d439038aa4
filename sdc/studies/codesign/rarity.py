"""Which limits of a study are too rare to count, and so are left to subset simulation.

Counting is exact, so a probability is counted whenever the largest sample could verify it, and the default budget grows
to pay for that. A return period is often far rarer than its author expects, and does not make the budget grow so.
"""

from dataclasses import replace
from typing import NamedTuple

from sdc.errors import InputError
from sdc.optimize.space import Space
from sdc.simulation.engines.selection import engine_named
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.operating_case import in_case
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.rare_runs import planned_runs
from sdc.studies.limits import Requirement
from sdc.studies.verification import MOST_RUNS
from sdc.uncertainty import confidence
from sdc.uncertainty.rare.estimate import least_variation

#: A probability that so many runs can verify is counted under any budget, since subset simulation would save little.
ALWAYS_COUNTED = confidence.fewest_runs(0.9999)
#: A replicate's variation is expected to be so many times that of an easy problem. Chains mix slowly among events.
HARDER, HARDER_WITH_EVENTS = 1.1, 1.4


class Countable(NamedTuple):
    """A limit is rare if so many runs could not verify it, even if none of them failed."""

    probability: int
    period: int

    @classmethod
    def usually(cls, stated: int | None) -> "Countable":
        """`stated` are the fresh runs that the user has asked for."""
        return cls(max(MOST_RUNS, stated or 0), max(ALWAYS_COUNTED, stated or 0))


def with_rare_limits(cases: CaseSet, space: Space, countable: Countable) -> CaseSet:
    """The cases, with their rare limits marked."""
    problems = []
    for problem in cases.problems:
        needs = tuple(_marked(each, problem, countable) for each in problem.requirements)
        marked = replace(problem, requirements=needs)
        if marked.rare:
            with in_case(problem.case.name):
                _check_scores(marked)
                _check_costs(marked, space, countable.probability)
        problems.append(marked if marked.rare else problem)
    return CaseSet(problems)


def check_engine(cases: CaseSet, engine: str) -> None:
    """Refuse subset simulation on an engine that would take days for it."""
    for need in cases.constraints:
        if need.rare and not engine_named(engine).quick:
            raise InputError(
                f"{need} is too rare to count, and subset simulation takes hundreds of thousands of runs, which the "
                f"{engine} engine cannot afford. Use the compiled engine, whose result is replayed on it."
            )


def replicate_runs(problem: Problem) -> int:
    """The runs that one replicate of each of its rare limits is planned to take."""
    events = bool(problem.loop.scenario.events)
    return sum(planned_runs(need.tail, events) for need in problem.rare.values())


def _marked(need: Requirement, problem: Problem, countable: Countable) -> Requirement:
    runs = countable.period if need.once_in and not problem.loop.scenario.records else countable.probability
    if need.probability is None or confidence.fewest_runs(need.probability) <= runs:
        return need
    harder = HARDER_WITH_EVENTS if problem.loop.scenario.events else HARDER
    return replace(need, variation=harder * least_variation(need.tail))


def _check_scores(problem: Problem) -> None:
    need = next(iter(problem.rare.values()))
    try:
        problem.loop.scenario.check_scores()
    except InputError as error:
        raise InputError(f"{need} may be broken in {need.tail:.2g} of the runs, too few to count. {error}") from None


def _check_costs(problem: Problem, space: Space, countable: int) -> None:
    for estimand in problem.priced(space) or ():
        if estimand.quantile and confidence.fewest_runs(1 - estimand.tail) > countable:
            raise InputError(
                f"A cost reads {estimand.name!r} at the probability {estimand.probability}, which is too rare to "
                "count. Only limits get subset simulation: make the size that is paid for a decision, and limit "
                f"{estimand.name!r} by that."
            )
