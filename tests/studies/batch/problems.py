"""Small batches whose answers are known."""

import casadi as ca
import scipy.stats as st

import sdc


def filling(**changes):
    """dx/dt = k u with u at most 1, until x reaches 1. The shortest batch takes 1/k."""
    plant = sdc.Plant("filling", time_unit="h")
    level = plant.state("level", unit="m")
    plant.ode(level, plant.parameter("k", 1.0) * plant.input("valve", bounds=(0, 1)))
    plant.output("twice", 2 * level)
    arguments = {
        "initial": {"level": 0.0},
        "duration": sdc.Range(0.1, 5),
        "intervals": 4,
        "uncertainty": {"k": st.norm(1, 0.1)},
        "end_limits": [sdc.Limit("level", lower=1, probability=0.9)],
        "sensors": {"level": st.norm(0, 0.02)},
        "updates": 2,
        "runs": 40,
        "verification_runs": 200,
    }
    return sdc.BatchOperation(plant, **arguments | changes)


def pushing(**changes):
    """dx/dt = u + d must reach 1 at time 1, for the least integral of u². The best u is 1 - d throughout."""
    plant = sdc.Plant("pushing")
    position, effort = plant.state("position"), plant.state("effort")
    push = plant.input("push")
    plant.ode(position, push + plant.disturbance("drift", 0.0))
    plant.ode(effort, push**2)
    arguments = {
        "initial": {"position": 0.0, "effort": 0.0},
        "duration": 1.0,
        "intervals": 4,
        "uncertainty": {"drift": st.norm(0, 0.1)},
        "end_limits": [sdc.Limit("position", lower=1, probability=0.9)],
        "costs": {"effort": lambda v: v["effort"]},
        "runs": 40,
        "verification_runs": 200,
    }
    return sdc.BatchOperation(plant, **arguments | changes)


def bryson_denham(intervals):
    """A mass must turn round within 1/9, for the least half integral of u². Bryson and Ho (1975) give 4."""
    plant = sdc.Plant("Bryson and Denham")
    position, speed, effort = plant.state("position"), plant.state("speed"), plant.state("effort")
    force = plant.input("force")
    plant.ode(position, speed)
    plant.ode(speed, force)
    plant.ode(effort, force**2 / 2)
    return sdc.BatchOperation(
        plant,
        initial={"position": 0, "speed": 1, "effort": 0},
        duration=1,
        intervals=intervals,
        limits=[sdc.Limit("position", upper=1 / 9)],
        end_limits=[sdc.Limit("position", lower=0), sdc.Limit("speed", upper=-1)],
        costs={"effort": lambda v: v["effort"]},
    )


def dosing(form="plain", **changes):
    """A dosed reaction whose temperature is limited throughout. "stiff" adds a fast lag, "algebraic" an equation."""
    plant = sdc.Plant("dosing", time_unit="h")
    reagent, made = plant.state("reagent", 0.1, "kmol"), plant.state("made", 0.5, "kmol")
    temperature = plant.state("temperature", 300.0, "K")
    dose = plant.input("dose", bounds=(0, 2), unit="kmol/h")
    rate = plant.parameter("k", 4.0) * ca.exp((temperature - 300) / 40) * reagent * (1.2 - made)
    start = {"reagent": 0.0, "made": 0.0, "temperature": 300.0}
    if form == "algebraic":
        explicit, rate = rate, plant.algebraic("rate", 0.5)
        plant.equation(rate - explicit)
    if form == "stiff":
        explicit, rate = rate, plant.state("rate", 0.5)
        plant.ode(rate, 1e5 * (explicit - rate))
        start["rate"] = 0.0
    plant.ode(reagent, dose - rate)
    plant.ode(made, rate)
    plant.ode(temperature, 100 * rate - plant.parameter("cooling", 3.0) * (temperature - 300))
    arguments = {
        "initial": start,
        "duration": sdc.Range(0.5, 10),
        "intervals": 5,
        "uncertainty": {"k": st.norm(4, 0.2), "cooling": st.uniform(2.6, 0.8)},
        "limits": [sdc.Limit("temperature", upper=320, probability=0.9)],
        "end_limits": [sdc.Limit("made", lower=1, probability=0.9)],
        "sensors": {"temperature": st.norm(0, 0.2)},
        "updates": 2,
        "runs": 20,
        "verification_runs": 100,
    }
    return sdc.BatchOperation(plant, **arguments | changes)
