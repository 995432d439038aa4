"""Whether a design lies at the edge of those that have a cost.

A search drops a candidate whose cost is undefined or whose loop fails, so the edge of such a region stops it as a limit
would, though nobody stated one. Each decision is therefore moved a little both ways. Where that fails, bisection finds
the last design that does not. The winner borders the region if that last design is as good as the winner and keeps the
limits as well. Otherwise a limit or the cost holds the winner, however near the region is, so the width of a range
decides nothing. An Integer's neighbours are the next values, and a Choice's are its other options.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdc.errors import InputError
from sdc.optimize.decisions import Choice, Free, Integer, Range, Value
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import HOPELESS, Score
from sdc.studies.session import Session

UNDEFINED = "undefined cost", "undefined profit"
#: How far a decision is moved, as a share of its range, and how often that move is halved.
REACH, HALVINGS = 0.05, 14
#: A design is as good as another within this share of the cost scale, and of each limit's scale.
AS_GOOD = 1e-3


@dataclass(frozen=True)
class Searched:
    """What the searches met: their reasons for failed candidates, a typical cost, and the winner's own `margins`."""

    space: Space
    failures: Collection[str]
    cost_scale: float
    margins: Sequence[float] | None


def findings(
    scorer: Callable[[Design], Score], design: Design, met: Searched, sense: str, session: Session
) -> list[dict[str, Any]]:
    """Tell of each decision in which the design borders failed candidates, and return those."""
    here = scorer(design)
    if here.cost is None:
        return []
    around = _Surroundings(scorer, design, here, met)
    found = []
    for name, decision in sorted(met.space.free.items()):
        edges = around.edges(name, decision) if isinstance(decision, Range) else around.neighbours(name, decision)
        for value, reason in edges:
            found.append({"decision": name, "value": value, "reason": reason})
            text = _told(_place(name, decision, design[name], value), reason, sense)
            if reason in UNDEFINED or isinstance(decision, Range):
                session.warn("borders-failure", text)
            else:  # a whole step, with all else held, often fails in a sound study
                session.notes.append(text)
    return found


@dataclass(frozen=True)
class _Surroundings:
    scorer: Callable[[Design], Score]
    design: Design
    here: Score
    met: Searched

    def edges(self, name: str, decision: Range) -> Iterator[tuple[Value, str]]:
        """On each side where the design borders a failure, the first value that fails and the reason."""
        position = decision.position(self.design[name])
        for end in (max(position - REACH, 0.0), min(position + REACH, 1.0)):
            inside = position
            last = self.here
            outside = end
            beyond = self._score(name, decision.value(outside))
            if beyond.cost is not None:
                continue
            for _ in range(HALVINGS):
                middle = (inside + outside) / 2
                score = self._score(name, decision.value(middle))
                if score.cost is None:
                    outside = middle
                    beyond = score
                else:
                    inside = middle
                    last = score
                if not self._as_good(last):
                    break
            if beyond.failure in self.met.failures and self._as_good(last):
                yield decision.value(outside), str(beyond.failure)

    def neighbours(self, name: str, decision: Integer | Choice) -> Iterator[tuple[Value, str]]:
        """The next values that fail. Another option may need other decisions too, so only its cost can be blamed."""
        own = self.design[name]
        if isinstance(decision, Integer):
            values: list[Value] = [each for each in (int(own) - 1, int(own) + 1) if each in decision.options]
            reasons = self.met.failures
        else:
            values = [each for each in decision.options if each != own]
            reasons = [reason for reason in self.met.failures if reason in UNDEFINED]
        for value in values if reasons else ():
            failure = self._score(name, value).failure
            if failure is not None and failure in reasons:
                yield value, failure

    def _score(self, name: str, value: Value) -> Score:
        try:
            return self.scorer(self.design | {name: value})
        except InputError as error:  # which no search has met, and which must not cost the result
            return Score(None, HOPELESS, str(error))

    def _as_good(self, score: Score) -> bool:
        """The scorer's few runs tell how the margins change. Where they stand is known better from the search."""
        assert score.cost is not None and self.here.cost is not None
        standing = np.minimum(self.here.margins if self.met.margins is None else self.met.margins, 0.0)
        margins = standing + np.subtract(score.margins, self.here.margins)
        return score.cost - self.here.cost <= AS_GOOD * self.met.cost_scale and bool((margins <= AS_GOOD).all())


def _place(name: str, decision: Free, own: Value, value: Value) -> str:
    if isinstance(decision, Range):
        return f"just {'below' if float(value) < float(own) else 'above'} {name} = {value:.4g}"
    return f"at {name} = {value}"


def _told(where: str, reason: str, sense: str) -> str:
    if reason in UNDEFINED:
        return (
            f"The design borders others whose {sense} is undefined: {where}, it is not a finite number. The search "
            f"left those out, so a better design may be among them. Define the {sense} there, or leave those values "
            "out of the decision if they are not allowed."
        )
    return (
        f"The design borders candidates that failed ({reason}), {where}. Those failures, and not a stated limit, may "
        "have set the design, which has no margin against them. Check that the model holds there, or state a limit "
        "that keeps clear of it."
    )
