"""When nonlinear MPC changes a design: the same studies under MPC and under NMPC, each tuned by its own search.

python -m experiments.evidence.nmpc [PART]

PART is "designs", "rivals" for the grade change under PID and under MPC on several seeds, or "ramps" for it under MPC
at other ramps of its set point.
"""

import sys
import time
from collections.abc import Iterator
from dataclasses import fields, replace

import scipy.stats as st

import sdc
from controllers import MPC, NMPC
from experiments import exothermic_reactor, grade_change, quadruple_tank
from experiments.tables import print_table

FRESH_RUNS = 2000
#: For each rival of the NMPC.
SEEDS = {"pid": range(1, 7), "mpc": range(4)}
RAMPS = 1.5, 2.0, 2.5


def nonlinear(controller: object) -> NMPC:
    """With the same settings and ranges."""
    assert isinstance(controller, MPC)
    return NMPC(**{each.name: getattr(controller, each.name) for each in fields(MPC) if each.name != "observer"})


def studies() -> Iterator[tuple[str, sdc.Codesign]]:
    yield "`exothermic-reactor`, for 5 min and at 95 %", replace(exothermic_reactor.study(0.95), duration=5)
    yield "`quadruple-tank`, for 300 s and at 95 %", replace(quadruple_tank.study(0.95), duration=300)
    instant = {"temperature": sdc.Sensor(st.norm(0, 0.05))}
    yield "`grade-change`, with a thermometer of 0.05 K and no lag", replace(grade_change.study("mpc"), sensors=instant)


def designed(study: sdc.Codesign, seed: int = 0) -> tuple[float | None, str]:
    """The cost of a verified design, and the processor seconds that it took."""
    started = time.process_time()
    result = replace(study, verification_runs=FRESH_RUNS).run(workers=1, seed=seed)
    return result.objective if result.status == "verified" else None, f"{time.process_time() - started:.0f}"


def shown(cost: float | None) -> str:
    return "not verified" if cost is None else f"{cost:,.5g}"


def designs() -> Iterator[list[str]]:
    for name, study in studies():
        linear, linear_seconds = designed(study)
        ours, our_seconds = designed(replace(study, controller=nonlinear(study.controller)))
        change = f"{100 * (ours / linear - 1):+.1f} %" if ours and linear else ""
        yield [name, shown(linear), shown(ours), change, linear_seconds, our_seconds]


def rivals() -> Iterator[list[str]]:
    for name, seeds in SEEDS.items():
        yield [name, "; ".join(shown(designed(grade_change.study(name), seed)[0]) for seed in seeds)]


def ramps() -> Iterator[list[str]]:
    for ramp in RAMPS:
        yield [f"{ramp:g}", shown(designed(grade_change.study("mpc", ramp))[0])]


if __name__ == "__main__":
    parts = sys.argv[1:] or ["designs", "rivals", "ramps"]
    if "designs" in parts:
        print_table(["Study", "Cost under MPC", "under NMPC", "Change", "Seconds, MPC", "NMPC"], designs())
    if "rivals" in parts:
        print_table(["Controller", "Cost, seed by seed"], rivals())
    if "ramps" in parts:
        print_table(["Ramp, min", "Cost under MPC"], ramps())
