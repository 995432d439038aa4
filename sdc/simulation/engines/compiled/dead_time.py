"""The compiled `observe` and `advance` of a plant with dead times, and the kernels that read and write its history.

The plant, cut open at its dead times, is integrated in a workspace of its own by its ordinary kernels. All that the
loop sees is copied back. `sdc.simulation.history` has the method, and describes the arrays.

Everything lies in one buffer of which the program is the start, so that the loop passes it like any other plant's.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from sdc.arrays import Array
from sdc.simulation.engines.compiled import plant, tallies
from sdc.simulation.history import NEAR, History
from sdc.simulation.kernels import loop
from sdc.simulation.kernels.cache import kernel
from sdc.simulation.kernels.signatures import COUNT, ROWS, TABLE
from sdc.simulation.kernels.vectors import add, assign, fill
from sdc.simulation.workspace import DIVERGENCE, LANES, LINE, Layout

#: Cubic pieces of three integration steps each match the fourth order of the steps.
TERMS = 4

#: The program: counts and rows, then (address, rows, columns) of each array, then the ends of two programs within it.
NOW, PASSES, IGNORED, IGNORING, STATES, MOVING, SIZE, VARIABLES, INNER_VARIABLES, HEALTH, INNER_HEALTH = range(11)
LENGTH, INNER_LENGTH, HIGHEST, LOWEST, INNER_END, TALLY_END = range(11, 17)
EDGES, TIMES, BEFORE, RINGS, RULES, PLACES, SPARE, BREAKS, JUMPING, PAST, INNER, SCRATCH, STEP, HEADER = range(
    17, 59, 3
)

HISTORY = types.NamedTuple([ROWS, ROWS, ROWS, TABLE, ROWS, ROWS, ROWS, ROWS], History)


def program(
    history: History,
    past: int,
    passes: int,
    step: float,
    spans: Sequence[int],
    layouts: tuple[Layout, Layout],
    inner: Array,
    inner_work: Array,
    tally: Sequence[int],
    again: bool,
    breaks: Array,
    jumping: Sequence[int],
) -> Array:
    """`past` counts the history's rows, `spans` the ends of the states, the algebraic variables and the argument.

    `layouts` are the loop's and the opened plant's, and `inner` is that plant's program for one integration step.
    `inner_work` is its workspace at the start.
    With `again`, the loop observes once more at the end of each step, which must change nothing.
    The `jumping` rows are judged on both sides of the edges that are `breaks`.
    """
    outer, own = layouts
    count, runs = history.times.shape
    locate(history)
    given = [*history[:-1], breaks, np.array([jumping], np.int64)]
    arrays = [*given, None, inner_work, None, np.array([[step]])]  # the past and the scratch rows start empty
    scratch = spans[1] + 1 + count * history.rules.shape[1]
    shapes = [*(array.shape for array in given), (past, runs), (own.size, LANES), (scratch, LANES), (1, 1)]
    end = HEADER + len(inner) + len(tally)
    starts = np.cumsum([-(-size // LINE) * LINE for size in (end, *(rows * columns for rows, columns in shapes))])
    buffer = np.zeros(starts[-1] + LINE, np.int64)
    buffer = buffer[-buffer.ctypes.data % (8 * LINE) // 8 :]
    table = []
    for array, shape, start in zip(arrays, shapes, starts.tolist(), strict=False):
        if array is not None:
            buffer[start : start + array.size].view(array.dtype)[:] = array.ravel()
        table += [buffer.ctypes.data + 8 * start, *shape]
    rows = outer.health, own.health, outer.step, own.step, outer.highest, outer.lowest
    counts = 0, passes, 0, again, *spans, outer.variables, own.variables
    buffer[:end] = [*counts, *rows, HEADER + len(inner), end, *table, *inner, *tally]
    return buffer[:end]


def _view(kind: Any) -> Any:
    """An intrinsic for the array whose address and shape stand at program[at]. `numba.carray` needs `_nrt`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        program, array = context.make_array(loop.INDICES)(context, builder, arguments[0]), context.make_array(kind)
        array, (at, eight) = array(context, builder), (arguments[1], arguments[1].type(8))
        address, *shape = (builder.load(builder.gep(program.data, [builder.add(at, at.type(i))])) for i in range(3))
        data, strides = builder.inttoptr(address, array.data.type), [builder.mul(shape[1], eight), eight]
        context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=eight, meminfo=None)
        return array._getvalue()

    return intrinsic(lambda _, program, at: (kind(loop.INDICES, COUNT), generate))


