"""Which steady-state gains have another sign at one operating point than at another.

The gains are those of the loops' pairings, and the determinant of a square gain. They are read just above zero
frequency, where an integrator has a finite gain too. A gain also turns round, through infinity, where a pole of the
plant crosses into instability. That leaves the direction in which to control as it was, so it does not count.
"""

import numpy as np

from sdc.simulation.closed_loop import TunedLoop
from sdc.simulation.linear import stability
from sdc.simulation.protocol import OperatingPoint

NEAR = 1e-6  # per sample: slower than the modes that a run shows, and far above the error of a steady state
NO_GAIN = 1e-9  # relative to the variables' sizes

#: The inputs and the outputs of a square part of the gain.
Part = tuple[tuple[str, ...], tuple[str, ...]]


class GainSigns:
    """The signs at a design's nominal operating point, to compare others with."""

    def __init__(self, candidate: TunedLoop) -> None:
        self._candidate = candidate
        self._parts = list(dict.fromkeys([*_pairings(candidate), *_square_gain(candidate)]))
        self._signs, self._parity = self._read(candidate.point)

    def reversed_at(self, point: OperatingPoint) -> list[Part]:
        if not self._parts:
            return []
        signs, parity = self._read(point)
        if parity != self._parity:
            return []
        return [part for part, old, new in zip(self._parts, self._signs, signs, strict=True) if old * new < 0]

    def _read(self, point: OperatingPoint) -> tuple[list[float], float]:
        """The sign of each part's determinant, and that of the plant's characteristic polynomial."""
        nominal = self._candidate.point
        moved = list(self._candidate.controller.inputs)
        shifted = (1 + NEAR) * np.eye(len(point.A)) - point.A
        responses = point.C @ np.linalg.solve(shifted, point.B)
        gains = responses * nominal.scale[nominal.rows(moved)] / nominal.scale[:, None]
        gains[np.abs(gains) < NO_GAIN] = 0.0
        signs = []
        for inputs, outputs in self._parts:
            square = gains[np.ix_(point.rows(outputs), [moved.index(name) for name in inputs])]
            signs.append(np.linalg.slogdet(square)[0])
        return signs, np.linalg.slogdet(shifted)[0]


def _pairings(candidate: TunedLoop) -> list[Part]:
    """The outer loop of a cascade is paired with the input that its inner loops move."""
    loops = candidate.law.pairings() if hasattr(candidate.law, "pairings") else []
    movers = {loop["output"]: loop["input"] for loop in loops if loop.get("setpoint") is None}
    parts: list[Part] = []
    for loop in loops:
        moved = loop["input"]
        while moved not in candidate.controller.inputs:
            moved = movers[moved]
        parts.append(((moved,), (loop["output"],)))
    return parts


def _square_gain(candidate: TunedLoop) -> list[Part]:
    """The whole gain, if it is square and regular."""
    inputs = tuple(candidate.controller.inputs)
    outputs = tuple(candidate.controller.outputs)
    rank = stability.gain_rank(candidate.point, outputs, range(len(inputs)))
    return [(inputs, outputs)] if len(inputs) == len(outputs) == rank else []
