"""The stability of the linearised closed loop."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg.lapack import dgecon, dgeqrf, dgesdd, dgetrf, dtrtri

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.linear import cycles, spectrum
from sdc.simulation.linear.assembly import state_matrices
from sdc.simulation.protocol import Controller, Feedback, OperatingPoint

UNSTABLE = "unstable loop"
#: An effect within one sample that is smaller than this, relative to the variables' sizes, is round-off.
ROUND_OFF = 1e-13
#: A mode that changes by less than this over a cycle stands still. Round-off moves a double integrator's by 10⁻⁸.
STILL = 1e-7


@dataclass(frozen=True, eq=False)
class Stability:
    """`neutral` eigenvalues are at exactly 1 by the loop's structure, and `radius` bounds the others.

    `overrides` has the same for each loop that a selector passes over at the steady state, were it in control.
    `products` counts the matrix products in the loop's cycle.
    """

    eigenvalues: Array
    neutral: int
    radius: float
    overrides: Mapping[str, "Stability"] = field(default_factory=dict)
    products: int = 0

    @property
    def stable(self) -> bool:
        return self.radius < 1 - 1e-12 and all(each.stable for each in self.overrides.values())

    @property
    def marginal(self) -> bool:
        """Whether its slowest mode neither grows nor dies out, or that of an override."""
        return abs(self.radius - 1) < STILL or any(each.marginal for each in self.overrides.values())


def loop_matrix(point: OperatingPoint, controller: Controller, law: Feedback) -> Array:
    """The state matrix of the plant under this law, over one sample or one cycle."""
    return cycles.monodromy(*state_matrices(point, controller, law))


def analyse(point: OperatingPoint, controller: Controller, law: Feedback, overriding: bool = False) -> Stability:
    """Where the loop has a cycle, the eigenvalues are those of one sample: roots of the Floquet multipliers.

    An integrator may drift if nothing is there to hold it: in open loop, or where a law that is `overriding` has
    taken its input away.
    """
    matrices, stretches = state_matrices(point, controller, law)
    samples = cycles.samples_in(stretches)
    matrix = cycles.monodromy(matrices, stretches)
    if not np.isfinite(matrix).all():
        if samples > 1:
            cure = "Check each stated action=, or change the tuning."
            raise SolverError(f"The linearised loop is so unstable that it overflows in one cycle. {cure}", UNSTABLE)
        raise SolverError("The closed loop overflows within one sample. Shorten the sample time.", UNSTABLE)
    multipliers = spectrum.eigenvalues(matrix)
    eigenvalues = multipliers ** (1 / samples) if samples > 1 else multipliers
    if not controller.inputs:
        neutral = int((np.abs(eigenvalues - 1) < 1e-8).sum())
    elif overriding:
        neutral = int((np.abs(multipliers - 1) < STILL).sum())
    elif law.neutral is None:
        regulated = [controller.outputs[i] for i in law.regulated]
        neutral = len(law.integrating) - gain_rank(point, regulated, law.integrating)
    else:
        neutral = law.neutral
    others = eigenvalues[np.argsort(np.abs(eigenvalues - 1))[neutral:]]
    radius = float(np.abs(others).max(initial=0))
    return Stability(eigenvalues, neutral, radius, products=cycles.joins(stretches))


def instability(point: OperatingPoint, controller: Controller, verdict: Stability) -> SolverError:
    """Why a loop that is not stable is refused, and the cure."""
    for name, own in verdict.overrides.items():
        if verdict.radius < 1 and not own.stable:
            return SolverError(
                f"The linearised loop is unstable whenever the selector picks the loop {name!r}: it then has an "
                f"eigenvalue of size {own.radius:.6g}. Check that loop's action=, or change its tuning. If the plant "
                "is unstable without the loop that this one replaces, put the override on another input.",
                UNSTABLE,
            )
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
    if min(matrix.shape) > spectrum.SMALL and _is_clearly_of_full_rank(matrix):
        return min(matrix.shape)
    return int((dgesdd(matrix, compute_uv=0)[1] > 1e-10).sum())


def _is_clearly_of_full_rank(matrix: Array) -> bool:
    """A triangular factor shows that several times as quickly as the singular values do."""
    size = min(matrix.shape)
    if max(matrix.shape) == size:
        factors, _, singular = dgetrf(matrix)
        return not singular and dgecon(factors, 1.0)[0] > 1e-9 * math.sqrt(size)
    factor = dgeqrf(matrix if len(matrix) > size else matrix.T, lwork=32 * size)[0]
    inverse, singular = dtrtri(factor[:size])
    return not singular and bool(np.linalg.norm(np.triu(inverse)) < 1e10)


def steady_gain(point: OperatingPoint, outputs: Sequence[str]) -> Array | None:
    """The outputs' steady change for each input's, unless the plant integrates."""
    if point.integrates():
        return None
    return point.C[point.rows(outputs)] @ np.linalg.solve(np.eye(len(point.A)) - point.A, point.B)


def relative_gain(gain: Array) -> Array:
    """The relative gain array of a regular square gain."""
    return gain * np.linalg.inv(gain).T
