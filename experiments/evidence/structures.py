"""Whether a race among pairings finds the winner that separate runs find, and in what share of their time.

python -m experiments.evidence.structures [SEEDS] [PLANT]
"""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import scipy.stats as st

import sdc
from controllers import PID, Loop, pairings
from experiments.tables import print_table

SEEDS = 10
#: Steady gains as [output, input]. The relative gains favour the diagonal, but two of its inputs are slow there.
GAINS = np.array([[1.0, 0.7, 0.2], [-0.6, 1.0, 0.4], [0.3, -0.5, 1.0]])
LAGS = np.array([[3.0, 0.5, 1.0], [0.5, 3.0, 1.0], [1.0, 1.0, 1.0]])


def three_by_three() -> sdc.Codesign:
    """Three mixed vessels of one size, each with a load of its own, and three inputs that reach them all."""
    plant = sdc.Plant("three vessels", time_unit="min")
    size = plant.parameter("size", 5.0)
    inputs = [plant.input(f"u{j + 1}", bounds=(-5, 5)) for j in range(3)]
    for i in range(3):
        held = plant.state(f"y{i + 1}", guess=0.0)
        inflow = plant.disturbance(f"d{i + 1}", 0.0)
        for j, moved in enumerate(inputs):
            path = plant.state(f"x{i + 1}{j + 1}", guess=0.0)
            plant.ode(path, (GAINS[i, j] * moved - path) / LAGS[i, j])
            inflow = inflow + path
        plant.ode(held, (inflow - held) / size)
    gain = sdc.Range(0.05, 20, log=True)
    loops = [Loop(f"u{j}", f"y{i}", gain=gain, integral_time=10) for i in (1, 2, 3) for j in (1, 2, 3)]
    return sdc.Codesign(
        plant,
        decisions={"size": sdc.Range(1, 80), "u1": 0, "u2": 0, "u3": 0},
        controller=pairings(loops, sample_time=0.5),
        uncertainty={f"d{i}": sdc.Noise(st.norm(0, 1), hold=1, correlation_time=10) for i in (1, 2, 3)},
        sensors={f"y{i}": sdc.Sensor(st.norm(0, 0.01), delay=0.5) for i in (1, 2, 3)},
        limits=[sdc.Limit(f"y{i}", upper=0.6, probability=0.95) for i in (1, 2, 3)],
        costs={"vessels": lambda v: 1000 * v["size"] ** 0.6},
        duration=60,
        step=0.5,
    )


def heated_tank() -> sdc.Codesign:
    """Two close alternatives: feed-forward from the inlet's temperature saves about what its thermometer costs."""
    plant = sdc.Plant("heated tank", time_unit="min")
    volume = plant.parameter("volume", 5.0)
    temperature = plant.state("T", guess=60.0)
    heat = plant.state("heat", guess=40.0)
    plant.ode(heat, (plant.input("steam", bounds=(0, 70), guess=40.0) - heat) / 2)
    inlet = plant.disturbance("inlet", 20.0)
    plant.ode(temperature, (plant.disturbance("flow", 1.0) * (inlet - temperature) + heat) / volume)
    feedback = Loop("steam", "T", gain=sdc.Range(0.3, 30, log=True), integral_time=15)
    return sdc.Codesign(
        plant,
        decisions={"volume": sdc.Range(2, 60), "T": sdc.Range(55, 65)},
        controller={
            "feedback": PID([feedback], sample_time=0.5),
            "feed-forward": PID([replace(feedback, feedforward={"inlet": sdc.Range(-2, 0)})], sample_time=0.5),
        },
        uncertainty={
            "inlet": sdc.Noise(st.norm(20, 3), hold=1, correlation_time=10),
            "flow": sdc.Noise(st.norm(1, 0.04), hold=1, correlation_time=10),
        },
        sensors={"T": sdc.Sensor(st.norm(0, 0.05), delay=1), "inlet": sdc.Sensor(st.norm(0, 0.2), cost=120)},
        limits=[sdc.Limit("T", lower=55, probability=0.95)],
        costs={"tank": lambda v: 60 * v["volume"] ** 0.6, "steam": lambda v: 150 * v.mean("steam")},
        max_sensitivity=2.0,
        duration=120,
        step=0.5,
    )


PLANTS: dict[str, Callable[[], sdc.Codesign]] = {"three_by_three": three_by_three, "heated_tank": heated_tank}


def alone(study: sdc.Codesign, name: str) -> sdc.Codesign:
    """The study with one of its alternatives as the only controller."""
    assert isinstance(study.controller, Mapping)
    controller = study.controller[name]
    assert isinstance(controller, PID)
    read = (*controller.outputs, *controller.sensors, *controller.feedforward)
    return replace(
        study, controller=controller, sensors={key: study.sensors[key] for key in study.sensors if key in read}
    )


def _timed(study: sdc.Codesign, seed: int) -> tuple[sdc.Result, float]:
    started = time.process_time()
    result = study.run(seed=seed, workers=1)
    return result, time.process_time() - started


def rows(study: sdc.Codesign, seeds: range) -> Iterator[tuple[str, ...]]:
    assert isinstance(study.controller, Mapping)
    alone(study, next(iter(study.controller))).run(workers=1, candidates=10, tighten=False)  # which compiles the plant
    for seed in seeds:
        raced, race_seconds = _timed(study, seed)
        separate = {name: _timed(alone(study, name), seed) for name in study.controller}
        costs = {name: each.objective or 0.0 for name, (each, _) in separate.items() if each.status == "verified"}
        best, second = sorted(costs, key=costs.__getitem__)[:2]
        rival = raced.tables["structures"].set_index("controller").loc[second]
        separate_seconds = sum(seconds for _, seconds in separate.values())
        yield (
            str(seed),
            f"{raced.decisions['controller']} ({raced.status})",
            "yes" if raced.decisions["controller"] == best else f"no: {best}",
            f"{(raced.objective or 0.0) / costs[best]:.4f}",
            f"{rival['difference_low']:.4g} to {rival['difference_high']:.4g}",
            f"{costs[second] - costs[best]:.4g}",
            f"{race_seconds:.1f}",
            f"{race_seconds / separate_seconds:.2f}",
        )


def main() -> None:
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else SEEDS)
    columns = ["seed", "winner", "as separate runs find", "cost against theirs"]
    columns += ["the runner-up is behind by", "in separate runs", "seconds", "time against theirs"]
    for name in sys.argv[2:] or PLANTS:
        print_table(columns, rows(PLANTS[name](), seeds))


if __name__ == "__main__":
    main()
