"""The discrete algebraic Riccati equation P = Aᵀ P (I + G P)⁻¹ A + Q, by the structure-preserving doubling algorithm.

After k doublings P is the Riccati recursion's value over 2ᵏ samples. So it needs no stabilising start, copes with a
singular A, and does not depend on how the states are scaled. With G = B R⁻¹ Bᵀ, P is the cost of the LQ regulator. With
Aᵀ for A and G = Cᵀ R⁻¹ C, it is the covariance of the Kalman filter's prediction. All matrices are [state, state].
"""

import math

import numpy as np
from numba import types

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.signatures import COUNT, ROWS

#: Convergence is quadratic, so a last growth of this share leaves an error of about its square.
CONVERGED = 1e-8


@kernel(ROWS(ROWS, ROWS), _nrt=True)
def _product(left: Array, right: Array) -> Array:
    """Numba takes seconds to compile array expressions, and `@` anew for each layout. So there is one of each here."""
    return np.dot(left, right)


@kernel(ROWS(ROWS), _nrt=True)
def _transposed(matrix: Array) -> Array:
    result = np.empty((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            result[i, j] = matrix[j, i]
    return result


@kernel(types.boolean(ROWS))
def _is_finite(matrix: Array) -> bool:
    finite = True
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            finite &= math.isfinite(matrix[i, j])
    return finite


@kernel(ROWS(ROWS, ROWS), _nrt=True)
def _plus_symmetric_part(matrix: Array, other: Array) -> Array:
    result = np.empty((len(matrix), len(matrix)))
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            result[i, j] = matrix[i, j] + (other[i, j] + other[j, i]) / 2
    return result


@kernel(types.Tuple((ROWS, types.boolean))(ROWS, ROWS, ROWS, COUNT, COUNT), _nrt=True)
def doubling(transition: Array, coupling: Array, solution: Array, judged: int, most: int) -> tuple[Array, bool]:
    """The last finite P of at most `most` doublings from (A, G, Q), and whether its first `judged` states converged."""
    for done in range(most):
        system = _product(coupling, solution)
        for i in range(len(system)):
            system[i, i] += 1.0
        if not _is_finite(system):
            break
        inverse = _transposed(np.linalg.inv(system).T)  # which comes by columns
        carried = _product(inverse, transition)
        flipped = _transposed(transition)
        growth = _product(_product(flipped, solution), carried)
        if not _is_finite(growth):
            break
        solution = _plus_symmetric_part(solution, growth)
        # A dead time can hide a state for as many samples as there are states.
        converged = 1 << done >= judged
        largest = 0.0
        for i in range(judged):
            largest = max(largest, solution[i, i])
        for i in range(judged):
            converged &= growth[i, i] <= CONVERGED * solution[i, i] + 1e-24 * largest
        if converged:
            return solution, True
        spread = _product(_product(_product(transition, inverse), coupling), flipped)
        coupling = _plus_symmetric_part(coupling, spread)
        transition = _product(transition, carried)
    return solution, False


def kalman_gain(A: Array, C: Array, Q: Array) -> Array:
    """The gain of `steady_filter`."""
    return steady_filter(A, C, Q)[0]


def steady_filter(A: Array, C: Array, Q: Array) -> tuple[Array, Array]:
    """The steady gain that corrects the estimate, and the covariance of the prediction at the first sample.

    The process noise has the covariance Q, and the readings have unit variance.
    C is [reading, state], or [sample, reading, state] for readings that repeat in a cycle. The gain is then periodic
    too, as [sample, state, reading], and the equation is solved for the whole cycle taken as one sample. A may
    have that first axis as well.
    """
    cycle = np.ascontiguousarray(C.reshape(-1, *C.shape[-2:]))
    transitions = list(A) if A.ndim == 3 else [np.ascontiguousarray(A)] * len(cycle)
    try:
        gains, covariance, converged = _periodic_gains(transitions, cycle, np.ascontiguousarray(Q))
    except np.linalg.LinAlgError:
        converged = False
    if not converged or not np.isfinite(gains).all():
        raise undetectable()
    return gains if C.ndim == 3 else gains[0], covariance


def _periodic_gains(transitions: list[Array], cycle: Array, Q: Array) -> tuple[Array, Array, bool]:
    transition = transitions[0].T.copy()
    coupling = cycle[0].T @ cycle[0]
    covariance = Q
    for A, C in zip(transitions[1:], cycle[1:], strict=True):
        information = C.T @ C
        inverse = np.linalg.inv(np.eye(len(A)) + information @ covariance)
        coupling = coupling + transition @ inverse @ information @ transition.T
        transition = transition @ inverse @ A.T
        covariance = A @ covariance @ inverse @ A.T + Q
    covariance, converged = doubling(transition, coupling, covariance, len(Q), 45)
    gains = np.empty((len(cycle), len(Q), cycle.shape[1]))
    for sample, (A, C) in enumerate(zip(transitions, cycle, strict=True)):
        seen = C @ covariance
        gains[sample] = seen.T @ np.linalg.inv(seen @ C.T + np.eye(len(C)))
        covariance = A @ (covariance - gains[sample] @ seen) @ A.T + Q
        covariance = (covariance + covariance.T) / 2
    return gains, covariance, converged


def undetectable() -> SolverError:
    return SolverError(
        "The measurements cannot see a mode of the plant that integrates or is unstable, or no input moves it. "
        "Control a variable that shows it, or add one to the MPC's sensors=.",
        "no observer",
    )
