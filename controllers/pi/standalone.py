"""PI loops in velocity form, built from plain numbers. Each gain carries its sign."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class Controller:
    """Call `step` once in each sample time."""

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        self.numbers = numbers
        self.errors = np.zeros(len(numbers["inputs"]))
        self.inputs = np.array([numbers["steady"][name] for name in numbers["inputs"]])

    def step(self, measured: Mapping[str, float], setpoints: Mapping[str, float] | None = None) -> dict[str, float]:
        """Take the controlled outputs by name, and return the inputs to apply."""
        outputs, targets = self.numbers["outputs"], {**self.numbers["steady"], **(setpoints or {})}
        readings = np.array([[values[name] for name in outputs] for values in (measured, targets)], float)
        if not np.isfinite(readings).all():
            raise ValueError("A measurement or set point is not finite.")
        self.inputs = self.move(readings[0], readings[1], self.inputs)
        return dict(zip(self.numbers["inputs"], self.inputs.tolist(), strict=True))

    def move(self, measured: np.ndarray, setpoints: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The same on arrays. Starting from the inputs last applied is what prevents wind-up."""
        numbers, errors = self.numbers, setpoints - measured
        move = numbers["gains"] * (errors - self.errors + errors * numbers["sample_time"] / numbers["integral_times"])
        self.errors = errors
        most = self._limit("max_move", np.inf)
        return np.clip(inputs + np.clip(move, -most, most), self._limit("lower", -np.inf), self._limit("upper", np.inf))

    def _limit(self, name: str, open_side: float) -> np.ndarray:
        return np.array([open_side if value is None else value for value in self.numbers[name]])
