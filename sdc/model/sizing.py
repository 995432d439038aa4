"""Inputs whose bounds, rate or play are formulas of the plant's parameters, so that a study can size the actuator."""

import math
from collections.abc import Collection
from dataclasses import replace

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.model.equations import Model, take

IMPOSSIBLE = "impossible bounds or rate"
#: The two ways in which a position can stay put while its command moves.
PLAY = ("backlash", "stiction")


def possible(rate: Array, lower: Array, upper: Array) -> Array:
    """Where an actuator can have these. Equal bounds are one that is switched off, and NaN is never possible."""
    return (rate > 0) & (lower <= upper) & (lower < math.inf) & (upper > -math.inf)


def fault(name: str, limits: Array, parameters: Collection[str], values: Array) -> str | None:
    """What is wrong with an input's rate and bounds at these values of their parameters, if anything is."""
    if possible(*limits):
        return None
    rate, lower, upper = limits
    where = " and ".join(f"{parameter} = {value:g}" for parameter, value in zip(parameters, values, strict=True))
    if not rate > 0:
        return f"max_rate= of {name!r} is {rate:g} at {where}. It must be positive: change the formula or those values."
    return (
        f"bounds= of {name!r} are {lower:g} to {upper:g} at {where}. They must be numbers with the lower one first: "
        "change the formula or those values."
    )


def limits_at(model: Model, name: str, variables: Array) -> tuple[float, float, float]:
    """An input's rate, lower bound and upper bound at these values of the model's variables."""
    sizing = model.sized.get(name)
    if sizing is None:
        variable = model.variable(name)
        return variable.max_rate, *variable.bounds
    values = variables[[model.index[parameter] for parameter in sizing.parameters]]
    limits = np.array(sizing.function(values).nonzeros())
    if message := fault(name, limits, sizing.parameters, values):
        raise SolverError(message, IMPOSSIBLE)
    rate, lower, upper = limits.tolist()
    return rate, lower, upper


def has_play(model: Model, name: str) -> bool:
    """Whether an input has backlash or stiction, or a formula for either."""
    variable = model.variable(name)
    return bool(variable.backlash or variable.stiction or (name in model.sized and model.sized[name].play is not None))


def play_at(model: Model, name: str, variables: Array) -> dict[str, float]:
    """An input's backlash and stiction at these values of the model's variables."""
    sizing = model.sized.get(name)
    if sizing is None or sizing.play is None:
        return {part: getattr(model.variable(name), part) for part in PLAY}
    values = variables[[model.index[parameter] for parameter in sizing.parameters]]
    return dict(zip(PLAY, sizing.play(values).nonzeros(), strict=True))


def confined(model: Model, changing: Collection[str]) -> Model:
    """The plant for steady states in which each input is a command, cut to any bound that reads these parameters."""
    argument = ca.SX.sym("w", model.size)
    positions = ca.SX(argument)
    for name, sizing in model.sized.items():
        row = model.index[name]
        _, lower, upper = sizing.function(take(argument, [model.index[each] for each in sizing.parameters])).elements()
        if set(sizing.reads.get("lower", ())) & set(changing):
            positions[row] = ca.fmax(positions[row], lower)
        if set(sizing.reads.get("upper", ())) & set(changing):
            positions[row] = ca.fmin(positions[row], upper)
    return replace(model, function=ca.Function("plant", [argument], model.function.call([positions])))


def refuse_bounds(model: Model, kind: str) -> None:
    """Raise an InputError if any bound is a formula, which this kind of study would otherwise drop."""
    for name, sizing in model.sized.items():
        for side in ("upper", "lower"):
            if side in sizing.reads:
                raise InputError(
                    f"{kind} takes only numbers in bounds=, and the {side} bound of {name!r} is a formula of "
                    f"{', '.join(map(repr, sizing.reads[side]))}. State it as a Limit: leave that side None, declare "
                    f"plant.output('excess', {name} - the bound), and add sdc.Limit('excess', {side}=0) to limits=. "
                    "Or use sdc.Codesign."
                )


def refuse_rates(model: Model, kind: str) -> None:
    """The same for rates, and for any backlash or stiction."""
    for name in model.names("input"):
        if has_play(model, name):
            raise InputError(
                f"{kind} cannot simulate the backlash= or stiction= of {name!r}. Leave those out for this study, or "
                "use sdc.Codesign."
            )
    for name, sizing in model.sized.items():
        if "max_rate" in sizing.reads:
            raise InputError(
                f"{kind} takes only a number in max_rate=, and that of {name!r} is a formula of "
                f"{', '.join(map(repr, sizing.reads['max_rate']))}. State it as a Limit: make {name!r} a state whose "
                "derivative is a new input, and limit an output that is that input less the rate. Or use sdc.Codesign."
            )
