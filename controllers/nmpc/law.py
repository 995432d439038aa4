"""The nonlinear MPC of one candidate, in the forms that the engines, the stability test and the result need.

It is built on the linear MPC with the same settings, which gives it the filter's noises and the terminal cost, and is
its linearisation. The rest is only worked out for a candidate that is simulated.
"""

from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from controllers.mpc.law import PredictiveLaw, check_growth
from controllers.mpc.specification import Specification
from controllers.nmpc.assembly import TOLERANCE, kernel_of
from controllers.nmpc.dynamics import dynamics_of
from controllers.nmpc.economics import Economics, economics_of
from controllers.nmpc.estimator import estimator_of
from controllers.nmpc.formulation import Discretised, Formulation
from controllers.nmpc.integration import Integration
from controllers.nmpc.operating import Operating, operating_at
from controllers.nmpc.region import Region, region_of
from controllers.nmpc.terminal import terminal_of
from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.linear import stability
from sdc.simulation.protocol import SOLVES, Controller, Feedback, Kernel, Move, OperatingPoint

#: How far an unstable mode may grow over the horizon. The Hessian has the square of that, which leaves four digits.
MOST_GROWTH = 1e6


class NonlinearLaw:
    def __init__(
        self, controller: Controller, settings: Specification, point: OperatingPoint, economic: str | None
    ) -> None:
        check_growth(settings.horizon, point, MOST_GROWTH)
        self._controller = controller
        self._economic = economic
        self._linear = PredictiveLaw(settings, point)
        self._point = point
        self._states = point.states - len(point.lags)

    @cached_property
    def _operating(self) -> Operating:
        return operating_at(self._point, self._linear.settings, self._economic)

    @cached_property
    def _region(self) -> Region:
        return region_of(self._linear, self._operating, self._economic is not None)

    @cached_property
    def _predicting(self) -> Integration:
        operating = self._operating
        dynamics = dynamics_of(
            operating.equations, self._states, range(operating.predicted), range(len(operating.inputs))
        )
        return Integration(dynamics, operating, self._point.sample_time)

    @cached_property
    def _prediction(self) -> Discretised:
        scheme = self._predicting.cheapest(self._region)
        return Discretised(self._predicting.dynamics, scheme, self._predicting.pieces(scheme))

    @cached_property
    def _economics(self) -> Economics:
        if self._economic is None:
            moves = self._linear.problem.control_horizon * len(self._operating.inputs)
            return Economics(np.zeros((moves, moves)), None)
        _, scheme, pieces = self._prediction
        return economics_of(self._linear, self._operating, self._states, scheme.method, pieces)

    def _filtering(self) -> Discretised:
        """A short lag may need a scheme of its own."""
        point = self._point
        operating = self._operating
        read = range(operating.predicted, len(operating.equations.read))
        dynamics = dynamics_of(
            operating.equations, point.states, read, range(len(operating.inputs), len(operating.held))
        )
        integration = Integration(dynamics, operating, point.sample_time)
        scheme = integration.cheapest(self._region) if point.lags else self._prediction.scheme
        return Discretised(dynamics, scheme, integration.pieces(scheme, [steps for _, steps in point.registers]))

    @cached_property
    def formulation(self) -> Formulation:
        with np.errstate(all="ignore"):
            filtering = self._filtering()
            terminal = terminal_of(self._linear, self._operating, self._states)
            if not np.isfinite(terminal.offset).all():
                raise SolverError("The NMPC's terminal cost is not finite. Give terminal_cost=False.", "no controller")
            return Formulation(
                linear=self._linear,
                economic=self._economic,
                operating=self._operating,
                region=self._region,
                prediction=self._prediction,
                filtering=filtering,
                estimator=estimator_of(self._linear, self._operating, filtering.pieces),
                terminal=terminal,
                curvature=self._economics.curvature,
            )

    def kernel(self) -> Kernel:
        return kernel_of(self.formulation)

    def numbers(self) -> dict[str, Any]:
        return self.formulation.numbers()

    def feedback(self) -> Feedback:
        tracking = self._linear.feedback()
        if self._economic is None:
            return tracking
        verdict = stability.analyse(self._point, self._controller, tracking)
        neutral = max(verdict.neutral, _still(verdict)) if self._holds_every_integrator() else verdict.neutral
        return self._economic_feedback or tracking._replace(regulated=(), neutral=neutral)

    def _holds_every_integrator(self) -> bool:
        """Whether each shows in a weighted or a soft-limited variable. An economic cost may then let it float."""
        point = self._point
        settings = self._linear.settings
        weighted = [name for name, weight in settings.output_weights.items() if weight]
        rows = point.rows([*weighted, *settings.output_limits])
        size = self._states
        system = np.vstack([point.A[:size, :size] - np.eye(size), point.C[rows, :size]])
        scale = point.state_scale[:size]
        cleared = stability.without_round_off(system, np.concatenate([scale, point.scale[rows]]), scale)
        return stability.rank(cleared) == size

    @cached_property
    def _economic_feedback(self) -> Feedback | None:
        """The linear law with the economic cost's curvature, if that has a minimum and gives a stable loop."""
        if self._economics.moves is None:
            return None
        law = self._linear.feedback_of(self._economics.moves)
        verdict = stability.analyse(self._point, self._controller, law)
        law = law._replace(regulated=(), neutral=min(_still(verdict), verdict.neutral))
        return law if stability.analyse(self._point, self._controller, law).stable else None

    @property
    def notes(self) -> list[str]:
        """What a result should say of it."""
        if self._economic is None:
            return []
        leaving = (
            f"The economic cost {self._economic!r} may take the runs away from the design's steady state, so price "
            "their means and not the steady values. The stability test and the margins are taken at that state"
        )
        if self._economic_feedback is not None:
            return [f"{leaving}, with that cost's curvature."]
        note = f"{leaving} without that cost, whose curvature drives the loop from there to a bound or a soft limit."
        if not any(self._linear.settings.output_weights.values()):
            note += " With no output weights that leaves no feedback, so the margins say nothing of this controller."
        return [note]

    @property
    def solved_to(self) -> float:
        """How closely a move is solved for, as a share of its input's nominal size."""
        return TOLERANCE * float((self._region.spans / self._point.scale[self._operating.inputs]).max())

    def prediction_errors(self, variables: Array) -> Array:
        """That of integrating one sample from the plant's `variables` at each point, as a share of a state's range."""
        operating = self._operating
        sources = self._point.rows([*self._linear.settings.feedforward, *self._point.loads])
        states = variables[: self._states]
        held = np.vstack([variables[operating.inputs], 0 * variables[operating.inputs], variables[sources]])
        spreads = np.maximum(self._region.spreads[: self._states], np.ptp(states, axis=1))
        return self._predicting.errors(self._prediction.scheme, states, held, spreads)

    def start(self, runs: int) -> Move:
        """A real do-mpc controller, shared by the runs, each with its own memory."""
        return _Replay(*self._standalone, runs)

    @cached_property
    def _standalone(self) -> tuple[Any, Any]:
        """With its memory at the steady state."""
        from controllers.nmpc.standalone import Controller

        controller = Controller(self.numbers())
        return controller, deepcopy(controller.memory)


def _still(verdict: stability.Stability) -> int:
    """The number of modes that neither grow nor die out."""
    return int(np.count_nonzero(np.abs(verdict.eigenvalues - 1) < stability.STILL))


class _Replay:
    """A Move. As in the kernel, a solve that fails holds the inputs and is counted."""

    def __init__(self, controller: Any, memory: Any, runs: int) -> None:
        self._controller = controller
        self._memories = [deepcopy(memory) for _ in range(runs)]
        self.counts = np.zeros((len(SOLVES), runs))

    def __call__(self, measured: Array, setpoints: Array, inputs: Array) -> Array:
        controller = self._controller
        wanted = np.full_like(inputs, np.nan)
        for run in np.flatnonzero(np.isfinite(np.vstack([measured, setpoints, inputs])).all(axis=0)):
            controller.memory = self._memories[run]
            try:
                wanted[:, run] = controller.move(measured[:, run], setpoints[:, run], inputs[:, run])
                failed = controller.memory.lost
            except RuntimeError:
                wanted[:, run] = inputs[:, run]
                failed = True
            unconverged = not (failed or controller.problem.converged)
            self.counts[:, run] += 1, controller.mpc.solver_stats["iter_count"], unconverged, failed
        return wanted
