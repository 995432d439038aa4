"""Monte Carlo verification: testing a design's probabilities on fresh runs, and calibrating the method until they hold.

A method estimates each limited variable at its probability (the *index*), and finds the cheapest design whose indices
keep their *targets*. The estimate may be off either way. A fresh sample shows by how much, and the next target is

    target = index − (q − limit),

where q is the sample's quantile at the share that passes the next test nine times in ten. So a target tightens where
the method was optimistic, and loosens where it was pessimistic. Each round is one test at 99 % confidence on runs of
its own, and no design is tested twice, so five rounds call a design verified wrongly at most 5 % of the time.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.optimize.space import Space
from sdc.storage.tables import rounded
from sdc.studies.limits import Requirement
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session
from sdc.uncertainty import confidence

MOST_RUNS = 2_000_000
STORED_SAMPLES = 20_000
#: Margin is given back if a design would pass this surely. Less than that could be the sample's own scatter.
NEEDLESS_POWER = 0.9999
#: Decisions that agree to this share of their size are the same design.
SAME = 1e-7

D = TypeVar("D")
Bound = Callable[[float, int, int], float]


def fixed_bound(probability: float, successes: int, runs: int) -> float:
    """The bound of a test whose number of runs was fixed beforehand."""
    return confidence.lower_bound(successes, runs)


@dataclass(frozen=True, eq=False)
class Evidence(Generic[D]):
    """A design with its fresh sample.

    design: whatever the kind of study keeps about it.
    objective: in the study's own sign.
    feasible: whether the method's own estimates keep the targets that it was given.
    indices: for each requirement, the method's estimate of the variable at its probability, or the nominal value.
    fresh: values in independent runs that the method never saw, as [requirement, run], NaN for a failed run.
    bound: the lower confidence bound on a probability that is asked, from the successes and the runs.
    estimated: by their positions, the figures of the requirements that are too rare for `fresh` to show.
    """

    design: D
    decisions: Mapping[str, Any]
    objective: float | None
    feasible: bool
    indices: Sequence[float | None]
    fresh: Array
    bound: Bound = fixed_bound
    estimated: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Round(Generic[D]):
    """One design, the targets that its indices had to keep, and what its fresh sample shows."""

    requirements: Sequence[Requirement]
    targets: Sequence[float]
    evidence: Evidence[D]

    @cached_property
    def kept(self) -> Array:
        """Whether each run keeps each requirement, as [requirement, run]."""
        fresh = self.evidence.fresh
        rows = [requirement.kept(values) for requirement, values in zip(self.requirements, fresh, strict=True)]
        return np.array(rows, bool).reshape(fresh.shape)

    @cached_property
    def limits(self) -> list[dict[str, Any]]:
        """The rows of a result's `limits`."""
        rows = []
        for position, requirement in enumerate(self.requirements):
            row = requirement.stated | {"index": self.evidence.indices[position]}
            row |= self._shown(self.kept[position], requirement.probability)
            row["quantile"] = _quantile(requirement, self.evidence.fresh[position])
            row |= self.evidence.estimated.get(position, {})
            rows.append(row | _return_periods(requirement, row))
        return rows

    @property
    def shares(self) -> list[float | None]:
        """The share of the runs that keep each requirement, also one without a probability."""
        shares = [float(kept.mean()) if len(kept) else None for kept in self.kept]
        for position, figures in self.evidence.estimated.items():
            shares[position] = figures["achieved"]
        return shares

    @property
    def bands(self) -> list[dict[str, Any]]:
        """For each two-sided limit with a probability, the share of runs that stay inside it."""
        sides = {
            (each.variable, each.probability, each.side): (each.limit, kept)
            for each, kept in zip(self.requirements, self.kept, strict=True)
            if each.probability is not None and len(kept) and not each.rare
        }
        bands = []
        for (variable, probability, side), (lower, above) in sides.items():
            if side == "lower" and (variable, probability, "upper") in sides:
                upper, below = sides[variable, probability, "upper"]
                stated = {"variable": variable, "lower": lower, "upper": upper, "probability": probability}
                bands.append(stated | self._shown(above & below, probability))
        return bands

    def _shown(self, kept: Array, probability: float | None) -> dict[str, Any]:
        successes, runs = int(kept.sum()), len(kept)
        if not runs or probability is None:
            return {"achieved": None, "lower_bound": None, "runs": 0}
        bound = self.evidence.bound(probability, successes, runs)
        return {"achieved": successes / runs, "lower_bound": bound, "runs": runs}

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
        """The share of runs that keep all limits at once. They cannot tell that of a rare limit."""
        kept = self.kept[[requirement.probability is not None for requirement in self.requirements]]
        return float(kept.all(axis=0).mean()) if kept.size and not self.evidence.estimated else None

    def calibrated(self, power: float = 0.9) -> list[float]:
        """The targets at which a design passes the next test with the chance `power`."""
        each = zip(self.requirements, self.evidence.indices, self.evidence.fresh, strict=True)
        return [_calibrated(requirement, index, fresh, power) for requirement, index, fresh in each]

    def pessimistic(self) -> bool:
        """Whether an index holds the design back that the fresh runs show to be needlessly cautious."""
        each = zip(self.requirements, self.evidence.indices, self.targets, self.calibrated(NEEDLESS_POWER), strict=True)
        for requirement, index, target, eased in each:
            if index is not None and requirement.probability is not None:
                loosening, slack = requirement.sign * (eased - target), requirement.sign * (target - index)
                # A limit with ten times more slack than error does not bind. One that is broken must become kept.
                if loosening > max(slack / 10, -slack):
                    return True
        return False

    def account(self) -> dict[str, Any]:
        """What a result's `details["verification"]` holds of its last round."""
        return {"joint": self.joint, "shares": self.shares, "bands": self.bands, "short": self.short_texts()}

    def short_texts(self) -> list[str]:
        return [str(each) if each.case is None else f"{each} in {each.case}" for each in self.short]

    def band_warnings(self) -> Iterator[str]:
        for band in self.bands:
            # Where only one side is ever broken, the band says nothing that its own row does not.
            sides = [row["achieved"] for row in self.limits if row["variable"] == band["variable"] and row["runs"]]
            if band["achieved"] < band["probability"] and band["achieved"] not in sides:
                where = f" of the case {band['case']!r}" if "case" in band else ""
                yield (
                    f"{band['variable']} stays between {band['lower']:g} and {band['upper']:g} in "
                    f"{100 * band['achieved']:.4g} % of the runs{where}, not {100 * band['probability']:.6g} %: a "
                    "limit's probability applies to each side separately. joint_probability= applies to all limits at "
                    "once."
                )

    def summary(self) -> dict[str, Any]:
        decided = {"decisions": self.evidence.decisions, "objective": self.evidence.objective}
        return decided | {"targets": list(self.targets), "limits": self.limits}


