"""A plant's generated kernels, and the order in which one step calls them."""

from functools import lru_cache

import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model
from sdc.simulation.engines.compiled import guard, tallies
from sdc.simulation.engines.compiled.guard import (
    CALM,
    JUMP,
    LAST,
    LENGTH,
    OBSERVE,
    RAMP,
    REPEATS,
    SETTLE,
    STEP,
    STRICTNESS,
    SUBSTEPS,
    TALLY,
    TRACK,
)
from sdc.simulation.engines.compiled.schemes import Schemes
from sdc.simulation.engines.partition import Partition
from sdc.simulation.kernels import cache, emit, loop
from sdc.simulation.kernels.vectors import add, call
from sdc.simulation.statistics.tally import Schedule
from sdc.simulation.workspace import LANES, Layout, Update, Watched

#: The reciprocal of the estimate that a checked step may have before any refinement. The estimate is the error of a
#: method of one order less, and far above the step's own.
STRICTNESSES = {"ros2": 10, "rosenbrock": 300}
MOST_CHAINED = 3000  # operations of a step. A longer one gains nothing from being compiled again with the tracking.


def program(
    model: Model,
    method: str,
    substeps: int,
    ramp: int = 0,
    watched: frozenset[Watched] | None = None,
    schedule: Schedule | None = None,
    jumping: tuple[int, ...] = (),
) -> Array:
    """What `observe` and `advance` need: the kernels' addresses, and the counts and rows to call them with.

    The first substep is halved `ramp` times, and grows back by doubling. That resolves the fast transient with
    which a stiff plant answers each jump of its inputs. Statistics integrate that transient too, so for them each
    length is repeated, until the ramp covers an eighth of the step: more substeps then refine all of it.
    """
    repeats = max(substeps // 8, 1) if ramp and schedule else 1
    ramp += repeats.bit_length() - 1
    addresses = [*_addresses(model, method, watched), _jump(model, jumping, watched)]
    return _program(model, addresses, (substeps, ramp, repeats, 0), schedule)


def checked_program(
    model: Model,
    partition: Partition,
    refinement: int,
    work: Array,
    scale: Array,
    watched: frozenset[Watched] | None = None,
    schedule: Schedule | None = None,
    jumping: tuple[int, ...] = (),
    wary: bool = False,
) -> Array:
    """The same for substeps that check themselves. Sets their weights in `work`, by the variables' `scale`.

    The estimate that they allow shrinks with the substep as the estimate itself does, so refining refines every piece.
    `wary` ones also refuse to pass over a pole, and must be Rodas3's.
    """
    layout, strictness = Layout(len(model.variables)), STRICTNESSES[partition.method] * refinement**2
    work[layout.weights : layout.size] = strictness / scale[:, None]
    step = _checked_step(model, partition._replace(substeps=1), wary)
    addresses = [*_addresses(model, None, watched)[:STEP], step, 0, _jump(model, jumping, watched)]
    return _program(model, addresses, (partition.substeps * refinement, 0, 1, strictness), schedule)


def _program(model: Model, addresses: list[int], counts: tuple[int, ...], schedule: Schedule | None) -> Array:
    layout, states = Layout(len(model.variables)), model.span["state"].stop
    checking = layout.estimate, layout.estimate + 1, layout.pace, layout.pace + 1, layout.weights
    rows = layout.step, layout.unsettled, layout.health, layout.calm, *checking
    return np.array([*addresses, *counts, states, *rows, *tallies.program(schedule)], np.int64)


@lru_cache(maxsize=16)
def _addresses(model: Model, method: str | None, watched: frozenset[Watched] | None) -> list[int]:
    schemes = Schemes(model)
    updates = {"observe": schemes.observe(), "track": schemes.track(watched)}
    if method:
        updates["step"] = schemes.rk4() if method == "rk4" else schemes.rosenbrock()
    if model.names("algebraic"):
        updates["settle"] = schemes.settle()
    elif method and updates["step"].function.n_instructions() <= MOST_CHAINED:
        updates["last"] = schemes.chained(updates["step"], updates.pop("track"))
    large = {"step": updates.pop("step")} if method and "last" not in updates else {}
    found = _loaded(updates) | _loaded(large)  # apart, so that other `watched` do not compile a large step again
    return [found.get(name, 0) for name in ("observe", "track", "settle", "step", "last")]


@lru_cache(maxsize=16)
def _checked_step(model: Model, partition: Partition, wary: bool) -> int:
    schemes = Schemes(model)
    if partition.method == "ros2":
        step = schemes.ros2(partition.fast, partition.checked)
    else:
        step = schemes.rosenbrock(partition.checked, wary)
    return _loaded({"step": step})["step"]


@lru_cache(maxsize=16)
def _jump(model: Model, jumping: tuple[int, ...], watched: frozenset[Watched] | None) -> int:
    update = Schemes(model).jump(jumping, watched) if jumping else None
    return _loaded({"jump": update})["jump"] if update else 0


def _loaded(updates: dict[str, Update]) -> dict[str, int]:
    if not updates:
        return {}
    engine = cache.load(emit.module({f"sdc_{name}": update for name, update in updates.items()}))
    return {name: engine.get_function_address(f"sdc_{name}") for name in updates}


@cache.kernel(loop.PLANT)
def observe(program: Array, work: Array, runs: int) -> None:
    """Bring the algebraic variables and the outputs up to date."""
    if program[SETTLE]:
        guard.settle(program, work, 0, runs)
    call(program[OBSERVE], work, runs)


@cache.kernel(loop.PLANT)
def advance(program: Array, work: Array, runs: int) -> None:
    """Integrate over one step, and update the extremes and the statistics."""
    tally = program[TALLY:]
    if program[SETTLE]:
        guard.settle(program, work, 0, runs)
    if program[JUMP] and not work[program[CALM], 0]:
        call(program[JUMP], work, runs)
    tallies.jumped(tally, work, runs)
    if program[RAMP]:
        for run in range(LANES):
            work[program[LENGTH], run] /= 1 << program[RAMP]
    ramped, repeats = program[RAMP] * program[REPEATS], program[REPEATS]
    count = program[SUBSTEPS] + ramped
    for substep in range(count):
        if program[STRICTNESS]:
            guard.substep(program, work, runs)
            continue
        call(program[LAST if program[LAST] and substep == count - 1 else STEP], work, runs)
        if program[SETTLE]:
            guard.settle(program, work, 0, runs)
        tallies.integrated(tally, work, runs)
        if repeats <= substep < repeats + ramped and (substep + 1) % repeats == 0:
            add(work, program[LENGTH], work, program[LENGTH], 1.0)
    if program[TRACK]:
        call(program[TRACK], work, runs)
    tallies.stepped(tally, work, runs)
