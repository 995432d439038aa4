"""From a problem to its verified design: settle the method, design, test on fresh runs, and calibrate the targets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sdc.errors import SolverError
from sdc.studies import verification
from sdc.studies.chance import orders
from sdc.studies.chance.descent import LocalOptimum
from sdc.studies.chance.estimators import Estimator, SeriesEstimator, bind, default_runs
from sdc.studies.chance.methods import Method, Sampling, Series, WorstCase
from sdc.studies.chance.monte_carlo import FreshSample
from sdc.studies.chance.problem import ChanceProblem, NominalPoint
from sdc.studies.chance.result import ChanceSolution
from sdc.studies.chance.searching import Searching
from sdc.studies.chance.statistics import SteadyStatistic
from sdc.studies.chance.taylor import HIGHEST_DIFFERENCED
from sdc.studies.session import Session
from sdc.studies.steady.monte_carlo import fresh_runs


def solve(
    problem: ChanceProblem,
    find: orders.Finder,
    method: Method | None,
    runs: int | None,
    verification_runs: int | None,
    session: Session,
    evaluating: bool = False,
) -> ChanceSolution:
    """`find` gives the best designs for some targets. The sizes of both samples are chosen if they are None."""
    tighten = session.settings.tighten and not evaluating
    joint = problem.joined([1.0] * len(problem.limits))
    fresh = verification.runs_needed(joint.requirements, verification_runs, fresh_runs(problem.ensemble.work), tighten)
    estimator, trials, found = _first_design(problem, find, method, runs, session)
    if problem.joint_probability is not None:
        # Each limit alone had to hold that often. The design which does so shows how widely each variable scatters.
        problem = problem.joined(_widths(estimator, _point(problem, found)))
        estimator = replace(estimator, problem=problem)
        found = find(estimator, [each.limit for each in problem.requirements], found)
    rankings = [found]

    def attempt(targets: Sequence[float], number: int, previous: Any) -> verification.Evidence[FreshSample] | None:
        if previous is not None:
            rankings.append(find(estimator, targets, rankings[-1]))
            if rankings[-1][0].score.failure or verification.same(rankings[-1][0].design, previous.decisions):
                return None
        estimate = estimator.estimate(_point(problem, rankings[-1]))
        # An evaluation has a stream of its own, apart from those that a run with this seed calibrated on.
        return FreshSample(estimate, fresh, "evaluation" if evaluating else number, session).evidence(targets)

    ease = not isinstance(method, WorstCase)  # whose margin the user asked for
    verified = verification.verify(problem.requirements, attempt, tighten, problem.pricing.sign, ease)
    return ChanceSolution(estimator, trials, rankings[len(verified.rounds) - 1], verified)


def _first_design(
    problem: ChanceProblem, find: orders.Finder, asked: Method | None, runs: int | None, session: Session
) -> tuple[Estimator, list[orders.OrderTrial], list[LocalOptimum]]:
    """Settle the method and its order, and find the designs that it gives for the limits as they stand."""
    method, limits = asked or Series(), [each.limit for each in problem.requirements]
    estimator = bind(method, problem, runs, session.rng("sample"))
    if isinstance(estimator, SeriesEstimator) and isinstance(method, Series):
        lowest = 1
        # A search is too costly to repeat for the sake of a chart, and the first order knows no shift of a mean.
        if isinstance(find, Searching):
            lowest = method.order or (2 if orders.affordable(estimator, 2) else 1)
        highest = HIGHEST_DIFFERENCED if problem.model.programs else orders.HIGHEST
        ladder = range(lowest, (method.order or highest) + 1)
        trials = orders.raise_order(estimator, find, limits, ladder, choose=method.order is None)
        chosen = trials[-1] if method.order else orders.most_converged(trials)
        if asked is not None or orders.matches_plant(chosen, default_runs(Sampling(), problem)):
            return chosen.estimator, trials, chosen.found
        session.notes.append(
            f"A series of order {chosen.estimator.order} was a poor guide to this plant, so the plant was sampled."
        )
        estimator = bind(Sampling(), problem, runs, session.rng("sample"))
    return estimator, [], find(estimator, limits, [])


def _point(problem: ChanceProblem, found: Sequence[LocalOptimum]) -> NominalPoint:
    try:
        return problem.point(found[0].design, thorough=True)
    except SolverError as error:
        raise SolverError(f"No design that was tried could be solved. {error}", error.reason) from None


def _widths(estimator: Estimator, point: NominalPoint) -> list[float]:
    """Half the central 68 % of each limited variable, which is its std if it is normal. Failing that, its scale."""
    propagation, widths = estimator.propagate(point), []
    for each in estimator.problem.requirements:
        high, low = (propagation.value(SteadyStatistic(kind, each.variable, 0.841)) for kind in ("highest", "lowest"))
        widths.append((high - low) / 2 if high > low else each.scale or 1.0)
    return widths
