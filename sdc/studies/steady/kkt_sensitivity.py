"""The loss matrix M: designing for parameters that are off by δ loses δᵀ M δ (Pinto, 1998, extended to active limits).

With the active set held, differentiating the KKT conditions by the parameters θ gives the optimum's sensitivity S:

    ⎡ H  Aᵀ ⎤ ⎡ S ⎤     ⎡ ∇²ₓθ L ⎤
    ⎣ A  0  ⎦ ⎣ · ⎦ = − ⎣ ∇θ g   ⎦ ,      M = ½ Sᵀ H S

H is the Hessian of the Lagrangian L in the free variables x, and A the Jacobian of the active constraints g. S has the
shape (variables, parameters). The cost of uncertainty, or expected value of perfect information, is tr(M Σ).
"""

from collections.abc import Callable

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.studies.steady.nlp import WEIGHT, Optimiser, ScenarioOptimum
from sdc.studies.steady.smoothing import WIDTHS

#: A curvature below this share of the cost's scale, across the whole cube, counts as none.
FLAT = 1e-7


class NoStrictOptimumError(InputError):
    """The second-order conditions fail, so the cost of uncertainty is not defined."""


class MovingKinkError(NoStrictOptimumError):
    """The loss grows with the first power of a parameter's error, so only samples can price it."""


def binding(optimiser: Optimiser, solution: ScenarioOptimum) -> tuple[Array, Array]:
    """Which of the programme's variables are held by a bound, and which limits bind."""
    process, optimum = optimiser.process, solution.optimum
    assert optimum is not None
    count = len(process.limits)
    slack = process.ceilings / process.scales - optimum.constraints[:count]
    return np.abs(optimum.bound_multipliers) > 1e-4, optimum.multipliers[:count] > np.maximum(slack, 1e-4)


def active(optimiser: Optimiser, solution: ScenarioOptimum, sample: Array) -> list[str]:
    """The bounds, limits and kinks that hold the best design for a sample, in words."""
    if solution.optimum is None:
        return []
    process = optimiser.process
    held, tight = binding(optimiser, solution)
    bounds = zip((*process.ranges, *process.balance.unknowns), held, solution.optimum.bound_multipliers, strict=True)
    kinked = solution.rounded and optimiser.kinks and optimiser.kinks.under(solution.point, sample).any()
    return [
        *(f"{name} at its {'upper' if push > 0 else 'lower'} bound" for name, on, push in bounds if on),
        *(str(limit) for limit, on in zip(process.limits, tight, strict=True) if on),
        *(["a kink"] if kinked else []),
    ]


def loss_matrix(optimiser: Optimiser, warn: Callable[[str], None]) -> Array:
    """Differentiate the nominal optimum with its active set held. Refuses one that is not strict."""
    process, solution = optimiser.process, optimiser.nominal
    count, size = len(process.parameters.names), process.space.dimension
    if not size:
        return np.zeros((count, count))
    if (optimum := solution.optimum) is None:
        raise _refusal(optimiser, "the cost has no derivative there")
    if solution.rounded and optimiser.kinks and (movers := optimiser.kinks.movers(solution.point)):
        raise MovingKinkError(
            f"The nominal design lies on a kink of fmin, fmax or fabs that moves with {' and '.join(map(repr, movers))}"
            ", so the cost of uncertainty has no second-order form."
        )
    held, tight = binding(optimiser, solution)
    rows = np.append(tight, np.ones(len(process.root_scale), bool))
    derivatives = _derivatives(optimiser.programme(1, solution.rounded).function)
    parameters = np.append(process.centre, WIDTHS[-1]) if solution.rounded else process.centre

    def at(variables: Array) -> list[Array]:
        parts = [part.full() for part in derivatives(variables, parameters, optimum.multipliers * rows)]
        return [
            parts[0][~held, 0],
            parts[1][~held][:, ~held],
            parts[2][~held],
            parts[3][rows][:, ~held],
            parts[4][rows],
        ]

    gradient, hessian, mixed, jacobian, forcing = at(optimum.variables)
    if not all(np.isfinite(part).all() for part in (hessian, mixed, jacobian, forcing)):
        raise _refusal(optimiser, "the cost has no second derivative there")
    tangents = null_space(jacobian) if jacobian.size else np.eye(len(hessian))
    if tangents.size:
        curvatures, directions = np.linalg.eigh(tangents.T @ hessian @ tangents)
        flat = curvatures[0] <= FLAT * WEIGHT
        if not flat:  # at a minimum like that of x⁴, one more Newton step takes much of the curvature away
            further = optimum.variables.copy()
            further[~held] -= tangents @ directions @ (directions.T @ tangents.T @ gradient / curvatures)
            flat = np.linalg.eigvalsh(tangents.T @ at(further)[1] @ tangents)[0] < 0.8 * curvatures[0]
        if flat:
            move = np.zeros(len(held))
            move[~held] = np.abs(tangents @ directions[:, 0])
            loose = [
                name for name, share in zip(process.ranges, move, strict=False) if share >= 0.1 * move[:size].max()
            ]
            raise _refusal(optimiser, f"moving {' and '.join(map(repr, loose))} loses nothing, to second order")

    system = np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])
    right = -np.vstack([mixed, forcing])[:, :count]
    answer = np.linalg.lstsq(system, right, rcond=1e-15)[0]
    if np.abs(system @ answer - right).max(initial=0) > 1e-6 * np.abs(right).max(initial=0):
        holding = active(optimiser, solution, process.centre)
        raise _refusal(optimiser, f"more limits bind than it can follow: {', '.join(holding)}")

    # Only the decisions' move is a mistake: the steady state follows the true parameters in any case.
    moves, decided = answer[: len(hessian)].copy(), int((~held[:size]).sum())
    equations = jacobian[int(tight.sum()) :]
    if len(moves) > decided:
        moves[decided:] = np.linalg.lstsq(equations[:, decided:], -equations[:, :decided] @ moves[:decided])[0]
    matrix = moves.T @ hessian @ moves * process.cost_scale / WEIGHT / 2
    matrix = (matrix + matrix.T) / 2
    sizes = np.sqrt(np.abs(np.diag(matrix)))
    sizes[sizes == 0] = 1.0
    if np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))[0] < -1e-6:
        warn(
            "A binding limit moves with the parameters, and at its shadow price some errors seem to gain. Do not rely "
            "on the cost of uncertainty. Decide the limited variable itself, in place of an input."
        )
    return matrix


def _derivatives(programme: ca.Function) -> ca.Function:
    """The Lagrangian's gradient, Hessian and mixed derivative, and the constraints' two Jacobians."""
    variables, sample = programme.sx_in()
    objective, constraints = programme(variables, sample)
    multipliers = ca.SX.sym("multiplier", constraints.numel())
    hessian, gradient = ca.hessian(objective + ca.dot(multipliers, constraints), variables)
    jacobians = [ca.jacobian(gradient, sample), ca.jacobian(constraints, variables), ca.jacobian(constraints, sample)]
    return ca.Function("derivatives", [variables, sample, multipliers], [gradient, hessian, *jacobians])


def _refusal(optimiser: Optimiser, why: str) -> NoStrictOptimumError:
    design = optimiser.process.design(optimiser.nominal.point)
    where = ", ".join(f"{name} = {design[name]:.4g}" for name in optimiser.process.ranges)
    return NoStrictOptimumError(
        f"The nominal design ({where}) is no strict optimum: {why}. The cost of uncertainty is defined only at one. "
        "Fix a decision that does not matter, or add the cost or limit that settles it."
    )
