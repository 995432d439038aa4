"""Dead time in a block of runs: the mesh of each step, and the past of each delayed signal's source.

This is the method of steps. Each step is cut into pieces. Over one piece every source is stored as a polynomial, and
every delayed signal is read from those of the past and given to the plant as a polynomial too, so that the plant is an
ordinary one there (`dead_time.opened`) and either engine's own integrator takes it.

Held inputs and disturbances jump at the start of a step. A dead time τ repeats such a jump, or the kink that it leaves
in a state, at the fraction τ mod step of a later step, and dead times in series add up. The pieces end at those
fractions, which are the same in every step and differ from run to run. So a delayed held signal is exact for any τ.

A dead time shorter than a piece reads that very piece. The piece is then integrated several times, starting from a
constant source, and each pass gains one order. Times are in steps, and arrays end in the run.
"""

import math
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import dead_time
from sdc.model.equations import Model
from sdc.model.symbolic import rewriting

#: Times closer than this share of a step are the same time.
NEAR = 1e-7
#: Besides each dead time's own fraction, the most that a step is cut at. Those left out only lower the order.
MOST_ECHOES = 24


class DelayStructure(NamedTuple):
    """What follows from the pattern of a plant's equations, for each dead time.

    held: its source is piecewise constant. prompt: no move of the controller reaches its source at once.
    echoes: for each jump or kink of a delayed signal, how often it has passed each dead time. Jumps come first.
    endless: some jumps are not among those, as when a signal circles without a lag.
    """

    held: Array
    prompt: Array
    echoes: Array
    endless: bool


class History(NamedTuple):
    """The arrays that `compiled.dead_time` reads and writes.

    edges: [piece + 1, run], from 0 to 1. times, before: [dead time, run], the latter each source before time zero.
    rings: for each dead time its first row of `past`, its steps there, its polynomials' terms, `prompt`, and
    whether it is shorter than a step in any run.
    rules: the nodes at which a signal is read, the matrix from those values to coefficients, and the same matrix for
    equally spaced values. Both polynomials run from 0 to 1 over their piece.
    places: where each node lies in the past, which is the same in every step: in pieces since the step's start, and as
    a share of that piece. It is [piece, dead time, node, those two] × run, with two more pieces for `read_instant`.
    past: the coefficients, as [dead time, step mod its steps, piece, term] × run.
    """

    edges: Array
    times: Array
    before: Array
    rings: Array
    rules: Array
    places: Array
    spare: Array
    past: Array


class DelayedPlant:
    """A plant with dead times, some of whose inputs are `moved` by a controller."""

    def __init__(self, model: Model, moved: Collection[str]) -> None:
        assert model.dead_times is not None
        self.model, self.moved, self.labels = model, moved, model.dead_times.labels
        self.structure = _structure(model, [model.index[name] for name in moved])
        argument, delayed = ca.SX.sym("w", model.size), ca.SX.sym("delayed", len(self.labels))
        sources = model.dead_times.function(argument, delayed)[3].elements()
        sources = rewriting.resolved(delayed.elements(), sources, sources)
        self._sources = ca.Function("sources", [argument], [ca.densify(ca.vertcat(*sources))])
        self._times = model.dead_times.times
        self._opened: dict[int, Model] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return DelayedPlant, (self.model, self.moved)

    def opened(self, terms: int) -> Model:
        if terms not in self._opened:
            self._opened[terms] = dead_time.opened(self.model, terms)
        return self._opened[terms]

    def opened_scale(self, terms: int, scale: Array) -> Array:
        """The sizes of the opened plant's variables, given those of the plant's own."""
        opened = self.opened(terms)
        sizes = np.ones(len(opened.variables))
        sizes[[opened.index[name] for name in self.model.index]] = scale
        return sizes

    def history(
        self, before: Array, first: Array, step: float, steps: float, terms: int, mesh: tuple[float, int, int]
    ) -> tuple[History, int, int]:
        """A history for runs with these variables before and in their first step, but for `places` and `past`.

        Also the rows of `past`, and how often each piece is integrated. `mesh` holds the last arguments of `_edges`.
        """
        times, sources = self._start(before, first, step)
        edges, held = self._edges(times, *mesh), self.structure.held
        lengths, own = np.minimum(np.ceil(times.max(axis=1)), steps) + 2, np.where(held, 1, terms)
        ends = np.cumsum(lengths * (len(edges) - 1) * own)
        rings = np.column_stack([[0, *ends[:-1]], lengths, own, self.structure.prompt, times.min(axis=1) < 1]).astype(
            np.int64
        )
        # A held source is constant from the last cut on, so it needs no second pass.
        short = (times > 0) & (times < np.diff(edges, axis=0).max(axis=0) - NEAR)
        empty = (np.zeros((rows, times.shape[1])) for rows in (2 * (len(edges) + 1) * len(times) * terms, 2, 0))
        arrays = map(np.ascontiguousarray, (edges, times, sources, rings, rules(terms), *empty))
        return History(*arrays), int(ends[-1]), terms if short[~held].any() else 1

    def breaks(self, history: History) -> Array:
        """One for each edge at which a signal may jump: the step's start and the echoes. The others only refine."""
        echoes = self.structure.echoes @ history.times % 1
        breaks = (history.edges[:, None] == echoes).any(axis=1).astype(float)
        breaks[0] = 1.0
        breaks[-1] = 0.0
        return breaks

    def _start(self, before: Array, first: Array, step: float) -> tuple[Array, Array]:
        """Each run's dead times in steps and its sources' past, from its variables before and in the first step."""
        size = self.model.size
        times = _for_each_run(self._times, first[:size]) / step
        if not (valid := np.isfinite(times) & (times >= 0)).all():
            j, run = np.argwhere(~valid)[0]
            raise SolverError(
                f"The dead time {self.labels[j]} is {times[j, run] * step:g} in a run. Keep it at zero or more.",
                "negative dead time",
            )
        snapped = np.where(np.abs(times - times.round()) < NEAR, times.round(), times).clip(2 * NEAR)
        return np.where(times > 0, snapped, 0.0), _for_each_run(self._sources, before[:size])

    def _edges(self, times: Array, pieces: float, refinement: int, ramp: int) -> Array:
        """The edges of pieces no longer than 1 / `pieces`, each then cut in `refinement`.

        The first after each jump is halved `ramp` times more, for the fast transient of a stiff plant.
        """
        cuts = np.sort(np.vstack([np.zeros((1, times.shape[1])), self.structure.echoes @ times % 1]), axis=0)
        spare = (np.diff(cuts, axis=0, prepend=-1) < NEAR) | (cuts > 1 - NEAR)
        cuts[spare] = 1.0
        cuts = np.vstack([np.sort(cuts, axis=0)[: (~spare).sum(axis=0).max()], np.ones((1, times.shape[1]))])
        while len(runs := np.flatnonzero(cuts[-2] == 1)):  # a run with fewer cuts than another halves its longest
            longest = np.diff(cuts[:, runs], axis=0).argmax(axis=0)
            cuts[-2, runs] = (cuts[longest, runs] + cuts[longest + 1, runs]) / 2
            cuts.sort(axis=0)
        edges = []
        for start, length in zip(cuts, np.diff(cuts, axis=0), strict=False):
            count = math.ceil(length.max() * pieces - 1e-9) * refinement
            shares = np.concatenate([[0], 0.5 ** np.arange(ramp, 0, -1), np.arange(1, count)]) / count
            edges.append(start + shares[:, None] * length)
        return np.vstack([*edges, cuts[-1:]])


