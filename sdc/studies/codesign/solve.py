"""From a co-design's problem to its verified design: plan, search by the index, and hand over to `steps`."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sdc.errors import SolverError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Search, Trial
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.engines.work import Work
from sdc.sizes import VERIFICATION_WORK
from sdc.studies import verification
from sdc.studies.codesign import evidence, monte_carlo, probes, steps
from sdc.studies.codesign.cost_datum import CostDatum, cost_datum
from sdc.studies.codesign.evidence import Simulated
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.plan import PASSES, Demand, Plan, checked_budget, cuts_search, plan
from sdc.studies.codesign.problem import USUAL_RUNS, Problem
from sdc.studies.codesign.refinement import TOLERANCE
from sdc.studies.codesign.sampler import Sampler
from sdc.studies.codesign.scoring import NEAR_MISS, Scorer, SteadyScorer
from sdc.studies.codesign.values import RunValues
from sdc.studies.session import Session
from sdc.studies.verification import Round, Verification
from sdc.uncertainty import confidence

#: Above this share of the cost, the result says what a larger budget would save of the margin.
WORTH_TELLING = 0.02


@dataclass(frozen=True)
class Solution:
    """The rounds of a co-design, of which the first holds the design by the index alone, and what they cost."""

    verified: Verification[Simulated]
    plan: Plan
    margin_cost: float | None = None
    design_runs: int = 0

    @property
    def details(self) -> dict[str, Any]:
        return {"margin_cost": self.margin_cost, "plan": asdict(self.plan) | {"design_runs": self.design_runs}}


@dataclass(frozen=True)
class _Preparation:
    """What is settled before the search. A design that will not be `refined` rests on the index alone."""

    problem: Problem
    demand: Demand
    engine: Engine
    work: Work
    plan: Plan
    datum: CostDatum
    refined: bool


def optimise(problem: Problem, space: Space, search: Search, stated: int | None, session: Session) -> Solution:
    """`stated` is the user's `verification_runs`."""
    prepared = _prepare(problem, space, search, stated, session)
    problem = prepared.problem
    planned = prepared.plan
    winner, spent = _search(prepared, space, search, session)
    try:
        indices = _indices(Scorer(problem, session.settings.seed, prepared.engine, range(problem.runs)), winner.design)
    except SolverError as error:
        return Solution(Verification([evidence.unsimulated(problem, winner.design, str(error))]), planned)

    runner = _runner(problem, winner.design, "design", prepared.engine, session)
    optima = [trial.design for trial in session.searches[-1].best_and_ends]
    sampler = Sampler(runner, prepared.engine, space, search, planned, session, prepared.datum, optima, stated, spent)
    hopeful = session.settings.tighten and problem.breach(runner.candidate.point.steady) <= NEAR_MISS
    start = sampler.screen(winner.design, planned.samples[0]) if prepared.refined and hopeful else None
    if start is None:
        return _tested_once(runner, winner, indices, hopeful, planned, session)
    first = evidence.tested(start, winner.score.feasible, indices=indices)
    return _finish(sampler, start, first, prepared.demand)


def _prepare(problem: Problem, space: Space, search: Search, stated: int | None, session: Session) -> _Preparation:
    """Probe the space and make the plan. A budget that will not do is refused before anything is compiled."""
    settings = session.settings
    tried = probes.probes(problem, space, session)
    demand = replace(
        _demand(problem, space, session.budget(search, space), stated, settings.tighten, "verification_runs"),
        chosen_runs=problem.runs != USUAL_RUNS,
        chosen_candidates=bool(settings.candidates or getattr(search, "candidates", None)),
    )
    budget = _budget(probes.typical_work(problem, tried, session), demand, session)
    if space.dimension:
        session.workers.start(__name__, "scipy.stats", "sdc.simulation.engines.compiled.plant")
    session.workers.share(problem.case)
    problem = probes.scaled(problem, tried, session)
    engine = probes.search_engine(problem, tried, session)
    work = probes.typical_work(problem, tried, session, engine)
    refined = settings.tighten and bool(space.dimension) and _reads_runs(problem, space)
    datum = cost_datum(problem, space, [design for design, _ in tried])
    session.progress.expect(budget)
    return _Preparation(problem, demand, engine, work, plan(budget, work, demand, refined), datum, refined)


def assess(problem: Problem, design: Design, stated: int | None, session: Session) -> Verification[Simulated]:
    """One design, with its indices taken from its fresh runs."""
    space = Space(design)
    demand = _demand(problem, space, 1, stated, False, "runs" if session.settings.runs else "verification_runs")
    problem = probes.scaled(problem, [(design, problem.steady(design))], session)
    runner = _runner(problem, design, "evaluation", engine_named(session.settings.engine), session)
    work = replace(runner, engine=runner.engine.prepared(runner.loop, runner.candidate)).work
    sample = _fresh(runner, plan(checked_budget(None, work, demand), work, demand).single_test_runs, session)
    by_index = problem.score(sample.indices(), sample.runner.candidate)
    return Verification([evidence.tested(sample, by_index.feasible or sample.score().feasible)])


