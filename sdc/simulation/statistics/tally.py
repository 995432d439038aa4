"""Running sums for the statistics of a block of runs, as updates of the workspace that both engines carry out.

Over an integration step of length h, a variable is taken to move in a straight line from a to b, and each integral of
that line is exact. So all statistics are of second order in h, and continuous in a and b:

    ∫ x dt = h (a + b) / 2                 ∫ |x| dt = h (S / 2 + min(ab, 0) / S),    S = |a| + |b|
    ∫ x² dt = h (a² + ab + b²) / 3         time with x > 0 = h (a + b + S) / 2S

A weighted mean takes the product as the straight line. Inputs and disturbances jump between steps, and so do the
variables that depend directly on them: there a is the value after the jump, and the jump counts as travel.
Means and variances are summed about the run's first judged value, so that a large datum costs no digits.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model, take
from sdc.simulation.statistics.definitions import IAE, Mean, Statistic, Std, TimeOutside, Travel, variables
from sdc.simulation.workspace import Layout, Update

#: What is kept of a statistic's windows: the highest, the lowest, their mean and their variance. Most have one window.
SIDES = ("upper", "lower", "mean", "variance")
SQUARE = "square"  # of the latest window's value, which for a Std is the variable's variance
#: A weight has summed to zero if its integral is under this share of the integral of its size.
CANCELLED = 1e-3
TINY = 1e-300  # makes 0 / 0 zero


class Updates(NamedTuple):
    """`jump` follows the change of the held variables at a step's start, and `add` each integration step.

    `close` ends a window, and is keyed by the window's steps. Zero stands for all that is judged.
    """

    jump: Update | None
    add: Update
    close: dict[int, Update]


class Tally:
    """Lays out these statistics from the workspace's row `first` up to `end`. `setpoints` has the rows of those.

    cancelled: for each weighted mean, a row that is nonzero once its weight has summed to zero in a window.
    """

    def __init__(
        self, model: Model, statistics: Sequence[Statistic], setpoints: Mapping[str, int], first: int, step: float
    ) -> None:
        self.model, self.statistics, self.first, self.end = model, tuple(dict.fromkeys(statistics)), first, first
        self._results = {each: self._rows(len(SIDES) + 1) for each in self.statistics}
        self.cancelled = {each: self._rows(1) for each in self.statistics if len(variables(each)) > 1}
        self._sums = {each: self._rows(3) for each in self.statistics}
        self.windows = {each: round((getattr(each, "window", None) or 0) / step) for each in self.statistics}
        self._clocks = {length: self._rows(2) for length in sorted(set(self.windows.values()))}  # time, and windows
        names = dict.fromkeys(name for each in self.statistics for name in variables(each))
        self._latest, self._datum = ({name: self._rows(1) for name in names} for _ in range(2))
        errors = [each.variable for each in self.statistics if isinstance(each, IAE)]
        self._steady = {name: self._rows(1) for name in errors if name not in setpoints}
        self._setpoints = {**setpoints, **self._steady}
        self._copies = np.array([(rows[n], model.index[n]) for rows in (self._latest, self._datum) for n in names]).T

    def _rows(self, count: int) -> int:
        self.end += count
        return self.end - count

    def row(self, statistic: Statistic, side: str) -> int:
        return self._results[statistic] + (*SIDES, SQUARE).index(side)

    def begin(self, work: Array, steady: Array) -> None:
        """Start the sums, in rows that are still zero, from the variables as they stand."""
        work[self._copies[0]] = work[self._copies[1]]
        for name, row in self._steady.items():
            work[row] = steady[self.model.index[name]]

    def updates(self, stored: bool) -> Updates:
        """With `stored` they read the outputs from their rows, and otherwise work out those that they need."""
        model, work = self.model, ca.SX.sym("work", self.end)
        argument = take(work, slice(model.size))
        values = work if stored else ca.vertcat(argument, model.function(argument)[2])
        moving = take(work, slice(model.span["algebraic"].stop))
        jumping = take(work, slice(model.span["state"].stop, len(model.variables)))
        if stored:
            moving = ca.vertcat(moving, take(work, model.span["output"]))
        h = work[Layout(len(model.variables)).step]

        jump: dict[int, ca.SX] = {}
        add = {clock: work[clock] + h for clock in self._clocks.values()}
        close: dict[int, dict[int, ca.SX]] = defaultdict(dict)
        lines = {}
        for name, row in self._latest.items():
            now = add[row] = values[model.index[name]]
            held = not ca.depends_on(now, moving)
            lines[name] = (now if held else work[row], now)
            if not held and ca.depends_on(now, jumping):
                jump[row] = now
        for statistic, first in self._sums.items():
            clock, latest = self._clocks[self.windows[statistic]], self._latest[statistic.variable]
            closing = close[self.windows[statistic]]
            if isinstance(statistic, Travel):
                terms = [ca.fabs(add[latest] - work[latest])]
                if latest in jump:
                    jump[first] = work[first] + terms[0]
            else:
                terms = [h * mean for mean in self._means(statistic, lines, work)]
            sums = [work[first + i] for i in range(len(terms))]
            add |= {first + i: total + term for i, (total, term) in enumerate(zip(sums, terms, strict=True))}
            closing |= dict.fromkeys([*range(first, first + len(terms)), clock], 0) | {clock + 1: work[clock + 1] + 1}
            value = _value(statistic, sums, work[clock], work[self._datum[statistic.variable]])
            closing |= _pooled(work, self._results[statistic], value, work[clock + 1])
            if row := self.cancelled.get(statistic, 0):
                closing[row] = work[row] + (ca.fabs(sums[1]) <= CANCELLED * sums[2])

        def update(new: Mapping[int, ca.SX]) -> Update:
            return Update(ca.Function("update", [work], [ca.cse(ca.densify(ca.vertcat(*new.values())))]), list(new))

        return Updates(update(jump) if jump else None, update(add), {n: update(new) for n, new in close.items()})

    def _means(self, statistic: Statistic, lines: Mapping[str, tuple[ca.SX, ca.SX]], work: ca.SX) -> list[ca.SX]:
        """The means of a statistic's integrands over one integration step, but for the factors in `_value`."""
        start, end = lines[statistic.variable]
        held = ca.is_equal(start, end)
        if isinstance(statistic, TimeOutside):
            excesses = [(start - statistic.upper, end - statistic.upper)] if statistic.upper is not None else []
            excesses += [(statistic.lower - start, statistic.lower - end)] if statistic.lower is not None else []
            sizes = [ca.fabs(a) + ca.fabs(b) for a, b in excesses]
            shares = [
                2 * (a > 0) if held else (a + b + s) / (s + TINY) for (a, b), s in zip(excesses, sizes, strict=True)
            ]
            return [sum(shares)]
        origin = work[(self._setpoints if isinstance(statistic, IAE) else self._datum)[statistic.variable]]
        a, b = start - origin, end - origin
        if isinstance(statistic, IAE):
            size = ca.fabs(a) + ca.fabs(b)
            return [size if held else size + (a * b - ca.fabs(a * b)) / (size + TINY)]
        if isinstance(statistic, Std):
            return [a + b, a * (a + b) + b * b]
        assert isinstance(statistic, Mean)
        if statistic.weight is None:
            return [a + b]
        before, after = lines[statistic.weight]
        return [before * a + after * b, before + after, ca.fabs(before) + ca.fabs(after)]


