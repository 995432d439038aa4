"""Each plant of the gallery on ten seeds against its known optimum, at the default budget and at a tenth of that."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from statistics import median

from experiments.evidence.gallery.trial import GALLERY, Designed, designed, judged
from experiments.tables import print_table
from sdc.parallel.workers import open_workers

HEADER = ["plant", "budget, s", "verified", "truly short", "excess: median", "most", "search loss: most"]
HEADER += ["margin: true", "stated", "stated well", "time / budget: most"]


def _row(name: str, designs: Sequence[Designed]) -> tuple[object, ...]:
    """A margin is stated well if it is within a factor of two of the true one, or within one point."""
    truths = [judged(GALLERY[name], design) for design in designs]
    margins = [(truth.margin, design.margin_cost) for truth, design in zip(truths, designs, strict=True)]
    well = sum(abs(stated - true) <= 1 or true / 2 <= stated <= 2 * true for true, stated in margins)
    return (
        name,
        f"{designs[0].budget:g}",
        sum(design.verified for design in designs),
        sum(truth.short for truth in truths),
        f"{median(truth.excess for truth in truths):.2f}",
        f"{max(truth.excess for truth in truths):.2f}",
        f"{max(truth.search_loss for truth in truths):.2f}",
        f"{median(true for true, _ in margins):.2f}",
        f"{median(stated for _, stated in margins):.2f}",
        well,
        f"{max(design.seconds / design.budget for design in designs):.2f}",
    )


def _rows(names: Sequence[str], seeds: range, budget: float | None) -> Iterator[tuple[object, ...]]:
    with closing(open_workers(None, None, print)) as workers:
        for name in names:
            designs = workers.map(partial(designed, name, budget), seeds)
            yield _row(name, designs)
            if budget is None:
                yield _row(name, workers.map(partial(designed, name, designs[0].budget / 10), seeds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(GALLERY))
    parser.add_argument("--first", type=int, default=200, help="the first seed")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--budget", type=float, help="this budget alone")
    given = parser.parse_args()
    print_table(HEADER, _rows(given.plants, range(given.first, given.first + given.seeds), given.budget))


if __name__ == "__main__":
    main()
