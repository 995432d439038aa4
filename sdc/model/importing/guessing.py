"""Guesses for the variables that are solved for, from start values that were given to others.

A model may write its balance in mass = V * X, and give a start value to X alone. So the start values are taken one by
one, the most trusted first, and each is carried through the algebraic equations that are then left with one unknown.
A start value is passed over if its variable already follows from the ones before it. States that only follow from
several equations together are found by least squares. Where V has no start value either, it is assumed to have its
usual guess, so that X still starts where it was told to.

These are guesses. One that is not finite, lies outside its bounds or sits where its equation has no slope is not taken.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

#: Where a root of a nonlinear equation is looked for, as multiples of the variable's usual guess.
_SCALES = np.logspace(-15, 15, 121)


class Unknown(NamedTuple):
    """`usual` is the guess for want of any other."""

    symbol: ca.SX
    usual: float
    bounds: tuple[float, float]


class Guesser:
    """Unknowns are named by their numbers. `kept` are those that need a guess, among them the `states`.

    `residuals` hold no symbols but the unknowns'.
    """

    def __init__(
        self, residuals: Sequence[ca.SX], unknowns: Sequence[Unknown], states: Collection[int], kept: Collection[int]
    ) -> None:
        numbers = {unknown.symbol.element_hash(): j for j, unknown in enumerate(unknowns)}
        self.residuals = residuals
        self.unknowns = unknowns
        self.states = states
        self.kept = kept
        self.values: dict[int, float] = {}
        #: Those whose value rests on the start value of a variable that is not kept.
        self.informed: set[int] = set()
        self.held = [[numbers[symbol.element_hash()] for symbol in ca.symvar(each)] for each in residuals]
        self.holding = defaultdict(list)
        for i, held in enumerate(self.held):
            for j in held:
                self.holding[j].append(i)
        self._carry(range(len(residuals)))

    def start(self, j: int, value: float) -> None:
        if j in self.values:
            return
        self.values[j] = value
        if j not in self.kept:
            self.informed.add(j)
        self._carry(self.holding[j])

    def solve_coupled(self) -> None:
        """Find the states that the equations settle together, though none does alone."""
        if all(j in self.values for j in self.states):
            return
        pairs = [(i, j) for i, held in enumerate(self.held) for j in held if j not in self.values]
        loose = self._find_underdetermined(pairs)
        spoilt = {i for j in loose for i in self.holding[j]}
        pairs = [(i, j) for i, j in pairs if i not in spoilt]
        pattern = self._pattern(pairs)
        labels = csgraph.connected_components(pattern.T @ pattern, directed=False)[1]
        for label in sorted({labels[j] for _, j in pairs if j in self.states}):
            block = [(i, j) for i, j in pairs if labels[j] == label]
            self._solve_block(sorted({i for i, _ in block}), sorted({j for _, j in block}))

    def assume_others(self, inputs: Sequence[int]) -> None:
        """Give the inputs and states that are still open their usual guesses, in turn, and carry those too.

        A state that shares an equation with a known variable comes last, since it is the one that should follow.
        Among those, one that stands in more equations comes first, as a volume does before the masses in it.
        """
        near = {j for held in self.held if any(j in self.values for j in held) for j in held}
        states = sorted(self.states, key=lambda j: (-len(self.holding[j]), self.unknowns[j].symbol.name()))
        for group in (inputs, [j for j in states if j not in near], [j for j in states if j in near]):
            for j in group:
                if j not in self.values:
                    self.values[j] = self.unknowns[j].usual
                    self._carry(self.holding[j])
            self.solve_coupled()

    def guesses(self) -> dict[int, float]:
        return {j: value for j, value in self.values.items() if j in self.states or j in self.informed}

    def _carry(self, equations: Collection[int]) -> None:
        waiting = deque(equations)
        while waiting:
            i = waiting.popleft()
            missing = [j for j in self.held[i] if j not in self.values]
            if len(missing) != 1:
                continue
            j = missing[0]
            informed = not self.informed.isdisjoint(self.held[i])
            value = self._solve_one(i, j, nonlinear=informed or j in self.states)
            if value is None:
                continue
            self.values[j] = value
            if informed:
                self.informed.add(j)
            waiting.extend(self.holding[j])

    def _with_values(self, i: int) -> ca.SX:
        known = [j for j in self.held[i] if j in self.values]
        symbols = ca.vertcat(ca.SX(0, 1), *(self.unknowns[j].symbol for j in known))
        return ca.substitute(self.residuals[i], symbols, ca.SX(ca.DM([self.values[j] for j in known])))

    def _solve_one(self, i: int, j: int, nonlinear: bool) -> float | None:
        unknown = self.unknowns[j]
        residual = self._with_values(i)
        slope = ca.jacobian(residual, unknown.symbol)
        function = ca.Function("guess", [unknown.symbol], [residual, slope])
        if not ca.depends_on(slope, unknown.symbol):
            offset, gradient = map(float, function(0))
            root = -offset / gradient if gradient else None
        else:
            root = _find_root(function, unknown) if nonlinear else None
        if root is None or not unknown.bounds[0] <= root <= unknown.bounds[1]:
            return None
        gradient = float(function(root)[1])
        return root if np.isfinite([root, gradient]).all() and gradient else None

    def _pattern(self, pairs: Sequence[tuple[int, int]]) -> sparse.csr_matrix:
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        return sparse.csr_matrix((np.ones(len(pairs)), (rows, columns)), (len(self.held), len(self.unknowns)))

    def _find_underdetermined(self, pairs: Sequence[tuple[int, int]]) -> set[int]:
        """The unknowns without an equation of their own, and those whose equations hold such a one."""
        matched = csgraph.maximum_bipartite_matching(self._pattern(pairs), perm_type="column")
        waiting = list({j for _, j in pairs} - set(matched.tolist()))
        loose = set(waiting)
        while waiting:
            reached = {int(matched[i]) for i in self.holding[waiting.pop()] if matched[i] >= 0} - loose
            loose |= reached
            waiting += reached
        return loose

    def _solve_block(self, equations: list[int], block: list[int]) -> None:
        symbols = ca.vertcat(*(self.unknowns[j].symbol for j in block))
        residuals = ca.vertcat(*map(self._with_values, equations))
        function = ca.Function("guesses", [symbols], [residuals, ca.jacobian(residuals, symbols)])
        first = np.array([self.unknowns[j].usual for j in block])
        if not all(np.isfinite(part.full()).all() for part in function(first)):
            return
        try:
            with np.errstate(all="ignore"):
                found = optimize.least_squares(
                    lambda x: function(x)[0].full().ravel(), first, lambda x: function(x)[1].full(), x_scale="jac"
                )
        except ValueError:  # it has stepped to where an equation has no finite slope
            return
        low, high = np.array([self.unknowns[j].bounds for j in block]).T
        solved = np.abs(found.fun) <= 1e-4 * (np.abs(found.jac) @ np.abs(found.x))
        if solved.all() and ((low <= found.x) & (found.x <= high)).all():
            self.values |= zip(block, found.x.tolist(), strict=True)
            self._carry([i for j in block for i in self.holding[j]])


def _find_root(function: ca.Function, unknown: Unknown) -> float | None:
    """The root that is nearest to the usual guess by ratio, on its side of zero if there is one."""
    for side in (1, -1):
        points = np.unique(np.clip(side * (unknown.usual or 1.0) * _SCALES, *unknown.bounds))
        signs = np.sign(function(points[None, :])[0].full().ravel())
        crossings = np.flatnonzero(signs[:-1] * signs[1:] <= 0)
        middle = np.abs(points - side * (unknown.usual or 1.0)).argmin()
        for k in sorted(crossings, key=lambda k: abs(k + 0.5 - middle)):
            try:
                root = optimize.brentq(lambda x: float(function(x)[0]), points[k], points[k + 1], xtol=1e-300)
            except (ValueError, RuntimeError):
                continue
            residual, slope = map(float, function(root))
            if abs(residual) <= 1e-6 * abs(slope * root):  # and so no pole or jump
                return float(root)
    return None
