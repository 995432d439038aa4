"""How the loops are joined to the plant and to each other."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

from controllers.pi.loop import Loop, described, label
from sdc import checks
from sdc.errors import InputError

if TYPE_CHECKING:
    from sdc.model.equations import Model

#: A selector takes the request that is greatest when multiplied by this.
SIDES = {"low": -1.0, "high": 1.0}


@dataclass(frozen=True)
class Structure:
    """The members of the controller protocol, with the loops in the order of computing: outer ones first.

    The loops that move one thing stand together. Loops go by their positions.
    """

    sample_time: float
    loops: tuple[Loop, ...]
    select: Mapping[str, str]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    #: The inner variables of cascades, and the variables that only overrides read.
    cascaded: tuple[str, ...]
    guarded: tuple[str, ...]
    feedforward: tuple[str, ...]

    @property
    def sensors(self) -> tuple[str, ...]:
        return (*self.cascaded, *self.guarded)

    @cached_property
    def movers(self) -> dict[str, list[int]]:
        """The loops that move each input or set point."""
        found: dict[str, list[int]] = {}
        for i, loop in enumerate(self.loops):
            found.setdefault(loop.input, []).append(i)
        return found

    @cached_property
    def masters(self) -> tuple[int, ...]:
        """For each loop, the first one that moves its set point, or -1."""
        return tuple(self.movers.get(loop.output, [-1])[0] if loop.setpoint is None else -1 for loop in self.loops)

    @cached_property
    def own_setpoints(self) -> tuple[str, ...]:
        usual = {loop.output for loop in self.loops if loop.setpoint is None}
        return tuple(name for name in self.outputs if name not in usual)

    @cached_property
    def loop_periods(self) -> tuple[int, ...]:
        """The samples from one move of each loop to its next."""
        return tuple(_period(loop, self.sample_time) for loop in self.loops)

    @cached_property
    def periods(self) -> dict[str, int]:
        found: dict[str, int] = {}
        for loop, period in zip(self.loops, self.loop_periods, strict=True):
            for name in (loop.output, loop.input) if loop.input in self.inputs else (loop.output,):
                found[name] = math.gcd(found.get(name, 0), period)
        return {name: period for name, period in found.items() if period > 1}

    @cached_property
    def cycle(self) -> int:
        return math.lcm(*self.loop_periods)

    def only(self, kept: Sequence[int]) -> "Structure":
        """With these loops alone, which must include one for each thing that is moved. It reads the same variables."""
        return self if len(kept) == len(self.loops) else replace(self, loops=tuple(self.loops[i] for i in kept))


def structure(loops: Sequence[Loop], sample_time: float, select: Mapping[str, str]) -> Structure:
    """Refuses loops that clash, a sample time that does not fit, and a cascade that feeds itself."""
    _check_selectors(loops, select)
    loops = named(loops)
    _check_names(loops)
    for loop in loops:
        _period(loop, sample_time)
    moved = list(dict.fromkeys(loop.input for loop in loops))
    read = dict.fromkeys(loop.output for loop in loops)
    cascaded = tuple(name for name in read if name in moved)
    for name in cascaded:
        if all(loop.setpoint is not None for loop in loops if loop.output == name):
            raise InputError(
                f"One loop moves the set point of {name!r}, and the loop that holds {name!r} has a setpoint= of its "
                "own. Drop that setpoint=, or the outer loop."
            )
    depths = {name: _depth(loops, [name]) for name in moved}
    held = {loop.output for loop in loops if loop.setpoint is None or not _is_override(loop, loops)}
    return Structure(
        sample_time,
        tuple(sorted(loops, key=lambda loop: (depths[loop.input], moved.index(loop.input)))),
        select,
        inputs=tuple(name for name in moved if name not in read),
        outputs=tuple(name for name in read if name in held and name not in moved),
        cascaded=cascaded,
        guarded=tuple(name for name in read if name not in held),
        feedforward=tuple(dict.fromkeys(name for loop in loops for name in loop.feedforward or ())),
    )


def named(loops: Sequence[Loop]) -> list[Loop]:
    """Where several loops on one input have no name, each is named after that input and its output."""
    unnamed = Counter(loop.input for loop in loops if loop.name is None)
    return [
        replace(loop, name=f"{loop.input}.{loop.output}") if loop.name is None and unnamed[loop.input] > 1 else loop
        for loop in loops
    ]


def has_stated_setpoint(loop: Loop, loops: Sequence[Loop]) -> bool:
    """Whether it has a set point of its own, or gets one only from loops that do."""
    if loop.setpoint is not None:
        return True
    masters = [other for other in loops if other.input == loop.output]
    return bool(masters) and all(has_stated_setpoint(master, loops) for master in masters)


def _is_override(loop: Loop, loops: Sequence[Loop]) -> bool:
    """Whether a stated set point's request meets, at a selector, one that comes from a set point of the study."""
    if any(other.input == loop.input and not has_stated_setpoint(other, loops) for other in loops):
        return True
    inner = [other for other in loops if other.output == loop.input and other.setpoint is None]
    return bool(inner) and all(_is_override(other, loops) for other in inner)


