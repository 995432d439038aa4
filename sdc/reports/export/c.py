"""A result's controller as one C99 file, which allocates nothing and needs no library.

The code is that of the C files in this package and in the kind's own, unchanged. Between them go the sizes, the names
and the tables, as literals.
"""

from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from sdc.reports import cases
from sdc.reports.export import kinds, vectors
from sdc.reports.export.c_text import Law, Literals, braces, comment, indented, word, wrapped
from sdc.reports.export.signals import distinct, setpoint_names, setpoints
from sdc.reports.formatting import unit
from sdc.storage.record import Record

MARK = "/* A tuned controller, written by `sdc export`"
USAGE = f"""\
{MARK}. It is C99, allocates nothing and needs no library.
 *
 *     static controller_state state;
 *     controller_signals signals;
 *     controller_start(&state, &signals, CONTROLLER_MAIN_CASE);
 *
 *     once in each CONTROLLER_SAMPLE_TIME:
 *         signals.reading[READING_...] = ...;
 *         status = controller_step(&state, &signals);
 *         apply state.command[INPUT_...]
 *
 * All values are in the plant's own units. To use this file as its own header, define CONTROLLER_DECLARATIONS_ONLY and
 * include it. Compiled with -DSELF_TEST it is a program, which replays stored vectors and exits with 0 if they agree.
 *"""
#: The self-test's tolerance, as a share of the largest value of each command.
TOLERANCE = 1e-8


def controllers_of(record: Record, format: str) -> list[Any]:
    """A new standalone controller for each operating case."""
    kind = kinds.companion(record, format)
    return [kind.Reference(kinds.controller_of(view)["numbers"]) for view in kinds.each_case(record).values()]


def main_case(record: Record) -> int:
    return list(cases.stated(record)).index(cases.main(record)) if cases.stated(record) else 0


def source(record: Record, controllers: Sequence[Any]) -> str:
    """The text of the file. The self-test's vectors are made by stepping the `controllers`."""
    kind = kinds.companion(record, "c")
    literals = Literals()
    laws = [kind.translate(each, f"case{i}", literals) for i, each in enumerate(controllers)]
    parts = [
        _opening(record),
        "#ifndef CONTROLLER_DECLARED\n#define CONTROLLER_DECLARED\n",
        _sizes(record, controllers[0], laws, literals),
        _names(record, controllers[0]),
        template(kind.TYPES, kind.__package__),
        template("interface.h"),
        "#endif /* CONTROLLER_DECLARED */\n\n#ifndef CONTROLLER_DECLARATIONS_ONLY\n",
        template("arithmetic.c"),
        _designs(record, controllers, laws, literals),
        *(template(name, kind.__package__) for name in kind.CODE),
        template("operation.c"),
        "#ifdef SELF_TEST\n",
        _test_vectors(controllers, literals),
        template("self_test.c"),
        "#endif /* SELF_TEST */\n#endif /* CONTROLLER_DECLARATIONS_ONLY */\n",
    ]
    return "\n".join(parts)


def template(name: str, package: str | None = None) -> str:
    return (files(package or __package__) / name).read_text(encoding="utf-8")


def _opening(record: Record) -> str:
    lines = [
        f"Study {comment(record.study)}, {comment(record.status)}, by sdc {comment(record.versions['sdc'])}.",
        "The numbers hold for this design:",
        *(f"    {comment(name)} = {comment(value)}" for name, value in record.decisions.items()),
    ]
    if play := kinds.controller_of(record).get("play"):
        lines.append("It was verified with this backlash and stiction, which come after the commands:")
        lines += [f"    {comment(name)}: {comment(each)}" for name, each in play.items()]
    return "\n".join([USAGE, *(f" * {line}" for line in lines), " */\n"])


def _sizes(record: Record, controller: Any, laws: Sequence[Law], literals: Literals) -> str:
    time_unit = record.details["plant"]["time_unit"]
    remark = f"in {comment(time_unit)}" if time_unit else "in the plant's time unit"
    macros = {
        "CONTROLLER_SAMPLE_TIME": f"{literals.number(controller.numbers['sample_time'])} /* {remark} */",
        "CONTROLLER_READINGS": len(controller.measured),
        "CONTROLLER_SETPOINTS": len(setpoints(controller)),
        "CONTROLLER_INPUTS": len(controller.inputs),
        "CONTROLLER_CASES": len(laws),
        "CONTROLLER_MAIN_CASE": main_case(record),
        **{name: max(law.sizes[name] for law in laws) for name in laws[0].sizes},
    }
    return "/* ---- Sizes and names ---- */\n\n" + "".join(f"#define {name} {text}\n" for name, text in macros.items())


