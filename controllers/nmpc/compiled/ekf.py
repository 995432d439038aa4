"""The extended Kalman filter on a vector of runs. `estimator` describes its states and its tables.

The readings are linearised once, at the prediction, and taken one at a time, which needs no matrix inverse. Estimates
are then cut to the states' bounds.

An estimate is *lost* where the equations have no finite value or slope. To keep it would lose it again in each sample.
So a prediction is tried once more without the estimated disturbances, and where that or a reading still fails, the
filter starts again from the steady state.
"""

from typing import NamedTuple

from controllers.nmpc.compiled.lanes import Mask, Vector, anywhere, everywhere, is_finite, larger, part, smaller, where
from controllers.nmpc.compiled.packing import Integers, Reals, Vectors, after, clear, copy
from controllers.nmpc.compiled.stepper import Stepper, advance, multiply, read

#: In `readings`: the sensor has no new reading, or it shows the equations' value now.
STALE, DIRECT = -2, -1


class Filter(NamedTuple):
    """The estimate has `size` entries. The equations depend on the first `active`: the states and the disturbances.

    `causes_count` counts the input errors and the sources, whose `nominal` values the `forward` readings replace.
    `past` is the inputs' table, whose row `history` − 1 has acted in the last sample.
    """

    stepper: Stepper
    size: int
    active: int
    inputs: int
    history: int
    sensors: int
    forward_count: int
    causes_count: int
    tap_count: int
    first_estimate: Reals
    first_covariance: Reals
    first_algebraic: Reals
    process: Reals
    noise: Reals
    origins: Integers
    factors: Reals
    taps: Integers
    readings: Integers
    causes: Reals
    offsets: Reals
    nominal: Reals
    bounds: Reals
    estimate: Vectors
    covariance: Vectors
    algebraic: Vectors
    forward: Vectors
    past: Vectors
    measured: Vectors
    before: Vectors
    results: Vectors
    jacobian: Vectors
    product: Vectors
    slopes: Vectors
    sensitivity: Vectors
    spare: Vectors
    gradient: Vectors
    seen: Vectors
    reach: Vectors


@part
def predict(ekf: Filter, phase: int) -> Mask:
    """Take the estimate over the last sample, which was this `phase` of the cycle. Returns the runs that lose it."""
    _integrate(ekf)
    results = ekf.stepper.states + ekf.tap_count
    lost = ~(all_finite(ekf.results, results) & all_finite(ekf.jacobian, results * ekf.active))
    if anywhere(lost):
        for i in range(ekf.stepper.states, ekf.active):
            ekf.estimate[i] = where(lost, 0.0, ekf.estimate[i])
        _integrate(ekf)
    copy(ekf.algebraic, ekf.stepper.algebraic, ekf.stepper.algebraics)

    copy(ekf.before, ekf.estimate, ekf.size)
    origins = after(ekf.origins, phase)
    for i in range(ekf.size):
        ekf.estimate[i] = ekf.factors[i] * ekf.before[origins[i]] if origins[i] >= 0 else ekf.results[-1 - origins[i]]
    _propagate(ekf, origins)
    return lost | _restart_if_lost(ekf)


