"""Four coupled tanks fed by two pumps, after Johansson (2000). Seconds, cm and volts.

Each pump's flow is split between one lower tank and the upper tank above the other. When the two splits sum to
less than 1, most water takes the long way round, and the plant has an inverse response.
"""

import casadi as ca

import sdc

GRAVITY = 981.0  # cm/s²
OUTLETS = (0.071, 0.057, 0.071, 0.057)  # cm²
AREAS = (28.0, 32.0, 28.0, 32.0)  # cm²
PUMP_GAINS = (3.33, 3.35)  # cm³/(V s)


def quadruple_tank_plant() -> sdc.Plant:
    """Tanks 1 and 2 lie below 3 and 4. The disturbances `spill_1` and `spill_2`, into the lower tanks, are ours.

    Time is in s, levels in cm, the pumps' inputs in V and the spills in cm³/s.

    >>> round(quadruple_tank_plant().steady_state(pump_1=3, pump_2=3)["level_1"], 1)
    12.3
    """
    plant = sdc.Plant("quadruple tank", time_unit="s")
    areas = [plant.parameter(f"area_{i + 1}", area, unit="cm²") for i, area in enumerate(AREAS)]
    splits = [plant.parameter("split_1", 0.7), plant.parameter("split_2", 0.6)]
    gains = [plant.parameter(f"pump_gain_{i + 1}", gain, unit="cm³/(V s)") for i, gain in enumerate(PUMP_GAINS)]
    levels = [plant.state(f"level_{i + 1}", guess, "cm", bounds=(0, None)) for i, guess in enumerate((12, 12, 2, 2))]
    pumps = [plant.input(f"pump_{i}", bounds=(0, 10), max_rate=0.2, guess=3.0, unit="V") for i in (1, 2)]
    spills = [plant.disturbance(f"spill_{i}", 0.0, unit="cm³/s") for i in (1, 2)]

    # A tank that runs dry has no outflow; the small constant keeps the slope finite there.
    drains = [a * ca.sqrt(2 * GRAVITY) * h / (h**2 + 1e-6) ** 0.25 for a, h in zip(OUTLETS, levels, strict=True)]
    for low, other in ((0, 1), (1, 0)):
        flow = gains[low] * pumps[low]
        plant.ode(levels[low], (splits[low] * flow + drains[low + 2] + spills[low] - drains[low]) / areas[low])
        plant.ode(levels[other + 2], ((1 - splits[low]) * flow - drains[other + 2]) / areas[other + 2])
    return plant
