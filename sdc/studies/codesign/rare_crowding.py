"""A second opinion on a rare limit, which looks for a way to fail that hides in Events that are seldom seen.

Subset simulation follows the runs that come nearest to failing. A blackout that one run in a million has, or two trips
that are harmless apart, give no such sign, and the chains follow the noise instead. So a few more replicates are made
of *crowded* runs, in which each seldom stream has about one event. Each of their failures is weighted by its
likelihood ratio. That understates whatever needs no event, so it can only raise a doubt.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.simulation.drawing import events as drawn_events
from sdc.studies.codesign.monte_carlo import workers_for
from sdc.studies.codesign.rare_runs import LimitExcess, planned_runs
from sdc.studies.session import Session
from sdc.uncertainty.events import Events
from sdc.uncertainty.rare import subset
from sdc.uncertainty.rare.estimate import Doubt, Estimate

REPLICATES = 5
#: The failing runs of each that are weighted.
WEIGHED = 200


class Stream(NamedTuple):
    """Events on a variable, the place of their `gaps` among a run's scores, and the `factor` on their rate."""

    variable: str
    events: Events
    gaps: slice
    factor: float


class Failures(NamedTuple):
    """Those of one replicate of so many `runs`: the probability that each stands for, and its events by stream."""

    weights: Array
    counts: Array
    runs: int


@dataclass(frozen=True)
class Crowding:
    """As a task, it returns a numbered replicate's failures. It looks for none that are rarer than the `bound`."""

    excess: LimitExcess
    streams: Sequence[Stream]
    bound: float

    def __call__(self, number: int) -> Failures:
        randomness = replace(self.excess.randomness(f"crowded {number}"), upset=1.0)
        found = subset.replicate(lambda scores: self.excess(self.crowded(scores)), randomness, self.floor)
        states = found.worst()
        failing = float(states.weights[states.excess > 0].sum())
        if not failing:
            return Failures(np.zeros(0), np.zeros((0, len(self.streams))), found.runs)
        scores = self.crowded(states.at(failing * (np.arange(WEIGHED) + 0.5) / WEIGHED).scores())
        counts, waits = self.tally(scores)
        factors = np.array([each.factor for each in self.streams])
        ratios = np.exp(waits @ (factors - 1) - counts @ np.log(factors))
        return Failures(ratios * failing / WEIGHED, counts, found.runs)

    @property
    def floor(self) -> float:
        """Crowding makes a failure that needs one event so many times likelier."""
        return self.bound * min(each.factor for each in self.streams) / 10

    def crowded(self, scores: Array) -> Array:
        crowded = scores.copy()
        for each in self.streams:
            crowded[:, each.gaps] = drawn_events.hastened(scores[:, each.gaps], each.factor)
        return crowded

    def tally(self, scores: Array) -> tuple[Array, Array]:
        """`drawn_events.tally`, as [run, stream]."""
        scenario = self.excess.runner.loop.scenario
        time = scenario.step * scenario.steps
        tallies = [drawn_events.tally(s.events, scores[:, s.gaps.start : s.gaps.stop], time) for s in self.streams]
        counts, waits = np.transpose(tallies, (1, 2, 0))
        return counts, waits


def hidden_events(
    excess: LimitExcess, estimate: Estimate, failing: Sequence[Array], session: Session
) -> tuple[list[Doubt], int]:
    """A doubt if crowded runs refute the estimate's bound, and the runs that took. `failing` are the estimate's own.

    Failures with more events than any of those has are of a kind that the estimate lacks, so they add to it.
    """
    streams = _seldom_streams(excess)
    if not streams:
        return [], 0
    task = Crowding(excess, streams, estimate.bound)
    seconds = REPLICATES * planned_runs(task.floor, events=True) * excess.runner.seconds
    found = workers_for(seconds, session).map(task, range(REPLICATES))
    runs = sum(each.runs for each in found)

    seen = task.tally(np.vstack(failing))[0] if failing else np.zeros((0, len(streams)))
    unseen = [each.weights[~(each.counts[:, None] <= seen).all(axis=2).any(axis=1)].sum() for each in found]
    known = float(np.mean([each.exceedance(np.zeros(1)) for each in estimate.replicates]))
    probed = max(_low([each.weights.sum() for each in found]), known + _low(unseen))
    if probed <= estimate.bound:
        return [], runs
    cause = (
        f"Runs with more Events on {_culprits(streams, found)} show failures with a probability of at least "
        f"{probed:.2g}, which is above the bound of {estimate.bound:.2g}. Hardly any ordinary run has those events."
    )
    cure = (
        "Add a Case in which they happen in every run, as a Signal, so that the design rides them out. Or lengthen "
        "the duration until one run in a thousand has them."
    )
    return [Doubt("hidden mode", cause, cure)], runs


def _seldom_streams(excess: LimitExcess) -> list[Stream]:
    """Those with under one event in a run. The more there are, the less each is raised, so that some come alone."""
    scenario = excess.runner.loop.scenario
    every = [(name, events) for name, streams in sorted(scenario.events.items()) for events in streams]
    waits = [drawn_events.longest_wait(events, scenario.step * scenario.steps) for _, events in every]
    wanted = 2 / (1 + max(sum(wait < 1 for wait in waits), 1))
    each_stream = zip(every, scenario.gap_scores, waits, strict=True)
    return [Stream(name, events, gaps, wanted / wait) for (name, events), gaps, wait in each_stream if wait < wanted]


def _low(estimates: Sequence[float]) -> float:
    """Their mean less two standard errors."""
    return max(float(np.mean(estimates) - 2 * np.std(estimates, ddof=1) / math.sqrt(len(estimates))), 0.0)


def _culprits(streams: Sequence[Stream], found: Sequence[Failures]) -> str:
    """The variables that have an event in most of the failures, or else all."""
    weights = np.concatenate([each.weights for each in found])
    shares = weights @ (np.vstack([each.counts for each in found]) > 0) / weights.sum()
    named = [each for each, share in zip(streams, shares, strict=True) if share > 0.5] or streams
    return " and ".join(dict.fromkeys(repr(each.variable) for each in named))
