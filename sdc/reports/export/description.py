"""An exported FMU's modelDescription.xml. Its value references are those that `fmu.c` reads."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from sdc.reading.units import seconds_in
from sdc.reports import cases
from sdc.reports.export.c import main_case
from sdc.reports.export.signals import distinct, setpoint_names, setpoints
from sdc.reports.export.vectors import BAD, STATUSES
from sdc.reports.formatting import printable, unit
from sdc.storage.record import Record
from sdc.version import __version__

GROUP_SIZE = 100_000
READING, SETPOINT, READBACK, MANUAL_VALUE, COMMAND, USE_READBACK, MANUAL, STATUS = (GROUP_SIZE * i for i in range(1, 9))
TIME, SAMPLE_TIME, OPERATING_CASE, WORST_STATUS = range(4)
CODES = ", ".join(f"{code} {status}" for code, status in enumerate(STATUSES))
VARIABILITY = {"parameter": "fixed", "output": "discrete", "independent": "continuous"}


class Variable(NamedTuple):
    """`attributes` are those of the element for its `type`."""

    name: str
    reference: int
    causality: str
    type: str
    description: str
    attributes: Mapping[str, Any]


def variables(record: Record, controller: Any) -> list[Variable]:
    """The plant's names come first, so that they are kept where one of ours is the same."""
    found = [*_of_the_plant(record, controller), *_of_the_modes(record, controller), *_general(record, controller)]
    names = distinct([printable(each.name) for each in found])
    return [each._replace(name=name) for each, name in zip(found, names, strict=True)]


def xml(record: Record, listed: list[Variable], identifier: str, guid: str) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=printable(record.study),
        guid=guid,
        description=f"A tuned controller, of a design that is {record.status}.",
        generationTool=f"sdc {__version__}",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    abilities = {"canHandleVariableCommunicationStepSize": "true", "canGetAndSetFMUstate": "true"}
    interface = SubElement(root, "CoSimulation", abilities, modelIdentifier=identifier)
    SubElement(SubElement(interface, "SourceFiles"), "File", name=f"{identifier}_fmu.c")
    _add_units(root, listed, record.details["plant"]["time_unit"])
    duration = record.details["scenario"]["duration"]
    sample_time = record.details["controller"]["sample_time"]
    SubElement(root, "DefaultExperiment", _texts({"startTime": 0, "stopTime": duration, "stepSize": sample_time}))
    _add_variables(root, listed)
    _add_structure(root, listed)
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="UTF-8", xml_declaration=True) + b"\n"


def _of_the_plant(record: Record, controller: Any) -> list[Variable]:
    steady = controller.numbers["steady"]
    found = []
    for i, name in enumerate(controller.measured):
        attributes = {"unit": unit(record, name), "start": steady[name]}
        found.append(Variable(name, READING + i, "input", "Real", "The reading.", attributes))
    for i, name in enumerate(controller.numbers["inputs"]):
        found.append(Variable(name, COMMAND + i, "output", "Real", "The command.", {"unit": unit(record, name)}))
    for i, (name, each) in enumerate(zip(setpoint_names(controller), setpoints(controller), strict=True)):
        attributes = {"unit": unit(record, each.variable), "start": each.value}
        found.append(Variable(f"{name}.setpoint", SETPOINT + i, "input", "Real", "The set point.", attributes))
    return found


def _of_the_modes(record: Record, controller: Any) -> list[Variable]:
    found = []
    off = {"start": "false"}
    operators = f"The operator's value. {BAD:g} leaves the input as it is."
    for i, name in enumerate(controller.numbers["inputs"]):
        real = {"unit": unit(record, name), "start": controller.numbers["steady"][name]}
        unset = real | {"start": BAD}  # or the switch alone would send the input to its steady value
        found += [
            Variable(f"{name}.readback", READBACK + i, "input", "Real", "Its real value in the last sample.", real),
            Variable(f"{name}.use_readback", USE_READBACK + i, "input", "Boolean", "Whether to use that.", off),
            Variable(f"{name}.manual", MANUAL + i, "input", "Boolean", "Whether it is in manual.", off),
            Variable(f"{name}.manual_value", MANUAL_VALUE + i, "input", "Real", operators, unset),
            Variable(f"{name}.status", STATUS + i, "output", "Integer", f"{CODES}.", {}),
        ]
    return found


def _general(record: Record, controller: Any) -> list[Variable]:
    time_unit = record.details["plant"]["time_unit"]
    sample_time = {"unit": time_unit, "start": controller.numbers["sample_time"]}
    purpose = "The sample time on the importer's clock. It converts the unit of time, and retunes nothing."
    found = [
        Variable("status", WORST_STATUS, "output", "Integer", f"The highest of the statuses: {CODES}.", {}),
        Variable("sample_time", SAMPLE_TIME, "parameter", "Real", purpose, sample_time),
        Variable("time", TIME, "independent", "Real", "In the plant's time unit.", {"unit": time_unit}),
    ]
    if stated := cases.stated(record):
        choices = ", ".join(f"{i} {case}" for i, case in enumerate(stated))
        attributes = {"min": 0, "max": len(stated) - 1, "start": main_case(record)}
        found.append(Variable("case", OPERATING_CASE, "parameter", "Integer", f"The case: {choices}.", attributes))
    return found


def _add_units(root: Element, listed: list[Variable], time_unit: str) -> None:
    """Units are labels in sdc. Only that of time is known well enough to be defined by SI's."""
    symbols = dict.fromkeys(printable(each.attributes["unit"]) for each in listed if each.attributes.get("unit"))
    if not symbols:
        return
    definitions = SubElement(root, "UnitDefinitions")
    for symbol in symbols:
        element = SubElement(definitions, "Unit", name=symbol)
        if symbol == time_unit and (seconds := seconds_in(symbol)):
            SubElement(element, "BaseUnit", s="1", factor=repr(seconds))


def _add_variables(root: Element, listed: list[Variable]) -> None:
    parent = SubElement(root, "ModelVariables")
    for each in listed:
        attributes = {
            "name": each.name,
            "valueReference": each.reference,
            "description": each.description,
            "causality": each.causality,
            "variability": VARIABILITY.get(each.causality, "continuous" if each.type == "Real" else "discrete"),
        }
        SubElement(SubElement(parent, "ScalarVariable", _texts(attributes)), each.type, _texts(each.attributes))


def _add_structure(root: Element, listed: list[Variable]) -> None:
    """Outputs change only in a step, so none depends directly on an input. At the start they follow the case."""
    structure = SubElement(root, "ModelStructure")
    case = [str(i) for i, each in enumerate(listed, 1) if each.reference == OPERATING_CASE]
    for tag, dependencies in (("Outputs", ""), ("InitialUnknowns", "".join(case))):
        parent = SubElement(structure, tag)
        for i, each in enumerate(listed, 1):
            if each.causality == "output":
                SubElement(parent, "Unknown", index=str(i), dependencies=dependencies)


def _texts(attributes: Mapping[str, Any]) -> dict[str, str]:
    """Without the empty ones, and without the control characters that XML cannot hold."""
    return {name: printable(str(value)) for name, value in attributes.items() if value != ""}
