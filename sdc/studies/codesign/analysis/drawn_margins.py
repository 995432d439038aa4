"""A design's margins over the values that are drawn once a run, with a warning where the nominal ones mislead.

The controller is tuned once, at the nominal steady state. Each run then meets a plant of its own, at a steady state of
its own, so its loop has other margins. `tail_draws` chooses which draws to examine, and `drawn_loops` examines them.

A design that sits on its bound exceeds that in half of all draws, and a margin is there to be used up in this way. So a
draw is poor only well beyond the bound, and a warning takes a real share of such draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from sdc.arrays import Array
from sdc.simulation.engines import work
from sdc.studies.codesign.analysis import saturation, tail_draws
from sdc.studies.codesign.analysis.drawn_loops import DrawnLoop, DrawnLoops
from sdc.studies.codesign.analysis.gain_signs import Part
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.robustness import USUAL_PEAK, peak_sensitivity
from sdc.studies.session import Session

POOL = 2048  # runs, whose values the examined draws stand for
#: The usual effort, and the most that a large loop may take to reach the wanted number of draws.
SECONDS, MOST_SECONDS = 0.2, 4.0
FEWEST_DRAWS, WANTED_DRAWS, MOST_DRAWS = 8, 48, 64
#: A draw is poor if its peak sensitivity is this many times the bound, and above the usual bound too.
POOR = 1.5
#: The shares of the runs that are worth a warning: poor ones, unstable or reversed ones, and those with no margins.
POOR_SHARE, GRAVE_SHARE, UNHELD_SHARE = 0.03, 0.005, 0.5
MOST_NAMED = 3  # parameters in a warning


@dataclass(frozen=True)
class Examined:
    """The examined draws. `values` and their normal `scores` are [draw, parameter], and `weights` sum to 1."""

    names: Sequence[str]
    values: Array
    scores: Array
    weights: Array
    loops: Sequence[DrawnLoop]

    @cached_property
    def peaks(self) -> Array:
        return np.array([loop.peak for loop in self.loops])

    @property
    def worst(self) -> int:
        """The draw with the highest peak, or the unstable one that grows fastest. Some draw must have a peak."""
        steady = np.flatnonzero(~np.isnan(self.peaks)).tolist()
        return int(max(steady, key=lambda draw: (self.loops[draw].peak, self.loops[draw].radius)))

    def share(self, which: Array) -> float:
        return float(self.weights[which].sum())

    def quantile(self, probability: float) -> float | None:
        """Of the peaks of the draws that have a steady state."""
        steady = ~np.isnan(self.peaks)
        if not steady.any():
            return None
        return float(np.quantile(self.peaks[steady], probability, weights=self.weights[steady], method="inverted_cdf"))

    def draw(self, position: int) -> dict[str, float]:
        return dict(zip(self.names, self.values[position].tolist(), strict=True))

    def reversing(self, part: Part) -> Array:
        return np.array([part in loop.reversed_gains for loop in self.loops])

    def typical(self, which: Array) -> int:
        """The draw among these that lies nearest their mean."""
        distances = np.linalg.norm(self.scores - self._centre(which), axis=1)
        return int(np.where(which, distances, np.inf).argmin())

    def written(self, position: int, like: Array) -> str:
        """One draw's values. Of many parameters, those in which the draws `like` it stand out most."""
        named = np.argsort(-np.abs(self._centre(like)), kind="stable")[:MOST_NAMED]
        words = ", ".join(f"{self.names[i]} = {self.values[position, i]:.4g}" for i in named)
        return words + " among other values" * (len(self.names) > MOST_NAMED)

    def _centre(self, which: Array) -> Array:
        return np.average(self.scores[which], axis=0, weights=self.weights[which])


def findings(sample: RunSample, session: Session) -> dict[str, Any] | None:
    """The entry "over_draws" of `details["robustness"]`. None with nothing drawn once, or with no linear loop."""
    runner = sample.runner
    if not runner.loop.controller.inputs or runner.candidate.stability is None:
        return None
    session.progress.stage("Testing the margins under uncertainty")
    with session.timed("stability"):
        saturation.warn_if_often(sample, session)
        if not runner.loop.scenario.constants:
            return None
        if (count := _affordable_draws(runner)) < FEWEST_DRAWS:
            session.notes.append("The loop is too large to find its margins over the uncertain parameters.")
            return None
        examined = _examine(runner, count)
    found = _summarise(examined, max(POOR * (runner.problem.max_sensitivity or USUAL_PEAK), USUAL_PEAK))
    _warn_if_poor(examined, found, runner, session)
    _warn_if_unheld(examined, session)
    _warn_if_reversed(examined, session)
    return found


def _affordable_draws(runner: Runner) -> int:
    """A draw takes about twice the building of a candidate with all the loop's states, and more for a cycle."""
    candidate: Any = runner.candidate
    states = len(candidate.stability.eigenvalues)
    building = work.BUILDING + work.BUILDING_STATE * states * max(states / 150, 1.0) ** 2
    seconds = building * (2 + candidate.stability.products * max(len(candidate.controller.inputs), 2) / 8)
    wanted = np.clip(SECONDS / seconds, WANTED_DRAWS, MOST_DRAWS)
    return int(min(wanted, MOST_SECONDS / seconds))


