"""The benchmark's settler: ten layers, counted from the top, with Takács's settling velocity and no reactions."""

from collections.abc import Sequence
from typing import Any

import casadi as ca

LAYERS, FEED_LAYER, HEIGHT = 10, 5, 0.4  # the height of a layer is in m
UNSETTLEABLE = 0.00228  # of the feed's solids
VESILIND, FASTEST = 474.0, 250.0  # m/d
HINDERED, FLOCCULANT = 0.000576, 0.00286  # m³/g
THRESHOLD = 3000.0  # g/m³: above the feed, only a layer thicker than this holds back what settles into it


def carried(layers: Sequence[Any], feed: Any, up: Any, down: Any) -> list[Any]:
    """The rate of change in each layer from the water alone, which rises above the feed and sinks below it (m/d)."""
    fed = FEED_LAYER - 1
    rising = [up * (layers[m + 1] - layers[m]) for m in range(fed)]
    sinking = [down * (layers[m - 1] - layers[m]) for m in range(fed + 1, LAYERS)]
    return [flux / HEIGHT for flux in (*rising, (up + down) * (feed - layers[fed]), *sinking)]


def settled(solids: Sequence[Any], feed: Any) -> list[Any]:
    """The rate of change of each layer's solids from gravity."""
    free = [x * velocity(x - UNSETTLEABLE * feed) for x in solids]
    fluxes = [0]
    for m in range(LAYERS - 1):
        limited = ca.fmin(free[m], free[m + 1])
        fluxes.append(ca.if_else(solids[m + 1] <= THRESHOLD, free[m], limited) if m < FEED_LAYER - 1 else limited)
    return [(entering - leaving) / HEIGHT for entering, leaving in zip(fluxes, [*fluxes[1:], 0], strict=True)]


def velocity(settleable: Any) -> Any:
    """The double-exponential settling velocity, in m/d."""
    unbounded = VESILIND * (ca.exp(-HINDERED * settleable) - ca.exp(-FLOCCULANT * settleable))
    return ca.fmin(ca.fmax(unbounded, 0), FASTEST)
