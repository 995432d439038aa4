"""The options `method`, `order` and `sampler`, which the chance-constrained studies share."""

from typing import Literal

import sdc
from sdc import checks

MethodName = Literal["series", "sampling", "worst-case"]


def named_method(
    name: str, order: int | None = None, sampler: str = "sobol"
) -> sdc.Series | sdc.Sampling | sdc.WorstCase:
    """The method that these options stand for."""
    if checks.known(name, ("series", "sampling", "worst-case"), "method") == "series":
        return sdc.Series(order, sampler)
    if order is not None:
        raise sdc.InputError(f"Only the method 'series' has an order, and {name!r} has none. Leave order= out.")
    return sdc.Sampling(sampler) if name == "sampling" else sdc.WorstCase()
