"""From a co-design's problem to its verified design: plan, search by the index, and hand over to `steps`."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sdc.errors import SolverError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Search, Trial
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.engines.work import total
from sdc.studies import verification
from sdc.studies.codesign import evidence, monte_carlo, probes, steps
from sdc.studies.codesign.case_samples import CaseSamples, collected
from sdc.studies.codesign.case_set import REVERSED, CaseSet
from sdc.studies.codesign.cost_datum import WORTH_ENLARGING, steady_scorer
from sdc.studies.codesign.evidence import Simulated
from sdc.studies.codesign.index_search import IndexSearch
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.operating_case import in_case
from sdc.studies.codesign.plan import PASSES, Demand, Plan, checked_budget, plan
from sdc.studies.codesign.preparation import Preparation, demand_of, prepare, scaled
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.refinement import TOLERANCE
from sdc.studies.codesign.sampler import Sampler
from sdc.studies.codesign.scoring import NEAR_MISS, Scorer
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
    #: The cases that no design serves together.
    conflict: Collection[int] = ()

    @property
    def details(self) -> dict[str, Any]:
        return {"margin_cost": self.margin_cost, "plan": asdict(self.plan) | {"design_runs": self.design_runs}}


def optimise(cases: CaseSet, space: Space, search: Search, stated: int | None, session: Session) -> Solution:
    """`stated` is the user's `verification_runs`."""
    prepared = prepare(cases, space, search, stated, session)
    by_index = IndexSearch(
        prepared.cases,
        prepared.engines,
        prepared.works,
        set(prepared.judged),
        space,
        search,
        prepared.plan,
        prepared.datum.floor,
        prepared.refined,
        session,
    )
    winner = by_index.best()
    solution = _from_winner(prepared, by_index, winner)
    explained = winner.score.feasible or winner.score.failure == REVERSED
    if solution.verified.status == "infeasible" and len(cases) > 1 and not explained:
        return replace(solution, conflict=by_index.conflicting())
    return solution


def assess(cases: CaseSet, design: Design, stated: int | None, session: Session) -> Verification[Simulated]:
    """One design, with its indices taken from its fresh runs."""
    argument = "runs" if session.settings.runs else "verification_runs"
    demand = demand_of(cases, Space(design), 1, stated, False, argument)
    tried = []
    for problem, own in zip(cases.problems, cases.own_designs(design), strict=True):
        with in_case(problem.case.name):
            tried.append([(own, problem.steady(own))])
    cases = scaled(cases, tried, session)
    runners = _runners(cases, design, "evaluation", [engine_named(session.settings.engine)] * len(cases), session)
    works = []
    for runner in runners:
        with in_case(runner.problem.case.name):
            works.append(_coarsest(runner).work)
    work = max(works, key=lambda each: each.run)
    runs = plan(checked_budget(None, work, demand), work, demand).single_test_runs
    fresh = _fresh(cases, design, runners, runs, session)
    candidates = {case: sample.runner.candidate for case, sample in enumerate(fresh.samples)}
    feasible = fresh.score().feasible or cases.score([each.indices() for each in fresh.samples], candidates).feasible
    return Verification([evidence.tested(fresh, feasible)])


def size_first(cases: CaseSet, space: Space, search: Search, session: Session) -> tuple[Space, dict[str, Any]]:
    """Choose the plant at its steady state alone. Returns the space of tunings that is left, and what was chosen."""
    designs = probes.spread_designs(space, session)
    cases = scaled(cases, [probes.probes(problem, designs) for problem in cases.problems], session)
    plant = Space({**space.decisions, **{name: designs[0][name] for name in space.tuning}})
    _, design, score = session.search(search, plant, steady_scorer(cases), cases.sign)
    sizes = {name: value for name, value in design.items() if name not in space.tuning}
    objective = None if score.cost is None else cases.sign * score.cost
    return Space({**space.decisions, **sizes}, space.tuning), {"decisions": sizes, "objective": objective}


