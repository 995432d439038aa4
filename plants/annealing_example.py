"""The algebraic test problem of Chaudhuri and Diwekar (1996): two integers, two numbers, two uncertain factors."""

import sdc


def annealing_example_plant() -> sdc.Plant:
    """The output `cost` is zero at y = (3, 3) and x = (1, 1) if both factors u are one."""
    plant = sdc.Plant("annealing example")
    y1, y2, x1, x2, u1, u2 = (plant.parameter(name, 1.0) for name in ("y1", "y2", "x1", "x2", "u1", "u2"))
    plant.output("cost", (u1 * y1 - 3) ** 2 + (u2 * y2 - 3) ** 2 + 2 * (x1**2 - x2) ** 2 + (x1 - 1) ** 2)
    return plant
