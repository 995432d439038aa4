"""Five operating cases of which one binds, against that one alone, in processor seconds of whole studies."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import scipy.stats as st

import sdc
from controllers import MPC, PID, Loop
from experiments.tables import print_table

LOADS = 0.5, 0.7, 1.2, 0.9, 1.0
SEEDS = range(20, 22)
CONTROLLERS: dict[str, PID | MPC] = {
    "PI": PID([Loop("valve", "level", gain=sdc.Range(0.1, 2, log=True), integral_time=5)], sample_time=0.5),
    "MPC": MPC(sample_time=0.5, output_weights={"level": sdc.Range(0.01, 2, log=True)}, move_weights={"valve": 1}),
}


def tank(controller: str, loads: Sequence[float]) -> sdc.Codesign:
    plant = sdc.Plant("surge tank", time_unit="h")
    level = plant.state("level", guess=1.0)
    feed = plant.parameter("load", 1.0) * plant.disturbance("feed", 2.0)
    plant.ode(level, (feed - 4 * plant.input("valve", bounds=(0, 1)) * level**0.5) / plant.parameter("area", 5.0))
    return sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(0.5, 30), "level": 1.0},
        controller=CONTROLLERS[controller],
        cases={f"load {load}": sdc.Case({"load": load}) for load in loads},
        uncertainty={"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5)},
        limits=[sdc.Limit("level", upper=1.1, probability=0.99)],
        costs={"capital": lambda v: 900 * v["area"] ** 0.6},
        duration=50,
        step=0.25,
    )


def with_priced_runs(study: sdc.Codesign) -> sdc.Codesign:
    """A cost that reads the runs has every case simulated for every candidate."""
    return replace(study, costs={**(study.costs or {}), "wear": lambda v: 2000 * v.std("valve")})


def seconds(study: sdc.Codesign) -> float:
    started = time.process_time()
    for seed in SEEDS:
        if study.run(seed=seed, workers=1).status != "verified":
            raise RuntimeError("A design was not verified.")
    return (time.process_time() - started) / len(SEEDS)


def main() -> None:
    rows = []
    pricings: dict[str, Callable[[sdc.Codesign], sdc.Codesign]] = {"sizes": replace, "runs": with_priced_runs}
    for controller in CONTROLLERS:
        tank(controller, [max(LOADS)]).run(workers=1, candidates=10, tighten=False)  # so that loading is not timed
        for name, priced in pricings.items():
            one, five = (seconds(priced(tank(controller, loads))) for loads in ([max(LOADS)], LOADS))
            rows.append((controller, name, f"{one:.1f}", f"{five:.1f}", f"{five / one:.2f}"))
    print_table(["controller", "the costs read", "one case, s", "five cases, s", "ratio"], rows)


if __name__ == "__main__":
    main()
