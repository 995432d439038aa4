"""Distributions given by two quantiles, as engineers and the older sampling programs state them."""

import math
from typing import Any

import numpy as np
from scipy import stats

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError

#: Each family's shape before it is moved and stretched. The log families have it in the logarithm.
SHAPES = {
    "normal": stats.norm(),
    "lognormal": stats.norm(),
    "uniform": stats.uniform(),
    "loguniform": stats.uniform(),
    "triangular": stats.triang(0.5),
}


def from_quantiles(
    family: str, low: float, high: float, *, probabilities: tuple[float, float] | None = None, cut: bool = False
) -> Any:
    """Return the frozen SciPy distribution that has `low` and `high` as two of its quantiles.

    family: "normal", "lognormal", "uniform", "loguniform" or "triangular", which is symmetric.
    low: the lower quantile, in the variable's unit.
    high: the upper quantile.
    probabilities: the chances of a value below `low` and below `high`. By default they are 0.001 and 0.999 for
        the two normal families, while for the others `low` and `high` are the ends of the range.
    cut: True removes a normal or lognormal distribution's tails beyond `low` and `high`.

    >>> price = from_quantiles("normal", 0.8, 1.2)
    >>> round(float(price.std()), 5)
    0.06472
    """
    shape = SHAPES[checks.known(family, SHAPES, "family", "from_quantiles")]
    ends = [checks.number(end, "Each quantile of from_quantiles") for end in (low, high)]
    low, high = checks.interval(ends, f"The range of the {family} distribution")
    if family.startswith("log"):
        if low <= 0:
            raise InputError(f"A {family} distribution is positive, so {low:g} is none of its quantiles. Raise it.")
        low, high = math.log(low), math.log(high)
    tailed = family.endswith("normal")
    if cut and not tailed:
        raise InputError(f"A {family} distribution has no tails to cut. Drop cut=.")
    if probabilities is None:
        probabilities = (0.001, 0.999) if tailed else (0, 1)
    first, last = shape.ppf(checks.interval(probabilities, "probabilities=")).tolist()
    if not math.isfinite(last - first):
        raise InputError(
            f"probabilities= must lie {'strictly ' if tailed else ''}between 0 and 1, not {probabilities!r}. "
            "For the 5 % and 95 % points write (0.05, 0.95)."
        )
    scale = (high - low) / (last - first)
    location, scale = (float(f"{each:.14g}") for each in (low - first * scale, scale))  # 0.8, not 0.7999999999999999
    match family:
        case "normal":
            return stats.truncnorm(first, last, location, scale) if cut else stats.norm(location, scale)
        case "lognormal" if cut:
            return _CutLognormal(name="cut_lognorm")(scale, first, last, scale=math.exp(location))
        case "lognormal":
            return stats.lognorm(scale, scale=math.exp(location))
        case "loguniform":
            return stats.loguniform(math.exp(location), math.exp(location + scale))
    return shape.dist(*shape.args, location, scale)


class _CutLognormal(stats.rv_continuous):
    """exp(s z), where z is a standard normal variable between a and b."""

    def _argcheck(self, s: Array, a: Array, b: Array) -> Array:
        return (s > 0) & (a < b)

    def _get_support(self, s: Array, a: Array, b: Array) -> tuple[Array, Array]:
        return np.exp(s * a), np.exp(s * b)

    def _pdf(self, x: Array, s: Array, a: Array, b: Array) -> Array:
        return stats.truncnorm.pdf(np.log(x) / s, a, b) / (s * x)

    def _cdf(self, x: Array, s: Array, a: Array, b: Array) -> Array:
        return stats.truncnorm.cdf(np.log(x) / s, a, b)

    def _ppf(self, q: Array, s: Array, a: Array, b: Array) -> Array:
        return np.exp(s * stats.truncnorm.ppf(q, a, b))

    def _munp(self, n: int, s: Array, a: Array, b: Array) -> Array:
        below = stats.norm.cdf
        return np.exp((n * s) ** 2 / 2) * (below(b - n * s) - below(a - n * s)) / (below(b) - below(a))