def _examine(runner: Runner, count: int) -> Examined:
    drawn = runner.loop.scenario.drawn_once(runner.seed, runner.purpose, POOL)
    names = sorted(drawn)
    pool = np.column_stack([drawn[name] for name in names])
    examiner = DrawnLoops(runner)

    def examine(values: Array) -> list[DrawnLoop]:
        return examiner.examine([dict(zip(names, row, strict=True)) for row in values.tolist()])

    def modulus_margins(values: Array) -> Array:
        """One over the peak, which falls smoothly to zero as a loop turns unstable."""
        return 1 / np.array([loop.peak for loop in examine(values)])

    weights = tail_draws.chosen(pool, count, modulus_margins)
    rows = list(weights)
    scores = ndtri((rankdata(pool, axis=0) - 0.5) / POOL)
    return Examined(names, pool[rows], scores[rows], np.array(list(weights.values())), examine(pool[rows]))


def _summarise(examined: Examined, poor_above: float) -> dict[str, Any]:
    peaks = examined.peaks
    worst = None if np.isnan(peaks).all() else examined.worst
    return {
        "draws": len(peaks),
        "median_peak": examined.quantile(0.5),
        "p95_peak": examined.quantile(0.95),
        "worst_peak": None if worst is None else float(peaks[worst]),
        "worst_draw": None if worst is None else examined.draw(worst),
        "poor_above": poor_above,
        "poor": examined.share(np.isfinite(peaks) & (peaks > poor_above)),
        "unstable": examined.share(np.isinf(peaks)),
        "no_steady_state": examined.share(np.isnan(peaks)),
        "reversed_gains": [
            {"inputs": list(part[0]), "outputs": list(part[1]), "share": examined.share(examined.reversing(part))}
            for part in _reversed_parts(examined)
        ],
    }


def _reversed_parts(examined: Examined) -> list[Part]:
    return sorted({part for loop in examined.loops for part in loop.reversed_gains}, key=lambda p: (len(p[0]), p))


def _warn_if_poor(examined: Examined, found: dict[str, Any], runner: Runner, session: Session) -> None:
    """Poor nominal margins have a warning of their own, so only draws well beyond those count here."""
    nominal = peak_sensitivity(runner.candidate)
    surprising = examined.share(examined.peaks > max(found["poor_above"], POOR * nominal))
    if surprising < POOR_SHARE and found["unstable"] < GRAVE_SHARE:
        return
    faults = []
    if found["unstable"]:
        faults.append(f"is unstable in {_percent(found['unstable'])}")
    if found["poor"]:
        faults.append(f"has a peak sensitivity above {found['poor_above']:.3g} in {_percent(found['poor'])}")
    values = examined.written(examined.worst, examined.peaks > found["poor_above"])
    worst = "It is least stable" if found["unstable"] else f"The peak reaches {found['worst_peak']:.3g}"
    session.warn(
        "uncertain-margins",
        f"The nominal margins do not hold over the uncertain parameters: the loop {' and '.join(faults)} "
        f"of the runs. {worst} at {values}, and the nominal peak sensitivity is {nominal:.3g}. State such values as "
        "operating cases with cases=, so that max_sensitivity= holds in each, or detune the controller.",
    )


def _warn_if_unheld(examined: Examined, session: Session) -> None:
    unheld = np.isnan(examined.peaks)
    if (share := examined.share(unheld)) >= UNHELD_SHARE:
        session.warn(
            "no-steady-state",
            f"The margins do not apply to {_percent(share)} of the runs, in which the loop has no steady state within "
            f"its inputs' bounds, as at {examined.written(examined.typical(unheld), unheld)}. Widen the bounds, or "
            "state such values as operating cases with cases=, with set points of their own.",
        )


def _warn_if_reversed(examined: Examined, session: Session) -> None:
    """One warning, for the commonest. A determinant often turns round because one pairing does."""
    shares = {part: examined.share(examined.reversing(part)) for part in _reversed_parts(examined)}
    part = max(shares, key=shares.__getitem__, default=None)
    if part is None or shares[part] < GRAVE_SHARE:
        return
    inputs, outputs = (", ".join(map(repr, names)) for names in part)
    subject = "The steady-state gain" if len(part[0]) == 1 else "The determinant of the steady-state gain"
    which = examined.reversing(part)
    session.warn(
        "gain-reversal",
        f"{subject} from {inputs} to {outputs} changes sign among the runs: it is reversed in {_percent(shares[part])} "
        f"of them, as at {examined.written(examined.typical(which), which)}. Feedback tuned for the nominal sign acts "
        "in the wrong direction there, whatever its gain. Move the operating point, or pair other variables.",
    )


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.2g}'):g} %"
