"""Subset simulation: one estimate of P(g(z) > 0) for standard normal scores z, which is called a *replicate*.

A small probability is a product of larger ones. With thresholds L₁ < L₂ < … < 0,

    P(g > 0) = P(g > L₁) · P(g > L₂ | g > L₁) ⋯

Each *level* has 1,000 states that exceed its threshold. The next threshold is set so that a tenth of them survive it.
A hundred Markov chains start at survivors, and fill the next level by moves that are refused if they fall back below
the threshold. So each factor of ten costs 900 runs at least. Only the order of g's values matters, not their unit.

Ties, as where g is constant in most runs, may leave few survivors. Chains that hardly move leave many, which are nearly
all the same. A level is therefore doubled, at the threshold that its first 1,000 states gave, until its survivors are
spread over enough chains. Those are counted as 1 / Σ f², where f is a chain's share of the survivors. To look after
each move would stop just when no chain happens to linger beyond the threshold, and so understate the probability.

Chains hardly ever come upon an upset that their first runs lack. So where few runs have one, the first level is made
large enough for a hundred to have it, and its threshold is so much higher.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.uncertainty.rare.lineage import CHAINS, Lineage, Moves, Randomness, States, Walk, picked

#: g, for scores as [run, dimension], which it must leave as they are. A run with no value, NaN, fails.
Excess = Callable[[Array], Array]

STATES, SURVIVORS = 1000, 100
FEWEST_CHAINS, MOST_STATES = 30, 30_000
FIRST_WIDTH, ACCEPTANCE = 0.6, 0.35
#: A smaller probability is not told from this one, unless another floor is given.
FLOOR = 1e-16
#: The scores of a level that are held. Beyond that, the next level's starts are drawn again.
KEPT_SCORES = 10_000_000
#: Stands for all of this module's rules where answers are stored. Raise it when one of them changes.
RULES = 2


class Level(NamedTuple):
    """The g of each of its states. They all exceed the `threshold`, which any run does with this `probability`."""

    threshold: float
    probability: float
    excess: Array


@dataclass(frozen=True, eq=False)
class Replicate:
    """`survivors` are the numbers of the states beyond the last threshold. `answers` has all that g gave, by call."""

    probability: float
    levels: Sequence[Level]
    survivors: Array
    lineage: Lineage
    answers: Array

    @property
    def runs(self) -> int:
        return self.answers.size

    @property
    def plateau(self) -> bool:
        """Whether it ended because no state could pass a threshold."""
        return not len(self.survivors)

    @property
    def ancestors(self) -> float:
        """The effective number of first runs that the survivors descend from."""
        return _effective_number(np.bincount(self.lineage.ancestors[self.survivors]))

    def exceedance(self, excess: Array) -> Array:
        """P(g > x) for each x, from the deepest level that holds all such runs."""
        found = np.zeros(len(excess))
        for threshold, probability, values in self.levels:
            beyond = len(values) - np.searchsorted(np.sort(values), excess, "right")
            found = np.where(excess >= threshold, probability * beyond / len(values), found)
        return found

    def worst(self, probability: float = 1.0) -> States:
        """The worst states, worst first, down to where their weights add up to this probability.

        Each level stands for the runs between its threshold and the next, so that all weights add up to 1.
        """
        ceilings = [*(level.threshold for level in self.levels[1:]), math.inf]
        weights = [
            np.where(level.excess <= ceiling, level.probability / len(level.excess), 0.0)
            for level, ceiling in zip(self.levels, ceilings, strict=True)
        ]
        merged = np.bincount(self.lineage.originals, np.concatenate(weights))
        numbers = np.flatnonzero(merged)
        excess = np.concatenate([level.excess for level in self.levels])[numbers]
        states = States(self.lineage, numbers, excess, merged[numbers]).part(np.argsort(-excess, kind="stable"))
        return states.part(slice(np.searchsorted(np.cumsum(states.weights), probability) + 1))


def replicate(g: Excess, randomness: Randomness, floor: float = FLOOR) -> Replicate:
    """Estimate P(g > 0). A probability below the `floor` is given as that, and no runs are spent on it."""
    chains = _Chains(g, randomness)
    while True:
        threshold = min(chains.threshold_for(SURVIVORS), 0.0)
        survivors = chains.survivors_of(threshold)
        probability = chains.probability_of(survivors)
        if threshold == 0 or probability <= floor:
            return chains.finish(survivors, max(probability, floor))
        chains.advance(threshold, survivors)


def reach(g: Excess, randomness: Randomness, probability: float) -> Replicate:
    """Go on until the last level holds the worst runs that have about this probability, whether they fail or not.

    The last step is shortened to end there. The result's own `probability` is that of its last level.
    """
    chains = _Chains(g, randomness)
    wanted = 0
    while wanted < SURVIVORS:
        wanted = round(chains.size * probability / chains.probability)
        if wanted >= chains.size:
            break
        threshold = chains.threshold_for(max(wanted, SURVIVORS))
        survivors = chains.survivors_of(threshold)
        if not len(survivors):
            return chains.finish(survivors, chains.probability)
        chains.advance(threshold, survivors)
    return chains.finish(np.arange(chains.size), chains.probability)


def played_back(method: Callable[[Excess, Randomness], Replicate], answers: Array, randomness: Randomness) -> Replicate:
    """The replicate in which `method` got these answers. It needs no scores, since the answers decided everything."""
    calls = iter(answers)
    found = method(lambda _: next(calls), replace(randomness, dimension=0))
    return replace(found, lineage=Lineage(randomness, found.lineage.levels))


def _effective_number(counts: Array) -> float:
    """1 / Σ f², where f is each count's share of them all."""
    return float(counts.sum() ** 2 / (counts**2).sum()) if counts.any() else 0.0


