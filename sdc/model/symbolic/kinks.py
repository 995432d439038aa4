"""Kinks and switches in a plant's equations: rounding them off, and the slope on one.

A steady state may lie exactly on a kink, and stay there as the parameters change: the equal layers of a settler do.
Round-off then decides which side's derivative a Jacobian holds, and some of those mixtures are singular or unstable.

fmin, fmax and fabs are each |gap| plus something smooth, and |gap| becomes √(gap² + w²) (Chen, Harker, Kanzow and
Smale). The two sides of an if_else are blended where |gap| < w. Each w is `width` times the size of the two things that
are compared, so it has their unit, and a guard such as fmax(x, 0) is left as it is.
"""

from collections.abc import Callable
from functools import cache

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.symbolic.rewriting import operations, rebuilt, same

_CORNERS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}
#: A bound or a threshold is one kink alone, and is rounded less than two moving quantities that can chatter.
_FIXED = 0.2
#: Within this share of the variables' sizes, a point is on a kink. Steady states are a hundred times as accurate.
ON_KINK = 1e-7


def has_kinks(function: ca.Function) -> bool:
    return bool(operations(function) & {*_CORNERS, ca.OP_IF_ELSE_ZERO})


def rounded(function: ca.Function, arguments: list[ca.SX], width: ca.SX) -> list[ca.SX]:
    """An SX function's results, which become its own as the positive `width` goes to zero."""
    blended: dict[int, tuple[ca.SX, ca.SX, ca.SX]] = {}  # by the hash of each: itself, its condition and its value

    def rule(operation: int, operands: list[ca.SX], _: bool) -> ca.SX:
        if operation in _CORNERS:
            return _corner(operation, operands, width)
        if operation == ca.OP_IF_ELSE_ZERO:
            result = _blend(operands[0], operands[1], width)
            blended[result.element_hash()] = result, operands[0], operands[1]
            return result
        if operation == ca.OP_ADD and all(each.element_hash() in blended for each in operands):
            sides = [blended[each.element_hash()][1:] for each in operands]
            if (corner := _as_corner(*sides)) is not None:
                return _corner(corner, [value for _, value in sides], width)
        return same(operation, operands)

    return rebuilt(function, arguments, rule)


def sides(
    jacobian: Callable[[Array], Array], point: Array, moving: int, within: float = ON_KINK
) -> tuple[Array, Array] | None:
    """The Jacobians on either side of the kinks that a point lies on. None if it lies on none.

    Its first `moving` entries are nudged one way and then the other, which puts each kink once on each side. They must
    be the Jacobian's first columns.
    """
    nudge = np.zeros(len(point))
    nudge[:moving] = within * _direction(moving) * point[:moving]
    one, other = np.array(jacobian(point + nudge)), jacobian(point - nudge)
    # Each row's change is set against its terms, since one entry may pass smoothly through zero.
    sizes = np.abs(point[:moving])
    change, terms = (np.abs(each[:, :moving]) @ sizes for each in (one - other, one))
    return (one, np.array(other)) if (change > 1e3 * within * terms).any() else None


@cache
def _direction(size: int) -> Array:
    """No two entries are alike, so that no two equal variables stay equal."""
    return np.random.default_rng(0).permutation(np.linspace(1, 10, size))


def _reach(first: ca.SX, second: ca.SX, width: ca.SX) -> ca.SX | None:
    """w for a comparison of these two. None for one with zero, unless the other is itself a difference."""
    if first.is_zero() or second.is_zero():
        gap = second if first.is_zero() else first
        return _reach(gap.dep(0), gap.dep(1), width) if gap.is_op(ca.OP_SUB) else None
    share = _FIXED if first.is_constant() or second.is_constant() else 1.0
    return share * width * (ca.fabs(first) + ca.fabs(second))


def _corner(operation: int, operands: list[ca.SX], width: ca.SX) -> ca.SX:
    first, second = (*operands, ca.SX(0))[:2]
    if (reach := _reach(first, second, width)) is None:
        return same(operation, operands)
    size = ca.sqrt((first - second) ** 2 + reach**2 + 1e-300)
    return size if operation == ca.OP_FABS else (first + second + (size if operation == ca.OP_FMAX else -size)) / 2


def _compared(condition: ca.SX) -> tuple[ca.SX, ca.SX] | None:
    """The lesser and the greater where a condition holds, if it is a comparison."""
    if condition.is_op(ca.OP_NOT):
        pair = _compared(condition.dep(0))
        return pair and (pair[1], pair[0])
    return (condition.dep(0), condition.dep(1)) if condition.is_op(ca.OP_LT) or condition.is_op(ca.OP_LE) else None


def _blend(condition: ca.SX, value: ca.SX, width: ca.SX) -> ca.SX:
    """The value fades in over the band, except where it is not defined there."""
    exact, pair = same(ca.OP_IF_ELSE_ZERO, [condition, value]), _compared(condition)
    if pair is None or (reach := _reach(*pair, width)) is None:
        return exact
    place = (pair[1] - pair[0]) / (reach + 1e-150)
    within = ca.logic_and(ca.fabs(place) < 1, ca.fabs(value) < np.inf)
    return exact + same(ca.OP_IF_ELSE_ZERO, [within, (0.5 + place * (3 - place**2) / 4 - condition) * value])


def _as_corner(one: tuple[ca.SX, ca.SX], other: tuple[ca.SX, ca.SX]) -> int | None:
    """fmin or fmax, if two (condition, value) are that written as an if_else. A blend of those would overshoot."""
    first, second = _compared(one[0]), _compared(other[0])
    if first is None or second is None or not all(map(ca.is_equal, first, second[::-1])):
        return None
    for operation, values in ((ca.OP_FMIN, (one[1], other[1])), (ca.OP_FMAX, (other[1], one[1]))):
        if all(map(ca.is_equal, first, values)):
            return operation
    return None
