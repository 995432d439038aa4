"""Whether the reactor's verified designs truly keep their probability, over ten seeds and by quadrature."""

import math

import numpy as np
from scipy.special import ndtr

from experiments.reactor_exchanger import study
from experiments.tables import print_table
from plants.reactor_exchanger import ACTIVATION

PROBABILITY = 0.9973


def true_probability(volume: float, temperature: float = 389.0) -> float:
    """The chance of 90 % conversion: the rate constant must exceed a bound that the other two inputs set."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    feed, concentration = np.meshgrid(45.36 + 1.506 * nodes, 32.04 + 1.266 * nodes)
    least = 9 * feed / (volume * concentration * math.exp(-ACTIVATION / temperature))
    return float(weights @ ndtr((0.6242 - least) / 0.079) @ weights / (2 * math.pi))


def row(seed: int) -> list[object]:
    result = study(PROBABILITY).run(seed=seed, workers=1)
    volume, rounds = result.decisions["volume"], len(result.details["verification"]["rounds"])
    shares = result.limits[0].achieved, true_probability(volume, result.decisions["reactor_temperature"])
    return [seed, result.status, rounds, f"{result.objective:,.0f}", f"{volume:.1f}", *(f"{s:.5f}" for s in shares)]


def main() -> None:
    print_table(["seed", "status", "rounds", "cost", "volume", "achieved", "by quadrature"], map(row, range(10)))


if __name__ == "__main__":
    main()
