"""Checks of the arguments that several kinds of study take: `uncertainty=` and `sensors=`."""

import math
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model, Role
from sdc.simulation.sensors import Sensor, only_noise
from sdc.uncertainty import distributions
from sdc.uncertainty.distributions import Joint, describe, joint

#: A normal parameter that changes sign more often than this gets a warning.
OFTEN = 1e-3


def checked_uncertainty(
    uncertainty: Any,
    model: Model,
    decisions: Collection[str],
    cure: str,
    roles: Collection[Role] = ("parameter", "disturbance", "input"),
) -> Joint:
    """Check {name: distribution} against a plant. `cure` says what to do about a decision that is uncertain too."""
    parameters = joint(uncertainty)
    for name in parameters.names:
        if model.variable(name, "uncertainty=", roles).options:
            raise InputError(f"{name!r} is a choice among named options, and cannot be uncertain. Decide it.")
        if name in decisions:
            raise InputError(f"{name!r} is both a decision and uncertain. {cure}")
    return parameters


def with_moments(uncertainty: Any, allowed: Collection[str], where: str) -> Joint:
    """Read {name: distribution}, and check that each name is allowed and has a mean and a variance."""
    parameters = joint(checks.mapping(uncertainty, where))
    for name, marginal in zip(parameters.names, parameters.marginals, strict=True):
        checks.known(name, allowed, "name", where)
        _check_variance(marginal, f"{name!r} in {where}")
    return parameters


def _check_variance(distribution: Any, what: str) -> None:
    if not 0 < distribution.std() < math.inf:
        raise InputError(
            f"{what} is {describe(distribution)}, which has no finite, positive variance. "
            "Choose a distribution that has one, such as a truncated one."
        )


def _sign_changes(parameters: Joint) -> dict[str, float]:
    """How often each normal parameter has the opposite sign to its mean, where that is often."""
    chances = {
        name: float(min(marginal.cdf(0), marginal.sf(0)))
        for name, marginal in zip(parameters.names, parameters.marginals, strict=True)
        if marginal.dist.name == "norm" and marginal.mean() != 0
    }
    return {name: chance for name, chance in chances.items() if chance > OFTEN}


def sign_warnings(parameters: Joint) -> list[str]:
    """A warning for each normal parameter that often changes sign."""
    means = dict(zip(parameters.names, parameters.mean, strict=True))
    return [
        f"The normal parameter {name!r} is {'negative' if means[name] > 0 else 'positive'} with probability "
        f"{chance:.2g}. If that is unphysical, give it scipy.stats.lognorm or scipy.stats.truncnorm."
        for name, chance in _sign_changes(parameters).items()
    ]


def same_sign(parameters: Joint, samples: Array) -> Array:
    """Which samples have none of the sign changes that are warned of."""
    columns = [parameters.names.index(name) for name in _sign_changes(parameters)]
    return np.count_nonzero(samples[:, columns] * parameters.mean[columns] <= 0, axis=1) == 0


def checked_sensors(sensors: Any, model: Model) -> dict[str, Any]:
    """Check {variable: frozen SciPy distribution of a reading's error}. A Sensor gives its noise."""
    sensors = checks.mapping(sensors, "sensors=")
    for name, error in sensors.items():
        model.variable(name, "sensors=")
        what = f"The error of {name!r} in sensors="
        if isinstance(error, Sensor):
            if not only_noise(error):
                raise InputError(
                    f"The Sensor on {name!r} has a lag, delay, interval or bounds, which only Codesign simulates. "
                    "Give its noise alone, and write any lag as a state of the plant."
                )
            error = sensors[name] = error.noise
        if isinstance(error, Real):
            size = abs(float(error)) or 0.1
            raise InputError(
                f"{what} must be a distribution, not a bare number. Write scipy.stats.norm(0, {size:g}) for a "
                f"standard deviation, or scipy.stats.uniform({-size:g}, {2 * size:g}) for a hard bound of ±{size:g}."
            )
        sensors[name] = distributions.checked(error, what)
        _check_variance(sensors[name], what)
    return sensors


def sensor_warnings(sensors: Mapping[str, Any]) -> list[str]:
    """Name each error written as uniform(-e, e), which looks like ±e but is half as wide."""
    ends = {name: error.support() for name, error in sensors.items() if error.dist.name == "uniform"}
    return [
        f"The error of {name!r} lies between {low:g} and 0, since SciPy's uniform takes a start and a width. "
        f"For ±{-low:g} write scipy.stats.uniform({low:g}, {-2 * low:g})."
        for name, (low, high) in ends.items()
        if high == 0
    ]
