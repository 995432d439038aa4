"""Checking a design's probabilities on fresh samples, and tightening its limits until they are true."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.storage.tables import rounded
from sdc.studies.limits import Requirement
from sdc.uncertainty import confidence

MOST_RUNS = 2_000_000
STORED_SAMPLES = 20_000
WORTH_EASING = 0.003  # of the cost


class Evidence(Protocol):
    """A design with its fresh sample. Each sequence has an entry for each requirement."""

    @property
    def feasible(self) -> bool:
        """Whether the method's own estimates keep the targets that it was given."""

    @property
    def indices(self) -> Sequence[float | None]:
        """The method's own estimate of each limited variable at its probability, or the nominal value."""

    @property
    def fresh(self) -> Array:
        """Values in independent runs that the method never saw: a row for each requirement, NaN for a failed run."""


E = TypeVar("E", bound=Evidence)


@dataclass(frozen=True)
class Round(Generic[E]):
    """One design, the targets that its indices had to keep, and what its fresh sample shows."""

    requirements: Sequence[Requirement]
    targets: Sequence[float]
    evidence: E

    @property
    def kept(self) -> Array:
        fresh = self.evidence.fresh
        rows = [requirement.kept(values) for requirement, values in zip(self.requirements, fresh, strict=True)]
        return np.array(rows, bool).reshape(fresh.shape)

    @property
    def limits(self) -> list[dict[str, Any]]:
        """The rows of a result's `limits`."""
        rows = []
        for requirement, index, kept in zip(self.requirements, self.evidence.indices, self.kept, strict=True):
            runs = 0 if requirement.probability is None else len(kept)
            successes = int(kept.sum())
            achieved, bound = (successes / runs, confidence.lower_bound(successes, runs)) if runs else (None, None)
            rows.append(vars(requirement) | {"index": index, "achieved": achieved, "lower_bound": bound, "runs": runs})
        return rows

    @property
    def short(self) -> list[Requirement]:
        """The requirements that are not shown to hold."""
        return [
            requirement
            for requirement, row in zip(self.requirements, self.limits, strict=True)
            if (
                row["index"] is None or requirement.violation(row["index"]) > 0
                if requirement.probability is None
                else (row["lower_bound"] or 0.0) < requirement.probability
            )
        ]

    @property
    def joint(self) -> float | None:
        """The share of runs that keep all limits at once."""
        kept = self.kept[[requirement.probability is not None for requirement in self.requirements]]
        return float(kept.all(axis=0).mean()) if kept.size else None


def verify(
    requirements: Sequence[Requirement],
    attempt: Callable[[Sequence[float], int, E | None], E],
    tighten: bool,
    cost: Callable[[E], float] | None = None,
) -> list[Round[E]]:
    """Design, check and tighten, until every limit is verified or the rounds run out.

    `attempt(targets, round, previous)` finds the design whose indices keep `targets`, one for each requirement,
    and samples it afresh. Round 0 gets the limits themselves, so it is the design by the method alone.

    Given each design's `cost`, rounds that are left over ease a tightening that overshot. The list then ends with
    the cheapest verified design.
    """
    rounds: list[Round[E]] = []
    targets = [requirement.limit for requirement in requirements]
    for number in range(confidence.ROUNDS if tighten else 1):
        evidence = attempt(targets, number, rounds[-1].evidence if rounds else None)
        rounds.append(Round(requirements, targets, evidence))
        if not rounds[0].evidence.feasible or not evidence.fresh.size:
            break
        targets = [_tightened(*each) for each in zip(requirements, evidence.indices, evidence.fresh, strict=True)]
        if not rounds[-1].short:
            before, now = (cost(rounds[0].evidence), cost(evidence)) if cost else (0.0, 0.0)
            if _overshoot(rounds[-1], targets) * (now - before) <= WORTH_EASING * abs(now):
                break
    verified = {number: cost(each.evidence) for number, each in enumerate(rounds) if cost and not each.short}
    return rounds[: min(verified, key=verified.__getitem__) + 1] if verified else rounds


def _overshoot(last: Round[Any], eased: Sequence[float]) -> float:
    """The share of the tightening that the `eased` targets would take back, over the limits that bind."""
    tightened = undone = 0.0
    for requirement, index, target, new in zip(
        last.requirements, last.evidence.indices, last.targets, eased, strict=True
    ):
        moved = -requirement.margin(target)
        if index is not None and requirement.margin(index, target) > -0.1 * moved:
            tightened, undone = tightened + moved, undone + requirement.violation(new, target)
    return undone / tightened if tightened else 0.0


def _tightened(requirement: Requirement, index: float | None, fresh: Array) -> float:
    """Move the index by as much as the fresh values must move for the next test to pass nine times in ten."""
    if requirement.probability is None or index is None:
        return requirement.limit
    sign = requirement.sign
    aim = confidence.passing_share(requirement.probability, len(fresh))
    values = np.sort(sign * fresh)  # failed runs sort last, and the worst finite value stands in for them
    finite = int(np.isfinite(values).sum())
    if not finite:
        return requirement.limit
    excess = values[min(math.ceil(aim * len(values)), finite) - 1] - sign * requirement.limit
    return sign * min(sign * index - float(excess), sign * requirement.limit)


def status(rounds: Sequence[Round[Any]]) -> str:
    """The result's status, from its last round."""
    last = rounds[-1]
    asked = any(requirement.probability is not None for requirement in last.requirements)
    if asked and not last.short:
        return "verified"
    if not rounds[0].evidence.feasible:
        return "infeasible"
    return "unverified" if last.short else "solved"


def summary(rounds: Sequence[Round[Any]], describe: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """A result's `details["verification"]`. `describe(evidence)` gives a round's "decisions" and "objective"."""
    return {
        "confidence": confidence.CONFIDENCE,
        "joint": rounds[-1].joint,
        "short": [str(requirement) for requirement in rounds[-1].short],
        "rounds": [describe(r.evidence) | {"targets": list(r.targets), "limits": r.limits} for r in rounds],
    }


def samples(last: Round[Any]) -> pd.DataFrame:
    """A result's table "samples": the first fresh values, with a column for each requirement."""
    table: dict[str, Array] = {}
    for number, (requirement, values) in enumerate(zip(last.requirements, last.evidence.fresh, strict=True)):
        name = f"{requirement.variable}.{requirement.side}"
        table[f"{name}.{number}" if name in table else name] = rounded(values[:STORED_SAMPLES], 10)
    return pd.DataFrame(table)


def runs_needed(requirements: Sequence[Requirement], chosen: int | None, default: int, tighten: bool) -> int:
    """The size of a fresh sample: the user's, or enough for 50 expected violations of the strictest limit.

    A probability that the sample could never verify is refused here, before any search.
    """
    strictest = max(requirements, key=lambda requirement: requirement.probability or 0, default=None)
    if strictest is None or strictest.probability is None:
        return chosen or default
    runs = chosen or min(max(default, math.ceil(round(50 / (1 - strictest.probability), 3))), MOST_RUNS)
    if tighten and runs < (fewest := confidence.fewest_runs(strictest.probability)):
        raise InputError(
            f"The probability {strictest.probability} of {strictest} cannot be verified with {runs:,} runs: it takes "
            f"{fewest:,} even if none fails. Raise verification_runs=, lower the probability, or use --no-tighten."
        )
    return runs
