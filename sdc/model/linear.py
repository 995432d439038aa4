"""Exact linearisation, and its zero-order hold."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from sdc import checks, sizes
from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.model.equations import DeadTimes, Model, take
from sdc.model.lti import realise
from sdc.model.matrices import hold_exponential
from sdc.model.symbolic import kinks, rewriting
from sdc.model.symbolic.buffered import Buffered, Scattered


class Delayed(NamedTuple):
    """A linear model cut open at its dead times: w[j](t) = g[j](t − times[j]).

    `rates`, `seen` and `sources` give dx/dt, y and g. Their columns are x, u, d and w.
    """

    times: Array
    rates: Array
    seen: Array
    sources: Array


class Signals(NamedTuple):
    """The names of x, u, d and y."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Linear:
    """dx/dt = A x + B u + Bd d and y = C x + D u + Dd d, in deviations from a steady state.

    Algebraic variables are eliminated. The matrices leave out all dead times. `delays` has the one declared with each
    input, and `to_control` can approximate all. With a `sample_time`, the first equation gives the next state.

    >>> import sdc
    >>> plant = sdc.Plant("lag", time_unit="s")
    >>> x = plant.state("x")
    >>> plant.ode(x, (plant.input("u") - x) / 2)
    >>> linear = plant.linearize(u=1)
    >>> linear.A.tolist(), linear.discretize(2.0).A.round(3).tolist()
    ([[-0.5]], [[0.368]])
    """

    A: Array
    B: Array
    Bd: Array
    C: Array
    D: Array
    Dd: Array
    delays: Array
    sample_time: float | None = None
    _signals: Signals | None = field(default=None, repr=False, kw_only=True)
    _delayed: Delayed | None = field(default=None, repr=False, kw_only=True)

    def discretize(self, step: float) -> "Linear":
        """The exact sampled model when inputs and disturbances are held for `step`."""
        if self.sample_time is not None:
            raise InputError("This model is already discrete. Call discretize() on what linearize() returned.")
        step = checks.positive(step, "The step")
        states, inputs = self.B.shape
        top = np.concatenate([self.A, self.B, self.Bd], axis=1)
        held = hold_exponential(top * step)
        A, B, Bd = held[:, :states], held[:, states : states + inputs], held[:, states + inputs :]
        return replace(self, A=A, B=B, Bd=Bd, sample_time=step)

    def rows(self, rows: slice | list[int]) -> "Linear":
        """The same model with some of its outputs."""
        signals, delayed = self._signals, self._delayed
        if signals is not None:
            signals = signals._replace(outputs=tuple(np.array(signals.outputs, object)[rows]))
        if delayed is not None:
            delayed = delayed._replace(seen=delayed.seen[rows])
        return replace(self, C=self.C[rows], D=self.D[rows], Dd=self.Dd[rows], _signals=signals, _delayed=delayed)

    def to_control(self, *, pade: int | None = None) -> Any:
        """Return a python-control `StateSpace` with named signals. Its inputs are u, then d.

        If the plant declares no outputs, its states stand in. A dot in a name becomes an underscore, since
        python-control keeps dots for the names of subsystems.

        pade: the order of the Padé approximation of each dead time. 0 leaves them out, as does None with a warning.

        >>> import sdc
        >>> plant = sdc.Plant("lag")
        >>> x = plant.state("x")
        >>> plant.ode(x, plant.input("u", delay=2) - x)
        >>> system = plant.linearize(u=1).to_control(pade=2)
        >>> system.input_labels, system.output_labels, system.nstates
        (['u'], ['x'], 3)
        """
        delayed = self._delayed is not None or self.delays.any()
        if delayed and pade is None:
            warnings.warn(
                "A python-control system has no dead time, so the plant's is left out. Call to_control(pade=3) to "
                "approximate it, or to_control(pade=0) to leave it out without this warning.",
                stacklevel=2,
            )
        order = 0 if pade is None else checks.whole(pade, "pade=", 0, sizes.PADE_ORDER)
        return _state_space(self, order if delayed else 0)


