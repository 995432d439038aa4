"""A plant's variables as a power series in its uncertain inputs, with exact derivatives through the steady state.

Along one direction of the inputs, the k-th derivative of the equations is linear in the k-th derivative of the
unknowns, with the same Jacobian for every k. The terms of degree k are a homogeneous polynomial, which as many
directions as it has terms determine (Griewank, Utke and Walther 2000). So no tensor of derivatives is ever formed.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement

import casadi as ca
import numpy as np
from scipy.linalg import qr

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import take
from sdc.model.steady.ensemble import mapped, solve_each
from sdc.model.steady.system import SteadyStateSystem

MOST_TERMS = 2000
HIGHEST_ORDER = 12
#: The same for an FMU, whose derivatives are finite differences.
HIGHEST_DIFFERENCED = 4
MOST_OPERATIONS = 2_000_000


def term_count(inputs: int, order: int) -> int:
    """The number of terms of a series, the constant included."""
    return math.comb(inputs + order, order)


def monomials(points: Array, degree: int) -> Array:
    """Every product of `degree` coordinates: a row for each term, and a column for each point."""
    columns = np.ascontiguousarray(points.T)
    factors = combinations_with_replacement(range(len(columns)), degree)
    return np.array([columns[list(each)].prod(axis=0) for each in factors])


@lru_cache(maxsize=64)
def _directions(inputs: int, degree: int) -> tuple[Array, Array]:
    """Well-separated directions, and the matrix that turns a homogeneous polynomial's values there into its terms."""
    if degree == 1:
        return np.eye(inputs), np.eye(inputs)
    count = math.comb(inputs + degree - 1, degree)
    candidates = np.random.default_rng(0).standard_normal((2 * count + 20, inputs))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    table = monomials(candidates, degree)
    chosen = qr(table / np.linalg.norm(table, axis=1, keepdims=True), mode="r", pivoting=True)[1][:count]
    return candidates[chosen], np.linalg.inv(table[:, chosen].T)


class Taylor:
    """Expands in the knowns at `columns`, each in units of its entry of `stds`. Orders are built on first use."""

    def __init__(self, balance: SteadyStateSystem, columns: Sequence[int], stds: Array) -> None:
        self._balance, self._columns, self._stds = balance, list(columns), stds
        unknown, known = balance.function.sx_in()
        residual, variables = balance.function(unknown, known)
        change = ca.SX.sym("change", unknown.numel())
        response = ca.jtimes(variables, unknown, change) if unknown.numel() else 0 * variables
        self._jacobian = ca.Function("jacobian", [unknown, known], [ca.jacobian(residual, unknown)])
        self._response = ca.Function("response", [unknown, known, change], [ca.densify(response)])
        both = ca.cse(ca.vertcat(residual, variables))
        self._derivatives = [ca.Function("along", [unknown, known, ca.SX.sym("direction", len(columns))], [both])]

    def operations(self, order: int) -> int:
        """The arithmetic that one expansion takes."""
        counts = (math.comb(len(self._columns) + k - 1, k) for k in range(1, order + 1))
        return sum(count * self._derivative(k).n_instructions() for k, count in enumerate(counts, 1))

    def coefficients(self, roots: Array, knowns: Array, order: int) -> Array:
        """The terms of degree 1 to `order` about each row of `roots` and `knowns`, as (rows, terms, variables)."""
        rows, size = roots.shape
        jacobians = mapped(self._jacobian, roots, knowns)[0]
        unknown_terms: list[Array] = []
        terms = []
        for degree in range(1, order + 1):
            directions, to_terms = _directions(len(self._columns), degree)
            count = len(directions)
            lower = [math.factorial(k) * monomials(directions, k).T @ each for k, each in enumerate(unknown_terms, 1)]
            path = np.concatenate([np.repeat(roots[:, None], count, 1), *lower, np.zeros((rows, count, size))], axis=2)
            path, known = path.reshape(rows * count, -1), np.repeat(knowns, count, axis=0)
            along = mapped(self._derivative(degree), path, known, np.tile(directions * self._stds, (rows, 1)))[0]
            along = along.reshape(rows, count, -1) / math.factorial(degree)
            change = -solve_each(self._jacobian.sparsity_out(0), jacobians, along[:, :, :size].mT).mT
            response = mapped(self._response, path[:, :size], known, change.reshape(rows * count, size))[0]
            unknown_terms.append(to_terms @ change)
            terms.append(to_terms @ (along[:, :, size:] + response.reshape(rows, count, -1)))
        return np.concatenate(terms, axis=1)

    def _derivative(self, degree: int) -> ca.Function:
        """The equations' and variables' derivative along a line, given the unknowns and their derivatives so far."""
        size = len(self._balance.unknowns)
        while len(self._derivatives) <= degree:
            last = self._derivatives[-1]
            if last.n_instructions() > MOST_OPERATIONS:
                reached = len(self._derivatives) - 1
                raise InputError(
                    f"A series of order {degree} is out of reach for this plant: derivative {reached} already takes "
                    f"{last.n_instructions():,} operations. Use order={reached} at most, or sdc.Sampling()."
                )
            path, known, direction = last.sx_in()
            longer = ca.vertcat(path, ca.SX.sym("next", size))
            moving = ca.vertcat(path, take(known, self._columns))
            rates = ca.vertcat(take(longer, slice(size, None)), direction)
            derivative = ca.densify(ca.cse(ca.jtimes(last(path, known, direction), moving, rates)))
            self._derivatives.append(ca.Function("along", [longer, known, direction], [derivative]))
        return self._derivatives[degree]
