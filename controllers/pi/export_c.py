"""PID loops for the C export: their table for `loops.c`. The standalone module is what that is tested against."""

from collections.abc import Sequence

from controllers.pi.standalone import Controller, Terms
from sdc.reports.export.c_text import Law, Literals, braces, comment, indented
from sdc.reports.export.signals import setpoints

TYPES = "loops.h"
CODE = ("loops.c",)
Reference = Controller


def translate(pid: Controller, prefix: str, literals: Literals) -> Law:
    """One case's table, whose name starts with `prefix`."""
    entries = []
    for i, loop in enumerate(pid.loops):
        title = f"/* Loop {i}, {comment(loop.name)}: holds {comment(loop.output)} by {comment(loop.input)} */"
        fields = {name: literals.integer(index) for name, index in _wiring(pid, loop).items()}
        entries.append(f"{title}\n{braces(fields | _tuning(pid, loop, literals))},")
    listing = indented("\n".join(entries))
    return Law(
        sizes={"PID_LOOPS": len(pid.loops)},
        tables=f"static const pid_loop {prefix}_loops[PID_LOOPS] = {{\n{listing}\n}};\n",
        initialiser=f"{{{prefix}_loops}}",
    )


def _wiring(pid: Controller, loop: Terms) -> dict[str, int]:
    moved = [each.input for each in pid.loops]
    owner = None if loop.setpoint is None else loop.name
    given = [(each.variable, each.loop) for each in setpoints(pid)]
    return {
        "reading": pid.measured.index(loop.output),
        "setpoint": _position(given, (loop.output, owner)),
        "master": _position(moved, loop.output) if loop.setpoint is None else -1,
        "input": _position(pid.numbers["inputs"], loop.input),
        "inner": _position(pid.measured, loop.input),
        "leader": moved.index(loop.input),
        "side": -1 if pid.numbers.get("select", {}).get(loop.input) == "low" else 1,
        "period": loop.period,
    }


def _tuning(pid: Controller, loop: Terms, literals: Literals) -> dict[str, str]:
    coefficients = ("gain", "integral", "tracking", "derivative", "smoothing", "handed_back", "low", "high")
    return {name: literals.number(getattr(loop, name)) for name in coefficients} | {
        "bias": literals.number(pid.numbers["steady"][loop.input]),
        "feedforward": literals.numbers([loop.feedforward.get(name, 0.0) for name in pid.measured]),
        "reaches": literals.integers(pid.reached[loop.input]),
    }


def _position(items: Sequence[object], item: object) -> int:
    return items.index(item) if item in items else -1
