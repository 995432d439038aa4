"""Limits as users state them, and as the one-sided requirements that studies check."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.simulation.statistics.definitions import Statistic, TimeOutside

#: All limits hold at once where this variable is not positive: the largest excess over any of them.
JOINT = "joint excess"
#: The probability of a limit on a statistic that states none. At the steady state, most statistics are simply zero.
TYPICAL = 0.5
#: The least share of runs in which a limit may be broken. A probability that near 1 keeps only four digits of it.
LEAST_TAIL = 1e-12


@dataclass(frozen=True)
class Limit:
    """`variable` must stay at or below `upper`, and at or above `lower`, each with this `probability`.

    The bounds are in the variable's unit. In a dynamic study the probability is that of a whole run never crossing the
    limit. Without one, the limit need only hold at nominal values. In a Codesign, `variable` may name a statistic,
    which without a probability must keep the limit in half of the runs.

    In a Codesign, `once_in` may take the probability's place. It is the least mean time between crossings, in the
    plant's time unit, and stands for the probability exp(−(duration − warm_up) / once_in).

    >>> overflow = Limit("level", upper=1.5, probability=0.99)
    >>> once_a_century = Limit("level", upper=1.5, once_in=100 * 8760)
    """

    variable: str
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    probability: float | None = None
    once_in: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.variable, str):
            raise InputError(f"A Limit takes a variable's name in quotes, not {self.variable!r}.")
        what = f"The limit on {self.variable!r}"
        if not any(abs(end) < float("inf") for end in checks.interval((self.lower, self.upper), what)):
            raise InputError(f"{what} has no bound. Give upper=, lower= or both.")
        if self.probability is not None:
            checks.probability(self.probability, f"The probability of the limit on {self.variable!r}")
        if self.once_in is None:
            return
        if self.probability is not None:
            raise InputError(f"{what} has both once_in= and probability=, which say the same thing. Keep one.")
        if checks.number(self.once_in, f"once_in= of the limit on {self.variable!r}") <= 0:
            raise InputError(
                f"once_in= of the limit on {self.variable!r} must be positive, not {self.once_in!r}. Give the mean "
                "time between crossings in the plant's time unit, such as 100 * 8760 for a century in hours."
            )


@dataclass(frozen=True)
class Requirement:
    """One side of a limit. `scale` is a typical change of the variable, which makes margins free of unit and datum."""

    variable: str
    side: str
    limit: float
    probability: float | None
    scale: float | None = None
    #: The operating case that it holds in, if the study has cases.
    case: str | None = None
    #: The return period that the probability stands for, if one was asked, and the judged duration of a run.
    once_in: float | None = None
    judged: float = 0.0
    #: For a limit that is too rare to count: the coefficient of variation that is expected of one subset simulation.
    variation: float | None = None

    def __str__(self) -> str:
        return f"{self.variable} {'≤' if self.side == 'upper' else '≥'} {self.limit:g}"

    @property
    def stated(self) -> dict[str, Any]:
        """The first columns of its row in a result's `limits`."""
        row = {"variable": self.variable, "side": self.side, "limit": self.limit, "probability": self.probability}
        row["method"] = None if self.probability is None else "subset" if self.rare else "count"
        if self.once_in is not None:
            row["once_in"] = self.once_in
        return row if self.case is None else {"case": self.case} | row

    @property
    def rare(self) -> bool:
        return self.variation is not None

    @property
    def tail(self) -> float:
        """The share of the runs that may break it."""
        return 1 - (self.probability or 0.0)

    def return_period(self, tail: float | None) -> float | None:
        """The mean time between crossings, if this share of the runs has one. None where that is none of them."""
        if not tail:
            return None
        return -self.judged / math.log1p(-tail) if tail < 1 else 0.0

    @property
    def sign(self) -> float:
        """sign × (value − limit) is positive where the limit is broken."""
        return 1.0 if self.side == "upper" else -1.0

    def margin(self, value: float, target: float | None = None) -> float:
        """How far a value lies beyond the limit, or another `target`, in units of the scale."""
        return self.sign * (value - (self.limit if target is None else target)) / (self.scale or abs(self.limit) or 1.0)

    def violation(self, value: float, target: float | None = None) -> float:
        """The margin, or zero where the limit is kept."""
        return max(self.margin(value, target), 0.0)

    def kept(self, values: Array) -> Array:
        """Which values keep the limit. NaN, the mark of a failed run, does not."""
        return self.sign * values <= self.sign * self.limit


