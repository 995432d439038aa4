"""A tank whose solids return from a thickener of six layers. The lesser of two layers' fluxes passes between them.

Above the blanket the layers are equal, so every steady state lies on those kinks. Less waste raises the blanket.
"""

from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.optimize import brentq

import sdc

SPELLINGS = {
    "fmin": ca.fmin,
    "if_else": lambda a, b: ca.if_else(a < b, a, b),
    "fabs": lambda a, b: (a + b - ca.fabs(a - b)) / 2,
}


def own(solids, exp=np.exp):
    return 400 * solids * exp(-6e-4 * solids)


def thickener(spelling="fmin", most=30):
    plant, least = sdc.Plant("thickener"), SPELLINGS[spelling]
    layers = [plant.state(name, guess=guess) for name, guess in zip("abcdef", [150] * 5 + [4500], strict=True)]
    tank, waste = plant.state("tank", guess=2000), plant.parameter("waste", 0.035)
    draw = plant.input("draw", bounds=(5, most), guess=12)
    between = [draw * x + least(own(x, ca.exp), own(below, ca.exp)) for x, below in pairwise(layers)]
    down = [24 * tank, *between, draw * layers[-1]]
    for layer, (above, below) in zip(layers, pairwise(down), strict=True):
        plant.ode(layer, (above - below) / 0.4)
    plant.ode(tank, (1900 + (1 - waste) * down[-1] - down[0]) / 4)
    return plant


def steady(waste, draw=12):
    """All that is fed is wasted, which gives the flux. Each layer then follows from the one below, by SciPy."""
    flux, layers = 1900 / waste, [1900 / waste / draw]
    for _ in range(5):
        below = layers[0]
        layers.insert(0, brentq(lambda x, y: draw * x + min(own(x), own(y)) - flux, 0, 1.0001 * below, (below,)))
    return np.array([*layers, flux / 24])
