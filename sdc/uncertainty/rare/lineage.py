"""The states of a subset simulation, as the recipe that makes them.

A state is one run's scores, which may be 100,000 numbers, and a replicate has thousands of states. But they follow from
the seed and from what was decided on the way: where each level's chains began, how wide each move was, and which chains
took it. That is the *lineage*, about a kilobyte for each level. It gives any state again, to the last bit, by drawing
alone and with no simulation. So only lineages are kept, or sent between processes.

The states of a level come in blocks, with a state for each chain: the chains' starts, and then the block after each
move. They are numbered in that order, and on from level to level.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.uncertainty.streams import stream

CHAINS = 100


@dataclass(frozen=True)
class Randomness:
    """The random numbers of one replicate, for runs of `dimension` scores. Other `labels` give independent ones.

    `sharp` are the scores of which the least change may spoil a bad run, such as those that time its events.
    `normals` may be any quicker way to the same numbers.
    `upset` is the share of runs that have the most seldom upset, where that is known.
    """

    dimension: int
    seed: int
    labels: tuple[str | int, ...] = ()
    sharp: Sequence[slice] = ()
    normals: Callable[[np.random.Generator, tuple[int, int]], Array] = np.random.Generator.standard_normal
    upset: float = 1.0

    def stream(self, *labels: str | int) -> np.random.Generator:
        return stream(self.seed, *self.labels, *labels)

    def block(self, rng: np.random.Generator) -> Array:
        """Independent standard normal scores, as [chain, dimension]."""
        return self.normals(rng, (CHAINS, self.dimension))


class Walk:
    """The chains of the level at one `depth`. They begin at `starts`, or else at independent runs."""

    def __init__(self, randomness: Randomness, depth: int, starts: Array | None = None) -> None:
        self._randomness = randomness
        self._rng = randomness.stream("moves", depth)
        self._independent = starts is None
        self.states = randomness.block(self._rng) if starts is None else starts

    def propose(self, width: float) -> Array:
        """z′ = √(1 − σ²) z + σ ξ, which leaves the standard normal distribution as it is, in any dimension.

        If an event must meet another one, or a peak of a noise, any common σ that keeps them together is too small to
        move anything else. So a sharp score mostly stays where it is. With the probability σ it takes a move of its
        own, whose width is uniform from 0 to 1. No width depends on the state, so the distribution is still kept.
        """
        proposed = self._randomness.block(self._rng)
        if self._independent:
            return proposed
        sharp = [self._sharp_move(self.states[:, part], proposed[:, part], width) for part in self._randomness.sharp]
        proposed *= width
        proposed += math.sqrt(1 - width**2) * self.states
        for part, moved in zip(self._randomness.sharp, sharp, strict=True):
            proposed[:, part] = moved
        return proposed

    def _sharp_move(self, scores: Array, shocks: Array, probability: float) -> Array:
        lots = self._rng.random(scores.shape)
        widths = np.where(lots < probability, lots / probability, 0.0)
        return np.sqrt(1 - widths**2) * scores + widths * shocks

    def move(self, proposed: Array, accepted: Array) -> None:
        """Earlier blocks of `states` stay as they were. `proposed` is overwritten."""
        np.copyto(proposed, self.states, where=~accepted[:, None])
        self.states = proposed


class Moves(NamedTuple):
    """One level: the states of the level before at which its chains start, and `accepted` as [move, chain].

    `starts` count from that level's first state. The first level has none, and is made of independent runs.
    """

    starts: Array | None
    widths: Sequence[float]
    accepted: Array

    @property
    def size(self) -> int:
        """The number of its states."""
        return CHAINS * (1 + len(self.widths))

    def blocks(self, walk: Walk) -> Iterator[Array]:
        """Its states, from a walk that is at their start."""
        yield walk.states
        for width, accepted in zip(self.widths, self.accepted, strict=True):
            walk.move(walk.propose(width), accepted)
            yield walk.states


def picked(blocks: Iterable[Array], numbers: Array, dimension: int) -> Array:
    """The states with these numbers, from a level's blocks, of which no more are made than needed."""
    states = np.empty((len(numbers), dimension))
    positions, chains = np.divmod(numbers, CHAINS)
    for position, block in zip(range(positions.max(initial=-1) + 1), blocks, strict=False):
        wanted = positions == position
        states[wanted] = block[chains[wanted]]
    return states


@dataclass(frozen=True, eq=False)
class Lineage:
    randomness: Randomness
    levels: Sequence[Moves]

    def __getstate__(self) -> dict[str, object]:
        return {"randomness": self.randomness, "levels": self.levels}

    def scores(self, numbers: Sequence[int] | Array) -> Array:
        """The states with these numbers, as [state, dimension]. It takes as long as the replicate's drawing did."""
        dimension = self.randomness.dimension
        left = np.array(numbers, np.int64)
        found = np.empty((len(left), dimension))
        starts = None
        for depth, level in enumerate(self.levels):
            here = (left >= 0) & (left < level.size)
            deeper = (left >= level.size).any()
            following = self.levels[depth + 1].starts if deeper else None
            wanted = left[here] if following is None else np.concatenate([left[here], following])
            states = picked(level.blocks(Walk(self.randomness, depth, starts)), wanted, dimension)
            found[here] = states[: here.sum()]
            if not deeper:
                break
            starts = states[here.sum() :]
            left -= level.size
        return found

    @cached_property
    def originals(self) -> Array:
        """For each state, the number that it first had. A start, or a chain that refuses a move, repeats a state."""
        found: list[Array] = []
        first = 0
        for level in self.levels:
            numbers = first + np.arange(level.size).reshape(-1, CHAINS)
            if level.starts is not None:
                numbers[0] = found[-1][level.starts]
            numbers[1:][~level.accepted] = -1
            found.append(np.maximum.accumulate(numbers).ravel())
            first += level.size
        return np.concatenate(found)

    @cached_property
    def ancestors(self) -> Array:
        """For each state, the run of the first level that it descends from."""
        found = [np.arange(self.levels[0].size)]
        for level in self.levels[1:]:
            found.append(np.resize(found[-1][level.starts], level.size))
        return np.concatenate(found)


@dataclass(frozen=True, eq=False)
class States:
    """Some distinct states of one replicate, each with its g and the probability that it stands for."""

    lineage: Lineage
    numbers: Array
    excess: Array
    weights: Array

    def __len__(self) -> int:
        return len(self.numbers)

    def part(self, chosen: slice | Array) -> "States":
        return States(self.lineage, self.numbers[chosen], self.excess[chosen], self.weights[chosen])

    def at(self, probabilities: Array) -> "States":
        """The states at which the weights, added up from the first, reach these probabilities."""
        return self.part(np.searchsorted(np.cumsum(self.weights), probabilities).clip(max=len(self) - 1))

    def scores(self) -> Array:
        """As [state, dimension]. Where that is too large, take it part by part."""
        return self.lineage.scores(self.numbers)
