"""A race in its result: the table "structures", and each alternative's best design.

An alternative is measured against the winner on the largest sample that both were designed on. Its objective is the
winner's verified one plus that difference, so that all rows stand at the same margin for confidence.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from sdc.optimize.decisions import Range
from sdc.optimize.space import Design, Space
from sdc.studies.codesign import result
from sdc.studies.codesign.contender import FIRST_HEATS, Contender
from sdc.studies.codesign.race import UNVERIFIED, Raced
from sdc.studies.codesign.standing import CONFIDENCE, difference
from sdc.studies.outcome import Outcome

FIGURES = ["objective", "difference", "difference_low", "difference_high"]
COLUMNS = ["controller", *FIGURES, "stage", "runs", "candidates", "dropped"]


def with_ranking(found: Outcome, raced: Raced) -> Outcome:
    """The winner comes first, then the others by their objectives, and last those that have none."""
    winner = raced.winner
    sign = winner.alternative.cases.sign
    objective = None if found.status == "infeasible" else found.objective
    others = [_loser(each, raced, objective) for each in raced.contenders if each is not winner]
    others.sort(key=lambda row: (row["objective"] is None, sign * (row["objective"] or 0.0)))
    first = _row(winner, "verification", None) | {
        "objective": objective,
        "difference": None if objective is None else 0.0,
        "runs": raced.solution.design_runs or winner.standings[-1].runs,
        "decisions": dict(found.decisions),
        "costs": dict(found.costs),
    }
    rows = [first, *others]
    table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(FIGURES, float))
    details = {**found.details, "structures": {"confidence": CONFIDENCE, "alternatives": rows}}
    return replace(found, details=details, tables={**found.tables, "structures": table})


def _row(contender: Contender, stage: str, dropped: str | None) -> dict[str, Any]:
    alternative = contender.alternative
    loop = alternative.cases.problems[0].loop
    units = loop.model.units | result.further_units(alternative.cases, loop)
    return {
        "controller": contender.name,
        **dict.fromkeys(FIGURES),
        "stage": stage,
        "runs": 0,
        "candidates": sum(trials.used for trials in contender.session.searches),
        "dropped": dropped,
        "decisions": {},
        "costs": {},
        "sensors": alternative.sensor_price,
        "units": {name: units[name] for name in alternative.space.decisions if units.get(name)},
        "per_case": list(alternative.per_case),
    }


def _loser(contender: Contender, raced: Raced, objective: float | None) -> dict[str, Any]:
    dropped = raced.dropped[contender.name]
    row = _row(contender, _stage(contender, dropped), dropped)
    if not contender.standings:
        return row
    own = contender.standings[-1]
    design = {name: own.design[name] for name in contender.alternative.space.decisions}
    row |= {"runs": own.runs, "decisions": design, "costs": dict(own.costs)}
    row["at_range_ends"] = _at_range_ends(contender.alternative.space, design)
    if not own.score.feasible:
        return row

    heats = raced.winner.standings[: max(len(contender.standings), FIRST_HEATS)]
    reference = next((each for each in reversed(heats) if each.score.feasible), None)
    if reference is None or objective is None:
        return row | {"objective": sum(own.costs.values())}
    gap = difference(own, reference)
    amount = contender.alternative.cases.sign * gap.amount
    row |= {"objective": objective + amount, "difference": amount}
    if gap.half_width is not None:
        row |= {"difference_low": amount - gap.half_width, "difference_high": amount + gap.half_width}
    return row


def _at_range_ends(space: Space, design: Design) -> list[str]:
    return [name for name, each in space.free.items() if isinstance(each, Range) and each.end_at(float(design[name]))]


def _stage(contender: Contender, dropped: str) -> str:
    """The last one that it went through."""
    if dropped == UNVERIFIED:
        return "verification"
    if not contender.standings:
        return "linear loop"
    if not (contender.prepared.refined and contender.standings[-1].runs):
        return "index"
    heats = len(contender.standings)
    return "refining" if heats == 1 else "exploring" if heats <= FIRST_HEATS else "enlarging"