@cache
def rules(terms: int) -> Array:
    """Signals are read at Gauss's nodes, which lie inside a piece and so on one side of any jump at its ends."""
    nodes = (np.polynomial.legendre.leggauss(terms)[0] + 1) / 2
    fits = [np.linalg.inv(np.vander(each, increasing=True)) for each in (nodes, np.linspace(0, 1, terms))]
    return np.vstack([nodes, *fits])


def _for_each_run(function: ca.Function, arguments: Array) -> Array:
    """Runs mostly share their arguments, and CasADi is slow to take a matrix."""
    shared = (arguments == arguments[:, :1]).all()
    values = function(arguments[:, :1] if shared else arguments).full()
    return np.repeat(values, arguments.shape[1], axis=1) if shared else values


def _structure(model: Model, moved: Sequence[int]) -> DelayStructure:
    assert model.dead_times is not None
    x, z, count = model.span["state"], model.span["algebraic"], len(model.dead_times.labels)
    rates, residuals, _, sources = dead_time.patterns(model)
    # An algebraic variable depends on all that the equations coupled to its own do.
    owners = dead_time.matching(model)
    through = residuals[owners]
    for _ in range(len(through).bit_length()):
        through = through | (through[:, z] @ through)
    rates, sources = (part | (part[:, z] @ through) for part in (rates, sources))
    direct, reached = sources[:, model.size :], sources
    for _ in range(count.bit_length()):
        reached = reached | (reached[:, model.size :] @ reached)
    # A jump in a delayed signal is a jump in the sources that hold it, and a kink in those that hold a state it drives.
    lagged = sources[:, x] @ rates[:, model.size :]
    jumping = sources[:, z.stop : model.size].any(axis=1)
    # The dead times passed, and the derivative that jumps after them.
    found: dict[tuple[int, ...], int] = {(j,): 0 if jumping[j] else 1 for j in range(count)}
    front = [(path[0], path, order) for path, order in found.items()]
    for j, passed, order in front:  # grows as it goes
        for i in np.flatnonzero(direct[:, j] | lagged[:, j]).tolist():
            path, after = tuple(sorted((*passed, i))), order + (not direct[i, j])
            if after <= 1 and (i, path, after) not in front and len(front) < count + 8 * MOST_ECHOES:
                front.append((i, path, after))
                found[path] = min(found.get(path, 1), after)
    paths = sorted(found, key=lambda path: (len(path) > 1, found[path], len(path)))[: count + MOST_ECHOES]
    echoes = np.array([np.bincount(path, minlength=count) for path in paths], float)
    endless = sum(order == 0 for order in found.values()) > sum(found[path] == 0 for path in paths)
    return DelayStructure(~reached[:, x].any(axis=1), ~reached[:, moved].any(axis=1), echoes, endless)
