"""One co-design written in several ways, which must all get the same design, at two budgets."""

from collections.abc import Iterator
from typing import Any

import scipy.stats as st

import sdc
from controllers import PI, Loop
from experiments.tables import print_table

WAYS: dict[str, dict[str, Any]] = {
    "another unit": {"unit": 1e-6},
    "another unit and datum": {"unit": 1.8, "datum": 273.15},
    "a fixed charge": {"charge": 1000.0},
    "the reverse order": {"reverse": True},
}


def heater(unit: float = 1.0, datum: float = 0.0, charge: float = 0.0, reverse: bool = False) -> sdc.Codesign:
    """A lag that is run as near its limit as the load allows, while its input stays within a limit of its own."""
    order = -1 if reverse else 1
    plant = sdc.Plant("heater")
    declarations = [
        lambda: plant.state("x", guess=datum + unit),
        lambda: plant.input("u", guess=10.0),
        lambda: plant.disturbance("d", 0.0),
        lambda: plant.disturbance("e", 0.0),
        lambda: plant.parameter("size", 1.0),
    ]
    x, u, d, e, size = [declare() for declare in declarations[::order]][::order]
    plant.ode(x, (unit * (u - 10 + d + e) - (x - datum)) / size)
    decisions = [("x", sdc.Range(datum - 5 * unit, datum + 5 * unit)), ("size", sdc.Range(0.5, 20, log=True))]
    limits = [sdc.Limit("x", upper=datum, probability=0.95), sdc.Limit("u", lower=7.5, probability=0.9)]
    return sdc.Codesign(
        plant,
        decisions=dict(decisions[::order]),
        controller=PI([Loop("u", "x", gain=sdc.Range(0.05 / unit, 3 / unit, log=True))], sample_time=0.5),
        uncertainty=dict([("d", sdc.Noise(st.norm(0, 1))), ("e", st.norm(0, 0.5))][::order]),
        limits=limits[::order],
        costs={"give-away": lambda v: (datum - v["x"]) / unit, "size": lambda v: charge + 0.1 * v["size"]},
        duration=10,
        step=0.5,
    )


def cost(budget: float, seed: int, **way: Any) -> float:
    """Without the fixed charge."""
    result = heater(**way).run(seed=seed, workers=1, budget=budget)
    return float((result.objective or 0.0) - way.get("charge", 0.0))


def _rows() -> Iterator[list[str]]:
    for budget in (1.0, 10.0):
        for seed in (1, 2, 3):
            plain = cost(budget, seed)
            changes = [100 * (cost(budget, seed, **way) / plain - 1) for way in WAYS.values()]
            yield [f"{budget:g}", str(seed), f"{plain:.4f}", *(f"{change:+.3f}" for change in changes)]


if __name__ == "__main__":
    print_table(["budget, s", "seed", "cost", *(f"{name}, %" for name in WAYS)], _rows())
