"""The closed loop's speed, as ratios within one run on one core. Each time is the best of several."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numba
from threadpoolctl import threadpool_limits

import sdc
from experiments import wastewater_b_mpc, wastewater_c_mpc
from experiments.benchmarks.baseline import numpy_daqp
from experiments.benchmarks.designs import B_MPC, C_MPC
from experiments.benchmarks.tanks import chain
from experiments.tables import print_table
from sdc.optimize.space import Design
from sdc.simulation.engines.compiled import guard, plant
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.selection import CompiledEngine, DoMpcEngine
from sdc.simulation.kernels import vectors
from sdc.simulation.workspace import BLOCK, lanes
from sdc.studies.codesign.index_search import index_scorer
from sdc.studies.codesign.monte_carlo import Runner

DO_MPC_RUNS = 2


def best(function: Callable[[], Any], repeat: int = 50) -> float:
    function()
    return min(timeit.repeat(function, number=1, repeat=repeat))


def scoring(study: sdc.Codesign, design: Design) -> Callable[[], Any]:
    """All that a search does for one candidate: steady state, controller, stability, runs, indices and cost."""
    scorer = index_scorer(study._cases, [CompiledEngine()], 0, study.runs)
    assert scorer(design).cost is not None
    return lambda: scorer(design)


@numba.njit
def _steps_alone(address: int, work: Any, steps: int) -> None:
    for _ in range(steps):
        vectors.call(address, work, BLOCK)


def against_others() -> Iterator[tuple[str, ...]]:
    for name, study, design in (("B", wastewater_b_mpc.study(), B_MPC), ("C", wastewater_c_mpc.study(), C_MPC)):
        whole, scripted, built, floor, alone, fresh = _in_turns(study, design)

        def beside(seconds: float, alone: float = alone, whole: float = whole) -> str:
            return f"{seconds / alone:,.0f} × our closed loop, {seconds / whole:,.0f} × our whole candidate"

        yield f"**scenario {name}**: the closed loop, compiled", f"{1e3 * alone:.2f} ms", ""
        yield "with its steady state and controller", f"{1e3 * built:.2f} ms", f"{built / floor:.2f} × the RK4 steps"
        yield "with its indices and cost too: the whole candidate", f"{1e3 * whole:.2f} ms", ""
        yield "the plant's RK4 steps alone", f"{1e3 * floor:.2f} ms", ""
        yield (
            "a verification's block, with its draws",
            f"{1e3 * fresh:.2f} ms",
            f"1 / {scripted / fresh:.0f} of the next",
        )
        yield "the closed loop by NumPy and DAQP", f"{scripted:.2f} s", beside(scripted)
        if name == "B":
            loop, candidate = study._problem.loop, study._problem.candidate(design)
            few = DoMpcEngine().simulate(loop, candidate, loop.block(0, "search", range(DO_MPC_RUNS))).seconds
            slow = few * BLOCK / DO_MPC_RUNS
            yield f"the closed loop by do-mpc, scaled up from {DO_MPC_RUNS} runs", f"{slow:.0f} s", beside(slow)


def _in_turns(study: sdc.Codesign, design: Design) -> list[float]:
    """The best times of six things, measured in turns so that a busy spell of the machine meets them all."""
    problem, score = study._problem, scoring(study, design)
    loop, candidate = problem.loop, problem.candidate(design)
    block, work = loop.block(0, "search", range(BLOCK)), lanes(loop.layout.size)
    work[: loop.layout.variables] = candidate.point.steady[:, None]
    step = Precision().integrator(loop, candidate, work)[2][guard.STEP]
    runner = Runner(problem, design, 0, "verification", CompiledEngine(), sorted(problem.watched or ()))
    verifying = replace(runner, engine=runner.calibrated(range(BLOCK)))
    turns = [
        (
            best(score),
            numpy_daqp(loop, candidate, block)[1],
            best(lambda: CompiledEngine().simulate(loop, problem.candidate(design), block, watched=problem.watched)),
            best(lambda: _steps_alone(step, work, loop.scenario.steps)),
            best(lambda: CompiledEngine().simulate(loop, candidate, block, watched=problem.watched)),
            best(lambda: verifying(range(BLOCK))),
        )
        for _ in range(10)
    ]
    return [min(times) for times in zip(*turns, strict=True)]


def growth() -> Iterator[tuple[str, ...]]:
    study = wastewater_b_mpc.study()
    for label, larger in (("runs", replace(study, runs=1000)), ("duration", replace(study, duration=5000))):
        small, large = scoring(study, B_MPC), scoring(larger, B_MPC)
        usual, seconds = map(min, zip(*((best(small), best(large, 5)) for _ in range(5)), strict=True))
        yield f"scenario B: ten times the {label}", f"{1e3 * seconds:.1f} ms", f"{seconds / usual:.1f} × as long"
    peaks = []
    for runs in (2000, 20_000):
        tracemalloc.start()
        scoring(replace(study, runs=runs), B_MPC)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    yield "scenario B: peak memory for 2,000 and 20,000 runs", f"{peaks[0]:.0f} and {peaks[1]:.0f} MB", ""


def chains() -> Iterator[tuple[str, ...]]:
    for count in (6, 20, 30, 60):
        problem = chain(count)._problem
        design: Design = {"pump": 1.0, "output_weight.level_1": 1.0, "move_weight.pump": 1.0}
        loop, candidate = problem.loop, problem.candidate(design)
        with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, SDC_CACHE=empty):
            started = time.perf_counter()
            plant.program(loop.model, *Precision().scheme(candidate), watched=problem.watched)
            compiling = time.perf_counter() - started
        block = loop.block(0, "search", range(BLOCK))
        seconds = min(
            CompiledEngine().simulate(loop, candidate, block, watched=problem.watched).seconds for _ in range(50)
        )
        each = seconds / (BLOCK * loop.scenario.steps)
        yield f"{count} tanks: one step of one run, under MPC", f"{1e9 * each:.0f} ns", f"compiles in {compiling:.2f} s"


def start_up() -> Iterator[tuple[str, ...]]:
    for word in ("--help", "list"):
        started = time.perf_counter()
        done = subprocess.run([sys.executable, "-X", "importtime", "-m", "sdc", word], capture_output=True, text=True)
        seconds = time.perf_counter() - started
        modules = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        heavy = sorted(modules & {"casadi", "numba", "do_mpc"})
        yield f"`sdc {word}`", f"{seconds:.2f} s", f"imports {', '.join(heavy) or 'no CasADi, Numba or do-mpc'}"


def main() -> None:
    with threadpool_limits(1):
        parts = (against_others, growth, chains, start_up)
        print_table(["measure", "figure", "comparison"], (row for part in parts for row in part()))


if __name__ == "__main__":
    main()
