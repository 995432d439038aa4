"""A stirred reactor cooled by a pumped loop through a heat exchanger, after Bahakim (2014), chapter 3.

Hours, kmol, kJ and K. docs/plants/reactor-exchanger.md lists the assumptions and the corrections to the thesis.
"""

import casadi as ca

import sdc

ACTIVATION = 555.6  # K, the activation energy over the gas constant
REACTION_HEAT = 23260.0  # kJ/kmol, released
HEAT_TRANSFER = 1635.0  # kJ/(m² h K)
HEAT_CAPACITY, WATER_HEAT_CAPACITY = 167.4, 75.327  # kJ/(kmol K)
FEED_TEMPERATURE, WATER_INLET = 333.0, 300.0  # K


def reactor_exchanger_plant() -> sdc.Plant:
    """The steady state, with sizes `volume` and `area`, held at `reactor_temperature` and `water_outlet`.

    The sizes are in m³ and m², temperatures in K, flows in kmol/h and the duty in kJ/h.

    >>> round(reactor_exchanger_plant().steady_state(volume=100, reactor_temperature=380)["conversion"], 2)
    0.91
    """
    plant = sdc.Plant("reactor and exchanger", time_unit="h")
    volume = plant.parameter("volume", 100.0, unit="m³")
    area = plant.parameter("area", 6.0, unit="m²")
    temperature = plant.parameter("reactor_temperature", 380.0, unit="K")
    water_outlet = plant.parameter("water_outlet", 330.0, unit="K")

    feed = plant.disturbance("feed", 45.36, unit="kmol/h")
    concentration = plant.disturbance("feed_concentration", 32.04, unit="kmol/m³")
    rate_constant = plant.parameter("rate_constant", 0.6242, unit="m³/(kmol h)")

    rate = volume * rate_constant * concentration * ca.exp(-ACTIVATION / temperature)
    conversion = plant.output("conversion", rate / (feed + rate))
    heating = feed * HEAT_CAPACITY * (temperature - FEED_TEMPERATURE)
    duty = plant.output("duty", REACTION_HEAT * feed * conversion - heating, unit="kJ/h")

    # The exchanger works on the arithmetic mean of the temperature differences at its ends.
    hot_end = plant.output("hot_approach", temperature - water_outlet, unit="K")
    cold_end = plant.output("cold_approach", 2 * duty / (area * HEAT_TRANSFER) - hot_end, unit="K")
    returned = plant.output("return_temperature", WATER_INLET + cold_end, unit="K")
    drop = plant.output("temperature_drop", temperature - returned, unit="K")
    rise = plant.output("water_rise", water_outlet - WATER_INLET, unit="K")
    plant.output("recycle", duty / (HEAT_CAPACITY * drop), unit="kmol/h")
    plant.output("water", duty / (WATER_HEAT_CAPACITY * rise), unit="kmol/h")
    return plant
