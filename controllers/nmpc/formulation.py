"""All that defines one candidate's nonlinear MPC. The kernel and the do-mpc controller are both made from it."""

from typing import Any, NamedTuple

import numpy as np

from controllers.mpc.law import PredictiveLaw
from controllers.nmpc.dynamics import Dynamics
from controllers.nmpc.estimator import Estimator
from controllers.nmpc.integration import Piece, Scheme
from controllers.nmpc.operating import Operating
from controllers.nmpc.region import Region
from controllers.nmpc.terminal import Terminal
from sdc.arrays import Array
from sdc.storage.record import plain


class Discretised(NamedTuple):
    """Some of the equations, and how a sample of them is integrated."""

    dynamics: Dynamics
    scheme: Scheme
    pieces: list[Piece]

    def as_data(self) -> dict[str, Any]:
        pieces = [piece._asdict() for piece in self.pieces]
        return {"states": self.dynamics.states, **self.scheme._asdict(), "pieces": pieces}


class Formulation(NamedTuple):
    """The `prediction` has the plant's states, and the `filtering` the lags too.

    The `linear` MPC has the weights and the limits. `curvature` is what an economic cost adds to half the Hessian.
    """

    linear: PredictiveLaw
    economic: str | None
    operating: Operating
    region: Region
    prediction: Discretised
    filtering: Discretised
    estimator: Estimator
    terminal: Terminal
    curvature: Array

    @property
    def soft_bounds(self) -> Array:
        """As [variable, lower and upper]."""
        return np.array(list(self.linear.settings.output_limits.values()), float).reshape(-1, 2)

    @property
    def value_offsets(self) -> Array:
        """What the disturbances add to each predicted variable. Those that decay are errors of its sensor alone."""
        settings = self.linear.settings
        lasting = self.estimator.offsets * (self.linear.observer.decay == 1)
        offsets = np.zeros((self.operating.predicted, lasting.shape[1]))
        for row, name in enumerate([*settings.output_weights, *settings.output_limits]):
            if name in settings.measured:
                offsets[row] = lasting[settings.measured.index(name)]
        return offsets

    def numbers(self) -> dict[str, Any]:
        """What `standalone.Controller` is built from. None stands for an open bound."""
        settings = self.linear.settings
        point = self.linear.point
        problem = self.linear.problem
        operating = self.operating
        assert point.model is not None
        inputs = list(settings.move_weights)
        named = [*settings.measured, *settings.feedforward, *inputs]
        return plain(
            {
                "sample_time": point.sample_time,
                "inputs": inputs,
                "outputs": list(settings.output_weights),
                "sensors": settings.measured,
                "feedforward": settings.feedforward,
                "limited": list(settings.output_limits),
                "economic": self.economic,
                "steady": {name: point.steady[point.index[name]] for name in named},
                "horizon": settings.horizon,
                "control_horizon": settings.control_horizon,
                "output_weights": problem.output_weights,
                "move_weights": problem.move_weights,
                "input_weights": problem.input_weights,
                "slack_penalty": problem.slack_penalty,
                "lower": point.lower,
                "upper": point.upper,
                "max_move": point.max_move,
                "soft_bounds": self.soft_bounds,
                "equations": operating.equations.as_data(),
                "constants": operating.constants,
                "held": operating.held,
                "algebraic": operating.algebraic,
                "state_bounds": operating.state_bounds,
                "history": operating.history,
                "prediction": self.prediction.as_data(),
                "filtering": self.filtering.as_data(),
                "estimator": self.estimator._asdict(),
                "value_offsets": self.value_offsets,
                "terminal": self.terminal._asdict(),
                "state_spreads": self.region.spreads,
                "algebraic_sizes": point.scale[point.model.span["algebraic"]],
                "input_spans": self.region.spans,
                "unit_moves": np.linalg.norm(self.linear.qp.normals[: len(inputs)], axis=1),
            }
        )
