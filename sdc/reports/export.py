"""A result's controller as a Python file that runs without sdc.

The code is that of an installed module. All that comes from the result goes in as literals.
"""

import json
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from pprint import pformat
from typing import Any

from sdc.errors import InputError
from sdc.reports import cases
from sdc.reports.formatting import listed, unit
from sdc.storage.record import Record

HEADER = """\
# A tuned controller, written by `sdc export`. It runs without sdc.
#
#     controller = build()
#     inputs = controller.step(measured)    # once in each SAMPLE_TIME, with a value for each name in MEASURED
#
# All values are in the plant's own units. A second argument of `step` gives set points other than the steady ones.
# The numbers, at the end of the file, hold for the design in DESIGN. Run the file for a short demonstration.
"""

CASES_HEADER = """\
#
# CASES holds each operating case's controller and set points, and build(case=NAME) gives that controller. Without a
# name it is that of MAIN_CASE, to which MEASURED, SETPOINTS and NUMBERS belong. A new controller starts from its own
# case's steady inputs, so changing from one to another on a running plant is not bumpless.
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
    code = _code(_controller(record)["kind"])
    if not cases.stated(record):
        return f"{HEADER}\n{code}\n\n{_assigned(_constants(record))}{BUILD}{DEMONSTRATION}"
    return f"{HEADER}{CASES_HEADER}\n{code}\n\n{_assigned(_constants_of_cases(record))}{BUILD_CASE}{DEMONSTRATION}"


def _constants(record: Record) -> list[Constant]:
    controller = _controller(record)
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


def _controller(record: Record) -> dict[str, Any]:
    where, controller = record.folder or record.study, record.details.get("controller")
    if record.kind != "codesign":
        raise InputError(
            f"Export hands over the MPC or PID loops of an sdc.Codesign, and {where} holds a study of the kind "
            f"{record.kind!r}, which has none. Its design is in decisions.csv."
        )
    if not controller:
        raise InputError(f"{where} holds no controller, since no design could be simulated. Its report says why.")
    if controller["kind"] == "none":
        raise InputError(
            f"{where} holds no controller, since its study has controller=None. Its design is in decisions.csv."
        )
    if controller["kind"] not in (kinds := entry_points(group="sdc.exports").names) or not controller["numbers"]:
        raise InputError(
            f"The controller {controller['kind']!r} of {where} cannot be exported: only {listed(sorted(kinds))} can. "
            "A package adds one through the entry-point group sdc.exports."
        )
    return controller


def _code(kind: str) -> str:
    """The module's text. Importing it would load do-mpc for nothing."""
    spec = find_spec(entry_points(group="sdc.exports")[kind].module)
    if spec is None or spec.origin is None:
        raise InputError(f"The module that exports a {kind!r} controller is missing. Install its package again.")
    return Path(spec.origin).read_text(encoding="utf-8")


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
