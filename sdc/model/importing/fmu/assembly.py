"""An FMU as a plant: its variables are declared, and its derivatives and outputs are one call of its code."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model import vectors
from sdc.model.builder import PlantBuilder
from sdc.model.importing.fmu.archive import Archive
from sdc.model.importing.fmu.description import Description, Quantity, count, describe
from sdc.model.importing.fmu.program import program
from sdc.model.importing.fmu.trials import Findings, examine, group
from sdc.model.symbolic import foreign

P = TypeVar("P", bound=PlantBuilder)

_OPEN = (-math.inf, math.inf)
_OF_AN_INPUT = ("bounds", "max_rate", "delay", "guess", "backlash", "stiction")
_IDLE = (
    "only sets the start values of the FMU's states, and a run starts from the steady state, so it would have no "
    "effect. To start elsewhere, give the study initial=."
)
_COMPUTED = "is computed by the FMU from its parameters, so it cannot be set. Name one of those instead."
_NOT_READ = "is a variable of the FMU that was not imported. Name it in outputs= of from_fmu()."


def build(new: Callable[[str], P], path: Any, disturbances: Any, inputs: Any, outputs: Any) -> P:
    """`new` makes an empty plant of a given name. Arguments are checked before any of the FMU's code runs."""
    archive = Archive.read(path)
    description = describe(archive)
    if not description.arguments or not description.readings:
        raise InputError(
            f"{archive.label} has no real variables to set, or none to read. Export a model that has real states, "
            "inputs or parameters, and what follows from them."
        )
    disturbed = _named(disturbances, "disturbances=", [*description.inputs, *description.settings], description)
    wanted = _wanted(outputs, description)
    actuators = _actuators(inputs, description, disturbed)
    findings = examine(archive, description)

    plant = new(description.name)
    plant._remarks |= description.remarks
    symbols = _declare_arguments(plant, description, findings, disturbed, actuators)
    rows = _rows(description.readings, count(description.states))
    flaws = {each: findings.flaws[row] for each, own in rows.items() for row in own if row in findings.flaws}
    readings = [each for each in description.readings if each in wanted and each not in flaws]
    results = _call(archive, findings, readings, rows, symbols)
    states = count(description.states)
    if states:
        plant.ode([symbols[each] for each in description.states], results[:states])
    position = states
    for reading in readings:
        symbols[reading] = vectors.stack(results[position : position + reading.count])
        position += reading.count
        _declare_output(plant, reading, symbols[reading], _kept_bounds(reading, findings.values[rows[reading]]))
        if not reading.varying:
            _remark(plant, reading, _COMPUTED)
    for reading in description.readings:
        if reading not in symbols:
            _remark(plant, reading, f"{flaws[reading]} It is left out." if reading in flaws else _NOT_READ)
    for alias, original in description.aliases:
        _declare_alias(plant, alias, original, symbols, alias in wanted)
    return plant


def _named(names: Any, where: str, allowed: list[Quantity], description: Description) -> set[Quantity]:
    """Those of the `allowed` quantities that these names or their aliases stand for."""
    known = {each.name: each for each in allowed}
    known |= {alias.name: original for alias, original in description.aliases if original.name in known}
    found = set()
    for name in checks.sequence(names, where):
        if isinstance(name, str) and name in description.remarks:
            raise InputError(f"{name!r} in {where} {description.remarks[name]}")
        found.add(known[checks.known(name, known, "variable", where)])
    return found


def _wanted(outputs: Any, description: Description) -> set[Quantity]:
    """The readings and aliases that become outputs. The FMU's own outputs always do."""
    every = [*description.readings, *(alias for alias, _ in description.aliases)]
    wanted = {each for each in every if each.causality == "output"}
    if outputs is None:
        wanted |= set(every) - description.internal
    else:
        names = checks.sequence(outputs, "outputs=")
        _named(names, "outputs=", [*description.arguments, *description.readings], description)
        wanted |= {each for each in every if each.name in names}
    return wanted | {original for alias, original in description.aliases if alias in wanted}