class _Chains:
    """A replicate in the making. Its present level has at least `STATES` states, which are numbered from zero."""

    def __init__(self, g: Excess, randomness: Randomness) -> None:
        self._g = g
        self._randomness = randomness
        self._levels: list[Level] = []
        self._moves: list[Moves] = []
        self._answers: list[Array] = []
        self._width = FIRST_WIDTH
        self._threshold = -math.inf
        self.probability = 1.0
        self._starts: Array | None = None
        self._start_scores: Array | None = None
        self._fill(None)
        self._grow(min(round(SURVIVORS / randomness.upset), MOST_STATES))

    @property
    def size(self) -> int:
        """The states of the present level."""
        return CHAINS * len(self._excess)

    def threshold_for(self, survivors: int) -> float:
        """That which so many states exceed, but for ties."""
        return float(np.sort(self._excess, axis=None)[-survivors - 1])

    def survivors_of(self, threshold: float) -> Array:
        """The states beyond a threshold, once the level has been doubled until enough chains have some."""
        while True:
            beyond = np.array(self._excess) > threshold
            if self._chains(beyond.sum(axis=0)) >= FEWEST_CHAINS or beyond.size >= MOST_STATES:
                return np.flatnonzero(beyond)
            self._grow(min(2 * beyond.size, MOST_STATES))

    def probability_of(self, states: Array) -> float:
        return self.probability * len(states) / self.size

    def advance(self, threshold: float, survivors: Array) -> None:
        """Make the next level. Where survivors are too few, each starts as many chains as any other, give or take."""
        rng = self._randomness.stream("starts", len(self._levels))
        starts = np.resize(rng.permutation(survivors), CHAINS)
        self._start_scores = self._scores_of(starts)
        self._close_level()
        self.probability = self.probability_of(survivors)
        self._threshold = threshold
        self._starts = starts
        self._fill(self._levels[-1].excess[starts])

    def finish(self, survivors: Array, probability: float) -> Replicate:
        earlier = sum(moves.size for moves in self._moves)
        self._close_level()
        lineage = Lineage(self._randomness, self._moves)
        return Replicate(probability, self._levels, earlier + survivors, lineage, np.array(self._answers))

    def _chains(self, counts: Array) -> float:
        """The effective number of chains behind these counts. In the first level, each run is a chain of its own."""
        return float(counts.sum()) if self._starts is None else _effective_number(counts)

    def _fill(self, start_excess: Array | None) -> None:
        self._walk = Walk(self._randomness, len(self._levels), self._start_scores)
        self._blocks = [self._walk.states]
        self._excess = [self._ask(self._walk.states) if start_excess is None else start_excess]
        self._widths: list[float] = []
        self._accepted: list[Array] = []
        self._grow(STATES)

    def _grow(self, states: int) -> None:
        while self.size < states:
            self._move()

    def _move(self) -> None:
        """Move each chain once, and steer the width towards the acceptance that mixes best."""
        independent = self._starts is None
        width = 1.0 if independent else self._width
        proposed = self._walk.propose(width)
        excess = self._ask(proposed)
        accepted = independent | (excess > self._threshold)
        self._walk.move(proposed, accepted)
        self._excess.append(np.where(accepted, excess, self._excess[-1]))
        self._widths.append(width)
        self._accepted.append(accepted)
        if len(self._excess) * proposed.size <= KEPT_SCORES:
            self._blocks.append(self._walk.states)
        else:
            self._blocks.clear()
        if not independent:
            self._width = min(width * math.exp((accepted.mean() - ACCEPTANCE) / math.sqrt(len(self._widths))), 1.0)

    def _ask(self, scores: Array) -> Array:
        excess = self._g(scores)
        self._answers.append(np.where(np.isnan(excess), math.inf, excess))
        return self._answers[-1]

    def _scores_of(self, states: Array) -> Array:
        if self._blocks:
            return picked(self._blocks, states, self._randomness.dimension)
        self._walk = Walk(self._randomness, len(self._levels), self._start_scores)
        return picked(self._present_moves().blocks(self._walk), states, self._randomness.dimension)

    def _present_moves(self) -> Moves:
        return Moves(self._starts, self._widths, np.array(self._accepted))

    def _close_level(self) -> None:
        self._moves.append(self._present_moves())
        self._levels.append(Level(self._threshold, self.probability, np.concatenate(self._excess)))
