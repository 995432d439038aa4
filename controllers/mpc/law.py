"""The MPC of one candidate, in the forms that the engines, the stability test and the result need."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from controllers.mpc import kernel
from controllers.mpc.condensed import Problem, condense
from controllers.mpc.observer import observer
from controllers.mpc.settings import MPC
from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.protocol import Feedback, Kernel, Move, OperatingPoint
from sdc.storage.record import plain


class PredictiveLaw:
    """Its state is [the operating point's state, the offsets, the feed-forward, the set points], in deviations."""

    def __init__(self, settings: MPC, point: OperatingPoint, tuning: Mapping[str, float]) -> None:
        self.settings, self.point = settings, point
        inputs, outputs, limited = (
            point.rows(names) for names in (settings.inputs, settings.outputs, settings.limited)
        )
        sensors, forward = outputs + point.rows(settings.sensors), point.rows(settings.feedforward)
        n, own = point.states, len(point.A)
        offsets = slice(own, own + len(sensors))
        disturbances = slice(offsets.stop, offsets.stop + len(forward))
        size = disturbances.stop + len(outputs)
        on_states, on_variables, gain = observer(point, sensors, inputs)

        transition, response, applied = np.eye(size), np.zeros((size, len(inputs))), np.eye(len(inputs), size, n)
        transition[:own, :own], transition[:n, offsets], transition[:own, disturbances] = point.A, on_states, point.Bd
        transition[:own, n : n + len(inputs)] += point.B
        response[:own] = point.B
        variables = np.concatenate([point.C, on_variables, point.Dd, np.zeros((len(point.C), len(outputs)))], axis=1)
        self.correction = np.zeros((size, len(sensors)))
        self.correction[:n], self.correction[offsets] = gain[:n], gain[n:]
        self.seen = variables[sensors]
        self.steady = point.steady[sensors + forward + outputs + inputs]
        self.problem = Problem(
            horizon=settings.horizon,
            control_horizon=settings.control_horizon,
            transition=transition,
            response=response,
            errors=variables[outputs] - np.eye(len(outputs), size, disturbances.stop),
            applied=applied,
            limited=variables[limited],
            output_weights=np.array([tuning[f"output_weight.{name}"] for name in settings.outputs]),
            move_weights=np.array([tuning[f"move_weight.{name}"] for name in settings.inputs]),
            input_weights=np.array([tuning.get(f"input_weight.{name}", 0.0) for name in settings.inputs]),
            slack_penalty=settings.slack_penalty,
            max_move=point.max_move,
            input_bounds=(np.array([point.lower, point.upper]) - point.steady[inputs]).T,
            soft_bounds=np.array([*settings.output_limits.values()]).reshape(-1, 2) - point.steady[limited, None],
            input_scale=point.scale[inputs],
            soft_scale=point.scale[limited],
        )
        self.qp = condense(self.problem)
        if not np.isfinite(self.qp.free).all():
            raise SolverError(
                "The MPC's problem is not finite. Check that its weights are positive, or shorten its horizon.",
                "no controller",
            )

    def kernel(self) -> Kernel:
        return kernel.pack(self.problem, self.qp, self.correction, self.seen, self.steady, self.point.states)

    def feedback(self) -> Feedback:
        problem, size = self.problem, len(self.point.A) + len(self.seen)
        correction, gain = self.correction[:size], self.qp.free[: len(problem.applied), :size]
        kept = np.eye(size) - correction @ self.seen[:, :size]
        predicted = problem.transition[:size, :size] + problem.response[:size] @ gain
        applied = problem.applied[:, :size] + gain
        integrating, regulated = np.flatnonzero(problem.input_weights == 0), np.flatnonzero(problem.output_weights)
        matrices = predicted @ kept, predicted @ correction, applied @ kept, applied @ correction
        return Feedback(*matrices, integrating.tolist(), regulated.tolist())

    def numbers(self) -> dict[str, Any]:
        """What `standalone.Controller` is built from. None stands for an open bound."""
        settings, point = self.settings, self.point
        measured = [*settings.outputs, *settings.sensors, *settings.feedforward]
        known = point.scale[point.rows([*settings.feedforward, *settings.outputs])]
        scale = [point.scale[: point.states], point.held() @ self.problem.input_scale, np.ones(len(self.seen)), known]
        return plain(
            {
                "sample_time": settings.sample_time,
                "inputs": settings.inputs,
                "outputs": settings.outputs,
                "sensors": measured[: len(self.seen)],
                "feedforward": settings.feedforward,
                "steady": {name: point.steady[point.index[name]] for name in [*measured, *settings.inputs]},
                "seen": self.seen,
                "correction": self.correction,
                "state_scale": np.concatenate(scale),
                **asdict(self.problem),
            }
        )

    def start(self, runs: int) -> Move:
        """A real do-mpc controller, shared by the runs, each with its own estimate."""
        from controllers.mpc.standalone import Controller

        controller = Controller(self.numbers())
        states = [controller.state.copy() for _ in range(runs)]

        def move(measured: Array, setpoints: Array, inputs: Array) -> Array:
            wanted = np.full_like(inputs, np.nan)
            for run in range(runs):
                controller.state = states[run]
                try:
                    wanted[:, run] = controller.move(measured[:, run], setpoints[:, run], inputs[:, run])
                except (ValueError, RuntimeError):
                    continue  # NaN ends this run as a failure
                states[run] = controller.state
            return wanted

        return move
