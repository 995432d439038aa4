"""A chain of tanks of any length, to see how compiling and stepping grow with the plant."""

import casadi as ca
import scipy.stats as st

import sdc
from controllers import MPC


def chain(count: int) -> sdc.Codesign:
    plant = sdc.Plant(f"{count} tanks")
    area = plant.parameter("area", 1.0)
    flow = plant.input("pump", bounds=(0, 3)) + plant.disturbance("rain", 0.0)
    for i in range(count):
        level = plant.state(f"level_{i}")
        plant.ode(level, (flow - ca.sqrt(level)) / area)
        flow = ca.sqrt(level)
    return sdc.Codesign(
        plant,
        decisions={"pump": 1.0},
        controller=MPC(sample_time=1.0, output_weights={"level_1": 1.0}, move_weights={"pump": 1.0}),
        uncertainty={"rain": sdc.Noise(st.norm(0, 0.05), hold=1.0)},
        costs={"peak": lambda v: v.highest(f"level_{count - 1}", 0.5)},
        duration=500,
        step=0.25,
    )
