"""The steady state of a closed loop under each run's own draws: the steps of `model.relaxation`, for a block of runs.

The plant is at rest, F(x, u) = 0, with readings y(x, u), and the law's inputs and memory c are a fixed point of its
map, c = Φ(c, y). Over δ samples of length h, one linearly implicit Euler step is

    (M/(δ h) − ∂F/∂x) Δx − ∂F/∂u Δu = F
    (I/δ + I − ∂Φ/∂c) Δc − ∂Φ/∂y Δy = Φ − c

The `chord` method is tried first. Each run that it leaves has its own exact Jacobian of the plant, from generated
code. Sparse elimination of the states leaves Δy in terms of Δu, and a small dense system in Δc and the algebraic
variables. Arrays are [row, run], and matrices are [run, row, column].
"""

import ctypes
from contextlib import suppress
from functools import lru_cache

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model, take
from sdc.model.steady.ensemble import mapped
from sdc.model.steady.relaxation import NARROWEST, Relaxation
from sdc.model.symbolic import kinks
from sdc.simulation.kernels import cache, emit
from sdc.simulation.protocol import OperatingPoint
from sdc.simulation.settling import chord, sparse_lu
from sdc.simulation.settling.law_map import LawMap
from sdc.simulation.wiring import Mover, Wiring
from sdc.simulation.workspace import Update, lanes

LONGEST = 1e8  # δ, beyond which the error of a differenced Jacobian would move the neutral modes


class PlantTerms:
    """The plant's part of a step. Its rows are F and y, and its columns Δx, Δu and the right-hand side.

    A block's rows are the model's argument, ε and ε⁺, the readings, and then the entries.
    """

    def __init__(self, model: Model, read: tuple[int, ...], moved: tuple[int, ...]) -> None:
        self.size, self.states, self.moving = model.size, model.span["state"].stop, model.span["algebraic"].stop
        self.kinked, self.first = kinks.has_kinks(model.function), model.size + 2 + len(read)
        argument, width, narrower = ca.SX.sym("argument", model.size), ca.SX.sym("width"), ca.SX.sym("narrower")
        rates, residuals, outputs = kinks.rounded(model.function, [argument], width)
        rows = ca.densify(ca.vertcat(rates, residuals, take(ca.vertcat(argument, outputs), list(read))))
        right = rows + ca.jtimes(rows, width, narrower - width)
        matrix = ca.horzcat(-ca.jacobian(rows, take(argument, [*range(self.moving), *moved])), right)
        self.plan = sparse_lu.planned(zip(*matrix.sparsity().get_triplet(), strict=True), matrix.shape, self.states)
        self.diagonal = np.array([self.plan.places[i, i] for i in range(self.states)])
        results = ca.vertcat(take(right, slice(self.moving, None)), *matrix.nonzeros())
        self._function = ca.Function("terms", [ca.vertcat(argument, width, narrower)], [ca.cse(results)])
        self._written = range(model.size + 2, self.first + matrix.nnz())
        self._compiled = None
        with suppress(InputError):  # an operation that only CasADi has
            engine = cache.load(emit.module({"sdc_terms": Update(self._function, self._written)}))
            kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
            self._compiled = kind(engine.get_function_address("sdc_terms"))

    def eliminate(self, block: Array, times: Array) -> None:
        """Work out the entries for steps of these lengths in time, and eliminate the states."""
        runs, written, entries = len(times), self._written, block[self.first :]
        if self._compiled:
            self._compiled(block.ctypes.data, runs)
        else:
            block[written, :runs] = mapped(self._function, block[: written.start, :runs].T)[0].T
        block[written.stop :, :runs] = 0.0
        entries[self.diagonal, :runs] += 1 / times
        sparse_lu.eliminate(self.plan.forward, entries, runs)


plant_terms = lru_cache(maxsize=8)(PlantTerms)


class Settling:
    """One candidate's settled starts. `slowest` is its longest time constant, in the law's samples."""

    def __init__(
        self, model: Model, wiring: Wiring, point: OperatingPoint, law: Mover, work: Array, slowest: float
    ) -> None:
        self.model = model
        self.law = LawMap(wiring, law, work, point)
        self.moving = model.span["algebraic"].stop
        self.bounds = np.array([point.lower, point.upper])
        self.slowest = slowest
        self.time = wiring.period * point.sample_time / wiring.per_sample
        self.scale = np.concatenate([point.scale[: self.moving], self.law.scale[len(self.law.read) :]])
        length = min(chord.LENGTH * slowest, LONGEST)
        self._chord = chord.Chord(model, self.law, point.steady, self.scale, length, self.time)

    def solve(self, work: Array, memory: Array, runs: int) -> Array:
        """Put `work` and the law's `memory` at rest, and return which runs have no rest.

        `work` comes at the nominal steady state, but for the values that its runs have drawn.
        """
        law = self.law
        arguments = work[: self.model.size, :runs].copy()
        points = np.tile(law.nominal[:, None], runs)
        found, unsettled = self._chord.solve(arguments, points)
        if len(left := np.flatnonzero(unsettled)):
            steps = _Steps(self, arguments[:, left], points[:, left])
            found[:, left], unsettled[left] = steps.relax(found[:, left])
            points[:, left] = steps.points
        points[law.own] = found[self.moving :]
        points[:, unsettled] = law.nominal[:, None]
        law.start(points, work, memory)
        watched = self.moving + len(law.moved)
        found[self.moving : watched] = found[self.moving : watched].clip(*self.bounds[:, :, None])
        rows = np.r_[: self.moving, law.moved]
        work[rows, :runs] = found[:watched]
        work[rows, runs:] = found[:watched, :1]
        return unsettled


