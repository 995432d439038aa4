"""The quick way to a settled start: the steps of `steady_loop`, with the nominal Jacobian for every run.

That is the chord method. The inverse W is worked out once for a candidate, and a step is then one product with the
residuals, Δ = W [F; Φ − c]. It converges where a run's own Jacobian is near the nominal one, which it is for most
draws. A run whose steps do not shrink, as when an input saturates, is left to the full method.

Each run starts a little off the nominal steady state, in all directions but the conserved ones. A mode that its draws
have made unstable then grows from step to step, so such a rest is never accepted. Arrays are [row, run].
"""

import ctypes
import math
from functools import lru_cache

import casadi as ca
import numpy as np
from numba import types

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model, take
from sdc.model.steady.relaxation import ROUND_OFF, TOLERANCE
from sdc.model.symbolic.buffered import Scattered
from sdc.simulation.kernels import cache, emit
from sdc.simulation.kernels.signatures import COUNT, NUMBERS, ROWS
from sdc.simulation.settling.law_map import LawMap
from sdc.simulation.workspace import LANES, Update, lanes

#: δ, in slowest time constants.
LENGTH = 1000.0
#: How far off the nominal steady state a run starts, as a share of each unknown's size.
OFFSET = 1e-4
#: A run is given up if a step is more than this share of the last but one.
CONTRACTION = 0.4
#: The columns of `progress`: the sizes of the last step and of the one before, and what has become of the run.
LAST, BEFORE, OUTCOME = range(3)
GOING, SETTLED, GIVEN_UP = 0.0, 1.0, 2.0


class Residuals:
    """F and the readings y. A block's rows are the model's argument, and then those."""

    def __init__(self, model: Model, read: tuple[int, ...], moved: tuple[int, ...]) -> None:
        argument, rates, residuals, outputs = model.symbols()
        rows = ca.densify(ca.vertcat(rates, residuals, take(ca.vertcat(argument, outputs), list(read))))
        unknowns = take(argument, [*range(model.span["algebraic"].stop), *moved])
        self.jacobian = Scattered(ca.Function("slopes", [argument], [ca.jacobian(rows, unknowns)]))
        update = Update(ca.Function("rows", [argument], [rows]), range(model.size, model.size + rows.numel()))
        engine = cache.load(emit.module({"sdc_residuals": update}))
        kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
        self.evaluate = kind(engine.get_function_address("sdc_residuals"))


@lru_cache(maxsize=8)
def _residuals(model: Model, read: tuple[int, ...], moved: tuple[int, ...]) -> Residuals | None:
    try:
        return Residuals(model, read, moved)
    except InputError:  # an operation that only CasADi has
        return None


class Chord:
    """One candidate's method. The unknowns are the plant's, and then the law's `own` rows of a point.

    `length` is δ in the law's samples, each of which lasts `time`.
    """

    def __init__(self, model: Model, law: LawMap, steady: Array, scale: Array, length: float, time: float) -> None:
        self._model = model
        self._law = law
        self._plant = _residuals(model, tuple(law.read.tolist()), tuple(law.moved.tolist()))
        self._moving = model.span["algebraic"].stop
        self._scale = scale
        self._length = length
        self._nominal = np.concatenate([steady[: self._moving], law.nominal[law.own]])
        self._inverse: Array | None = None
        if self._plant is None:
            return
        inertia = np.zeros(len(scale))
        inertia[: model.span["state"].stop] = 1 / (length * time)
        inertia[self._moving :] = 1 / length
        matrix = (np.diag(inertia) - self._jacobian(self._plant, steady)) * scale
        sizes = np.abs(matrix).max(axis=1)
        if np.isfinite(matrix).all() and sizes.all() and np.linalg.slogdet(matrix / sizes[:, None])[0]:
            self._inverse = np.linalg.inv(matrix / sizes[:, None]) / sizes
            offset = OFFSET * (1.5 + np.sin(np.arange(len(scale)))) / 2.5
            self._offset = scale * (offset - self._inverse @ (inertia * scale * offset))

    def _jacobian(self, plant: Residuals, steady: Array) -> Array:
        """Of [F; Φ − c] by the unknowns, in their own units."""
        law = self._law
        readings = len(law.read)
        slopes = plant.jacobian(steady[: self._model.size])[0]
        by_law = (law.nominal_jacobian * law.scale[:, None] / law.scale)[readings:]
        jacobian = np.zeros((len(self._scale), len(self._scale)))
        jacobian[: self._moving, : slopes.shape[1]] = slopes[: self._moving]
        jacobian[self._moving :, : slopes.shape[1]] = by_law[:, :readings] @ slopes[self._moving :]
        jacobian[self._moving :, self._moving :] += by_law[:, readings:] - np.eye(len(law.own))
        return jacobian

    def solve(self, arguments: Array, points: Array) -> tuple[Array, Array]:
        """The unknowns at rest under these arguments of the model, and which runs have not come to one.

        The law's `points` are carried along for the others.
        """
        runs = arguments.shape[1]
        if self._plant is None or self._inverse is None:
            return np.tile(self._nominal[:, None], runs), np.ones(runs, bool)
        law = self._law
        size = self._model.size
        block = lanes(size + self._moving + len(law.read))
        block[:size, :runs] = arguments
        unknowns = np.tile((self._nominal + self._offset)[:, None], LANES)
        residuals = np.zeros_like(unknowns)
        progress = np.tile([math.inf, math.inf, GOING], (runs, 1))
        going = True
        while going:
            block[: self._moving] = unknowns[: self._moving]
            block[law.moved] = unknowns[self._moving : self._moving + len(law.moved)]
            self._plant.evaluate(block.ctypes.data, runs)
            points[: len(law.read)] = block[size + self._moving :, :runs]
            points[law.own] = unknowns[self._moving :, :runs]
            np.copyto(points, law(points), where=progress[:, OUTCOME] == GOING)
            residuals[: self._moving] = block[size : size + self._moving]
            residuals[self._moving :, :runs] = points[law.own] - unknowns[self._moving :, :runs]
            steps = self._inverse @ residuals
            going = _advance(unknowns, steps, self._nominal, self._scale, progress, self._length, runs)
        left = progress[:, OUTCOME] != SETTLED
        points[:, left] = law.nominal[:, None]
        return np.where(left, self._nominal[:, None], unknowns[:, :runs]), left


@cache.kernel(types.boolean(ROWS, ROWS, NUMBERS, NUMBERS, ROWS, types.float64, COUNT))
def _advance(
    unknowns: Array, steps: Array, nominal: Array, scale: Array, progress: Array, length: float, runs: int
) -> bool:
    """Take the steps, which are in units of `scale`, and judge each run by its own. Returns whether any goes on."""
    going = False
    for run in range(runs):
        if progress[run, OUTCOME] != GOING:
            continue
        size = 0.0
        distance = 0.0
        for row in range(len(scale)):
            unknowns[row, run] += scale[row] * steps[row, run]
            size += steps[row, run] * steps[row, run]
            moved = (unknowns[row, run] - nominal[row]) / scale[row]
            distance += moved * moved
        size = math.sqrt(size)
        if size <= TOLERANCE * math.sqrt(distance) + ROUND_OFF * length:
            progress[run, OUTCOME] = SETTLED
        elif not size < CONTRACTION * progress[run, BEFORE]:
            progress[run, OUTCOME] = GIVEN_UP
        else:
            going = True
        progress[run, BEFORE] = progress[run, LAST]
        progress[run, LAST] = size
    return going
