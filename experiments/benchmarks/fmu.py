"""A tank as an FMU against the same plant written by hand: the design, and the processor time that it takes.

The FMUs are those of the tests, so this needs the checkout and a C compiler.
"""

import time
from importlib import import_module
from typing import Any

import scipy.stats as st

import sdc
from controllers import MPC, PI, Loop

NOISE = {"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5)}
STUDIES: dict[str, dict[str, Any]] = {
    "PI, 80 steps": {},
    "PI, 400 steps": {"duration": 100},
    "MPC, 400 steps, uncertain k": {
        "duration": 100,
        "controller": MPC(sample_time=0.5, output_weights={"level": 1.0}, move_weights={"valve": 1.0}),
        "uncertainty": NOISE | {"k": st.norm(4, 0.1)},
    },
}


def study(plant: sdc.Plant, **changes: Any) -> sdc.Codesign:
    settings: dict[str, Any] = {
        "decisions": {"area": sdc.Range(0.5, 20), "valve": 0.5},
        "controller": PI([Loop("valve", "level", gain=sdc.Range(0.1, 0.5), integral_time=5.0)], sample_time=0.5),
        "uncertainty": NOISE,
        "limits": [sdc.Limit("level", upper=1.15, probability=0.95)],
        "costs": {"capital": lambda v: 900 * v["area"] ** 0.6},
        "duration": 20,
        "step": 0.25,
    }
    return sdc.Codesign(plant, **settings | changes)


def main() -> None:
    tanks = import_module("tests.model.fmu.tanks")
    plants = {"by hand": tanks.written(), "FMI 2": tanks.imported(2), "FMI 3": tanks.imported(3)}
    for title, changes in STUDIES.items():
        seconds = {}
        for name, plant in plants.items():
            question = study(plant, **changes)
            design = {"area": 5} if "controller" in changes else {"area": 5, "gain.valve": 0.3}
            question.evaluate(design, runs=200, workers=1)  # which compiles
            started = time.process_time()
            result = question.run(workers=1)
            seconds[name] = time.process_time() - started
            print(
                f"{title:28} {name:8} {result.status}, area {result.decisions['area']:.4f}, {seconds[name]:5.1f} s, "
                f"{seconds[name] / seconds['by hand']:.1f} times",
                flush=True,
            )


if __name__ == "__main__":
    main()
