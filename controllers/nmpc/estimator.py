"""The extended Kalman filter of one candidate, as plain numbers.

It has the states, the noises and the first covariance of the linear MPC's filter, so on a linear plant it is that
filter. Its estimate is

    [the plant's states and the lags | the disturbances | the sensors' past values | the readings in queues]

The first part is integrated. The newest past value of a register is a *tap*: the sensor's variable at the end of some
piece of the sample. Every other entry is a copy of one, times a factor. The disturbances are the linear filter's AR(1)
parts and its one random walk for each reading. Each is a mixture of sources, input errors and offsets.
"""

from typing import NamedTuple

import numpy as np

from controllers.mpc.law import PredictiveLaw
from controllers.nmpc.compiled.ekf import DIRECT, STALE
from controllers.nmpc.integration import Piece
from controllers.nmpc.operating import Operating
from sdc.arrays import Array


class Estimator(NamedTuple):
    """`start` and `covariance` are the first prediction. `process` and `noise` are variances too.

    origins: for each sample of the sensors' cycle, the entry that each entry copies next. A negative one is −1 − r for
        the result r of the equations, which are the states and then the taps.
    taps: for each, the number of pieces after which it is read.
    readings: for each sample of the cycle, the entry that each sensor shows, or else STALE or DIRECT.
    causes, offsets: what the disturbances add to the input errors and the sources, and to each reading.
    """

    start: Array
    covariance: Array
    process: Array
    noise: Array
    origins: Array
    factors: Array
    taps: list[int]
    readings: Array
    causes: Array
    offsets: Array


def estimator_of(linear: PredictiveLaw, operating: Operating, pieces: list[Piece]) -> Estimator:
    point = linear.point
    observer = linear.observer
    assert observer.covariances is not None
    sizes, process, predicted, noise = observer.covariances
    states = point.states
    disturbances = len(observer.decay)
    registers = range(states + point.past_inputs, len(point.A))
    # Each entry's place in the linear law's state, and in its filter's, which has no past inputs.
    in_law = np.r_[:states, len(point.A) : linear.queued.start, registers, linear.queued].astype(int)
    in_filter = np.where(in_law < states, in_law, in_law - point.past_inputs)
    order = np.ix_(in_filter, in_filter)
    first_register = states + disturbances

    origins = np.tile(np.arange(len(in_law)), (len(linear.fresh), 1))
    origins[:, :states] = -1 - np.arange(states)
    values = np.concatenate([point.steady, point.steady[list(point.lags)]])
    start = np.zeros(len(in_law))
    start[:states] = operating.state
    entry = first_register
    for tap, ((row, _), length) in enumerate(point.registers.items()):
        origins[:, entry : entry + length] = [-1 - states - tap, *range(entry, entry + length - 1)]
        start[entry : entry + length] = values[row]
        entry += length
    origins[:, entry:] = linear.advance[:, :, in_law].argmax(axis=2)
    start[entry:] = point.steady[point.rows(linear.queued_sensors)]

    past = linear.seen[:, :, in_law] != 0
    past[:, :, :first_register] = False
    ends = [0, *(piece.end for piece in pieces)]
    count = len(operating.inputs)
    sources = len(operating.held) - 2 * count
    return Estimator(
        start=start,
        covariance=(predicted * sizes * sizes[:, None])[order],
        process=(process * sizes * sizes[:, None])[order],
        noise=noise**2,
        origins=origins,
        factors=np.concatenate([np.ones(states), observer.decay, np.ones(len(in_law) - first_register)]),
        taps=[ends.index(steps) for _, steps in point.registers],
        readings=np.where(linear.fresh, np.where(past.any(axis=2), past.argmax(axis=2), DIRECT), STALE),
        causes=observer.effects.causes[np.r_[sources : sources + count, :sources]],
        offsets=observer.effects.causes[sources + count :],
    )
