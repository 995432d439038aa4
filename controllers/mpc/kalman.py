"""The offset-free steady-state Kalman filter, designed from a study's own uncertainty and sensors.

Each unmeasured source enters the model where the plant's Jacobian says, as the sum of two parts:

- an AR(1) process with the source's variance and persistence, which decays over the MPC's horizon;
- a random walk, so that a load that stays is rejected. A parameter or a Signal is a random walk alone.

Events have two such parts of their own, beside those of any noise on the same variable.

Small random walks on every manipulated variable and measured variable stand for the model's errors. That makes more
random walks w than readings, so they cannot all be estimated. They need not be: with G and H their effects on the
states and the readings, and V one combination of them for each reading,

    [A − I  G V] [X]   [G]
    [  C    H V] [P] = [H]

shows that the states x + X w and the offsets P w give the same readings as x and w do. Each step of w is then process
noise on those. V spans what a steady state can show of w, so unmeasured variables get their least-variance estimate.
The matrix is regular wherever the plant can be controlled at all, whether it is stable, slow, integrating or unstable.
No rank is decided.

Every variance is the study's, or a share of a variable's open-loop variance: what the sources build up in it
over one horizon without control. So neither a unit nor a datum changes the filter.

A sensor with an interval corrects the estimate only when it has a fresh reading, which makes the gain periodic.
If it is late too, its readings wait in `queues`. The wait changes no steady state, so X and P are found without it.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv, dgetrf, dlaswp, dtrtrs

from controllers.mpc.observer import (
    Covariances,
    Effects,
    Observer,
    each_cause,
    input_errors,
    joined,
    output_errors,
    unknown_states,
)
from controllers.mpc.queues import Queues
from controllers.mpc.riccati import steady_filter, undetectable
from controllers.mpc.specification import Specification
from sdc.arrays import Array
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.signatures import COUNT, NUMBERS, ROWS
from sdc.simulation.protocol import OperatingPoint
from sdc.simulation.variation import Variation

#: The model's errors, as the share of the open-loop std that they drift by in one horizon. An error on a measured
#: variable acts like sensor noise and hides the start of a load's effect, so it is the smaller.
INPUT_ERROR, OUTPUT_ERROR = 0.1, 0.01
#: The noise of a sensor for which none is stated, and the least of any, as shares of the open-loop std.
UNSTATED_NOISE, LEAST_NOISE = 0.01, 1e-4
#: The share of a variable's nominal size below which its std may be round-off.
RESOLUTION = 1e-12


class Sources(NamedTuple):
    """Each is driven by white noise of unit variance, and is multiplied by its `decay` in each sample."""

    effects: Effects
    decay: Array

    def __or__(self, other: "Sources") -> "Sources":
        return Sources(joined(self.effects, other.effects), np.concatenate([self.decay, other.decay]))


def kalman_filter(
    settings: Specification, point: OperatingPoint, readings: Array, fresh: Array, queues: Queues | None
) -> Observer:
    """`readings`, `fresh` and `queues` are the `reading_cycle` of the measured variables."""
    size, unknown, measured = len(point.A), unknown_states(point), point.rows(settings.measured)
    n, A, C = len(unknown), point.A[unknown][:, unknown], readings[:, :, unknown]
    delays = [sensor.delay + (sensor.interval or 0) for sensor in point.scenario.sensors.values()]
    window = settings.horizon + round((point.dead_time + max(delays, default=0)) / point.sample_time)
    # An unstable mode counts as an integrator, or the variance would grow exponentially with the horizon.
    damping = math.exp(-max(point.growth, 0.0) * point.sample_time)
    waits = queues.waits if queues else np.zeros(len(measured))
    damped = np.concatenate([A * damping, C[0] * damping ** waits[:, None]])

    def variances(sources: Sources) -> Array:
        effects = np.concatenate([sources.effects.states[unknown], sources.effects.readings[0]])
        return _variances(np.ascontiguousarray(damped), np.ascontiguousarray(effects), sources.decay, waits, window)

    on_states, on_variables = (np.concatenate(pair, axis=1) for pair in ((point.Bd, point.Bw), (point.Dd, point.Dw)))
    causes = each_cause(point, len(measured))[0]
    unmeasured, known = _stated(settings, point, Effects(on_states, readings[:, :, size:], on_variables, causes))
    inputs, outputs = input_errors(point, readings), output_errors(point, measured, fresh)
    noise, drifts = _sensor_noise(settings, point, outputs._replace(variables=0 * outputs.variables))
    variance = variances(unmeasured | known | drifts).sum(axis=1)
    for i, name in enumerate(settings.output_weights):
        variance[n + i] += _mean_square(point, ("setpoint", name))
    variance[n:] += noise

    reach = variances(_walks(inputs))
    steps = _error_steps(settings, variance[n:], reach[n:])
    variance += reach @ steps + (RESOLUTION * np.concatenate([point.state_scale[unknown], point.scale[measured]])) ** 2
    steps = np.concatenate([steps, OUTPUT_ERROR**2 * variance[n:] / window])
    effects, decay = unmeasured | _walks(joined(inputs, outputs) @ np.diag(np.sqrt(steps)))
    sources = Sources(Effects(*(math.sqrt(settings.disturbance_weight) * part for part in effects)), decay) | drifts
    noise = np.maximum(noise, np.where(noise > 0, LEAST_NOISE, UNSTATED_NOISE) ** 2 * variance[n:])
    return _design(A, C, unknown, sources, np.sqrt(variance), np.sqrt(noise), queues)


def _stated(settings: Specification, point: OperatingPoint, effects: Effects) -> tuple[Sources, Sources]:
    """The sources that the filter must estimate, and those that feed-forward tells it."""
    variations, sample_time = point.scenario.variations, point.sample_time
    parts: list[tuple[int, float, float, bool]] = []  # column, variance of a step, decay, known
    for column, name in enumerate([*settings.feedforward, *point.loads]):
        nominal, known = point.steady[point.index[name]], name in settings.feedforward
        source = variations.get(("value", name), Variation(nominal, 0.0))
        events = variations.get(("events", name), Variation(0.0, 0.0))
        lasting = (source.mean + events.mean - nominal) ** 2 / settings.horizon
        step, decay, walk = _split(source, sample_time, settings.horizon)
        event_step, event_decay, event_walk = _split(events, sample_time, settings.horizon)
        walk += event_walk
        parts += [(column, step, decay, known), (column, walk + lasting, 1.0, known)]
        parts.append((column, event_step, event_decay, known))
        if known and (sensor := point.scenario.sensors.get(name)):
            # What its reading misses, by being late and by its noise, is unmeasured.
            late = (sensor.delay + sensor.lag + (sensor.interval or 0) / 2) / sample_time
            missed = min(late * (step + event_step + walk + lasting), 2 * _mean_square(point, ("value", name)))
            error = variations.get(("noise", name), Variation(0.0, 0.0, sample_time))
            lasts = max(error.persistence, sensor.interval or 0, sample_time)
            for part in (Variation(0.0, missed, max(late, 1) * sample_time), Variation(0.0, error.variance, lasts)):
                variance, decay = part.sampled(sample_time)
                parts.append((column, variance * (1 - decay**2), decay, False))

    def sources(known: bool) -> Sources:
        return _mixed(effects, [part[:3] for part in parts if part[1] > 0 and part[3] == known])

    return sources(False), sources(True)


def _split(source: Variation, sample_time: float, horizon: int) -> tuple[float, float, float]:
    """The variance of a step of its AR(1) part, that part's decay, and the variance of a step of its random walk."""
    if math.isinf(source.persistence):
        return 0.0, 0.0, source.variance / horizon
    variance, decay = source.sampled(sample_time)
    samples = (1 + decay) / (1 - decay)
    # The two parts' spectra cross at the rate at which an offset is to go: over two horizons, or more slowly if the
    # load itself is slower. That keeps the random walk to a quarter of a slow load's own steps.
    return variance * (1 - decay**2), decay, variance * samples / max(samples, 2 * horizon) ** 2


