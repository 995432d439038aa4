"""BSM1 on one core, against release 0.1.0, its own bare steps and the package bsm2-python. It needs a git clone.

All times are processor seconds. The release lacks statistics and records, so both run `bsm1_program.py`.
"""

import json
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numba

from experiments import bsm1
from experiments.benchmarks import bsm1_program
from experiments.benchmarks.bsm1_program import MINUTE, RUNS
from experiments.benchmarks.release import CHECKOUT, extract_release
from experiments.bsm1_influent import COLUMNS, synthetic
from experiments.tables import print_table
from sdc.simulation.engines import accuracy
from sdc.simulation.engines.compiled import guard
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.kernels import cache, vectors
from sdc.simulation.workspace import lanes
from sdc.studies.codesign.case_scoring import CaseScorer
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.index_search import index_scorer
from sdc.studies.codesign.problem import Problem

#: The benchmark's own sizes and set points.
DESIGN = {"anoxic": 2000, "aerobic": 3999, "area": 1500, "waste": 385, "kla": 240, "oxygen": 2, "nitrate": 1}
PEER_DAYS = 1


def search_engine(problem: Problem, design: dict[str, Any]) -> CompiledEngine:
    """With the integration that a search would choose."""
    loop, candidate = problem.loop, problem.candidate(design)
    block = loop.block(0, "search", range(RUNS))
    found = accuracy.calibrate(loop, candidate, block, accuracy.SEARCH_TOLERANCE, Precision(), problem.watched)
    return CompiledEngine(found.precision)


def search_scorer(problem: Problem, design: dict[str, Any]) -> CaseScorer:
    return index_scorer(CaseSet([problem]), [search_engine(problem, design)], 0, RUNS)


def in_turns(*functions: Callable[[], Any]) -> list[float]:
    turns = [[timeit.timeit(each, timer=time.process_time, number=1) for each in functions] for _ in range(10)]
    return [min(times) for times in zip(*turns, strict=True)]


@numba.njit
def _steps_alone(address: int, work: Any, steps: int) -> None:
    for _ in range(steps):
        vectors.call(address, work, RUNS)


def bundled() -> list[float]:
    """The bundled study's candidate, its bare steps, and one run alone."""
    study = replace(bsm1.study(), runs=RUNS)
    problem, design = study._problem, study._space.complete(DESIGN)
    loop, candidate, score = problem.loop, problem.candidate(design), search_scorer(problem, design)
    work, one = lanes(loop.layout.size), loop.block(0, "search", [0])
    work[: loop.layout.variables] = candidate.point.steady[:, None]
    engine = search_engine(problem, design)
    precision = engine.precision
    step = precision.integrator(loop, candidate, work)[2][guard.STEP]
    assert score(design).cost is not None
    return in_turns(
        lambda: score(design),
        lambda: _steps_alone(step, work, loop.scenario.steps * precision.scheme(candidate)[1]),
        lambda: engine.simulate(loop, candidate, one, watched=problem.watched),
    )


def peer() -> float:
    """Its open loop in steps of a minute, after its own compiling, scaled up to 14 days."""
    import bsm2_python
    from bsm2_python.bsm1_ol import BSM1OL

    model = BSM1OL(data_in=str(Path(bsm2_python.__file__).with_name("data") / "dryinfluent.csv"), timestep=MINUTE)
    model.step(0)
    started = time.process_time()
    for k in range(1, 1 + 1440 * PEER_DAYS):
        model.step(k)
    return (time.process_time() - started) * 14 / PEER_DAYS


def programs(scratch: Path) -> Iterator[dict[str, float]]:
    """The program's times in the release and now. Each compiles the plant afresh."""
    model, influent = bsm1.study()._problem.loop.model, synthetic()
    given = {
        "variables": [asdict(variable) for variable in model.variables],
        "function": model.function,
        "design": bsm1.DECISIONS | DESIGN,
        "kinetics": bsm1.KINETICS,
        "influent": {name: influent[column].tolist() for name, column in COLUMNS.items()},
    }
    (scratch / "given").write_bytes(pickle.dumps(given))
    program = shutil.copy(bsm1_program.__file__, scratch)
    for tree in (extract_release(scratch, "0.1.0"), CHECKOUT):
        own = scratch / f"cache of {tree.name}"
        shutil.copytree(cache.folder() / "kernels", own / "kernels")
        settings = os.environ | {"PYTHONPATH": str(tree), "SDC_CACHE": str(own), "OPENBLAS_NUM_THREADS": "1"}
        command = [sys.executable, program, "given"]
        done = subprocess.run(command, cwd=scratch, env=settings, stdout=subprocess.PIPE, check=True)
        yield json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    whole, bare, alone = bundled()
    rows = [
        (f"the study `bsm1`: a candidate of {RUNS} runs", f"{whole:.3f}", f"{whole / bare:.2f} × its bare steps"),
        ("one of those runs", f"{whole / RUNS:.4f}", ""),
        ("one run alone", f"{alone:.4f}", ""),
    ]
    if find_spec("bsm2_python"):
        theirs = peer()
        ratios = f"{theirs / whole * RUNS:,.0f} × one of {RUNS} runs, {theirs / alone:,.0f} × one alone"
        rows.append(("one run by bsm2-python", f"{theirs:.1f}", ratios))
    with tempfile.TemporaryDirectory() as name:
        before, now = programs(Path(name))
    for key, label in (("candidate", "a candidate"), ("evaluate", "a whole `evaluate`")):
        comparison = f"release 0.1.0 takes {before[key]:.3g}: {before[key] / now[key]:.1f} × as long"
        rows.append((f"a program for 0.1.0: {label} of {RUNS} runs", f"{now[key]:.3g}", comparison))
    print_table(["measure", "seconds", "comparison"], rows)


if __name__ == "__main__":
    main()
