"""A small co-design to draw reports from. It is a study file too."""

import casadi as ca
import scipy.stats as st

import sdc
from controllers import MPC, PI, Loop

HOSTILE = "=SUM(A1)<script>alert(1)</script> $x_{$ '''\"\"\"\\"


def study(
    controller: str = "pi",
    probability: float = 0.9,
    most: float = 1.1,
    spread: float = 0.2,
    level: str = "level",
    name: str = "surge tank",
    exponent: float = 0.5,
    setpoint: bool = False,
) -> sdc.Codesign:
    """Size a surge tank."""
    plant = sdc.Plant(name, time_unit="h")
    area = plant.parameter("area", 5.0, unit="m²")
    height = plant.state(level, guess=1.0, unit="m")
    valve = plant.input("valve", bounds=(0, 0.55), max_rate=0.05)
    feed = plant.disturbance("feed", 2.0, unit="m³/h")
    outflow = plant.output("outflow", 4 * valve * ca.power(height, exponent), unit="m³/h")
    plant.ode(height, (feed - outflow) / area)
    controllers = {
        "pi": PI([Loop("valve", level, gain=0.5, integral_time=4.0)], sample_time=0.5),
        "mpc": MPC(
            sample_time=0.5,
            horizon=5,
            control_horizon=2,
            feedforward=["feed"],
            output_weights={level: 1.0},
            move_weights={"valve": 0.1},
        ),
    }
    return sdc.Codesign(
        plant,
        decisions={"area": sdc.Range(1, 20), "valve": 0.5},
        controller=controllers[controller],
        uncertainty={"feed": sdc.Noise(st.norm(2, spread), hold=0.5)},
        setpoints={level: sdc.Signal(lambda time: 1.0 if time < 3 else 0.95)} if setpoint else {},
        limits=[sdc.Limit(level, upper=most, probability=probability)],
        costs={
            "capital": lambda v: 900 * v["area"] ** 0.6,
            f"swing of {level}": lambda v: 4e3 * (v.highest("outflow", 0.5) - v["outflow"]),
        },
        duration=10,
        step=0.5,
        runs=50,
        verification_runs=600,
        search=sdc.Genetic(population=8, candidates=60),
    )
