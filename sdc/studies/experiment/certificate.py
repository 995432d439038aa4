"""Proven bounds on the worst-case cost, max_θ min_d cost(d, θ), by discretising the designs (Walz and others, 2019).

    upper bound:  max over θ in the region of the least cost among a finite list of designs
    lower bound:  the global min_d cost(d, θ) at that θ, whose design then joins the list

MAiNGO solves both globally. A box has the shape (2, variables): a row of lower ends, and one of upper ends.
"""

import math
import time
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.steady.system import SteadyStateSystem
from sdc.optimize.multistart import spanning_points
from sdc.studies.experiment import maingo
from sdc.studies.experiment.confidence_region import Maximum, Region
from sdc.studies.experiment.problem import ExperimentProblem
from sdc.studies.experiment.response import Explicit, fence, response, steady_equations
from sdc.studies.steady.process import Process

#: The gap that the bounds aim at, relative to the size of the worst-case or the nominal cost.
GAP = 2e-4
MOST_ROUNDS = 12
#: A listed design stops counting once it misses a limit by this share of the limit's scale.
BROKEN = 1e-5


def certificate(
    problem: ExperimentProblem, region: Region, maximum: Maximum, points: Sequence[Array]
) -> dict[str, Any]:
    """Bounds on the cost, and the parameters that attain the lower one. `points` are designs to start the list with.

    Raises a SolverError that says why, if the models allow no certificate.
    """
    process = problem.optimiser.process
    if process.model.programs:
        raise SolverError("MAiNGO needs the plant's equations themselves, and an FMU gives only their values.")
    size = max(abs(maximum.value), abs(problem.optimiser.nominal.cost), 1e-2 * process.cost_scale)
    gap, reach = GAP * size, 10 * max(size, process.cost_scale)
    ceiling, deadline = maximum.value + reach, time.process_time() + maingo.MOST_SECONDS
    box = np.array([region.residuals.low, region.residuals.high])
    sample, height = ca.SX.sym("sample", box.shape[1]), ca.SX.sym("height")
    level = maximum.value + reach * height
    unknowns, unknown_box, below, zero = _possible(problem, region, sample)
    variables = [sample, height, unknowns]
    boxes = [box, np.array([[-1.0], [1.0]]), unknown_box]

    lower, upper, worst, listed = -math.inf, math.inf, maximum.sample, 0
    pending = list(np.unique(points, axis=0))
    for _ in range(MOST_ROUNDS):
        for point in pending:
            variables.append(ca.SX.sym("unknown", len(process.root_scale)))
            boxes.append(_finite(process.balance) / process.root_scale)
            values, residuals = process.equations(point, variables[-1], sample)
            below.append(_at_most(process, level, values))
            zero += residuals.elements()
        listed += len(pending)
        ends = np.hstack(boxes)
        start = np.concatenate([worst, [-gap / reach], ends.mean(axis=0)[len(worst) + 1 :]])
        highest = maingo.minimise(ca.vertcat(*variables), -level, below, zero, ends, start, gap / 4)
        if highest.point is None:
            raise SolverError("MAiNGO found no parameters that agree with the measurements.")
        upper = min(upper, -highest.lowest)
        candidate = highest.point[: len(worst)]
        least = _least_cost(process, candidate, points[0], gap / 4)
        if least.lowest > lower:
            lower, worst = least.lowest, candidate
        if least.point is None or upper - lower <= gap or time.process_time() > deadline:
            break
        pending = [least.point[: process.space.dimension]]
    if lower == math.inf:
        raise SolverError(f"MAiNGO shows that no design keeps the limits at the parameters {worst.tolist()}.")
    if upper >= ceiling - gap:
        raise SolverError(f"No upper bound was proven with {listed} designs, since each breaks a limit somewhere.")
    return {"lower": lower, "upper": max(upper, lower), "gap": gap, "designs": listed, "sample": worst.tolist()}


