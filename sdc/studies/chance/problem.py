"""A chance-constrained programme at steady state, and the nominal operating point of one design.

    minimise cost(d)   subject to   P(yⱼ(d, θ) keeps limit j) ≥ pⱼ   for each j

The decisions d are fixed before the uncertain inputs θ are known, and y is the steady state. Each chance constraint
says that a quantile of yⱼ, its *index*, keeps the limit. A joint probability adds one on the largest excess.

The design depends on neither units, a variable's datum nor the order of declaration: a limit's scale is its variable's
typical distance from it over the ranges, and samples go to the uncertain inputs by name. Under a search, the order of
the decisions can change the path, as another seed would.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.equations import Model
from sdc.model.steady import roots
from sdc.model.steady.ensemble import Ensemble
from sdc.model.steady.system import NO_STEADY_STATE
from sdc.model.symbolic.tape import replay
from sdc.optimize.space import Design, Space
from sdc.studies.chance.statistics import SteadyStatistic
from sdc.studies.limits import JOINT, Requirement, joint_excess, joint_requirement
from sdc.studies.objective import Pricing
from sdc.studies.steady.problem import SMALL, SteadyProblem
from sdc.uncertainty.distributions import Joint


@dataclass(frozen=True, eq=False)
class NominalPoint:
    """A design's steady state at the centre of the uncertain inputs. `values` are all of the model's variables."""

    design: Design
    known: Array
    root: Array
    values: Array


class SteadyStates(NamedTuple):
    """A design's steady states in a sample, a row for each run."""

    unknowns: Array
    knowns: Array
    values: Array


class ChanceProblem(SteadyProblem):
    """`limits` are the user's, each with at least the joint probability, which `joined` adds as a requirement."""

    def __init__(
        self,
        model: Model,
        space: Space,
        limits: Sequence[Requirement],
        parameters: Joint,
        pricing: Pricing,
        joint_probability: float | None,
    ) -> None:
        super().__init__(model, space, limits, [parameters])
        self.pricing, self.joint_probability = pricing, joint_probability
        #: Where the uncertain inputs lie among the knowns.
        self.drawn = [self.balance.knowns.index(name) for name in parameters.names]
        #: The inputs that hold a state or output at its value.
        self.solved_inputs = [name for name in model.names("input") if name in self.balance.unknowns]
        #: The uncertain limits that must hold at once, in their joint scales. The others hold always or never.
        self.joint_limits: list[Requirement] = []

    @cached_property
    def uncertain(self) -> frozenset[str]:
        """The variables that the uncertain inputs can reach through the equations."""
        balance = self.balance
        unknown, known = balance.function.sx_in()
        both = ca.vertcat(unknown, known)
        equations, variables = (_pattern(part, both) for part in balance.function(unknown, known))
        size = len(balance.unknowns)
        settles = csgraph.maximum_bipartite_matching(equations[:, :size]) if size else np.zeros(0, int)
        held = [name in balance.knowns for name in balance.unknowns]
        reached = np.zeros(both.numel())
        reached[size + np.array(self.drawn, int)] = 1
        for _ in range(size):
            reached[:size] = ((equations @ reached)[settles] > 0) & ~np.array(held)
        moving = {name for name, hit in zip(self.model.index, variables @ reached, strict=True) if hit}
        return frozenset(moving - set(balance.knowns)) | frozenset(self.parameters.names)

    @cached_property
    def requirements(self) -> tuple[Requirement, ...]:
        """The limits with their scales, and without a probability where nothing uncertain can move the variable."""
        return tuple(
            replace(each, probability=each.probability if each.variable in self.uncertain else None, scale=scale)
            for each, scale in zip(self.limits, self.scales.tolist(), strict=True)
        )

    def joined(self, scales: Sequence[float]) -> "ChanceProblem":
        """The problem with its joint requirement, if it has one. `scales` give each limit's excess a unit."""
        scaled = [replace(each, scale=scale) for each, scale in zip(self.limits, scales, strict=True)]
        limits = [each for each in scaled if each.variable in self.uncertain]
        if self.joint_probability is None or not limits:
            return self
        joined = copy(self)
        joined.joint_limits = limits
        joined.requirements = (*self.requirements, *joint_requirement(self.joint_probability))
        return joined

    def joint_excess(self, values: Callable[[str], Array]) -> Array:
        """The largest excess over a limit in each run, given each variable's `values` in them."""
        limits = self.joint_limits
        return joint_excess(limits, np.array([values(r.variable) for r in limits]), np.array([r.scale for r in limits]))

    def varies(self, statistic: SteadyStatistic) -> bool:
        """Whether a statistic needs more than the nominal operating point."""
        return statistic.kind != "nominal" and (statistic.name in self.uncertain or statistic.name == JOINT)

    def sample(self, point: NominalPoint, draws: Array, ensemble: Ensemble) -> SteadyStates:
        """Solve a design at each row of uncertain inputs.

        Where a solved input would have to leave its bounds, all other variables are NaN. The input keeps the value
        that it would need, so that a limit on it can tell by how much it is missed.
        """
        knowns = self.perturbed(point.known, draws)
        unknowns = ensemble.roots(knowns, point.known, point.root)
        values = ensemble.variables(unknowns, knowns)
        for name in set(self.solved_inputs) & set(ensemble.names):
            values[:, ensemble.names.index(name)] = unknowns[:, self.balance.unknowns.index(name)]
        return SteadyStates(unknowns, knowns, values)

    def point(self, design: Design, thorough: bool = False) -> NominalPoint:
        """Solve a design from the plant's guesses, then from `anchor`, and if `thorough` by every slower means."""
        known = self.known(design)
        root = self._newton(known, self.balance.guess)
        if root is None and self.anchor is not None:
            followed = self.ensemble.roots(known[None], *self.anchor)[0]
            root = self._newton(known, followed) if np.isfinite(followed).all() else None
        if root is None and (thorough or (self.anchor is None and len(self.balance.unknowns) <= SMALL)):
            root = self.balance.solve(known)
        if root is None:
            raise SolverError(f"No steady state of {self.model.name!r} was found for this design.", NO_STEADY_STATE)
        return NominalPoint(design, known, root, self.balance.variables(root, known))

    def near(self, design: Design, other: NominalPoint) -> NominalPoint:
        """Solve a design from a nearby one. A solved input may leave its bounds, so that a solver can see them."""
        known = self.known(design)
        root = self._newton(known, other.root)
        if root is None:
            raise SolverError(f"No steady state of {self.model.name!r} was found for this design.", NO_STEADY_STATE)
        return NominalPoint(design, known, root, self.ensemble.unchecked(root[None], known[None])[0])

    def _newton(self, known: Array, start: Array) -> Array | None:
        if not len(start):
            return start
        system = self.balance.system(known)
        with np.errstate(all="ignore"):
            root = roots.newton(system, start)
            same_signs = (root * np.sign(start) >= -1e-6 * self.balance.floor).all()
            return root if (same_signs or start is not self.balance.guess) and system.is_root(root) else None


def _pattern(expressions: ca.SX, symbols: ca.SX) -> sparse.csr_array:
    """Which symbols each expression contains, also where its derivative is zero, as in a comparison."""
    function = ca.Function("pattern", [symbols], [ca.densify(expressions)])
    own = [frozenset([k]) for k in range(symbols.numel())]
    (rows,) = replay(function, own, lambda _: frozenset[int](), lambda _, operands: frozenset().union(*operands))
    pattern = sparse.lil_array((expressions.numel(), symbols.numel()))
    for row, contained in enumerate(rows):
        pattern[row, sorted(contained)] = 1
    return pattern.tocsr()
