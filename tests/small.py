"""Small plants and studies that several tests share."""

import casadi as ca
import numpy as np
import scipy.stats as st

import sdc
from controllers import MPC, PI, Loop


def tank():
    plant = sdc.Plant("surge tank", time_unit="h")
    area, k = plant.parameter("area", 5.0, unit="m²"), plant.parameter("k", 4.0)
    level = plant.state("level", guess=1.0, unit="m")
    valve = plant.input("valve", bounds=(0, 1), max_rate=0.5)
    feed = plant.disturbance("feed", 2.0, unit="m³/h")
    plant.ode(level, (feed - plant.output("outflow", k * valve * ca.sqrt(level))) / area)
    return plant


def mpc(output="level", move="valve", weight=1.0, sample_time=0.5, **more):
    return MPC(sample_time=sample_time, output_weights={output: weight}, move_weights={move: 1.0}, **more)


def pi(output="level", move="valve", gain=0.3, integral_time=5.0, sample_time=0.5):
    return PI([Loop(move, output, gain=gain, integral_time=integral_time)], sample_time=sample_time)


def tank_study(**changes):
    """Under PI by default, whose replay needs no do-mpc."""
    settings = {
        "decisions": {"area": sdc.Range(0.5, 20), "valve": 0.5},
        "controller": pi(),
        "uncertainty": {"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5)},
        "limits": [sdc.Limit("level", upper=1.15, probability=0.95)],
        "costs": {"capital": lambda v: 900 * v["area"] ** 0.6},
        "duration": 20,
        "step": 0.25,
        "verification_runs": 2000,
        "search": sdc.Genetic(population=10, candidates=120),
    }
    return sdc.Codesign(tank(), **settings | changes)


def step_at(time, before, after):
    return sdc.Signal(lambda t: before if t < time else after)


def disagreement(study, design=None):
    """The largest difference between the two engines' runs, relative to each variable's size."""
    ours, theirs = (study.simulate(design, engine=engine).to_numpy() for engine in ("compiled", "do-mpc"))
    return (np.abs(ours - theirs).max(axis=0) / np.abs(theirs).max(axis=0).clip(1e-300)).max()
