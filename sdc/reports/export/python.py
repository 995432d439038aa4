"""A result's controller as a Python file that runs without sdc.

The code is that of an installed module. All that comes from the result goes in as literals.
"""

import json
import re
from pprint import pformat
from typing import Any

from sdc.reports import cases
from sdc.reports.export import kinds
from sdc.reports.formatting import unit
from sdc.storage.record import Record

MARK = "# A tuned controller, written by `sdc export`"
INCLUDE = re.compile(r"^from ([\w.]+) import [\w, ]+  # exported with this file$", re.MULTILINE)

HEADER = f"""\
{MARK}. It runs without sdc.
#
#     controller = build()
#     inputs = controller.step(measured)    # once in each SAMPLE_TIME, with a value for each name in MEASURED
#
# All values are in the plant's own units. A second argument of `step` gives set points other than the steady ones.
# The numbers, at the end of the file, hold for the design in DESIGN. Run the file for a short demonstration.
"""

MODES_HEADER = """\
#
# `step` also takes readback={input: its real value} and manual={input: the operator's value}. It holds the inputs that
# a bad reading affects. `controller.status` and `controller.statuses` say how the last sample went.
"""

CASES_HEADER = """\
#
# CASES holds each operating case's controller and set points, and build(case=NAME) gives that controller. Without a
# name it is that of MAIN_CASE, to which MEASURED, SETPOINTS and NUMBERS belong. A new controller starts from its own
# case's steady inputs, so on a running plant start it in manual.
"""

BUILD = '''
def build() -> Controller:
    """The tuned controller, at rest at the design's steady state."""
    return Controller(NUMBERS)
'''

BUILD_CASE = '''\
# Those of the main case.
MEASURED = CASES[MAIN_CASE]["MEASURED"]
SETPOINTS = CASES[MAIN_CASE]["SETPOINTS"]
NUMBERS = CASES[MAIN_CASE]["NUMBERS"]


def build(case: str = MAIN_CASE) -> Controller:
    """The tuned controller of an operating case, at rest at that case's steady state."""
    if case not in CASES:
        raise ValueError(f"There is no case {case!r}. The cases are {', '.join(map(repr, CASES))}.")
    return Controller(CASES[case]["NUMBERS"])
'''

DEMONSTRATION = """

if __name__ == "__main__":
    controller = build()
    print("At the steady state:", controller.step(MEASURED))
    for name, value in list(SETPOINTS.items())[:1]:
        for sample in range(1, 4):
            inputs = controller.step(MEASURED, {name: value + 0.01 * (abs(value) or 1.0)})
            print(f"Sample {sample} with the set point of {name!r} raised by 1 %:", inputs)
"""

#: The constants that differ from one operating case to another.
OF_EACH_CASE = ("MEASURED", "SETPOINTS", "NUMBERS")

#: A remark, a name and a value.
Constant = tuple[str, str, Any]


def source(record: Record) -> str:
    """The text of the exported file."""
    code = _code(kinds.standalone(kinds.controller_of(record)["kind"]), set())
    header = HEADER + MODES_HEADER if "\nclass Operated:" in code else HEADER  # another package's kind has its own step
    if not cases.stated(record):
        return f"{header}\n{code}\n\n{_assigned(_constants(record))}{BUILD}{DEMONSTRATION}"
    return f"{header}{CASES_HEADER}\n{code}\n\n{_assigned(_constants_of_cases(record))}{BUILD_CASE}{DEMONSTRATION}"


def _constants(record: Record) -> list[Constant]:
    controller = kinds.controller_of(record)
    measured = dict.fromkeys([*controller["outputs"], *controller["sensors"], *controller["feedforward"]])
    steady = {**record.nominal, **controller["numbers"].get("steady", {})}
    origin = {"study": record.study, "status": record.status, "command": record.details["command"]}
    return [
        ("The result that this file was written from.", "ORIGIN", origin | {"sdc": record.versions["sdc"]}),
        ("The sizes, operating point and tuning.", "DESIGN", record.decisions),
        ("In the plant's time unit.", "SAMPLE_TIME", controller["sample_time"]),
        ("What `step` reads, at its steady values.", "MEASURED", {name: steady[name] for name in measured}),
        (
            "The controlled variables, at their steady values.",
            "SETPOINTS",
            {name: steady[name] for name in _settable(controller)},
        ),
        (
            "Where the plant declares them.",
            "UNITS",
            {"time": record.details["plant"]["time_unit"]}
            | {name: unit(record, name) for name in (*measured, *controller["inputs"]) if unit(record, name)},
        ),
        *_play(controller),
        ("What the controller is built from.", "NUMBERS", controller["numbers"]),
    ]


def _settable(controller: dict[str, Any]) -> list[str]:
    """The controlled variables, but for those whose loops have set points of their own."""
    loops = controller.get("loops") or ()
    following = {loop["output"] for loop in loops if loop.get("setpoint") is None}
    own = {loop["output"] for loop in loops} - following
    return [name for name in controller["outputs"] if name not in own]


def _play(controller: dict[str, Any]) -> list[Constant]:
    remark = "The backlash and stiction that the design was verified with. `step` gives the commands, before those."
    return [(remark, "PLAY", controller["play"])] if controller.get("play") else []


def _constants_of_cases(record: Record) -> list[Constant]:
    each_case = {}
    for case, view in cases.apart(record).items():
        own = {name: value for _, name, value in _constants(view) if name in OF_EACH_CASE}
        each_case[case] = {"WEIGHT": view.details["weight"], "VALUES": view.details["values"]} | own
    return [
        *((remark, name, value) for remark, name, value in _constants(record) if name not in OF_EACH_CASE),
        ("The operating case with the greatest weight.", "MAIN_CASE", cases.main(record)),
        ("What defines each case, its steady readings and set points, and its controller.", "CASES", each_case),
    ]


def _assigned(constants: list[Constant]) -> str:
    return "".join(f"# {remark}\n{name} = {_literal(value)}\n\n" for remark, name, value in constants)


def _code(module: str, included: set[str]) -> str:
    """A module's text, with that of each module which it marks as exported with it in place of that import."""
    if module in included:
        return ""
    included.add(module)
    return INCLUDE.sub(lambda match: _code(match[1], included), kinds.text_of(module))


def _literal(value: Any) -> str:
    """Plain data as Python, with one entry of a dictionary to a line. Floats keep every digit."""
    value = json.loads(json.dumps(value, allow_nan=False))
    if not isinstance(value, dict):
        return repr(value)
    lines = []
    for key, entry in value.items():
        head = f"    {key!r}: "
        text = (
            repr(entry)
            if isinstance(entry, str)
            else pformat(entry, width=119 - len(head), compact=True, sort_dicts=False)
        )
        lines.append(head + text.replace("\n", "\n" + " " * len(head)) + ",")
    return "\n".join(["{", *lines, "}"])
