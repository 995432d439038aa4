"""What goes into an exported controller, in the order that C and FMUs share."""

from collections import Counter
from typing import Any, NamedTuple


class Setpoint(NamedTuple):
    """`loop` is the name of the loop that has it for its own, or None."""

    variable: str
    loop: str | None
    value: float


def setpoints(controller: Any) -> list[Setpoint]:
    """Those that can be given to a standalone controller: of the controlled variables, and then the loops' own."""
    loops = getattr(controller, "loops", ())
    own = [Setpoint(loop.output, loop.name, loop.setpoint) for loop in loops if loop.setpoint is not None]
    only_own = {each.variable for each in own} - {loop.output for loop in loops if loop.setpoint is None}
    numbers = controller.numbers
    return [Setpoint(name, None, numbers["steady"][name]) for name in numbers["outputs"] if name not in only_own] + own


def setpoint_names(controller: Any) -> list[str]:
    """Each set point's variable. Where that has several, a loop's own adds the loop's name."""
    every = setpoints(controller)
    counts = Counter(each.variable for each in every)
    return [f"{name}.{loop}" if loop is not None and counts[name] > 1 else name for name, loop, _ in every]


def distinct(names: list[str]) -> list[str]:
    """The names, with underscores after any that an earlier one has taken."""
    taken: dict[str, None] = {}
    for name in names:
        while name in taken:
            name += "_"
        taken[name] = None
    return list(taken)
