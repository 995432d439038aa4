"""What an experiment would measure, and its exact Jacobian by the parameters.

conditions   (trials, settings + times)      samples   (samples, parameters)
values       (samples, readings)             Jacobian  (readings, parameters)
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model import dynamics
from sdc.model.equations import Model, take
from sdc.model.steady.ensemble import Ensemble, mapped
from sdc.model.steady.system import SteadyStateSystem
from sdc.model.symbolic.buffered import Buffered, with_jacobian
from sdc.studies.experiment.measurements import ExperimentSpec
from sdc.studies.steady.problem import Anchor, nearest_root

#: Fixed steps must match adaptive integration to this share of each measurement's standard deviation.
ACCURACY = 1e-3
#: Beyond this many operations for one trial, adaptive integration is the cheaper.
MOST_OPERATIONS = 100_000


class Response(ABC):
    """`conditions` has a row for each trial, and may have none. Values are NaN where the model cannot be solved."""

    def values(self, conditions: Array, samples: Array) -> Array:
        """A row of measured values for each row of parameters."""
        return np.hstack([np.zeros((len(samples), 0)), *(self._values(trial, samples) for trial in conditions)])

    def linear(self, conditions: Array, sample: Array) -> tuple[Array, Array]:
        """The measured values, and their derivatives by the parameters."""
        both = np.vstack([np.zeros((0, 1 + len(sample))), *(self._linear(trial, sample) for trial in conditions)])
        return both[:, 0], both[:, 1:]

    @abstractmethod
    def _values(self, trial: Array, samples: Array) -> Array: ...

    @abstractmethod
    def _linear(self, trial: Array, sample: Array) -> Array:
        """The values as a first column, beside their derivatives."""


class Explicit(Response):
    """`function` is an SX function from (trial, sample) to the measured values."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function

    @cached_property
    def _with_jacobian(self) -> Buffered:
        return Buffered(with_jacobian(self.function, 1))

    def _values(self, trial: Array, samples: Array) -> Array:
        return mapped(self.function, np.tile(trial, (len(samples), 1)), samples)[0]

    def _linear(self, trial: Array, sample: Array) -> Array:
        return np.hstack(self._with_jacobian(trial, sample))


class Integrated(Response):
    """`function` is as for `Explicit`, but calls an adaptive integrator."""

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._with_jacobian = with_jacobian(function, 1)

    def _values(self, trial: Array, samples: Array) -> Array:
        return np.array([_quietly(self.function, trial, sample)[:, 0] for sample in samples])

    def _linear(self, trial: Array, sample: Array) -> Array:
        return _quietly(self._with_jacobian, trial, sample)


class Settled(Response):
    """A steady state that has to be solved for. Each trial has its own anchor, at `estimate`."""

    def __init__(self, spec: ExperimentSpec, names: Sequence[str], estimate: Array) -> None:
        balance = SteadyStateSystem(spec.model, spec.settings)
        self._ensemble, self._estimate = Ensemble(balance, spec.measured), estimate
        self._knowns = _filling(balance.knowns, balance.known({}), spec, names)
        self._shared = [i for i, name in enumerate(names) if name in balance.knowns]
        self._columns = [balance.knowns.index(names[i]) for i in self._shared]
        self._anchors: dict[bytes, Anchor | None] = {}

    def _roots(self, trial: Array, samples: Array) -> tuple[Array, Array]:
        balance = self._ensemble.balance
        knowns = mapped(self._knowns, np.tile(trial, (len(samples), 1)), samples)[0]
        if (key := trial.tobytes()) not in self._anchors:
            self._anchors[key] = nearest_root(balance, [self._knowns(trial, self._estimate).full().ravel()])
        if (anchor := self._anchors[key]) is None:
            return np.full((len(samples), len(balance.unknowns)), np.nan), knowns
        return self._ensemble.roots(knowns, *anchor), knowns

    def _values(self, trial: Array, samples: Array) -> Array:
        return self._ensemble.variables(*self._roots(trial, samples))

    def _linear(self, trial: Array, sample: Array) -> Array:
        roots, knowns = self._roots(trial, sample[None])
        jacobian = np.zeros((len(self._ensemble.names), len(sample)))
        jacobian[:, self._shared] = self._ensemble.jacobians(roots, knowns, self._columns)[0]
        return np.column_stack([self._ensemble.variables(roots, knowns)[0], jacobian])


def steady_equations(spec: ExperimentSpec, names: Sequence[str]) -> ca.Function:
    """Maps (unknowns, trial, sample) to the residuals and the measured values."""
    balance = SteadyStateSystem(spec.model, spec.settings)
    knowns = _filling(balance.knowns, balance.known({}), spec, names)
    unknown, (trial, sample) = ca.SX.sym("unknown", len(balance.unknowns)), knowns.sx_in()
    residual, variables = balance.function(unknown, knowns(trial, sample))
    measured = take(variables, [spec.model.index[name] for name in spec.measured])
    return ca.Function("steady", [unknown, trial, sample], [residual, ca.densify(measured)])


