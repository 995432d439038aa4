"""The MPC of one candidate, in the forms that the engines, the stability test and the result need."""

import itertools
import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from controllers.mpc import kernel
from controllers.mpc.condensed import ControlProblem, condense
from controllers.mpc.kalman import kalman_filter
from controllers.mpc.observer import unit_observer
from controllers.mpc.queues import reading_cycle
from controllers.mpc.reduction import reduced
from controllers.mpc.specification import Specification
from controllers.mpc.terminal import terminal_cost, terminal_share
from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.protocol import Feedback, Kernel, Move, OperatingPoint
from sdc.storage.record import plain

#: How far an unstable mode may grow over the horizon. The moves lose as many digits, so this leaves them four.
MOST_GROWTH = 1e12


class PredictiveLaw:
    """Its state is [the operating point's, the estimated disturbances, the queues, the feed-forward, the set points].

    The queues advance just after the correction, and the prediction leaves them alone.
    """

    def __init__(self, settings: Specification, point: OperatingPoint) -> None:
        check_growth(settings.horizon, point, MOST_GROWTH)
        self._states = point.states
        if settings.observer == "kalman":  # the unit observer's covariances are those of the plant's own states
            point = reduced(point, [*settings.measured, *settings.output_limits], settings.horizon)
        self.settings, self.point = settings, point
        inputs, outputs, limited, forward = (
            point.rows(list(names))
            for names in (settings.move_weights, settings.output_weights, settings.output_limits, settings.feedforward)
        )
        readings, fresh, queues = reading_cycle(point, settings.measured)
        if settings.observer == "kalman":
            observer = kalman_filter(settings, point, readings, fresh, queues)
        else:
            observer = unit_observer(settings, point, readings, fresh)
        self.observer = observer
        #: Whether each reading is new, as [sample of the sensors' cycle, sensor].
        self.fresh = fresh
        n, own, effects = point.states, len(point.A), observer.effects
        estimated = slice(own, own + len(observer.decay))
        queued = slice(estimated.stop, observer.gain.shape[1])
        disturbances = slice(queued.stop, queued.stop + len(forward))
        size = disturbances.stop + len(outputs)

        transition, response, applied = np.eye(size), np.zeros((size, len(inputs))), np.eye(len(inputs), size, n)
        transition[:own, : estimated.stop] = np.concatenate([point.A, effects.states], axis=1)
        transition[:own, disturbances] = point.Bd
        transition[estimated, estimated] *= observer.decay
        transition[:own, n : n + len(inputs)] += point.B
        response[:own] = point.B
        variables = np.zeros((len(point.C), size))
        variables[:, : estimated.stop] = np.concatenate([point.C, effects.variables], axis=1)
        variables[:, disturbances] = point.Dd
        #: Both have a first axis for the samples of the sensors' cycle.
        self.seen, self.correction = np.zeros((*fresh.shape, size)), np.zeros((len(fresh), size, fresh.shape[1]))
        self.seen[..., :own], self.seen[..., estimated] = readings[..., :own], effects.readings
        self.seen[..., disturbances] = readings[..., own : own + len(forward)]
        self.correction[:, : queued.stop] = observer.gain
        #: The queues' entries of the state, the sensor of each, and their next values as [sample, entry, state].
        self.queued = queued
        self.queued_sensors = [settings.measured[i] for i in queues.owners] if queues else []
        self.advance = np.zeros((len(fresh), len(self.queued_sensors), size))
        if queues:
            self.seen[:, queues.owners, :own] = 0.0
            self.seen[..., queued] = queues.delivered
            self.advance[..., :own] = queues.taken
            self.advance[..., queued] = queues.kept
        self.steady = point.steady[point.rows(settings.measured) + forward + outputs + inputs]
        self.problem = ControlProblem(
            horizon=settings.horizon,
            control_horizon=settings.control_horizon,
            transition=transition,
            response=response,
            errors=variables[outputs] - np.eye(len(outputs), size, disturbances.stop),
            applied=applied,
            limited=variables[limited],
            output_weights=np.array([*settings.output_weights.values()], float),
            move_weights=np.array([*settings.move_weights.values()], float),
            input_weights=np.array([*settings.input_weights.values()], float),
            slack_penalty=np.array([*settings.slack_penalties.values()], float),
            max_move=point.max_move,
            input_bounds=(np.array([point.lower, point.upper]) - point.steady[inputs]).T,
            soft_bounds=np.array([*settings.output_limits.values()]).reshape(-1, 2) - point.steady[limited, None],
            input_scale=point.scale[inputs],
            soft_scale=point.scale[limited],
            decaying=[own + i for i, decay in enumerate(observer.decay.tolist()) if decay < 1],
        )
        if share := terminal_share(settings, point):
            self.problem = replace(self.problem, terminal=share * terminal_cost(self.problem, own))
        self.qp = condense(self.problem)
        if not np.isfinite(self.qp.free).all():
            raise SolverError(
                "The MPC's problem is not finite. Check that its weights are positive, or shorten its horizon.",
                "no controller",
            )

    @property
    def notes(self) -> list[str]:
        """What a result should say of it."""
        kept = f"The MPC predicts with {self.point.states} states in place of {self._states}, by balanced truncation."
        whole = "The runs, the stability test and the margins use the whole plant."
        return [f"{kept} {whole}"] if self.point.states < self._states else []

    def kernel(self) -> Kernel:
        estimator = kernel.Estimator(self.seen, self.correction, self.queued, self.advance)
        return kernel.pack(self.problem, self.qp, estimator, self.steady, self.point.states)

    def feedback(self) -> Feedback:
        return self.feedback_of(self.qp.free)

    def feedback_of(self, moves: Array) -> Feedback:
        """That of the observer with these planned `moves`, as [move, state]."""
        problem, size = self.problem, self.observer.gain.shape[1]
        correction, gain = self.correction[:, :size], moves[: len(problem.applied), :size]
        kept = np.eye(size) - correction @ self.seen[..., :size]
        predicted = problem.transition[:size, :size] + problem.response[:size] @ gain
        if self.queued_sensors:
            predicted = np.tile(predicted, (len(kept), 1, 1))
            predicted[:, self.queued] = self.advance[..., :size]
        applied = problem.applied[:, :size] + gain
        integrating, regulated = np.flatnonzero(problem.input_weights == 0), np.flatnonzero(problem.output_weights)
        matrices = predicted @ kept, predicted @ correction, applied @ kept, applied @ correction
        A, B, C, D = (each if len(each) > 1 else each[0] for each in matrices)
        return Feedback(A, B, C, D, integrating.tolist(), regulated.tolist())

    def numbers(self) -> dict[str, Any]:
        """What `standalone.Controller` is built from. None stands for an open bound."""
        settings, point = self.settings, self.point
        inputs, outputs = list(settings.move_weights), list(settings.output_weights)
        named = [*settings.measured, *settings.feedforward, *inputs]
        # An estimated disturbance has the size at which it moves some variable by that variable's own.
        effects = np.abs(np.concatenate([self.observer.effects.states, self.observer.effects.readings[0]]))
        effects /= np.concatenate([point.state_scale, point.scale[point.rows(settings.measured)]])[:, None]
        estimated = 1 / np.where(effects.any(axis=0), effects.max(axis=0), 1.0)
        rest = point.rows([*self.queued_sensors, *settings.feedforward, *outputs])
        scale = [point.state_scale, estimated, point.scale[rest]]
        queues = {"queued": list(range(self.queued.start, self.queued.stop)), "advance": self.advance}
        return plain(
            {
                "sample_time": point.sample_time,
                "inputs": inputs,
                "outputs": outputs,
                "sensors": settings.measured,
                "feedforward": settings.feedforward,
                "steady": {name: point.steady[point.index[name]] for name in named},
                "observer": settings.observer,
                "seen": self.seen,
                "correction": self.correction,
                **(queues if self.queued_sensors else {}),
                "state_scale": np.concatenate(scale),
                **asdict(self.problem),
            }
        )

    def start(self, runs: int) -> Move:
        """A real do-mpc controller, shared by the runs, each with its own estimate."""
        from controllers.mpc.standalone import Controller

        controller = Controller(self.numbers())
        states, samples = [controller.state.copy() for _ in range(runs)], itertools.count()

        def move(measured: Array, setpoints: Array, inputs: Array) -> Array:
            wanted = np.full_like(inputs, np.nan)
            sample = next(samples)
            for run in range(runs):
                controller.state, controller.sample = states[run], sample
                try:
                    wanted[:, run] = controller.move(measured[:, run], setpoints[:, run], inputs[:, run])
                except (ValueError, RuntimeError):
                    continue  # NaN ends this run as a failure
                states[run] = controller.state
            return wanted

        return move


def check_growth(horizon: int, point: OperatingPoint, allowed: float) -> None:
    """Fail a candidate in which an unstable mode grows more than `allowed` times over the horizon."""
    if (rate := point.growth * point.sample_time) * horizon > math.log(allowed):
        most = int(math.log(allowed) / rate)
        cure = f"its horizon to at most {most} samples, or its sample time" if most else "its sample time"
        raise SolverError(
            f"The plant is unstable, and grows more than {allowed:.0e} times over the MPC's horizon of {horizon} "
            f"samples, so round-off would decide the moves. Shorten {cure}.",
            "no controller",
        )
