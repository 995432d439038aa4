"""A CasADi function of one vector, worked out for a block of runs at many times."""

import ctypes
from collections.abc import Callable
from functools import lru_cache

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.steady.ensemble import mapped
from sdc.simulation.kernels import cache, emit
from sdc.simulation.workspace import LANES, Update, lanes


def evaluate(function: ca.Function, arguments: Array) -> Array:
    """The result as [entry, time, lane], for arguments as [entry, time, lane]."""
    given, times, _ = arguments.shape
    compiled = _compiled(function)
    if compiled is None:
        return mapped(function, arguments.reshape(given, -1).T)[0].T.reshape(-1, times, LANES)
    blocks = lanes(times * (given + function.numel_out(0))).reshape(times, -1, LANES)
    blocks[:, :given] = np.swapaxes(arguments, 0, 1)
    first = blocks.ctypes.data
    for address in range(first, first + blocks.nbytes, blocks.strides[0]):
        compiled(address, LANES)
    return np.swapaxes(blocks[:, given:], 0, 1)


@lru_cache(maxsize=64)
def _compiled(function: ca.Function) -> Callable[[int, int], None] | None:
    """It writes the result to the rows after the argument's. None if only CasADi has one of the operations."""
    given = function.numel_in(0)
    try:
        module = emit.module({"sdc_formula": Update(function, range(given, given + function.numel_out(0)))})
    except InputError:
        return None
    kind = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)
    return kind(cache.load(module).get_function_address("sdc_formula"))
