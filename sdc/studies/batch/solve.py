"""From the nominal optimum to a verified policy: predict, compare the policies, and verify the best."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdc.errors import SolverError
from sdc.optimize import nlp
from sdc.studies import verification
from sdc.studies.batch import comparison, decisions
from sdc.studies.batch.collocation import NominalOptimum, nominal_optimum
from sdc.studies.batch.margins import Evidence, judge, margins_for, relaxed_policies, safe_policy
from sdc.studies.batch.monte_carlo import BatchSampler
from sdc.studies.batch.problem import ACCURACY, OFF_LINE, BatchProblem
from sdc.studies.batch.result import BatchSolution, Verdict
from sdc.studies.batch.shrinking_horizon import Policy, ShrinkingHorizon
from sdc.studies.session import Session

RELAXED = "No recipe was found that keeps the back-offs of the closed form, so the policy started from smaller ones."


def solve(
    problem: BatchProblem, dependent: Sequence[str] | None, runs: int, fresh_runs: int, session: Session
) -> BatchSolution:
    """The best of the policies, compared on `runs` batches and verified on `fresh_runs`."""
    session.progress.stage("Finding the nominal recipe")
    with session.timed("nominal"):
        nominal = nominal_if_feasible(problem)
    if nominal is None:
        return BatchSolution(problem, failure=comparison.NO_NOMINAL_RECIPE)
    if nominal.error > ACCURACY:
        session.warn("integration", f"Collocation and simulation differ by {nominal.error:.1g} of a limit or the cost.")
    with session.timed("analysis"):
        loop = ShrinkingHorizon.around(problem, nominal.solution.recipe)
        prediction = comparison.predict(loop, nominal, dependent) if problem.prior.names else None
    analysed = BatchSolution(problem, loop, nominal, prediction)
    infeasible = prediction.infeasible if prediction else {}
    policies = {
        name: safe_policy(loop, sensors, nominal, nominal.margins)
        for name, sensors in problem.sets.items()
        if name not in infeasible
    }
    relaxed = not policies
    if relaxed and session.settings.tighten:
        policies = relaxed_policies(loop, nominal)
    if not policies:
        return replace(analysed, failure=infeasible[OFF_LINE])
    sampler = BatchSampler(loop, session)
    compared = comparison.compare(sampler, nominal, policies, runs, fresh_runs) if prediction else None
    best = next(iter(compared.samples if compared else policies))
    verdict = verify(sampler, nominal, policies[best], fresh_runs)
    if relaxed and verdict.status != "verified":
        return replace(analysed, failure=infeasible[OFF_LINE])
    if relaxed and prediction:
        for name in policies:
            prediction.policies[name]["message"] = RELAXED
    return replace(analysed, comparison=compared, verdict=verdict)


def nominal_if_feasible(problem: BatchProblem) -> NominalOptimum | None:
    try:
        return nominal_optimum(problem)
    except SolverError as error:
        if error.reason != nlp.INFEASIBLE:
            raise
        return None


def verify(sampler: BatchSampler, nominal: NominalOptimum, first: Policy, runs: int) -> Verdict:
    """The rounds of verification.

    A margin shrinks only where the fresh batches leave no doubt that it is needless. With several limits binding,
    one that had passed would otherwise often fail the next round by chance.
    """
    loop, session, out_of_reach = sampler.loop, sampler.session, False
    requirements = loop.problem.tested

    def attempt(targets: Sequence[float], number: int, previous: Evidence | None) -> Evidence | None:
        nonlocal out_of_reach
        if previous is None:
            return judge(sampler, first, runs, "verification", number)
        last = previous.design[0]
        sure = verification.Round(requirements, targets, previous).calibrated(verification.NEEDLESS_POWER)
        needless, margins = margins_for(loop, last, sure) < last.margins, margins_for(loop, last, targets)
        try:
            policy = safe_policy(loop, last.sensors, nominal, np.where(needless, margins, margins.clip(last.margins)))
        except SolverError:
            out_of_reach = True
            return None
        if verification.same(decisions.named(loop.problem, policy), previous.decisions):
            return None
        return judge(sampler, policy, runs, "verification", number)

    verdict = verification.verify(requirements, attempt, session.settings.tighten, loop.problem.sign)
    if out_of_reach and verdict.status != "verified" and (first.margins >= 0).all():
        session.warn(
            "no-design",
            "No recipe was found that keeps margins wide enough for the probabilities asked. "
            "Lower a probability, relax a limit, or allow a longer duration or wider inputs.",
        )
    return verdict
