"""Dead times as the engines need them: gathered in one place, and with each delayed signal a polynomial in time."""

import itertools
import math
import operator
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import reduce

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import DeadTimes, Model, Variable, take
from sdc.model.symbolic import rewriting, tape
from sdc.model.vectors import stack


def refuse(model: Model, kind: str) -> None:
    """Raise an InputError if the plant has any dead time, which this kind of study would otherwise drop."""
    labels = [f"the delay of {v.name!r}" for v in model.variables if v.delay]
    if labels := [*labels, *(model.dead_times.labels if model.dead_times else ())]:
        raise InputError(
            f"{kind} takes no dead time, and the plant {model.name!r} has one: {labels[0]}. "
            "Model it as a chain of lags, with a state each, or use sdc.Codesign."
        )


def with_input_delays(model: Model, names: Collection[str]) -> Model:
    """The same plant, with the declared delays of these inputs among its dead times.

    Their variables then stand for what is commanded, and no longer for what arrives.
    """
    moved = [variable for variable in model.variables if variable.delay and variable.name in names]
    if not moved:
        return model
    rows, old = [model.index[variable.name] for variable in moved], model.dead_times
    argument, late = ca.SX.sym("w", model.size), ca.SX.sym("late", len(moved))
    others = ca.SX.sym("delayed", len(old.labels) if old else 0)
    arrived = ca.SX(argument)
    arrived[rows] = late
    *results, sources = old.function(arrived, others) if old else (*model.function(arrived), ca.SX(0, 1))
    dead_times = DeadTimes(
        (*(f"the delay of {variable.name!r}" for variable in moved), *(old.labels if old else ())),
        ca.Function("plant", [argument, ca.vertcat(late, others)], [*results, ca.vertcat(argument[rows], sources)]),
        ca.Function("times", [argument], [stack([*(v.delay for v in moved), *([old.times(argument)] if old else [])])]),
    )
    variables = tuple(replace(v, delay=0.0) if v in moved else v for v in model.variables)
    return replace(model, variables=variables, dead_times=dead_times)


def patterns(model: Model) -> list[Array]:
    """What the derivatives, residuals, outputs and sources each hold of [the argument, the delayed signals].

    It follows the operations, and not the Jacobian, which would miss a comparison.
    """
    assert model.dead_times is not None
    both = ca.SX.sym("w", model.size + len(model.dead_times.labels))
    function = ca.Function(
        "both", [both], model.dead_times.function(*ca.vertsplit(both, [0, model.size, both.numel()]))
    )
    own = [1 << i for i in range(both.numel())]
    held = tape.replay(function, own, lambda _: 0, lambda _, operands: reduce(operator.or_, operands))
    return [np.array([[bool(bits & bit) for bit in own] for bits in part], bool).reshape(-1, len(own)) for part in held]


def matching(model: Model) -> Array:
    """An equation for each algebraic variable that settles it without looking at its past."""
    pattern = sparse.csr_matrix(patterns(model)[1][:, model.span["algebraic"]])
    owners = maximum_bipartite_matching(pattern) if pattern.shape[0] else np.zeros(0, int)
    if (owners < 0).any():
        raise InputError(
            f"The algebraic equations settle {model.names('algebraic')[owners.argmin()]!r} only through a dead time, "
            "which would need the future. Write its equation with the delay on the other side."
        )
    return owners


def check_range(model: Model, ends: Mapping[str, Sequence[float]], varying: Collection[str]) -> None:
    """Check that each dead time is constant in a run, bounded and not negative, at all `ends` of its parameters."""
    if model.dead_times is None:
        return
    argument = ca.SX.sym("w", model.size)
    rows = {symbol.element_hash(): row for row, symbol in enumerate(argument.elements())}
    for label, time in zip(model.dead_times.labels, model.dead_times.times(argument).elements(), strict=True):
        names = [model.variables[rows[symbol.element_hash()]].name for symbol in ca.symvar(time)]
        if changing := [name for name in names if name in varying]:
            raise InputError(
                f"{changing[0]!r} sets the dead time of {label}, so it cannot change during a run. "
                "Give it a distribution, which is drawn once for each run."
            )
        names, function = [name for name in names if name in ends], ca.Function("time", [argument], [time])
        for corner in itertools.product(*(ends[name] for name in names)):
            point = model.defaults()
            point[[model.index[name] for name in names]] = corner
            if not 0 <= (value := float(function(point))) < math.inf:
                where = " and ".join(f"{name} = {end:g}" for name, end in zip(names, corner, strict=True))
                raise InputError(
                    f"The dead time of {label} can be {'negative' if value < 0 else 'unbounded'}: it is {value:g} at "
                    f"{where}. Keep it between zero and a largest value, with a Range or a bounded distribution such "
                    "as scipy.stats.uniform or truncnorm."
                )


def opened(model: Model, terms: int) -> Model:
    """An ordinary plant in which each delayed signal is given, as a polynomial in the time on a clock.

    Its variables are [states, clock, the model's other arguments, the clock's pace, coefficients, outputs, sources].
    Signal j is Σₖ coefficients[j × terms + k] × clockᵏ, or its source if its dead time is zero.
    """
    assert model.dead_times is not None
    count, states = len(model.dead_times.labels), model.span["state"].stop
    argument, clock, pace = ca.SX.sym("w", model.size), ca.SX.sym("clock"), ca.SX.sym("pace")
    coefficients = ca.SX.sym("coefficients", terms, count)
    polynomials = coefficients[-1, :]
    for k in reversed(range(terms - 1)):
        polynomials = coefficients[k, :] + clock * polynomials

    symbols, times = ca.SX.sym("delayed", count), model.dead_times.times(argument)
    *results, sources = model.dead_times.function(argument, symbols)
    signals = [
        polynomials[j] if times[j].is_constant() else ca.if_else(times[j] > 0, polynomials[j], sources[j])
        for j in range(count)
    ]
    results = rewriting.resolved(symbols.elements(), signals, [*results, sources])
    rates, residuals, outputs, sources = results
    whole = ca.vertcat(
        take(argument, slice(states)), clock, take(argument, slice(states, None)), pace, ca.vec(coefficients)
    )
    function = ca.Function("opened", [whole], [ca.vertcat(rates, pace), residuals, ca.vertcat(outputs, sources)])
    variables = (
        *model.variables[:states],
        Variable("\0clock", "state"),
        *model.variables[states : model.size],
        Variable("\0pace", "parameter", 1.0),
        *(Variable(f"\0coefficient {i}", "parameter") for i in range(terms * count)),
        *model.variables[model.size :],
        *(Variable(f"\0source {j}", "output") for j in range(count)),
    )
    return Model(model.name, model.time_unit, variables, function)
