"""The cycle of a loop whose sensors or loops do not all act at every sample.

Most samples of a long cycle are alike, since nothing slow is due. So a cycle is a few *stretches*, each a number of
samples of one *kind*. Whatever is worked out over the cycle takes a stretch of n samples in log n steps, by squaring.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from sdc.arrays import Array

Span = TypeVar("Span")
#: In the order of time, a kind of sample and how often it repeats.
Stretches = Sequence[tuple[int, int]]
ONE_SAMPLE: Stretches = ((0, 1),)


def kinds(labels: Sequence[Array]) -> tuple[Array, Stretches]:
    """One sample of each kind, and the stretches. Each part of the loop labels the samples of its own cycle."""
    length = math.lcm(*map(len, labels))
    if length == 1:
        return np.zeros(1, int), ONE_SAMPLE
    codes = np.zeros(length, int)
    for own in labels:
        joint = codes * (np.ptp(own) + 1) + np.tile(own - own.min(), length // len(own))
        _, samples, codes = np.unique(joint, return_index=True, return_inverse=True)
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return samples, list(zip(codes[starts].tolist(), np.diff(starts, append=length).tolist(), strict=True))


def labelled(*arrays: Array) -> Array:
    """For each position along these arrays' first axis, the first one at which they all hold the same."""
    first: dict[bytes, int] = {}
    contents = (b"".join(part.tobytes() for part in parts) for parts in zip(*arrays, strict=True))
    return np.array([first.setdefault(content, position) for position, content in enumerate(contents)])


def samples_in(stretches: Stretches) -> int:
    return sum(count for _, count in stretches)


def joined(stretches: Stretches, one: Callable[[int], Span], then: Callable[[Span, Span], Span]) -> Span:
    """The span of the whole cycle, from that of `one` sample of each kind. `then` joins an earlier and a later span."""
    known: dict[tuple[int, int], Span] = {}
    whole = _repeated(*stretches[0], one, then, known)
    for kind, count in stretches[1:]:
        whole = then(whole, _repeated(kind, count, one, then, known))
    return whole


def _repeated(
    kind: int,
    count: int,
    one: Callable[[int], Span],
    then: Callable[[Span, Span], Span],
    known: dict[tuple[int, int], Span],
) -> Span:
    if count == 1:
        return one(kind)
    if (kind, count) not in known:
        half = _repeated(kind, count // 2, one, then, known)
        twice = then(half, half)
        known[kind, count] = then(twice, one(kind)) if count % 2 else twice
    return known[kind, count]


def joins(stretches: Stretches) -> int:
    """How often `joined` joins two spans, which is the measure of its work."""
    made: list[None] = []
    joined(stretches, lambda _: None, lambda *_: made.append(None))
    return len(made)


def monodromy(matrices: Array, stretches: Stretches) -> Array:
    """The state matrix over the whole cycle, from that of each kind of sample."""
    return joined(stretches, matrices.__getitem__, lambda earlier, later: later @ earlier)