def _actuators(inputs: Any, description: Description, disturbed: set[Quantity]) -> dict[Quantity, dict[str, Any]]:
    """The arguments of `Plant.input` that are given for each input."""
    moved = [each for each in description.arguments if each.causality == "input" and each not in disturbed]
    given = {}
    for name, arguments in checks.mapping({} if inputs is None else inputs, "inputs=").items():
        (quantity,) = _named([name], "inputs=", moved, description)
        given[quantity] = checks.mapping(arguments, f"{name!r} in inputs=")
        for argument in given[quantity]:
            checks.known(argument, _OF_AN_INPUT, "argument", f"inputs= for {name!r}")
    return given


def _declare_arguments(
    plant: PlantBuilder,
    description: Description,
    findings: Findings,
    disturbed: set[Quantity],
    actuators: Mapping[Quantity, Mapping[str, Any]],
) -> dict[Quantity, ca.SX]:
    """The symbols of the states, the inputs and the settings, in that order."""
    symbols = {}
    position = 0
    states = set(description.states)
    for quantity in description.arguments:
        start = findings.start[position : position + quantity.count]
        position += quantity.count
        name = quantity.name
        value = start.tolist() if quantity.size else start[0]
        shared: dict[str, Any] = {"unit": quantity.unit, "size": quantity.size}
        if quantity in findings.idle:
            if quantity in disturbed:
                raise InputError(f"{name!r} in disturbances= {_IDLE}")
            symbols[quantity] = ca.SX(ca.DM(start))
            _remark(plant, quantity, _IDLE)
        elif quantity in states:
            symbols[quantity] = plant.state(name, value, bounds=quantity.bounds, **shared)
        elif quantity in disturbed:
            symbols[quantity] = plant.disturbance(name, value, **shared)
        elif quantity.causality == "input":
            own = {"bounds": quantity.bounds, "guess": value}
            symbols[quantity] = plant.input(name, **{**own, **actuators.get(quantity, {}), **shared})
        else:
            bounds = _kept_bounds(quantity, start)
            symbols[quantity] = plant._declare(name, "parameter", quantity.size, value, quantity.unit, bounds)
    return symbols


def _kept_bounds(quantity: Quantity, values: Array) -> tuple[float, float]:
    """Bounds that the FMU's own start breaks are none that it keeps."""
    low, high = quantity.bounds
    return _OPEN if ((values < low) | (values > high)).any() else quantity.bounds


def _rows(readings: list[Quantity], first: int) -> dict[Quantity, list[int]]:
    """Where each reading lies among the values of the trials."""
    rows = {}
    for reading in readings:
        rows[reading] = list(range(first, first + reading.count))
        first += reading.count
    return rows


def _call(
    archive: Archive,
    findings: Findings,
    readings: list[Quantity],
    rows: Mapping[Quantity, list[int]],
    symbols: Mapping[Quantity, ca.SX],
) -> list[ca.SX]:
    """The derivatives, and then the entries of these readings."""
    whole = findings.interface
    kept = np.array([*range(whole.states), *(row for reading in readings for row in rows[reading])], int)
    if not len(kept):
        raise InputError(f"{archive.label} has no states and no outputs. Name what it computes in outputs=.")
    interface = replace(whole, outputs=group(readings), floors=whole.floors[kept], pattern=whole.pattern[kept])
    return list(foreign.call(program(archive, interface))(vectors.stack(list(symbols.values()))).elements())


def _declare_output(plant: PlantBuilder, quantity: Quantity, value: ca.SX, bounds: tuple[float, float]) -> None:
    plant._add_checked_output(quantity.name, value.elements(), quantity.unit, quantity.size, bounds)


def _declare_alias(
    plant: PlantBuilder, alias: Quantity, original: Quantity, symbols: Mapping[Quantity, ca.SX], wanted: bool
) -> None:
    if wanted and original in symbols:
        _declare_output(plant, alias, symbols[original], _OPEN)
    if original.name in plant._remarks:
        _remark(plant, alias, plant._remarks[original.name])
    elif not wanted:
        _remark(plant, alias, _NOT_READ)
    elif original.causality in ("input", "parameter"):
        _remark(plant, alias, f"is another name of {original.name!r}, and can only be read. Set that instead.")


def _remark(plant: PlantBuilder, quantity: Quantity, remark: str) -> None:
    plant._remarks |= dict.fromkeys([quantity.name, *vectors.names(quantity.name, quantity.size)], remark)
