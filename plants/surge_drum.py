"""A surge drum between two units, whose outlet pump may trip. Hours and cubic metres. The plant is our own.

The feed passes through the drum, and a level controller sets the flow that is pumped on. While the main pump is
tripped, a spare one passes as much of that flow as it can.
"""

import casadi as ca

import sdc

FLOW = "m³/h"
FEED = 40.0


def surge_drum_plant() -> sdc.Plant:
    """The `level` is a share of the `volume`, and goes on beyond 1, where the real drum overflows.

    `tripped` is the share of a step for which the main pump stands still, and `spare` is the other's capacity.

    >>> round(surge_drum_plant().steady_state(level=0.3)["outflow"])
    40
    """
    plant = sdc.Plant("surge drum", time_unit="h")
    volume = plant.parameter("volume", 100.0, unit="m³")
    spare = plant.parameter("spare", 20.0, unit=FLOW)
    level = plant.state("level", guess=0.3)
    outflow = plant.input("outflow", bounds=(0, 1.5 * FEED), guess=FEED, unit=FLOW)
    feed = plant.disturbance("feed", FEED, unit=FLOW)
    tripped = plant.disturbance("tripped", 0.0)

    pumped = plant.output("pumped", (1 - tripped) * outflow + tripped * ca.fmin(outflow, spare), unit=FLOW)
    plant.ode(level, (feed - pumped) / volume)
    return plant
