"""A reactor with a column and recycle, for turndown, normal running and a peak. The limits and prices are ours."""

import scipy.stats as st

import sdc
from controllers import PID, Loop
from plants import recycle_plant

CASES = {
    "turndown": sdc.Case({"load": 0.5}, weight=0.1),
    "normal": sdc.Case({"load": 1.0}, weight=0.9),
    "peak": sdc.Case({"load": 1.1}, weight=0),
}


def structures() -> dict[str, PID | None]:
    """The usual ways to run the reactor as its feed varies."""
    tight_level = Loop("effluent", "holdup", gain=1, integral_time=4)
    loose_level = Loop(
        "effluent", "holdup", gain=sdc.Range(0.01, 1, log=True), feedforward={"ripple": sdc.Range(0, 1000)}
    )
    analyser = Loop("holdup", "z", gain=sdc.Range(300, 30_000, log=True), integral_time=6)
    return {
        "constant holdup": PID([tight_level], sample_time=0.25),
        "constant effluent": None,
        "balanced": PID([loose_level], sample_time=0.25),
        "constant composition": PID([tight_level, analyser], sample_time=0.25),
    }


def study(scheduled: bool = False, probability: float = 0.95, spread: float = 0.0052) -> sdc.Codesign:
    """Size a recycle plant and choose its control structure, for 50, 100 and 110 % throughput.

    If `scheduled`, each throughput has its own steady composition, and its own gain on the analyser.
    `spread` is the most that the standard deviation of that composition may be.
    """
    return sdc.Codesign(
        recycle_plant(),
        decisions={"vessel": sdc.Range(1500, 8000), "z": sdc.Range(0.25, 0.6)},
        controller=structures(),
        cases=CASES,
        per_case=["z", "gain.holdup"] if scheduled else [],
        uncertainty={
            "ripple": sdc.Noise(st.norm(1, 0.03), hold=1, correlation_time=4),
            "fresh_z": sdc.Noise(st.norm(0.9, 0.02), hold=1, correlation_time=8),
            "rate_constant": st.norm(0.34086, 0.01),
        },
        sensors={"z": sdc.Sensor(st.norm(0, 0.001), delay=0.5, cost=8000)},
        statistics={"off target": sdc.Std("z")},
        limits=[
            sdc.Limit("level", lower=0.2, upper=0.9, probability=probability),
            sdc.Limit("off target", upper=spread, probability=probability),
        ],
        costs={
            "reactor": lambda v: 1500 * v["vessel"] ** 0.62,
            "column": lambda v: 1200 * max(case.highest("boilup", 0.95) for case in v.cases.values()) ** 0.65,
            "steam": lambda v: 120 * v.mean("boilup"),
        },
        max_sensitivity=2.0,
        unit="$/y",
        initial="settled",
        duration=48,
        step=0.25,
    )


if __name__ == "__main__":
    print(study().run(progress=True))
