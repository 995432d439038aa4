"""A reactor with a column and recycle, after Wu and Yu (1996). Hours and lbmol.

A → B is of first order in a stirred reactor. A column takes B off at the bottom, and returns the rest. The column is
ours, and simple: its own loops are taken to hold both purities, its feed reaches it through two lags, and its reflux is
a fixed multiple of Underwood's minimum. Fractions are those of A.
"""

import sdc

FLOW = "lbmol/h"
TOP, BOTTOM = 0.95, 0.0105
VOLATILITY = 2.0
REFLUX_FACTOR = 1.2
FLOW_LAG, COMPOSITION_LAG = 0.3, 0.5  # h


def recycle_plant() -> sdc.Plant:
    """The `effluent` of the reactor is the one input. The fresh feed is 460 lbmol/h times `load` and `ripple`.

    >>> round(recycle_plant().steady_state(z=0.43)["holdup"])
    2792
    """
    plant = sdc.Plant("reactor with recycle", time_unit="h")
    vessel = plant.parameter("vessel", 4000.0, unit="lbmol")
    rate_constant = plant.parameter("rate_constant", 0.34086, unit="1/h")
    holdup = plant.state("holdup", guess=2800.0, unit="lbmol")
    fraction = plant.state("z", guess=0.43)
    column_feed = plant.state("column_feed", guess=830.0, unit=FLOW)
    column_fraction = plant.state("column_z", guess=0.43)
    effluent = plant.input("effluent", bounds=(100, 3000), guess=830.0, unit=FLOW)
    fresh = plant.output("fresh", 460 * plant.parameter("load", 1.0) * plant.disturbance("ripple", 1.0), unit=FLOW)
    fresh_fraction = plant.disturbance("fresh_z", 0.9)

    recycle = plant.output("recycle", column_feed * (column_fraction - BOTTOM) / (TOP - BOTTOM), unit=FLOW)
    mixing = (fresh * (fresh_fraction - fraction) + recycle * (TOP - fraction)) / holdup
    plant.ode(holdup, fresh + recycle - effluent)
    plant.ode(fraction, mixing - rate_constant * fraction)
    plant.ode(column_feed, (effluent - column_feed) / FLOW_LAG)
    plant.ode(column_fraction, (fraction - column_fraction) / COMPOSITION_LAG)

    least_reflux = (TOP / column_fraction - VOLATILITY * (1 - TOP) / (1 - column_fraction)) / (VOLATILITY - 1)
    plant.output("boilup", recycle * (1 + REFLUX_FACTOR * least_reflux), unit=FLOW)
    plant.output("level", holdup / vessel)
    return plant
