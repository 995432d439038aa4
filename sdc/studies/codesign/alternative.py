"""The co-design under one control structure, which is a whole problem of its own, and the designs that users name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, is_dataclass, replace
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.optimize.decisions import Choice, Decision, Value
from sdc.optimize.space import Space
from sdc.optimize.trials import Search
from sdc.studies.codesign import solve
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.structure import CONTROLLER
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session, checked_search


@dataclass(frozen=True)
class Alternative:
    """A named one has the decision "controller" fixed at its name. `per_case` are plain names of its decisions."""

    name: str | None
    cases: CaseSet
    space: Space
    search: Search
    per_case: Sequence[str]
    sensor_price: float

    def searched_space(self, sequential: bool, session: Session) -> tuple[Space, dict[str, Any]]:
        """What is left to search, and the details of what a `sequential` study has fixed beforehand."""
        # The order of declaration steers nothing.
        space = Space(dict(sorted(self.space.decisions.items())), self.space.tuning)
        if not sequential:
            return space, {}
        space, sizing = solve.size_first(self.cases, space, self.search, session)
        if self.name is not None:
            del sizing["decisions"][CONTROLLER]
        return space, {"sequential": sizing}


def searches(search: Any, spaces: Sequence[Space], names: Sequence[str | None]) -> list[Search]:
    """Check `search=`, and give each alternative its own part of the start."""
    if None in names:
        return [checked_search(search, spaces[0])]
    decisions: dict[str, Decision] = {name: each for space in spaces for name, each in space.decisions.items()}
    start = checked_search(search, Space(decisions)).start or {}
    if CONTROLLER in start:
        meant = names.index(checks.known(start[CONTROLLER], [str(name) for name in names], CONTROLLER, "start="))
        checked_search(search, spaces[meant])
    if not (start and is_dataclass(search)) or isinstance(search, type):
        return [search] * len(spaces)
    return [replace(search, start=own_start(start, space)) for space in spaces]  # type: ignore[misc]


def own_start(start: Mapping[str, Value] | None, space: Space) -> dict[str, Value] | None:
    """The part of a start that is for one alternative. A tuning is not, if the start names another controller."""
    given = start or {}
    own = space.decisions[CONTROLLER]
    foreign = space.tuning if given.get(CONTROLLER, own) != own else frozenset()
    return {name: value for name, value in given.items() if name in space.free and name not in foreign} or None


def chosen(alternatives: Mapping[str | None, Alternative], design: Mapping[str, Any]) -> Alternative:
    """The alternative that a design names, or else the only one that has the tuning which it gives."""
    if None in alternatives:
        return alternatives[None]
    names = [str(name) for name in alternatives]
    if CONTROLLER in design:
        return alternatives[checks.known(str(design[CONTROLLER]), names, CONTROLLER, "the design")]
    tunings = {name: each.space.tuning | set(each.per_case) for name, each in alternatives.items()}
    given = {name for tuning in tunings.values() for name in tuning if name in design}
    fitting = [name for name, tuning in tunings.items() if given <= tuning]
    if len(fitting) != 1:
        raise InputError(f"The design has no value for {CONTROLLER!r}. Give one of {', '.join(map(repr, names))}.")
    return alternatives[fitting[0]]


def with_choice(found: Outcome, alternatives: Mapping[str | None, Alternative]) -> Outcome:
    """The outcome of one alternative, with "controller" as the choice among them all that it is."""
    if None in alternatives:
        return found
    choice = Choice([str(name) for name in alternatives])
    return replace(found, space=Space({**found.space.decisions, CONTROLLER: choice}, found.space.tuning))
