"""A cooled stirred tank with an exothermic first-order reaction, with the constants of APMonitor's example.

Minutes, litres, moles and kelvin. With the coolant at 300 K it has three steady states; the middle one, at 350 K
and half conversion, is unstable.
"""

import casadi as ca

import sdc

ACTIVATION = 8750.0  # E/R, K
HEAT_OF_REACTION = -5e4  # J/mol
HEAT_CAPACITY = 1000 * 0.239  # J/(L K)


def exothermic_reactor_plant() -> sdc.Plant:
    """The reactor, with sizes `volume` and `cooling` (UA) and the input `coolant`, whose limits are ours.

    Time is in min, the sizes in L and J/(min K), and temperatures in K.

    >>> round(exothermic_reactor_plant().steady_state(temperature=350)["coolant"])
    300
    """
    plant = sdc.Plant("exothermic reactor", time_unit="min")
    volume = plant.parameter("volume", 100.0, unit="L")
    cooling = plant.parameter("cooling", 5e4, unit="J/(min K)")
    frequency = plant.parameter("frequency_factor", 7.2e10, unit="1/min")
    flow = plant.parameter("flow", 100.0, unit="L/min")

    concentration = plant.state("concentration", guess=0.5, unit="mol/L", bounds=(0, None))
    temperature = plant.state("temperature", guess=350.0, unit="K", bounds=(0, None))
    coolant = plant.input("coolant", bounds=(280, 350), max_rate=40, guess=300.0, unit="K")
    feed_concentration = plant.disturbance("feed_concentration", 1.0, unit="mol/L")
    feed_temperature = plant.disturbance("feed_temperature", 350.0, unit="K")

    rate = frequency * ca.exp(-ACTIVATION / temperature) * concentration
    heat = -HEAT_OF_REACTION * rate + cooling * (coolant - temperature) / volume
    plant.ode(concentration, flow / volume * (feed_concentration - concentration) - rate)
    plant.ode(temperature, flow / volume * (feed_temperature - temperature) + heat / HEAT_CAPACITY)
    return plant