def _check_selectors(loops: Sequence[Loop], select: Mapping[str, str]) -> None:
    counts = Counter(loop.input for loop in loops)
    for name, side in select.items():
        checks.known(name, list(counts), "input", "select=")
        checks.known(side, SIDES, "selector", f"select= of {name!r}")
        if counts[name] == 1:
            raise InputError(
                f"select= names {name!r}, but only one loop moves it. Add the loop that overrides it, or drop that "
                "selector."
            )
    for name, count in counts.items():
        if count > 1 and name not in select:
            raise InputError(
                f"{name!r} is twice among the controller's inputs, and no selector chooses between its loops. Add "
                f'select={{{name!r}: "low"}} or "high" to the PID, or let one loop alone move it.'
            )


def _check_names(loops: Sequence[Loop]) -> None:
    for name, count in Counter(map(label, loops)).items():
        if count > 1:
            raise InputError(
                f"{count} loops are called {name!r}, so their decisions would be too. Give each a name= of its own."
            )


def _period(loop: Loop, sample_time: float) -> int:
    if loop.sample_time is None:
        return 1
    ratio = loop.sample_time / sample_time
    count = round(min(ratio, 2.0**53))
    if abs(count - ratio) > 1e-9 * ratio:
        below = max(math.floor(min(ratio, 2.0**53)), 1)
        raise InputError(
            f"sample_time= of {described(loop)} ({loop.sample_time:g}) is not a whole multiple of the controller's "
            f"({sample_time:g}). Take a multiple such as {below * sample_time:g} or {(below + 1) * sample_time:g}, or "
            "give the PID a sample time that divides it."
        )
    return count


def _depth(loops: Sequence[Loop], chain: list[str]) -> int:
    """The most loops in a cascade that ends by moving the last of this chain. Each is read for the one before."""
    deepest = 0
    for loop in loops:
        if loop.input != chain[-1] or loop.setpoint is not None:
            continue
        if loop.output in chain:
            ring = " → ".join(map(repr, [loop.output, *chain[chain.index(loop.output) :][::-1]]))
            raise InputError(
                f"A cascade feeds itself: the loops set each other's set points in a ring, {ring}. "
                "Let its innermost loop move an input of the plant, and its outermost read another variable."
            )
        if any(other.input == loop.output for other in loops):
            deepest = max(deepest, _depth(loops, [*chain, loop.output]))
    return deepest + 1


def check_plant(wiring: Structure, model: "Model") -> None:
    """Refuses names that the plant lacks, and a loop whose direction cannot be found for any design."""
    for loop in wiring.loops:
        model.variable(loop.output, described(loop), ("state", "algebraic", "output"))
    for name in wiring.inputs:
        if name in model.names("state", "algebraic", "output"):
            raise InputError(
                f"A loop moves {name!r}, which is no input of the plant. For a cascade, add the inner loop that holds "
                f"it: Loop(input, {name!r}, ...). The inputs are: {', '.join(model.names('input'))}."
            )
        model.variable(name, "the controller's inputs", ["input"])
    affects = {name: _affected(model, name) for name in wiring.inputs}
    for i, loop in enumerate(wiring.loops):
        if loop.action is None and not _closes(wiring, i, affects):
            raise InputError(no_effect(loop, "in the plant's equations"))


def no_effect(loop: Loop, where: str) -> str:
    return (
        f"{loop.input!r} has no effect on {loop.output!r} {where}, even with the other loops closed, so the loop's "
        'direction cannot be found. Pair the loops differently, or state action="direct" or action="reverse".'
    )


def _closes(wiring: Structure, first: int, affects: Mapping[str, set[str]]) -> bool:
    """Whether a loop's move comes back to it, through the plant and any other loops."""
    reached, pending = set[int](), [first]
    while pending:
        moved = wiring.loops[pending.pop()].input
        changed = affects[moved] if moved in wiring.inputs else {moved}
        pending += (new := {i for i, loop in enumerate(wiring.loops) if loop.output in changed} - reached)
        reached |= new
    return first in reached


def _affected(model: "Model", name: str) -> set[str]:
    """The variables that an input can reach. An algebraic equation may move any algebraic variable that it holds."""
    names = model.names()
    rates, residuals, outputs = (
        list(zip(*model.function.jac_sparsity(i, 0).get_triplet(), strict=True)) for i in range(3)
    )
    links = {(names[j], names[i]) for i, j in rates} | {(names[j], names[model.size + i]) for i, j in outputs}
    solved: dict[int, list[str]] = {}
    for i, j in residuals:
        if model.variables[j].role == "algebraic":
            solved.setdefault(i, []).append(names[j])
    links |= {(names[j], unknown) for i, j in residuals for unknown in solved.get(i, ())}
    effects: dict[str, set[str]] = {}
    for cause, effect in links:
        effects.setdefault(cause, set()).add(effect)
    reached = {name}
    newest = {name}
    while newest:
        newest = {effect for cause in newest for effect in effects.get(cause, ())} - reached
        reached |= newest
    return reached
