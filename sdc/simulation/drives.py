"""Actuators whose position is not always the controller's command: they have play, or uncertain bounds or rates.

The controller knows the limits at the design's nominal parameters, and has no sensor on the position. Its command
keeps those limits, and is what its anti-windup and its observer take as applied. The drive stays put while the command
is no further off than its stiction, or than half of its backlash. Otherwise it is pulled to that half short of the
command, within the limits of its own run:

    position = clip(clip(pulled, position − own move, position + own move), own lower, own upper)

A drive with play has no limit to its own move unless its rate is uncertain, so that it can jump when it comes free.
A move is made at a sample, like the command's. A bound that changes between samples acts at once. An input that no
controller moves is commanded to its steady value. The plant, and any delay before it, get the position.

Each drive has five rows of the workspace for its own move, bounds, backlash and stiction. Where those vary in time,
they are trajectories like the disturbances'.
"""

from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model import sizing
from sdc.model.equations import Model
from sdc.simulation.workspace import LANES, lanes

#: A Block's trajectories and values.
Draws = tuple[Array, Array]
#: A drive's rows are its move and its two bounds, and then its play.
PLAY, ROWS = slice(3, 5), 5


class Reach(NamedTuple):
    """One drive's move, bounds, backlash and stiction, as [those five, time, lane]. Each time lasts `hold` steps."""

    hold: int
    limits: Array


def driven(model: Model, moved: Sequence[str], uncertain: Collection[str]) -> tuple[str, ...]:
    """The inputs that have a drive: none if no input needs one, or else the moved ones and then any others."""
    for name in uncertain:
        if sizing.has_play(model, name):
            raise InputError(
                f"{name!r} is in uncertainty=, whose values reach the plant as they are, but it has backlash= or "
                "stiction=. Those act on a controller's moves: let a controller move it, or leave them out."
            )
    for name in model.sized:
        if name in uncertain:
            raise InputError(
                f"{name!r} is in uncertainty=, whose values no bound or rate holds back, but its own are formulas. "
                "Declare it with plant.disturbance(), and cut it in the equations with casadi.fmin and casadi.fmax."
            )
    varied = [name for name, each in model.sized.items() if set(each.parameters) & set(uncertain)]
    needed = varied or any(sizing.has_play(model, name) for name in moved)
    return tuple(dict.fromkeys([*moved, *varied])) if needed else ()


class Drives:
    """`table` has, for each of `names`, the rows of its command, of its position and the first of its five limits.

    The positions of the moved inputs are the rows `inputs`. Those of the others are the plant's own variables.
    """

    def __init__(
        self,
        model: Model,
        names: Sequence[str],
        uncertain: Collection[str],
        constants: Collection[str],
        sample_time: float,
        inputs: slice,
        first: int,
    ) -> None:
        self.names = names
        self._model = model
        self._uncertain = set(uncertain)
        self._constants = constants
        self._playing = True
        self._sample_time = sample_time
        self.variables = np.array([model.index[name] for name in names], np.int64)
        self.commands = np.arange(first, first + len(names))
        self._limits = first + len(names) + np.arange(ROWS * len(names)).reshape(-1, ROWS)
        positions = [*range(inputs.start, inputs.stop), *self.variables[inputs.stop - inputs.start :]]
        self.table = np.column_stack([self.commands, positions, self._limits[:, 0]]).astype(np.int64)
        self.end = first + (1 + ROWS) * len(names)

    def without_play(self) -> "Drives":
        other = copy(self)
        other._playing = False
        return other

    @cached_property
    def commanded_model(self) -> Model:
        """The plant at rest under the values drawn once a run, with the commands as its inputs."""
        return sizing.confined(self._model, self._constants)

    def reaches(self, steady: Array, draws: Draws, steps: int) -> list[Reach]:
        """Each drive's limits over the first `steps` of a block's runs."""
        trajectories, values = draws
        drawn = {row: (hold, first) for row, hold, first in trajectories.tolist()}
        found = []
        for name in self.names:
            rows = self._parameters(name)
            holds = [drawn[row][0] for row in rows if row in drawn and drawn[row][0] < steps]
            common = int(np.gcd.reduce(holds)) if holds else steps
            times = np.arange(0, steps, common)
            parameters = np.empty((len(rows), len(times), LANES))
            for parameter, row in zip(parameters, rows, strict=True):
                parameter[:] = values[drawn[row][1] + times // drawn[row][0]] if row in drawn else steady[row]
            found.append(Reach(common, self._evaluate(name, parameters)))
        return found

    def with_limits(self, draws: Draws, reaches: Sequence[Reach]) -> Draws:
        """The same draws, and a trajectory for each limit that varies in time."""
        trajectories = draws[0].tolist()
        parts = [draws[1]]
        for rows, (hold, limits) in zip(self._limits, reaches, strict=True):
            for row, limit in zip(rows, limits, strict=True):
                if (limit != limit[0]).any():
                    trajectories.append([row, hold, sum(map(len, parts))])
                    parts.append(limit)
        if len(parts) == 1:
            return draws
        return np.array(trajectories, np.int64), np.concatenate(parts, out=lanes(sum(map(len, parts))))

    def take_commands(self, work: Array) -> None:
        """Take the inputs that the plant has as the commands."""
        work[self.commands] = work[self.variables]

    def limit_as_at_rest(self, work: Array) -> None:
        """Give each drive the limits of the parameters that the plant has, and no play: it rests at its command."""
        for name, rows in zip(self.names, self._limits, strict=True):
            work[rows] = self._evaluate(name, work[self._parameters(name), None])[:, 0]
            work[rows[PLAY]] = 0.0

    def limit_as_at_start(self, work: Array, reaches: Sequence[Reach]) -> None:
        """Give each drive the limits of its run's first step."""
        work[self._limits] = [reach.limits[:, 0] for reach in reaches]

    def follow(self, work: Array) -> None:
        """Put the plant's inputs as near their commands as the bounds allow."""
        work[self.variables] = work[self.commands].clip(work[self._limits[:, 1]], work[self._limits[:, 2]])

    def _parameters(self, name: str) -> list[int]:
        """The rows of those that an input's limits read."""
        sized = self._model.sized.get(name)
        return [self._model.index[parameter] for parameter in sized.parameters] if sized else []

    def _evaluate(self, name: str, parameters: Array) -> Array:
        """The limits as a Reach has them, for parameters as [parameter, time, lane]."""
        from sdc.simulation.kernels import formulas

        variable = self._model.variable(name)
        sized = self._model.sized.get(name)
        limits = np.empty((ROWS, *parameters.shape[1:]))
        limits.T[:] = variable.max_rate, *variable.bounds, variable.backlash, variable.stiction
        if sized:
            limits[: PLAY.start] = formulas.evaluate(sized.function, parameters)
        if sized and sized.play is not None:
            limits[PLAY] = formulas.evaluate(sized.play, parameters)
        if not self._playing:
            limits[PLAY] = 0.0
        limits[0] *= self._sample_time
        rate_reads = sized.reads.get("max_rate", ()) if sized else ()
        if sizing.has_play(self._model, name) and self._uncertain.isdisjoint(rate_reads):
            limits[0] = np.inf
        return limits


def impossible(reaches: Sequence[Reach], runs: int) -> Array:
    """Which runs give some drive, at some time, limits that no actuator can have."""
    each = (reach.limits[:, :, :runs] for reach in reaches)
    possible = [sizing.possible(*limits[: PLAY.start]) & (limits[PLAY] >= 0).all(axis=0) for limits in each]
    return ~np.all([times.all(axis=0) for times in possible], axis=0)
