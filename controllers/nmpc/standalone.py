"""A nonlinear MPC with an extended Kalman filter, built on do-mpc from plain numbers."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from controllers.nmpc.standalone_filter import Filter  # exported with this file
from controllers.nmpc.standalone_model import rebuild  # exported with this file
from controllers.nmpc.standalone_problem import Problem  # exported with this file
from controllers.operation import Operated, opened  # exported with this file


class Controller(Operated):
    """Call `step` once in each sample time. `mpc` is the do_mpc.controller.MPC.

    Where a sensor has an interval, start at a sample at which its reading is fresh: the filter counts the samples, and
    uses only the readings that are due.
    """

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        limits = (
            opened(numbers["lower"], -np.inf),
            opened(numbers["upper"], np.inf),
            opened(numbers["max_move"], np.inf),
        )
        super().__init__(numbers, [*numbers["sensors"], *numbers["feedforward"]], limits)
        equations = rebuild(numbers["equations"])
        self.filter = Filter(numbers, equations)
        self.memory = self.filter.at_rest()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about how do-mpc calls it
            self.problem = Problem(numbers, equations, limits)
        self.mpc = self.problem.mpc

    def move(self, measured: np.ndarray, setpoints: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """One sample on arrays, given the inputs last applied. Raises RuntimeError if the solve fails."""
        self.observe(measured, setpoints, inputs, np.zeros(len(inputs), bool))
        return self.decide(inputs, np.full(len(inputs), np.nan))

    def observe(self, readings: np.ndarray, setpoints: np.ndarray, applied: np.ndarray, manual: np.ndarray) -> None:
        memory = self.memory
        sensors = len(self.numbers["sensors"])
        memory.inputs = np.vstack([applied, memory.inputs[:-1]])
        memory.setpoints = np.where(np.isnan(setpoints), memory.setpoints, setpoints)
        memory.lost = False
        with np.errstate(all="ignore"):
            if memory.sample:
                self.filter.predict(memory)
            memory.forward = np.where(np.isnan(readings[sensors:]), memory.forward, readings[sensors:])
            self.filter.correct(memory, readings[:sensors])
        memory.sample += 1

    def decide(self, applied: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        lower, upper, _ = self.limits
        return np.clip(applied + self.problem.solve(self.memory, self.filter, fixed), lower, upper)
