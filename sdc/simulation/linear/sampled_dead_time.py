"""The sampled model of a linear plant with dead times, whose inputs are held over each sample.

A delayed signal is first written out along its paths, as a sum of two kinds of term.

A *tap* is a held input or disturbance after a dead time of m + f samples. It is that input's value of m + 1 samples ago
until the fraction f of the sample, and then the next one. That is exact, with one line of past values for each input.

A *window* is a combination of the states after a dead time. Where it only reaches outputs, a line of its values at the
right instants is exact too. Where it drives the states, no finite model is exact. Its path over each interval is then
replaced by its projection on the first Legendre polynomials, and a line holds their coefficients. That keeps every
steady gain, and with three terms the error falls with the sixth power of the interval for a smooth path. A sample is
cut into intervals no longer than the plant's fastest time constant, as far as MOST_COEFFICIENTS allows.

The state is [x | the inputs last applied, older inputs | past disturbances, the windows' lines | all-pass filters].
A model that is *condensed* has such a filter for each long stretch of a line from which nothing is read. The whole
samples for which a slow loop's move has no effect on anything are left out, and `transit` keeps those moves instead.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from sdc.arrays import Array
from sdc.model.linear import Delayed
from sdc.simulation.linear import allpass
from sdc.simulation.protocol import LongLine
from sdc.sizes import LOOP_STATES

MOST_INTERVALS, MOST_COEFFICIENTS = 16, 120
STUB = 4  # samples of a long stretch that keep their own states, so that its filter lies between two that only copy

#: ("tap", column of v, dead time) or ("window", source, dead time), with the time in samples.
Term = tuple[str, int, float]


class Skip(NamedTuple):
    """So many `samples` are left out after a `place` in a line: that of a column of v, or of a window's term."""

    kind: str
    which: int
    place: int
    samples: int


class Sampled(NamedTuple):
    """`whole` gives the next state, and `seen` the outputs before the move. Their columns are [state, v].

    `looped` says whether a dead time lies between states, so that the poles are not those without it.
    """

    whole: Array
    seen: Array
    past_inputs: int
    scale: Array
    looped: bool
    long_lines: Sequence[LongLine] = ()
    #: For each slow input's column, the samples by which it must be delayed before it enters this model.
    waits: Mapping[int, int] = {}


class Slow(NamedTuple):
    """The `columns` of the inputs that only slow loops move, and the rows of the outputs that are `read`."""

    columns: Sequence[int]
    read: Sequence[int]


def with_sensors(system: Delayed, lags: Mapping[int, float], late: Sequence[tuple[int, float]]) -> Delayed:
    """Add a state and an output for each {row: time constant}, and then an output for each (row, dead time)."""
    times, rates, seen, sources = system
    n, count = len(rates), len(lags)
    rates, seen, sources = (np.insert(part, [n] * count, 0.0, axis=1) for part in (rates, seen, sources))
    own = np.eye(count, rates.shape[1], n)
    rates = np.vstack([rates, (seen[list(lags)] - own) / np.reshape(list(lags.values()), (-1, 1))])
    seen = np.vstack([seen, own])
    sources = np.vstack([sources, seen[[row for row, _ in late]]])
    rates, seen, sources = (np.hstack([part, np.zeros((len(part), len(late)))]) for part in (rates, seen, sources))
    seen = np.vstack([seen, np.eye(len(late), seen.shape[1], seen.shape[1] - len(late))])
    return Delayed(np.array([*times, *(time for _, time in late)]), rates, seen, sources)


def first_arrivals(system: Delayed, inputs: int) -> Array:
    """The least dead time from each of the first `inputs` of v to each output, or infinity, as [input, output]."""
    times, rates, seen, sources = system
    n, size = rates.shape
    lengths = np.full((size, size), np.inf)  # [to, from]
    lengths[:n][rates != 0] = 0.0
    lengths[size - len(times) :] = np.where(sources != 0, times[:, None], np.inf)
    reached = shortest_path(csgraph_from_dense(lengths.T, null_value=np.inf), indices=range(n, n + inputs))
    return np.where(seen != 0, reached[:, None], np.inf).min(axis=2)


