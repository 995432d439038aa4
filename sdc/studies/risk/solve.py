"""The best design by each criterion over all combinations of the discrete decisions, and its verification."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.optimize.local import nelder_mead
from sdc.optimize.nlp import INFEASIBLE
from sdc.studies import verification
from sdc.studies.risk.monte_carlo import evidence
from sdc.studies.risk.perfect_information import UNPRICED, cost_of_uncertainty
from sdc.studies.risk.problem import CRITERIA, RiskCandidate, RiskProblem
from sdc.studies.risk.result import RiskSolution
from sdc.studies.session import Session
from sdc.studies.steady.kkt_sensitivity import NoStrictOptimumError

#: A problem for each combination of the discrete decisions, named by it.
Problems = Mapping[str, RiskProblem]


def solve(problems: Problems, criterion: str, loss_runs: int | None, session: Session) -> RiskSolution:
    """Find the nominal, riskless and quantile designs, and verify that of the `criterion`."""
    first = next(iter(problems.values()))
    limits, tighten = first.process.requirements, session.settings.tighten
    try:
        found = {"nominal": _nominal(problems, session)}
    except SolverError as error:
        if error.reason != INFEASIBLE:
            raise
        session.warn(
            "no-design", "No design was found that keeps the limits even at nominal values. The nearest one is shown."
        )
        only = evidence(_nearest(problems, "nominal", []), criterion, feasible=False)
        return RiskSolution(verification.single(limits, only), "nearest", {}, UNPRICED)
    nominal = [each.problem for each in found["nominal"]]
    priced = cost_of_uncertainty(nominal, loss_runs)
    possible = {name: problem for name, problem in problems.items() if problem in nominal}

    def ranking(name: str, targets: Sequence[float], earlier: Sequence[RiskCandidate]) -> list[RiskCandidate]:
        """Each combination starts from its own designs among the `earlier`, or else from its nominal one."""

        def best(problem: RiskProblem) -> Array:
            starts = [each.point for each in earlier if each.problem is problem]
            return problem.best(name, targets, starts or [problem.optimiser.nominal.point])

        return best_over_combinations(possible, name, best, session)

    for name in CRITERIA:
        try:
            found[name] = ranking(name, [each.limit for each in limits], [c for each in found.values() for c in each])
        except SolverError as error:
            if name == criterion and error.reason != INFEASIBLE:
                raise
            session.notes.append(f"The {name} criterion gave no design for the limits as stated. {error}")
    rankings = [found.get(criterion, [])]
    # Without a design of its own, the criterion starts from the other's, or else from the nearest.
    own = rankings[0] or found.get("riskless") or found.get("quantile")
    start = own[0] if own else _nearest(possible, "riskless", found["nominal"])

    def attempt(targets: Sequence[float], number: int, previous: Any) -> verification.Evidence[RiskCandidate] | None:
        if previous is None:
            # A design by the true quantiles shows that the limits are within reach, whatever the moments say.
            return evidence(start, criterion, feasible=criterion in found or (tighten and "quantile" in found))
        try:
            rankings.append(ranking(criterion, targets, rankings[-1] or [start]))
        except SolverError as error:
            if error.reason != INFEASIBLE:
                raise
            return None
        return evidence(rankings[-1][0], criterion, number)

    verified = verification.verify(limits, attempt, tighten, first.process.sign)
    optima = [
        {"decisions": each.design, "objective": each.process.sign * each.cost(criterion), "feasible": True}
        for each in rankings[len(verified.rounds) - 1]
    ]
    chosen = criterion if optima else "nearest"
    return RiskSolution(verified, chosen, {name: each[0] for name, each in found.items()}, priced | {"optima": optima})


def assess(problems: Problems, given: RiskCandidate, criterion: str, session: Session) -> RiskSolution:
    """Test a given design, and set the nominal optimum beside it."""
    if np.isnan(given.indices("nominal")).any():
        raise SolverError(
            "This design has no steady state at nominal values, or no finite cost, or needs an input beyond its "
            "bounds. Try one nearer the plant's own values."
        )
    others, priced = {}, UNPRICED
    try:
        others["nominal"] = _nominal(problems, session)[0]
        priced = cost_of_uncertainty([others["nominal"].problem], 0)
    except (SolverError, NoStrictOptimumError) as error:
        session.warn("no-strict-optimum", str(error))
    only = evidence(given, criterion, "evaluation")
    indices = zip(given.process.requirements, only.indices, strict=True)
    only = replace(only, feasible=all(index is not None and not limit.violation(index) for limit, index in indices))
    return RiskSolution(verification.single(given.process.requirements, only), "given", others, priced)


def best_over_combinations(
    problems: Problems, criterion: str, best: Callable[[RiskProblem], Array], session: Session
) -> list[RiskCandidate]:
    """Each combination's design, best first. If there is none, the error's reason is INFEASIBLE if any one's is."""
    found, failures = [], {}
    session.progress.stage(f"Finding the {criterion} design", len(problems))
    with session.timed("search"):
        for name, problem in problems.items():
            try:
                found.append(RiskCandidate(problem, best(problem)))
            except SolverError as error:
                failures[name] = error
            session.progress.advance(len(found) + len(failures))
    unsolved = {name: error for name, error in failures.items() if error.reason != INFEASIBLE}
    if len(unsolved) == len(problems):
        raise next(iter(unsolved.values()))
    for name, failure in unsolved.items():
        session.warn("failed-solves", f"The designs with {name} were left out. {failure}")
    if not found:
        raise next(error for name, error in failures.items() if name not in unsolved)
    return sorted(found, key=lambda each: each.cost(criterion))


def _nominal(problems: Problems, session: Session) -> list[RiskCandidate]:
    return best_over_combinations(problems, "nominal", lambda problem: problem.optimiser.nominal.point, session)


def _nearest(problems: Problems, criterion: str, known: Sequence[RiskCandidate]) -> RiskCandidate:
    """The design whose indices break their worst limit least, sought from the `known` and the screened ones."""
    tried = list(known)
    for problem in problems.values():
        with suppress(SolverError):
            tried += [RiskCandidate(problem, point) for point in problem.process.screen]

    def violation(candidate: RiskCandidate) -> float:
        return np.nan_to_num(candidate.process.violations(candidate.indices(criterion)), nan=1e100).max(initial=0)

    best = min(tried, key=violation)
    if not len(best.point):
        return best
    point = nelder_mead(lambda point: violation(RiskCandidate(best.problem, point)), best.point, 0.0, 1.0)
    return min(best, RiskCandidate(best.problem, point), key=violation)
