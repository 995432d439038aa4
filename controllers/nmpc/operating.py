"""One candidate's values for the arguments of its `Equations`, and the timing of its inputs."""

from typing import NamedTuple

import numpy as np

from controllers.mpc.specification import Specification
from controllers.nmpc.equations import Equations, equations_of
from sdc.arrays import Array
from sdc.simulation.protocol import OperatingPoint


class Operating(NamedTuple):
    """`state`, `algebraic` and `held` are at the steady state. `state_bounds` are [lower and upper, state].

    The equations read the `predicted` variables first: the controlled ones, those with soft limits, and any economic
    cost. Then come the measured ones, after any lag, and what each of the point's registers keeps.
    `inputs` are the moved inputs' rows in the model. Their `delays`, and a sample, are in steps.
    """

    equations: Equations
    state: Array
    algebraic: Array
    held: Array
    constants: Array
    state_bounds: Array
    predicted: int
    inputs: list[int]
    delays: Array
    per_sample: int

    @property
    def history(self) -> int:
        """How many past moves of each input are kept: all that can have acted since just before the last sample."""
        return int(self.delays.max()) // self.per_sample + 2

    def past_inputs(self) -> list[tuple[int, int]]:
        """For each past input in the operating point's state, its age in samples and its input. The last has age 1."""
        whole = (self.delays // self.per_sample).tolist()
        older = [(age + 2, i) for i, samples in enumerate(whole) for age in range(samples)]
        return [*((1, i) for i in range(len(whole))), *older]


def operating_at(point: OperatingPoint, settings: Specification, economic: str | None) -> Operating:
    model = point.model
    assert model is not None
    inputs = point.rows(list(settings.move_weights))
    sources = point.rows([*settings.feedforward, *point.loads])
    predicted = point.rows([*settings.output_weights, *settings.output_limits, *([economic] if economic else [])])
    lagged = {row: len(model.variables) + i for i, row in enumerate(point.lags)}
    measured = [lagged.get(row, row) for row in point.rows(settings.measured)]
    read = (*predicted, *measured, *(row for row, _ in point.registers))
    equations = equations_of(model, tuple(inputs), tuple(sources), read, tuple(point.lags.items()))

    states = [*range(model.span["state"].stop), *point.lags]
    step = point.scenario.step
    return Operating(
        equations=equations,
        state=point.steady[states],
        algebraic=point.steady[model.span["algebraic"]],
        held=np.concatenate([point.steady[inputs], np.zeros(len(inputs)), point.steady[sources]]),
        constants=equations.constants(point.steady[: model.size])[0][:, 0].copy(),
        state_bounds=np.array([model.variables[row].bounds for row in states], float).T,
        predicted=len(predicted),
        inputs=inputs,
        delays=np.rint(point.delays / step).astype(int),
        per_sample=round(point.sample_time / step),
    )
