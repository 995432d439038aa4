"""The stages of a co-design: search by the index, refine on a large sample, and verify on fresh runs.

The risk of calling a design verified wrongly is shared out: 1 % for each of four designs at most, and 0.1 % for each
of their two early looks. That is 4.8 % in all. The design sample proves nothing, since it chose the design.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from sdc.errors import SolverError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Search, Trial
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.workspace import BLOCK
from sdc.studies import verification
from sdc.studies.codesign import monte_carlo, probes, robustness
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.problem import NEAR_MISS, Problem, Scorer, SteadyScorer
from sdc.studies.codesign.refinement import Refinement, coarsest, usable
from sdc.studies.codesign.values import Estimand, RunValues
from sdc.studies.limits import Requirement
from sdc.studies.session import Session
from sdc.studies.verification import Evidence, Round, Verification
from sdc.uncertainty import confidence

VERIFICATION_RUNS, PRICING_RUNS = 20_000, 2_000  # the second where no limit has a probability
#: The runs beyond the strictest quantile that a sample holds at least, and where they are cheap.
TAIL_RUNS = 50, 500
RUNS_FOR_A_MISS = 2000  # enough to say how far an infeasible design falls short
#: The chance of passing that each refined design aims at. The later ones pay more, so that the rounds seldom run out.
POWERS = 0.9, 0.95, 0.99, 0.999
#: The work, about a second's, up to which a sample is made larger than it need be: a larger one costs less margin.
SPARE_WORK = 1.5e8
#: The same, where that margin has turned out to be costly.
MOST_WORK = 4e8
#: The work, about half a minute's, above which a verification is made smaller, down to PRICED_TAIL runs in the tail.
LARGE_WORK = 1e10
#: The shares of the budget for a rough search, which may be made twice, and for the one that follows on all runs.
SHARES = 0.45, 0.1
#: A verification stops early only with this many runs beyond each quantile that is priced.
PRICED_TAIL = 200


@dataclass(frozen=True, eq=False)
class Simulated:
    """What is kept of one design: its steady state, and its costs and sample or the reason why it has none."""

    nominal: dict[str, Any]
    costs: dict[str, float] = field(default_factory=dict)
    sample: RunSample | None = None
    failure: str | None = None


def optimise(
    problem: Problem, space: Space, search: Search, runs: int, stated: bool, session: Session
) -> Verification[Simulated]:
    """The first round holds the design by the index alone.

    A verification has `runs` runs if the user has `stated` them. Otherwise it may stop sooner, or be given more.
    """
    settings = session.settings
    if space.dimension:
        session.workers.start(__name__, "scipy.stats", "sdc.simulation.kernels.loop")
    tried = probes.probes(problem, space, session)
    problem = probes.scaled(problem, tried, session)
    engine = probes.search_engine(problem, tried, session)
    scorer = Scorer(problem, settings.seed, engine, range(problem.runs))
    _, design, score = _searched(scorer, space, search, session)
    try:
        candidate = problem.candidate(design)
        row, failed = scorer.simulate(candidate)
        if failed.sum() > problem.runs - 2:
            raise SolverError("The runs diverge, or the controller finds no move in them.")
    except SolverError as error:
        return verification.single(problem.requirements, _unsimulated(problem, design, str(error)))

    own = problem.indices(design, candidate.point.steady, lambda name, side: row(name, side)[~failed])
    with session.timed("verification"):
        runner = monte_carlo.with_precision(_runner(problem, design, "verification 0", engine, session), runs)
        hopeful = settings.tighten and problem.breach(candidate.point.steady) <= NEAR_MISS
        if hopeful and _worth_refining(problem, space, own.priced(problem.pricing)):
            spare = SPARE_WORK / problem.work if engine.quick else 0
            size = max(runs, int(min(spare, max(4 * runs, 2 * PRICING_RUNS))) // BLOCK * BLOCK)
            screening = monte_carlo.simulated(coarsest(runner, engine, size), [size], session)
        else:
            screening = None
        if screening is None or not usable(screening):
            sample = monte_carlo.checked(
                runner, [runs if score.feasible or hopeful else min(runs, RUNS_FOR_A_MISS)], session
            )
            return Verification([_round(sample, score.feasible or (hopeful and sample.score().feasible), own)])
    refinement = Refinement(space, search, runs, session, [screening])
    return _refined(refinement, _round(screening, score.feasible, own), runner, stated)


def assess(problem: Problem, design: Design, runs: int, session: Session) -> Verification[Simulated]:
    """One design, with its indices taken from its fresh runs."""
    problem = probes.scaled(problem, [(design, problem.steady(design))], session)
    sample = _fresh(
        _runner(problem, design, "evaluation", engine_named(session.settings.engine), session), runs, session
    )
    by_index = problem.score(sample.indices(), sample.runner.candidate)
    return Verification([_round(sample, by_index.feasible or sample.score().feasible)])


def size_first(problem: Problem, space: Space, search: Search, session: Session) -> tuple[Space, dict[str, Any]]:
    """Choose the plant at its steady state alone. Returns the space of tunings that is left, and what was chosen."""
    middle = space.design(np.full(space.dimension, 0.5))
    problem = probes.scaled(problem, probes.probes(problem, space, session), session)
    scorer = SteadyScorer(problem, {name: middle[name] for name in space.tuning})
    _, sizes, score = session.search(search, problem.steady.space, scorer, problem.pricing.sign)
    objective = None if score.cost is None else problem.pricing.sign * score.cost
    return Space({**space.decisions, **sizes}, space.tuning), {"decisions": sizes, "objective": objective}


def refinable(space: Space, sample: RunSample) -> bool:
    """Whether anything is decided by an estimate from runs."""
    return _worth_refining(sample.runner.problem, space, sample.priced())


def _searched(scorer: Scorer, space: Space, search: Search, session: Session) -> Trial:
    """The best design by the index. A few runs tell a poor candidate from a good one, and all of them the best."""
    problem, budget = scorer.problem, session.budget(search, space)
    effort, sign, least = problem.effort, problem.pricing.sign, 10 * (space.dimension + 1)
    if problem.runs < effort.rough_from or not problem.costly or SHARES[1] * budget < least:
        return session.search(search, space, scorer, sign)
    rough, share = replace(scorer, numbers=range(min(effort.rough_runs, problem.runs))), int(SHARES[0] * budget)
    explore = partial(session.search, search, space, rough, sign, budget=share, rough=problem.roughness)
    best = explore()
    if not session.searches[-1].agreed:  # a hard space, in which one search may end in the wrong basin
        best = min(best, explore(title="Searching again"), key=lambda trial: trial.score.rank)
    winner = best.design
    if not effort.searches_on and session.settings.tighten and problem.estimands() and best.score.feasible:
        return best  # the refinement takes it from here, for no more runs a candidate
    return session.search(search, space, scorer, sign, winner, budget=int(SHARES[1] * budget), title="Searching on")


def _worth_refining(problem: Problem, space: Space, priced: Sequence[Estimand]) -> bool:
    return bool(space.dimension and (priced or problem.estimands()))


def _refined(refinement: Refinement, first: Round[Simulated], runner: Runner, stated: bool) -> Verification[Simulated]:
    """Refine and verify, until a design passes or none is left to try. No design is tested twice."""
    problem, session, rounds = runner.problem, refinement.session, list[Round[Simulated]]()
    for number, power in enumerate(POWERS, 1):
        design, feasible = refinement.design(power)
        adaptive = not stated and feasible and number == 1 and problem.estimands()
        if adaptive and refinement.enlarge(design, int(min(MOST_WORK / problem.work, verification.MOST_RUNS))):
            design, feasible = refinement.design(power)
        if any(verification.same(each.evidence.decisions, design) for each in rounds):
            break
        looks = [refinement.runs] if stated else _early_looks(refinement.runs)
        runner = replace(runner, design=design, purpose=f"verification {number}")
        with session.timed("verification"):
            sample = monte_carlo.checked(runner, looks, session, partial(_clear, looks[-1]))
        risk = confidence.RISK if len(sample) == looks[-1] else confidence.EARLY_RISK
        rounds.append(_round(sample, feasible or first.evidence.feasible or sample.score().feasible, risk=risk))
        last = number == len(POWERS)
        if not rounds[-1].short or not feasible or last or not refinement.reject(design, rounds[-1]):
            break
    if not verification.same(first.evidence.decisions, rounds[0].evidence.decisions):
        rounds.insert(0, first)
    return Verification(rounds, confidence.OVERALL_CONFIDENCE)


def _clear(runs: int, sample: RunSample) -> bool:
    """Whether part of a verification of `runs` runs settles it: every limit is shown to hold, or one cannot be."""
    shown = all(each.tail * len(sample) >= PRICED_TAIL for each in sample.priced() if each.quantile)
    for need, values in zip(sample.runner.problem.requirements, sample.limited, strict=True):
        if need.probability is not None:
            kept = int(need.kept(values).sum())
            needed = confidence.successes_needed(need.probability, runs) / runs
            if confidence.upper_bound(kept, len(sample), confidence.EARLY_RISK) < needed:
                return True
            shown &= confidence.lower_bound(kept, len(sample), confidence.EARLY_RISK) >= need.probability
    return shown


def default_runs(problem: Problem, space: Space) -> int:
    """The size of a verification, unless the user states it."""
    judged = problem.estimands()
    tail = min((each.tail for each in (*judged, *(problem.priced(space) or ())) if each.quantile), default=0.5)
    least, wanted = (math.ceil(round(count / tail, 3)) for count in TAIL_RUNS)
    cheap = int(min(wanted, SPARE_WORK / problem.work)) // 1000 * 1000
    affordable = max(int(LARGE_WORK / problem.work) // 1000 * 1000, math.ceil(round(PRICED_TAIL / tail, 3)))
    usual = min(VERIFICATION_RUNS if judged else PRICING_RUNS, affordable)
    return min(max(usual, least, cheap), verification.MOST_RUNS)


def _early_looks(runs: int) -> list[int]:
    """A quarter of the runs, a half, and all, in whole blocks."""
    return [*(BLOCK * math.ceil(share * runs / BLOCK) for share in (0.25, 0.5)), runs]


def _runner(problem: Problem, design: Design, purpose: str, engine: Engine, session: Session) -> Runner:
    watched = problem.watched or {(each.variable, each.side) for each in problem.sides}
    return Runner(problem, design, session.settings.seed, purpose, engine, sorted(watched))


def _fresh(runner: Runner, runs: int, session: Session) -> RunSample:
    with session.timed("verification"):
        return monte_carlo.checked(monte_carlo.with_precision(runner, runs), [runs], session)


def _round(
    sample: RunSample, feasible: bool, own: RunValues | None = None, risk: float = confidence.RISK
) -> Round[Simulated]:
    """The test of one sample. Its indices are the search's `own`, or else the sample's."""
    runner, problem = sample.runner, sample.runner.problem
    costs = problem.pricing.amounts(sample.values())
    kept = Simulated(problem.nominal({}, runner.candidate.point.steady), costs, sample)
    indices = list(map((own or sample.indices()).limited, problem.requirements))
    needs, fresh = problem.requirements, sample.limited
    if problem.max_sensitivity:  # one more limit, which has the same value in every run
        indices.append(peak := robustness.peak_sensitivity(runner.candidate, problem.loop.controller))
        needs = (*needs, Requirement(robustness.PEAK, "upper", problem.max_sensitivity, None))
        fresh = np.vstack([fresh, np.full(len(sample), peak)])
    evidence = Evidence(kept, runner.design, sum(costs.values()), feasible, indices, fresh, risk)
    return verification.single(needs, evidence).final


def _unsimulated(problem: Problem, design: Design, failure: str) -> Evidence[Simulated]:
    nominal = {}
    with suppress(SolverError):
        nominal = problem.nominal({}, problem.steady(design))
    values = [nominal.get(requirement.variable) for requirement in problem.requirements]
    return Evidence(Simulated(nominal, failure=failure), design, None, False, values, np.empty((len(values), 0)))
