"""Skogestad's column A: a binary distillation column with liquid flow dynamics. Minutes and kmol.

The equations and constants are those that accompany Skogestad and Postlethwaite, "Multivariable Feedback Control".
"""

import casadi as ca
import numpy as np

import sdc
from sdc import checks

REFLUX, BOILUP = 2.70629, 3.20629  # kmol/min, which give 99 % pure products on 41 stages
FEED, DRAW = 1.0, 0.5  # kmol/min: the nominal feed, and each product's flow
LEVEL_GAIN = 10.0  # 1/min


def column_a_plant(trays: int = 39) -> sdc.Plant:
    """A column of `trays` trays, a reboiler and a total condenser, with both levels under proportional control.

    The inputs are the `reflux` and the `boilup`, and the disturbances the `feed` and its `feed_composition`. The light
    component's mole fraction is `xD` at the top and `xB` at the bottom. The `feed_stage` counts the reboiler as 1,
    so stage n has the states x[n - 1] and M[n - 1]. The holdups are `tray_holdup`, `reboiler_holdup` and
    `condenser_holdup`. At the last two, the `reboiler_level` and the `condenser_level` are 50 %.

    trays: 39 makes the 41 stages of column A.

    >>> round(column_a_plant().steady_state(xD=0.99, xB=0.01)["boilup"], 5)
    3.20629
    """
    stages = checks.whole(trays, "trays=") + 2
    plant = sdc.Plant("column A", time_unit="min")
    volatility = plant.parameter("volatility", 1.5)
    feed_stage = ca.fmin(ca.fmax(plant.parameter("feed_stage", (stages + 1) // 2), 1), stages)
    lag = plant.parameter("hydraulic_lag", 0.063, "min")
    reboiler, tray, condenser = (plant.parameter(f"{n}_holdup", 0.5, "kmol") for n in ("reboiler", "tray", "condenser"))
    reflux = plant.input("reflux", bounds=(0, 10), guess=REFLUX, unit="kmol/min")
    V = plant.input("boilup", bounds=(0, 10), guess=BOILUP, unit="kmol/min")
    F, z = plant.disturbance("feed", FEED, "kmol/min"), plant.disturbance("feed_composition", 0.5)
    profile = 1 / (1 + 99 ** np.linspace(1, -1, stages))
    x = plant.state("x", profile, bounds=(0, 1), size=stages)
    M = plant.state("M", 0.5, "kmol", bounds=(0, None), size=stages)

    # The share of the feed that enters each stage. A feed stage that is no whole number splits it between two.
    fed = [ca.fmax(1 - ca.fabs(n - feed_stage), 0) for n in range(1, stages + 1)]
    y = volatility * x / (1 + (volatility - 1) * x)
    B = plant.output("bottoms", DRAW + LEVEL_GAIN * (M[0] - reboiler), "kmol/min")
    D = plant.output("distillate", DRAW + LEVEL_GAIN * (M[-1] - condenser), "kmol/min")
    # The liquid that leaves each stage downwards, by a weir formula that is linear about the nominal flows.
    nominal = [REFLUX + FEED * ca.fmin(ca.fmax(feed_stage - i, 0), 1) for i in range(stages)]
    L = [B, *(nominal[i] + (M[i] - tray) / lag for i in range(1, stages - 1)), reflux]

    # With the total balance taken out of the component's, only streams of another composition change a stage's.
    plant.ode(M[0], L[1] - V - B + fed[0] * F)
    plant.ode(x[0], (L[1] * (x[1] - x[0]) - V * (y[0] - x[0]) + fed[0] * F * (z - x[0])) / M[0])
    for i in range(1, stages - 1):
        plant.ode(M[i], L[i + 1] - L[i] + fed[i] * F)
        plant.ode(x[i], (L[i + 1] * (x[i + 1] - x[i]) + V * (y[i - 1] - y[i]) + fed[i] * F * (z - x[i])) / M[i])
    plant.ode(M[-1], V - reflux - D + fed[-1] * F)
    plant.ode(x[-1], (V * (y[-2] - x[-1]) + fed[-1] * F * (z - x[-1])) / M[-1])

    plant.output("xD", x[-1])
    plant.output("xB", x[0])
    plant.output("reboiler_level", 50 * M[0] / reboiler, "%")
    plant.output("condenser_level", 50 * M[-1] / condenser, "%")
    return plant
