"""An FMU's directional derivatives of any order, by central differences.

Its own directional derivatives would cover neither its parameters nor its local variables, nor any higher order.
The point and the directions lie in the record's `point`, and the result goes to its `values`.

A step is a share of its variable's size, which is too long where the equations bend within it: for a small difference
between two high pressures, for a trace with no nominal value, or beside a kink. So a first derivative that is wanted
for itself, and not only for the iterations within a run, is taken with shorter and shorter steps until two agree.
"""

import math
from typing import Any

from numba import types

from sdc.model.importing.fmu.instances import ROUND_OFF, evaluate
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
#: Each refinement divides the step by SHORTENING. Two slopes agree if they differ by the share AGREEMENT.
SHORTENING = 8
MOST_REFINEMENTS = 6
AGREEMENT = 1e-4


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


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE, WHOLE, types.float64, WHOLE))
def _difference(fmu: Any, instance: Any, wanted: int, column: int, step: float, slopes: int) -> bool:
    width = _beside(fmu, instance, wanted, column, step, fmu.above)
    width -= _beside(fmu, instance, wanted, column, -step, fmu.below)
    if not width > 0:
        return False
    for row in range(fmu.rows):
        numbers_at(slopes)[row] = (numbers_at(fmu.above)[row] - numbers_at(fmu.below)[row]) / width
    return True


@kernel(types.void(FMU_TYPE, INSTANCE_TYPE, WHOLE, WHOLE, types.float64))
def _refine(fmu: Any, instance: Any, wanted: int, column: int, step: float) -> None:
    """Replace each of the `slopes` by the first that a shorter step confirms. If none does, it is noise, and stays."""
    slopes = numbers_at(fmu.slopes)
    coarse = numbers_at(fmu.coarse)  # zero for a row that needs no more
    fine = numbers_at(fmu.fine)
    pending = False
    for row in range(fmu.rows):
        significant = abs(slopes[row]) * step > ROUND_OFF * numbers_at(fmu.floors)[row]
        coarse[row] = slopes[row] if significant else 0.0
        pending |= significant
    for _ in range(MOST_REFINEMENTS):
        step /= SHORTENING
        if not pending or not _difference(fmu, instance, wanted, column, step, fmu.fine):
            return
        pending = False
        for row in range(fmu.rows):
            if abs(fine[row] - coarse[row]) < AGREEMENT * abs(coarse[row]):
                slopes[row] = coarse[row]
                coarse[row] = 0.0
            elif coarse[row] != 0:
                coarse[row] = fine[row]
                pending = True


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE, types.boolean))
def first_derivative(fmu: Any, instance: Any, wanted: int, refined: bool) -> bool:
    """Each column has its own step, so that no variable's unit affects the accuracy of another's slope."""
    values = numbers_at(fmu.values)
    for row in range(fmu.rows):
        values[row] = 0.0
    for column in range(fmu.columns):
        weight = numbers_at(fmu.point)[fmu.columns + column]
        if weight == 0:
            continue
        step = EPSILON ** (1 / 3) * _reach(fmu, column)
        if not _difference(fmu, instance, wanted, column, step, fmu.slopes):
            return False
        if refined:
            _refine(fmu, instance, wanted, column, step)
        for row in range(fmu.rows):
            values[row] += weight * numbers_at(fmu.slopes)[row]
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