def size_first(problem: Problem, space: Space, search: Search, session: Session) -> tuple[Space, dict[str, Any]]:
    """Choose the plant at its steady state alone. Returns the space of tunings that is left, and what was chosen."""
    middle = space.design(np.full(space.dimension, 0.5))
    problem = probes.scaled(problem, probes.probes(problem, space, session), session)
    scorer = SteadyScorer(problem, {name: middle[name] for name in space.tuning})
    _, sizes, score = session.search(search, problem.case.steady.space, scorer, problem.pricing.sign)
    objective = None if score.cost is None else problem.pricing.sign * score.cost
    return Space({**space.decisions, **sizes}, space.tuning), {"decisions": sizes, "objective": objective}


def _demand(
    problem: Problem, space: Space, candidates: int, stated: int | None, tighten: bool, argument: str
) -> Demand:
    """What the study asks. A verification that could never pass, or never end, is refused by its `argument`."""
    runs = verification.runs_needed(problem.requirements, stated, 2, tighten)
    VERIFICATION_WORK.check(runs * problem.case.size, f"{argument}= ({runs:,}) times the steps and states of one run")
    limited = problem.estimands()
    tails = tuple(each.tail for each in (*limited, *(problem.priced(space) or ())) if each.quantile)
    return Demand(tails, bool(limited), space.dimension, problem.runs, candidates, stated)


def _reads_runs(problem: Problem, space: Space) -> bool:
    """Whether a limit or a cost may depend on an estimate from the runs."""
    return bool(problem.estimands()) or problem.priced(space) != []


def _budget(work: Work, demand: Demand, session: Session) -> float:
    """The budget, with a word to the user where it is short or the engine slow."""
    budget = checked_budget(session.settings.budget, work, demand)
    if demand.decisions and cuts_search(budget, work, demand):
        wanted = "were asked for" if demand.chosen_candidates else "usual"
        session.notes.append(
            f"A budget of {budget:g} s pays for fewer candidates than {wanted}. A larger one may find a cheaper design."
        )
    if not engine_named(session.settings.engine).quick:
        session.progress.message(
            f"The do-mpc engine takes about {work.run:.2g} s for each run, and this study is planned for "
            f"{budget:,.0f} processor seconds. --budget, --candidates and verification_runs= set the effort."
        )
    return budget


