"""Integrating a model over one interval, with its inputs, disturbances and parameters held.

`adaptive`, `implicit` and `explicit` return interchangeable, differentiable CasADi functions. Each maps the model's
argument [states, algebraics, inputs, disturbances, parameters] and the interval's length to all of the model's
variables, with one column for each of `points` equally spaced times, the last being the interval's end. The algebraic
variables that go in are only a guess. Delays are ignored.
"""

import contextlib
import io
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.equations import Model, take

INTEGRATION_FAILED = "integration failed"


def adaptive(model: Model, points: int = 1, tolerance: float = 1e-10) -> ca.Function:
    """Integrate to a relative `tolerance` with CVODES, or IDAS if there are algebraic variables. Stiffness is fine.

    The absolute tolerance is a hundredth of `tolerance` times each state's guess, or times 1 if that is larger or
    the guess is zero. Call the result through `evaluate`, since a failure raises and prints.
    """
    sizes = np.abs(model.defaults()[model.span["state"]])
    options = {
        "reltol": tolerance,
        "abstol": 1e-2 * tolerance * sizes[sizes > 0].min(initial=1.0),
        "max_num_steps": 100_000,
        "disable_internal_warnings": True,
    }
    if not model.names("algebraic"):
        return _integrating(model, points, "cvodes", options)
    # IDAS finds its start with a trial step in proportion to first_time, which must be shorter than the fastest mode.
    return _integrating(model, points, "idas", {**options, "first_time": 1e-7})


def implicit(model: Model, steps: int, points: int = 1) -> ca.Function:
    """Take `steps` fifth-order Radau steps between points, for a stiff model. Nothing checks its accuracy."""
    newton = {"error_on_fail": False, "show_eval_warnings": False, "max_iter": 30, "abstolStep": 1e-8, "expand": True}
    options = {"number_of_finite_elements": steps * points, "interpolation_order": 3, "rootfinder_options": newton}
    # The default Newton's line search stalls on the large residuals of a stiff state.
    return _integrating(model, points, "collocation", {**options, "rootfinder": "fast_newton"})


def explicit(model: Model, steps: int, points: int = 1, iterations: int = 3) -> ca.Function:
    """Take `steps` classical Runge-Kutta steps between points, as one SX expression. Nothing checks its accuracy.

    Algebraic variables follow by `iterations` Newton steps at every stage, and by three times as many at the start,
    where an input may have jumped. Compare with `adaptive` to choose `steps`.
    """
    x, z = model.span["state"], model.span["algebraic"]
    start, length = ca.SX.sym("start", model.size), ca.SX.sym("length")
    step = length / (steps * points)
    follow = consistent(model, iterations)

    def moved(argument: ca.SX, states: ca.SX) -> ca.SX:
        return take(follow(ca.vertcat(states, take(argument, slice(z.start, None)))), slice(model.size))

    argument = take(consistent(model, 3 * iterations)(start), slice(model.size))
    columns = []
    for _ in range(points):
        for _ in range(steps):
            states = take(argument, x)
            slopes = [model.function(argument)[0]]
            for reach in (step / 2, step / 2, step):
                argument = moved(argument, states + reach * slopes[-1])
                slopes.append(model.function(argument)[0])
            argument = moved(argument, states + step / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3]))
        columns.append(ca.vertcat(argument, model.function(argument)[2]))
    return ca.Function("explicit", [start, length], [ca.densify(ca.horzcat(*columns))], {"cse": True})


def consistent(model: Model, iterations: int = 9) -> ca.Function:
    """Map the model's argument to all of its variables, after `iterations` Newton steps on the algebraic ones."""
    z = model.span["algebraic"]
    start, _, residuals, _ = model.symbols()
    argument = start
    if residuals.numel():
        unknown = take(start, z)
        better = unknown - ca.solve(ca.jacobian(residuals, unknown), residuals)
        newton = ca.Function(
            "newton", [start], [ca.vertcat(take(start, slice(z.start)), better, take(start, slice(z.stop, None)))]
        )
        for _ in range(iterations):
            argument = newton(argument)
    return ca.Function("consistent", [start], [ca.densify(ca.vertcat(argument, model.function(argument)[2]))])


def evaluate(function: ca.Function, *arguments: Array | float) -> list[Array]:
    """Call a function that integrates, in silence. Returns finite matrices, or raises a SolverError."""
    try:
        with contextlib.redirect_stderr(io.StringIO()):
            results = [result.full() for result in function.call([ca.DM(argument) for argument in arguments])]
    except RuntimeError as error:
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        results = [np.array(np.nan)]
    if not all(np.isfinite(result).all() for result in results):
        raise SolverError(
            "The plant's equations could not be integrated: a variable runs away or leaves the range in which they "
            "are defined. Check the start values, and the bounds of the inputs.",
            INTEGRATION_FAILED,
        )
    return results


def _nearer(model: Model) -> ca.Function:
    """Newton's algebraic variables where they beat the guess. IDAS renews its Jacobian too seldom to go far."""
    z = model.span["algebraic"]
    start, _, residuals, _ = model.symbols()
    newton = take(consistent(model)(start), slice(model.size))
    better = ca.sumsqr(model.function(newton)[1]) < ca.sumsqr(residuals)
    guess = ca.if_else(better, take(newton, z), take(start, z))
    return ca.Function("nearer", [start], [ca.densify(guess)], {"is_diff_in": [False]})


def _integrating(model: Model, points: int, plugin: str, options: dict[str, Any]) -> ca.Function:
    x, z = model.span["state"], model.span["algebraic"]
    held = slice(z.stop, model.size)
    argument, rates, residuals, _ = model.symbols()
    length = ca.SX.sym("length")
    problem = {"x": take(argument, x), "p": ca.vertcat(take(argument, held), length), "ode": length * rates}
    if residuals.numel():
        problem |= {"z": take(argument, z), "alg": residuals}
    grid = (np.arange(1, points + 1) / points).tolist()
    integrator = ca.integrator("integrator", plugin, problem, 0.0, grid, {"show_eval_warnings": False, **options})

    start, span = ca.MX.sym("start", model.size), ca.MX.sym("length")
    states, guess, constants = ca.vertsplit(start, [0, x.stop, z.stop, model.size])
    if plugin == "idas":
        guess = _nearer(model)(start)
    end = integrator(x0=states, z0=guess, p=ca.vertcat(constants, span))
    arguments = ca.vertcat(end["xf"], end["zf"], ca.repmat(constants, 1, points))
    return ca.Function(plugin, [start, span], [ca.vertcat(arguments, model.function.map(points)(arguments)[2])])
