"""One evaluation for every platform to repeat. Run as a module, it stores the figures that the others must match."""

import json
from pathlib import Path

import sdc
from experiments import wastewater_c_mpc
from experiments.benchmarks.designs import C_MPC

#: At this design the MPC meets its bounds, its rates and its soft limits.
STUDY = "wastewater-c-mpc"
DESIGN = C_MPC
RUNS = 200
STORED = Path(__file__).with_name("figures.json")


def evaluate() -> sdc.Result:
    return wastewater_c_mpc.study().evaluate(DESIGN, runs=RUNS, workers=1)


def figures(result: sdc.Result) -> dict[str, float]:
    """The costs, and each limit's index and share of runs."""
    found = {"objective": result.objective, **result.costs}
    for limit in result.limits:
        for key in ("index", "achieved"):
            found[f"{limit['variable']}, {limit['side']}, {key}"] = limit[key]
    return found


if __name__ == "__main__":
    STORED.write_text(json.dumps(figures(evaluate())), "utf-8")
