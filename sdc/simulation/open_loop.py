"""What `controller=None` stands for: a controller that moves nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sdc.simulation.protocol import Feedback, Kernel, Move, OperatingPoint


@dataclass(frozen=True)
class OpenLoop:
    """It is its own law. It keeps a study's set points and sensors, so that its runs are those of the closed loop."""

    kind: ClassVar[str] = "none"
    inputs: ClassVar[tuple[str, ...]] = ()

    sample_time: float
    outputs: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()
    feedforward: tuple[str, ...] = ()

    @property
    def tuning(self) -> dict[str, Any]:
        return {}

    @property
    def periods(self) -> dict[str, int]:
        return {}

    def design(self, point: OperatingPoint, tuning: Mapping[str, float]) -> "OpenLoop":
        return self

    def start(self, runs: int) -> Move:
        return lambda measured, setpoints, inputs: inputs

    def kernel(self) -> Kernel:
        from sdc.simulation.kernels.loop import idle

        return Kernel(idle, np.zeros(0), 0)

    def feedback(self) -> Feedback:
        nothing = np.zeros((0, len(self.outputs) + len(self.sensors)))
        return Feedback(np.zeros((0, 0)), nothing, np.zeros((0, 0)), nothing)
