"""Steady states by pseudo-transient continuation (Kelley and Keyes, 1998), with the kinks rounded on the way.

Each iteration is one linearly implicit Euler step of length δ, on the equations F of `kinks.rounded` with width ε:

    (M/δ − J) Δ = F + (ε⁺ − ε) ∂F/∂ε

M is 1 for a state and 0 for an algebraic equation. δ grows while the steps are short, so the last ones are Newton's.
ε follows the steps' size down to zero, as in a smoothing Newton method (Qi, Sun and Zhou, 2000), so the root is that of
the equations as written. A finite δ keeps what the equations conserve, and leads past the end of a branch to the steady
state that the transient would reach.

Newton's method on the kinks themselves does not get through a settler whose blanket has to move by a layer: each side's
slope says nothing of the other's, and an error-controlled δ chatters at a hundredth of the time that it has to cover.

Runs share the iterations and nothing else. Arrays are [row, run].
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array

TOLERANCE = 1e-7  # of the distance from the start, for a last step that is still taken
ROUND_OFF = 1e-15  # in F, relative to the unknowns, for each unit of time
CREEP = 1e-2  # of a state's size in the longest δ, up to which a steady drift counts as standing still
LONG = 100  # δ over the slowest time constant, at which a step is all but Newton's
NARROWEST = 1e-9  # ε, at which ε⁺ is zero. Round-off would choose the side of a kink that was any sharper.


class Attempt(NamedTuple):
    """width: the widest ε. blunt: whether ε starts there, or widens only once a step has been too long.

    stride: the longest step, as a share of each unknown's size. length: the first δ, in slowest time constants.
    """

    width: float
    blunt: bool
    stride: float
    length: float
    iterations: int


#: A bold one, and careful ones for the runs that it leaves. Widths above 0.1 and strides above 3 lost settlers.
ATTEMPTS = Attempt(0.05, False, 2.0, 1.0, 60), Attempt(0.03, True, 0.7, 0.1, 120), Attempt(0.1, True, 0.2, 0.01, 240)

#: step(points, runs, δ, ε, ε⁺) gives Δ, and whether a mode grows within δ, which implicit Euler would turn back.
Step = Callable[[Array, Array, Array, Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Relaxation:
    """scale: the nominal size of each unknown. The first `watched` limit a step, and the first `states` are states.

    slowest: the longest time constant. longest: the most that δ may be. kinked: whether ε has any effect.
    """

    step: Step
    scale: Array
    states: int
    watched: int
    slowest: float
    longest: float
    kinked: bool

    def roots(self, starts: Array, attempts: Sequence[Attempt] = ATTEMPTS) -> tuple[Array, Array]:
        """Each run's steady state from its start, and which runs have none. Those keep their start."""
        points, left = starts.copy(), np.ones(starts.shape[1], bool)
        for attempt in attempts:
            if left.any():
                self._attempt(attempt, points, left)
        return points, left

    def _attempt(self, attempt: Attempt, found: Array, left: Array) -> None:
        runs, scale = np.flatnonzero(left), self.scale[:, None]
        points = starts = found[:, runs]
        length, elapsed = np.full(len(runs), min(attempt.length * self.slowest, self.longest)), np.zeros(len(runs))
        width = narrower = np.full(len(runs), attempt.width if self.kinked and attempt.blunt else NARROWEST)
        stride, before = np.full(len(runs), attempt.stride), np.zeros((self.watched, len(runs)))
        reversals = np.zeros(len(runs), int)
        for _ in range(attempt.iterations):
            step, growing = self.step(points, runs, length, width, np.where(narrower > NARROWEST, narrower, 0.0))
            relative = (step / np.maximum(np.abs(points), 0.1 * scale))[: self.watched]
            size = _size(relative)
            # In the longest steps, the error of a differenced Jacobian can make a neutral mode seem to grow.
            last = length >= self.longest
            usable = np.isfinite(size) & (~growing | last & (_size(relative[: self.states]) < CREEP / 10))
            long = length >= np.minimum(np.maximum(LONG * self.slowest, elapsed), self.longest)
            allowed = TOLERANCE * _size((points - starts) / scale) + ROUND_OFF * length * _size(points / scale)
            sharp = (narrower <= NARROWEST) & (width <= 1e3 * NARROWEST)
            scaled = step / scale
            # Round-off in F moves a neutral mode by the same small amount in every one of the longest steps.
            creeping = last & (_size(relative - before) <= 0.5 * size + 1e-5) & (_size(scaled) <= 1)
            creeping &= _size(scaled[: self.states]) <= CREEP
            done = usable & long & sharp & ((_size(scaled) <= allowed + 10 * width) | creeping)

            # Steps that keep undoing each other are a cycle about a kink, which only shorter steps break.
            undone = np.einsum("ij,ij->j", relative, before) < -0.7 * np.einsum("ij,ij->j", before, before)
            reversals = np.where(undone, reversals + 1, 0)
            stride = np.where(reversals > 1, np.minimum(stride, size) / 2, np.minimum(1.5 * stride, attempt.stride))
            share = np.where(usable, np.minimum(stride / (size + 1e-300), 1.0), 0.0)
            before = np.where(usable, share * relative, 0.0)
            points = self._moved(points, np.where(usable, share * step, 0.0))
            elapsed = elapsed + share * length
            growth = np.where(share < 1, np.sqrt(np.maximum(share, 0.04)), np.where(size < 0.1, 100.0, 10.0))
            length = np.minimum(length * growth, self.longest)
            if self.kinked:
                width = np.where(share < 1, np.maximum(width, np.minimum(size / 10, attempt.width)), narrower)
                width = np.where(usable, width, np.maximum(width, attempt.width / 10))
                narrower = np.where(share < 1, width, _narrowed(width, size * ~creeping))

            found[:, runs[done]], left[runs[done]] = points[:, done], False
            going = ~done & (length > 1e-9 * self.slowest) & (elapsed < 20 * self.longest)
            if not going.all():
                if not going.any():
                    return
                points, starts, before = points[:, going], starts[:, going], before[:, going]
                runs, length, elapsed, width, narrower, stride, reversals = (
                    each[going] for each in (runs, length, elapsed, width, narrower, stride, reversals)
                )

    def _moved(self, points: Array, step: Array) -> Array:
        """A state nears zero before it may cross it, since a branch can go on into negative biomass."""
        moved = points + step
        old, new = points[: self.states], moved[: self.states]
        held = (new * old < 0.1 * old * old) & (np.abs(old) > 2e-3 * self.scale[: self.states, None])
        new[held] = 0.1 * old[held]
        return moved


def _narrowed(width: Array, size: Array) -> Array:
    """ε⁺, which stays above the error that a step of this size has left, and that the step to ε⁺ will leave."""
    return np.clip(np.maximum(0.3 * size**2, np.minimum(0.2 * width, 10 * width**2)), NARROWEST, width)


def _size(vectors: Array) -> Array:
    return np.abs(vectors).max(axis=0, initial=0.0)
