"""The MPC as the user states it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from controllers.mpc.specification import Specification
from controllers.tuning import check_sign, tunable
from sdc import checks, sizes
from sdc.errors import InputError
from sdc.optimize.decisions import Decision

if TYPE_CHECKING:
    from sdc.simulation.protocol import Law, OperatingPoint


@dataclass(frozen=True, kw_only=True)
class MPC:
    """An offset-free linear MPC, built from the plant's linearisation at each candidate's steady state.

    At each sample it minimises, in engineering units,

        Σ output_weight (y − set point)² + Σ move_weight Δu² + Σ input_weight (u − steady u)² + Σ slack_penalty slack²

    within the inputs' bounds and rates. Each weight is a number or a decision.

    sample_time: the time between moves, in the plant's time unit.
    horizon: the samples predicted. control_horizon: the moves planned; the inputs are held after them.
    output_weights: names the controlled variables. move_weights: names the manipulated variables.
    input_weights: pulls inputs back to their steady values, at the price of some offset.
    output_limits: soft {name: (low, high)}, with None for an open side, and one slack for each variable.
    slack_penalty: one number for all of them, or {name: penalty} where their units differ.
    feedforward: the disturbances that are measured. They are taken to stay as they are over the horizon.
    sensors: measured variables beyond the controlled ones, which improve the estimate.
    observer: "kalman" is a Kalman filter designed from the study's own uncertainty and sensors. "unit" has unit
        covariances in variables divided by their steady values, so its tuning depends on their datum.
    disturbance_weight: multiplies the disturbances' variance against the sensors'. More makes the estimate faster,
        and less makes it smoother and the loop more robust. It is a number or a decision.
    terminal_cost: whether the same sum over all time after the horizon is added, as the unconstrained optimum would
        leave it. By default it is, with the Kalman filter, where the plant does not settle within the horizon.

    >>> mpc = MPC(sample_time=0.5, output_weights={"level": 10.0}, move_weights={"valve": 1.0})
    """

    kind: ClassVar[str] = "mpc"

    sample_time: float
    output_weights: Mapping[str, Decision]
    move_weights: Mapping[str, Decision]
    horizon: int = 10
    control_horizon: int = 3
    input_weights: Mapping[str, Decision] = field(default_factory=dict)
    output_limits: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    slack_penalty: float | Mapping[str, float] = 1e3
    feedforward: Sequence[str] = ()
    sensors: Sequence[str] = ()
    observer: str = field(default="kalman", metadata={"first_default": "unit"})
    disturbance_weight: Decision = 1.0
    terminal_cost: bool | None = None

    def __post_init__(self) -> None:
        for kind in ("output", "move", "input"):
            given = checks.mapping(getattr(self, f"{kind}_weights"), f"{kind}_weights=")
            if not given and kind != "input":
                raise InputError(f"{kind}_weights= is empty. Name at least one variable, with its weight.")
            weights = {name: tunable(w, f"{kind}_weight.{name}", zero=kind != "move") for name, w in given.items()}
            checks.set_fields(self, **{f"{kind}_weights": weights})
        for name in self.input_weights:
            checks.known(name, self.move_weights, "moved input", "input_weights=")
        limits = checks.mapping(self.output_limits, "output_limits=")
        checks.known(self.observer, ("kalman", "unit"), "observer", "observer=")
        if self.terminal_cost is not None and not isinstance(self.terminal_cost, bool):
            raise InputError(f"terminal_cost= must be True, False or None, not {self.terminal_cost!r}.")
        checks.set_counts(self, control_horizon=1, horizon=1)
        checks.set_fields(
            self,
            sample_time=checks.positive(self.sample_time, "sample_time="),
            slack_penalty=_penalties(self.slack_penalty, limits),
            disturbance_weight=tunable(self.disturbance_weight, "disturbance_weight"),
            output_limits={n: checks.interval(pair, f"The output limit on {n!r}") for n, pair in limits.items()},
            feedforward=checks.sequence(self.feedforward, "feedforward="),
            sensors=tuple(name for name in checks.sequence(self.sensors, "sensors=") if name not in self.outputs),
        )
        if self.control_horizon > self.horizon:
            raise InputError(
                f"control_horizon= ({self.control_horizon}) exceeds horizon= ({self.horizon}). Shorten the first."
            )
        moves, predicted = self.control_horizon * len(self.inputs), len({*self.outputs, *self.limited, *self.inputs})
        sizes.MOVES.check(moves, "control_horizon= times the inputs")
        sizes.PREDICTIONS.check(
            self.horizon * predicted * moves, "horizon= times the predicted variables, control_horizon= and the inputs"
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        """Its manipulated variables."""
        return tuple(self.move_weights)

    @property
    def outputs(self) -> tuple[str, ...]:
        """Its controlled variables."""
        return tuple(self.output_weights)

    @property
    def limited(self) -> tuple[str, ...]:
        """The variables with soft limits."""
        return tuple(self.output_limits)

    @property
    def tuning(self) -> dict[str, Decision]:
        """Its weights, by their names as decisions."""
        kinds = {"output": self.output_weights, "move": self.move_weights, "input": self.input_weights}
        tuning = {f"{kind}_weight.{name}": w for kind, weights in kinds.items() for name, w in weights.items()}
        return tuning if self.disturbance_weight == 1 else tuning | {"disturbance_weight": self.disturbance_weight}

    @property
    def _queues_readings(self) -> bool:
        """The unit observer gives each past value a variance of its own, so it needs them all."""
        return self.observer == "kalman"

    def design(self, point: "OperatingPoint", tuning: Mapping[str, float]) -> "Law":
        """Build the control law for one candidate."""
        specification = self._specification(point, tuning)
        from controllers.mpc.law import PredictiveLaw

        return PredictiveLaw(specification, point)

    def _specification(self, point: "OperatingPoint", tuning: Mapping[str, float]) -> Specification:
        """The settings with a candidate's numbers, once those are checked."""
        states = len(point.A) + sum(each.timetable.length for each in point.transits.values())
        sizes.MPC_STATES.check(states, "With one for each value in a delay, the number of the MPC's states")
        for name, delay in zip(self.inputs, point.delays, strict=True):
            if delay >= (1 - 1e-9) * self.horizon * self.sample_time:
                raise InputError(
                    f"The MPC's horizon ({self.horizon} samples of {self.sample_time:g}) ends before a move of "
                    f"{name!r} is felt, after its dead time of {delay:g}. Lengthen the horizon or the sample time."
                )
        for name in self.tuning:
            check_sign(tuning[name], name, zero=name.startswith(("output_weight.", "input_weight.")))
        penalty = self.slack_penalty
        return Specification(
            horizon=self.horizon,
            control_horizon=self.control_horizon,
            output_weights={name: tuning[f"output_weight.{name}"] for name in self.outputs},
            move_weights={name: tuning[f"move_weight.{name}"] for name in self.inputs},
            input_weights={name: tuning.get(f"input_weight.{name}", 0.0) for name in self.inputs},
            output_limits=self.output_limits,
            slack_penalties={n: penalty[n] if isinstance(penalty, Mapping) else penalty for n in self.limited},
            feedforward=self.feedforward,
            sensors=self.sensors,
            observer=self.observer,
            disturbance_weight=tuning["disturbance_weight"] if self.disturbance_weight != 1 else 1.0,
            terminal_cost=self.terminal_cost,
        )


def _penalties(given: Any, limited: Collection[str]) -> float | dict[str, float]:
    if not isinstance(given, Mapping):
        return checks.positive(given, "slack_penalty=")
    for name in given:
        checks.known(name, limited, "soft-limited variable", "slack_penalty=")
    if missing := [name for name in limited if name not in given]:
        raise InputError(f"slack_penalty= leaves out {missing[0]!r}. Give a penalty for each of the output_limits.")
    return {name: checks.positive(penalty, f"The slack penalty of {name!r}") for name, penalty in given.items()}
