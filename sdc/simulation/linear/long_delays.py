"""Whether the all-pass filters that stand for a loop's long dead times give that loop's true stability and margins.

Beyond its band a filter has the right gain and the wrong phase. Break the loop at that filter. If its gain there is
below 1, no phase can make it unstable. If it is also no higher than somewhere within the band, where the phase has
already made a whole turn, no phase can give smaller margins. A growing mode within the band needs no such test.
"""

import math

import numpy as np

from sdc.simulation.linear import allpass
from sdc.simulation.linear.assembly import state_matrices
from sdc.simulation.linear.sensitivity import Sensitivity
from sdc.simulation.linear.stability import Stability
from sdc.simulation.protocol import Controller, Feedback, LongLine, OperatingPoint

#: A change of the loop's gain by so much changes no margin by as much as is shown of it.
NEGLIGIBLE = 1e-3


def is_faithful(point: OperatingPoint, controller: Controller, law: Feedback, verdict: Stability) -> bool:
    if not point.long_lines:
        return True
    band = allpass.BAND / max(line.samples for line in point.long_lines)
    growing = verdict.eigenvalues[np.abs(verdict.eigenvalues) > 1 + 1e-9]
    if (np.abs(np.angle(growing)) < band).any():
        return True
    matrix = state_matrices(point, controller, law)[0]
    states = np.eye(matrix.shape[1])
    for line in point.long_lines:
        responses = Sensitivity(matrix, states[None, :, [line.target]], states[None, [line.source, line.target]])
        if not _rolls_off(responses, line):
            return False
    return True


def _rolls_off(responses: Sensitivity, line: LongLine) -> bool:
    """The `responses` are those of the filter's two ends to an error that is added after it."""
    frequencies = responses.frequencies()
    before, after = np.abs(responses(frequencies)[:, :, 0]).T
    gains = before / after
    turned = frequencies * line.samples
    within = gains[(turned >= 2 * math.pi) & (turned <= allpass.BAND)].max(initial=0.0)
    beyond = gains[turned > allpass.BAND].max(initial=0.0)
    return bool(beyond < 1 and beyond <= within + NEGLIGIBLE)