def requirements(
    limits: Any, model: Model, statistics: Mapping[str, Statistic] | None = None, judged: float | None = None
) -> tuple[Requirement, ...]:
    """Check a study's limits against its plant and its statistics, and split them by side.

    `judged` is the time for which a run is judged, in a study whose runs are stretches of continuous operation.
    """
    sides = []
    for limit in checks.sequence(limits, "limits="):
        if not isinstance(limit, Limit):
            raise InputError(f"limits= takes a list of sdc.Limit, and {limit!r} is none.")
        probability = _probability(limit, judged)
        once_in = None if limit.once_in is None else float(limit.once_in)
        if statistics and limit.variable not in model.index:
            checks.known(limit.variable, [*statistics, *model.index], "variable or statistic", "limits=")
            probability = probability or TYPICAL
            if isinstance(statistics[limit.variable], TimeOutside):
                _check_share(limit)
        else:
            model.variable(limit.variable, "limits=")
        for side, end in (("lower", limit.lower), ("upper", limit.upper)):
            if end is not None and abs(end) < float("inf"):
                sides.append(
                    Requirement(limit.variable, side, float(end), probability, once_in=once_in, judged=judged or 0.0)
                )
    return tuple(sides)


def _probability(limit: Limit, judged: float | None) -> float | None:
    if limit.once_in is None:
        return None if limit.probability is None else float(limit.probability)
    what = f"once_in= of the limit on {limit.variable!r}"
    if judged is None:
        raise InputError(
            f"{what} needs runs of continuous operation with a duration, which only a Codesign has. Give probability= "
            "instead: the fraction of the draws or batches that must keep the limit."
        )
    if limit.once_in < judged:
        raise InputError(
            f"{what} is {limit.once_in:g}, which is shorter than the {judged:g} for which a run is judged. Give it in "
            "the plant's time unit, or shorten duration=."
        )
    if judged / limit.once_in < LEAST_TAIL:
        raise InputError(
            f"{what} is {limit.once_in:g}, so that only {judged / limit.once_in:.2g} of the runs may break it, and the "
            f"least that sdc takes is {LEAST_TAIL:g}. Give at most {judged / LEAST_TAIL:g}, or lengthen duration=."
        )
    return math.exp(-judged / limit.once_in)


def check_tails(needs: Sequence[Requirement]) -> None:
    """Refuse a probability that is too near 1 to keep its digits."""
    for need in needs:
        if need.tail < 0.999 * LEAST_TAIL:
            what = "joint_probability=" if need.variable == JOINT else f"The probability of {need}"
            raise InputError(
                f"{what} lets only {need.tail:.2g} of the runs fail, and the least that sdc takes is {LEAST_TAIL:g}. "
                f"Give at most 1 - {LEAST_TAIL:g}."
            )


def _check_share(limit: Limit) -> None:
    lower, upper = checks.interval((limit.lower, limit.upper), "")
    for end, binding in ((lower, 0 < lower <= 1), (upper, 0 <= upper < 1)):
        if np.isfinite(end) and not binding:
            raise InputError(
                f"{limit.variable!r} is a fraction of the time, from 0 to 1, so its limit of {end:g} is kept by every "
                "run or by none. For 5 % write 0.05, and leave out a side that is open."
            )


def joint_requirement(probability: float | None) -> tuple[Requirement, ...]:
    """What a study's `joint_probability=` asks, if anything. It follows the other requirements."""
    if probability is None:
        return ()
    return (Requirement(JOINT, "upper", 0.0, checks.probability(probability, "joint_probability="), 1.0),)


def at_least_joint(limits: Sequence[Requirement], probability: float | None) -> tuple[Requirement, ...]:
    """The limits, each with at least a study's `joint_probability=`, since none can hold less often than all do."""
    if probability is None:
        return tuple(limits)
    least = checks.probability(probability, "joint_probability=")
    if not limits:
        raise InputError("joint_probability= is the chance of keeping all limits, and there are none. Add some.")
    return tuple(replace(limit, probability=max(limit.probability or 0.0, least)) for limit in limits)


def joint_excess(requirements: Sequence[Requirement], values: Array, scales: Array) -> Array:
    """Each run's largest excess over any limit, in units of `scales`. `values` are [requirement, run]."""
    signs, limits = np.array([(requirement.sign, requirement.limit) for requirement in requirements]).T
    return (signs * (values.T - limits) / scales).max(axis=1)