def _sensor_noise(settings: Specification, point: OperatingPoint, effects: Effects) -> tuple[Array, Sources]:
    """Each reading's white noise as a variance, and a source for each error that outlasts a reading."""
    white, parts = np.zeros(len(settings.measured)), []
    for i, name in enumerate(settings.measured):
        if error := point.scenario.variations.get(("noise", name)):
            if error.persistence > (1 + 1e-9) * max(point.sample_time, point.scenario.sensors[name].interval or 0):
                variance, decay = error.sampled(point.sample_time)
                parts.append((i, variance * (1 - decay**2), decay))
            else:
                white[i] = error.variance
    return white, _mixed(effects, parts)


def _error_steps(settings: Specification, variance: Array, reach: Array) -> Array:
    """The variance of a step of each input's error, given the variance that a unit one builds up in each reading.

    The MPC's weights are the one measure that all variables share. By them, each input's error costs the same small
    share of what the stated sources do. Where none is stated, only the errors' ratios matter.
    """
    weights, moves = (np.array([*each.values()], float) for each in (settings.output_weights, settings.move_weights))
    cost = float(weights @ variance[: len(weights)]) or 1.0
    return INPUT_ERROR**2 * cost / (len(moves) * (moves + weights @ reach[: len(weights)]))


def _design(
    A: Array, C: Array, unknown: Array, sources: Sources, std: Array, noise: Array, queues: Queues | None
) -> Observer:
    """`std` is the standard deviation of each unknown state and each reading, by which the numbers are scaled."""
    (n, count), effects, walking = (len(A), len(noise)), sources.effects, sources.decay == 1
    system = np.concatenate([A - np.eye(n), C[0]]) * std[:n] / std[:, None]
    walks = np.concatenate([effects.states[unknown], effects.readings[0]])[:, walking] / std[:, None]

    # Eliminating the states leaves what a steady state shows of the walks.
    factor, pivots, singular = dgetrf(system)
    swapped = dlaswp(walks, pivots)
    shown = swapped[n:] - factor[n:] @ dtrtrs(factor[:n], swapped[:n], lower=1, unitdiag=1)[0]
    basis = np.linalg.qr(shown.T)[0]
    *_, equivalent, failed = dgesv(np.concatenate([system, walks @ basis], axis=1), walks)
    if singular or failed:
        raise undetectable()

    each = np.eye(len(walking))
    effects = effects @ np.concatenate([each[:, walking] @ basis, each[:, ~walking]], axis=1)
    decay = np.concatenate([np.ones(count), sources.decay[~walking]])
    transition, covariance = np.diag(np.concatenate([np.zeros(n), decay])), np.eye(n + len(decay))
    transition[:n] = np.concatenate([A * std[:n], effects.states[unknown]], axis=1) / std[:n, None]
    covariance[: n + count, : n + count] = equivalent @ equivalent.T
    seen = np.concatenate([C * std[:n], effects.readings], axis=2) / noise[:, None]
    if queues:
        transition, seen, covariance = _with_queues(transition, seen, covariance, queues, unknown, std, noise)
    gains, predicted = steady_filter(transition, seen, covariance)
    scaled = gains / noise
    size = len(effects.states)
    sizes = np.concatenate([std[:n], np.ones(len(decay)), std[n + queues.owners] if queues else []])
    gain = np.zeros((len(C), size + len(covariance) - n, count))
    gain[:, unknown], gain[:, size:] = scaled[:, :n] * std[:n, None], scaled[:, n:]
    if queues:
        gain[:, size + len(decay) :] *= std[n + queues.owners, None]
    return Observer(effects, decay, gain, Covariances(sizes, covariance, predicted, noise))


