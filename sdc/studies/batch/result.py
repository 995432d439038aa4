"""What a batch study found, as the details and tables of its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdc.arrays import Array
from sdc.optimize.space import Space
from sdc.storage.tables import rounded
from sdc.studies import verification
from sdc.studies.arguments import sensor_warnings
from sdc.studies.batch import decisions
from sdc.studies.batch.collocation import NominalOptimum
from sdc.studies.batch.comparison import Comparison, Prediction, doubt, statistics
from sdc.studies.batch.monte_carlo import BatchSample
from sdc.studies.batch.problem import ACCURACY, DURATION, BatchProblem, Recipe
from sdc.studies.batch.shrinking_horizon import Policy, ShrinkingHorizon
from sdc.studies.batch.simulation import times
from sdc.studies.limits import JOINT
from sdc.studies.outcome import Outcome, described_uncertainty
from sdc.studies.session import Session
from sdc.uncertainty.distributions import describe
from sdc.uncertainty.estimates import mean_and_error

Verdict = verification.Verification[tuple[Policy, BatchSample]]


@dataclass(frozen=True)
class BatchSolution:
    """As far as a study got. It has either a `verdict`, or a `failure` that says why no recipe keeps the limits."""

    problem: BatchProblem
    loop: ShrinkingHorizon | None = None
    nominal: NominalOptimum | None = None
    prediction: Prediction | None = None
    comparison: Comparison | None = None
    verdict: Verdict | None = None
    failure: str | None = None


def outcome(solution: BatchSolution, session: Session) -> Outcome:
    """The nominal values are the nominal optimum's, or without one those of the policy's expected batch."""
    problem, loop, nominal, verdict = solution.problem, solution.loop, solution.nominal, solution.verdict
    details: dict[str, Any] = {
        "intervals": problem.intervals,
        "updates": problem.updates,
        **described_uncertainty(problem.prior, problem.model),
        "sensors": {name: describe(error) for name, error in problem.sensors.items()},
        "path_limits": problem.on_path,
        "recipe_inputs": [variable.name for variable in problem.inputs],
        "unit": problem.unit,
        "objective_name": DURATION if problem.shortest else None,
    }
    own: dict[str, Any] = {"costs": {}, "nominal": {}, "details": details, "tables": {}}
    own |= {"sense": "cost" if problem.sign > 0 else "profit", "units": decisions.units(problem) | {JOINT: "sd"}}
    if nominal is not None:
        analysis, own["tables"] = _analysis(problem, nominal, solution.prediction, solution.comparison)
        details |= analysis
        own["nominal"] = _final(problem, nominal.trajectory[-1, :, -1], nominal.solution.recipe.duration)
    if verdict is None or loop is None:
        details["failure"] = solution.failure
        untested = {"index": None, "achieved": None, "lower_bound": None, "runs": 0}
        limits = [requirement.stated | untested for requirement in problem.tested]
        return Outcome(problem.model, Space({}), "infeasible", {}, None, limits=limits, **own)

    policy, sample = verdict.design
    if nominal is None:
        expected = loop.expected_batch(policy)
        own["nominal"] = _final(problem, expected.trajectory[1:, -1], expected.duration)
    own["costs"] = {name: mean_and_error(each)[0] for name, each in zip(problem.terms, sample.terms.T, strict=True)}
    own["tables"] |= {"recipe": _recipe(problem, policy.recipe), "bands": _bands(problem, sample.bands)}
    if problem.prior.names:
        batches = {DURATION: sample.durations, "objective": sample.objectives, "fallbacks": sample.fallbacks}
        stored = {name: rounded(values[: verification.STORED_SAMPLES]) for name, values in batches.items()}
        own["tables"]["batches"] = pd.DataFrame(stored)
    details["ranges"] = decisions.ranges(problem, verdict.final.evidence.decisions)
    details |= {"fallbacks": int(sample.fallbacks.sum()), "failed_runs": sample.failed}
    _remark(loop, policy, sample, session)
    if warning := doubt(details.get("policies", {}), loop.scales.cost):
        session.warn("poor-approximation", warning)
    return verdict.outcome(session, problem.model, Space({}), **own)


def _analysis(
    problem: BatchProblem, nominal: NominalOptimum, prediction: Prediction | None, comparison: Comparison | None
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The details and tables of the nominal optimum, and of what is known of each policy."""
    recipe, trajectory = nominal.solution.recipe, nominal.trajectory
    optimum: dict[str, Any] = {
        DURATION: recipe.duration,
        "objective": float(problem.price(trajectory[-1, :, -1], recipe.duration).full().sum()),
        "elements": nominal.elements,
        "simulation_error": nominal.error,
        "margins": nominal.margins,
    }
    columns = np.vstack([times(recipe, trajectory).ravel(), np.hstack(list(trajectory))])
    tables = {
        "nominal_recipe": _recipe(problem, recipe),
        "nominal_course": pd.DataFrame(rounded(columns.T), columns=[_time(problem), *problem.model.index]),
    }
    details: dict[str, Any] = {"nominal_optimum": optimum}
    if prediction is not None:
        optimum["active"] = [
            {"constraint": active.label, "limit": active.owner if active.owner >= 0 else None}
            | {"interval": min(active.interval + 1, problem.intervals), "multiplier": active.multiplier}
            for active in prediction.active
        ]
        optimum["dependent"] = prediction.dependent
        details["mean_optimum"] = {"predicted": prediction.optimum, "simulated": None}
        details["policies"] = {name: policy | {"simulated": None} for name, policy in prediction.policies.items()}
    if prediction is not None and comparison is not None:
        best = comparison.best
        details["mean_optimum"] |= {"simulated": mean_and_error(best)[0], "failed": int(np.isnan(best).sum())}
        optimum["simulated"] = statistics(problem, comparison.unprotected, best)
        simulated = {
            name: prediction.policies[name]
            | {"simulated": statistics(problem, sample, best), "tightened_objective": comparison.tightened[name]}
            for name, sample in comparison.samples.items()
        }
        left_out = {name: policy for name, policy in details["policies"].items() if name not in simulated}
        details["policies"] = simulated | left_out
        tables["policies"] = _policies(simulated)
    return details, tables


