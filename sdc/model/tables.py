"""Lookup tables as plain arithmetic, which every engine and solver can run and differentiate.

Through the points (pᵢ, vᵢ), with tᵢ the share of segment i that x has passed,

    tᵢ = (min(max(x, pᵢ), pᵢ₊₁) − pᵢ) / (pᵢ₊₁ − pᵢ)          table(x) = Σ vᵢ (tᵢ₋₁ − tᵢ),    t₋₁ = 1,  tₙ = 0.

At a point and beyond the ends every share is exactly 0 or 1, so one value is picked and no rounding is left over from
the others. Level segments are left out, so the same holds along them. There is no search and no branch, so a vector of
runs takes it at once. At a point itself the derivative is the mean of the slopes on either side.

min and max drop a NaN, so a term is added that is zero for any number, even an infinite one, and NaN for NaN.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from sdc import checks
from sdc.errors import InputError


def checked_points(points: Any, count: int) -> list[float]:
    """Check for `count` increasing numbers."""
    points = points.elements() if isinstance(points, ca.DM) else points
    points = [checks.number(p, "Each point of a table") for p in checks.sequence(points, "A table's points")]
    if len(points) != count or count < 2:
        raise InputError(
            f"A table has {len(points)} points and {count} values. Give one value for each point, and two or more."
        )
    for before, after in itertools.pairwise(points):
        if after <= before:
            raise InputError(
                f"A table's points must increase, but {after:g} follows {before:g}. Sort them, and keep each once."
            )
    return points


def piecewise_linear(x: ca.SX, points: Sequence[float], values: Sequence[Any], extrapolate: bool = False) -> ca.SX:
    """The table at `x`. Beyond its ends it is flat, or else goes on along its first and last segments."""
    last = len(points) - 2
    total = _zero_or_nan(x)
    reached = ca.SX(1)  # the share of the latest segment that is not level
    for i, (low, high) in enumerate(itertools.pairwise(points)):
        if ca.is_equal(ca.SX(values[i]), ca.SX(values[i + 1]), 2):
            continue
        within = x if extrapolate and i == 0 else ca.fmax(x, low)
        within = within if extrapolate and i == last else ca.fmin(within, high)
        passed = (within - low) / (high - low)
        total = total + values[i] * (reached - passed)
        reached = passed
    return total + values[-1] * reached


def _zero_or_nan(x: ca.SX) -> ca.SX:
    """CasADi would simplify 0 × x and x − x to zero. `rewriting.for_numbers` takes this term out again."""
    sign = ca.sign(x)
    return ca.floor(sign) - sign


def interpolant(function: ca.Function, point: Sequence[ca.SX]) -> list[ca.SX] | None:
    """The results of a linear `casadi.interpolant` of any dimension as arithmetic, or None for another function."""
    grid = _grid(function)
    if grid is None:
        return None
    corners = np.array(list(itertools.product(*grid))).T
    values = function.map(corners.shape[1])(corners).full().reshape(-1, *map(len, grid))

    def along(axis: int, part: Any) -> Any:
        if axis == len(grid):
            return float(part)
        return piecewise_linear(point[axis], grid[axis], [along(axis + 1, each) for each in part], extrapolate=True)

    return [along(0, part) for part in values]


def _grid(function: ca.Function) -> list[list[float]] | None:
    """The points along each axis. CasADi shows them nowhere but in the C code that it generates."""
    if function.class_name() != "LinearInterpolant" or function.n_in() != 1:
        return None
    generator = ca.CodeGenerator("table")
    generator.add(function)
    code = generator.dump()
    call = re.search(r"casadi_interpn\(res\[0\], *\d+, *(\w+), *(\w+),", code)
    arrays = [re.search(rf"\b{name}\[\d+\] *=\s*{{([^}}]*)}}", code) for name in (call.groups() if call else ())]
    found = [[float(number) for number in array[1].split(",")] for array in arrays if array]
    if len(found) != 2:
        return None
    return [found[0][int(start) : int(stop)] for start, stop in itertools.pairwise(found[1])]
