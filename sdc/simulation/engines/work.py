"""How long runs take, by a formula and not by the clock, so that a plan made from it repeats on any machine.

The rates are processor seconds on one core of a recent x86-64 machine. Each is good to about a factor of two, and
`make bench BENCHMARKS=budget` measures the whole. The least certain is the controller's: an MPC whose constraints are
often active takes several times as long as one whose constraints never are.

Operations with a constant are not counted one by one, since a change of unit or datum adds just those.
"""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import casadi as ca

from sdc.model.equations import Model
from sdc.simulation import protocol
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.protocol import Kernel
from sdc.simulation.workspace import BLOCK, Watched

#: For each run: one operation of the plant, one row that a step copies or sums, one of a kernel's constants in one
#: sample, one dead time in one substep, and one state of the loop in a settled start.
OPERATION, ROW, CONSTANT, DEAD_TIME, SETTLING = 5e-11, 2e-10, 1.8e-10, 5e-8, 6e-6
#: For each block: one call from Python, one step of a law in Python, and setting up a history or a settled start.
CALL, PYTHON_STEP, SET_UP = 1e-4, 3e-5, 2e-3
#: For each value that is drawn: directly, as a correlated normal one, and through a quantile function.
DRAW, CORRELATED, QUANTILE = 1e-8, 1.5e-8, 2.5e-8
#: For each drive: working out a block's limits, one step of a run, and one step more if the limits vary in time.
DRIVE, DRIVE_STEP, VARYING_LIMITS = 1e-4, 1e-9, 3e-8
#: For each candidate: the least, and each state of its linear loop.
BUILDING, BUILDING_STATE = 1.2e-3, 8e-5
#: For the second try of failed runs: starting it, and how many times a run's work it takes.
SECOND_TRY, FINER = 5e-4, 30
#: For a law that iterates: one multiply-add of a run, and building a candidate's.
PRODUCT, BUILDING_ITERATING = 8e-11, 3e-3
#: As many of its usual moves as a settled start takes.
SETTLING_MOVES = 40
#: On the reference engine, for each run: one step, and one move of a controller that optimises.
ADAPTIVE_STEP, OPTIMISED_MOVE = 1e-3, 1e-2

_FREE = {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_NEG, ca.OP_TWICE}
_ARITHMETIC = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV}
_TRANSCENDENTAL = {ca.OP_EXP, ca.OP_LOG, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_TANH, ca.OP_SIN, ca.OP_COS, ca.OP_ERF}


class Work(NamedTuple):
    """Processor seconds: to build a candidate's loop, to draw a block of runs, to start one, and for each run."""

    building: float
    drawing: float
    starting: float
    run: float

    def of_candidate(self, runs: int) -> float:
        """A candidate on runs that have been drawn before."""
        return self.building + self.starting * math.ceil(runs / BLOCK) + self.run * runs

    def of_sample(self, runs: int) -> float:
        """New runs of one design."""
        return ((self.drawing + self.starting) / BLOCK + self.run) * runs

    def failing(self, share: float) -> "Work":
        """The work if this share of the runs fails. Each is tried again, in a block of its own and far more finely."""
        blocks = 1 - (1 - share) ** BLOCK
        return self._replace(starting=self.starting + SECOND_TRY * blocks, run=self.run * (1 + FINER * share))


def total(works: Iterable[Work]) -> Work:
    return Work(*map(sum, zip(*works, strict=True)))


def compiled(loop: ClosedLoop, candidate: TunedLoop, precision: Precision, watched: frozenset[Watched] | None) -> Work:
    scenario = loop.scenario
    substeps = precision.scheme(candidate)[1]
    tally = loop.plan(watched).tally
    substep = OPERATION * _substep_operations(loop.model, candidate, precision)
    substep += ROW * (tally.end - tally.first) if tally else 0.0
    substep += DEAD_TIME * len(loop.model.dead_times.labels) if loop.model.dead_times else 0.0
    step = substeps * substep + ROW * (10 + len(scenario.keys))
    run = scenario.steps * step
    starting = CALL + (SET_UP if loop.delayed else 0.0)
    move = 0.0
    if candidate.kernel is not None:
        move = of_move(loop.model, candidate.kernel)
        run += move * scenario.steps / loop.sample.per_sample
    else:
        starting += PYTHON_STEP * scenario.steps
    if drives := loop.wiring.drives:
        varying = set(scenario.names) - set(scenario.constants)
        changing = sum(bool(varying & set(each.parameters)) for each in loop.model.sized.values())
        starting += DRIVE * len(drives.names)
        run += scenario.steps * (DRIVE_STEP * len(drives.names) + VARYING_LIMITS * changing)
    if loop.setup.settled:
        starting += SET_UP
        run += SETTLING * len(candidate.point.A)
        if protocol.iterates(loop.controller):
            run += SETTLING_MOVES * move * loop.wiring.period / loop.sample.per_sample
    return Work(_building(candidate), _drawing(loop), starting, run)


