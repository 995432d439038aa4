"""Two exponential growths, of which a process feels only the first, after Walz, Djelassi and Mitsos (2019).

The forms are the paper's and the numbers are ours. docs/plants/exponentials.md has the closed-form answer.
"""

import casadi as ca

import sdc


def exponential_growth_plant() -> sdc.Plant:
    """The experiment: amounts `y1` and `y2` that grow at the rates `p1` and `p2`."""
    plant = sdc.Plant("two exponentials")
    for number, nominal in ((1, 1.0), (2, 0.5)):
        amount = plant.state(f"y{number}")
        plant.ode(amount, plant.parameter(f"p{number}", nominal) * amount)
    return plant


def exponential_process_plant() -> sdc.Plant:
    """The process: a `load` that has grown at the rate `p1`, shared over a `size`."""
    plant = sdc.Plant("exponential process")
    size = plant.parameter("size", 10.0)
    start = plant.parameter("start", 5.0)
    duration = plant.parameter("duration", 2.0)
    plant.output("load", start * ca.exp(plant.parameter("p1", 1.0) * duration) / size)
    return plant
