"""The processor time of whole co-designs against their budgets, on plants that differ in size, stiffness and start."""

import time
from collections.abc import Iterator
from dataclasses import replace

import sdc
from experiments import bsm1, column_a, evaporator, quadruple_tank, wastewater_b_mpc, wood_berry
from experiments.evidence.gallery.trial import GALLERY
from experiments.tables import print_table

#: What sets each study apart, and its budget.
STUDIES = {
    "surge tank": (GALLERY["surge tank"].study, "one state", 10),
    "reactor": (GALLERY["reactor"].study, "a settled start", 10),
    "quadruple-tank": (quadruple_tank.study, "an MPC whose constraints are active", 15),
    "evaporator": (evaporator.study, "seven noises, and a bound on the sensitivity", 20),
    "wood-berry": (wood_berry.study, "dead times", 20),
    "wastewater-b-mpc": (wastewater_b_mpc.study, "2,000 steps", 20),
    "column-a": (column_a.study, "82 stiff states", 40),
    "bsm1": (bsm1.study, "145 stiff states, 20,160 steps, settled", 80),
}


def _seconds(study: sdc.Codesign, budget: float) -> tuple[str, float]:
    """The status, and the time of the search and the samples. Compiling and the checks for the report are left out."""
    started = time.process_time(), time.perf_counter()
    result = study.run(workers=1, budget=budget)
    busy = (time.process_time() - started[0]) / (time.perf_counter() - started[1])
    return result.status, busy * (result.timing["search"] + result.timing["verification"])


def _rows() -> Iterator[tuple[object, ...]]:
    for name, (build, trait, budget) in STUDIES.items():
        status, seconds = _seconds(replace(build(), verification_runs=None), budget)
        yield name, trait, budget, status, f"{seconds:.1f}", f"{seconds / budget:.2f}"


if __name__ == "__main__":
    print_table(["study", "has", "budget, s", "status", "taken, s", "taken / budget"], _rows())
