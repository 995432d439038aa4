"""Sources of uncertainty in plain words, so that a reader can check that they are what was meant.

SciPy's arguments are easily mistaken: `uniform(0.95, 0.1)` lies between 0.95 and 1.05.
"""

import math
from collections.abc import Mapping
from typing import Any

from sdc.uncertainty.distributions import Joint, is_normal
from sdc.uncertainty.events import Events
from sdc.uncertainty.signals import Noise, Trajectory

#: The usual names of those distributions that SciPy abbreviates.
NAMES = {
    "bernoulli": "Bernoulli",
    "binom": "binomial",
    "cauchy": "Cauchy",
    "chi2": "chi-squared",
    "expon": "exponential",
    "genextreme": "generalised extreme value",
    "genpareto": "generalised Pareto",
    "geom": "geometric",
    "gumbel_l": "Gumbel (for minima)",
    "gumbel_r": "Gumbel",
    "halfnorm": "half-normal",
    "invgamma": "inverse gamma",
    "laplace": "Laplace",
    "lognorm": "lognormal",
    "loguniform": "log-uniform",
    "nbinom": "negative binomial",
    "pareto": "Pareto",
    "poisson": "Poisson",
    "randint": "whole numbers",
    "rayleigh": "Rayleigh",
    "skewnorm": "skew normal",
    "t": "Student's t",
    "trapezoid": "trapezoidal",
    "triang": "triangular",
    "truncate": "truncated",
    "truncexpon": "truncated exponential",
    "truncnorm": "truncated normal",
    "values": "discrete",
    "weibull_max": "reversed Weibull",
    "weibull_min": "Weibull",
}
#: A bounded distribution whose middle 95 % fill less than this much of its range is described by those too.
WIDELY_BOUNDED = 0.5


def of_distribution(distribution: Any, unit: str = "") -> str:
    """A frozen distribution by its name and where its values lie.

    >>> from scipy.stats import uniform
    >>> of_distribution(uniform(0.95, 0.1))
    'uniform, 0.95 to 1.05'
    """
    name = NAMES.get(distribution.dist.name, distribution.dist.name)
    if is_normal(distribution):
        deviation = float(distribution.std())
        mean = _centre(distribution.mean(), deviation, unit)
        return f"normal, mean {mean}, standard deviation {_amount(deviation, unit)}"
    low, high = map(float, distribution.support())
    if name == "uniform":
        return f"{name}, {_range(low, high, unit)}"
    first, median, last = map(float, distribution.ppf([0.025, 0.5, 0.975]))
    middle = f"95 % within {_range(first, last, unit)}"
    if not math.isfinite(high - low):
        return f"{name}, median {_centre(median, last - first, unit)}, {middle}"
    words = f"{name}, {_range(low, high, unit)}, mean {_centre(distribution.mean(), last - first, unit)}"
    return f"{words}, {middle}" if 0 < last - first < WIDELY_BOUNDED * (high - low) else words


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
    return f"events {_amount(1 / events.rate, time_unit)} apart on average; duration {duration}; size {size}"


def _range(low: float, high: float, unit: str) -> str:
    """With enough digits to tell the ends apart."""
    digits = _digits(max(abs(low), abs(high)), high - low)
    return f"{_amount(low, '', digits)} to {_amount(high, unit, digits)}"


def _centre(value: Any, spread: float, unit: str) -> str:
    """A mean or a median, with enough digits for the spread about it, and without round-off."""
    value = 0.0 if abs(value) < 1e-9 * spread else float(value)
    return _amount(value, unit, _digits(value, spread))


def _digits(value: float, spread: float) -> int:
    if not (value and spread > 0):
        return 4
    return min(max(4, math.ceil(math.log10(abs(value) / spread)) + 2), 15)


def _amount(value: Any, unit: str, digits: int = 4) -> str:
    whole = 10 ** (digits - 1) <= abs(value) < 1e9
    return f"{float(value):{',.0f' if whole else f',.{digits}g'}} {unit}".strip()
