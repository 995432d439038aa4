"""What joins a plant to its controller: checked when a study is made, and described in its result."""

from collections.abc import Mapping
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.model.equations import Model, Role
from sdc.simulation import protocol
from sdc.simulation.closed_loop import ClosedLoop, check_wiring
from sdc.simulation.open_loop import OpenLoop
from sdc.simulation.sensors import Sensor, as_sensor

MEASURABLE: tuple[Role, ...] = ("state", "algebraic", "output", "disturbance")


def wired(
    model: Model,
    controller: Any,
    setpoints: Mapping[str, Any],
    sensors: Mapping[str, Any],
    measurement_noise: Mapping[str, Any],
    step: float,
) -> tuple[protocol.Controller, dict[str, Sensor]]:
    """The controller, with a stand-in for None, and the sensors that either argument gives."""
    if both := [name for name in sensors if name in measurement_noise]:
        raise InputError(
            f"{both[0]!r} is in both sensors= and measurement_noise=. Give its noise once, as sdc.Sensor(noise=...)."
        )
    if controller is None:
        controller = _open_loop(model, setpoints, {"sensors=": sensors, "measurement_noise=": measurement_noise}, step)
    elif isinstance(controller, protocol.Controller) and not isinstance(controller, type):
        getattr(controller, "check_plant", lambda _: None)(model)
    controller = check_wiring(model, controller)
    for name in setpoints:
        checks.known(name, controller.outputs, "controlled variable", "setpoints=")
    read = protocol.measured(controller)
    for name in measurement_noise:
        checks.known(name, read, "measured variable", "measurement_noise=")
    for name in sensors:
        model.variable(name, "sensors=", MEASURABLE)
        if name not in read:
            raise InputError(
                f"The controller does not read {name!r}, so its entry in sensors= would have no effect. Remove it, or "
                f"have the controller measure it. It reads {', '.join(read)}."
            )
    given = {**measurement_noise, **sensors}
    return controller, {name: as_sensor(each, f"The measurement noise of {name!r}") for name, each in given.items()}


def _open_loop(
    model: Model, setpoints: Mapping[str, Any], arguments: Mapping[str, Mapping[str, Any]], step: float
) -> OpenLoop:
    for name in setpoints:
        model.variable(name, "setpoints=", MEASURABLE[:-1])
    read = [model.variable(name, where, MEASURABLE).name for where, names in arguments.items() for name in names]
    loads = model.names("disturbance")
    others = tuple(name for name in read if name not in loads and name not in setpoints)
    return OpenLoop(step, tuple(setpoints), others, tuple(name for name in read if name in loads))


def described(loop: ClosedLoop, law: Any, point: protocol.OperatingPoint) -> dict[str, Any]:
    """A tuned controller as plain data. Its `settings` are those of its attributes that are single values."""
    controller = loop.controller
    bounds = zip(point.lower.tolist(), point.upper.tolist(), strict=True)
    given = getattr(controller, "__dict__", {})
    hidden = {"sample_time", "kind", *controller.tuning}
    return {
        "kind": getattr(controller, "kind", type(controller).__name__),
        "sample_time": controller.sample_time,
        **{group: protocol.listed(controller, group) for group in ("inputs", "outputs", "sensors", "feedforward")},
        "bounds": dict(zip(controller.inputs, bounds, strict=True)),
        "numbers": law.numbers() if hasattr(law, "numbers") else None,
        "settings": {
            name: value
            for name, value in given.items()
            if isinstance(value, int | float | str) and name not in hidden and not name.startswith("_")
        },
        "loops": law.pairings() if hasattr(law, "pairings") else None,
    }


def tuning_units(loop: ClosedLoop) -> dict[str, str]:
    """The units of its tuning, where the controller states them."""
    model, controller = loop.model, loop.controller
    return controller.tuning_units(model.units, model.time_unit) if hasattr(controller, "tuning_units") else {}
