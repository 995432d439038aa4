"""The tank at several loads, as a study file with operating cases."""

import scipy.stats as st

import sdc
from controllers import MPC, PI, Loop

AWKWARD = ("1", "NA", "=cmd", "<b>", 'it\'s "a", b=c')
FEEDS = (1.0, 2.0, 2.6, 1.5, 2.3)


def study(
    controller: str = "pi",
    most: float = 1.15,
    peak: float = 2.6,
    weight: float = 1.0,
    cases: str = "three",
    level: str = "level",
):
    plant = sdc.Plant("tank", time_unit="h")
    height, valve = plant.state(level, guess=1.0, unit="m"), plant.input("valve", bounds=(0, 1), guess=0.5)
    feed = plant.parameter("load", 2.0, unit="m³/h") * plant.disturbance("ripple", 1.0)
    plant.ode(height, (feed - 4 * valve * height**0.5) / plant.parameter("area", 5.0, unit="m²"))
    controllers = {
        "pi": PI([Loop("valve", level, gain=sdc.Range(0.1, 5), integral_time=5.0)], sample_time=0.5),
        "mpc": MPC(sample_time=0.5, output_weights={level: 1.0}, move_weights={"valve": 1.0}),
        "none": None,
    }
    dry = sdc.Limit(level, lower=0.7, probability=0.9)
    stated = {
        "three": {
            "turndown": sdc.Case({"load": 1.0, level: 0.8}, weight, limits=[dry]),
            "normal": sdc.Case({}, 9),
            "peak": sdc.Case({"load": peak}, 0),
        },
        "awkward": {name: sdc.Case({"load": load}) for name, load in zip(AWKWARD, FEEDS, strict=True)},
        "none": None,
    }[cases]
    costs = {"capital": lambda v: 900 * v["area"] ** 0.6, "pumping": lambda v: 500 * v.mean("valve")}
    if stated:
        costs["valve"] = lambda v: 200 * max(case.highest("valve", 0.9) for case in v.cases.values())
    return sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(0.5, 20), level: 1.0},
        controller=controllers[controller],
        uncertainty={"ripple": sdc.Noise(st.norm(1, 0.1), hold=0.5)},
        cases=stated,
        per_case=["gain.valve"] if cases == "three" and controller == "pi" else [],
        limits=[sdc.Limit(level, upper=most, probability=0.9)],
        max_sensitivity=2.0 if controller == "pi" else None,
        costs=costs,
        duration=20,
        step=0.5,
        unit="$/y",
    )