def sample(
    system: Delayed, inputs: int, sample_time: float, scale: Array, rate: float, condensed: bool, slow: Slow
) -> Sampled:
    """The columns of `system` are [x, v, w], and the first `inputs` of v are moved after the outputs are read.

    `scale` has the sizes of x and v, and `rate` is the size of the plant's fastest pole.
    """
    n, given = len(system.rates), len(scale) - len(system.rates)
    terms, rates, seen, sources = _written_out(_without_zeros(system), sample_time)
    taps = [i for i, term in enumerate(terms) if term[0] == "tap"]
    windows = [i for i, term in enumerate(terms) if term[0] == "window"]
    # Once there are windows that drive others' sources at once, all of those need their path too.
    driving = [i for i in windows if rates[:, n + i].any() or sources[:, n + i].any()]
    shown = [i for i in windows if seen[:, n + i].any()]
    speed, span = rate * sample_time, sum(terms[i][2] for i in driving)
    order = 3 if speed > 0.1 or 3 * span < MOST_COEFFICIENTS / 2 else 2 if speed > 0.005 else 1
    count = max(min(math.ceil(speed), MOST_INTERVALS, int(MOST_COEFFICIENTS / 3 / span)), 1) if driving else 1

    felt = np.count_nonzero(np.vstack([rates, sources, seen[list(slow.read)]])[:, n:], axis=0) > 0
    terms, waits = _without_waits(terms, felt, slow.columns)
    skipped: list[Skip] = []
    if condensed:
        terms, skipped = _shortened(terms)

    # The columns of all that follows are [state, v, the coefficients that an interval must solve for].
    depths = [1] * inputs + [0] * (given - inputs)
    for _, column, time in (terms[i] for i in taps):
        depths[column] = max(depths[column], math.floor(time) + 1 if column < inputs else math.ceil(time))
    cuts = {i: divmod(round(terms[i][2] * count, 9), 1) for i in driving}
    lengths = [*(order * (int(m) + (f > 0)) for m, f in cuts.values()), *(int(terms[i][2]) + 1 for i in shown)]
    size, implicit = n + sum(depths) + sum(lengths), [i for i in driving if cuts[i][0] == 0]
    longest = max((term[2] for term in terms), default=0)
    LOOP_STATES.check(size, f"With dead times of up to {longest:.0f} samples, the number of the loop's states")
    unit = np.eye(size + given + order * len(implicit))
    ends = np.cumsum([n + inputs, *(depth - (c < inputs) for c, depth in enumerate(depths)), *lengths]).tolist()
    spans = [list(range(*pair)) for pair in itertools.pairwise(ends)]
    lines = [[size + c, *([n + c] if c < inputs else []), *spans[c]] for c in range(given)]  # from newest to oldest
    places = dict(zip(driving, spans[given:], strict=False))
    kept = dict(zip(shown, spans[given + len(driving) :], strict=True))

    flow, source, at = _dynamics(rates * sample_time / count, sources, terms, taps, driving, order)
    state = np.zeros((len(flow), len(unit)))
    state[:n] = unit[:n]
    queues = {i: list(unit[places[i]].reshape(-1, order, len(unit))) for i in driving}  # from oldest to newest
    for i in (i for i in driving if cuts[i][1]):
        state[at["integrals", i]] = queues[i].pop()
    to_legendre, to_chain = _bases(order)
    whole, step = np.zeros((size, len(unit))), cache(lambda length: _exponential(flow * length))
    for interval in range(count):
        for i in driving:
            unknown = size + given + order * implicit.index(i) if i in implicit else 0
            state[at["path", i]] = to_chain @ (unit[unknown : unknown + order] if unknown else queues[i].pop(0))
        stores = {i: round(1 - cuts[i][1], 9) for i in driving}
        reads = {i: round((1 - terms[i][2] % 1) * count - interval, 9) for i in shown}
        jumps = {i: round(terms[i][2] % 1 * count - interval, 9) for i in taps}
        marks = sorted({0, 1, *(t for each in (stores, reads, jumps) for t in each.values() if 0 < t < 1)})
        for start, stop in itertools.pairwise(marks):
            for i, jump in jumps.items():
                state[at["tap", i]] = unit[lines[terms[i][1]][int(terms[i][2]) + (start < jump)]]
            state = step(stop - start) @ state
            for i in (i for i in shown if reads[i] == stop):
                whole[kept[i][0]] = source[terms[i][1]] @ state
            for i in (i for i in driving if stores[i] == stop):
                queues[i].append(to_legendre @ state[at["integrals", i]])
                state[at["integrals", i]] = 0.0
        if implicit:
            found = np.vstack([queues[i].pop() for i in implicit])
            known, own = found[:, : size + given], found[:, size + given :]
            solved = np.linalg.solve(np.eye(len(own)) - own, known)
            for rows in (state, whole, *itertools.chain(*queues.values())):
                rows[:, : size + given] += rows[:, size + given :] @ solved
                rows[:, size + given :] = 0.0

    whole[:n], sizes = state[:n], np.concatenate([scale[:n], np.ones(size - n)])
    outputs = seen[:, :n] @ unit[:n]
    for column, line in enumerate(lines):
        whole[line[1:], line[:-1]], sizes[line[1:]] = 1.0, scale[n + column]
    for i in taps:
        _, column, time = terms[i]
        outputs[:, lines[column][math.floor(time) + 1 if column < inputs else math.ceil(time)]] += seen[:, n + i]
    amounts = (
        np.abs(sources[:, :n]) @ scale[:n] + np.abs(sources[:, n:][:, taps]) @ scale[[n + terms[i][1] for i in taps]]
    )
    for i in driving:
        whole[places[i]] = np.vstack([*queues[i], *([state[at["integrals", i]]] if cuts[i][1] else [])])
        sizes[places[i]] = amounts[terms[i][1]] or 1.0
    for i, line in kept.items():
        whole[line[1:], line[:-1]], sizes[line] = 1.0, amounts[terms[i][1]] or 1.0
        outputs[:, line[-1]] += seen[:, n + i]
    whole = whole[:, : size + given]
    outputs = outputs[:, : size + given]
    long_lines = []
    for kind, which, place, samples in skipped:
        if kind == "tap":
            long_lines.append(LongLine(lines[which][place], lines[which][place + 1], samples))
            continue
        if which in kept:
            long_lines.append(LongLine(kept[which][place], kept[which][place + 1], samples))
        if which in places:  # a sample is then one interval, and each coefficient has a line
            long_lines += [LongLine(places[which][order + k], places[which][k], samples) for k in range(order)]
    if long_lines:
        whole, outputs, sizes = allpass.spliced(whole, outputs, sizes, long_lines)
    return Sampled(whole, outputs, sum(depths[:inputs]), sizes, bool(driving), long_lines, waits)


