"""The nominal law's loop around the plant of each draw, linearised at that draw's own steady state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.simulation.linear import margins, stability
from sdc.simulation.protocol import Feedback, OperatingPoint
from sdc.studies.codesign.analysis import drawn_states
from sdc.studies.codesign.analysis.gain_signs import GainSigns, Part
from sdc.studies.codesign.monte_carlo import Runner

#: A loop is unstable if a mode grows by more than this in a sample, which the error of a steady state cannot cause.
GROWING = 1e-9


class DrawnLoop(NamedTuple):
    """`peak` is the peak sensitivity: infinite if the loop is unstable, and NaN with no steady state in the bounds.

    `radius` is the spectral radius, and `reversed_gains` are those whose sign is not the nominal one.
    """

    peak: float = math.nan
    radius: float = math.nan
    reversed_gains: Sequence[Part] = ()


class DrawnLoops:
    """Examines draws for one design, whose law must have a linear form."""

    def __init__(self, runner: Runner) -> None:
        law: Any = runner.candidate.law
        self._runner = runner
        self._nominal = runner.candidate.point.steady
        self._law = Feedback(*law.feedback())
        self._offset_free = drawn_states.offset_free(runner.candidate, self._law)
        self._signs = GainSigns(runner.candidate)

    def examine(self, draws: Sequence[Mapping[str, float]]) -> list[DrawnLoop]:
        """Up to a block of draws."""
        with np.errstate(all="ignore"):
            if self._runner.candidate.kernel is None:
                return [self._without_settling(draw) for draw in draws]
            rests = drawn_states.settled(self._runner, draws)
            return [self._from_rest(draw, rest) for draw, rest in zip(draws, rests, strict=True)]

    def _from_rest(self, draw: Mapping[str, float], rest: Array | None) -> DrawnLoop:
        """A loop may end on a bound because it has run away from a steady state that lies within the bounds."""
        if rest is not None and not drawn_states.is_saturated(self._runner.candidate, self._offset_free, rest):
            return self._closed(rest)
        held = self._held(draw)
        if math.isinf(held.peak) or (rest is None and math.isfinite(held.peak)):
            return held
        return self._opened(draw, rest)

    def _without_settling(self, draw: Mapping[str, float]) -> DrawnLoop:
        """A law in Python settles only by a simulation of unknown length, so it is taken to hold its set points."""
        if drawn_states.holding_set_points(self._runner.loop) is None:
            designed = self._runner.problem.case.steady.balance
            found = self._closed(drawn_states.reached(designed, self._nominal, draw))
        else:
            found = self._held(draw)
        return self._opened(draw, None) if math.isnan(found.peak) else found

    def _held(self, draw: Mapping[str, float]) -> DrawnLoop:
        balance = drawn_states.holding_set_points(self._runner.loop)
        return self._closed(drawn_states.reached(balance, self._nominal, draw))

    def _closed(self, steady: Array | None) -> DrawnLoop:
        controller = self._runner.loop.controller
        if (point := self._linearised(steady)) is None:
            return DrawnLoop()
        try:
            radius = stability.analyse(point, controller, self._law).radius
        except SolverError:  # it overflows within one sample
            return DrawnLoop(math.inf, math.inf)
        peak = math.inf if radius > 1 + GROWING else margins.loop_peak(point, controller, self._law)[0]
        return DrawnLoop(peak, radius, self._signs.reversed_at(point))

    def _opened(self, draw: Mapping[str, float], rest: Array | None) -> DrawnLoop:
        """A loop that cannot hold its set points has no margins. Its gains are read at its rest, or in open loop."""
        if rest is None:
            rest = drawn_states.reached(drawn_states.holding_inputs(self._runner.loop), self._nominal, draw)
        point = self._linearised(rest)
        return DrawnLoop() if point is None else DrawnLoop(reversed_gains=self._signs.reversed_at(point))

    def _linearised(self, steady: Array | None) -> OperatingPoint | None:
        if steady is None:
            return None
        try:
            point = self._runner.loop.point_like(self._runner.candidate, steady)
        except (SolverError, InputError):  # no finite derivative, or a dead time too long for a linear model
            return None
        return point if np.isfinite(point.A).all() else None