def _from_winner(prepared: Preparation, by_index: IndexSearch, winner: Trial) -> Solution:
    """Refine and verify the winner by the index, or test it as it is."""
    cases = prepared.cases
    planned = prepared.plan
    session = by_index.session
    runners = _runners(cases, winner.design, "design", prepared.engines, session)
    try:
        indices = [_indices(runner) for runner in runners]
        cases.check_directions({case: runner.candidate for case, runner in enumerate(runners)})
    except SolverError as error:
        return Solution(Verification([evidence.unsimulated(cases, winner.design, str(error))]), planned)

    sampler = Sampler(
        cases,
        runners,
        prepared.engines,
        by_index.binding(winner) | prepared.own_decisions,
        by_index.space,
        by_index.search,
        planned,
        session,
        prepared.datum,
        index_optima=[trial.design for trial in session.searches[-1].best_and_ends],
        verification_runs=prepared.demand.verification_runs,
        spent_on_candidates=by_index.spent,
    )
    breach = max(runner.problem.breach(runner.candidate.point.steady) for runner in runners)
    hopeful = session.settings.tighten and breach <= NEAR_MISS
    start = sampler.screen(winner.design, planned.samples[0]) if prepared.refined and hopeful else None
    if start is None:
        return _tested_once(cases, runners, winner, indices, hopeful, planned, session)
    first = evidence.tested(start, winner.score.feasible, indices=indices)
    return _finish(sampler, start, first, prepared.demand)


def _indices(runner: Runner) -> RunValues:
    """A design's values by the index, on the search's runs."""
    problem = runner.problem
    with in_case(problem.case.name):
        scorer = Scorer(problem, runner.seed, runner.engine, range(problem.runs))
        row, failed = scorer.simulate(runner.design, runner.candidate)
        if (~failed).sum() < 2:
            raise SolverError("The runs diverge, or the controller finds no move in them.")
    return scorer.values(runner.design, runner.candidate, row, failed)


