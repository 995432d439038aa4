"""A plant's steady state for many samples of its knowns at once."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sdc.arrays import Array
from sdc.model.equations import take
from sdc.model.steady.roots import TOLERANCE
from sdc.model.steady.system import SteadyStateSystem

#: Samples are solved in blocks of about this many unknowns, which keeps the work in the cache.
BLOCK = 2**16
CONTINUATION_STEPS = 8
OPERATION = 2e-9  # seconds


def mapped(function: ca.Function, *arguments: Array) -> list[Array]:
    """Call a function on each row of its arguments. Each result has a row of nonzeros for each call."""
    count = len(arguments[0])
    results = [np.zeros((count, function.nnz_out(i))) for i in range(function.n_out())]
    if count:
        buffer, evaluate = function.map(count).buffer()
        flat = [np.ascontiguousarray(argument, float).reshape(-1) for argument in arguments]
        flat = [argument if argument.flags.writeable else argument.copy() for argument in flat]
        for i, argument in enumerate(flat):
            buffer.set_arg(i, argument.data)
        for i, result in enumerate(results):
            buffer.set_res(i, result.reshape(-1).data)
        evaluate()
    return results


def solve_each(pattern: ca.Sparsity, nonzeros: Array, right: Array) -> Array:
    """Solve a sparse system for each row of `nonzeros`, with `right` as (systems, rows, columns). NaN if singular."""
    answers = np.full(right.shape, np.nan)
    size, rows, starts = pattern.size1(), np.array(pattern.row(), int), np.array(pattern.colind()[:-1], int)
    pending = [np.flatnonzero(np.isfinite(nonzeros).all(axis=1) & np.isfinite(right).all(axis=(1, 2)))]
    while pending:
        chosen = pending.pop()
        if not len(chosen) * size:
            continue
        offset = np.arange(len(chosen))[:, None]
        pointers = np.append(starts + len(rows) * offset, len(rows) * len(chosen))
        blocks = sparse.csc_array((nonzeros[chosen].ravel(), (rows + size * offset).ravel(), pointers))
        try:
            factors = splu(blocks)
        except RuntimeError:
            pending += np.array_split(chosen, 2) if len(chosen) > 1 else []
            continue
        stacked = right[chosen].reshape(len(chosen) * size, -1)
        answers[chosen] = factors.solve(stacked).reshape(len(chosen), *right.shape[1:])
    return answers


class Ensemble:
    """Solves a `SteadyStateSystem` for rows of knowns, and gives the variables in `names`, by default all.

    Every sample starts from the root at a central point, so it stays on that root's branch. Broyden's method with
    the centre's Jacobian solves most; the rest get Newton's method, and then continuation from the centre. A root
    is accepted on its residual and its bounds alone. A sample without one gives a row of NaN.
    """

    def __init__(self, balance: SteadyStateSystem, names: Sequence[str] | None = None) -> None:
        model = balance.model
        self.balance = balance
        self.names = model.names() if names is None else tuple(names)
        unknown, known = ca.SX.sym("unknown", len(balance.unknowns)), ca.SX.sym("known", len(balance.knowns))
        residual, variables = balance.function(unknown, known)
        given = dict(zip(balance.knowns, known.elements(), strict=True))
        chosen = [given[name] if name in given else take(variables, [model.index[name]]) for name in self.names]
        self._residual = ca.Function("residual", [unknown, known], [ca.densify(ca.cse(residual))])
        self._variables = ca.Function("variables", [unknown, known], [ca.densify(ca.vertcat(ca.SX(0, 1), *chosen))])
        self._felt = np.array(sorted(set(ca.jacobian_sparsity(residual, known).get_col())), int)
        bounds = np.reshape([model.variable(name).bounds for name in balance.unknowns], (-1, 2))
        self._lowest, self._highest = bounds.T

    @property
    def work(self) -> int:
        """Roughly the arithmetic operations that one sample takes."""
        calls = sum(program.seconds[1] for program in self.balance.model.programs) / OPERATION
        return int(10 * (self._residual.n_instructions() + calls) + self._variables.n_instructions())

    def solve(self, knowns: Array, centre: Array, root: Array | None = None) -> Array:
        """The variables, a row for each row of `knowns`. `root` holds the unknowns at the knowns `centre`."""
        root = self.balance.solve(centre) if root is None else root
        return self.variables(self.roots(knowns, centre, root), knowns)

    def roots(self, knowns: Array, centre: Array, root: Array) -> Array:
        """The unknowns, a row for each row of `knowns`. A solved input may lie outside its bounds."""
        unknowns = np.tile(root, (len(knowns), 1))
        moved = np.flatnonzero((knowns[:, self._felt] != centre[self._felt]).any(axis=1))
        if not len(root) or not len(moved):
            return unknowns
        with np.errstate(all="ignore"):
            _, jacobian, forcing = (np.array(part.full()) for part in self._linear(root, centre))
            inverse = _inverse(jacobian)
            tangent = np.nan_to_num(-inverse @ forcing, posinf=0, neginf=0)
            for rows in self._blocks(moved):
                block = knowns[rows]
                found = self._broyden(root + (block - centre) @ tangent.T, block, root, jacobian, inverse)
                for steps in (1, CONTINUATION_STEPS):
                    left = np.isnan(found[:, 0])
                    found[left] = self._follow(block[left], centre, root, steps)
                unknowns[rows] = found
        return unknowns

    def variables(self, unknowns: Array, knowns: Array) -> Array:
        """The variables at these roots. A row is NaN if any is not finite, or a solved input leaves its bounds."""
        values = self.unchecked(unknowns, knowns)
        slack = 1e-9 * np.maximum(np.abs(unknowns), self.balance.floor)
        within = ((unknowns >= self._lowest - slack) & (unknowns <= self._highest + slack)).all(axis=1)
        values[~(within & np.isfinite(values).all(axis=1))] = np.nan
        return values

    def unchecked(self, unknowns: Array, knowns: Array) -> Array:
        """The variables at these unknowns, whatever their bounds."""
        return mapped(self._variables, unknowns, knowns)[0]

    def jacobians(
        self, unknowns: Array, knowns: Array, columns: Sequence[int], only: Sequence[int] | None = None
    ) -> Array:
        """Exact derivatives by the knowns in `columns`, as (samples, variables, columns). `only` picks variables."""
        chosen = tuple(range(len(self.names)) if only is None else only)
        function = self._sensitivity(tuple(columns), chosen)
        size, count = unknowns.shape[1], len(columns)
        variable, unknown = np.array(function.sparsity_out(2).get_triplet(), int)
        jacobians = np.empty((len(knowns), len(chosen), count))
        for rows in self._blocks(np.arange(len(knowns))):
            jacobian, forcing, through, direct = mapped(function, unknowns[rows], knowns[rows])
            total = direct.reshape(len(rows), len(chosen), count)
            if len(unknown):
                tangent = -solve_each(function.sparsity_out(0), jacobian, forcing.reshape(len(rows), size, count))
                np.add.at(total.swapaxes(0, 1), variable, (through[:, :, None] * tangent[:, unknown]).swapaxes(0, 1))
            jacobians[rows] = total
        return jacobians

    @cached_property
    def _linear(self) -> ca.Function:
        unknown, known = self._residual.sx_in()
        residual = self._residual(unknown, known)
        return ca.Function(
            "linear", [unknown, known], [residual, ca.jacobian(residual, unknown), ca.jacobian(residual, known)]
        )

    @cached_property
    def _newton_terms(self) -> ca.Function:
        """The residual, its Jacobian, and the size of the terms that make up each residual."""
        unknown, known = self._residual.sx_in()
        residual, jacobian, _ = self._linear(unknown, known)
        terms = ca.fabs(jacobian) @ ca.fmax(ca.fabs(unknown), self.balance.floor)
        return ca.Function("newton", [unknown, known], [residual, jacobian, ca.densify(terms)])

    @cached_property
    def _sensitivities(self) -> dict[tuple[tuple[int, ...], ...], ca.Function]:
        return {}

    def _sensitivity(self, columns: tuple[int, ...], rows: tuple[int, ...]) -> ca.Function:
        if (columns, rows) not in self._sensitivities:
            unknown, known = self._residual.sx_in()
            residual, variables = self._residual(unknown, known), take(self._variables(unknown, known), list(rows))
            chosen = take(known, list(columns))
            parts = [
                self._linear(unknown, known)[1],
                ca.densify(ca.jacobian(residual, chosen).T),
                ca.jacobian(variables, unknown),
                ca.densify(ca.jacobian(variables, chosen).T),
            ]
            self._sensitivities[columns, rows] = ca.Function("sensitivity", [unknown, known], parts)
        return self._sensitivities[columns, rows]

    def _blocks(self, rows: Array) -> list[Array]:
        size = max(BLOCK // max(len(self.balance.unknowns), 4), 1)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _accepted(self, unknowns: Array, residual: Array, terms: Array) -> Array:
        slack = TOLERANCE * np.maximum(np.abs(unknowns), self.balance.floor)
        within = (unknowns >= self.balance.lower - slack) & (unknowns <= self.balance.upper + slack)
        return (within & np.isfinite(unknowns) & (np.abs(residual) <= TOLERANCE * terms)).all(axis=1)

    def _broyden(self, unknowns: Array, knowns: Array, root: Array, jacobian: Array, inverse: Array) -> Array:
        """Broyden's good method, kept as its past steps, so that all samples share one inverse (Deuflhard's form)."""
        found = np.full(unknowns.shape, np.nan)
        scale = np.maximum(np.abs(root), self.balance.floor)
        weights = np.where(np.isfinite(jacobian), np.abs(jacobian), 0.0).T
        correction = -(inverse / scale[:, None]).T
        rows = np.arange(len(unknowns))
        steps: list[Array] = []
        squares: list[Array] = []
        for _ in range(30):
            residual = mapped(self._residual, unknowns, knowns[rows])[0]
            done = self._accepted(unknowns, residual, np.maximum(np.abs(unknowns), self.balance.floor) @ weights)
            found[rows[done]] = unknowns[done]
            step = residual @ correction
            for before, square, after in zip(steps, squares, steps[1:], strict=False):
                step += (_dot(step, before) / square)[:, None] * after
            if steps:
                step /= 1 - (_dot(step, steps[-1]) / squares[-1])[:, None]
            steps.append(step)
            squares.append(_dot(step, step))
            going = ~done & (squares[-1] <= squares[0]) & (squares[-1] > 0)
            if not going.any():
                break
            if not going.all():
                rows, unknowns = rows[going], unknowns[going]
                steps, squares = [each[going] for each in steps], [each[going] for each in squares]
            unknowns = unknowns + scale * steps[-1]
        return found

    def _follow(self, knowns: Array, centre: Array, root: Array, steps: int) -> Array:
        """Move the knowns from the centre in equal steps, solving at each."""
        unknowns = np.tile(root, (len(knowns), 1))
        for share in np.arange(steps - 1, -1, -1) / steps:
            unknowns = self._newton(unknowns, knowns + share * (centre - knowns))
        return unknowns

    def _newton(self, unknowns: Array, knowns: Array) -> Array:
        """Newton's method, with each step halved until the scaled residuals shrink."""
        found = np.full(unknowns.shape, np.nan)
        rows = np.flatnonzero(np.isfinite(unknowns).all(axis=1))
        unknowns = unknowns[rows]
        for _ in range(40):
            if not len(rows):
                break
            residual, jacobian, terms = mapped(self._newton_terms, unknowns, knowns[rows])
            done = self._accepted(unknowns, residual, np.nan_to_num(terms, posinf=0))
            found[rows[done]] = unknowns[done]
            rows, unknowns, residual, jacobian, terms = (a[~done] for a in (rows, unknowns, residual, jacobian, terms))
            step = -solve_each(self._newton_terms.sparsity_out(1), jacobian, residual[:, :, None])[:, :, 0]
            before = _dot(residual / terms, residual / terms)
            waiting = np.arange(len(rows))
            for damping in 0.5 ** np.arange(8):
                start = unknowns[waiting]
                room = 0.99 * (self.balance.lower - start), 0.99 * (self.balance.upper - start)
                trial = start + np.clip(damping * step[waiting], *room)
                after = mapped(self._residual, trial, knowns[rows[waiting]])[0] / terms[waiting]
                better = _dot(after, after) <= (1 - damping / 4) * before[waiting]
                unknowns[waiting[better]] = trial[better]
                waiting = waiting[~better]
            rows, unknowns = np.delete(rows, waiting), np.delete(unknowns, waiting, axis=0)
        return found


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def _inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)
