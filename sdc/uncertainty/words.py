"""Sources of uncertainty in plain words, so that a reader can check that they are what was meant.

SciPy's arguments are easily mistaken: `uniform(0.95, 0.1)` lies between 0.95 and 1.05.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdc.uncertainty.distributions import Joint, is_normal
from sdc.uncertainty.events import Events
from sdc.uncertainty.signals import Noise, Trajectory

#: The usual names of those distributions that SciPy abbreviates.
NAMES = {
    "bernoulli": "Bernoulli",
    "binom": "binomial",
    "cauchy": "Cauchy",
    "expon": "exponential",
    "genextreme": "generalised extreme value",
    "genpareto": "generalised Pareto",
    "gumbel_l": "Gumbel",
    "gumbel_r": "Gumbel",
    "laplace": "Laplace",
    "lognorm": "lognormal",
    "loguniform": "log-uniform",
    "pareto": "Pareto",
    "poisson": "Poisson",
    "randint": "whole numbers",
    "t": "Student's t",
    "triang": "triangular",
    "truncnorm": "truncated normal",
    "weibull_min": "Weibull",
}


def of_distribution(distribution: Any, unit: str = "") -> str:
    """A frozen distribution by its name and where its values lie.

    >>> from scipy.stats import uniform
    >>> of_distribution(uniform(0.95, 0.1))
    'uniform, 0.95 to 1.05'
    """
    name = NAMES.get(distribution.dist.name, distribution.dist.name)
    if is_normal(distribution):
        mean = _amount(distribution.mean(), unit)
        return f"normal, mean {mean}, standard deviation {_amount(distribution.std(), unit)}"
    low, high = map(float, distribution.support())
    if name == "uniform":
        return f"{name}, {_range(low, high, unit)}"
    if math.isfinite(high - low):
        return f"{name}, {_range(low, high, unit)}, mean {_amount(distribution.mean(), unit)}"
    low, median, high = distribution.ppf([0.025, 0.5, 0.975])
    return f"{name}, median {_amount(median, unit)}, 95 % within {_range(low, high, unit)}"


def of_joint(joint: Joint, units: Mapping[str, str]) -> dict[str, str]:
    """Each of some quantities that keep one value, with those that it is correlated with."""
    found = {}
    for row, (name, marginal) in enumerate(zip(joint.names, joint.marginals, strict=True)):
        pairs = zip(joint.names, joint.correlation[row].tolist(), strict=True)
        partners = ", ".join(f"{other} ({value:.2g})" for other, value in pairs if value and other != name)
        found[name] = of_distribution(marginal, units.get(name) or "")
        found[name] += f"; correlated with {partners}" if partners else ""
    return found


def of_noise(noise: Noise, step: float, unit: str, time_unit: str) -> str:
    words = f"{of_distribution(noise.distribution, unit)}; drawn every {_amount(noise.hold or step, time_unit)}"
    if noise.correlation_time:
        return f"{words}, with a correlation time of {_amount(noise.correlation_time, time_unit)}"
    return words


def of_signal(signal: Trajectory, unit: str) -> str:
    low, high = signal.values.min(), signal.values.max()
    return f"a known schedule, {_range(low, high, unit) if low < high else f'constant at {_amount(low, unit)}'}"


def of_events(events: Events, unit: str, time_unit: str) -> str:
    duration, size = (
        _amount(part, symbol) if isinstance(part, float) else f"({of_distribution(part, symbol)})"
        for part, symbol in ((events.duration, time_unit), (events.size, unit))
    )
    return f"events {_amount(1 / events.rate, time_unit)} apart on average, which add {size} for {duration}"


def _range(low: float, high: float, unit: str) -> str:
    """With enough digits to tell the ends apart."""
    closeness = max(abs(low), abs(high)) / (high - low) if high > low else 1.0
    digits = max(4, math.ceil(math.log10(closeness)) + 2)
    return f"{_amount(low, '', digits)} to {_amount(high, unit, digits)}"


def _amount(value: Any, unit: str, digits: int = 4) -> str:
    whole = 10 ** (digits - 1) <= np.abs(value) < 1e9
    return f"{float(value):{',.0f' if whole else f'.{digits}g'}} {unit}".strip()