def _final(problem: BatchProblem, variables: Array, duration: float) -> dict[str, float]:
    return {DURATION: duration} | dict(zip(problem.model.index, variables.tolist(), strict=True))


def _time(problem: BatchProblem) -> str:
    """The name of a column of times, which a variable of the plant may have taken."""
    return "batch time" if "time" in problem.model.index else "time"


def _recipe(problem: BatchProblem, recipe: Recipe) -> pd.DataFrame:
    ends = np.cumsum(recipe.lengths)
    table = {"interval": np.arange(len(ends)) + 1, "from": np.append(0.0, ends[:-1]), "until": ends}
    for variable, values in zip(problem.inputs, recipe.inputs.T, strict=True):
        table[f"{variable.name}.input" if variable.name in table else variable.name] = values
    return pd.DataFrame(table)


def _bands(problem: BatchProblem, bands: Array) -> pd.DataFrame:
    """The quantiles of each variable at equal stages of the batches, against the median time of that stage."""
    table = {"time": bands[1, 0]}
    for name in problem.model.names("input", "state", "algebraic", "output"):
        rows = zip(("low", "median", "high"), bands[:, 1 + problem.model.index[name]], strict=True)
        table |= {f"{name}.{level}": row for level, row in rows}
    return pd.DataFrame({name: rounded(values) for name, values in table.items()})


def _policies(policies: Mapping[str, Any]) -> pd.DataFrame:
    shown = ("deviation", "standard_error", "objective", "joint", "fallbacks")
    rows = [(name, p["predicted_deviation"], *(p["simulated"][key] for key in shown)) for name, p in policies.items()]
    columns = ["sensors", "predicted_deviation", "simulated_deviation", *shown[1:]]
    table = pd.DataFrame(rows, columns=columns).assign(
        tightened_objective=[p["tightened_objective"] for p in policies.values()]
    )
    return table.astype({"predicted_deviation": float, "tightened_objective": float})


def _remark(loop: ShrinkingHorizon, policy: Policy, sample: BatchSample, session: Session) -> None:
    problem, runs = loop.problem, len(sample.durations)
    for text in sensor_warnings(problem.sensors):
        session.warn("biased-sensor", text)
    if sample.fallbacks.any():
        session.notes.append(
            f"{int(sample.fallbacks.sum()):,} of {runs * problem.updates:,} re-optimisations found no recipe, in "
            f"{np.count_nonzero(sample.fallbacks):,} of {runs:,} batches. Each went on with its last plan."
        )
    if sample.failed:
        session.warn(
            "failed-runs",
            f"{sample.failed:,} of {runs:,} batches could not be integrated. They count as breaking every limit, and "
            "are left out of the mean. Check that the plant's equations hold over the whole of its uncertainty.",
        )
    too_fast = (problem.rows.owner < 0) & (policy.expected > ACCURACY * loop.scales.constraints)
    for row in np.unique(problem.rows.variable[too_fast]):
        session.warn("recipe-rate", f"The recipe moves {problem.model.variables[row].name!r} faster than its max_rate.")
    for row in range(problem.model.span["state"].stop):
        state, trajectory = problem.model.variables[row], sample.bands[1, 1 + row]
        if (np.abs(trajectory - trajectory.clip(*state.bounds)) > 1e-6 * loop.scales.variables[row]).any():
            session.warn(
                "state-bounds", f"{state.name!r} leaves its bounds during a typical batch. State them in limits= too."
            )
