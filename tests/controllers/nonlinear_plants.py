"""Small nonlinear plants for the NMPC, and ways to run them."""

import casadi as ca
import numpy as np
import scipy.stats as st

import sdc
from controllers import NMPC
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.selection import CompiledEngine, DoMpcEngine
from sdc.simulation.protocol import SOLVES


def built(study):
    """The loop and its one candidate, whether that is stable or not."""
    loop = study._problem.loop
    design = study._space.complete({})
    return loop, loop.build(study._problem.steady(design), design)


def run(study, runs=(0,), engine="compiled"):
    """Each variable as [step, run], and each count of solves as [run]."""
    loop, candidate = built(study)
    engine = CompiledEngine(Precision(8)) if engine == "compiled" else DoMpcEngine()
    found = engine.simulate(loop, candidate, loop.block(0, "test", runs), len(runs))
    assert not found.failed.any()
    counts = dict(zip(SOLVES, found.numbers[loop.wiring.solves], strict=False))
    return {name: found.trace[:, row] for name, row in loop.model.index.items()} | counts


def stepping(before, when, after):
    return sdc.Signal(lambda time: after if time >= when - 1e-9 else before)


def fermenter(frames=None, tabled=True, **valve):
    """A chemostat with Haldane kinetics and a tabled yield. `frames` has {name: (unit, datum)} to restate it in."""
    plant = sdc.Plant("fermenter", time_unit="h")

    def stated(name, value):
        unit, datum = (frames or {}).get(name, (1.0, 0.0))
        return datum + unit * value

    def own(symbol, name):
        unit, datum = (frames or {}).get(name, (1.0, 0.0))
        return (symbol - datum) / unit

    def limited(name, low, high, rate, **more):
        bounds = stated(name, low), stated(name, high)
        return own(plant.input(name, bounds=bounds, max_rate=stated(name, rate) - stated(name, 0), **more), name)

    guesses = {"cells": 4.0, "sugar": 0.6, "product": 3.0}
    symbols = {name: plant.state(name, guess=stated(name, guess)) for name, guess in guesses.items()}
    cells, sugar, product = (own(symbol, name) for name, symbol in symbols.items())
    dilution = limited("dilution", 0.05, 0.27, 0.06, **valve)
    feed = limited("feed", 4, 13, 2.0)
    activity = plant.parameter("activity", 1.0)
    strength = plant.disturbance("strength", 1.0)
    growth = activity * 0.5 * sugar / (0.8 + sugar + sugar**2 / 12) * (1 - product / 40)
    harvest = (
        plant.table(sugar, [0, 0.5, 1.0, 3.0], [0.5, 0.46, 0.41, 0.38])
        if tabled
        else 0.5 - 0.09 * sugar / (0.5 + sugar / 2)
    )
    rates = {
        "cells": (growth - dilution) * cells,
        "sugar": dilution * (strength * feed - sugar) - growth * cells / harvest,
        "product": (0.5 * growth + 0.05) * cells - dilution * product,
    }
    for name, rate in rates.items():
        plant.ode(symbols[name], stated(name, rate) - stated(name, 0) if frames else rate)
    plant.output("loss", dilution * (0.2 * feed - product))
    return plant


def fermenter_study(frames=None, valve=None, controller=None, tabled=True, **changes):
    """Set points that drive both inputs to their rates and bounds, against a soft limit on the sugar."""
    frames = frames or {}

    def stated(name, value):
        unit, datum = frames.get(name, (1.0, 0.0))
        return datum + unit * value

    def weights(**given):
        return {name: weight / frames.get(name, (1.0, 0.0))[0] ** 2 for name, weight in given.items()}

    settings = {
        "sample_time": 0.5,
        "horizon": 12,
        "control_horizon": 4,
        "output_weights": weights(cells=5.0, product=2.0),
        "move_weights": weights(dilution=100.0, feed=0.05),
        "input_weights": weights(feed=0.002),
        "output_limits": {"sugar": (None, stated("sugar", 0.9))},
        "slack_penalty": weights(sugar=50.0),
        "sensors": ["sugar"],
        "terminal_cost": False,
    }
    arguments = {
        "decisions": {"dilution": stated("dilution", 0.2), "feed": stated("feed", 9.0)},
        "setpoints": {
            "cells": stepping(stated("cells", 5.6), 15, stated("cells", 2.6)),
            "product": stepping(stated("product", 4.0), 15, stated("product", 1.6)),
        },
        "costs": {},
        "duration": 30,
        "step": 0.25,
    }
    plant = fermenter(frames, tabled, **valve or {})
    return sdc.Codesign(plant, controller=NMPC(**settings | (controller or {})), **arguments | changes)


UPSETS = {"strength": sdc.Noise(st.norm(1, 0.05), hold=0.5, correlation_time=4), "activity": st.uniform(0.95, 0.1)}


def neutraliser(algebraic=True):
    """A strong acid against a strong base. The pH follows from the charge balance, which also has a closed form."""
    plant = sdc.Plant("neutraliser", time_unit="min")
    excess = plant.state("excess", guess=0.0, unit="mmol/L")
    base = plant.input("base", bounds=(0, 3), guess=1.0)
    plant.ode(excess, (base * (5 - excess) - plant.disturbance("acid", 5.0) - excess) / 8)
    if algebraic:
        ph = plant.algebraic("pH", guess=7.0)
        plant.equation(excess - 0.05 * (10 ** (ph - 7) - 10 ** (7 - ph)))
    else:
        ph = plant.output("pH", 7 + ca.asinh(10 * excess) / np.log(10))
    salt = plant.state("salt", guess=7.0)
    plant.ode(salt, (ph**2 / 7 - salt) / 2)
    return plant


def jacketed(speed):
    """A reactor whose jacket is `speed` times as fast as the sample."""
    plant = sdc.Plant("jacketed", time_unit="min")
    inside = plant.state("inside", guess=1.0)
    jacket = plant.state("jacket", guess=1.0)
    steam = plant.input("steam", bounds=(0, 4), guess=1.0)
    plant.ode(inside, (jacket - inside - 0.2 * inside**2 + plant.disturbance("load", 0.0)) / 5)
    plant.ode(jacket, speed * (steam + inside - jacket - jacket**2 / 2) / 2)
    return plant
