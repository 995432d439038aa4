"""The SB-WCV index: a quantile of the lognormal fitted to the runs' extremes."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from sdc.arrays import Array


@dataclass(frozen=True)
class Lognormal:
    """log(value + shift) is normal with mean `mu` and standard deviation `sigma`."""

    mu: float
    sigma: float
    shift: float

    def quantile(self, probability: float) -> float:
        return math.exp(min(self.mu + float(ndtri(probability)) * self.sigma, 700.0)) - self.shift

    def index(self, probability: float, side: str) -> float:
        """The value that maxima ("upper") stay below, or minima ("lower") above, with this probability."""
        return self.quantile(probability if side == "upper" else 1 - probability)

    def cdf(self, values: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return ndtr((np.log(np.maximum(values + self.shift, 0)) - self.mu) / self.sigma)


def fit(extremes: Array) -> Lognormal:
    """Fit by the mean and sample standard deviation of the logarithms.

    Extremes that reach zero or below are first shifted until the least lies ten standard deviations above zero,
    where the fit is close to a normal one. Constant extremes give that constant at every probability.
    """
    low, high = float(extremes.min()), float(extremes.max())
    if high - low <= 1e-13 * max(abs(low), abs(high)) + 1e-150:
        return Lognormal(-math.inf, 0.0, -high)
    shift = 0.0 if low > 1e-9 * high else 10 * float(extremes.std()) - low
    logs = np.log(extremes + shift)
    mu = float(logs.sum()) / len(logs)
    logs -= mu
    return Lognormal(mu, math.sqrt(float(logs @ logs) / (len(logs) - 1)), shift)


def distance(extremes: Array) -> float:
    """The largest gap between the extremes' distribution function and their fit's (Kolmogorov–Smirnov)."""
    fitted = fit(extremes)
    if fitted.sigma == 0:
        return 0.0
    model = fitted.cdf(np.sort(extremes))
    steps = np.arange(len(model) + 1) / len(model)
    return float(max((steps[1:] - model).max(), (model - steps[:-1]).max()))