def _names(record: Record, controller: Any) -> str:
    """An enumeration for each array, whose comments have the true names and the units."""
    targets = [each.variable for each in setpoints(controller)]
    groups = [
        _enumeration("READING", controller.measured, [unit(record, name) for name in controller.measured]),
        _enumeration("SETPOINT", setpoint_names(controller), [unit(record, name) for name in targets]),
        _enumeration("INPUT", controller.numbers["inputs"], [unit(record, n) for n in controller.numbers["inputs"]]),
    ]
    if stated := list(cases.stated(record)):
        groups.append(_enumeration("CASE", stated, [""] * len(stated)))
    return "\n".join(groups)


def _enumeration(prefix: str, names: Sequence[str], units: Sequence[str]) -> str:
    lines = []
    for identifier, name, symbol in zip(distinct([word(name) for name in names]), names, units, strict=True):
        remark = f"{comment(name)}, in {comment(symbol)}" if symbol else comment(name)
        lines.append(f"    {prefix}_{identifier}, /* {remark} */\n")
    return f"enum {{\n{''.join(lines)}}};\n"


def _designs(record: Record, controllers: Sequence[Any], laws: Sequence[Law], literals: Literals) -> str:
    entries = []
    for case, controller, law in zip(kinds.each_case(record), controllers, laws, strict=True):
        lower, upper, most = controller.limits
        arrays = {
            "reading": [controller.numbers["steady"][name] for name in controller.measured],
            "setpoint": [each.value for each in setpoints(controller)],
            "input": controller.inputs,
            "lower": lower,
            "upper": upper,
            "max_move": most,
        }
        fields = {name: literals.numbers(values) for name, values in arrays.items()} | {"law": law.initialiser}
        entries.append(("" if case is None else f"/* {comment(case)} */\n") + braces(fields) + ",")
    listing = indented("\n".join(entries))
    designs = f"static const controller_design designs[CONTROLLER_CASES] = {{\n{listing}\n}};\n"
    return "\n".join(["/* ---- The numbers ---- */\n", *(law.tables for law in laws), designs])


def _test_vectors(controllers: Sequence[Any], literals: Literals) -> str:
    listings = []
    tolerances = []
    for controller in controllers:
        found = vectors.vectors(controller)
        listing = indented("\n".join(wrapped(_vector(vector, literals)) for vector in found))
        listings.append(indented(f"{{\n{listing}\n}},"))
        largest = np.abs([vector.command for vector in found]).max(axis=0)
        tolerances.append(indented(wrapped(literals.numbers(TOLERANCE * largest) + ",")))
    lines = [
        "/* ---- The self-test. Its commands and statuses are those of the same law in Python. ---- */\n",
        f"#define TEST_SAMPLES {vectors.SAMPLES}",
        f"#define TEST_CHECKSUM {literals.checksum:#018x}ULL\n",
        "typedef struct {",
        "    controller_signals signals;\n    double command[CONTROLLER_INPUTS];\n    int status[CONTROLLER_INPUTS];",
        "} test_vector;\n",
        "static const double tolerances[CONTROLLER_CASES][CONTROLLER_INPUTS] = {",
        *tolerances,
        "};\n",
        "static const test_vector vectors[CONTROLLER_CASES][TEST_SAMPLES] = {",
        *listings,
        "};\n",
    ]
    return "\n".join(lines)


def _vector(vector: vectors.Vector, literals: Literals) -> str:
    signals = [
        literals.numbers(vector.reading),
        literals.numbers(vector.setpoint),
        literals.integers(vector.use_readback),
        literals.numbers(vector.readback),
        literals.integers(vector.manual),
        literals.numbers(vector.manual_value),
    ]
    return f"{{{{{', '.join(signals)}}}, {literals.numbers(vector.command)}, {literals.integers(vector.status)}}},"
