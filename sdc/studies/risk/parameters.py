"""The uncertain parameters of a study that works from their mean and covariance."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.uncertainty.distributions import Joint, describe, joint

#: A normal parameter that changes sign more often than this gets a warning.
OFTEN = 1e-3


def uncertain_names(model: Model, decided: Mapping[str, Any]) -> list[str]:
    """What may be uncertain in a plant: whatever is given to its steady state, except a choice."""
    given = {*model.names("input", "disturbance", "parameter"), *decided}
    return [variable.name for variable in model.variables if variable.name in given and not variable.options]


def with_moments(uncertainty: Any, allowed: Collection[str], where: str) -> Joint:
    """Read {name: distribution}, and check that each name is allowed and has a mean and a variance."""
    parameters = joint(checks.mapping(uncertainty, where))
    for name, marginal in zip(parameters.names, parameters.marginals, strict=True):
        checks.known(name, allowed, "name", where)
        if not 0 < marginal.std() < np.inf:
            raise InputError(
                f"{name!r} in {where} is {describe(marginal)}, which has no finite, positive variance. "
                "Choose a distribution that has one, such as a truncated one."
            )
    return parameters


def sign_changes(parameters: Joint) -> dict[str, float]:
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
        for name, chance in sign_changes(parameters).items()
    ]


def same_sign(parameters: Joint, samples: Array) -> Array:
    """Which samples have none of the sign changes that are warned of."""
    columns = [parameters.names.index(name) for name in sign_changes(parameters)]
    return np.count_nonzero(samples[:, columns] * parameters.mean[columns] <= 0, axis=1) == 0
