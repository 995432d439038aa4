"""One try at a block of runs: the start, the warm-up and the judged steps, with either engine's integration."""

import time
from functools import lru_cache
from typing import Protocol

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.symbolic import foreign
from sdc.simulation import drives, protocol, wiring
from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.run_setup import IMPOSSIBLE_LIMITS, UNSETTLED, Failure, weightless
from sdc.simulation.settling.settled_start import Settler
from sdc.simulation.statistics.tally import Schedule
from sdc.simulation.statistics.watching import Plan
from sdc.simulation.wiring import Integrator, Mover, Wiring
from sdc.simulation.workspace import DIVERGENCE, Watched, lanes, padded


class Stepper(Protocol):
    """A way to integrate a plant over the steps of a run."""

    @property
    def compiled(self) -> bool:
        """Whether the controller runs as its kernel, where it has one."""

    @property
    def settling(self) -> Precision:
        """The steps that lead to a settled start. A steady state does not depend on them, so any quick ones do."""

    def integrator(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        work: Array,
        watched: frozenset[Watched] | None = None,
        schedule: Schedule | None = None,
    ) -> Integrator:
        """`observe` and `advance`, and their first argument, leaving out dead times. Sets the step in `work`."""

    def delayed_integrator(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        before: Array,
        first: Array,
        schedule: Schedule | None = None,
        endless: bool = False,
    ) -> Integrator:
        """The same with dead times, for one pass from time zero to a run's end, or an `endless` one.

        `before` and `first` are the runs' variables before time zero and in the first step.
        """


def attempt(
    loop: ClosedLoop,
    candidate: TunedLoop,
    block: Block,
    stepper: Stepper = Precision(),  # noqa: B008
    traced: int = 0,
    steps: int | None = None,
    watched: frozenset[Watched] | None = None,
    chosen: range | None = None,
) -> Runs:
    """`Engine.simulate`, with no second try for the runs that diverge.

    Only the `chosen` runs are stepped, if any are. All are started, since settled starts round as their block does.
    """
    with foreign.restarted(loop.model.programs):
        return _attempt(loop, candidate, block, stepper, traced, steps, watched, chosen)


