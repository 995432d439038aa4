"""The discrete algebraic Riccati equation P = Aᵀ P (I + G P)⁻¹ A + Q, by the structure-preserving doubling algorithm.

After k doublings P is the Riccati recursion's value over 2ᵏ samples. So it needs no stabilising start, copes with a
singular A, and does not depend on how the states are scaled. With G = B R⁻¹ Bᵀ, P is the cost of the LQ regulator. With
Aᵀ for A and G = Cᵀ R⁻¹ C, it is the covariance of the Kalman filter's prediction. All matrices are [state, state].
"""

import numpy as np
from numba import types

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.loop import COUNT, ROWS

#: Convergence is quadratic, so a last growth of this share leaves an error of about its square.
CONVERGED = 1e-8
STACK = types.float64[:, :, ::1]


@kernel(types.Tuple((ROWS, types.boolean))(ROWS, ROWS, ROWS, COUNT, COUNT), _nrt=True)
def doubling(transition: Array, coupling: Array, solution: Array, judged: int, most: int) -> tuple[Array, bool]:
    """The last finite P of at most `most` doublings from (A, G, Q), and whether its first `judged` states converged."""
    identity = np.eye(len(transition))
    for done in range(most):
        system = identity + coupling @ solution
        if not np.isfinite(system).all():
            break
        inverse = np.ascontiguousarray(np.linalg.inv(system))
        carried = inverse @ transition
        growth = transition.T @ solution @ carried
        if not np.isfinite(growth).all():
            break
        solution = solution + (growth + growth.T) / 2
        # A dead time can hide a state for as many samples as there are states.
        largest, converged = 0.0, 2**done >= judged
        for i in range(judged):
            largest = max(largest, solution[i, i])
        for i in range(judged):
            converged &= growth[i, i] <= CONVERGED * solution[i, i] + 1e-24 * largest
        if converged:
            return solution, True
        spread = transition @ inverse @ coupling @ transition.T
        coupling = coupling + (spread + spread.T) / 2
        transition = transition @ carried
    return solution, False


def kalman_gain(A: Array, C: Array, Q: Array) -> Array:
    """The steady gain that corrects the estimate, for process noise of covariance Q and readings of unit variance.

    C is [reading, state], or [sample, reading, state] for readings that repeat in a cycle. The gain is then periodic
    too, as [sample, state, reading], and the equation is solved for the whole cycle taken as one sample.
    """
    cycle = np.ascontiguousarray(C.reshape(-1, *C.shape[-2:]))
    try:
        gains, converged = _periodic_gains(np.ascontiguousarray(A), cycle, np.ascontiguousarray(Q))
    except np.linalg.LinAlgError:
        converged = False
    if not converged:
        raise undetectable()
    return gains if C.ndim == 3 else gains[0]


@kernel(types.Tuple((STACK, types.boolean))(ROWS, STACK, ROWS), _nrt=True)
def _periodic_gains(A: Array, cycle: Array, Q: Array) -> tuple[Array, bool]:
    transition, coupling, covariance = A.T.copy(), cycle[0].T @ cycle[0], Q
    for sample in range(1, len(cycle)):
        information = cycle[sample].T @ cycle[sample]
        inverse = np.ascontiguousarray(np.linalg.inv(np.eye(len(A)) + information @ covariance))
        coupling = coupling + transition @ inverse @ information @ transition.T
        transition, covariance = transition @ inverse @ A.T, A @ covariance @ inverse @ A.T + Q
    covariance, converged = doubling(transition, coupling, covariance, len(A), 45)
    gains = np.empty((len(cycle), len(A), cycle.shape[1]))
    for sample in range(len(cycle)):
        C = cycle[sample]
        seen = C @ covariance
        gain = seen.T @ np.ascontiguousarray(np.linalg.inv(seen @ C.T + np.eye(len(C))))
        for i in range(len(A)):  # Numba takes six seconds to compile the assignment of a whole slice
            for j in range(len(C)):
                gains[sample, i, j] = gain[i, j]
        covariance = A @ (covariance - gain @ seen) @ A.T + Q
        covariance = (covariance + covariance.T) / 2
    return gains, converged


def undetectable() -> SolverError:
    return SolverError(
        "The measurements cannot see a mode of the plant that integrates or is unstable, or no input moves it. "
        "Control a variable that shows it, or add one to the MPC's sensors=.",
        "no observer",
    )
