"""An FMU's directional derivatives of any order, by central differences.

Its own directional derivatives would cover neither its parameters nor its local variables, nor any higher order.
The point and the directions lie in the record's `point`, and the result goes to its `values`.
"""

import math
from typing import Any

from numba import types

from sdc.model.importing.fmu.instances import evaluate
from sdc.model.importing.fmu.records import (
    FMU_TYPE,
    INSTANCE_TYPE,
    WHOLE,
    numbers_at,
)
from sdc.simulation.kernels.cache import inlined, kernel

#: A variable nearer to zero than this share of its size is differenced as if it lay there.
NEAR_ZERO = 1e-2
EPSILON = 2.0**-52


@inlined
def _reach(fmu: Any, column: int) -> float:
    """What a step in one column is a share of."""
    return max(abs(numbers_at(fmu.point)[column]), NEAR_ZERO * numbers_at(fmu.sizes)[column])


@kernel(types.float64(FMU_TYPE, INSTANCE_TYPE, WHOLE, WHOLE, types.float64, WHOLE))
def _beside(fmu: Any, instance: Any, wanted: int, column: int, step: float, values: int) -> float:
    """Evaluate one step away, or at the point itself if a bound or a failure is in the way. Returns where, or NaN."""
    point = numbers_at(fmu.point)
    centre = point[column]
    low = numbers_at(fmu.lower)[column]
    high = numbers_at(fmu.upper)[column]
    moved = min(max(centre + step, low), high) if low <= centre <= high else centre + step
    for place in (moved, centre):
        point[column] = place
        done = evaluate(fmu, instance, fmu.point, wanted, values)
        point[column] = centre
        if done:
            return place
    return math.nan


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE))
def first_derivative(fmu: Any, instance: Any, wanted: int) -> bool:
    """Each column has its own step, so that no variable's unit affects the accuracy of another's slope."""
    values = numbers_at(fmu.values)
    for row in range(fmu.rows):
        values[row] = 0.0
    for column in range(fmu.columns):
        weight = numbers_at(fmu.point)[fmu.columns + column]
        if weight == 0:
            continue
        step = EPSILON ** (1 / 3) * _reach(fmu, column)
        width = _beside(fmu, instance, wanted, column, step, fmu.above)
        width -= _beside(fmu, instance, wanted, column, -step, fmu.below)
        if not width > 0:
            return False
        for row in range(fmu.rows):
            values[row] += weight * (numbers_at(fmu.above)[row] - numbers_at(fmu.below)[row]) / width
    return True


@kernel(types.boolean(FMU_TYPE, WHOLE))
def _lay_out_stencil(fmu: Any, order: int) -> bool:
    """Choose the step along each direction, and move the centre away from any bound. False if a direction is zero."""
    point = numbers_at(fmu.point)
    steps = numbers_at(fmu.steps)
    for k in range(order):
        length = 0.0
        for column in range(fmu.columns):
            length = max(length, abs(point[(k + 1) * fmu.columns + column]) / _reach(fmu, column))
        if length == 0:
            return False
        steps[k] = EPSILON ** (1 / (order + 2)) / length
    for column in range(fmu.columns):
        room = 0.0
        for k in range(order):
            room += steps[k] * abs(point[(k + 1) * fmu.columns + column])
        low = numbers_at(fmu.lower)[column]
        high = numbers_at(fmu.upper)[column]
        if low <= point[column] <= high:
            point[column] = min(max(point[column], low + room), high - room)
    return True


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE, WHOLE))
def higher_derivative(fmu: Any, instance: Any, wanted: int, order: int) -> bool:
    """A signed sum over the corners of the box that the directions span."""
    point = numbers_at(fmu.point)
    moved = numbers_at(fmu.moved)
    values = numbers_at(fmu.values)
    for row in range(fmu.rows):
        values[row] = 0.0
    if not _lay_out_stencil(fmu, order):
        return True
    for corner in range(1 << order):
        weight = 1.0
        for column in range(fmu.columns):
            moved[column] = point[column]
        for k in range(order):
            step = numbers_at(fmu.steps)[k] * (-1.0 if corner >> k & 1 else 1.0)
            weight /= 2 * step
            for column in range(fmu.columns):
                moved[column] += step * point[(k + 1) * fmu.columns + column]
        if not evaluate(fmu, instance, fmu.moved, wanted, fmu.above):
            return False
        for row in range(fmu.rows):
            values[row] += weight * numbers_at(fmu.above)[row]
    return True
