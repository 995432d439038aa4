"""The stability of the linearised closed loop."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dgesdd, dtrtri

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.linear import spectrum
from sdc.simulation.protocol import Controller, Feedback, OperatingPoint, listed

UNSTABLE = "unstable loop"
#: An effect within one sample that is smaller than this, relative to the variables' sizes, is round-off.
ROUND_OFF = 1e-13


@dataclass(frozen=True, eq=False)
class Stability:
    """`neutral` eigenvalues are at exactly 1 by the loop's structure, and `radius` bounds the others."""

    eigenvalues: Array
    neutral: int
    radius: float

    @property
    def stable(self) -> bool:
        return self.radius < 1 - 1e-12


class LinearLoop(NamedTuple):
    """x⁺ = A x, with the `inputs` and the `readings` in terms of x. Each has a first axis for the sensors' cycle.

    x is the operating point's state, then the law's, then any readings that are held from one sample to the next.
    """

    A: Array
    inputs: Array
    readings: Array
    fresh: Array


def linear_loop(point: OperatingPoint, controller: Controller, law: Feedback) -> LinearLoop:
    rows, fresh = point.cycle([*controller.outputs, *listed(controller, "sensors")])
    size, held = len(point.A), np.flatnonzero(~fresh.all(axis=0))
    own = slice(size, size + law.A.shape[-1])
    seen = np.zeros((*fresh.shape, own.stop + len(held)))
    seen[:, :, :size] = rows[:, :, :size]
    for column, i in enumerate(held, own.stop):
        seen[:, i, column] = ~fresh[:, i]
    inputs = law.D @ seen
    inputs[:, :, own] += law.C
    matrices = np.concatenate([point.B @ inputs, law.B @ seen, seen[:, held]], axis=1)
    matrices[:, :size, :size] += point.A
    matrices[:, own, own] += law.A
    return LinearLoop(matrices, inputs, seen, fresh)


def monodromy(matrices: Array) -> Array:
    """The state matrix over a whole cycle."""
    return reduce(lambda earlier, later: later @ earlier, matrices)


def loop_matrix(point: OperatingPoint, controller: Controller, law: Feedback) -> Array:
    """The state matrix of the plant under this law, over one sample or one cycle of the sensors."""
    return monodromy(linear_loop(point, controller, law).A)


def analyse(point: OperatingPoint, controller: Controller, law: Feedback) -> Stability:
    """Where the sensors have a cycle, the eigenvalues are those of one sample: roots of the Floquet multipliers."""
    matrices = linear_loop(point, controller, law).A
    matrix, period = monodromy(matrices), len(matrices)
    if not np.isfinite(matrix).all():
        raise SolverError("The closed loop overflows within one sample. Shorten the sample time.", UNSTABLE)
    eigenvalues = spectrum.eigenvalues(matrix)
    if period > 1:
        eigenvalues **= 1 / period
    if (neutral := law.neutral) is None:
        regulated = [controller.outputs[i] for i in law.regulated]
        neutral = len(law.integrating) - gain_rank(point, regulated, law.integrating)
    if not controller.inputs:  # nothing is there to hold an integrator
        neutral = int((np.abs(eigenvalues - 1) < 1e-8).sum())
    others = eigenvalues[np.argsort(np.abs(eigenvalues - 1))[neutral:]]
    return Stability(eigenvalues, neutral, float(np.abs(others).max(initial=0)))


def instability(point: OperatingPoint, controller: Controller, verdict: Stability) -> SolverError:
    """Why a loop that is not stable is refused, and the cure."""
    if controller.inputs:
        stated = any(getattr(loop, "action", None) for loop in getattr(controller, "loops", ()))
        return SolverError(
            f"The linearised loop is unstable: it has an eigenvalue of size {verdict.radius:.6g}. "
            f"{'Check each stated action=, change' if stated else 'Change'} the tuning, shorten the sample time, "
            "or control the variable that drifts.",
            UNSTABLE,
        )
    if verdict.radius > 1 + 1e-9:
        time = f"{point.sample_time * math.log(2) / math.log(verdict.radius):.3g} {point.scenario.time_unit}".strip()
        fault = f"is unstable at this steady state: a small deviation doubles in a time of {time}"
    else:
        fault = "does not return to this steady state: it has a mode with no damping"
    return SolverError(
        f"With controller=None the plant {fault}. So it cannot be run there without control. "
        "Give it a controller, or choose a stable operating point. simulate() shows how a run leaves this one.",
        UNSTABLE,
    )


def gain_rank(point: OperatingPoint, outputs: Sequence[str], inputs: Sequence[int]) -> int:
    """The rank of the steady-state gain, taken from the system matrix so that it exists for integrators too."""
    size, columns, rows = len(point.A), list(inputs), point.rows(outputs)
    if not rows or not columns:
        return 0
    system = np.zeros((size + len(outputs), size + len(columns)))
    system[:size, :size], system[:size, size:] = point.A - np.eye(size), point.B[:, columns]
    system[size:, :size] = point.C[rows]
    scale = point.state_scale
    sizes = np.concatenate([scale, point.scale[rows]]), np.concatenate([scale, scale[point.states :][columns]])
    return min(max(rank(without_round_off(system, *sizes)) - size, 0), len(columns))


def without_round_off(matrix: Array, rows: Array, columns: Array) -> Array:
    """Clear the entries that are round-off, given the sizes of the variables in the rows and in the columns."""
    return np.where(np.abs(matrix) * columns > ROUND_OFF * rows[:, None], matrix, 0.0)


def rank(matrix: Array) -> int:
    """A matrix's rank, whatever the units of its rows and columns. That scales round-off up too, so clear it first."""
    for _ in range(3):
        size = np.abs(matrix)
        matrix = matrix / np.sqrt(np.outer(size.max(axis=1), size.max(axis=0)) + 1e-300)
    if (most := min(matrix.shape)) > spectrum.SMALL:  # QR is several times as quick, and can show that the rank is full
        factor = dgeqrf(matrix if len(matrix) > most else matrix.T, lwork=32 * most)[0]
        inverse, singular = dtrtri(factor[:most])
        if not singular and np.linalg.norm(np.triu(inverse)) < 1e10:
            return most
    return int((dgesdd(matrix, compute_uv=0)[1] > 1e-10).sum())


def steady_gain(point: OperatingPoint, outputs: Sequence[str]) -> Array | None:
    """The outputs' steady change for each input's, unless the plant integrates."""
    if point.integrates():
        return None
    return point.C[point.rows(outputs)] @ np.linalg.solve(np.eye(len(point.A)) - point.A, point.B)


def relative_gain(gain: Array) -> Array:
    """The relative gain array of a regular square gain."""
    return gain * np.linalg.inv(gain).T
