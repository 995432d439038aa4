"""The MPC's observer, from plain numbers. It runs in every mode, so the estimate is ready when an input returns.

A sample ends with the prediction for the inputs that were commanded. The next one adds the response to whatever was
applied beyond those, whether by an operator on the spot or by a limit downstream. While a sensor is bad the model runs
on uncorrected, since the gain for all sensors need not be stable for some of them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.operation import Operated, opened, usable  # exported with this file


class Observing(Operated):
    """An MPC but for its solver. `estimate` is the state at the last sample, and `state` that predicted for the next.

    `sample` counts the calls. Where a sensor has an interval, start at a sample at which its reading is fresh: the
    filter uses only the readings that are due by that count.
    """

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        steady = np.array([numbers["steady"][name] for name in numbers["inputs"]])
        lower, upper = steady + sides(numbers["input_bounds"])
        limits = (lower, upper, opened(numbers["max_move"], np.inf))
        super().__init__(numbers, [*numbers["sensors"], *numbers["feedforward"]], limits)
        size = len(numbers["transition"])
        self.state = np.zeros(size)
        self.estimate = np.zeros(size)
        self.sample = 0
        self.transition = np.array(numbers["transition"])
        self.response = np.array(numbers["response"])
        self.seen = np.reshape(numbers["seen"], (-1, len(numbers["sensors"]), size))
        self.correction = np.reshape(numbers["correction"], (-1, size, len(numbers["sensors"])))
        self.queued = numbers.get("queued", [])
        self.advance = np.reshape(numbers.get("advance", []), (len(self.seen), len(self.queued), size))

    def step(
        self, measured: Mapping[str, float], setpoints: Mapping[str, float] | None = None, **modes: Any
    ) -> dict[str, float]:
        """Take the readings by name, and return the inputs to apply. `Operated.step` has the other arguments."""
        commands = super().step(measured, setpoints, **modes)
        self.state = self.state + self.response @ self._moved(self.inputs)
        return commands

    def observe(self, readings: np.ndarray, setpoints: np.ndarray, applied: np.ndarray, manual: np.ndarray) -> None:
        if np.isnan(usable(self.state)).any():  # an unstable model has run on uncorrected for too long
            self.state = np.zeros(len(self.state))
        self._correct(self.state + self.response @ self._moved(applied), readings, setpoints)
        self.state = self.transition @ self.estimate

    def _moved(self, inputs: np.ndarray) -> np.ndarray:
        """By how much these inputs differ from those in the state."""
        return inputs - self._steady("inputs") - np.array(self.numbers["applied"]) @ self.state

    def _correct(self, state: np.ndarray, readings: np.ndarray, setpoints: np.ndarray) -> None:
        """A bad set point or feed-forward signal keeps its last good value."""
        sensors = len(self.numbers["sensors"])
        due = self.sample % len(self.seen)
        self.sample += 1
        known = np.array([*(readings[sensors:] - self._steady("feedforward")), *(setpoints - self._steady("outputs"))])
        state[-len(known) :] = np.where(np.isnan(known), state[-len(known) :], known)
        if not np.isnan(readings[:sensors]).any():
            state += self.correction[due] @ (readings[:sensors] - self._steady("sensors") - self.seen[due] @ state)
        state[self.queued] = self.advance[due] @ state
        self.estimate = state

    def _steady(self, group: str) -> np.ndarray:
        return np.array([self.numbers["steady"][name] for name in self.numbers[group]])


def sides(pairs: list[list[float | None]]) -> np.ndarray:
    """The lower bounds and the upper bounds, with an infinity where a side is open."""
    ends = np.array(pairs, float).reshape(-1, 2)
    return np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
