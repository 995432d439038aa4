"""Whether the all-pass filters that stand for a loop's long dead times give that loop's true stability and margins.

Beyond its band a filter has the right gain and the wrong phase. Break the loop at that filter. If its gain there is
below 1, no phase can make it unstable. If it is also no higher than somewhere within the band, where the phase has
already made a whole turn, no phase can give smaller margins. A growing mode within the band needs no such test.

In a loop with a cycle, a hold makes frequencies beyond the band, and the next slow reading folds them back into it.
So the loop is built again with filters of twice the order, whose phases beyond the band are quite different, and it
must have the same sensitivity within the band, or the same growth. A frequency also meets its own alias at half of a
slow rate, where the two gains add. So the gain beyond the band must be below ½.
"""

import math
from collections.abc import Sequence

import numpy as np

from sdc.arrays import Array
from sdc.simulation.linear import allpass, cycles, spectrum
from sdc.simulation.linear.assembly import state_matrices
from sdc.simulation.linear.sensitivity import Sensitivity
from sdc.simulation.linear.stability import Stability
from sdc.simulation.protocol import Controller, Feedback, LongLine, OperatingPoint

#: A change of the loop's gain by so much changes no margin by as much as is shown of it.
NEGLIGIBLE = 1e-3
#: The shares by which the finer filters may change the sensitivity of a stable loop, and the growth of an unstable one.
SAME_SENSITIVITY, SAME_GROWTH = 5e-3, 0.1


def is_faithful(point: OperatingPoint, controller: Controller, law: Feedback, verdict: Stability) -> bool:
    if not point.long_lines:
        return True
    band = allpass.BAND / max(line.samples for line in point.long_lines)
    growing = verdict.eigenvalues[np.abs(verdict.eigenvalues) > 1 + 1e-9]
    matrices, stretches = state_matrices(point, controller, law)
    if cycles.samples_in(stretches) > 1:
        finer = allpass.refined(matrices, len(point.A), point.long_lines)
        if len(growing):
            return math.isclose(_growth(finer, stretches), math.log(np.abs(growing).max()), rel_tol=SAME_GROWTH)
        return _is_faithful_over_cycle(matrices, finer, stretches, point.long_lines, band)
    if (np.abs(np.angle(growing)) < band).any():
        return True
    each = _responses(matrices, stretches, point.long_lines)
    return all(_rolls_off(own, own.frequencies(), line, 1.0) for own, line in zip(each, point.long_lines, strict=True))


def _is_faithful_over_cycle(
    matrices: Array, finer: Array, stretches: cycles.Stretches, lines: Sequence[LongLine], band: float
) -> bool:
    # The multipliers only tell a resonance's alias. Its own frequency is that between the slow events.
    quiet = max(stretches, key=lambda stretch: stretch[1])[0]
    resonances = np.angle(spectrum.eigenvalues(matrices[quiet]))
    pairs = zip(_responses(matrices, stretches, lines), _responses(finer, stretches, lines), lines, strict=True)
    for responses, finer_responses, line in pairs:
        frequencies = np.union1d(responses.frequencies(), resonances[resonances > band])
        if not _rolls_off(responses, frequencies, line, 0.5):
            return False
        ours, theirs = (each(frequencies[frequencies <= band])[:, 1, 0] for each in (responses, finer_responses))
        if not (np.abs(ours - theirs) <= SAME_SENSITIVITY * np.maximum(np.abs(ours), 1.0)).all():
            return False
    return _growth(finer, stretches) < 1e-9


def _growth(matrices: Array, stretches: cycles.Stretches) -> float:
    """The logarithm of the factor by which the fastest mode grows in one sample."""
    whole = cycles.monodromy(matrices, stretches)
    if not np.isfinite(whole).all():
        return math.inf
    return float(np.log(np.abs(spectrum.eigenvalues(whole)).max())) / cycles.samples_in(stretches)


def _responses(matrices: Array, stretches: cycles.Stretches, lines: Sequence[LongLine]) -> list[Sensitivity]:
    """For each filter, those of its two ends to an error that is added after it."""
    states = np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape)
    return [
        Sensitivity(matrices, states[:, :, [line.target]], states[:, [line.source, line.target]], stretches=stretches)
        for line in lines
    ]


def _rolls_off(responses: Sensitivity, frequencies: Array, line: LongLine, most: float) -> bool:
    before, after = np.abs(responses(frequencies)[:, :, 0]).T
    gains = before / after
    turned = frequencies * line.samples
    within = gains[(turned >= 2 * math.pi) & (turned <= allpass.BAND)].max(initial=0.0)
    beyond = gains[turned > allpass.BAND].max(initial=0.0)
    return bool(beyond < most and beyond <= within + NEGLIGIBLE)