def _possible(
    problem: ExperimentProblem, region: Region, sample: ca.SX
) -> tuple[ca.SX, Array, list[ca.SX], list[ca.SX]]:
    """The region's own unknowns with their bounds, its inequalities and its equations."""
    spec, names, fit = problem.spec, problem.prior.names, region.residuals
    unknowns, box, zero = ca.SX(0, 1), np.zeros((2, 0)), []
    if spec.times:
        # Each step loosens MAiNGO's intervals, and once they overflow it discards boxes that it should keep. So take
        # only the steps that this region needs, and fence the states in.
        anywhere = fit.low + (fit.high - fit.low) * spanning_points(16, len(names))
        ends = fence(spec, names, fit.conditions, np.vstack([anywhere, region.support_points]))
        stepped = response(spec, names, fit.conditions, np.vstack([problem.estimate, region.support_points]), ends)
        if not isinstance(stepped, Explicit):
            raise SolverError("The experiment is too stiff or too large to be written out in fixed steps.")
        values = [stepped.function(trial, sample) for trial in fit.conditions]
    else:
        equations, values = steady_equations(spec, names), []
        bounds = _finite(SteadyStateSystem(spec.model, spec.settings))
        for trial in fit.conditions:
            unknown = ca.SX.sym("unknown", equations.numel_in(0))
            residuals, measured = equations(unknown, trial, sample)
            unknowns, box = ca.vertcat(unknowns, unknown), np.hstack([box, bounds])
            zero += residuals.elements()
            values.append(measured)
    residuals = ((ca.vertcat(*values) - fit.target) / fit.widths).elements()
    residuals += [ca.dot(ca.SX(row), sample - fit.prior) for row in fit.weights]
    if region.radius is not None:
        return unknowns, box, [sum(residual**2 for residual in residuals) / region.radius**2 - 1], zero
    return unknowns, box, [side * r - 1 for r in residuals if not r.is_constant() for side in (1, -1)], zero


def _at_most(process: Process, level: ca.SX, values: ca.SX) -> ca.SX:
    """Not positive where a design costs at least `level`, or breaks a limit."""
    cost, *limited = values.elements()
    condition = (level - cost) / process.cost_scale
    for value, ceiling, size in zip(limited, process.ceilings, process.scales, strict=True):
        if not value.is_constant():
            condition = ca.fmin(condition, BROKEN - (value - ceiling) / size)
    return condition


def _least_cost(process: Process, sample: Array, start: Array, gap: float) -> maingo.Bound:
    point, unknown, _ = process.equations.sx_in()
    if not point.numel() + unknown.numel():
        values = process.values(start, sample)[0]
        return maingo.Bound(math.inf if process.violations(values).any() else float(values[0]), start)
    values, residuals = process.equations(point, unknown, sample)
    cost, *limited = values.elements()
    below = [(v - ceiling) / size for v, ceiling, size in zip(limited, process.ceilings, process.scales, strict=True)]
    box = np.hstack([np.tile([[0.0], [1.0]], len(start)), _finite(process.balance) / process.root_scale])
    guess = np.append(start, np.nan_to_num(process.roots(start, sample)[0]) / process.root_scale)
    return maingo.minimise(ca.vertcat(point, unknown), cost, below, residuals.elements(), box, guess, gap)


def _finite(balance: SteadyStateSystem) -> Array:
    """Rows of the lower and upper bounds of a steady state's unknowns, all of which must have both."""
    box = np.reshape([balance.model.variable(name).bounds for name in balance.unknowns], (-1, 2)).T
    if loose := [name for name, ends in zip(balance.unknowns, box.T, strict=True) if not np.isfinite(ends).all()]:
        raise SolverError(
            f"{loose[0]!r} of the plant {balance.model.name!r} is solved for, and MAiNGO needs finite bounds on it. "
            "Declare it with bounds=, or write it as an output."
        )
    return box