def _search(prepared: _Preparation, space: Space, search: Search, session: Session) -> tuple[Trial, float]:
    """The best design by the index, and the seconds that it took.

    A few runs tell a poor candidate from a good one. A design that will not be refined is then finished on all of them.
    """
    problem = prepared.problem
    runs = prepared.plan.search_runs
    finishing = not prepared.refined and runs < problem.runs
    count = max(prepared.plan.search_candidates // (2 if finishing else 1), 1)
    seconds = count * prepared.work.of_candidate(runs)

    def search_on(runs: int, count: int, winner: Design | None) -> Trial:
        scorer = Scorer(problem, session.settings.seed, prepared.engine, range(runs))
        return session.search(
            search,
            space,
            scorer,
            problem.pricing.sign,
            winner,
            budget=count,
            title="Searching",
            seconds=seconds,
            cost_floor=prepared.datum.floor,
            rough=prepared.refined,
        )

    best = search_on(runs, count, None)
    spent = seconds * session.searches[-1].used / count
    if finishing:
        best = search_on(problem.runs, max(int(seconds / prepared.work.of_candidate(problem.runs)), 1), best.design)
    return best, spent


def _indices(scorer: Scorer, design: Design) -> RunValues:
    """A design's values by the index, on the search's runs."""
    candidate = scorer.problem.candidate(design)
    row, failed = scorer.simulate(design, candidate)
    if (~failed).sum() < 2:
        raise SolverError("The runs diverge, or the controller finds no move in them.")
    return scorer.problem.indices(design, candidate.point.steady, lambda name, side: row(name, side)[~failed])


def _tested_once(
    runner: Runner, winner: Trial, indices: RunValues, hopeful: bool, planned: Plan, session: Session
) -> Solution:
    """The index's design as it is. For one that is far from feasible, a tenth of the runs show by how much."""
    runs = planned.single_test_runs
    if not (winner.score.feasible or hopeful):
        runs = min(runs, max(runs // 10, 2000))
    session.progress.expect(runs * runner.seconds)
    sample = _fresh(replace(runner, purpose="verification 0"), runs, session)
    feasible = winner.score.feasible or (hopeful and sample.score().feasible)
    margins = winner.score.margins if winner.score.feasible else None
    tested = evidence.tested(sample, feasible, margins, indices)
    return Solution(Verification([tested]), planned, 0.0 if feasible else None)


def _finish(sampler: Sampler, start: RunSample, first: Round[Simulated], demand: Demand) -> Solution:
    """The steps after the search. `start` is the screening of its winner, and `first` what that shows."""
    stated = demand.verification_runs
    session = sampler.session
    leaders = steps.explore(sampler, start)
    _plan_samples(sampler, leaders[0], demand)
    design = steps.enlarge(sampler, leaders)
    session.progress.expect(design.runner.seconds * (stated or 1.5 * len(design)))
    attempts = steps.verify(sampler, design)

    rounds = [_round(attempt, first.evidence.feasible) for attempt in attempts]
    if not verification.same(first.evidence.decisions, rounds[0].evidence.decisions):
        rounds.insert(0, first)
    verified = Verification(rounds, confidence.OVERALL_CONFIDENCE)
    paid = steps.paid_for_confidence(sampler, attempts[-1]) if verified.status in ("verified", "solved") else None
    cost = abs(verified.final.evidence.objective or 0.0)
    margin = paid / cost if paid is not None and cost else None
    if paid and margin and margin > WORTH_TELLING:
        session.notes.append(_larger_budget(sampler, design, paid, margin, stated))
    return Solution(verified, sampler.plan, margin, len(design))


def _plan_samples(sampler: Sampler, leader: RunSample, demand: Demand) -> None:
    """Choose the engine of the large samples and size them, now that the design is roughly known.

    Their error of integration must be below what they can resolve. Runs that fail may do so for coarse steps alone,
    so the engine is then calibrated as strictly as for the fresh runs.
    """
    runner = leader.runner
    budget = sampler.plan.budget
    block = runner.loop.block(runner.seed, runner.purpose, leader.suspects())
    coarsest = engine_named(runner.engine.name).prepared(runner.loop, runner.candidate)
    error = TOLERANCE / math.sqrt(plan(budget, replace(runner, engine=coarsest).work, demand).samples[-1])
    if leader.failed.any():
        engine = runner.calibrated(leader.suspects())
    else:
        watched = runner.problem.needed(runner.watched)
        engine = runner.engine.resolving(runner.loop, runner.candidate, block, error, watched)
    sampler.runner = replace(runner, engine=engine)
    again = plan(budget, sampler.runner.work.failing(float(leader.failed.mean())), demand)
    sampler.plan = replace(sampler.plan, rank=again.rank, samples=again.samples)
    samples = sampler.runner.seconds * PASSES * again.samples[-1]
    sampler.session.progress.expect(samples + max(again.candidate_seconds - sampler.spent_on_candidates, 0.0) / 2)


def _round(attempt: steps.Attempt, feasible: bool) -> Round[Simulated]:
    """An attempt's test. The design is `feasible` by the index, or by either sample."""
    design = attempt.screening
    margins = None
    if design.score().feasible:
        reached = attempt.target.reached(design, 4 * TOLERANCE)
        margins = np.where(reached, 0.0, design.score(attempt.target.shares).margins).tolist()
    feasible = feasible or margins is not None or attempt.fresh.score().feasible
    return evidence.tested(attempt.fresh, feasible, margins, bound=attempt.test.bound)


def _larger_budget(sampler: Sampler, design: RunSample, paid: float, margin: float, stated: int | None) -> str:
    """A margin falls with the root of the runs, so four times as many halve it."""
    sense = design.runner.problem.pricing.sense
    saving = f"would save about half of the margin for confidence, or {50 * margin:.2g} % of the {sense}"
    if stated:
        return f"Four times the fresh runs, verification_runs={4 * stated}, with a budget to match, {saving}."
    if paid / 2 <= steps.WORTH_ENLARGING * sampler.cost_at_stake(design.score().cost or 0.0):
        return "A larger budget would not be used: the margin for confidence is small beside what uncertainty costs."
    if 2 * len(design) > verification.MOST_RUNS:
        return "A larger budget would save nothing of the margin for confidence: sdc makes no larger design sample."
    return f"Four times the budget, --budget {4 * sampler.plan.budget:g}, {saving}."


def _runner(problem: Problem, design: Design, purpose: str, engine: Engine, session: Session) -> Runner:
    watched = problem.watched or {(each.variable, each.side) for each in problem.sides}
    return Runner(problem, design, session.settings.seed, purpose, engine, sorted(watched))


def _fresh(runner: Runner, runs: int, session: Session) -> RunSample:
    with session.timed("verification"):
        return monte_carlo.checked(monte_carlo.calibrated(runner, runs), [runs], f"Simulating {runs:,} runs", session)
