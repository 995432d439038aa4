"""Margins: what is added to each back-off, or given back, so that a limit holds as often as asked and no more.

A back-off gives its probability only to first order. Sampled batches show by how much it is off, as a *target* for
each requirement (see `sdc.studies.verification`), and margin = sign × (limit − target).
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.special import ndtri

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.studies import verification
from sdc.studies.batch import decisions
from sdc.studies.batch.collocation import NominalOptimum
from sdc.studies.batch.monte_carlo import BatchSample, BatchSampler
from sdc.studies.batch.problem import ACCURACY
from sdc.studies.batch.shrinking_horizon import LEAST_BACKOFF, Policy, ShrinkingHorizon
from sdc.studies.limits import joint_excess
from sdc.uncertainty.confidence import passing_share
from sdc.uncertainty.estimates import smoothed_quantile

#: A sample shows a quantile that has this many runs beyond it. Further out, the tail is taken as normal.
TAIL_RUNS = 5
#: The shares of the back-offs that are given back in turn where no recipe keeps them whole. A uniform distribution
#: needs about half of the normal back-off at 99.9 %.
GIVEN_BACK = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)

Evidence = verification.Evidence[tuple[Policy, BatchSample]]


def safe_policy(loop: ShrinkingHorizon, sensors: tuple[str, ...], nominal: NominalOptimum, margins: Array) -> Policy:
    """The best policy with at least these margins whose expected batch keeps its limits at all times."""
    problem = loop.problem
    binding = np.array([(requirement.probability or 0.5) >= 0.5 for requirement in problem.requirements], bool)
    backed_off = bool(sensors) or any(requirement.probability for requirement in problem.requirements)
    for _ in range(5):
        policy = loop.policy(sensors, nominal.solution.recipe, margins, optimise=backed_off)
        excess = problem.excess(loop.expected_batch(policy).values)
        broken = binding & (excess > 0) & backed_off
        if not broken.any():
            break
        margins = margins + np.where(broken, 1.05 * excess + ACCURACY * loop.scales.requirements, 0.0)
    return policy


def relaxed_policies(loop: ShrinkingHorizon, nominal: NominalOptimum) -> dict[str, Policy]:
    """Policies with less back-off than the method asks, which may still be enough for a bounded or skewed variable."""
    policies = {}
    for name, sensors in loop.problem.sets.items():
        backoffs = _backoffs(loop, loop.policy(sensors, nominal.solution.recipe, nominal.margins, optimise=False))
        for share in GIVEN_BACK:
            with suppress(SolverError):
                policies[name] = safe_policy(loop, sensors, nominal, nominal.margins - share * backoffs)
                break
    return policies


def _evidence(loop: ShrinkingHorizon, policy: Policy, sample: BatchSample) -> Evidence:
    """An index is a quantile of what the batches planned for, or without a probability the expected batch's value."""
    problem = loop.problem
    values, planned = sample.values.T, sample.indices.T
    if len(problem.tested) > len(values):
        values, planned = (
            np.vstack([rows, joint_excess(problem.requirements, rows, _stds(loop, policy))])
            for rows in (values, planned)
        )
    # A recipe whose back-off was given back fails the method's own estimates, but the batches bear it out.
    shares = (problem.excess(sample.values) <= 0).mean(axis=0)
    asked = np.array([each.probability or 0.0 for each in problem.requirements])
    feasible = policy.feasible or bool(asked.any() and (shares >= asked).all())
    expected, indices = loop.expected_batch(policy).values, []
    for number, each in enumerate(problem.tested):
        own = expected[[number]] if each.probability is None else planned[number]
        own = own[np.isfinite(own)]
        index = each.sign * float(np.quantile(each.sign * own, each.probability or 0.5)) if len(own) else None
        feasible &= index is not None and (each.probability is not None or not each.violation(index))
        indices.append(index)
    chosen = decisions.named(problem, policy)
    return verification.Evidence((policy, sample), chosen, sample.objective, feasible, indices, values)


def judge(sampler: BatchSampler, policy: Policy, runs: int, *stream: str | int) -> Evidence:
    """Run a policy on batches that took no part in choosing it."""
    return _evidence(sampler.loop, policy, sampler.run("Verifying", policy, runs, *stream))


def likely_targets(loop: ShrinkingHorizon, policy: Policy, sample: BatchSample, fresh_runs: int) -> list[float]:
    """The targets that verification will arrive at, from a sample that may be too small to show their quantiles."""
    evidence, targets = _evidence(loop, policy, sample), []
    stds = np.append(policy.stds, 1.0)  # the joint excess is in standard deviations already
    for each, index, values, std in zip(loop.problem.tested, evidence.indices, evidence.fresh, stds, strict=False):
        values = values[np.isfinite(values)]
        if each.probability is None or index is None:
            targets.append(each.limit)
            continue
        aim = passing_share(each.probability, fresh_runs)
        shown = min(aim, max(1 - TAIL_RUNS / len(values), 0.5))
        quantile = smoothed_quantile(each.sign * values, shown)[0] + (ndtri(aim) - ndtri(shown)) * std
        targets.append(index - (each.sign * quantile - each.limit))
    return targets


def margins_for(loop: ShrinkingHorizon, policy: Policy, targets: Sequence[float]) -> Array:
    """The margins that keep each requirement's target, and the joint one's. None gives back more than its back-off."""
    problem, count = loop.problem, len(policy.margins)
    margins = np.maximum(-problem.excess(np.array(targets[:count])), -_backoffs(loop, policy))
    if len(targets) > count:
        margins = np.maximum(margins, -targets[count] * _stds(loop, policy))
    return np.where([each.probability is None for each in problem.requirements], policy.margins, margins)


def _backoffs(loop: ShrinkingHorizon, policy: Policy) -> Array:
    """Each requirement's last back-off in a typical batch, where it is positive."""
    return loop.problem.by_requirement(loop.problem.quantiles).clip(0) * policy.stds


def _stds(loop: ShrinkingHorizon, policy: Policy) -> Array:
    """The units of the joint excess."""
    return np.maximum(policy.stds, LEAST_BACKOFF * loop.scales.requirements)
