"""The search of a sparse chain of 100 and of 500 states, in processor seconds on one worker."""

import time

import scipy.stats as st

import sdc
from controllers import PID, Loop
from experiments.tables import print_table

SIZES = 100, 500
#: For each pipe: the flow back from each cell to the one before.
PIPES = {"plug flow": 0.0, "with dispersion": 0.1}


def study(cells: int, dispersion: float) -> sdc.Codesign:
    """A buffer tank under PI control that feeds a pipe of so many cells, with a reaction in each."""
    plant = sdc.Plant(f"pipe of {cells} cells")
    volume = plant.parameter("volume", 5.0)
    length = plant.parameter("length", 10.0)
    tank = plant.state("tank", guess=1.0)
    plant.ode(tank, (plant.disturbance("feed", 2.0) - plant.input("dosing", bounds=(0, 3), guess=1.0) - tank) / volume)
    pipe = [plant.state(f"cell {n}", guess=0.5) for n in range(cells - 1)]
    for before, cell, after in zip([tank, *pipe], pipe, [*pipe[1:], pipe[-1]], strict=False):
        plant.ode(cell, 0.5 * (before - cell) + dispersion * (after - cell) - 0.1 * length / cells * cell**2)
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


def candidate_seconds(cells: int, dispersion: float) -> float:
    """The mean over a search by the index."""
    began = time.process_time(), time.perf_counter()
    result = study(cells, dispersion).run(workers=1, candidates=100, tighten=False)
    running = (time.process_time() - began[0]) / (time.perf_counter() - began[1])
    return running * result.timing["search"] / result.details["search"]["candidates"]


def main() -> None:
    rows = []
    for name, dispersion in PIPES.items():
        short, long = (candidate_seconds(cells, dispersion) for cells in SIZES)
        rows.append((name, f"{1e3 * short:.1f}", f"{1e3 * long:.1f}", f"{long / short:.1f}"))
    print_table(["pipe", *(f"{cells} states, ms a candidate" for cells in SIZES), "ratio"], rows)


if __name__ == "__main__":
    main()
