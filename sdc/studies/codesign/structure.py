"""Control structures as users state them, and what each takes of a study's arguments.

A study with one controller has one structure, whose name is None and which takes everything. Among named ones, each
takes the sensors that it reads and the set points of the variables that it controls.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sdc import checks
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.optimize.decisions import Choice, Decision, Free, checked
from sdc.optimize.space import Space
from sdc.simulation import protocol
from sdc.simulation.sensors import Sensor
from sdc.simulation.statistics.definitions import IAE
from sdc.sizes import ALTERNATIVES
from sdc.studies.codesign.operating_case import own_name, prefixed
from sdc.studies.codesign.wiring import MEASURABLE, wired
from sdc.studies.objective import Pricing

#: The decision that names the structure, and the cost term of the sensors.
CONTROLLER, SENSORS = "controller", "sensors"


@dataclass(frozen=True)
class Structure:
    """One controller, with its own entries of `sensors=` and of `measurement_noise=`.

    `price` is that of the sensors that it reads, or None if no sensor of the study has a cost.
    """

    name: str | None
    controller: protocol.Controller | None
    tuning: Mapping[str, Decision]
    sensors: Mapping[str, Any]
    noise: Mapping[str, Any]
    price: float | None

    def decisions(self, sizes: Mapping[str, Decision]) -> dict[str, Decision]:
        """All that is decided under it. Its own name is a fixed decision, which costs can read."""
        named: dict[str, Decision] = {} if self.name is None else {CONTROLLER: self.name}
        return {**named, **sizes, **self.tuning}

    def own_per_case(self, sizes: Mapping[str, Decision], per_case: Sequence[str]) -> list[str]:
        """Those of the study's `per_case` decisions that are free under it."""
        decisions = self.decisions(sizes)
        return [name for name in per_case if isinstance(decisions.get(name), Free)]

    def keys(self, sizes: Mapping[str, Decision], per_case: Sequence[str], case: str | None) -> dict[str, str]:
        """For each of its decisions, the study's name for that in a case."""
        own = self.own_per_case(sizes, per_case)
        return {name: own_name(name, case) if name in own else name for name in self.decisions(sizes)}

    def space(self, sizes: Mapping[str, Decision], per_case: Sequence[str], cases: Collection[str | None]) -> Space:
        keys = [self.keys(sizes, per_case, case) for case in cases]
        decisions = {own[name]: decision for name, decision in self.decisions(sizes).items() for own in keys}
        return Space(decisions, frozenset(own[name] for name in self.tuning for own in keys))

    def own_setpoints(self, setpoints: Mapping[str, Any], statistics: Any) -> dict[str, Any]:
        """An open loop keeps them all, so that its errors are measured as the others' are."""
        if self.name is None or self.controller is None:
            return dict(setpoints)
        own = {name: signal for name, signal in setpoints.items() if name in self.controller.outputs}
        for name, statistic in checks.mapping(statistics, "statistics=").items():
            if isinstance(statistic, IAE) and statistic.variable in setpoints.keys() - own.keys():
                raise InputError(
                    f"It does not control {statistic.variable!r}, so the statistic {name!r} would be measured from the "
                    "steady value here, and from the set point under the others. Have every alternative control that "
                    "variable, or make its error an output of the plant."
                )
        return own

    def charged(self, pricing: Pricing) -> Pricing:
        """The study's terms, and one for the sensors if any has a cost."""
        if self.price is None:
            return pricing
        if SENSORS in pricing.terms:
            raise InputError(
                f"The {pricing.sense} {SENSORS!r} has the name under which Sensor(cost=) is charged. Rename that term."
            )
        amount = pricing.sign * self.price + 0.0  # never a negative zero
        return replace(pricing, terms={**pricing.terms, SENSORS: partial(_constant, amount)})


def under(name: str | None) -> AbstractContextManager[None]:
    """Name the structure in the message of any error inside."""
    return prefixed(of_structure(name, ""))


def of_structure(name: str | None, text: str) -> str:
    return text if name is None else f"With the controller {name!r}: {text}"


