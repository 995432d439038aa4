"""Calling a CasADi function on NumPy arrays without conversions."""

from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array


class Buffered:
    """A function of vectors with dense results, about twenty times cheaper to call than the plain one."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._buffer, self._evaluate = function.buffer()
        self._arguments = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        flat = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for i, argument in enumerate(self._arguments):
            self._buffer.set_arg(i, argument.data)
        for i, result in enumerate(flat):
            self._buffer.set_res(i, result.data)
        self._results = [result.reshape(function.size_out(i), order="F") for i, result in enumerate(flat)]

    def __call__(self, *arguments: Array | float) -> list[Array]:
        """Return the results as matrices, which the next call overwrites."""
        for slot, argument in zip(self._arguments, arguments, strict=True):
            slot[:] = argument
        self._evaluate()
        return self._results

    def __reduce__(self) -> tuple[Any, ...]:
        return Buffered, (self.function,)


class Scattered:
    """The same for sparse results. CasADi would spend an instruction on each zero of a large Jacobian."""

    def __init__(self, function: ca.Function) -> None:
        self.function, arguments = function, symbols(function)
        nonzeros = [ca.vec(result.nz[:]) for result in function.call(arguments)]
        self._nonzeros = Buffered(ca.Function(function.name(), arguments, nonzeros))
        patterns = [function.sparsity_out(i) for i in range(function.n_out())]
        self._places = [np.array(pattern.find(), int) for pattern in patterns]
        self._flat = [np.zeros(pattern.numel()) for pattern in patterns]
        self._results = [flat.reshape(each.shape, order="F") for flat, each in zip(self._flat, patterns, strict=True)]

    def __call__(self, *arguments: Array | float) -> list[Array]:
        """Return the results as dense matrices, which the next call overwrites and the caller must not."""
        for flat, places, values in zip(self._flat, self._places, self._nonzeros(*arguments), strict=True):
            flat[places] = values.ravel()
        return self._results

    def __reduce__(self) -> tuple[Any, ...]:
        return Scattered, (self.function,)


def symbols(function: ca.Function) -> list[Any]:
    """Fresh arguments, of the type that the function is made of."""
    return function.sx_in() if function.is_a("SXFunction") else function.mx_in()


def with_jacobian(function: ca.Function, by: int) -> ca.Function:
    """A function's result, and its dense Jacobian by the argument `by`."""
    arguments = symbols(function)
    result = function(*arguments)
    return ca.Function("with_jacobian", arguments, [result, ca.densify(ca.jacobian(result, arguments[by]))])
