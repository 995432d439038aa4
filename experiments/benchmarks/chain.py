"""The search of a sparse chain of 100 and of 500 states, in processor seconds on one worker."""

import time

import scipy.stats as st

import sdc
from controllers import PID, Loop
from experiments.tables import print_table

SIZES = 100, 500


def study(cells: int) -> sdc.Codesign:
    """A buffer tank under PI control that feeds a pipe of so many cells, with dispersion and a reaction in each."""
    plant = sdc.Plant(f"pipe of {cells} cells")
    volume = plant.parameter("volume", 5.0)
    length = plant.parameter("length", 10.0)
    tank = plant.state("tank", guess=1.0)
    plant.ode(tank, (plant.disturbance("feed", 2.0) - plant.input("dosing", bounds=(0, 3), guess=1.0) - tank) / volume)
    pipe = [plant.state(f"cell {n}", guess=0.5) for n in range(cells - 1)]
    for before, cell, after in zip([tank, *pipe], pipe, [*pipe[1:], pipe[-1]], strict=False):
        plant.ode(cell, 0.5 * (before - cell) + 0.1 * (after - cell) - 0.1 * length / cells * cell**2)
    return sdc.Codesign(
        plant,
        decisions={"volume": sdc.Range(1, 50), "length": sdc.Range(1, 30), "tank": 1.0},
        controller=PID([Loop("dosing", "tank", gain=sdc.Range(0.1, 3), integral_time=10)], sample_time=0.5),
        uncertainty={"feed": sdc.Noise(st.norm(2, 0.2), hold=1)},
        limits=[
            sdc.Limit("tank", upper=1.05, probability=0.95),
            sdc.Limit(f"cell {cells - 2}", upper=0.3, probability=0.95),
        ],
        costs={"capital": lambda v: v["volume"] + v["length"]},
        duration=100,
        step=0.5,
    )


def search_seconds(cells: int) -> tuple[float, int]:
    """The search by the index, and its candidates."""
    result = study(cells).run(workers=1, candidates=100, tighten=False)
    return result.timing["search"], result.details["search"]["candidates"]


def main() -> None:
    rows = []
    for cells in SIZES:
        started = time.process_time()
        seconds, candidates = search_seconds(cells)
        rows.append((cells, candidates, 1e3 * seconds / candidates, time.process_time() - started))
    table = [(n, count, f"{each:.1f}", f"{each / rows[0][2]:.1f}", f"{whole:.0f}") for n, count, each, whole in rows]
    print_table(["states", "candidates", "ms a candidate", "ratio", "whole study, s"], table)


if __name__ == "__main__":
    main()
