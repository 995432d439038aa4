"""What a record of measurements can prove about a limit, however many runs are resampled from it.

The record counts as n independent stretches, each as long as a run, a block and twice its autocorrelation time.
A design that keeps a limit in the share s of them breaks it in k = n (1 − s). If its d decisions were chosen on the
same stretches, its true probability is at least the 1 − ε for which

    C(k + d − 1, k) · P(Binomial(n, ε) ≤ k + d − 1) = risk.

That is the sampling-and-discarding bound of Campi and Garatti (J. Optim. Theory Appl. 148, 2011), and for d = 1 it is
Clopper and Pearson's. It is proved for independent scenarios and convex problems. Here the stretches are only nearly
independent, k is no whole number and the problem is any, so experiments/evidence/record_bound.py measures it.

s is the lesser of two shares: that of the resampled runs, and that of runs through the record as it happened. The
second sees what lasts longer than a block. Of several records, the one with the fewest stretches counts.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from scipy.special import betaincinv, gammaln

from sdc.arrays import Array
from sdc.reading import units
from sdc.simulation.scenario import Scenario
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session
from sdc.uncertainty import confidence

if TYPE_CHECKING:
    from sdc.uncertainty.records.resampling import Records, Stretches

#: Given records to draw from and a number of runs, whether each run keeps each limit, as [limit, run].
Simulator = Callable[[Sequence[tuple["Records", list[str]]], int], Array]

FEWEST_BLOCKS = 10
#: Runs through the record: at least so many, so many for each stretch, and at most so many.
_LEAST_RUNS, _RUNS_A_STRETCH, _MOST_RUNS = 1024, 8, 100_000
_MOST_STRETCHES = 10**7


def record_bound(share: float, stretches: int, decisions: int) -> float:
    """The probability that so many stretches support, if a design chosen on them keeps a limit in this fraction."""
    broken, spare = stretches * (1 - share), max(decisions, 1) - 1
    if stretches - broken - spare <= 0:
        return 0.0
    ways = gammaln(broken + spare + 1) - gammaln(broken + 1) - gammaln(spare + 1)
    return float(betaincinv(stretches - broken - spare, broken + spare + 1, confidence.RISK * math.exp(-ways)))


def stretches_needed(probability: float, share: float, decisions: int) -> int | None:
    """The fewest stretches that support a probability at this fraction of successes, or None if no record would."""
    count = bisect_left(range(_MOST_STRETCHES), probability, key=lambda n: record_bound(share, n, decisions))
    return count if count < _MOST_STRETCHES else None


def qualified(
    outcome: Outcome, scenario: Scenario, simulate: Simulator | None, unaffected: Collection[str], session: Session
) -> Outcome:
    """The outcome with the account of its records, and a `record_bound` for each limit on a variable they reach."""
    if not scenario.records:
        return outcome
    details = {**outcome.details, "records": [records.summary() for records, _ in scenario.records]}
    held, drawn = list[tuple["Records", "Stretches"]](), []
    for records, names in scenario.records:
        session.notes.append(records.note)
        for warning in records.summary()["warnings"]:
            session.warn("record-reading", f"In {records.label}: {warning}")
        if records.block is not None:
            held.append((records, records.stretches(scenario.step, scenario.steps, scenario.time_unit)))
            _check_blocks(*held[-1], session)
        drawn.append((records if records.block is None else held[-1][1].recorded, names))
    limits: list[dict[str, Any]] = [{**limit, "record_bound": None} for limit in outcome.limits]
    tested = [k for k, row in enumerate(limits) if row["achieved"] is not None and row["variable"] not in unaffected]
    if held and tested and simulate:
        records, least = min(held, key=lambda each: each[1].independent)
        kept = simulate(drawn, min(max(_LEAST_RUNS, _RUNS_A_STRETCH * least.independent), _MOST_RUNS))
        count, decisions = min(least.independent, kept.shape[1]), outcome.space.dimension
        for k in tested:
            limit, recorded = limits[k], float(kept[k].mean())
            share = min(limit["achieved"], recorded)
            bound = min(record_bound(share, count, decisions), limit["lower_bound"])
            limit |= {"record_bound": bound, "record_share": recorded}
            if bound < limit["probability"]:
                as_designed = _needed(limit["probability"], share, decisions, least)
                limit["record_needed"] = _needed(limit["probability"], 1.0, decisions, least) or as_designed
                limit["record_needed_as_designed"] = as_designed
            _check_persistence(limit, least, session)
        details["record_bounds"] = {
            "source": records.label,
            "length": _spoken(least.usable, least.unit),
            "stretch": _spoken(least.stretch, least.unit),
            "stretches": count,
            "decisions": decisions,
            "confidence": confidence.CONFIDENCE,
        }
    return replace(outcome, limits=limits, details=details)


def _needed(probability: float, share: float, decisions: int, held: "Stretches") -> str | None:
    """The length that supports a design with this fraction of successes, if there is one and the record lacks it."""
    count = stretches_needed(probability, share, decisions)
    return None if count is None or count <= held.independent else _spoken(count * held.stretch, held.unit)


def _check_blocks(records: "Records", held: "Stretches", session: Session) -> None:
    block, apart = units.spoken(held.block, held.unit), math.floor(held.usable / held.block + 1e-9)
    if apart < FEWEST_BLOCKS:
        session.warn(
            "short-record",
            f"Too few distinct blocks: {records.label} holds only {apart} of {block} that do not overlap, so the "
            "runs repeat each other. Use a longer record, or a shorter block.",
        )
    broken = [name for name, kept in records.summary()["cycles"].items() if not kept]
    if broken and held.run > held.block:
        session.warn(
            "broken-cycle",
            f"Blocks of {block} break the {' and '.join(broken)} cycle of {records.label}: runs jump to another time "
            f"of the {'week' if 'weekly' in broken else 'day'} where they join. Use a multiple of "
            f"{'7 d' if 'weekly' in broken else '1 d'}.",
        )


def _check_persistence(limit: Mapping[str, Any], held: "Stretches", session: Session) -> None:
    """Warn if the record breaks a limit three times as often as its blocks do. Less than that is often chance."""
    recorded, resampled = limit["record_share"], limit["achieved"]
    if held.run > held.block and recorded < limit["probability"] and 1 - recorded > 3 * (1 - resampled):
        session.warn(
            "short-blocks",
            f"In runs through the records as they happened, the {limit['side']} limit on {limit['variable']} held in "
            f"{100 * recorded:.3g} %, against {100 * resampled:.4g} % of the resampled runs. Upsets may last longer "
            "than a block: try a longer one.",
        )


def _spoken(amount: float, unit: str) -> str:
    """A length of time, in years if it is several."""
    years = amount * (units.seconds_in(unit) or 0) / (units.seconds_in("y") or 1)
    return f"{years:,.{int(years < 100)}f} years" if years >= 2 else units.spoken(amount, unit, digits=4)
