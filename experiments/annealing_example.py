"""The worked example of Chaudhuri and Diwekar (1996). The least mean is 0.067698, at y = (3, 3) and x = (1, 1)."""

from typing import Literal

import sdc
from plants.annealing_example import annealing_example_plant


def study(
    criterion: Literal["mean", "spread"] = "mean",
    schedule: Literal["growing", "published", "fixed"] = "growing",
    cut: bool = False,
) -> sdc.ChanceDesign:
    """Minimise the mean or the spread of a small mixed-integer function by stochastic annealing."""
    costs = {"mean": lambda v: v.mean("cost"), "spread": lambda v: v.std("cost")}
    return sdc.ChanceDesign(
        annealing_example_plant(),
        decisions={"y1": sdc.Integer(1, 4), "y2": sdc.Integer(1, 5), "x1": sdc.Range(0, 6), "x2": sdc.Range(0, 5)},
        uncertainty={
            "u1": sdc.from_quantiles("uniform", 0.9, 1.1),
            "u2": sdc.from_quantiles("normal", 0.8, 1.2, cut=cut),
        },
        costs={criterion: costs[criterion]},
        search=sdc.Annealing(schedule),
        runs=100,
    )


if __name__ == "__main__":
    print(study().run(progress=True))