def _state_space(linear: Linear, pade: int) -> Any:
    """The system from [u, d] to the outputs. Its dead times become Padé approximations, unless `pade` is 0."""
    try:
        import control
    except ImportError:
        raise InputError(
            'to_control() needs python-control. Install it with: pip install control (the extra "control").'
        ) from None
    n, signals = len(linear.A), linear._signals
    rates, seen = np.hstack([linear.A, linear.B, linear.Bd]), np.hstack([linear.C, linear.D, linear.Dd])
    given, bare = rates.shape[1], not len(seen)
    if pade:
        if linear.sample_time is not None:
            raise InputError("pade= takes a continuous model. Call to_control() first, and sample what it returns.")
        rates, seen = _approximated(linear, rates, seen, pade)
    if bare:
        seen = np.eye(n, rates.shape[1])
    states = [*range(n), *range(given, rates.shape[1])]
    names = {}
    if signals is not None:
        names = {
            "states": [*signals.states, *(f"pade[{i}]" for i in range(len(states) - n))],
            "inputs": [*signals.inputs, *signals.disturbances],
            "outputs": signals.states if bare else signals.outputs,
        }
    labels = {kind: [name.replace(".", "_") for name in each] for kind, each in names.items()}
    matrices = rates[:, states], rates[:, n:given], seen[:, states], seen[:, n:given]
    return control.ss(*matrices, linear.sample_time or 0, **labels)


def _approximated(linear: Linear, rates: Array, seen: Array, order: int) -> tuple[Array, Array]:
    """The derivatives and outputs in terms of [x, u, d, the approximations' states]."""
    import control

    (n, given), times, sources = rates.shape, np.zeros(0), np.zeros((0, rates.shape[1]))
    if linear._delayed is not None:
        times, rates, seen, sources = linear._delayed
    # An input's own delay is one more delayed signal, which takes over that input's column.
    late = n + np.flatnonzero(linear.delays)
    whole = np.vstack([rates, seen, sources])
    whole = np.hstack([whole, whole[:, late]])
    whole[:, late] = 0.0
    whole = np.vstack([whole, np.eye(whole.shape[1])[late]])
    times = np.concatenate([times, linear.delays[late - n]])

    blocks = [realise("Padé", control.tf(*control.pade(time, order)), 1, None).system for time in times]
    A, B, C, D = (block_diag(*parts) for parts in zip(*blocks, strict=True))
    sources = whole[-len(times) :]
    delayed = np.linalg.solve(np.eye(len(D)) - D @ sources[:, given:], np.hstack([D @ sources[:, :given], C]))
    closed = np.pad(whole[:, :given], ((0, 0), (0, len(A)))) + whole[:, given:] @ delayed
    own = B @ closed[-len(times) :] + np.pad(A, ((0, 0), (given, 0)))
    return np.vstack([closed[:n], own]), closed[n : -len(times)]


