"""How a sample is integrated: the method and its substeps, and the pieces that a sample is cut into.

Any of these methods changes a linear plant's state by Ψ f, for its rates f and some matrix Ψ, where the exact change is
Γ f with Γ = ∫ exp(A t) dt. So each piece's change is multiplied by the *fit* Γ Ψ⁻¹ of the candidate's linearisation.
That is exponential fitting. The prediction is then exact on a linear plant, has the linear MPC's model as its own
linearisation, and still keeps every steady state of the nonlinear plant.

The scheme is the cheapest whose error over a sample is within TOLERANCE of each state's range at all points of the
`Region`. The error is the difference from twice the substeps. If none is, the cheapest that misses the fewest points
is taken: a point may be one that the equations do not hold at, and no run reaches.
"""

import itertools
import math
from collections.abc import Collection
from functools import cache, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import expm

from controllers.nmpc import methods
from controllers.nmpc.compiled.stepper import MOST_NEWTON_STEPS
from controllers.nmpc.dynamics import MOST_STAGES, Dynamics, settling, updates
from controllers.nmpc.methods import RK4, ROSENBROCK
from controllers.nmpc.operating import Operating
from controllers.nmpc.region import Region
from sdc.arrays import Array
from sdc.model.symbolic.buffered import Buffered
from sdc.simulation.linear import spectrum

TOLERANCE = 1e-3
#: The longest substep of RK4, in time constants of the fastest mode at the steady state. It is unstable from 2.8.
LONGEST_EXPLICIT = 2.0
#: The work of a substep, in those of RK4.
WORK = {RK4: 1.0, ROSENBROCK: 2.4}


class Scheme(NamedTuple):
    method: str
    substeps: int


#: From the cheapest on.
LADDER = sorted(
    itertools.starmap(Scheme, itertools.product(WORK, (1, 2, 3, 4, 6, 8, 12, 16))),
    key=lambda scheme: WORK[scheme.method] * scheme.substeps,
)


class Piece(NamedTuple):
    """A part of a sample in which no input changes, up to the step `end`. Each input is that of `ages` samples ago."""

    end: int
    substeps: int
    length: float
    ages: list[int]
    fit: Array


class Integration:
    """For one candidate's `Dynamics`."""

    def __init__(self, dynamics: Dynamics, operating: Operating, sample_time: float) -> None:
        self.dynamics = dynamics
        self._operating = operating
        self._sample_time = sample_time
        steady = operating.state[: dynamics.states], operating.algebraic, operating.held, operating.constants
        self._jacobian, self._units = spectrum.balanced(np.nan_to_num(dynamics.jacobian(*steady)[0]))
        self._exact: dict[float, Array] = {}

    def cheapest(self, region: Region) -> Scheme:
        """The scheme for a region."""
        states = region.states[: self.dynamics.states]
        changes = cache(lambda scheme: self._change(scheme, states, region.held))
        fastest = np.abs(spectrum.eigenvalues(self._jacobian)).max() * self._sample_time
        missed: dict[Scheme, int] = {}
        for scheme in LADDER:
            if scheme.method == RK4 and fastest > LONGEST_EXPLICIT * scheme.substeps:
                continue
            finer = scheme._replace(substeps=2 * scheme.substeps)
            errors = _errors(changes(scheme), changes(finer), region.spreads)
            missed[scheme] = int(np.count_nonzero(~(errors <= TOLERANCE)))
            if not missed[scheme]:
                break
        return min(missed, key=missed.__getitem__)

    def errors(self, scheme: Scheme, states: Array, held: Array, spreads: Array) -> Array:
        """A scheme's error over a sample from each of these points, as a share of the `spreads`."""
        finer = scheme._replace(substeps=4 * scheme.substeps)
        return _errors(self._change(scheme, states, held), self._change(finer, states, held), spreads)

    def pieces(self, scheme: Scheme, cuts: Collection[int] = ()) -> list[Piece]:
        """A sample, cut where a delayed input arrives and at the further steps `cuts`."""
        per_sample = self._operating.per_sample
        whole, arrivals = np.divmod(self._operating.delays, per_sample)
        pieces = []
        for start, end in itertools.pairwise(sorted({0, per_sample, *arrivals.tolist(), *cuts})):
            substeps = math.ceil(scheme.substeps * (end - start) / per_sample)
            time = self._sample_time * (end - start) / per_sample
            fit = self._fit(Scheme(scheme.method, substeps), time)
            pieces.append(Piece(end, substeps, time / substeps, (whole + (start < arrivals)).tolist(), fit))
        return pieces

    def _fit(self, scheme: Scheme, time: float) -> Array:
        """Γ and Ψ are the responses to constant rates of one in each state."""
        jacobian = self._jacobian
        size = len(jacobian)
        identity = np.eye(size)
        length = time / scheme.substeps
        if time not in self._exact:
            joined = np.zeros((2 * size, 2 * size))
            joined[:size] = np.hstack([jacobian * time, identity])
            self._exact[time] = time * expm(joined)[:size, size:]

        def rates(x: Array) -> Array:
            return jacobian @ x + identity

        def solve(right: Array) -> Array:
            return np.linalg.solve(identity - length / 2 * jacobian, right)

        response = np.zeros((size, size))
        try:
            for _ in range(scheme.substeps):
                if scheme.method == RK4:
                    response = response + methods.rk4(rates, response, length)
                else:
                    response = response + methods.rosenbrock(rates, solve, response, length)
            fit = np.linalg.solve(response.T, self._exact[time].T).T
        except np.linalg.LinAlgError:  # a pole of the method, so this scheme will not be chosen
            return identity * math.nan
        return self._units[:, None] * fit / self._units

    def _change(self, scheme: Scheme, states: Array, held: Array) -> Array:
        """That of the states over a whole sample, from each of these points."""
        dynamics = self.dynamics
        rows = dynamics.rows
        block = np.zeros((states.shape[1], rows.moving.stop))
        block[:, rows.state] = states.T
        block[:, rows.held] = held.T
        block[:, rows.constants] = self._operating.constants
        block[:, rows.length] = self._sample_time / scheme.substeps
        block[:, rows.algebraic] = np.tile(self._operating.algebraic, MOST_STAGES)
        substep = _mapped(updates(dynamics, scheme.method, False).function, len(block))
        for _ in range(scheme.substeps):
            if dynamics.algebraics:
                self._settle(scheme.method, block)
            block[:, : dynamics.states] = substep(block.ravel())[0].T
        with np.errstate(all="ignore"):
            return self._fit(scheme, self._sample_time) @ (block[:, : dynamics.states].T - states)

    def _settle(self, method: str, block: Array) -> None:
        update = settling(self.dynamics, method)
        newton_step = _mapped(update.function, len(block))
        moving = block[:, self.dynamics.rows.moving.start]
        for _ in range(MOST_NEWTON_STEPS):
            block[:, update.rows] = newton_step(block.ravel())[0].T
            if not moving.any():
                return
        block[moving != 0, : self.dynamics.states] = math.nan


def _errors(coarse: Array, fine: Array, spreads: Array) -> Array:
    """The largest at each point. A state that changes by more than its spread is measured by that change."""
    with np.errstate(all="ignore"):
        return (np.abs(coarse - fine) / np.maximum(spreads[: len(fine), None], np.abs(fine))).max(axis=0)


@lru_cache(maxsize=64)
def _mapped(function: ca.Function, points: int) -> Buffered:
    """An update's values at so many points."""
    return Buffered(function.slice("values", [0], [0]).expand().map(points))