@part
def correct(ekf: Filter, phase: int) -> Mask:
    """Take in the new readings among those `measured`. Returns the runs that lose their estimate."""
    stepper = ekf.stepper
    states = stepper.states
    _read_sensors(ekf)
    lost = ~(all_finite(stepper.values, ekf.sensors) & all_finite(stepper.read_slopes, stepper.read_entries))
    if anywhere(lost):
        restart(ekf, lost)
        _read_sensors(ekf)
    copy(ekf.before, ekf.estimate, ekf.size)
    for sensor in range(ekf.sensors):
        shown = ekf.readings[phase, sensor]
        if shown == STALE:
            continue
        clear(ekf.seen, ekf.size)
        innovation = ekf.measured[sensor]
        if shown == DIRECT:
            _read_gradient(ekf, sensor, False)
            _by_estimate(ekf, ekf.seen, ekf.gradient)
            innovation -= stepper.values[sensor]
            for i in range(ekf.active):
                innovation -= ekf.seen[i] * (ekf.estimate[i] - ekf.before[i])
        else:
            ekf.seen[shown] = 1.0
            innovation -= ekf.estimate[shown]
        for i in range(states, ekf.active):
            ekf.seen[i] += ekf.offsets[sensor, i - states]
            innovation -= ekf.offsets[sensor, i - states] * ekf.estimate[i]
        _update(ekf, sensor, shown, innovation)
    for i in range(states):
        ekf.estimate[i] = smaller(larger(ekf.estimate[i], ekf.bounds[0, i]), ekf.bounds[1, i])
    return lost | _restart_if_lost(ekf)


@part
def restart(ekf: Filter, runs: Mask) -> None:
    """Put these runs at the steady state, with the linear filter's covariance."""
    for i in range(ekf.size):
        ekf.estimate[i] = where(runs, ekf.first_estimate[i], ekf.estimate[i])
    for i in range(ekf.size * ekf.size):
        ekf.covariance[i] = where(runs, ekf.first_covariance[i], ekf.covariance[i])
    for i in range(ekf.stepper.algebraics):
        ekf.algebraic[i] = where(runs, ekf.first_algebraic[i], ekf.algebraic[i])


@part
def all_finite(values: Vectors, count: int) -> Mask:
    """The runs in which the first so many values are finite."""
    total = everywhere(0.0)
    for i in range(count):
        total += values[i]
    return is_finite(total)


@part
def _restart_if_lost(ekf: Filter) -> Mask:
    total = everywhere(0.0)
    for i in range(ekf.size):
        total += ekf.estimate[i] + ekf.covariance[i, i]
    lost = ~is_finite(total)
    if anywhere(lost):
        restart(ekf, lost)
    return lost


@part
def _read_sensors(ekf: Filter) -> None:
    _load(ekf)
    _hold_inputs(ekf, ekf.stepper.pieces - 1)
    read(ekf.stepper, True)


@part
def find_causes(ekf: Filter, disturbances: Vectors, causes: Vectors) -> None:
    """The input errors and the sources, under these values of the disturbances."""
    for cause in range(ekf.causes_count):
        position = cause - ekf.inputs
        total = ekf.forward[position] if 0 <= position < ekf.forward_count else everywhere(ekf.nominal[cause])
        for i in range(ekf.active - ekf.stepper.states):
            total += ekf.causes[cause, i] * disturbances[i]
        causes[cause] = total


@part
def _load(ekf: Filter) -> None:
    """Give the equations the estimate."""
    stepper = ekf.stepper
    copy(stepper.state, ekf.estimate, stepper.states)
    copy(stepper.algebraic, ekf.algebraic, stepper.algebraics)
    find_causes(ekf, after(ekf.estimate, stepper.states), after(stepper.held, ekf.inputs))


@part
def _hold_inputs(ekf: Filter, piece: int) -> None:
    """Those that acted in a piece of the last sample, or with −1 just before that sample."""
    stepper = ekf.stepper
    for i in range(ekf.inputs):
        age = stepper.ages[piece, i] if piece >= 0 else stepper.ages[stepper.pieces - 1, i] + 1
        stepper.held[i] = ekf.past[ekf.history - 1 - age, i]