def checked_mapping(controllers: Mapping[Any, Any], model: Model) -> dict[str, Any]:
    """The alternatives in the order of their names, so that the order of declaration steers nothing."""
    if not controllers:
        raise InputError("controller= is an empty mapping. Name at least one alternative, or give None for no control.")
    ALTERNATIVES.check(len(controllers), "The number of alternatives in controller=")
    for name in controllers:
        if not isinstance(name, str) or not name.strip():
            raise InputError(
                f"controller= maps names to controllers, as in {{'pi': PID(...), 'manual': None}}, but has the key "
                f"{name!r}. Give each alternative a name in words."
            )
    if CONTROLLER in model.index:
        raise InputError(
            f"The plant has a variable {CONTROLLER!r}, which is also the name of the decision among the alternatives "
            "in controller=. Rename the variable."
        )
    return {name: controllers[name] for name in sorted(controllers)}


def allowed_names(controller: Any, decisions: Mapping[str, Any]) -> list[str] | None:
    """The alternatives to which `decisions=` narrows the choice, or None if it does not."""
    if not isinstance(controller, Mapping) or CONTROLLER not in decisions:
        return None
    given = decisions[CONTROLLER]
    names = given.options if isinstance(given, Choice) else [given]
    return [checks.known(str(name), controller, CONTROLLER, "decisions=") for name in names]


def structures(
    model: Model,
    controller: Any,
    setpoints: Mapping[str, Any],
    sensors: Mapping[str, Any],
    noise: Mapping[str, Any],
    step: float,
) -> list[Structure]:
    """One for a single controller, or one for each in a mapping."""
    costs = {name: each.cost for name, each in {**noise, **sensors}.items() if isinstance(each, Sensor) and each.cost}
    if not isinstance(controller, Mapping):
        wired(model, controller, setpoints, sensors, noise, step)
        return [Structure(None, controller, _tuning(controller, model), sensors, noise, _price(controller, costs))]
    found = []
    for name, each in controller.items():
        with under(name):
            wired(model, each, {}, {}, {}, step)
            tuning = _tuning(each, model)
            if CONTROLLER in tuning:
                raise InputError(
                    f"{CONTROLLER!r} names the choice among the alternatives. Rename that tuning decision."
                )
        own_sensors = {variable: sensors[variable] for variable in sensors if variable in _read(each)}
        own_noise = {variable: noise[variable] for variable in noise if variable in _read(each)}
        found.append(Structure(name, each, tuning, own_sensors, own_noise, _price(each, costs)))
    _check_read(sensors, "sensors=", found, model)
    _check_read(noise, "measurement_noise=", found, model)
    check_setpoints(setpoints, found)
    return found


def check_setpoints(setpoints: Collection[str], structures: Sequence[Structure]) -> None:
    """Refuse a set point that no named controller follows."""
    controllers = [each.controller for each in structures if each.name is not None and each.controller is not None]
    controlled = dict.fromkeys(name for controller in controllers for name in controller.outputs)
    for name in setpoints if controllers else ():
        checks.known(name, controlled, "controlled variable", "setpoints=")


def any_tuning(structures: Sequence[Structure]) -> dict[str, Decision]:
    """The tuning of all the structures by name, each as a free decision if it is one under any of them."""
    found: dict[str, Decision] = {}
    for each in structures:
        found |= {name: decision for name, decision in each.tuning.items() if not isinstance(found.get(name), Free)}
    return found


def _tuning(controller: protocol.Controller | None, model: Model) -> dict[str, Decision]:
    given = {} if controller is None else controller.tuning
    if clash := [name for name in given if name in model.index]:
        raise InputError(f"{clash[0]!r} names both a variable and a tuning decision. Rename the variable.")
    return {name: checked(decision, name) for name, decision in given.items()}


def _read(controller: protocol.Controller | None) -> tuple[str, ...]:
    return () if controller is None else protocol.measured(controller)


def _price(controller: protocol.Controller | None, costs: Mapping[str, float]) -> float | None:
    return math.fsum(cost for name, cost in costs.items() if name in _read(controller)) if costs else None


def _constant(amount: float, values: Any) -> float:
    return amount


def _check_read(names: Collection[str], argument: str, structures: Sequence[Structure], model: Model) -> None:
    read = dict.fromkeys(name for each in structures for name in _read(each.controller))
    for name in names:
        model.variable(name, argument, MEASURABLE)
        if name not in read:
            raise InputError(
                f"No alternative in controller= reads {name!r}, so its entry in {argument} would have no effect. "
                f"Remove it, or have one of them measure it. They read {', '.join(read) or 'nothing'}."
            )
