"""Scoring a few expensive candidates on many workers, by giving each worker a piece of one candidate.

A descent has only a trial point and a gradient at hand. Where the workers outnumber those, each candidate is cut into
pieces, and one more call joins their results into its score. That is the very score that it gets in one piece, so the
search does not depend on the number of workers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, Protocol, runtime_checkable

from sdc.optimize.score import Score
from sdc.optimize.space import Design
from sdc.parallel.dispatch import Prefetch
from sdc.parallel.workers import Workers


@runtime_checkable
class Divisible(Protocol):
    """A scorer whose work can be shared out."""

    @property
    def most_pieces(self) -> int:
        """As many as are worth what each of them has to repeat."""

    def __call__(self, design: Design) -> Score: ...

    def piece(self, design: Design, number: int, count: int) -> Any:
        """The result of one of `count` pieces."""

    def joined(self, design: Design, results: Sequence[Any]) -> Score:
        """The score, from the results of all pieces."""


class Piece(NamedTuple):
    design: Design
    number: int
    pieces: int


class Join(NamedTuple):
    design: Design
    results: Sequence[Any]


@dataclass(frozen=True)
class PieceTask:
    """One task for all three kinds of item, so that the workers keep their scorer and their prefetch."""

    scorer: Divisible

    def __call__(self, item: Design | Piece | Join) -> Any:
        if isinstance(item, Piece):
            return self.scorer.piece(*item)
        if isinstance(item, Join):
            return self.scorer.joined(*item)
        return self.scorer(item)


class Divider:
    """Scores the generations of one search on the workers."""

    def __init__(self, scorer: Divisible, workers: Workers) -> None:
        self._task = PieceTask(scorer)
        self._workers = workers
        #: The items of the last generation's designs, by their identities. A prefetched design keeps its own.
        self._items: dict[int, list[Any]] = {}

    def scores(self, designs: Sequence[Design], prefetch: Prefetch) -> list[Score]:
        size = self._workers.backend.size if self._workers.backend else 1
        at_hand = [*designs, *prefetch.sure, *prefetch.likely]
        count = min(size // max(len(at_hand), 1), self._task.scorer.most_pieces)
        self._items = {id(design): self._items.get(id(design)) or _cut(design, count) for design in at_hand}
        ahead = Prefetch(self._items_of(prefetch.sure), self._items_of(prefetch.likely))

        answers = iter(self._workers.map(self._task, self._items_of(designs), prefetch=ahead))
        results = [list(islice(answers, len(self._items[id(design)]))) for design in designs]
        joins = [Join(design, own) for design, own in zip(designs, results, strict=True) if len(own) > 1]
        joined = iter(self._workers.map(self._task, joins, prefetch=ahead) if joins else ())
        return [next(joined) if len(own) > 1 else own[0] for own in results]

    def _items_of(self, designs: Sequence[Design]) -> list[Any]:
        return [item for design in designs for item in self._items[id(design)]]


def _cut(design: Design, count: int) -> list[Any]:
    return [Piece(design, number, count) for number in range(count)] if count > 1 else [design]
