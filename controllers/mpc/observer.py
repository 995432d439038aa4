"""What an offset-free observer consists of, and the one with unit covariances.

An observer adds estimated disturbances to the plant's model. With one that integrates for each measurement, the
readings equal their predictions in any steady state, so the MPC leaves no offset that its inputs can remove.
"""

from typing import NamedTuple

import numpy as np

from controllers.mpc.riccati import kalman_gain
from controllers.mpc.specification import Specification
from sdc.arrays import Array
from sdc.simulation.linear.stability import rank, without_round_off
from sdc.simulation.protocol import OperatingPoint


class Effects(NamedTuple):
    """What some causes do, with a column for each: to the next state, to the readings and to the plant's variables.

    `readings` has a first axis for the samples of the sensors' cycle, and zeros where a reading is not fresh.
    `causes` says what each is made of. Its rows are the feed-forward disturbances and the loads, an error in each
    input, and an offset on each reading.
    """

    states: Array
    readings: Array
    variables: Array
    causes: Array

    def __matmul__(self, mixtures: Array) -> "Effects":
        return Effects(*(part @ mixtures for part in self))


class Covariances(NamedTuple):
    """What a Kalman filter was designed from, for the states that it estimates, each in units of its `sizes`.

    They are those of the process noise, and of the prediction at the first sample of a cycle. `noise` is the standard
    deviation of each reading.
    """

    sizes: Array
    process: Array
    predicted: Array
    noise: Array


class Observer(NamedTuple):
    """The estimated disturbances have these `effects`, and each is multiplied by its `decay` in each sample.

    `gain` is [sample of the cycle, state, reading]. It corrects the operating point's state, then the disturbances,
    and then any readings in queues.
    """

    effects: Effects
    decay: Array
    gain: Array
    covariances: Covariances | None = None


def joined(*groups: Effects) -> Effects:
    return Effects(*(np.concatenate(parts, axis=-1) for parts in zip(*groups, strict=True)))


def unknown_states(point: OperatingPoint) -> Array:
    """The entries of the state that must be estimated: all but the past inputs."""
    return np.array([*range(point.states), *range(point.states + point.past_inputs, len(point.A))])


def each_cause(point: OperatingPoint, readings: int) -> tuple[Array, Array, Array]:
    """The `causes` of the sources, of the inputs' errors and of the offsets on so many readings."""
    sources = point.Bd.shape[1] + point.Bw.shape[1]
    errors = sources + point.B.shape[1]
    each = np.eye(errors + readings)
    return each[:, :sources], each[:, sources:errors], each[:, errors:]


def input_errors(point: OperatingPoint, readings: Array) -> Effects:
    """A constant error in each manipulated variable, past any dead time."""
    past, held = slice(point.states, point.states + point.past_inputs), point.held()
    on_states = point.B + point.A[:, past] @ held
    on_states[past] = 0.0
    causes = each_cause(point, readings.shape[1])[1]
    return Effects(on_states, readings[:, :, past] @ held, point.C[:, past] @ held, causes)


def output_errors(point: OperatingPoint, measured: list[int], fresh: Array) -> Effects:
    """An offset on each measured variable."""
    on_variables = np.zeros((len(point.C), len(measured)))
    on_variables[measured, range(len(measured))] = 1.0
    on_states = np.zeros((len(point.A), len(measured)))
    causes = each_cause(point, len(measured))[2]
    return Effects(on_states, fresh[:, :, None] * on_variables[measured], on_variables, causes)


def unit_observer(settings: Specification, point: OperatingPoint, readings: Array, fresh: Array) -> Observer:
    """A Kalman filter whose covariances are 1, in variables divided by their nominal size.

    The offsets are on the measured variables. One of those cannot be told from an integrator's state, so where the
    plant integrates, an offset on an input or a state takes its place.
    """
    measured, size, unknown = point.rows(settings.measured), len(point.A), unknown_states(point)
    n, count, sizes = len(unknown), len(measured), point.scale[measured]
    offsets = output_errors(point, measured, fresh) @ np.diag(sizes)
    if point.integrates():
        offsets = _detectable_offsets(settings, point, readings, offsets)

    scale = np.concatenate([point.state_scale[unknown], np.ones(count)])
    A = np.eye(n + count)
    A[:n, :n], A[:n, n:] = point.A[unknown][:, unknown], offsets.states[unknown]
    C = np.concatenate([readings[:, :, unknown], offsets.readings], axis=2) * scale / sizes[:, None]
    scaled = kalman_gain(A * scale / scale[:, None], C, settings.disturbance_weight * np.eye(n + count))
    gain = np.zeros((len(C), size + count, count))
    gain[:, unknown], gain[:, size:] = scale[:n, None] * scaled[:, :n], scaled[:, n:]
    return Observer(offsets, np.ones(count), gain / sizes)


def _detectable_offsets(settings: Specification, point: OperatingPoint, readings: Array, outputs: Effects) -> Effects:
    """The first offsets that the readings can tell apart: on the outputs, then the inputs, then the states."""
    size, count, unknown = len(point.A), len(settings.measured), unknown_states(point)
    inputs = input_errors(point, readings) @ np.diag(point.scale[point.rows(list(settings.move_weights))])
    on_states = np.diag(point.state_scale)[:, : point.states]
    states = Effects(on_states, *(np.zeros((*part.shape[:-1], point.states)) for part in outputs[1:]))
    offers = joined(outputs, inputs, states)
    system = np.concatenate([point.A - np.eye(size), readings[0, :, :size]])[:, unknown] * point.state_scale[unknown]
    system = np.concatenate([system, np.concatenate([offers.states, offers.readings[0]])], axis=1)
    sizes = np.concatenate([point.state_scale, point.scale[point.rows(settings.measured)]])
    system = without_round_off(system, sizes, np.ones(system.shape[1]))[[*unknown, *range(size, size + count)]]
    chosen = list(range(len(unknown)))
    for column in range(len(unknown), system.shape[1]):
        if rank(system[:, [*chosen, column]]) > len(chosen):
            chosen.append(column)
    taken = np.eye(system.shape[1])[len(unknown) :, chosen[len(unknown) :]]
    return offers @ np.pad(taken, ((0, 0), (0, count - taken.shape[1])))
