"""Size BSM1 for uncertain kinetics, with its controller. The ranges of the decisions and the limits are ours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import scipy.stats as st

import sdc
from controllers import MPC, PID, Loop
from experiments.bsm1_influent import influent
from plants import bsm1_plant
from sdc import checks

MINUTE = 1 / 1440
DECISIONS: dict[str, sdc.Range | float] = {
    "anoxic": sdc.Range(1000, 6000),
    "aerobic": sdc.Range(3000, 10000),
    "area": sdc.Range(1000, 3000),
    "waste": sdc.Range(150, 600),
    "kla": sdc.Range(60, 360),
    "oxygen": sdc.Range(0.5, 3),
    "nitrate": sdc.Range(0.2, 3),
    "Qr": 18446,
}
#: Each is uniform between these ends, and drawn once a run.
KINETICS = {
    "muH": (3, 5),
    "KS": (5, 15),
    "KOH": (0.1, 0.3),
    "KNO": (0.25, 0.75),
    "bH": (0.285, 0.315),
    "etag": (0.6, 1),
    "etah": (0.6, 1),
    "kh": (2.25, 3.75),
    "KX": (0.075, 0.125),
    "muA": (0.475, 0.525),
    "KNH": (0.5, 1.5),
    "KOA": (0.3, 0.5),
    "bA": (0.04, 0.06),
    "ka": (0.03, 0.08),
}
#: The benchmark's two loops, with its tuning.
LOOPS = [
    Loop("KLa5", "oxygen", gain=25, integral_time=0.002, tracking_time=0.001, action="reverse"),
    Loop("Qa", "nitrate", gain=10000, integral_time=0.025, tracking_time=0.015, action="reverse"),
]


def wide(low: float, high: float) -> sdc.Range:
    return sdc.Range(low, high, log=True)


def benchmark() -> PID:
    return PID(LOOPS, sample_time=MINUTE)


def cascade() -> PID:
    """The ammonia in the last tank raises its oxygen set point, in proportion."""
    oxygen, nitrate = LOOPS
    ammonia = Loop("oxygen", "ammonia", gain=wide(0.1, 10), bounds=(0.2, 4), action="direct")
    return PID([ammonia, oxygen, replace(nitrate, gain=wide(2e3, 1e5))], sample_time=MINUTE)


def mpc() -> MPC:
    """All the aeration and the recycle trade the three readings against each other, four hours ahead."""
    return MPC(
        sample_time=15 * MINUTE,
        horizon=16,
        output_weights={"oxygen": 1.0, "nitrate": wide(0.1, 10), "ammonia": wide(0.1, 100)},
        move_weights={"kla": 1e-4, "KLa5": 1e-4, "Qa": 1e-9},
        input_weights={"kla": wide(1e-6, 1e-2)},
        feedforward=["Q0"],
    )


CONTROLLERS: dict[str, Callable[[], PID | MPC]] = {"benchmark": benchmark, "cascade": cascade, "mpc": mpc}


def study(controller: str = "benchmark", file: str | None = None, **reading: Any) -> sdc.Codesign:
    """Size the activated sludge plant BSM1 under "benchmark", "cascade" or "mpc", for the influent in a file."""
    checks.known(controller, CONTROLLERS, "controller")
    kinetics = {name: st.uniform(low, high - low) for name, (low, high) in KINETICS.items()}
    return sdc.Codesign(
        bsm1_plant(air=[None, None, "kla", "kla", "KLa5"]),
        decisions=DECISIONS,
        controller=CONTROLLERS[controller](),
        uncertainty={**influent(file, **reading), **kinetics},
        statistics={
            "ammonia over 4": sdc.TimeOutside("SNH", upper=4),
            "nitrogen over 18": sdc.TimeOutside("TN", upper=18),
            "mean solids": sdc.Mean("TSS", weight="Qe"),
        },
        limits=[
            sdc.Limit("ammonia over 4", upper=0.05, probability=0.9),
            sdc.Limit("nitrogen over 18", upper=0.05, probability=0.9),
            sdc.Limit("mean solids", upper=30, probability=0.9),
        ],
        costs={
            "capital": lambda v: 0.16 * (3500 * (v["anoxic"] + v["aerobic"]) + 2300 * v["area"]),
            "operation": lambda v: 25 * v.mean("OCI"),  # an assumed price
        },
        unit="$/y",
        initial="settled",
        warm_up=7,
        duration=14,
        step=MINUTE,  # under every controller, so that a comparison can pair their runs
    )


if __name__ == "__main__":
    print(study().run(progress=True))
