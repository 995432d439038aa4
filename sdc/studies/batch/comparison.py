"""What each set of sensors is worth: predicted in closed form, and found by Monte Carlo of the closed loop.

Each policy's back-offs miss their probability by another amount. So policies are ranked by what they will cost once
their margins make it true. That is estimated on the batches of the comparison, which leaves all of verification's
tests, and their confidence, to the one policy that wins.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize import nlp
from sdc.studies.batch import backoffs
from sdc.studies.batch.collocation import NominalOptimum
from sdc.studies.batch.margins import likely_targets, margins_for, safe_policy
from sdc.studies.batch.monte_carlo import BAND, BatchSample, BatchSampler
from sdc.studies.batch.problem import ACCURACY, BatchProblem
from sdc.studies.batch.shrinking_horizon import TOO_NARROW, Policy, ShrinkingHorizon
from sdc.uncertainty.estimates import mean_and_error

STREAM = "comparison"
NO_NOMINAL_RECIPE = (
    "No recipe was found that keeps the limits even at nominal values. "
    "Relax a limit, or allow a longer duration or wider inputs."
)
NO_BACKED_OFF_RECIPE = (
    "no recipe was found that keeps every limit by the back-off that it needs before the first reading. "
    "Lower a probability, relax a limit, or allow a longer duration or wider inputs."
)


@dataclass(frozen=True)
class Prediction:
    """The closed form. `policies` has, by name, the back-offs and either the deviation or a message in its place.

    `infeasible` says, for each policy that cannot keep its back-offs, why not.
    """

    active: list[backoffs.ActiveConstraint]
    dependent: list[str] | None
    optimum: float | None
    policies: dict[str, dict[str, Any]]
    infeasible: dict[str, str]


def predict(loop: ShrinkingHorizon, nominal: NominalOptimum, dependent: Sequence[str] | None) -> Prediction:
    """Analyse every policy about the nominal optimum."""
    problem, expansion = loop.problem, backoffs.expand(loop.shooting, nominal.solution)
    infeasible = {}
    for name, sensors in problem.sets.items():
        try:
            loop.policy(sensors, nominal.solution.recipe, nominal.margins, optimise=True)
            if not problem.windows:  # every policy then starts on this same plan
                break
        except SolverError as error:
            if error.reason not in (TOO_NARROW, nlp.INFEASIBLE):
                raise
            cause = error if error.reason == TOO_NARROW else NO_BACKED_OFF_RECIPE
            infeasible[name] = f"The backed-off problem is infeasible: {cause}"
    columns, names, optimum, message = [], None, None, None
    try:
        columns = backoffs.dependent_entries(expansion, dependent)
        names = [problem.entries[expansion.entries[column]] for column in columns]
        optimum = problem.sign * (nominal.solution.predicted[0] + backoffs.optimum_shift(expansion))
    except SolverError as error:
        message = str(error)
    policies = {}
    for name, sensors in problem.sets.items():
        margins = zip(expansion.active, backoffs.backoffs(expansion, sensors).T, strict=True)
        why = infeasible.get(name, message)
        policy: dict[str, Any] = {"sensors": list(sensors), "predicted_deviation": None, "message": why}
        try:
            policy["predicted_deviation"] = None if why else backoffs.deviation(expansion, sensors, columns)
        except SolverError as error:
            policy["message"] = str(error)
        policies[name] = policy | {"backoffs": {active.label: row for active, row in margins if active.owner >= 0}}
    return Prediction(expansion.active, names, optimum, policies, infeasible)


@dataclass(frozen=True)
class Comparison:
    """Samples of the same batches: under each policy, best first, and under the nominal recipe with no back-off.

    `best` is each batch's objective for one who knew its uncertain quantities. `tightened` is each policy's mean
    objective with the margins that verification will need, or None if no recipe keeps them or nothing is tightened.
    """

    samples: dict[str, BatchSample]
    unprotected: BatchSample
    best: Array
    tightened: dict[str, float | None]


def compare(
    sampler: BatchSampler, nominal: NominalOptimum, policies: Mapping[str, Policy], runs: int, fresh_runs: int
) -> Comparison:
    """Simulate every policy on `runs` batches, and rank them for a verification on `fresh_runs`.

    Those that lose more batches to a failed integration rank lower, whatever they cost. Of two that cost the same
    within the model's accuracy, the one with fewer sensors comes first.
    """
    loop, recipe, sign = sampler.loop, nominal.solution.recipe, sampler.loop.problem.sign
    bare = loop.policy((), recipe, nominal.margins, optimise=False)
    unprotected = sampler.run("Simulating the nominal recipe", bare, runs, STREAM)
    best = sign * sampler.best_costs(recipe, runs, STREAM)
    samples = {name: sampler.run(f"Simulating: {name}", policy, runs, STREAM) for name, policy in policies.items()}
    tightened: dict[str, float | None] = dict.fromkeys(policies)
    for name, policy in policies.items() if sampler.session.settings.tighten else ():
        with suppress(SolverError):
            targets = likely_targets(loop, policy, samples[name], fresh_runs)
            calibrated = safe_policy(loop, policy.sensors, nominal, margins_for(loop, policy, targets))
            before, after = (loop.expected_batch(each).terms.sum() for each in (policy, calibrated))
            tightened[name] = samples[name].objective + after - before

    def standing(name: str) -> tuple[int, bool, float, int, list[str]]:
        objective, sensors = tightened[name], policies[name].sensors
        cost = sign * (samples[name].objective if objective is None else objective) / loop.scales.cost
        return samples[name].failed, objective is None, round(cost, 5), len(sensors), sorted(sensors)

    return Comparison({name: samples[name] for name in sorted(samples, key=standing)}, unprotected, best, tightened)


def statistics(problem: BatchProblem, sample: BatchSample, best: Array) -> dict[str, Any]:
    """A sample as plain numbers. The deviation is taken over the batches that have an optimum and were integrated."""
    kept = problem.excess(sample.values) <= 0  # (runs, requirements)
    gaps = problem.sign * (best - sample.objectives)
    deviation, error = mean_and_error(gaps)
    durations = sample.durations[np.isfinite(sample.durations)]
    quantiles = np.quantile(durations, BAND) if len(durations) else [np.nan] * len(BAND)
    return {
        "runs": len(best),
        "objective": sample.objective,
        "deviation": deviation,
        "standard_error": error,
        "spread": error * np.sqrt(np.isfinite(gaps).sum()),
        "duration_quantiles": {f"{level:g}": value for level, value in zip(BAND, quantiles, strict=True)},
        "achieved": kept.mean(axis=0),
        "joint": kept.all(axis=1).mean(),
        "fallbacks": int(sample.fallbacks.sum()),
        "failed": sample.failed,
    }


def doubt(policies: Mapping[str, Any], cost_scale: float) -> str | None:
    """A warning, if the simulation shows beyond its own error that a prediction is off by a factor of two."""
    for name, policy in policies.items():
        predicted, found = policy["predicted_deviation"], policy["simulated"]
        if predicted is None or found is None:
            continue
        least, most = sorted((predicted / 2, 2 * predicted))
        slack = 3 * found["standard_error"] + ACCURACY * cost_scale
        if found["deviation"] < least - slack or found["deviation"] > most + slack:
            return (
                f"For {name}, the closed form predicts a deviation of {predicted:.3g}, and the simulation finds "
                f"{found['deviation']:.3g}. The closed form is a poor approximation for this plant, so use the "
                "simulated figures."
            )
    return None