class Linearizer:
    """Linearises one model at any point, with every variable of the model as an output.

    Each of `parameters` gets a column of Bd and Dd after the disturbances', with zero where it has no derivative.
    """

    def __init__(self, model: Model, parameters: Sequence[str] = ()) -> None:
        argument, rates, residuals, outputs = model.symbols()
        moving = [*range(model.span["disturbance"].stop), *(model.index[name] for name in parameters)]
        jacobian = ca.jacobian(ca.vertcat(rates, residuals, argument, outputs), take(argument, moving))
        self.model, self._parameters = model, slice(model.span["disturbance"].stop, len(moving))
        self._jacobian = Scattered(ca.Function("jacobian", [argument], [jacobian]))
        self._kinked = kinks.has_kinks(model.function)
        self._last_sides: tuple[object, bytes, tuple[Array, Array] | None] = None, b"", None
        self._delays = np.array([variable.delay for variable in model.variables[model.span["input"]]])
        self._signals = Signals(model.names("state"), model.names("input"), model.names("disturbance"), model.names())
        self._opened = None if model.dead_times is None else _opened(model, model.dead_times, moving)

    def __call__(self, values: Array) -> Linear:
        span = self.model.span
        x, z, u, d = span["state"], span["algebraic"], span["input"], slice(span["disturbance"].start, None)
        jacobian = self._eliminated(self._slopes(self._jacobian, values))
        rates, seen = jacobian[x], jacobian[z.stop :]
        matrices = rates[:, x], rates[:, u], rates[:, d], seen[:, x], seen[:, u], seen[:, d]
        return Linear(*matrices, self._delays, _signals=self._signals, _delayed=self._delayed(values))

    def _delayed(self, values: Array) -> Delayed | None:
        if self._opened is None:
            return None
        times = self._opened(values[: self.model.size])[1].copy()
        jacobian = self._slopes(self._opened, values)
        z, count = self.model.span["algebraic"], len(times)
        jacobian = np.delete(self._eliminated(jacobian), z, axis=1)
        return Delayed(times[:, 0], jacobian[: z.start], jacobian[z.stop : -count], jacobian[-count:])

    def _slopes(self, function: Buffered | Scattered, values: Array) -> Array:
        """On a kink, the mean of its two sides' Jacobians, so that round-off does not choose one."""
        point = values[: self.model.size]
        if sides := self._sides(function, point):
            mean = (sides[0] + sides[1]) / 2
            if np.isfinite(mean).all() and np.isfinite(function(point)[0]).all():
                return mean
        return function(point)[0]

    def _sides(self, function: Buffered | Scattered, point: Array) -> tuple[Array, Array] | None:
        """The Jacobians on either side of a kink, if the point lies on one. The last answer is kept."""
        if not self._kinked:
            return None
        if self._last_sides[:2] != (function, point.tobytes()):
            sides = kinks.sides(lambda x: function(x)[0], point, self.model.span["algebraic"].stop)
            self._last_sides = function, point.tobytes(), sides
        return self._last_sides[2]

    def _eliminated(self, jacobian: Array) -> Array:
        """A copy in which the algebraic variables follow the others."""
        z, jacobian = self.model.span["algebraic"], jacobian.copy()
        if self._parameters.stop > self._parameters.start:
            jacobian[:, self._parameters][~np.isfinite(jacobian[:, self._parameters])] = 0.0
        if z.stop > z.start:
            try:
                jacobian -= jacobian[:, z] @ np.linalg.solve(jacobian[z, z], jacobian[z])
            except np.linalg.LinAlgError:
                raise SolverError(
                    "The algebraic equations do not determine the algebraic variables here: the plant's index is "
                    "above 1. Differentiate the constraint, so that each equation can be solved for its variable.",
                    "no linearisation",
                ) from None
        if not np.isfinite(jacobian).all():
            column = int(np.argmin(np.isfinite(jacobian).all(axis=0)))
            name = self.model.variables[column].name if column < self._parameters.start else "a delayed signal"
            raise SolverError(
                f"The plant has no finite derivative with respect to {name!r} at this steady state. "
                "Move the operating point away from the singularity, such as a square root of zero.",
                "no linearisation",
            )
        return jacobian


def _opened(model: Model, dead_times: DeadTimes, columns: list[int]) -> Buffered:
    """The Jacobian of the plant cut open at its dead times, where each delayed signal equals its source; and those."""
    argument, delayed = ca.SX.sym("w", model.size), ca.SX.sym("delayed", len(dead_times.labels))
    rates, residuals, outputs, sources = dead_times.function(argument, delayed)
    moving = ca.vertcat(take(argument, columns), delayed)
    jacobian = ca.densify(ca.jacobian(ca.vertcat(rates, residuals, argument, outputs, sources), moving))
    (jacobian,) = rewriting.resolved(delayed.elements(), sources.elements(), [jacobian])
    return Buffered(ca.Function("opened", [argument], [jacobian, ca.densify(dead_times.times(argument))]))