@dataclass(frozen=True)
class Verification(Generic[D]):
    """The `rounds` up to the result's own, those `discarded` after it, and the confidence that holds over them all."""

    rounds: Sequence[Round[D]]
    confidence: float = confidence.CONFIDENCE
    discarded: Sequence[Round[D]] = ()

    @property
    def final(self) -> Round[D]:
        return self.rounds[-1]

    @property
    def design(self) -> D:
        return self.final.evidence.design

    @property
    def status(self) -> str:
        asked = any(requirement.probability is not None for requirement in self.final.requirements)
        if asked and not self.final.short:
            return "verified"
        if not any(each.evidence.feasible for each in self.rounds):
            return "infeasible"
        return "unverified" if self.final.short else "solved"

    def outcome(
        self,
        session: Session,
        model: Model,
        space: Space,
        *,
        details: Mapping[str, Any],
        tables: Mapping[str, pd.DataFrame],
        **own: Any,
    ) -> Outcome:
        """The part that all verified results share, around a kind's `own` fields of the Outcome, which prevail."""
        final = self.final
        summary = final.account() | {
            "confidence": self.confidence,
            "rounds": [each.summary() for each in self.rounds],
            "discarded": [each.summary() for each in self.discarded],
        }
        if self.status != "infeasible":
            for text in final.band_warnings():
                session.warn("band", text)
        if final.evidence.fresh.size:
            tables = {**tables, "samples": samples_table(final)}
        common: dict[str, Any] = {
            "status": self.status,
            "decisions": final.evidence.decisions,
            "objective": final.evidence.objective,
            "limits": final.limits,
            "details": {**details, "verification": summary | details.get("verification", {})},
            "tables": tables,
        }
        return Outcome(model, space, **(common | own))


