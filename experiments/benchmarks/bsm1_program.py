"""A BSM1 study in what release 0.1.0 already had, timed in whichever sdc is on the path. `bsm1.py` runs it.

It reads the plant's equations and the influent from a file, and prints the processor seconds as JSON.
"""

import json
import pickle
import sys
import time
import timeit
from importlib import import_module
from pathlib import Path
from typing import Any

import casadi as ca
import scipy.stats as st

import sdc
from controllers import PI, Loop

RUNS, MINUTE = 20, 1 / 1440


def rebuilt(variables: list[dict[str, Any]], function: ca.Function) -> sdc.Plant:
    plant, symbols = sdc.Plant("BSM1", time_unit="d"), []
    for each in (each for each in variables if each["role"] != "output"):
        if each["role"] == "input":
            symbols.append(plant.input(each["name"], bounds=each["bounds"], guess=each["value"]))
        else:
            symbols.append(getattr(plant, each["role"])(each["name"], each["value"]))
    rates, _, outputs = function(ca.vertcat(*symbols))
    for state, rate in zip(symbols, rates.elements(), strict=False):
        plant.ode(state, rate)
    for each, value in zip(variables[len(symbols) :], outputs.elements(), strict=True):
        plant.output(each["name"], value)
    return plant


def study(given: dict[str, Any]) -> sdc.Codesign:
    def held(values: list[float]) -> sdc.Signal:
        return sdc.Signal(lambda day: values[int(day * 96 + 1e-6)])

    loops = [Loop("KLa5", "oxygen", gain=25, integral_time=0.002), Loop("Qa", "nitrate", gain=1e4, integral_time=0.025)]
    return sdc.Codesign(
        rebuilt(given["variables"], given["function"]),
        decisions=given["design"],
        controller=PI(loops, sample_time=MINUTE),
        uncertainty={name: held(values) for name, values in given["influent"].items()}
        | {name: st.uniform(low, high - low) for name, (low, high) in given["kinetics"].items()},
        limits=[sdc.Limit("SNH", upper=12, probability=0.9), sdc.Limit("TN", upper=25, probability=0.9)],
        costs={"operation": lambda v: 25 * v["OCI"]},
        duration=14,
        step=MINUTE,
        runs=RUNS,
    )


def warm_up() -> None:
    """Compile the loop and the controller, which happens once after installation."""
    plant = sdc.Plant("lag")
    x = plant.state("x")
    plant.ode(x, plant.input("u") - x)
    control = PI([Loop("u", "x", gain=1, integral_time=1)], sample_time=1)
    sdc.Codesign(plant, decisions={"x": 1}, controller=control, costs={}, duration=2, step=1).evaluate(runs=2)


def scorer(problem: Any, design: dict[str, Any]) -> Any:
    """What a search calls for each candidate. This is not public, and differs between the releases."""
    if Path(sdc.__file__).with_name("search").joinpath("space.py").exists():
        from sdc.simulation.closed import Precision  # type: ignore[import-not-found]

        Released: Any = import_module("sdc.studies.codesign.scoring").Scorer
        return Released(problem, [each.limit for each in problem.requirements], 0, "compiled", Precision())
    from experiments.benchmarks.bsm1 import search_scorer

    return search_scorer(problem, design)


def main(path: str) -> None:
    made = study(pickle.loads(Path(path).read_bytes()))
    warm_up()
    started = time.process_time()
    made.evaluate(runs=RUNS, workers=1)
    whole, design = time.process_time() - started, made._space.complete({})
    score = scorer(made._problem, design)
    assert score(design).cost is not None
    candidate = min(timeit.repeat(lambda: score(design), timer=time.process_time, number=1, repeat=5))
    print(json.dumps({"evaluate": whole, "candidate": candidate}))


if __name__ == "__main__":
    main(sys.argv[1])