def _value(statistic: Statistic, sums: Sequence[ca.SX], time: ca.SX, datum: ca.SX) -> ca.SX:
    """A statistic from its sums over one window."""
    match statistic:
        case Mean():
            return datum + sums[0] / (2 * time if statistic.weight is None else sums[1])
        case Std():
            return ca.sqrt(ca.fmax(sums[1] / (3 * time) - (sums[0] / (2 * time)) ** 2, 0))
        case TimeOutside():
            return ca.if_else(sums[0] >= 2 * time, 1, sums[0] / (2 * time))
        case IAE():
            return sums[0] / 2
    return sums[0]


def _pooled(work: ca.SX, first: int, value: ca.SX, before: ca.SX) -> dict[int, ca.SX]:
    """The rows for SIDES and SQUARE, once a window's value joins the `before` others (Welford's update)."""
    highest, lowest, mean, variance = (work[first + i] for i in range(len(SIDES)))
    new = mean + (value - mean) / (before + 1)
    pooled = [
        ca.if_else(before > 0, ca.fmax(highest, value), value),
        ca.if_else(before > 0, ca.fmin(lowest, value), value),
        ca.if_else(before > 0, new, value),
        ca.if_else(before > 0, variance + ((value - mean) * (value - new) - variance) / (before + 1), 0),
        value**2,
    ]
    return dict(enumerate(pooled, first))


class Schedule(NamedTuple):
    """A tally for a run of `warm_up` steps and then `judged` steps."""

    tally: Tally
    warm_up: int
    judged: int