_rows, _table = _view(ROWS), _view(TABLE)


@kernel(HISTORY(loop.INDICES), inline="always")
def _history(program: Array) -> History:
    edges, times, before = _rows(program, EDGES), _rows(program, TIMES), _rows(program, BEFORE)
    rules, places, spare = _rows(program, RULES), _rows(program, PLACES), _rows(program, SPARE)
    return History(edges, times, before, _table(program, RINGS), rules, places, spare, _rows(program, PAST))


@kernel(types.void(HISTORY))
def locate(history: History) -> None:
    """Fill in `places`. An instant belongs to the piece just before it, or for a prompt signal just after."""
    edges, count, terms, pieces = history.edges, len(history.rings), history.rules.shape[1], len(history.edges) - 1
    for row in range(len(history.places) // 2):
        piece, j, node = row // (count * terms), row // terms % count, row % terms
        side = 0.0 if piece < pieces else NEAR if piece > pieces and history.rings[j, 3] else -NEAR
        for run in range(edges.shape[1]):
            time = -history.times[j, run]
            if piece < pieces:
                time += edges[piece, run] + history.rules[0, node] * (edges[piece + 1, run] - edges[piece, run])
            back = math.floor(time + side)
            time, found, beyond = time - back, 0, pieces
            while beyond - found > 1:
                middle = (found + beyond) // 2
                found, beyond = (middle, beyond) if edges[middle, run] <= time + side else (found, middle)
            share = (time - edges[found, run]) / (edges[found + 1, run] - edges[found, run])
            history.places[2 * row, run] = back * pieces + found
            history.places[2 * row + 1, run] = min(max(share, 0.0), 1.0)


@kernel(types.void(HISTORY, loop.NUMBERS, COUNT, COUNT, COUNT, COUNT))
def _read(history: History, values: Array, now: int, piece: int, j: int, node: int) -> None:
    """Signal j in each run, at one node of a piece of step `now`."""
    past, pieces, first, terms = history.past, len(history.edges) - 1, history.rings[j, 0], history.rings[j, 2]
    at = 2 * ((piece * len(history.rings) + j) * history.rules.shape[1] + node)
    offsets, shares, before = history.places[at], history.places[at + 1], history.before[j]
    length, start = history.rings[j, 1] * pieces, now % history.rings[j, 1] * pieces
    for run in range(len(offsets)):
        offset = np.int64(offsets[run])
        if now * pieces + offset < 0:
            values[run] = before[run]
            continue
        row = first + (start + offset + length * (start + offset < 0)) * terms
        value = past[row + terms - 1, run]
        for term in range(terms - 2, -1, -1):
            value = value * shares[run] + past[row + term, run]
        values[run] = value


@kernel(types.void(HISTORY, ROWS, COUNT, COUNT))
def read_piece(history: History, coefficients: Array, now: int, piece: int) -> None:
    """Each delayed signal's polynomial over a piece, as [dead time, term] × run."""
    rules, terms, runs = history.rules, history.rules.shape[1], history.edges.shape[1]
    for j in range(len(history.rings)):
        own, base, value = coefficients[j * terms : (j + 1) * terms], history.spare[0], history.spare[1]
        _read(history, base, now, piece, j, terms // 2)
        for term in range(terms):
            for run in range(runs):
                own[term, run] = 0.0 if term else base[run]
        for node in range(terms if history.rings[j, 2] > 1 else 0):
            if node != terms // 2:  # differences from that node keep a constant signal exactly as it is
                _read(history, value, now, piece, j, node)
                for term in range(terms):
                    weight, row = rules[1 + term, node], own[term]
                    for run in range(runs):
                        row[run] += weight * (value[run] - base[run])


@kernel(types.void(HISTORY, ROWS, COUNT, types.boolean))
def read_instant(history: History, coefficients: Array, now: int, begun: bool) -> None:
    """The delayed signals as constants, at the end of the step before `now`.

    Once step `now` has `begun`, new disturbances act and new moves do not yet. The same holds for their echoes.
    """
    terms = history.rules.shape[1]
    for j in range(len(history.rings)):
        _read(history, coefficients[j * terms], now, len(history.edges) - 1 + begun, j, 0)
        for term in range(1, terms):
            for run in range(history.edges.shape[1]):
                coefficients[j * terms + term, run] = 0.0


@kernel(types.void(HISTORY, ROWS, COUNT, COUNT))
def write_piece(history: History, samples: Array, now: int, piece: int) -> None:
    """Store the sources over a piece, from equally spaced values as [dead time, node] × run."""
    rules, nodes, runs = history.rules, history.rules.shape[1], history.edges.shape[1]
    for j in range(len(history.rings)):
        first, length, terms = history.rings[j, 0], history.rings[j, 1], history.rings[j, 2]
        first += (now % length * (len(history.edges) - 1) + piece) * terms
        base = samples[j * nodes + (0 if terms > 1 else nodes - 1)]
        for term in range(terms):
            row = history.past[first + term]
            for run in range(runs):
                row[run] = 0.0 if term else base[run]
            for node in range(1, nodes if term else 0):
                weight, value = rules[1 + nodes + term, node], samples[j * nodes + node]
                for run in range(runs):
                    row[run] += weight * (value[run] - base[run])


@kernel(types.void(HISTORY, COUNT, COUNT))
def prolong(history: History, now: int, piece: int) -> None:
    """Let each source keep its last value over a piece, if its dead time is shorter than a step."""
    past, pieces = history.past, len(history.edges) - 1
    for j in range(len(history.rings)):
        first, length, terms = history.rings[j, 0], history.rings[j, 1], history.rings[j, 2]
        place = now % length * pieces + piece
        row, last = first + place * terms, first + (place - 1) % (length * pieces) * terms
        for run in range(history.edges.shape[1] if history.rings[j, 4] else 0):
            past[row, run] = past[last, run] if now or piece else history.before[j, run]
            for term in range(1, terms):
                past[row, run] += past[last + term, run] if now or piece else 0.0
                past[row + term, run] = 0.0


@kernel(types.void(loop.INDICES, ROWS, ROWS), inline="always")
def _take(program: Array, work: Array, inner: Array) -> None:
    """Copy the argument in. The clock's row lies after the states'."""
    for row in range(program[SIZE]):
        assign(inner, row + (row >= program[STATES]), work, row, 0.0)
    fill(inner, program[STATES], 0.0)


@kernel(types.void(loop.INDICES, ROWS, ROWS))
def _give(program: Array, work: Array, inner: Array) -> None:
    """Copy back the states, the algebraic variables and the outputs."""
    for row in range(program[MOVING]):
        assign(work, row, inner, row + (row >= program[STATES]), 0.0)
    skipped = program[INNER_VARIABLES] - program[TIMES + 1] - program[VARIABLES]
    for row in range(program[SIZE], program[VARIABLES]):
        assign(work, row, inner, row + skipped, 0.0)


@kernel(types.void(loop.INDICES, ROWS, ROWS, COUNT), inline="always")
def _sample(program: Array, inner: Array, samples: Array, node: int) -> None:
    count = program[TIMES + 1]
    for j in range(count):
        assign(samples, j * program[RULES + 2] + node, inner, program[INNER_VARIABLES] - count + j, 0.0)


@kernel(types.boolean(loop.INDICES, COUNT), inline="always")
def _is_judged(program: Array, edge: int) -> bool:
    """Whether a variable may jump at this edge in any run."""
    breaks = _rows(program, BREAKS)
    count = 0
    for run in range(breaks.shape[1] if _table(program, JUMPING).size else 0):
        count += breaks[edge, run] != 0
    return count > 0


@kernel(types.void(loop.INDICES, ROWS, ROWS, COUNT))
def _judge(program: Array, work: Array, inner: Array, edge: int) -> None:
    """Take the jumping variables into the extremes of the runs that have a break at this edge."""
    breaks, jumping = _rows(program, BREAKS)[edge], _table(program, JUMPING)[0]
    _give(program, work, inner)
    for row in jumping:
        values, highest, lowest = work[row], work[program[HIGHEST] + row], work[program[LOWEST] + row]
        for run in range(len(breaks)):
            if breaks[run]:
                undefined = math.isnan(values[run])
                highest[run] = max(highest[run], DIVERGENCE if undefined else values[run])
                lowest[run] = min(lowest[run], -DIVERGENCE if undefined else values[run])


@kernel(loop.PLANT)
def observe(program: Array, work: Array, runs: int) -> None:
    """Bring the algebraic variables and the outputs up to date."""
    if program[IGNORED]:
        program[IGNORED] = 0
        return
    inner = _rows(program, INNER)
    _take(program, work, inner)
    read_instant(_history(program), inner[program[SIZE] + 2 :], program[NOW], True)
    plant.observe(program[HEADER : program[INNER_END]], inner, runs)
    _give(program, work, inner)


@kernel(loop.PLANT)
def advance(program: Array, work: Array, runs: int) -> None:
    """Integrate over one step, piece by piece, and update the extremes and the statistics."""
    history, inner, scratch, now = _history(program), _rows(program, INNER), _rows(program, SCRATCH), program[NOW]
    own, tally = program[HEADER : program[INNER_END]], program[program[INNER_END] : program[TALLY_END]]
    terms, moving, clock, pace = history.rules.shape[1], program[MOVING] + 1, program[STATES], program[SIZE] + 1
    samples, coefficients, step, parts = (
        scratch[moving:],
        inner[pace + 1 :],
        _rows(program, STEP)[0, 0],
        max(terms - 1, 1),
    )
    _take(program, work, inner)
    for piece in range(len(history.edges) - 1):
        for run in range(runs):
            length = step * (history.edges[piece + 1, run] - history.edges[piece, run])
            inner[pace, run], inner[program[INNER_LENGTH], run] = 1 / length, length / parts
        fill(inner, clock, 0.0)
        prolong(history, now, piece)
        for turn in range(program[PASSES]):
            last = turn == program[PASSES] - 1
            summing = last and tally[tallies.ADD] != 0
            for row in range(moving if program[PASSES] > 1 else 0):
                if turn:
                    assign(inner, row, scratch, row, 0.0)
                else:
                    assign(scratch, row, inner, row, 0.0)
            read_piece(history, coefficients, now, piece)
            judging = last and _is_judged(program, piece)
            if terms > 1 or summing or judging:
                plant.observe(own, inner, runs)
                _sample(program, inner, samples, 0)
            if judging:
                _judge(program, work, inner, piece)
            if summing:
                _give(program, work, inner)
                assign(work, program[LENGTH], inner, program[INNER_LENGTH], 0.0)
                tallies.jumped(tally, work, runs)
            for part in range(parts):
                plant.advance(own, inner, runs)
                plant.observe(own, inner, runs)
                _sample(program, inner, samples, terms - parts + part)
                if summing:
                    _give(program, work, inner)
                    tallies.integrated(tally, work, runs)
            write_piece(history, samples, now, piece)
        if _is_judged(program, piece + 1):
            _judge(program, work, inner, piece + 1)

    program[NOW], program[IGNORED] = now + 1, program[IGNORING]
    read_instant(history, coefficients, now + 1, False)
    plant.observe(own, inner, runs)
    _give(program, work, inner)
    add(work, program[HEALTH], inner, program[INNER_HEALTH], 1.0)
    fill(inner, program[INNER_HEALTH], 0.0)
    for row in range(program[VARIABLES]):
        values, highest, lowest = work[row], work[program[HIGHEST] + row], work[program[LOWEST] + row]
        for run in range(runs):
            highest[run], lowest[run] = max(highest[run], values[run]), min(lowest[run], values[run])
    tallies.stepped(tally, work, runs)
