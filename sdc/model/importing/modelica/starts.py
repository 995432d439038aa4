"""Which of a Modelica model's start values count for most, as guesses for the plant's states and algebraic variables.

First come those that are fixed, then those of the states and algebraic variables themselves, then those of other
variables, and last those that come with a type. Among variables that are simply equal, the start value that is given
nearest to the top of the model wins, as the specification says.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from itertools import groupby
from typing import Any

import casadi as ca
from scipy.cluster.hierarchy import DisjointSet

from sdc.model.importing.guessing import Guesser, Unknown
from sdc.model.importing.modelica.instances import Scalar
from sdc.model.vectors import stack

Attributes = Mapping[Scalar, Mapping[str, Any]]


def guess(
    residuals: Sequence[ca.SX],
    variables: Sequence[Scalar],
    attributes: Attributes,
    known: Mapping[Scalar, float],
    states: Collection[Scalar],
    kept: Collection[Scalar],
) -> dict[Scalar, float]:
    """Guesses for those `kept` variables that can be given a better one than their own.

    `known` are the values of the parameters, and of the inputs that have one. Other inputs are among the `variables`.
    """
    started = [each for each in variables if "start" in attributes[each]]
    settled = [each for each in started if each in states and not _is_typical(each, attributes)]
    if not kept or (len(settled) == len(started)) or (set(started) <= set(kept) and len(settled) == len(states)):
        return {}
    numbers = {scalar: j for j, scalar in enumerate(variables)}
    algebraic = _find_algebraic(residuals, variables, known)
    unknowns = [_describe(scalar, attributes[scalar]) for scalar in variables]
    guesser = Guesser(algebraic, unknowns, {numbers[s] for s in states}, {numbers[s] for s in kept})
    equal = _find_equal(algebraic, variables)
    with_own_start = {equal[each] for each in started if each in kept and not _is_typical(each, attributes)}

    def rank(scalar: Scalar) -> tuple[bool, bool, bool, int, bool]:
        typical = _is_typical(scalar, attributes)
        near = scalar in kept or equal[scalar] in with_own_start
        return typical, not attributes[scalar].get("fixed"), not near, _depth(scalar), scalar not in states

    for _, group in groupby(sorted(started, key=rank), lambda scalar: rank(scalar)[:2]):
        for scalar in group:
            guesser.start(numbers[scalar], attributes[scalar]["start"])
        guesser.solve_coupled()
    guesser.assume_others([numbers[each] for each in sorted(variables, key=lambda s: s.name) if each.is_input])
    return {variables[j]: value for j, value in guesser.guesses().items() if variables[j] in kept}


def _is_typical(scalar: Scalar, attributes: Attributes) -> bool:
    binding = scalar.attributes.get("start")
    return bool(binding and binding.typical and not attributes[scalar].get("fixed"))


def _depth(scalar: Scalar) -> int:
    """How many components deep its start value is given."""
    binding = scalar.attributes.get("start")
    depth = 0
    instance = binding.scope.instance if binding else None
    while instance is not None and instance.parent is not None:
        instance = instance.parent
        depth += 1
    return depth


def _describe(scalar: Scalar, given: Mapping[str, Any]) -> Unknown:
    low = given.get("min", -math.inf)
    high = given.get("max", math.inf)
    return Unknown(scalar.symbol, min(max(given.get("start", given.get("nominal", 1.0)), low), high), (low, high))


def _find_algebraic(
    residuals: Sequence[ca.SX], variables: Sequence[Scalar], known: Mapping[Scalar, float]
) -> list[ca.SX]:
    """The equations that hold nothing but variables, once the known values are put in."""
    allowed = {scalar.symbol.element_hash() for scalar in (*variables, *known)}
    chosen = [each for each in residuals if all(symbol.element_hash() in allowed for symbol in ca.symvar(each))]
    values = stack([ca.SX(value) for value in known.values()])
    return ca.substitute(stack(chosen), stack([scalar.symbol for scalar in known]), values).elements()


def _find_equal(residuals: Sequence[ca.SX], variables: Sequence[Scalar]) -> DisjointSet:
    """The sets of variables that are tied by a = b or a + b = 0."""
    by_symbol = {scalar.symbol.element_hash(): scalar for scalar in variables}
    sets = DisjointSet(variables)
    for residual in residuals:
        if residual.is_op(ca.OP_SUB) or residual.is_op(ca.OP_ADD):
            sides = [by_symbol.get(residual.dep(i).element_hash()) for i in (0, 1)]
            if all(sides):
                sets.merge(*sides)
    return sets