@part
def _integrate(ekf: Filter) -> None:
    """The `results` of the equations over a sample, and their `jacobian` by the active estimates."""
    stepper = ekf.stepper
    states = stepper.states
    _load(ekf)
    clear(ekf.sensitivity, states * stepper.columns)
    for i in range(states):
        ekf.sensitivity[i, i] = 1.0
    for piece in range(-1, stepper.pieces):
        _hold_inputs(ekf, piece)
        if piece >= 0:
            advance(stepper, piece, True, ekf.slopes)
            multiply(ekf.spare, ekf.slopes, ekf.sensitivity, states, stepper.columns)
            copy(ekf.sensitivity, ekf.spare, states * stepper.columns)
            for i in range(states):
                for column in range(states, stepper.columns):
                    ekf.sensitivity[i, column] += ekf.slopes[i, column]
        for tap in range(ekf.tap_count):
            if ekf.taps[tap] == piece + 1:
                read(stepper, True)
                ekf.results[states + tap] = stepper.values[ekf.sensors + tap]
                _read_gradient(ekf, ekf.sensors + tap, True)
                _by_estimate(ekf, after(ekf.jacobian, states + tap), ekf.gradient)
    for i in range(states):
        ekf.results[i] = stepper.state[i]
        _by_estimate(ekf, after(ekf.jacobian, i), after(ekf.sensitivity, i))


@part
def _read_gradient(ekf: Filter, value: int, from_start: bool) -> None:
    """That of a value which was just read: by the causes, and by the states now or `from_start` of the sample."""
    stepper = ekf.stepper
    clear(ekf.gradient, stepper.columns)
    for entry in range(stepper.read_entries):
        if stepper.read_pattern[entry, 0] != value:
            continue
        by = stepper.read_pattern[entry, 1]
        if from_start and by < stepper.states:
            for column in range(stepper.columns):
                ekf.gradient[column] += stepper.read_slopes[entry] * ekf.sensitivity[by, column]
        else:
            ekf.gradient[by] += stepper.read_slopes[entry]


@part
def _by_estimate(ekf: Filter, row: Vectors, gradient: Vectors) -> None:
    """A gradient by the states and the causes, as one by the active estimates."""
    states = ekf.stepper.states
    copy(row, gradient, states)
    for i in range(states, ekf.active):
        total = everywhere(0.0)
        for cause in range(ekf.causes_count):
            total += gradient[states + cause] * ekf.causes[cause, i - states]
        row[i] = total


@part
def _propagate(ekf: Filter, origins: Integers) -> None:
    """P = A P Aᵀ + Q, where a row of A is one of the `jacobian`, or else copies an entry."""
    for i in range(ekf.size):
        for j in range(ekf.size):
            ekf.product[i, j] = _times_row(ekf, origins, i, after(ekf.covariance, j))
    for i in range(ekf.size):
        for j in range(i + 1):
            entry = _times_row(ekf, origins, i, after(ekf.product, j)) + ekf.process[i, j]
            ekf.covariance[i, j] = entry
            ekf.covariance[j, i] = entry


@part
def _times_row(ekf: Filter, origins: Integers, row: int, vector: Vectors) -> Vector:
    origin = origins[row]
    if origin >= 0:
        return ekf.factors[row] * vector[origin]
    total = everywhere(0.0)
    for i in range(ekf.active):
        total += ekf.jacobian[-1 - origin, i] * vector[i]
    return total


@part
def _update(ekf: Filter, sensor: int, shown: int, innovation: Vector) -> None:
    """With one reading, whose slopes are `seen`. Beyond the active entries, it can only see the one `shown`."""
    variance = everywhere(ekf.noise[sensor])
    for i in range(ekf.size):
        total = ekf.covariance[i, shown] if shown >= 0 else everywhere(0.0)
        for j in range(ekf.active):
            total += ekf.covariance[i, j] * ekf.seen[j]
        ekf.reach[i] = total
        variance += ekf.seen[i] * total
    inverse = 1.0 / variance
    for i in range(ekf.size):
        gain = ekf.reach[i] * inverse
        ekf.estimate[i] += gain * innovation
        for j in range(i + 1):
            entry = ekf.covariance[i, j] - gain * ekf.reach[j]
            ekf.covariance[i, j] = entry
            ekf.covariance[j, i] = entry
