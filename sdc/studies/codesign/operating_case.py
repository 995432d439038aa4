"""Operating cases as users state them, and what each makes of a study's arguments."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from sdc import checks
from sdc.errors import InputError, SolverError
from sdc.model.equations import Model
from sdc.optimize.decisions import Decision, Free, Value
from sdc.studies.limits import Limit
from sdc.uncertainty.events import separated


@dataclass(frozen=True)
class Case:
    """One way in which the plant is run, such as turndown, a season or a grade. Every limit holds in each case.

    values: parameters and nominal disturbances, in the plant's units. They may also replace a number in `decisions=`.
    weight: its fraction of the operating time, by which costs are averaged. With zero, the case's limits must hold, but
        it is left out of that average.
    uncertainty, setpoints: entries that replace the study's own, by name.
    limits: further limits, for this case alone.
    initial: in place of the study's.

    >>> turndown = Case({"load": 0.5}, weight=0.1)
    """

    values: Mapping[str, float | str]
    weight: float = 1
    _: KW_ONLY
    uncertainty: Mapping[Any, Any] = field(default_factory=dict)
    setpoints: Mapping[str, Any] = field(default_factory=dict)
    limits: Sequence[Limit] = ()
    initial: str | Mapping[str, float] | None = None


def in_case(name: str | None) -> AbstractContextManager[None]:
    """Name the case in the message of any error inside."""
    return prefixed(of_case(name, ""))


@contextmanager
def prefixed(words: str) -> Iterator[None]:
    """Put these words, if any, before the message of any error inside."""
    try:
        yield
    except SolverError as error:
        if not words:
            raise
        raise SolverError(f"{words}{error}", error.reason) from None
    except InputError as error:
        if not words:
            raise
        raise type(error)(f"{words}{error}") from error.__cause__


def of_case(name: str | None, text: str) -> str:
    return text if name is None else f"In the case {name!r}: {text}"


def own_name(decision: str, case: str | None) -> str:
    """What a `per_case` decision is called in one case."""
    return f"{decision}[{case}]"


def checked_cases(cases: Any) -> dict[str | None, Case]:
    """The cases by name. A study without any has one, whose name is None."""
    if cases is None:
        return {None: Case({})}
    found: dict[str | None, Case] = {}
    for name, case in checks.mapping(cases, "cases=").items():
        if not isinstance(name, str) or not name.strip() or not isinstance(case, Case):
            raise InputError(
                "cases= maps names to cases, as in {'turndown': sdc.Case({'load': 0.5})}, "
                f"but has {name!r}: {case!r}."
            )
        with in_case(name):
            found[name] = _checked(case)
    if not found:
        raise InputError("cases= is empty. Give at least one sdc.Case, or leave it out.")
    if not any(case.weight for case in found.values()):
        raise InputError(
            f"The cases {', '.join(map(repr, found))} all have a weight of zero, so none would be priced. "
            "Give at least one its fraction of the operating time."
        )
    return found


def _checked(case: Case) -> Case:
    weight = checks.number(case.weight, "weight=")
    if weight < 0:
        raise InputError(f"weight= is a fraction of the operating time, and cannot be {weight:g}. Give zero or more.")
    return Case(
        checks.mapping(case.values, "values="),
        weight,
        uncertainty=checks.mapping(case.uncertainty, "uncertainty="),
        setpoints=checks.mapping(case.setpoints, "setpoints="),
        limits=checks.sequence(case.limits, "limits="),
        initial=case.initial,
    )


def checked_per_case(per_case: Any, decisions: Mapping[str, Decision], cases: Mapping[str | None, Case]) -> list[str]:
    """The free decisions that each case takes for itself."""
    names = checks.sequence(per_case, "per_case=")
    if names and None in cases:
        raise InputError("per_case= names decisions that differ from case to case, and there is none. Give cases=.")
    for name in names:
        if not isinstance(decisions[checks.known(name, decisions, "decision", "per_case=")], Free):
            raise InputError(
                f"{name!r} in per_case= is a fixed number, and so no decision to make. Give it a Range, or give each "
                "case its own number among its values."
            )
        for case in cases:
            if own_name(name, case) in decisions:
                raise InputError(f"{own_name(name, case)!r} is taken by another decision. Rename that, or the case.")
    return list(dict.fromkeys(names))


def for_each_case(decisions: Any, per_case: Sequence[str], cases: Mapping[str, Case] | None) -> dict[str, Any]:
    """A design in which the plain name of a `per_case` decision gives its value to each case that has none."""
    given = checks.mapping(decisions, "the design")
    spread = {own_name(name, case): given[name] for name in per_case if name in given for case in cases or ()}
    return spread | {name: value for name, value in given.items() if name not in per_case}


def checked_values(case: Case, model: Model, decisions: Mapping[str, Decision]) -> dict[str, Value]:
    """A case's values, which are known to the plant and are not for the search to choose."""
    for name, value in case.values.items():
        variable = model.variable(name, "its values")
        if isinstance(decisions.get(name), Free):
            raise InputError(
                f"{name!r} is a decision, so a case cannot give it a value. List it in per_case= to have it decided "
                "for each case, or fix it by a number in decisions=."
            )
        if name not in decisions and variable.role not in ("parameter", "disturbance"):
            raise InputError(
                f"{name!r} is solved for at the steady state, so a case cannot give it a value. Give parameters and "
                f"disturbances, or fix {name!r} by a number in decisions= first."
            )
        variable.number(value)
    return {name: value if isinstance(value, str) else float(value) for name, value in case.values.items()}


def merged_uncertainty(shared: Mapping[Any, Any], case: Case) -> dict[Any, Any]:
    """The study's sources, with the case's in place of those of the same names."""
    replaced = {name for key in case.uncertainty for name in _names(key)}
    kept = {}
    for key, source in shared.items():
        if replaced.isdisjoint(_names(key)):
            kept[key] = source
        elif missing := [name for name in _names(key) if name not in replaced]:
            raise InputError(
                f"uncertainty= replaces only a part of {key!r}, which are drawn together. Give {missing[0]!r} too."
            )
    return kept | dict(case.uncertainty)


def check_shared_sources(
    shared: Mapping[Any, Any], cases: Mapping[str | None, Case], model: Model, decisions: Mapping[str, Decision]
) -> None:
    """Refuse cases that differ in a nominal value which their runs replace by the same draws. Events only add to it."""
    replacing = [key for key, source in shared.items() if separated(source, key)[0] is not None]
    for name in (name for key in replacing for name in _names(key)):
        nominals = {
            label: case.values.get(name, decisions.get(name, model.variable(name).value))
            for label, case in cases.items()
            if not any(name in _names(key) for key in case.uncertainty)
        }
        if len(set(nominals.values())) > 1:
            label = next(label for label in reversed(nominals) if name in cases[label].values)
            raise InputError(
                f"The cases give {name!r} different values, as {label!r} does, but all draw it from the study's "
                "uncertainty=, which gives the value itself and not a deviation. Their runs would be alike. Give "
                f"each Case its own uncertainty= for {name!r}, or multiply it by a parameter that the cases set."
            )


def _names(key: Any) -> tuple[Any, ...]:
    return key if isinstance(key, tuple) else (key,)
