"""Which of a large stiff plant's states to integrate implicitly, and with how many substeps.

All follows from the Jacobian a, by measures that no unit changes. A state's speed is |aᵢᵢ| + Σⱼ √|aᵢⱼ aⱼᵢ|, which is
Gershgorin's bound for a matrix that scaling makes symmetric. Its growth is aᵢᵢ, where that is positive.

One choice must serve all runs of all candidates, and saturating kinetics are fastest where a state is nearly used up.
So both are the largest found at points around the steady state, at which a third of the states are up to 50 times
smaller. An implicit step cannot pass over growth, which also shows where the plant switches between branches, as a
settler's fluxes do. So growth bounds the substep, and such states stay explicit.

A poor choice costs time and not accuracy, since the substeps check themselves and the result is checked again.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model, take
from sdc.simulation.kernels import elimination

POINTS, SHRUNK, SMALLEST = 96, 1 / 3, 0.02
#: A state is implicit if its speed times the substep is above this. An explicit one is stable up to 2, and the
#: factor of 4 allows for other designs and draws.
FAST = 0.5
#: The same for being checked in each substep. A slower state would have to become ten times as fast to be unstable.
CHECKED = 0.2
#: The substep times the growth. At 1 an explicit step of a travelling front stays monotone.
GROWING = 1.0
#: Growth counts if it is met at this many points, and is at least the speed over SWITCHING. Less comes of points that
#: make no physical sense.
OFTEN, SWITCHING = 3, 3.0
ALIKE = 1.1  # a state that is hardly faster than one that must be explicit gains nothing from being implicit


class Partition(NamedTuple):
    """The method, the rows of the states that it takes implicitly and of those that it checks, and its substeps."""

    method: str
    fast: tuple[int, ...]
    checked: tuple[int, ...]
    substeps: int


class SparseJacobian(NamedTuple):
    """The Jacobian's entries as [2, entry], the function that gives them, and the operations of the derivatives."""

    entries: Array
    jacobian: ca.Function
    operations: int


def rates_jacobian(rates: ca.SX, residuals: ca.SX, x: ca.SX, z: ca.SX) -> ca.SX:
    """The Jacobian of the derivatives by the states `x`, while the algebraic variables `z` follow."""
    jacobian = ca.jacobian(rates, x)
    if z.numel():
        jacobian -= ca.jacobian(rates, z) @ ca.solve(ca.jacobian(residuals, z), ca.jacobian(residuals, x))
    return jacobian


def whole(model: Model, substeps: int = 1) -> Partition:
    """All states implicit."""
    states = tuple(range(model.span["state"].stop))
    return Partition("rosenbrock", states, states, substeps)


def cheapest(model: Model, steady: Array, step: float, most: float) -> Partition | None:
    """The partition with the fewest operations in a step, if one takes fewer than `most`."""
    speed, growth = _speeds(model, steady)
    growing = growth * SWITCHING >= speed
    found, substeps = None, max(math.ceil(growth[growing].max(initial=0.0) * step / GROWING), 1)
    while 2 * substeps * _sparse_jacobian(model).operations < most:
        fast = np.flatnonzero(speed > max(FAST * substeps / step, ALIKE * speed[growing].max(initial=0.0)))
        checked = np.flatnonzero(speed * step / substeps > CHECKED)
        partial = Partition("ros2", tuple(fast.tolist()), tuple(checked.tolist()), substeps)
        each = partial if 2 * len(fast) <= len(speed) else whole(model, substeps)
        if (cost := operations(model, each, most)) < most:
            found, most = each, cost
        substeps *= 2
    return found


def operations(model: Model, partition: Partition, most: float = math.inf) -> float:
    """Roughly those of one step. An entry of the Jacobian takes about four. Above `most` it may be infinite."""
    (rows, columns), _, rates = _sparse_jacobian(model)
    states = model.span["state"].stop
    place = np.full(states, -1)
    place[list(partition.fast)] = range(len(partition.fast))
    used = place[columns] >= 0
    inner = used & (place[rows] >= 0)
    pairs = zip(place[rows[inner]].tolist(), place[columns[inner]].tolist(), strict=True)
    _, factorising, solving = elimination.planned(len(partition.fast), pairs, most)
    evaluations, solves = (2, 2) if partition.method == "ros2" else (3, 4)
    linear = 4 * used.sum() + 2 * factorising + 2 * solves * (solving + (used & ~inner).sum() + 2 * states)
    return float(partition.substeps * (evaluations * rates + linear))


def explicit_operations(model: Model, substeps: int) -> float:
    """Those of one step by the classical Runge–Kutta method."""
    return substeps * (4 * model.function.n_instructions() + 12 * model.span["state"].stop)


@lru_cache(maxsize=16)
def _sparse_jacobian(model: Model) -> SparseJacobian:
    argument, rates, residuals, _ = model.symbols()
    jacobian = rates_jacobian(rates, residuals, *(take(argument, model.span[role]) for role in ("state", "algebraic")))
    function = ca.Function("jacobian", [argument], [ca.vertcat(ca.SX(0, 1), *jacobian.nonzeros())])
    entries = np.array(jacobian.sparsity().get_triplet(), np.int64)
    return SparseJacobian(entries, function, model.function.n_instructions())


def _speeds(model: Model, steady: Array) -> tuple[Array, Array]:
    """Each state's largest speed and growth. The points go by the states' names, and so not by their order."""
    (rows, columns), jacobian, _ = _sparse_jacobian(model)
    states, rng = model.span["state"].stop, np.random.default_rng(0)
    factors = np.where(rng.random((states, POINTS)) < SHRUNK, SMALLEST ** rng.random((states, POINTS)), 1.0)
    factors[:, 0] = 1.0
    points = np.repeat(steady[: model.size, None], POINTS, axis=1)
    points[np.argsort(model.names("state"))] *= factors
    values = np.nan_to_num(jacobian.map(POINTS)(points).full(), nan=0.0, posinf=0.0, neginf=0.0)
    where = {pair: k for k, pair in enumerate(zip(rows.tolist(), columns.tolist(), strict=True))}
    own, mirrored = np.array([(k, where[j, i]) for (i, j), k in where.items() if (j, i) in where], int).reshape(-1, 2).T
    speed, growth, diagonal = np.zeros((states, POINTS)), np.zeros(states), rows == columns
    np.add.at(speed, rows[own], np.sqrt(np.abs(values[own])) * np.sqrt(np.abs(values[mirrored])))
    growth[rows[diagonal]] = np.sort(values[diagonal], axis=1)[:, -OFTEN]
    return speed.max(axis=1), growth
