"""Integrating a vector of runs over the pieces of a sample, by the machine code of their `Dynamics`."""

import math
from typing import Any, NamedTuple

from controllers.nmpc.compiled.lanes import anywhere, everywhere, part, where
from controllers.nmpc.compiled.packing import Integers, Reals, Vectors, after, clear, copy, run, spread

MOST_NEWTON_STEPS = 50


class Addresses(NamedTuple):
    """Of the code for a substep or a reading. Without algebraic variables `settling` is zero."""

    settling: int
    values: int
    slopes: int


class Stepper(NamedTuple):
    """The tables from `state` to `slopes` are the block that the code works on, in the order of `dynamics.Rows`.

    `slopes` has so many `columns`: the states, and then the held values that are varied.
    """

    states: int
    algebraics: int
    columns: int
    stages: int
    pieces: int
    substep: Addresses
    reading: Addresses
    substeps: Integers
    lengths: Reals
    ages: Integers
    fits: Reals
    read_entries: int
    read_pattern: Integers
    constant_count: int
    constant_values: Reals
    state: Vectors
    held: Vectors
    constants: Vectors
    length: Vectors
    algebraic: Vectors
    moving: Vectors
    values: Vectors
    read_slopes: Vectors
    slopes: Vectors
    start: Vectors
    change: Vectors


@part
def set_constants(stepper: Stepper) -> None:
    spread(stepper.constants, stepper.constant_values, stepper.constant_count)


@part
def advance(stepper: Stepper, piece: int, with_slopes: bool, slopes: Vectors) -> None:
    """Take `state` over a piece, under `held`. `slopes` may get those of the states at its end."""
    states = stepper.states
    copy(stepper.start, stepper.state, states)
    stepper.length[0] = stepper.lengths[piece]
    if with_slopes:
        clear(stepper.slopes, states * stepper.columns)
    for _ in range(stepper.substeps[piece]):
        if stepper.algebraics:
            _settle_stages(stepper)
        run(stepper.substep.slopes if with_slopes else stepper.substep.values, stepper.state)
        if stepper.algebraics:
            last = (stepper.stages - 1) * stepper.algebraics
            copy(stepper.algebraic, after(stepper.algebraic, last), stepper.algebraics)

    fit = after(stepper.fits, piece * states)
    for i in range(states):
        stepper.change[i] = stepper.state[i] - stepper.start[i]
    for i in range(states):
        total = everywhere(0.0)
        for j in range(states):
            total += fit[i, j] * stepper.change[j]
        stepper.state[i] = stepper.start[i] + total
    if with_slopes:
        multiply(slopes, fit, stepper.slopes, states, stepper.columns)
        for i in range(states):
            slopes[i, i] += 1.0


@part
def read(stepper: Stepper, with_slopes: bool) -> None:
    """Work out `values` at `state`, under `held`."""
    if stepper.algebraics:
        _settle(stepper, stepper.reading.settling)
    run(stepper.reading.slopes if with_slopes else stepper.reading.values, stepper.state)


@part
def multiply(product: Vectors, square: Any, right: Vectors, size: int, columns: int) -> None:
    """The first `columns` of a product with the first `size` of `square`.

    Two rows by three columns are summed at once, which halves the loads. At an edge, some are worked out twice.
    """
    for block in range(0, columns, 3):
        last = min(block + 2, columns - 1)
        middle = max(last - 1, 0)
        first = max(last - 2, 0)
        for upper in range(0, size, 2):
            lower = min(upper + 1, size - 1)
            a = b = c = d = e = f = everywhere(0.0)
            for j in range(size):
                a += square[upper, j] * right[j, first]
                b += square[upper, j] * right[j, middle]
                c += square[upper, j] * right[j, last]
                d += square[lower, j] * right[j, first]
                e += square[lower, j] * right[j, middle]
                f += square[lower, j] * right[j, last]
            product[upper, first] = a
            product[upper, middle] = b
            product[upper, last] = c
            product[lower, first] = d
            product[lower, middle] = e
            product[lower, last] = f


@part
def _settle_stages(stepper: Stepper) -> None:
    """All stages start from the algebraic variables of the first."""
    for i in range(stepper.algebraics, stepper.stages * stepper.algebraics):
        stepper.algebraic[i] = stepper.algebraic[i - stepper.algebraics]
    _settle(stepper, stepper.substep.settling)


@part
def _settle(stepper: Stepper, newton_step: int) -> None:
    """A run in which Newton's method does not converge loses its algebraic variables, and so all that follows."""
    for _ in range(MOST_NEWTON_STEPS):
        run(newton_step, stepper.state)
        if not anywhere(stepper.moving[0] > 0.0):
            return
    for i in range(stepper.stages * stepper.algebraics):
        stepper.algebraic[i] = where(stepper.moving[0] > 0.0, math.nan, stepper.algebraic[i])
