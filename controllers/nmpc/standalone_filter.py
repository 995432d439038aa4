"""The exported NMPC's extended Kalman filter.

The estimate holds the states, the estimated disturbances, and the sensors' past values. At each sample an entry is
either a result of the equations, or a copy of the entry that `origins` names.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.nmpc.standalone_model import Sample, column  # exported with this file
from controllers.operation import opened  # exported with this file

#: In the estimator's `readings`: the sensor has no new reading, or it shows the equations' value now.
STALE = -2
DIRECT = -1


@dataclass
class Memory:
    """All that lasts from one sample to the next. `inputs` are the past ones, from the last back, as [age, input].

    `lost` is whether the filter had to give up its estimate, or a part of it, in the last sample.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    inputs: np.ndarray
    forward: np.ndarray
    setpoints: np.ndarray
    algebraic: np.ndarray
    sample: int = 0
    plan: np.ndarray | None = None
    lost: bool = False


class Implicit:
    """Some results of a `Sample` with their Jacobian by the estimate, once its unknowns are solved for."""

    def __init__(self, sample: Sample, results: ca.SX, estimate: ca.SX, given: list[ca.SX]) -> None:
        z = ca.vertcat(*sample.unknown)
        residuals = ca.vertcat(*sample.residuals)
        self._count = len(sample.unknown)
        arguments = [z, estimate, *given]
        self._algebra = ca.Function("algebra", arguments, [residuals, ca.jacobian(residuals, z)])
        slopes = [ca.jacobian(results, estimate), ca.jacobian(results, z), ca.jacobian(residuals, estimate)]
        self._results = ca.Function("results", arguments, [results, *slopes])

    def __call__(self, memory: Memory) -> tuple[np.ndarray, np.ndarray]:
        """NaN where Newton's method fails. It starts from the memory's algebraic variables, and updates those."""
        arguments = memory.estimate, memory.inputs, memory.forward
        z = np.tile(memory.algebraic, self._count)
        if z.size:
            z = self._root(z, arguments)
        values, jacobian, by_z, of_residuals = (each.full() for each in self._results(z, *arguments))
        if z.size and np.isfinite(z).all():
            memory.algebraic = z[-len(memory.algebraic) :]
            jacobian = jacobian - by_z @ np.linalg.solve(self._algebra(z, *arguments)[1].full(), of_residuals)
        return values[:, 0], jacobian

    def _root(self, z: np.ndarray, arguments: tuple[np.ndarray, ...]) -> np.ndarray:
        """Each step is halved until the one after it would be shorter."""
        for _ in range(200):
            residuals, jacobian = (each.full() for each in self._algebra(z, *arguments))
            if not (np.isfinite(jacobian).all() and np.linalg.slogdet(jacobian)[0]):
                break
            step = -np.linalg.solve(jacobian, residuals)[:, 0]
            if np.abs(step).max() < 1e-10 * (1 + np.abs(z).max()):
                return z + step
            for share in 0.5 ** np.arange(20):
                following = np.linalg.solve(jacobian, self._algebra(z + share * step, *arguments)[0].full())
                if np.linalg.norm(following) < np.linalg.norm(step):
                    break
            z = z + share * step
        return z * np.nan