def _with_queues(
    transition: Array, seen: Array, covariance: Array, queues: Queues, unknown: Array, std: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """The scaled model with the queues' places as its last states, and with a transition for each sample.

    A step of w shifts the datum of x + X w, and so that of every value in a queue by as much as a new one's.
    """
    n = len(unknown)
    size = len(transition)
    sizes = std[n + queues.owners]
    transitions = np.tile(np.pad(transition, (0, len(sizes))), (len(seen), 1, 1))
    transitions[:, size:, :n] = queues.taken[:, :, unknown] * std[:n] / sizes[:, None]
    transitions[:, size:, size:] = queues.kept
    shifted = np.eye(size + len(sizes), size)
    shifted[size:, :n] = seen[0, queues.owners, :n] * (noise[queues.owners] / sizes)[:, None]
    seen = np.concatenate([seen, queues.delivered * sizes / noise[:, None]], axis=2)
    seen[:, queues.owners, :n] = 0.0
    return transitions, seen, shifted @ covariance @ shifted.T


def _mixed(effects: Effects, parts: list[tuple[int, float, float]]) -> Sources:
    """A source for each (column of the effects, variance of a step, decay)."""
    mixtures = np.zeros((effects.states.shape[1], len(parts)))
    for i, (column, variance, _) in enumerate(parts):
        mixtures[column, i] = math.sqrt(variance)
    return Sources(effects @ mixtures, np.array([decay for *_, decay in parts], float))


def _walks(effects: Effects) -> Sources:
    return Sources(effects, np.ones(effects.states.shape[1]))


def _mean_square(point: OperatingPoint, key: tuple[str, str]) -> float:
    """Of a source's distance from its variable's steady value, with any Events that add to it."""
    variations = point.scenario.variations
    steady = point.steady[point.index[key[1]]]
    source = variations.get(key, Variation(steady, 0.0))
    nothing = Variation(0.0, 0.0)
    events = variations.get(("events", key[1]), nothing) if key[0] == "value" else nothing
    return float(source.variance + events.variance + (source.mean + events.mean - steady) ** 2)


@kernel(ROWS(ROWS, ROWS, NUMBERS, NUMBERS, COUNT), _nrt=True)
def _variances(model: Array, effects: Array, decay: Array, waits: Array, samples: int) -> Array:
    """What each source builds up in each state and reading over some samples, as [row of the model, source].

    What the states add to a reading shows after its `waits`, in samples.
    """
    total = np.zeros(effects.shape)
    response = np.zeros(effects.shape)
    remaining = np.ones(len(decay))
    waiting = np.zeros((int(waits.sum()), len(decay)))
    for sample in range(samples + 1 if len(decay) else 0):
        response = np.dot(model, response[: model.shape[1]])
        first = 0
        for reading in range(len(waits)):
            row = model.shape[1] + reading
            wait = int(waits[reading])
            for source in range(len(decay) if wait else 0):
                place = first + sample % wait
                response[row, source], waiting[place, source] = waiting[place, source], response[row, source]
            first += wait
        for source in range(len(decay)):
            for row in range(len(effects)):
                response[row, source] += effects[row, source] * remaining[source]
                total[row, source] += response[row, source] * response[row, source]
            remaining[source] *= decay[source]
    return total
