"""A finished study as a function of one option: one of its arguments, a part of a limit, or a value in its plant."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.model.plant import freeze
from sdc.studies.checkpoints import arguments
from sdc.studies.limits import Limit

_CURE = "Write a function that takes it as an argument and returns the study, and sweep that function."
_OF_LIMITS = ("lower", "upper", "probability", "once_in")

Change = Callable[[Any], Any]


def vary(study: Any, option: str) -> Change:
    """A function that gives a copy of the study for a value of the option."""
    changes: dict[str, list[Change]] = {}
    for name, change in _list_changes(study):
        changes.setdefault(name, []).append(change)
    try:
        checks.known(option, changes, "option", "this study")
    except InputError as error:
        raise InputError(f"{error} For anything else, such as a price: {_CURE}") from None
    if len(changes[option]) > 1:
        raise InputError(f"{option!r} names both a variable of the plant and a setting of the study. {_CURE}")
    return changes[option][0]


def _list_changes(study: Any) -> Iterator[tuple[str, Change]]:
    given = [(limit.variable, part) for limit in _limits(study) for part in _OF_LIMITS if _has(limit, None, part)]
    if any(part == "probability" for _, part in given) and "probability" not in arguments(study):
        yield "probability", partial(_with_limits, study, None, "probability")
    for variable, part in dict.fromkeys(given):
        yield f"{variable}.{part}", partial(_with_limits, study, variable, part)
    model = freeze(study.plant)
    names = dict.fromkeys([*study.decisions, *model.names("parameter"), *model.names("disturbance")])
    has_alternatives = isinstance(getattr(study, "controller", None), Mapping)
    if has_alternatives:
        names.pop("controller", None)
        yield "controller", partial(_with_controller, study)
    for name in names:
        yield name, partial(_with_value, study, name)
    for name in arguments(study):
        if not (has_alternatives and name == "controller"):
            yield name, partial(_with_argument, study, name)


def _with_controller(study: Any, value: Any) -> Any:
    """Of a study with several alternatives: one of them by its name, or another controller in place of them all."""
    if isinstance(value, str):
        return _with_value(study, "controller", value)
    decisions = {name: each for name, each in study.decisions.items() if name != "controller"}
    return replace(study, controller=value, decisions=decisions)


def _with_argument(study: Any, name: str, value: Any) -> Any:
    return replace(study, **{name: value})


def _with_value(study: Any, name: str, value: Any) -> Any:
    """A number among the decisions fixes a variable, also one that the study did not decide."""
    for holder in (study, *_cases(study).values()):
        if any(name == key or (isinstance(key, tuple) and name in key) for key in holder.uncertainty):
            raise InputError(f"{name!r} is uncertain, so its distribution sets its value. {_CURE}")
    for label, case in _cases(study).items():
        if name in case.values:
            raise InputError(f"{name!r} has a value of its own in the case {label!r}. {_CURE}")
    return replace(study, decisions={**study.decisions, name: value})


def _with_limits(study: Any, variable: str | None, part: str, value: Any) -> Any:
    """Change the limits on a variable, or else all, wherever they state that part."""
    if len({getattr(limit, part) for limit in _limits(study) if _has(limit, variable, part)}) > 1:
        which = f"The limits on {variable!r}" if variable else "The limits"
        other = "" if variable else f"Name one, as in '{_limits(study)[0].variable}.{part}'. Or: "
        raise InputError(f"{which} differ in {part}=, so one value cannot stand for all. {other}{_CURE}")

    def changed(limits: Any) -> list[Limit]:
        return [replace(limit, **{part: value}) if _has(limit, variable, part) else limit for limit in limits]

    changes: dict[str, Any] = {name: changed(getattr(study, name)) for name in _lists_of_limits(study)}
    if _cases(study):
        changes["cases"] = {label: replace(case, limits=changed(case.limits)) for label, case in study.cases.items()}
    return replace(study, **changes)


def _has(limit: Limit, variable: str | None, part: str) -> bool:
    return variable in (None, limit.variable) and getattr(limit, part) is not None


def _limits(study: Any) -> list[Limit]:
    lists = [getattr(study, name) for name in _lists_of_limits(study)]
    return [limit for limits in (*lists, *(case.limits for case in _cases(study).values())) for limit in limits]


def _lists_of_limits(study: Any) -> list[str]:
    return [name for name in ("limits", "end_limits") if hasattr(study, name)]


def _cases(study: Any) -> dict[str, Any]:
    return dict(getattr(study, "cases", None) or {})