class Filter:
    """The extended Kalman filter.

    A prediction that is not finite is tried once more without the estimated disturbances. Where that or a reading
    still fails, the filter starts again from the steady state.
    """

    def __init__(self, numbers: Mapping[str, Any], equations: ca.Function) -> None:
        self.numbers = numbers
        self.design = {name: np.array(table) for name, table in numbers["estimator"].items()}
        self.states = numbers["filtering"]["states"]
        self.disturbances = slice(self.states, self.states + self.design["causes"].shape[1])
        estimate = ca.SX.sym("estimate", len(self.design["start"]))
        inputs = ca.SX.sym("inputs", numbers["history"], len(numbers["inputs"]))
        forward = ca.SX.sym("forward", len(numbers["feedforward"]))
        disturbances = estimate[self.disturbances]
        nominal = numbers["held"][len(numbers["inputs"]) :]
        nominal[len(numbers["inputs"]) : len(numbers["inputs"]) + forward.numel()] = forward.elements()
        causes = column(nominal) + ca.DM(self.design["causes"]) @ disturbances
        self.causes = ca.Function("causes", [disturbances, forward], [causes])

        def held(ages: list[int]) -> ca.SX:
            return ca.vertcat(*(inputs[age, i] for i, age in enumerate(ages)), causes)

        sample = Sample(numbers, equations, "filtering")
        sensors = slice(len(numbers["value_offsets"]), len(numbers["value_offsets"]) + len(numbers["sensors"]))
        last_ages = sample.pieces[-1]["ages"]
        ends = [(estimate[: self.states], held([age + 1 for age in last_ages]))]
        for piece in sample.pieces:
            ends.append((sample.after(piece, ends[-1][0], held(piece["ages"])), held(piece["ages"])))
        taps = [sample.variables(*ends[end])[sensors.stop + i] for i, end in enumerate(numbers["estimator"]["taps"])]
        self._step = Implicit(sample, ca.vertcat(ends[-1][0], *taps), estimate, [inputs, forward])

        sample = Sample(numbers, equations, "filtering")
        shown = column(sample.variables(estimate[: self.states], held(last_ages))[sensors])
        self._read = Implicit(sample, shown, estimate, [inputs, forward])

    def at_rest(self) -> Memory:
        numbers = self.numbers
        inputs, forward, setpoints = (
            np.array([numbers["steady"][name] for name in numbers[group]], float)
            for group in ("inputs", "feedforward", "outputs")
        )
        past = np.tile(inputs, (numbers["history"], 1))
        algebraic = np.zeros(len(numbers["algebraic"]))
        return Memory(self.design["start"], self.design["covariance"], past, forward, setpoints, algebraic)

    def predict(self, memory: Memory) -> None:
        """Over the last sample."""
        design = self.design
        origins = design["origins"][(memory.sample - 1) % len(design["origins"])]
        results, jacobian = self._step(memory)
        if not _all_finite(results, jacobian):
            memory.lost = True
            memory.estimate = memory.estimate.copy()
            memory.estimate[self.disturbances] = 0.0
            results, jacobian = self._step(memory)
        transition = design["factors"][:, None] * np.eye(len(origins))[origins.clip(0)]
        estimate = transition @ memory.estimate
        estimate[origins < 0] = results[-1 - origins[origins < 0]]
        transition[origins < 0] = jacobian[-1 - origins[origins < 0]]
        self._accept(memory, estimate, transition @ memory.covariance @ transition.T + design["process"])

    def correct(self, memory: Memory, readings: np.ndarray) -> None:
        """By the readings that are due and good, one at a time."""
        design = self.design
        values, jacobian = self._read(memory)
        if not _all_finite(values, jacobian):
            self._restart(memory)
            values, jacobian = self._read(memory)
        estimate = memory.estimate
        covariance = memory.covariance
        for i, shown in enumerate(design["readings"][memory.sample % len(design["readings"])]):
            if shown == STALE or np.isnan(readings[i]):
                continue
            slopes = jacobian[i].copy() if shown == DIRECT else np.eye(len(estimate))[shown]
            expected = values[i] + slopes @ (estimate - memory.estimate) if shown == DIRECT else estimate[shown]
            expected += design["offsets"][i] @ estimate[self.disturbances]
            slopes[self.disturbances] += design["offsets"][i]
            reach = covariance @ slopes
            gain = reach / (slopes @ reach + design["noise"][i])
            estimate = estimate + gain * (readings[i] - expected)
            covariance = covariance - np.outer(gain, reach)
        lower, upper = self.numbers["state_bounds"]
        states = estimate[: self.states].clip(opened(lower, -np.inf), opened(upper, np.inf))
        self._accept(memory, np.concatenate([states, estimate[self.states :]]), covariance)

    def _accept(self, memory: Memory, estimate: np.ndarray, covariance: np.ndarray) -> None:
        if _all_finite(estimate, covariance):
            memory.estimate = estimate
            memory.covariance = (covariance + covariance.T) / 2
        else:
            self._restart(memory)

    def _restart(self, memory: Memory) -> None:
        memory.lost = True
        memory.estimate = self.design["start"]
        memory.covariance = self.design["covariance"]
        memory.algebraic = np.zeros(len(memory.algebraic))


def _all_finite(*arrays: np.ndarray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)