def _without_waits(terms: Sequence[Term], felt: Array, columns: Sequence[int]) -> tuple[list[Term], dict[int, int]]:
    """The terms without the whole samples before the loop has first `felt` each of these columns, and those samples.

    An output that nothing reads may follow a column sooner. It then waits as long as the rest.
    """
    short = list(terms)
    waits = {}
    for column in columns:
        own = [i for i, term in enumerate(terms) if term[:2] == ("tap", column)]
        waits[column] = math.floor(min((terms[i][2] for i in own if felt[i]), default=0))
        for i in own:
            short[i] = "tap", column, max(round(terms[i][2] - waits[column], 9), 0.0)
    return short, waits


def _shortened(terms: Sequence[Term]) -> tuple[list[Term], list[Skip]]:
    """The terms without the long stretches of their lines, and those stretches. The taps of one column share a line."""
    short = list(terms)
    skipped = []
    last: dict[int, tuple[float, int]] = {}  # for each column, its latest tap and the samples skipped before that
    for i in sorted(range(len(terms)), key=terms.__getitem__):
        kind, which, time = terms[i]
        before, removed = last.get(which, (0.0, 0)) if kind == "tap" else (0.0, 0)
        samples = math.floor(time) - math.ceil(before) - STUB
        if samples > allpass.LONG:
            skipped.append(Skip(kind, which if kind == "tap" else i, math.ceil(before) - removed + 2, samples))
            removed += samples
        if kind == "tap":
            last[which] = time, removed
        short[i] = kind, which, round(time - removed, 9)
    return short, skipped


