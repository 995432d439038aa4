"""Monte Carlo of the whole sequence: draw true parameters and errors, measure, design, and see what is lost."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.multistart import or_none
from sdc.optimize.space import Design
from sdc.studies.arguments import same_sign
from sdc.studies.experiment.confidence_region import Region
from sdc.studies.experiment.problem import ExperimentProblem
from sdc.studies.experiment.worst_case import TOLERANCE, single_design
from sdc.studies.session import Session
from sdc.studies.steady.monte_carlo import average, draw


def simulate_experiments(
    problem: ExperimentProblem, design: Design, region: Region | None, runs: int, session: Session
) -> tuple[dict[str, Any], pd.DataFrame]:
    """A summary and a row for each run.

    Without a `region`, the truth comes from the prior, and the process is designed for the least-squares estimate.
    With one, the truth comes from it, and the design is the best single one for all that the data allow.
    """
    process = problem.optimiser.process
    drawn = draw([problem.prior, problem.spec.noise], "random", runs, session.rng("simulation"))
    truths, errors = np.hsplit(drawn, [len(problem.estimate)])
    if region is not None:
        truths = region.walk(runs, session.rng("truths"))
    task = partial(or_none, partial(_run, problem, design, region is not None))
    title, items = "Simulating the experiment", np.hstack([truths, errors]).tolist()
    answers = session.map(title, task, items, question=(title, items), resolution=TOLERANCE * process.cost_scale)
    loss, cost, promise, excess = np.array([answer or [math.nan] * 4 for answer in answers], float).T

    solved = np.isfinite(loss)
    summary = average(loss) | {"failed": answers.count(None), "truth": "prior" if region is None else "region"}
    if solved.any():
        summary |= {
            "median": np.median(loss[solved]),
            "highest": loss[solved].max(),
            "joint": (excess[solved] <= 10 * TOLERANCE).mean(),
        }
    if region is None and not (physical := same_sign(problem.prior, truths)).all():
        summary["same_sign"] = average(loss[physical])
    if region is not None and solved.any():
        summary["worst"] = process.sign * cost[solved].max()
        summary["guarantee_kept"] = (cost <= promise + TOLERANCE * process.cost_scale)[solved].mean()
    table = {f"true.{name}": column for name, column in zip(problem.prior.names, truths.T, strict=True)}
    return summary, pd.DataFrame(
        table | {"loss": loss, "realised": process.sign * cost, "planned": process.sign * promise}
    )


def _run(problem: ExperimentProblem, design: Design, cautious: bool, drawn: list[float]) -> list[float]:
    """The loss, the true cost, the cost that the designer expects or guarantees, and the worst excess over a limit."""
    optimiser = problem.optimiser
    truth, errors = np.split(np.array(drawn), [len(problem.estimate)])
    data = problem.response.values(problem.conditions(design), truth[None])[0] + errors
    point: Array
    if cautious:
        region = problem.allowed(design, data)
        point, promise = single_design(optimiser, region, region.support_points[0])
    else:
        planned = optimiser.near(problem.fitted(design, data))
        point, promise = planned.point, planned.cost
    values, best = optimiser.process.values(point, truth)[0], optimiser.near(truth)
    if not np.isfinite(values).all():
        raise SolverError("The design has no steady state at the true parameters.")
    loss = values[0] - best.cost if cautious else optimiser.loss(point, truth, best)
    return [float(loss), float(values[0]), promise, float(optimiser.process.violations(values).max(initial=0))]