def response(
    spec: ExperimentSpec, names: Sequence[str], trials: Array, samples: Array, ends: Array | None = None
) -> Response:
    """The fastest form that is accurate in these trials for these samples, the first of which is the estimate.

    `ends` holds rows of lower and upper values, to which each fixed step first cuts the states back.
    """
    if not spec.times:
        equations = steady_equations(spec, names)
        unknown, trial, sample = equations.sx_in()
        if unknown.numel():
            return Settled(spec, names, samples[0])
        return Explicit(ca.Function("steady", [trial, sample], [equations(unknown, trial, sample)[1]]))

    reference = Integrated(_sampled(spec, names, dynamics.adaptive(spec.model), ca.MX))
    truth = reference.values(trials, samples)
    solved = np.isfinite(truth)
    allowed = ACCURACY * np.resize(spec.stds, truth.shape[1])
    steps = 1
    while solved.any():
        stepped = Explicit(_sampled(spec, names, _stepped(spec.model, steps, ends), ca.SX))
        if stepped.function.n_instructions() > MOST_OPERATIONS or steps > 2048:
            break
        with np.errstate(invalid="ignore"):
            if (np.abs(stepped.values(trials, samples) - truth) <= allowed)[solved].all():
                return stepped
        steps = steps * 3 // 2 + 1 if steps < 16 else 2 * steps
    return reference


def fence(spec: ExperimentSpec, names: Sequence[str], trials: Array, samples: Array) -> Array:
    """Ends that the states stay well within: their range over these trials and samples, tripled in width."""
    model = spec.model
    start = _filling(model.names()[: model.size], model.defaults(), spec, names)
    advance = dynamics.adaptive(model, 32)
    trajectories = []
    for trial, sample in itertools.product(trials, samples):
        trajectories.append(start(trial, sample).full()[model.span["state"]])
        with suppress(SolverError):
            trajectories.append(dynamics.evaluate(advance, start(trial, sample), trial[-1])[0][model.span["state"]])
    low, high = np.hstack(trajectories).min(axis=1), np.hstack(trajectories).max(axis=1)
    return np.array([2 * low - high, 2 * high - low])


def _stepped(model: Model, steps: int, ends: Array | None) -> ca.Function:
    if ends is None:
        return dynamics.explicit(model, steps)
    step, count = dynamics.explicit(model, 1), ends.shape[1]
    start, length = step.sx_in()
    variables = start
    for _ in range(steps):
        states = ca.fmin(ca.fmax(variables[:count], ends[0]), ends[1])
        variables = step(ca.vertcat(states, take(variables, slice(count, model.size))), length / steps)
    return ca.Function("fenced", [start, length], [variables])


def _filling(targets: Sequence[str], defaults: Array, spec: ExperimentSpec, names: Sequence[str]) -> ca.Function:
    """Maps (trial, sample) to the vector of `targets`, which keep their defaults where neither names them."""
    trial, sample = ca.SX.sym("trial", len(spec.settings) + len(spec.times)), ca.SX.sym("sample", len(names))
    given = dict(zip(spec.settings, trial.elements(), strict=False))
    given |= dict(zip(names, sample.elements(), strict=True))
    entries = [given.get(name, value) for name, value in zip(targets, defaults.tolist(), strict=True)]
    return ca.Function("filling", [trial, sample], [ca.densify(ca.vertcat(ca.SX(0, 1), *entries))])


def _sampled(spec: ExperimentSpec, names: Sequence[str], advance: ca.Function, symbolic: type[ca.SX]) -> ca.Function:
    """Chain an integrator from each time to the next."""
    model = spec.model
    start = _filling(model.names()[: model.size], model.defaults(), spec, names)
    trial, sample = symbolic.sym("trial", start.numel_in(0)), symbolic.sym("sample", len(names))
    argument, before, measured = start(trial, sample), 0.0, []
    for column in range(len(spec.settings), trial.numel()):
        variables = advance(argument, trial[column] - before)
        argument, before = variables[: model.size], trial[column]
        measured += [variables[model.index[name]] for name in spec.measured]
    return ca.Function("sampled", [trial, sample], [ca.densify(ca.vertcat(*measured))])


def _quietly(function: ca.Function, trial: Array, sample: Array) -> Array:
    """The function's results side by side, or NaN."""
    try:
        return np.hstack(dynamics.evaluate(function, trial, sample))
    except SolverError:
        return np.hstack([np.full(function.size_out(i), np.nan) for i in range(function.n_out())])
