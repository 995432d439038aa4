"""Checking the arguments of a BatchOperation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model import dynamics
from sdc.model.equations import Model, Variable
from sdc.optimize.decisions import Decision, Free, Range, checked
from sdc.studies.batch.problem import DURATION, OFF_LINE, BatchProblem
from sdc.studies.objective import pricing
from sdc.uncertainty.distributions import Joint


def checked_sets(sensors: Mapping[str, Any], sets: Any, updates: int) -> dict[str, tuple[str, ...]]:
    """The policies to compare, by name: off-line, then the given sets, or else each sensor alone."""
    named: dict[str, tuple[str, ...]] = {OFF_LINE: ()}
    for members in checks.sequence(sensors if sets is None else sets, "sensor_sets="):
        listed = [members] if isinstance(members, str) else checks.sequence(members, "Each of sensor_sets=")
        chosen = {checks.known(name, sensors, "sensor", "sensor_sets=") for name in listed}
        ordered = tuple(name for name in sensors if name in chosen)
        named["+".join(ordered) or OFF_LINE] = ordered
    return named if updates else {OFF_LINE: ()}


def checked_duration(duration: Any) -> tuple[float, float]:
    if isinstance(checked(duration, DURATION), Range):
        if duration.low < 0:
            raise InputError(f"duration= cannot begin at {duration.low:g}. Give a lower end of 0 or more.")
        return duration.low or 1e-6 * duration.high, duration.high  # a batch of no length has no rates to scale by
    fixed = checks.positive(duration, "duration=, unless it is an sdc.Range,")
    return fixed, fixed


def checked_updates(updates: Any, intervals: int) -> int:
    count = intervals // 2 if updates is None else checks.whole(updates, "updates=", 0)
    if count >= intervals:
        raise InputError(
            f"Too many updates: each comes at the end of an interval and needs another after it, so {intervals} "
            f"intervals allow {intervals - 1}, not {count}. Lower updates=, or raise intervals=."
        )
    return count


def checked_initial(model: Model, initial: Any, decisions: Mapping[str, Decision], prior: Joint) -> Array:
    argument = model.defaults()
    for name, value in checks.mapping(initial, "initial=").items():
        argument[model.index[name]] = model.variable(name, "initial=", ("state", "algebraic")).number(value)
        if name in prior.names:
            raise InputError(f"{name!r} is in both initial= and uncertainty=. Keep one.")
    if missing := [name for name in model.names("state") if name not in initial and name not in prior.names]:
        raise InputError(f"initial= has no value for {', '.join(map(repr, missing))}. Give one for each state.")
    for name, decision in decisions.items():
        if not isinstance(decision, Free):
            argument[model.index[name]] = model.variable(name).number(decision)
    return argument


def checked_inputs(model: Model, decisions: Mapping[str, Decision]) -> tuple[Variable, ...]:
    """The inputs that the recipe sets, each with its bounds."""
    for name, decision in decisions.items():
        role = model.variable(name, "decisions=", ("input", "parameter", "disturbance")).role
        if isinstance(decision, Free) and not (role == "input" and isinstance(decision, Range)):
            raise InputError(
                f"A recipe varies inputs within an sdc.Range, and cannot search for {name!r} in {decision}. "
                "Fix it at one value, and compare values with `sdc sweep`."
            )
    inputs = []
    for variable in model.variables[model.span["input"]]:
        if isinstance(span := decisions.get(variable.name), Range):
            guess = variable.value if span.low < variable.value < span.high else span.value(0.5)
            inputs.append(replace(variable, bounds=(span.low, span.high), value=guess))
        elif span is None:
            inputs.append(variable)
    if not inputs:
        raise InputError("A recipe needs an input to vary. Declare one with plant.input(), and do not fix it.")
    if delayed := [variable.name for variable in inputs if variable.delay]:
        raise InputError(f"A recipe takes no input with a delay. Model that of {delayed[0]!r} as a lag, with a state.")
    return tuple(inputs)


def checked_price(
    model: Model, decisions: Mapping[str, Decision], costs: Any, profits: Any
) -> tuple[ca.Function, tuple[str, ...], float]:
    if costs is None and profits is None:
        costs = {DURATION: lambda v: v[DURATION]}
    priced = pricing(costs, profits)
    if not priced.terms:
        raise InputError(f"{priced.sense}s= is empty. Name at least one, or leave it out for the shortest batch.")
    variables, duration = ca.SX.sym("final", len(model.variables)), ca.SX.sym(DURATION)
    fixed = {name: value for name, value in decisions.items() if not isinstance(value, Free)}
    terms = priced.traced(model, fixed, [DURATION])(ca.vertcat(variables, duration))
    return ca.Function("price", [variables, duration], [terms]), tuple(priced.terms), priced.sign


def check_start(problem: BatchProblem) -> None:
    """Refuse a path limit that is broken at time zero, whatever the inputs."""
    start = dynamics.consistent(problem.model)(problem.initial(problem.mean)).full().ravel()
    movable = problem.rows.owner[problem.rows.point == 0]
    for owner, requirement in enumerate(problem.requirements[: problem.on_path]):
        if owner not in movable and requirement.violation(value := start[problem.limited_rows[owner]]) > 0:
            raise InputError(
                f"The batch starts with {requirement.variable} = {value:g}, which breaks {requirement}. "
                "limits= hold throughout: move a limit on the final state to end_limits=."
            )
