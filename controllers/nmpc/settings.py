"""The nonlinear MPC as the user states it, and the plants that it refuses."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from controllers.mpc.settings import MPC
from sdc import checks, sizes
from sdc.errors import InputError, SolverError
from sdc.optimize.decisions import Decision

if TYPE_CHECKING:
    import casadi as ca

    from sdc.model.equations import Model
    from sdc.simulation.protocol import Law, OperatingPoint


@dataclass(frozen=True, kw_only=True)
class NMPC(MPC):
    """An offset-free MPC that predicts with the plant's own equations, and estimates with an extended Kalman filter.

    It minimises the same sum as `MPC`, and on a linear plant it makes the same moves. Its model has the design's
    nominal parameters, and never a run's own.

    sample_time, horizon, control_horizon, output_weights, move_weights, input_weights, output_limits, slack_penalty,
        feedforward, sensors, disturbance_weight, terminal_cost: as for `MPC`.
    economic: the name of an output of the plant that is added to the cost at each predicted sample, such as a loss in
        money. It pulls the plant away from its set points. With it, `output_weights` may be left out, which gives
        each of the `sensors` a weight of zero.

    >>> nmpc = NMPC(sample_time=0.5, output_weights={"level": 10.0}, move_weights={"valve": 1.0}, economic="pumping")
    """

    kind: ClassVar[str] = "nmpc"
    observer: ClassVar[str] = "kalman"  # type: ignore[misc]  # which makes it no argument
    _iterates: ClassVar[bool] = True

    output_weights: Mapping[str, Decision] = field(default_factory=dict)
    economic: str | None = None

    def __post_init__(self) -> None:
        if self.economic is not None and not (isinstance(self.economic, str) and self.economic):
            raise InputError(
                f"economic= takes the name of one output of the plant, not {self.economic!r}. Declare the cost with "
                "plant.output('loss', ...), and give economic='loss'."
            )
        if self.economic and not checks.mapping(self.output_weights, "output_weights="):
            if not (measured := checks.sequence(self.sensors, "sensors=")):
                raise InputError("The NMPC measures nothing. Name a variable in output_weights= or in sensors=.")
            checks.set_fields(self, output_weights=dict.fromkeys(measured, 0.0))
        super().__post_init__()
        sizes.NMPC_HORIZON.check(self.horizon, "horizon= of an NMPC")
        sizes.NMPC_MOVES.check(self.control_horizon * len(self.inputs), "control_horizon= times the inputs of an NMPC")

    def check_plant(self, model: "Model") -> None:
        """Refuse a plant that it cannot predict."""
        if self.economic is not None:
            _check_economic(self.economic, model)
        _check_dead_times(model)
        plant = f"of the plant {model.name!r} under an NMPC"
        sizes.NMPC_STATES.check(len(model.names("state")), f"The number of states {plant}")
        sizes.NMPC_ALGEBRAICS.check(len(model.names("algebraic")), f"The number of algebraic variables {plant}")
        from controllers.nmpc.equations import needed

        names = [*self.outputs, *self.sensors, *self.limited, self.economic]
        function = needed(model, [model.index[name] for name in names if name in model.index])
        _check_derivatives(function, model)
        sizes.NMPC_OPERATIONS.check(function.n_instructions(), f"The number of operations in the equations {plant}")

    def design(self, point: "OperatingPoint", tuning: Mapping[str, float]) -> "Law":
        """Build the control law for one candidate."""
        assert point.model is not None
        _check_dead_times(point.model)
        sizes.NMPC_STATES.check(point.states, "With one for each sensor's lag, the number of an NMPC's states")
        queued = sum(each.timetable.length for each in point.transits.values())
        estimated = len(point.A) - point.past_inputs + queued
        sizes.NMPC_ESTIMATES.check(
            estimated, "With one for each value in a sensor's delay, the number of an NMPC's estimates"
        )
        if point.dead_zones:
            raise SolverError(
                f"The plant rests in a dead zone of {point.dead_zones[0]!r}, where its equations have no slope for an "
                "NMPC to follow. State a valve's play as input(backlash=), move the steady state out of the zone, or "
                "use MPC.",
                "no controller",
            )
        specification = self._specification(point, tuning)
        from controllers.nmpc.law import NonlinearLaw

        return NonlinearLaw(self, specification, point, self.economic)


def _check_economic(name: str, model: "Model") -> None:
    outputs = model.names("output")
    if name in outputs:
        return
    if name not in model.index and outputs:
        checks.known(name, outputs, "output", "economic=")
    declared = f"is declared by plant.{model.variable(name).role}()" if name in model.index else "is not declared"
    raise InputError(
        f"economic= takes an output of the plant, and {name!r} {declared}. Declare the cost with "
        "plant.output('loss', ...), and give economic='loss'."
    )


def _check_dead_times(model: "Model") -> None:
    if model.dead_times is not None:
        raise InputError(
            f"An NMPC takes dead time only on its sensors, and on its own inputs in whole steps. The plant "
            f"{model.name!r} has another: {model.dead_times.labels[0]}. Make it the delay= of a moved input and a "
            "multiple of step=, model it as a chain of lags, or use MPC."
        )


def _check_derivatives(function: "ca.Function", model: "Model") -> None:
    import casadi as ca

    needs = (
        f"An NMPC needs the derivatives of the equations, and the plant {model.name!r} is a model without derivatives"
    )
    if model.programs:
        raise InputError(
            f"{needs}: it is an FMU. Use MPC, or write its equations with sdc.Plant or import them from Modelica."
        )
    for k in range(function.n_instructions()):
        if function.instruction_id(k) == ca.OP_CALL:
            called = function.instructions_sx()[k].which_function().name()
            raise InputError(
                f"{needs}: it calls {called!r}, which is opaque, as a callback or a spline is. Write that part with "
                "arithmetic and plant.table(), or use MPC."
            )