def _attempt(
    loop: ClosedLoop,
    candidate: TunedLoop,
    block: Block,
    stepper: Stepper,
    traced: int,
    steps: int | None,
    watched: frozenset[Watched] | None,
    chosen: range | None,
) -> Runs:
    layout = loop.layout
    runs = block.runs
    steps = steps or loop.scenario.steps
    warm_up = min(loop.setup.warm_up, steps)
    plan = loop.plan(watched)
    wired = _wired(loop.wiring, candidate)
    work = _at_steady_state(loop, candidate, plan)
    trace = np.empty((steps + 1 if traced else 0, len(loop.wiring.traced), traced))
    # A Python law cannot be handed a settled memory, so a settled run takes the kernel on either engine.
    kernel = candidate.kernel if stepper.compiled or loop.setup.settled else None
    law = wiring.mover(candidate.law, kernel, runs, len(loop.controller.outputs))
    extremes = None if traced else plan.extremes
    schedule = Schedule(plan.tally, warm_up, steps - warm_up) if plan.tally else None
    if not loop.delayed:
        plant = stepper.integrator(loop, candidate, work, extremes, schedule)

    started = time.perf_counter()
    causes = {}
    if loop.setup.settled or loop.setup.states:
        causes = _start(loop, candidate, block, stepper, extremes, law, work)
    if chosen is not None:
        kept = np.array(chosen)
        block = block.part(kept)
        runs = block.runs
        causes = {cause: met[kept] for cause, met in causes.items()}
        work[:] = work[:, padded(kept)]
        law.memory[:] = law.memory[:, padded(kept)]
    draws = block.trajectories, block.values
    if wired.drives:
        reaches = wired.drives.reaches(candidate.point.steady, draws, steps)
        causes = {IMPOSSIBLE_LIMITS: drives.impossible(reaches, runs)} | causes
        draws = wired.drives.with_limits(draws, reaches)
        wired.drives.limit_as_at_start(work, reaches)
        wired.drives.follow(work)
        wired.rest(work)
    rows, holds, firsts = block.trajectories[block.trajectories[:, 0] < layout.variables].T
    if loop.delayed:
        first = work[: layout.variables].copy()
        first[rows] = block.values[firsts]
        plant = stepper.delayed_integrator(loop, candidate, work[:, :runs], first[:, :runs], schedule)
    if warm_up:
        wired.run(plant, law, work, runs, range(warm_up), draws, trace)
    # The first judged instant counts, with the outputs that the run's own draws then give.
    before = work[: layout.variables].copy()
    work[rows] = block.values[firsts + min(warm_up, steps - 1) // holds]
    plant[0](plant[2], work, runs)
    work[layout.highest : layout.lowest] = work[layout.lowest : layout.health] = work[: layout.variables]
    if plan.tally:
        plan.tally.begin(work, candidate.point.steady)
    work[: layout.variables] = before
    wired.run(plant, law, work, runs, range(warm_up, steps), draws, trace)
    return _finish(loop, block, plan, work[:, :runs], trace, time.perf_counter() - started, causes)


def _at_steady_state(loop: ClosedLoop, candidate: TunedLoop, plan: Plan) -> Array:
    """A workspace in which every run rests at the nominal steady state."""
    steady = candidate.point.steady
    work = lanes(plan.tally.end if plan.tally else loop.wiring.end)
    work[: loop.layout.variables] = steady[:, None]
    work[loop.wiring.setpoints] = candidate.targets[candidate.point.rows(protocol.targeted(loop.controller)), None]
    loop.wiring.rest(work)
    if loop.wiring.drives:
        loop.wiring.drives.take_commands(work)
    return work


def _start(
    loop: ClosedLoop,
    candidate: TunedLoop,
    block: Block,
    stepper: Stepper,
    watched: frozenset[Watched] | None,
    law: Mover,
    work: Array,
) -> dict[Failure, Array]:
    """Move the runs from the nominal steady state to the setup's start. Returns the causes of failure."""
    runs = block.runs
    point = candidate.point
    setup = loop.setup
    drawn = np.array(point.rows(loop.scenario.constants), np.int64)
    constant = block.trajectories[np.isin(block.trajectories[:, 0], drawn)]
    work[constant[:, 0]] = block.values[constant[:, 2]]
    if loop.wiring.drives:
        loop.wiring.drives.limit_as_at_rest(work)
    work[point.rows(list(setup.states))] = np.reshape(list(setup.states.values()), (-1, 1))
    try:
        plant = stepper.settling.integrator(loop, candidate, work, watched)
    except InputError:  # the equations use an operation that the compiled engine lacks
        plant = stepper.integrator(loop, candidate, work, watched)
    settler = _settler(loop, candidate)

    def real() -> Integrator:
        """A steady state does not depend on dead times, but the way there and its stability do."""
        now = work[:, :runs]
        return stepper.settling.delayed_integrator(loop, candidate, now, now, endless=True) if loop.delayed else plant

    causes = {}
    if setup.settled and law.compiled:
        causes[UNSETTLED] = settler.solve(law, work, runs)
    elif setup.settled:
        causes[UNSETTLED] = settler.wait(real(), law, work, runs)
    plant[0](plant[2], work, runs)
    loop.wiring.rest(work)
    if setup.settled and law.compiled and loop.scenario.still:  # nothing in the run itself would show it
        causes[UNSETTLED] |= settler.unstable(real(), law, work, runs, loop.scenario.steps)
    return causes


@lru_cache(maxsize=4)
def _wired(shared: Wiring, candidate: TunedLoop) -> Wiring:
    return shared.at(candidate.point)


@lru_cache(maxsize=4)
def _settler(loop: ClosedLoop, candidate: TunedLoop) -> Settler:
    """One serves all blocks of a candidate."""
    return Settler(loop.model, _wired(loop.wiring, candidate), candidate.point, _slowest(loop, candidate))


def _slowest(loop: ClosedLoop, candidate: TunedLoop) -> float:
    """The longest time constant in samples. The open loop's count too, since an input may saturate."""
    rates = candidate.point.rates * candidate.point.sample_time
    verdict = candidate.stability
    samples = loop.scenario.steps / loop.sample.per_sample
    closed = 1 / (1 - verdict.radius) if verdict and verdict.stable else samples / 5
    return float(max(closed, 1 / rates[rates > 1e-8].min(initial=1.0)))


def _finish(
    loop: ClosedLoop,
    block: Block,
    plan: Plan,
    numbers: Array,
    trace: Array,
    seconds: float,
    causes: dict[Failure, Array],
) -> Runs:
    """Read the runs off their workspace, with NaN for those that have failed."""
    layout = loop.layout
    highest = numbers[layout.highest : layout.lowest]
    lowest = numbers[layout.lowest : layout.health]
    drawn = block.trajectories[:, 0] < layout.variables  # the kernels do not track these
    highest[block.trajectories[drawn, 0]] = block.greatest[drawn]
    lowest[block.trajectories[drawn, 0]] = block.least[drawn]
    failed = ~(numbers[layout.health] < DIVERGENCE)
    for name, side in plan.extremes or ():
        if loop.model.index[name] in loop.jumping:  # it may have been undefined just after a jump
            failed |= np.abs(numbers[plan.places[name, side]]) >= DIVERGENCE
    if plan.tally:
        for name, statistic in loop.setup.statistics.items():
            if statistic in plan.tally.cancelled:
                causes[weightless(name, statistic)] = (numbers[plan.tally.cancelled[statistic]] > 0) & ~failed
    for met in causes.values():
        failed |= met
    if failed.any():
        counts = numbers[loop.wiring.solves].copy()  # which hold until a run has failed
        numbers[:, failed] = np.nan
        numbers[loop.wiring.solves] = counts
    return Runs(highest, lowest, failed, trace, seconds, numbers, plan.places, causes)
