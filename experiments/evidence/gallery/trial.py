"""One design of a plant of the gallery, and how it compares with the known optimum."""

import time
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import sdc
from experiments.evidence.gallery import averages, cases, lags, noise, realistic, steps
from experiments.evidence.gallery.entry import Entry

GALLERY = steps.ENTRIES | noise.ENTRIES | averages.ENTRIES | lags.ENTRIES | cases.ENTRIES | realistic.ENTRIES


class Designed(NamedTuple):
    decisions: dict[str, Any]
    objective: float
    verified: bool
    margin_cost: float
    budget: float
    seconds: float


class Judged(NamedTuple):
    """Costs are in per cent: of the bare optimum, of the cheapest design with the same true shares, and of its own."""

    excess: float
    search_loss: float
    margin: float
    short: bool


@cache
def _warmed(name: str) -> sdc.Codesign:
    """The study, with its code imported and compiled, which is no part of the budget."""
    study = GALLERY[name].study()
    replace(study, verification_runs=200).run(workers=1, candidates=10, tighten=False)
    return study


def designed(name: str, budget: float | None, seed: int) -> Designed:
    study = _warmed(name)
    started = time.process_time()
    result = study.run(seed=seed, workers=1, budget=budget)
    seconds = time.process_time() - started
    margin = 100 * (result.details["margin_cost"] or 0.0)
    verified = result.status in ("verified", "solved")
    return Designed(
        result.decisions, result.objective or 0.0, verified, margin, result.details["plan"]["budget"], seconds
    )


def judged(entry: Entry, design: Designed) -> Judged:
    cost = entry.true_cost(design.decisions) if entry.true_cost else design.objective
    asked = entry.asked()
    shares = entry.true_shares(design.decisions)
    bare = entry.cheapest_for(asked)
    own = min(entry.cheapest_for(shares), cost)  # the design itself has those shares
    short = any(share < probability for share, probability in zip(shares, asked, strict=True))
    return Judged(100 * (cost / bare - 1), 100 * (cost / own - 1), 100 * (own - bare) / cost, short)
