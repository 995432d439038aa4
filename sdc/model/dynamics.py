"""Integrating a model over one interval, with its inputs, disturbances and parameters held.

`adaptive`, `implicit` and `explicit` return interchangeable, differentiable CasADi functions. Each maps the model's
argument [states, algebraics, inputs, disturbances, parameters] and the interval's length to all of the model's
variables, with one column for each of `points` equally spaced times, the last being the interval's end. The algebraic
variables that go in are only a guess. Dead times are ignored: see `dead_time.refuse`.
"""

from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.equations import Model, take
from sdc.model.symbolic.silence import silenced

INTEGRATION_FAILED = "integration failed"


def adaptive(model: Model, points: int = 1, tolerance: float = 1e-10) -> ca.Function:
    """Integrate to a relative `tolerance` with CVODES, or IDAS if there are algebraic variables. Stiffness is fine.

    Each variable has its own absolute tolerance: about a hundredth of `tolerance` times its guess, or times 1 if that
    is less or the guess is zero. Call the result through `evaluate`, since a failure raises and prints.
    """
    x, z = model.span["state"], model.span["algebraic"]
    sizes = _sizes(model)
    scaled, given, rates, residuals = _scaled(model, sizes)
    problem = {"x": take(scaled, x), "p": given, "ode": rates}
    options: dict[str, Any] = {"reltol": tolerance, "abstol": 1e-2 * tolerance, "max_num_steps": 100_000}
    options |= {"disable_internal_warnings": True, "show_eval_warnings": False}
    plugin, start, length = "cvodes", ca.MX.sym("start", model.size), ca.MX.sym("length")
    states, guess, constants = ca.vertsplit(start, [0, x.stop, z.stop, model.size])
    if residuals.numel():
        problem |= {"z": take(scaled, z), "alg": residuals}
        # IDAS finds its start with a trial step in proportion to first_time, which must be under the fastest mode's.
        plugin, guess, options["first_time"] = "idas", _nearer(model)(start), 1e-7
    grid = (np.arange(1, points + 1) / points).tolist()
    integrator = ca.integrator("integrator", plugin, problem, 0.0, grid, options)
    end = integrator(x0=states / sizes[x], z0=guess / sizes[z], p=ca.vertcat(constants, length))
    return _with_outputs(model, plugin, start, length, ca.diag(sizes) @ ca.vertcat(end["xf"], end["zf"]))


def implicit(model: Model, steps: int, points: int = 1) -> ca.Function:
    """Take `steps` fifth-order Radau steps between points, for a stiff model. Nothing checks its accuracy.

    Where Newton's method does not solve a step's equations, the variables are NaN from there on.
    """
    sizes, count = _sizes(model), model.span["state"].stop
    scaled, given, rates, residuals = _scaled(model, sizes)
    equations = ca.Function("equations", [scaled, given], [rates, residuals])
    before, stages = ca.SX.sym("before", len(sizes)), ca.SX.sym("stages", len(sizes), 3)
    derivatives = ca.horzcat(before, stages)[:count, :] @ ca.collocation_coeff(ca.collocation_points(3, "radau"))[0]
    rates, residuals = equations.map(3)(stages, given)
    unknown, known = ca.vec(stages), ca.vertcat(before, given)
    misses = ca.vec(ca.vertcat(rates - derivatives, residuals))
    # The default Newton's line search stalls on the large residuals of a stiff state. This one has none, and returns
    # its last iterate whatever that is, so each residual is held against the terms that make it up.
    options = {"error_on_fail": False, "show_eval_warnings": False, "max_iter": 30, "abstolStep": 1e-8}
    newton = ca.rootfinder("newton", "fast_newton", ca.Function("radau", [unknown, known], [misses]), options)
    terms = ca.fabs(ca.jacobian(misses, unknown)) @ (ca.fabs(unknown) + 1e-3)
    flaw = ca.if_else(ca.logic_all(ca.fabs(misses) <= 1e-6 * terms), 0, np.nan)
    check = ca.Function("check", [unknown, known], [flaw], {"is_diff_in": [False, False], "never_inline": True})

    last, held = ca.MX.sym("last", len(sizes)), ca.MX.sym("held", given.numel())
    root = newton(ca.repmat(last, 3), ca.vertcat(last, held))
    step = ca.Function("step", [last, held], [root[-len(sizes) :] + check(root, ca.vertcat(last, held))])
    start, length = ca.MX.sym("start", model.size), ca.MX.sym("length")
    moving, constants = ca.vertsplit(start, [0, len(sizes), model.size])
    trajectory = step.mapaccum(steps * points)(moving / sizes, ca.vertcat(constants, length / (steps * points)))
    return _with_outputs(model, "radau", start, length, ca.diag(sizes) @ trajectory[:, steps - 1 :: steps])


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
            derivatives = [model.function(argument)[0]]
            for reach in (step / 2, step / 2, step):
                argument = moved(argument, states + reach * derivatives[-1])
                derivatives.append(model.function(argument)[0])
            argument = moved(
                argument, states + step / 6 * (derivatives[0] + 2 * (derivatives[1] + derivatives[2]) + derivatives[3])
            )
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
        with silenced():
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


def _sizes(model: Model) -> Array:
    """Units for the states and algebraic variables: near their guesses, but at most 1. Powers of 2 round nothing."""
    guesses = np.abs(model.defaults()[: model.span["algebraic"].stop])
    return 2.0 ** np.floor(np.log2(np.where(guesses > 0, np.minimum(guesses, 1.0), 1.0)))


def _scaled(model: Model, sizes: Array) -> tuple[ca.SX, ca.SX, ca.SX, ca.SX]:
    """Symbols for those variables in these units and for [constants, length], with the equations over a time of 1."""
    scaled, constants = ca.SX.sym("scaled", len(sizes)), ca.SX.sym("constants", model.size - len(sizes))
    length = ca.SX.sym("length")
    rates, residuals, _ = model.function(ca.vertcat(scaled * sizes, constants))
    return scaled, ca.vertcat(constants, length), length * rates / sizes[model.span["state"]], residuals


def _with_outputs(model: Model, name: str, start: ca.MX, length: ca.MX, trajectory: ca.MX) -> ca.Function:
    """The function that gives all variables, from the `trajectory` of the states and algebraic ones."""
    constants = ca.vertsplit(start, [0, trajectory.size1(), model.size])[1]
    arguments = ca.vertcat(trajectory, ca.repmat(constants, 1, trajectory.size2()))
    outputs = model.function.map(trajectory.size2())(arguments)[2]
    return ca.Function(name, [start, length], [ca.vertcat(arguments, outputs)])
