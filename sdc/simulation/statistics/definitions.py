"""Statistics of a run, as users state them. `tally` works them out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.model.equations import Model

LEAST_SHARE = 0.01  # of the time, which stands in as the size of a smaller share


@dataclass(frozen=True)
class Statistic:
    """A number for each run, taken from one variable over the time after the warm-up."""

    variable: str

    def __post_init__(self) -> None:
        if not isinstance(self.variable, str):
            raise InputError(f"{type(self).__name__} takes a variable's name in quotes, not {self.variable!r}.")

    def at_rest(self, value: float) -> float:
        """The statistic of a run in which the variable keeps this steady value."""
        return 0.0

    def unit(self, model: Model) -> str:
        return model.variable(self.variable).unit


@dataclass(frozen=True)
class Mean(Statistic):
    """The time average of a variable, in its unit.

    weight: another variable to weight it by, such as a flow: ∫ weight × variable dt / ∫ weight dt.
    window: a length of time, in the plant's time unit. There is then one average for each consecutive window after
        the warm-up, and a limit applies to the worst of them.

    >>> daily = Mean("ammonia", weight="flow", window=24)
    """

    weight: str | None = None
    window: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weight is not None and not isinstance(self.weight, str):
            raise InputError(
                f"The weight of the Mean of {self.variable!r} must be a variable's name in quotes, not {self.weight!r}."
            )
        if self.window is not None:
            checks.set_fields(self, window=checks.positive(self.window, f"The window of the Mean of {self.variable!r}"))

    def at_rest(self, value: float) -> float:
        return value


@dataclass(frozen=True)
class Std(Statistic):
    """The standard deviation of a variable over time, about that run's own mean and in the variable's unit.

    >>> spread = Std("concentration")
    """


@dataclass(frozen=True)
class TimeOutside(Statistic):
    """The fraction of the time, from 0 to 1, for which a variable is below `lower` or above `upper`.

    lower, upper: in the variable's unit. One may be left out. A value exactly at either is inside.

    >>> off_spec = TimeOutside("concentration", lower=24, upper=26)
    """

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        what = f"The band of the TimeOutside of {self.variable!r}"
        lower, upper = (end if math.isfinite(end) else None for end in checks.interval((self.lower, self.upper), what))
        if lower is None and upper is None:
            raise InputError(f"{what} has no bound. Give upper=, lower= or both.")
        checks.set_fields(self, lower=lower, upper=upper)

    @property
    def band(self) -> tuple[float, float]:
        return -math.inf if self.lower is None else self.lower, math.inf if self.upper is None else self.upper

    def at_rest(self, value: float) -> float:
        return float(not self.band[0] <= value <= self.band[1])

    def unit(self, model: Model) -> str:
        return ""


@dataclass(frozen=True)
class Travel(Statistic):
    """The total variation of a variable: the sum of its absolute changes, in its unit. It measures a valve's wear.

    >>> wear = Travel("valve")
    """


@dataclass(frozen=True)
class IAE(Statistic):
    """The integral of absolute error: of a variable's distance from its set point, in its unit times the time unit.

    It takes the true value, not the sensor's reading. A variable that has no set point is measured from its nominal
    steady value.

    >>> error = IAE("level")
    """

    def unit(self, model: Model) -> str:
        own = super().unit(model)
        return f"{own}·{model.time_unit}" if own and model.time_unit else ""


def checked(given: Any, model: Model) -> dict[str, Statistic]:
    """Check a study's `statistics=` against its plant."""
    statistics = checks.mapping(given, "statistics=")
    for name, statistic in statistics.items():
        if not isinstance(name, str) or not isinstance(statistic, Mean | Std | TimeOutside | Travel | IAE):
            raise InputError(
                "statistics= maps names to sdc.Mean, Std, TimeOutside, Travel or IAE, as in "
                f"{{'mean level': sdc.Mean('level')}}, but has {name!r}: {statistic!r}."
            )
        if name in model.index:
            example = f"{type(statistic).__name__.lower()} of {statistic.variable}"
            raise InputError(f"{name!r} names both a statistic and a variable. Rename the statistic, as {example!r}.")
        for used in variables(statistic):
            if used in statistics and used not in model.index:
                raise InputError(f"The statistic {name!r} is taken of {used!r}, another statistic. Name a variable.")
            if model.variable(used, f"the statistic {name!r}").options:
                raise InputError(f"The statistic {name!r} needs a number, but {used!r} is a choice among options.")
    return statistics


def variables(statistic: Statistic) -> list[str]:
    """Those that it reads."""
    weight = getattr(statistic, "weight", None)
    return [statistic.variable] if weight is None else [statistic.variable, weight]


def summary(statistic: Statistic) -> Mapping[str, Any]:
    """As plain data, for a result."""
    given = {field.name: getattr(statistic, field.name) for field in fields(statistic)}
    return {"kind": type(statistic).__name__} | {name: value for name, value in given.items() if value is not None}