def adaptive(loop: ClosedLoop, candidate: TunedLoop) -> Work:
    """A controller with a horizon is taken to solve an optimisation for each move."""
    move = OPTIMISED_MOVE if hasattr(loop.controller, "horizon") else PYTHON_STEP
    run = loop.scenario.steps * (ADAPTIVE_STEP + move / loop.sample.per_sample)
    return Work(_building(candidate), _drawing(loop), SET_UP, run)


def of_unbuilt(loop: ClosedLoop) -> Work:
    """A guess for a loop of which no candidate is at hand: one explicit substep, and no controller."""
    states = len(loop.model.names("state"))
    step = OPERATION * 4 * (_operations(loop.model) + 3 * states) + ROW * 10
    return Work(BUILDING + BUILDING_STATE * states, _drawing(loop), CALL, loop.scenario.steps * step)


def of_move(model: Model, kernel: Kernel) -> float:
    """One move in one run. A kernel that does not iterate uses each of its constants about once."""
    if kernel.iterating is None:
        return CONSTANT * len(kernel.constants)
    return OPERATION * _operations(model) * kernel.iterating.evaluations + PRODUCT * kernel.iterating.products


def _building(candidate: TunedLoop) -> float:
    """The steady state, the linear model, the law and its stability. Large loops take the cube of their states."""
    states = len(candidate.point.A)
    least = BUILDING + (BUILDING_ITERATING if protocol.iterates(candidate.controller) else 0.0)
    return least + BUILDING_STATE * states * max(states / 150, 1.0) ** 2


def _drawing(loop: ClosedLoop) -> float:
    scenario = loop.scenario
    values = ROW * sum(len(names) for _, names in scenario.records) * scenario.steps
    for noise, count in scenario.noises:
        values += count * (DRAW if noise.correlation_time is None else CORRELATED if noise.normal else QUANTILE)
    values += CORRELATED * scenario.event_scores + 10 * ROW * len(scenario.events) * scenario.steps
    sources = len(scenario.constants) + len(scenario.noises) + len(scenario.records) + len(scenario.events)
    return CALL * sources + BLOCK * values


def _substep_operations(model: Model, candidate: TunedLoop, precision: Precision) -> float:
    method = precision.scheme(candidate)[0]
    states = len(model.names("state"))
    evaluations = {"rk4": 4, "rosenbrock": 3, "ros2": 2}[method]
    operations: float = evaluations * (_operations(model) + 3 * states)
    if method != "rk4":
        implicit = len(precision.partition.fast) / states if precision.partition else 1.0
        operations += 12 * implicit * _jacobian_entries(model)
    algebraic = len(model.names("algebraic"))
    return 3 * operations + algebraic**3 if algebraic else operations  # Newton's method follows each substep


@lru_cache(maxsize=16)
def _operations(model: Model) -> int:
    """Those of one evaluation. Each between variables counts three, for the constants and the loads that go with it."""
    function = model.function
    constant: dict[int, bool] = {}  # by register
    count = 0
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        if operation not in _FREE:
            scaling = operation in _ARITHMETIC and any(constant[each] for each in function.instruction_input(k))
            count += 0 if scaling else 20 if operation in _TRANSCENDENTAL else 3
        if operation != ca.OP_OUTPUT:
            constant[function.instruction_output(k)[0]] = operation == ca.OP_CONST
    return count + round(sum(program.seconds[0] for program in model.programs) / OPERATION)


@lru_cache(maxsize=16)
def _jacobian_entries(model: Model) -> int:
    _, columns = model.function.jac_sparsity(0, 0).get_triplet()
    return sum(column < model.span["state"].stop for column in columns)
