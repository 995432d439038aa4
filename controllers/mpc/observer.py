"""The offset-free observer: a steady-state Kalman filter on the model plus integrating offsets."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.compiled.cache import kernel
from sdc.simulation.loop import ROWS
from sdc.simulation.protocol import OperatingPoint
from sdc.simulation.stability import rank


class Observer(NamedTuple):
    """Offsets of unit nominal size, one for each measurement, act on the plant's states and on every variable.

    `gain` corrects the plant's states, then the offsets.
    """

    on_states: Array
    on_variables: Array
    gain: Array


def observer(point: OperatingPoint, measured: list[int], inputs: list[int]) -> Observer:
    """Design it with unit covariances, in variables scaled by their nominal size."""
    n, count = point.states, len(measured)
    on_states, on_variables = np.zeros((n, count)), np.zeros((len(point.steady), count))
    on_variables[measured, range(count)] = point.scale[measured]
    if point.integrates():
        on_states, on_variables = _telling_offsets(point, measured, inputs, on_variables)
    scale = np.concatenate([point.scale[:n], np.ones(count)])
    A = np.eye(n + count)
    A[:n, :n], A[:n, n:] = point.A[:n, :n], on_states
    C = np.concatenate([point.C[measured, :n], on_variables[measured]], axis=1)
    gain = kalman_gain(A * scale / scale[:, None], C * scale / point.scale[measured, None])
    return Observer(on_states, on_variables, scale[:, None] * gain / point.scale[measured])


@kernel(ROWS(ROWS, ROWS), _nrt=True)
def _riccati(transition: Array, information: Array) -> Array:
    """The predicted covariance, by the doubling algorithm. It is empty if there is none."""
    identity = np.eye(len(transition))
    covariance = identity
    for _ in range(45):
        inverse = np.ascontiguousarray(np.linalg.inv(identity + information @ covariance))
        carried = inverse @ transition
        growth = transition.T @ covariance @ carried
        covariance = covariance + growth
        if np.trace(growth) <= 1e-8 * np.trace(covariance) < np.inf:
            return covariance
        information = information + transition @ inverse @ information @ transition.T
        transition = transition @ carried
    return np.empty((0, 0))


def kalman_gain(A: Array, C: Array) -> Array:
    """The filter's gain for unit covariances."""
    with suppress(np.linalg.LinAlgError):  # the covariance overflows
        if len(covariance := _riccati(A.T.copy(), C.T @ C)):
            seen = C @ covariance
            return dgesv(seen @ C.T + np.eye(len(C)), seen)[2].T
    raise SolverError(
        "The measurements cannot see a mode of the plant that integrates or is unstable. "
        "Control a variable that shows it, or add one to the MPC's sensors=.",
        "no observer",
    )


def _telling_offsets(
    point: OperatingPoint, measured: list[int], inputs: list[int], on_outputs: Array
) -> tuple[Array, Array]:
    """An output offset cannot be told from an integrator's state. Take one on an input, or a state, in its place."""
    n, variables = point.states, len(point.steady)
    held = point.held()
    on_inputs = np.concatenate([point.B[:n] + point.A[:n, n:] @ held, point.C[:, n:] @ held]) * point.scale[inputs]
    offers = [np.pad(on_outputs, ((n, 0), (0, 0))), on_inputs, np.eye(n + variables, n) * point.scale[:n]]
    chosen = np.concatenate([point.A[:n, :n] - np.eye(n), point.C[:, :n]])
    rows = [*range(n), *(n + row for row in measured)]
    for offset in np.concatenate(offers, axis=1).T:
        wider = np.column_stack([chosen, offset])
        if rank(wider[rows]) == wider.shape[1]:
            chosen = wider
    offsets = np.pad(chosen[:, n:], ((0, 0), (0, n + len(measured) - chosen.shape[1])))
    return offsets[:n], offsets[n:]