def _without_zeros(system: Delayed) -> Delayed:
    """The same system without the signals whose dead time is zero."""
    times, *parts = system
    zero = np.flatnonzero(times == 0)
    if not len(zero):
        return system
    columns, sources = zero + parts[0].shape[1] - len(times), parts[2][zero]
    signals = np.linalg.solve(np.eye(len(zero)) - sources[:, columns], np.delete(sources, columns, axis=1))
    rates, seen, sources = (np.delete(part, columns, axis=1) + part[:, columns] @ signals for part in parts)
    return Delayed(np.delete(times, zero), rates, seen, np.delete(sources, zero, axis=0))


def _written_out(system: Delayed, sample_time: float) -> tuple[list[Term], Array, Array, Array]:
    """The terms, and the derivatives, the outputs and the windows' sources as rows on [x, terms].

    A signal that comes back to its own source at once has endless paths, so that one stays within the window.
    """
    times, rates, seen, sources = system
    n, first = len(rates), rates.shape[1] - len(times)
    looped = sources[:, first:] != 0
    for _ in range(len(times).bit_length()):
        looped = looped | (looped @ looped)
    rest = sources.copy()  # what is left for the windows
    rest[~looped.diagonal(), n:] = 0.0

    @cache
    def paths(column: int) -> dict[Term, float]:
        if column < first:
            return {("tap", column - n, 0.0): 1.0}
        j, found = column - first, defaultdict[Term, float](float)
        time = max(times[j] / sample_time, 1e-8)
        if rest[j].any():
            found["window", j, round(time, 9)] = 1.0
        for other in n + np.flatnonzero((sources - rest)[j, n:]):
            for (kind, which, earlier), gain in paths(int(other)).items():
                found[kind, which, round(earlier + time, 9)] += sources[j, other] * gain
        return found

    columns = range(n, rates.shape[1])
    terms = list(dict.fromkeys(term for column in columns for term in paths(column)))
    gains = np.array([[paths(column).get(term, 0.0) for term in terms] for column in columns])
    parts = [
        np.hstack([part[:, :n], part[:, n:] @ gains.reshape(len(columns), len(terms))]) for part in (rates, seen, rest)
    ]
    used = np.flatnonzero(np.vstack(parts)[:, n:].any(axis=0))
    rates, seen, rest = (part[:, [*range(n), *(n + used)]] for part in parts)
    return [terms[i] for i in used], rates, seen, rest


def _dynamics(
    rates: Array, sources: Array, terms: Sequence[Term], taps: Sequence[int], driving: Sequence[int], order: int
) -> tuple[Array, Array, dict[tuple[str, int], slice]]:
    """One linear system for all that moves within an interval, the sources in terms of its state, and its parts' rows.

    A tap is a constant. A window's path is a chain of its derivatives, and its source is integrated `order` times.
    """
    n, at, end = len(rates), {}, len(rates)
    for key, width in [
        *((("tap", i), 1) for i in taps),
        *(((p, i), order) for i in driving for p in ("path", "integrals")),
    ]:
        at[key], end = slice(end, end + width), end + width
    values = np.zeros((rates.shape[1], end))
    values[:n, :n] = np.eye(n)
    for (part, i), rows in at.items():
        values[n + i, rows.start] = part != "integrals"
    flow, source = np.zeros((end, end)), sources @ values
    flow[:n] = rates @ values
    for i in driving:
        path, integrals = at["path", i], at["integrals", i]
        flow[path, path], flow[integrals, integrals] = np.eye(order, k=1), np.eye(order, k=-1)
        flow[integrals.start] += source[terms[i][1]]
    return flow, source, at


def _exponential(matrix: Array) -> Array:
    """With an exact zero, and not round-off, wherever no path leads."""
    paths = (matrix != 0) + np.eye(len(matrix))
    for _ in range(len(matrix).bit_length()):
        paths = np.sign(paths @ paths)
    return np.where(paths > 0, expm(matrix), 0.0)


@cache
def _bases(order: int) -> tuple[Array, Array]:
    """From repeated integrals over [0, 1] to Legendre coefficients, and from those to the derivatives at 0."""
    shapes = [np.polynomial.Legendre.basis(k, domain=[0, 1]) for k in range(order)]
    integrals = [[shape.integ(q + 1, lbnd=0)(1) for shape in shapes] for q in range(order)]
    return np.linalg.inv(integrals), np.array([[shape.deriv(q)(0) for shape in shapes] for q in range(order)])