class _Steps:
    """The full method, for the runs with these `arguments` of the model. It carries their `points` along."""

    def __init__(self, settling: Settling, arguments: Array, points: Array) -> None:
        self.law = settling.law
        self.law.forget()
        self.plant = plant_terms(settling.model, tuple(self.law.read.tolist()), tuple(self.law.moved.tolist()))
        self.moved = self.law.moved
        self.own = self.law.own
        self.readings = len(self.law.read)
        self.bounds = settling.bounds
        self.slowest = settling.slowest
        self.time = settling.time
        self.scale = settling.scale
        self.arguments = arguments
        self.points = points
        self.block = lanes(self.plant.first + len(self.plant.plan.places))
        self.orientation = 1.0

    def relax(self, starts: Array) -> tuple[Array, Array]:
        """The unknowns at rest, and which runs have none."""
        plant = self.plant
        if plant.moving > plant.states:  # the algebraic equations' signs are arbitrary, and show in a very short step
            sharp = np.full(1, NARROWEST)
            turned = self.step(starts[:, :1], np.zeros(1, int), np.full(1, 1e-12), sharp, sharp)[1][0]
            self.orientation = -1.0 if turned else 1.0
            self.points[:, 0] = self.law.nominal
        watched = plant.moving + len(self.moved)
        relaxation = Relaxation(self.step, self.scale, plant.states, watched, self.slowest, LONGEST, plant.kinked)
        return relaxation.roots(starts)

    def step(self, unknowns: Array, runs: Array, length: Array, width: Array, narrower: Array) -> tuple[Array, Array]:
        plant, plan, block, count = self.plant, self.plant.plan, self.block, len(runs)
        moving, inputs, readings, entries = plant.moving, len(self.moved), self.readings, block[plant.first :]
        block[: plant.size, :count] = self.arguments[:, runs]
        block[:moving, :count], block[self.moved, :count] = unknowns[:moving], unknowns[moving : moving + inputs]
        block[plant.size, :count], block[plant.size + 1, :count] = width, narrower
        plant.eliminate(block, length * self.time)

        points = self.points[:, runs]
        points[:readings], points[self.own] = block[plant.size + 2 : plant.first, :count], unknowns[moving:]
        image, jacobians = self.law.linearised(points)
        self.points[:, runs] = np.where(np.isfinite(image), image, self.law.nominal[:, None])

        # The dense system, in units of the scales. Its unknowns are what is left of Δx, and then Δc.
        left, own = len(plan.rows) - readings, len(self.own)
        scale = self.scale[np.r_[plan.columns[:left], moving : moving + own]]
        rest = entries[plan.rest, :count].transpose(2, 0, 1)
        rest[:, left:, -1] -= points[:readings].T
        rest[:, :, :-1] *= scale[: left + inputs]
        rest[:, :left] /= np.abs(rest[:, :left, :-1]).max(axis=2, keepdims=True, initial=1e-300)
        rest = np.hstack(
            [rest[:, :left], jacobians[:, readings:, :readings] / self.law.scale[:readings] @ rest[:, left:]]
        )
        matrix, right, diagonal = np.zeros((count, left + own, left + own)), rest[:, :, -1], np.arange(left, left + own)
        matrix[:, left:, left:] = -jacobians[:, readings:, readings:]
        matrix[:, diagonal, diagonal] += 1 + 1 / length[:, None]
        matrix[:, :, : left + inputs] += rest[:, :, :-1]
        right[:, left:] += (image - points)[self.own].T / scale[left:]
        change, sign = _solved(matrix, right)
        room = (self.bounds[:, None] - unknowns[moving : moving + inputs].T) / scale[left : left + inputs]
        change = _within(matrix, right, change, slice(left, left + inputs), room).T * scale[:, None]

        solution = np.zeros((moving + inputs + 1, count))
        solution[plan.columns[:-1]], solution[-1] = change[: left + inputs], -1.0
        sparse_lu.substitute(plan.backward, entries, solution, count)
        sign *= 1 - 2 * (np.count_nonzero(entries[plan.pivots, :count] < 0, axis=0) % 2)
        return np.concatenate([solution[:moving], change[left:]]), sign * self.orientation < 0


def _solved(matrices: Array, right: Array) -> tuple[Array, Array]:
    """Each system's solution, which is NaN if it has none, and the sign of its determinant."""
    sign, size = np.linalg.slogdet(matrices)
    if (singular := ~np.isfinite(size)).any():
        matrices[singular], right[singular] = np.eye(right.shape[1]), np.nan
    return np.linalg.solve(matrices, right[:, :, None])[:, :, 0], sign


def _within(matrices: Array, right: Array, change: Array, inputs: slice, room: Array) -> Array:
    """An input that would pass its bound is put on it, so that the rest of the step is that of a saturated loop."""
    for _ in range(inputs.stop - inputs.start):
        allowed = change[:, inputs].clip(*room)
        runs, which = np.nonzero(np.abs(allowed - change[:, inputs]) > 1e-12)
        if not len(runs):
            break
        rows, again = inputs.start + which, np.unique(runs)
        matrices[runs, rows], right[runs, rows] = 0.0, allowed[runs, which]
        matrices[runs, rows, rows] = 1.0
        change[again] = _solved(matrices[again], right[again])[0]
    return change
