"""How the mean and the variance of a linear loop's variables go on changing after a run has ended.

Over one cycle the loop is x⁺ = A x + B w, and the plant's variables are y = C x + D w. Each source in w
is an AR(1) process about its own mean, w⁺ = Φ w + e, and a value that is drawn once has Φ = 1. With z = [x, w] and the
transition F, the moments after n cycles are

    E z = Gⁿ E z₀,    Cov z = Fⁿ Cov z₀ Fⁿᵀ + Σ Fᵏ Cov e Fᵏᵀ,

where G is F with Φ = I. Doubling n takes a few products, so a mode of any length is followed to its end. A mode that no
source excites, or that a variable does not see, adds nothing to that variable. Neutral modes are there by design and
have no end, so they are split off first.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur, solve_sylvester

from sdc.arrays import Array
from sdc.simulation.linear import cycles, spectrum
from sdc.simulation.linear.assembly import linear_loop
from sdc.simulation.linear.stability import Stability
from sdc.simulation.protocol import Controller, Feedback, OperatingPoint, listed
from sdc.simulation.variation import Variation


class DrivenLoop(NamedTuple):
    """A, B, C and D over one `cycle` of time, the `keys` of the sources in w, and the state at time zero."""

    A: Array
    B: Array
    C: Array
    D: Array
    cycle: float
    keys: list[tuple[str, str]]
    start: Array


class Moments(NamedTuple):
    """Of each variable's deviation from the steady state, at one time."""

    time: float
    mean: Array
    variance: Array


class _Span(NamedTuple):
    """Gⁿ, Fⁿ and the covariance that the sources add, over n `cycles`."""

    cycles: int
    means: Array
    transition: Array
    added: Array

    def then(self, other: "_Span") -> "_Span":
        added = other.transition @ self.added @ other.transition.T + other.added
        return _Span(self.cycles + other.cycles, other.means @ self.means, other.transition @ self.transition, added)


def driven_loop(
    point: OperatingPoint, controller: Controller, law: Feedback, states: Mapping[str, float]
) -> DrivenLoop:
    """The loop under its loads and its sensors' errors, which are held over a cycle, and started from these `states`.

    A law's linear form has no path from its set points or from what it feeds forward, so those are no sources here.
    """
    names = [*controller.outputs, *listed(controller, "sensors")]
    loop = linear_loop(point, controller, law)
    size = len(point.A)
    drives = np.concatenate([loop.loads, loop.reading_errors], axis=2)
    A, B = cycles.joined(
        loop.stretches,
        lambda kind: (loop.A[kind], drives[kind]),
        lambda earlier, later: (later[0] @ earlier[0], later[0] @ earlier[1] + later[1]),
    )
    start = np.zeros(len(A))
    for name, value in states.items():
        start[point.index[name]] = value - point.steady[point.index[name]]
    C = np.pad(point.C, ((0, 0), (0, len(A) - size)))
    D = np.pad(point.Dw, ((0, 0), (0, len(names))))
    keys = [*(("value", name) for name in point.loads), *(("noise", name) for name in names)]
    return DrivenLoop(A, B, C, D, loop.samples * point.sample_time, keys, start)


def without_neutral_modes(loop: DrivenLoop, stability: Stability, sample_time: float) -> DrivenLoop:
    """The part of a loop that dies out, by an ordered Schur form that is then made block diagonal."""
    if not stability.neutral:
        return loop
    edge = (1 + stability.radius ** (loop.cycle / sample_time)) / 2
    balanced, scale = spectrum.balanced(loop.A)
    form, basis, count = schur(balanced, sort=lambda real, imaginary: np.hypot(real, imaginary) < edge)
    coupling = solve_sylvester(form[:count, :count], -form[count:, count:], -form[:count, count:])
    projection = (basis[:, :count].T - coupling @ basis[:, count:].T) / scale
    return loop._replace(
        A=form[:count, :count],
        B=projection @ loop.B,
        C=(loop.C * scale) @ basis[:, :count],
        start=projection @ loop.start,
    )


def moments(
    loop: DrivenLoop, sources: Mapping[tuple[str, str], Variation], first: float, last: float
) -> Iterator[Moments]:
    """At the time `first`, at twice that, and so on until `last` is passed. The sources' means are deviations."""
    loop = _with_events(loop, sources)
    given = [sources.get(key, Variation(0.0, 0.0)) for key in loop.keys]
    variances, memories = np.reshape([each.sampled(loop.cycle) for each in given], (-1, 2)).T
    still = np.zeros(len(loop.A))
    mean = np.concatenate([loop.start, [each.mean for each in given]])
    covariance = np.diag(np.concatenate([still, variances]))
    seen = np.hstack([loop.C, loop.D])
    renewed = np.diag(np.concatenate([still, variances * (1 - memories**2)]))
    one = _Span(1, _transition(loop, np.ones(len(given))), _transition(loop, memories), renewed)
    span = cycles.joined([(0, max(round(first / loop.cycle), 1))], lambda _: one, _Span.then)
    while True:
        spread = span.transition @ covariance @ span.transition.T + span.added
        yield Moments(span.cycles * loop.cycle, seen @ span.means @ mean, ((seen @ spread) * seen).sum(axis=1))
        if span.cycles * loop.cycle >= last:
            return
        span = span.then(span)


def _with_events(loop: DrivenLoop, sources: Mapping[tuple[str, str], Variation]) -> DrivenLoop:
    """The loop with a further source for each load's Events, which enters where that load does."""
    upset = [i for i, (kind, name) in enumerate(loop.keys) if kind == "value" and ("events", name) in sources]
    keys = [*loop.keys, *(("events", loop.keys[i][1]) for i in upset)]
    return loop._replace(B=np.hstack([loop.B, loop.B[:, upset]]), D=np.hstack([loop.D, loop.D[:, upset]]), keys=keys)


def _transition(loop: DrivenLoop, memories: Array) -> Array:
    return np.block([[loop.A, loop.B], [np.zeros(loop.B.T.shape), np.diag(memories)]])
