"""The PI loops of one candidate."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.pi.settings import PI
from controllers.pi.standalone import Controller
from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.compiled.cache import kernel
from sdc.simulation.compiled.vectors import add, assign
from sdc.simulation.loop import MOVE
from sdc.simulation.protocol import Feedback, Kernel, Move, OperatingPoint
from sdc.storage.record import plain


class LoopsLaw:
    def __init__(self, settings: PI, point: OperatingPoint, tuning: Mapping[str, float]) -> None:
        self.settings, self.point = settings, point
        self.gains = _signs(settings, point) * [tuning[f"gain.{name}"] for name in settings.inputs]
        self.integral_times = np.array([tuning[f"integral_time.{name}"] for name in settings.inputs])
        self._on_error = self.gains * (1 + settings.sample_time / self.integral_times)

    def kernel(self) -> Kernel:
        return Kernel(_move, np.concatenate([self._on_error, self.gains]), len(self.gains))

    def feedback(self) -> Feedback:
        """Its state is each loop's integral."""
        identity, loops = np.eye(len(self.gains)), range(len(self.gains))
        return Feedback(
            identity, np.diag(self.gains - self._on_error), identity, np.diag(-self._on_error), loops, loops
        )

    def numbers(self) -> dict[str, Any]:
        """What `standalone.Controller` is built from. None stands for an open bound."""
        settings, point = self.settings, self.point
        return plain(
            {
                "sample_time": settings.sample_time,
                "inputs": settings.inputs,
                "outputs": settings.outputs,
                "steady": {name: point.steady[point.index[name]] for name in [*settings.outputs, *settings.inputs]},
                "gains": self.gains,
                "integral_times": self.integral_times,
                "max_move": point.max_move,
                "lower": point.lower,
                "upper": point.upper,
            }
        )

    def start(self, runs: int) -> Move:
        controller = Controller(self.numbers())
        return lambda measured, setpoints, inputs: controller.move(measured.T, setpoints.T, inputs.T).T


def _signs(settings: PI, point: OperatingPoint) -> Array:
    """The sign of each loop's gain, which integral action must match.

    It is read just above zero frequency, where an integrator has one too. A plant with an odd number of unstable
    real poles needs the opposite sign, so the gain is multiplied by the characteristic polynomial's sign.
    """
    resolvent = (1 + 1e-9) * np.eye(len(point.A)) - point.A
    outputs, inputs = point.rows(settings.outputs), point.rows(settings.inputs)
    gains = np.diag(point.C[outputs] @ np.linalg.solve(resolvent, point.B))
    if (dead := np.abs(gains) * point.scale[inputs] <= 1e-14 * point.scale[outputs]).any():
        loop = settings.loops[int(dead.argmax())]
        raise SolverError(
            f"{loop.input!r} has no effect on {loop.output!r} at this operating point. Pair the loops differently.",
            "loop without gain",
        )
    return np.sign(gains) * [_parity(point, i, row) for i, row in enumerate(outputs)]


def _parity(point: OperatingPoint, column: int, row: int) -> float:
    """The characteristic polynomial's sign at zero frequency, over the states that lie between input and output."""
    linked = np.linalg.matrix_power((point.A != 0) | np.eye(len(point.A), dtype=bool), len(point.A))
    within = (linked @ (point.B[:, column] != 0)) & ((point.C[row] != 0) @ linked)
    return float(np.linalg.slogdet((1 + 1e-9) * np.eye(within.sum()) - point.A[np.ix_(within, within)])[0])


@kernel(MOVE)
def _move(
    gains: Array, errors: Array, measured: Array, setpoints: Array, inputs: Array, wanted: Array, runs: int
) -> None:
    for i in range(len(inputs)):
        assign(wanted, i, inputs, i, 0.0)
        add(wanted, i, errors, i, -gains[len(inputs) + i])
        assign(errors, i, setpoints, i, 0.0)
        add(errors, i, measured, i, -1.0)
        add(wanted, i, errors, i, gains[i])
