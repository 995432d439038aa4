"""The generated kernels that sum statistics, and the three calls with which a plant's `advance` runs them.

They are a module of their own, so that a large plant is not compiled again for each set of statistics. Each call
takes the end of the plant's program, from where `program` below begins.
"""

from functools import lru_cache

from sdc.arrays import Array
from sdc.simulation.kernels import cache, emit, loop
from sdc.simulation.kernels.vectors import call
from sdc.simulation.statistics.tally import Schedule, Tally

#: JUDGED counts the steps since the warm-up. A length in steps and an address follow for each kind of window.
JUDGED, JUMP, ADD, WINDOWS = range(4)


def program(schedule: Schedule | None, stored: bool = False) -> list[int]:
    """With `stored`, the caller keeps the outputs' rows up to date."""
    if schedule is None:
        return [0, 0, 0]
    jump, add, close = _addresses(schedule.tally, stored)
    windows = [number for length, address in close.items() for number in (length or schedule.judged, address)]
    return [-schedule.warm_up, jump, add, *windows]


@lru_cache(maxsize=32)
def _addresses(tally: Tally, stored: bool) -> tuple[int, int, dict[int, int]]:
    jump, add, close = tally.updates(stored)
    updates = {"sdc_add": add} | {f"sdc_close{length}": update for length, update in close.items()}
    find = cache.load(emit.module(updates | ({"sdc_jump": jump} if jump else {}))).get_function_address
    return find("sdc_jump") if jump else 0, find("sdc_add"), {length: find(f"sdc_close{length}") for length in close}


@cache.kernel(loop.PLANT, inline="always")
def jumped(program: Array, work: Array, runs: int) -> None:
    """At the start of a step, once the algebraic variables have followed the new inputs and disturbances."""
    if program[JUMP] and program[JUDGED] >= 0:
        call(program[JUMP], work, runs)


@cache.kernel(loop.PLANT, inline="always")
def integrated(program: Array, work: Array, runs: int) -> None:
    """After each substep, while the workspace still holds its length."""
    if program[ADD] and program[JUDGED] >= 0:
        call(program[ADD], work, runs)


@cache.kernel(loop.PLANT, inline="always")
def stepped(program: Array, work: Array, runs: int) -> None:
    """At the end of a step."""
    program[JUDGED] += 1
    for at in range(WINDOWS, len(program), 2):
        if program[JUDGED] > 0 and program[JUDGED] % program[at] == 0:
            call(program[at + 1], work, runs)