def _tested_once(
    cases: CaseSet,
    runners: Sequence[Runner],
    winner: Trial,
    indices: Sequence[RunValues],
    hopeful: bool,
    planned: Plan,
    session: Session,
) -> Solution:
    """The index's design as it is. For one that is far from feasible, a tenth of the runs show by how much."""
    runs = planned.single_test_runs
    if not (winner.score.feasible or hopeful):
        runs = min(runs, max(runs // 10, 2000))
    session.progress.expect(runs * sum(runner.seconds for runner in runners))
    fresh = _fresh(cases, winner.design, [replace(each, purpose="verification 0") for each in runners], runs, session)
    feasible = winner.score.feasible or (hopeful and fresh.score().feasible)
    margins = winner.score.margins if winner.score.feasible else None
    tested = evidence.tested(fresh, feasible, margins, indices)
    return Solution(Verification([tested]), planned, 0.0 if feasible else None)


def _finish(sampler: Sampler, start: CaseSamples, first: Round[Simulated], demand: Demand) -> Solution:
    """The steps after the search. `start` is the screening of its winner, and `first` what that shows."""
    stated = demand.verification_runs
    session = sampler.session
    leaders = steps.explore(sampler, start)
    _plan_samples(sampler, leaders[0], demand)
    design = steps.enlarge(sampler, leaders)
    session.progress.expect(sampler.seconds * (stated or 1.5 * len(design)))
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
    unexplained = verified.status == "unverified" and len(sampler.cases) > 1
    conflict = sampler.conflicting(attempts[-1].screening) if unexplained else ()
    return Solution(verified, sampler.plan, margin, len(design), conflict)


def _plan_samples(sampler: Sampler, leader: CaseSamples, demand: Demand) -> None:
    """Choose the engines of the large samples and size them, now that the design is roughly known."""
    budget = sampler.plan.budget
    binding = sorted(sampler.binding)
    coarsest = total(_coarsest(leader.samples[case].runner).work for case in binding)
    error = TOLERANCE / math.sqrt(plan(budget, coarsest, demand).samples[-1])
    for case in binding:
        sampler.runners[case] = _resolving(leader.samples[case], error)
    work = total(sampler.runners[case].work.failing(float(leader.samples[case].failed.mean())) for case in binding)
    again = plan(budget, work, demand)
    sampler.plan = replace(sampler.plan, rank=again.rank, samples=again.samples)
    samples = sampler.seconds * PASSES * again.samples[-1]
    sampler.session.progress.expect(samples + max(again.candidate_seconds - sampler.spent_on_candidates, 0.0) / 2)


def _coarsest(runner: Runner) -> Runner:
    return replace(runner, engine=engine_named(runner.engine.name).prepared(runner.loop, runner.candidate))


def _resolving(sample: RunSample, error: float) -> Runner:
    """Its runner, with an error of integration below what the largest sample can resolve.

    Runs that fail may do so for coarse steps alone, so the engine is then calibrated as strictly as for the fresh runs.
    """
    runner = sample.runner
    if sample.failed.any():
        return replace(runner, engine=runner.calibrated(sample.suspects()))
    block = runner.loop.block(runner.seed, runner.purpose, sample.suspects())
    watched = runner.problem.needed(runner.watched)
    return replace(runner, engine=runner.engine.resolving(runner.loop, runner.candidate, block, error, watched))


def _round(attempt: steps.Attempt, feasible: bool) -> Round[Simulated]:
    """An attempt's test. The design is `feasible` by the index, or by either sample."""
    design = attempt.screening
    margins = None
    if design.score().feasible:
        reached = attempt.target.reached(design, 4 * TOLERANCE)
        margins = np.where(reached, 0.0, design.score(attempt.target.shares).margins).tolist()
    feasible = feasible or margins is not None or attempt.fresh.score().feasible
    return evidence.tested(attempt.fresh, feasible, margins, bound=attempt.test.bound)


def _larger_budget(sampler: Sampler, design: CaseSamples, paid: float, margin: float, stated: int | None) -> str:
    """A margin falls with the root of the runs, so four times as many halve it."""
    sense = design.cases.sense
    saving = f"would save about half of the margin for confidence, or {50 * margin:.2g} % of the {sense}"
    if stated:
        return f"Four times the fresh runs, verification_runs={4 * stated}, with a budget to match, {saving}."
    if paid / 2 <= WORTH_ENLARGING * sampler.cost_at_stake(design.score().cost or 0.0):
        return "A larger budget would not be used: the margin for confidence is small beside what uncertainty costs."
    if 2 * len(design) > verification.MOST_RUNS:
        return "A larger budget would save nothing of the margin for confidence: sdc makes no larger design sample."
    return f"Four times the budget, --budget {4 * sampler.plan.budget:g}, {saving}."


def _runners(cases: CaseSet, design: Design, purpose: str, engines: Sequence[Engine], session: Session) -> list[Runner]:
    each_case = zip(cases.problems, cases.own_designs(design), engines, strict=True)
    return [_runner(problem, own, purpose, engine, session) for problem, own, engine in each_case]


def _runner(problem: Problem, design: Design, purpose: str, engine: Engine, session: Session) -> Runner:
    watched = problem.watched or {(each.variable, each.side) for each in problem.sides}
    return Runner(problem, design, session.settings.seed, purpose, engine, sorted(watched))


def _fresh(cases: CaseSet, design: Design, runners: Sequence[Runner], runs: int, session: Session) -> CaseSamples:
    def simulate(_: int, runner: Runner) -> RunSample:
        return monte_carlo.checked(monte_carlo.calibrated(runner, runs), [runs], f"Simulating {runs:,} runs", session)

    with session.timed("verification"):
        return collected(cases, design, runners, simulate)
