"""Quantities that change during a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.uncertainty import distributions


class Trajectory(NamedTuple):
    """One variable in several runs: `values[run, k]` holds from step `k * hold` for `hold` steps."""

    hold: int
    values: Array


@dataclass(frozen=True)
class Noise:
    """A value that is drawn again and again during a run.

    distribution: a frozen SciPy distribution of the value itself, in the variable's unit.
    hold: how long each draw lasts, in the plant's time unit; by default one step.
    correlation_time: makes successive draws resemble each other, in the plant's time unit. The correlation of their
        normal scores decays as exp(-lag / correlation_time), and each draw still follows `distribution`.

    >>> from scipy.stats import norm
    >>> feed = Noise(norm(2, 0.2), hold=0.5, correlation_time=4)
    """

    distribution: Any
    hold: float | None = None
    correlation_time: float | None = None

    def __post_init__(self) -> None:
        checks.set_fields(self, distribution=distributions.checked(self.distribution, "Noise's first argument"))
        for name in ("hold", "correlation_time"):
            if getattr(self, name) is not None:
                checks.positive(getattr(self, name), f"Noise's {name}")

    @property
    def normal(self) -> bool:
        """Whether its values are normal, and so need no quantile function."""
        return distributions.is_normal(self.distribution)


@dataclass(frozen=True)
class Signal:
    """A known trajectory, such as a step in the load or a change of set point.

    function: takes the time in the plant's time unit, and returns the value itself in the variable's unit. It is read
        at the start of each step and held.

    >>> load_step = Signal(lambda time: 2.0 if time < 10 else 2.5)
    """

    function: Callable[[float], float]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Signal takes a function of time, such as lambda t: 2.0, not {self.function!r}.")

    def tabulate(self, step: float, steps: int, name: str) -> Trajectory:
        """The trajectory, as one run."""
        times = [float(f"{k * step:.14g}") for k in range(steps)]  # so that 3 × 0.1 is 0.3
        values = [np.asarray(self.function(time)).tolist() for time in times]
        for time, value in zip(times, values, strict=True):
            checks.number(value, f"The Signal for {name!r} at time {time:g}")
        return Trajectory(1, np.array([values], float))
