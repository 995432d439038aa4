"""The two methods that integrate a prediction, as the change that one substep of length h makes.

They are plain arithmetic on whatever `rates` and `solve` take: symbols, with their slopes in further columns, or the
matrices of a linear plant. `solve` applies (I − h J / 2)⁻¹, for the Jacobian J at the substep's start.
"""

from collections.abc import Callable
from typing import Any

RK4 = "rk4"
ROSENBROCK = "rosenbrock"
#: The evaluations of the rates in one substep.
STAGES = {"rk4": 4, "rosenbrock": 3}


def rk4(rates: Callable[[Any], Any], x: Any, h: Any) -> Any:
    """The classical Runge–Kutta method."""
    half = h / 2
    k1 = rates(x)
    k2 = rates(x + half * k1)
    k3 = rates(x + half * k2)
    k4 = rates(x + h * k3)
    return h / 6 * (k1 + k4) + h / 3 * (k2 + k3)


def rosenbrock(rates: Callable[[Any], Any], solve: Callable[[Any], Any], x: Any, h: Any) -> Any:
    """Rodas3 (Sandu and others, 1997): linearly implicit, L-stable and of third order."""
    half = h / 2
    first = half * rates(x)
    k1 = solve(first)
    k2 = solve(first + 2 * k1)
    second = x + 2 * k1
    shared = (k1 - k2) / 2
    k3 = solve(half * rates(second) + shared)
    k4 = solve(half * rates(second + k3) + shared - 4 / 3 * k3)
    return 2 * k1 + k3 + k4
