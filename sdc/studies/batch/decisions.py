"""A policy as named decisions, and back: its first recipe, its sensors and its margins."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.studies.batch.problem import DURATION, OFF_LINE, SENSORS, BatchProblem, Recipe
from sdc.studies.batch.shrinking_horizon import Policy


def named(problem: BatchProblem, policy: Policy) -> dict[str, Any]:
    """A policy's decisions. Margins are among them only where it re-optimises: a recipe alone has no use for them."""
    recipe = dict(zip(problem.entries, policy.recipe.rest().tolist(), strict=True))
    margins = dict(zip(_margins(problem), policy.margins.tolist(), strict=True)) if policy.sensors else {}
    sensors = {SENSORS: "+".join(policy.sensors) or OFF_LINE} if problem.sensors else {}
    return {**sensors, DURATION: recipe[DURATION], **recipe, **margins}


def read(problem: BatchProblem, given: Mapping[str, Any]) -> tuple[tuple[str, ...], Recipe, Array]:
    """The sensors, recipe and margins that the user names. An input's plain name gives its value in every interval."""
    inputs = {variable.name: problem.model.variable(variable.name) for variable in problem.inputs}
    for name in given:
        checks.known(name, [SENSORS, *inputs, *problem.entries, *_margins(problem)], "decision", "the design")
        if name in inputs and isinstance(given[name], list | tuple | np.ndarray):
            raise InputError(
                f"{name!r} takes one number for all intervals. Give each its own as '{name}.1', '{name}.2' and so on."
            )
    values = {DURATION: problem.duration[0]} if problem.duration[0] == problem.duration[1] else {}
    owners = dict(zip(problem.entries, [*inputs] * problem.intervals, strict=False))
    values |= {entry: given[name] for entry, name in owners.items() if name in given} | dict(given)
    if missing := [entry for entry in problem.entries if entry not in values]:
        raise InputError(f"The recipe has no value for {', '.join(map(repr, missing))}. Give one for each.")
    rest = [inputs[name].number(values[entry]) for entry, name in owners.items()]
    recipe = problem.recipe(np.append(rest, checks.positive(values[DURATION], "The duration")))
    margins = np.array([checks.number(values.get(name, 0.0), f"The value of {name!r}") for name in _margins(problem)])
    return _sensors(problem, values.get(SENSORS, OFF_LINE)), recipe, margins


def ranges(problem: BatchProblem, chosen: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A result's `details["ranges"]`, for the decisions that were `chosen`."""
    spans = dict(zip(problem.entries, zip(*problem.bounds(), strict=True), strict=True))
    spans |= dict.fromkeys(_margins(problem), (-np.inf, np.inf))
    found = {name: {"kind": "range", "low": low, "high": high} for name, (low, high) in spans.items() if low < high}
    found[SENSORS] = {"kind": "choice", "options": list(problem.sets)}
    return {name: found[name] for name in chosen if name in found}


def units(problem: BatchProblem) -> dict[str, str]:
    """The units of the decisions."""
    variables = [*problem.inputs] * problem.intervals + [problem.model.variables[row] for row in problem.limited_rows]
    names = problem.entries[:-1] + _margins(problem)
    return {name: v.unit for name, v in zip(names, variables, strict=True)} | {DURATION: problem.model.time_unit}


def _margins(problem: BatchProblem) -> list[str]:
    names: list[str] = []
    for number, requirement in enumerate(problem.requirements):
        name = f"margin.{requirement.variable}.{requirement.side}"
        names.append(f"{name}.{number}" if name in names else name)
    return names


def _sensors(problem: BatchProblem, text: Any) -> tuple[str, ...]:
    if not isinstance(text, str):
        raise InputError(
            f"The decision {SENSORS!r} is text, not {text!r}. Write {OFF_LINE!r}, a sensor's name, or several as 'a+b'."
        )
    if text == OFF_LINE:
        return ()
    parts = [text] if text in problem.sensors else text.split("+")
    chosen = [checks.known(part, problem.sensors, "sensor", f"the decision {SENSORS!r}") for part in parts]
    if not problem.updates:
        raise InputError(f"The study has no updates at which to read {text!r}. Raise updates=, or choose {OFF_LINE!r}.")
    return tuple(name for name in problem.sensors if name in chosen)