def single(requirements: Sequence[Requirement], evidence: Evidence[D]) -> Verification[D]:
    """One test of one design."""
    return Verification([Round(requirements, [requirement.limit for requirement in requirements], evidence)])


def verify(
    requirements: Sequence[Requirement],
    attempt: Callable[[Sequence[float], int, Evidence[D] | None], Evidence[D] | None],
    tighten: bool,
    sign: float = 1.0,
    ease: bool = True,
) -> Verification[D]:
    """Design, test and calibrate, until a design is verified with no margin to spare or the rounds run out.

    `attempt(targets, round, previous)` finds the design whose indices keep `targets`, one for each requirement,
    and samples it afresh. Round 0 gets the limits themselves, so it is the design by the method alone. A later
    round returns None if it finds no design, and may do so to save the runs of one that has not changed.

    The verified design with the least `sign` × objective wins. Without `ease`, no target is looser than its limit.
    """
    targets = [requirement.limit for requirement in requirements]
    first = attempt(targets, 0, None)
    assert first is not None
    rounds = [Round(requirements, targets, first)]
    if not tighten or not first.fresh.size or not any(requirement.probability for requirement in requirements):
        return Verification(rounds)
    for number in range(1, confidence.ROUNDS):
        last = rounds[-1]
        mendable = bool(last.short) and any(each.evidence.feasible for each in rounds)
        if not mendable and not (ease and last.pessimistic()):
            break
        targets = last.calibrated()
        if not ease:
            targets = [each.limit if each.violation(t) else t for each, t in zip(requirements, targets, strict=True)]
        evidence = attempt(targets, number, last.evidence)
        if evidence is None or any(same(evidence.decisions, each.evidence.decisions) for each in rounds):
            break
        rounds.append(Round(requirements, targets, evidence))
    return cheapest(rounds, sign)


def cheapest(rounds: Sequence[Round[D]], sign: float) -> Verification[D]:
    """Choose the verified round with the least `sign` × objective, or else the last."""
    costs = {number: sign * (each.evidence.objective or 0.0) for number, each in enumerate(rounds) if not each.short}
    end = min(costs, key=costs.__getitem__) + 1 if costs else len(rounds)
    return Verification(rounds[:end], confidence.OVERALL_CONFIDENCE, rounds[end:])


def same(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two sets of decisions are one design."""
    return one.keys() == other.keys() and all(
        math.isclose(value, other[name], rel_tol=SAME) if isinstance(value, float) else value == other[name]
        for name, value in one.items()
    )


def _calibrated(requirement: Requirement, index: float | None, fresh: Array, power: float) -> float:
    if requirement.probability is None or index is None:
        return requirement.limit
    sign = requirement.sign
    aim = confidence.passing_share(requirement.probability, len(fresh), power)
    values = np.sort(sign * fresh)  # failed runs sort last, and the worst finite value stands in for them
    finite = int(np.isfinite(values).sum())
    if not finite:
        return requirement.limit
    rank = math.ceil(aim * len(values))
    target = sign * index - float(values[min(rank, finite) - 1] - sign * requirement.limit)
    return sign * (target if rank <= finite else min(target, sign * index, sign * requirement.limit))


def _return_periods(requirement: Requirement, row: Mapping[str, Any]) -> dict[str, float | None]:
    """The estimate and the lower bound, where a return period was asked."""
    if requirement.once_in is None:
        return {}
    tails = None, None
    if row["achieved"] is not None:
        tails = row.get("failure_probability", 1 - row["achieved"]), row.get("failure_bound", 1 - row["lower_bound"])
    return dict(zip(("return_period", "return_period_bound"), map(requirement.return_period, tails), strict=True))


def _quantile(requirement: Requirement, fresh: Array) -> float | None:
    """The value that the fresh runs keep with the probability asked. None if so many fail that no value does."""
    if requirement.probability is None or not len(fresh):
        return None
    rank = max(math.ceil(round(requirement.probability * len(fresh), 6)), 1) - 1
    value = float(np.partition(requirement.sign * fresh, rank)[rank])  # failed runs sort last
    return requirement.sign * value if math.isfinite(value) else None


def samples_table(last: Round[Any]) -> pd.DataFrame:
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
