"""From a co-design's problem to its verified design: plan, search by the index, and hand over to `steps`."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from sdc.errors import SolverError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Search
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.engines.work import total
from sdc.simulation.workspace import BLOCK
from sdc.studies import verification
from sdc.studies.codesign import evidence, monte_carlo, probes, rare_design, rarity, steps
from sdc.studies.codesign.case_samples import CaseSamples, collected
from sdc.studies.codesign.case_set import REVERSED, CaseSet
from sdc.studies.codesign.cost_datum import WORTH_ENLARGING, steady_scorer
from sdc.studies.codesign.evidence import Simulated
from sdc.studies.codesign.index_search import IndexSearch
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.operating_case import in_case
from sdc.studies.codesign.plan import PASSES, Plan, checked_budget, plan
from sdc.studies.codesign.preparation import Preparation, allowed_budget, demand_of, prepare, scaled, survey
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.rare_sample import laid_out
from sdc.studies.codesign.refinement import TOLERANCE, Target
from sdc.studies.codesign.sampler import Sampler
from sdc.studies.codesign.scoring import NEAR_MISS, Scorer
from sdc.studies.codesign.values import RunValues
from sdc.studies.session import Session
from sdc.studies.verification import Round, Verification
from sdc.uncertainty import confidence
from sdc.uncertainty.rare.estimate import FEWEST_REPLICATES, USUAL_REPLICATES

#: Above this share of the cost, the result says what a larger budget would save of the margin.
WORTH_TELLING = 0.02
#: The error of integration that a rare limit's replicates cannot resolve, as a share of its critical runs' spread.
RARE_RESOLUTION = 0.02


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
        sizes = asdict(self.plan) | {"design_runs": self.design_runs}
        if sizes.pop("runs_per_replicate") and self.design_runs:
            sizes["design_replicates"] = self.plan.replicates(self.design_runs)
        return {"margin_cost": self.margin_cost, "plan": sizes}


class Designer:
    """The design of the plant under one controller, stage by stage. Making one runs the search by the index.

    Then come `screen`, and for a design that is refined `explore`, and at last `finish`. A race may do more between.
    """

    def __init__(self, prepared: Preparation, space: Space, search: Search, session: Session) -> None:
        self.prepared = prepared
        self.session = session
        self.by_index = IndexSearch(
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
        self.winner = self.by_index.best()
        self.runners = _runners(prepared.cases, self.winner.design, "design", prepared.engines, session)
        self.sampler = Sampler(
            cases=prepared.cases,
            runners=self.runners,
            fresh_engines=prepared.engines,
            binding=self.by_index.binding(self.winner) | prepared.own_decisions,
            space=space,
            search=search,
            plan=prepared.plan,
            session=session,
            datum=prepared.datum,
            index_optima=[trial.design for trial in session.searches[-1].best_and_ends],
            verification_runs=prepared.demand.verification_runs,
            spent_on_candidates=self.by_index.spent,
        )
        #: Why the winner by the index cannot be simulated, if it cannot.
        self.failure: str | None = None
        #: The best designs so far, with their screenings. There are none where the index's design is tested as it is.
        self.leaders: list[CaseSamples] = []
        self._indices: list[RunValues] = []
        self._hopeful = False
        self._first: Round[Simulated] | None = None

    def screen(self) -> None:
        """Simulate the winner by the index on the smallest design sample, if it is to be refined."""
        try:
            self._indices = [_indices(runner) for runner in self.runners]
            self.prepared.cases.check_directions({case: each.candidate for case, each in enumerate(self.runners)})
        except SolverError as error:
            self.failure = str(error)
            return
        breach = max(runner.problem.breach(runner.candidate.point.steady) for runner in self.runners)
        self._hopeful = self.session.settings.tighten and breach <= NEAR_MISS
        if not (self.prepared.refined and self._hopeful):
            return
        start = self.sampler.screen(self.winner.design, self.sampler.plan.samples[0])
        if start is not None:
            self._first = evidence.tested(start, False, indices=self._indices)
            self.leaders = [start]

    def explore(self) -> None:
        if self.leaders:
            self.leaders = steps.explore(self.sampler, self.leaders[0])

    def plan_samples(self) -> None:
        """Choose the engines of the large samples and size them, now that the design is roughly known."""
        sampler = self.sampler
        samples = self.leaders[0].samples
        demand = self.prepared.demand
        budget = sampler.plan.budget
        binding = sorted(sampler.binding)
        coarsest = total(_coarsest(samples[case].runner).work for case in binding)
        error = TOLERANCE / math.sqrt(plan(budget, coarsest, demand).samples[-1])
        for case in binding:
            sampler.runners[case] = _resolving(samples[case], error)
        work = total(sampler.runners[case].work.failing(float(samples[case].failed.mean())) for case in binding)
        again = plan(budget, work, demand)
        sampler.plan = replace(sampler.plan, rank=again.rank, samples=again.samples)
        sampling = sampler.seconds * PASSES * again.samples[-1]
        self.session.progress.expect(sampling + max(again.candidate_seconds - sampler.spent_on_candidates, 0.0) / 2)

    def finish(self, risk_share: float = 1.0) -> Solution:
        """Enlarge and verify, or test the index's design as it is. The tests take this share of the study's risk."""
        cases = self.prepared.cases
        if self.failure is not None:
            unsimulated = evidence.unsimulated(cases, self.winner.design, self.failure)
            solution = Solution(Verification([unsimulated]), self.prepared.plan)
        elif self._first is None:
            solution = self._test_once()
        else:
            solution = self._enlarge_and_verify(self._first, risk_share)
        explained = self.winner.score.feasible or self.winner.score.failure == REVERSED
        if solution.verified.status == "infeasible" and len(cases) > 1 and not explained:
            return replace(solution, conflict=self.by_index.conflicting())
        return solution

    def _test_once(self) -> Solution:
        """For a design that is far from feasible, a tenth of the runs show by how much."""
        score = self.winner.score
        planned = self.sampler.plan
        runs = planned.single_test_runs
        replicates = USUAL_REPLICATES
        if not (score.feasible or self._hopeful):
            runs = min(runs, max(runs // 10, 2000))
            replicates = FEWEST_REPLICATES
        self.session.progress.expect(runs * sum(runner.seconds for runner in self.runners))
        runners = [replace(each, purpose="verification 0") for each in self.runners]
        fresh = _fresh(self.prepared.cases, self.winner.design, runners, runs, replicates, self.session)
        feasible = score.feasible or (self._hopeful and fresh.score().feasible)
        tested = evidence.tested(fresh, feasible, score.margins if score.feasible else None, self._indices)
        return Solution(Verification([tested]), planned, 0.0 if feasible else None)

    def _enlarge_and_verify(self, first: Round[Simulated], risk_share: float) -> Solution:
        """`first` is what the screening of the index's design showed."""
        sampler = self.sampler
        stated = sampler.verification_runs
        self.plan_samples()
        design = steps.enlarge(sampler, self.leaders)
        self.session.progress.expect(sampler.seconds * (stated or 1.5 * len(design)))
        attempts = steps.verify(sampler, design, risk_share)

        rounds = [_round(attempt) for attempt in attempts]
        if not verification.same(first.evidence.decisions, rounds[0].evidence.decisions):
            rounds.insert(0, first)
        verified = Verification(rounds, confidence.OVERALL_CONFIDENCE)
        paid = steps.paid_for_confidence(sampler, attempts[-1]) if verified.status in ("verified", "solved") else None
        cost = abs(verified.final.evidence.objective or 0.0)
        margin = paid / cost if paid is not None and cost else None
        if paid and margin and margin > WORTH_TELLING:
            self.session.notes.append(_larger_budget(sampler, design, paid, margin, stated))
        # Where the index itself found no design, `finish` lets that name the cases that conflict.
        by_samples = verified.status == "unverified" or (verified.status == "infeasible" and self.winner.score.feasible)
        unexplained = by_samples and len(sampler.cases) > 1
        conflict = sampler.conflicting(attempts[-1].screening) if unexplained else ()
        return Solution(verified, sampler.plan, margin, len(design), conflict)


def optimise(cases: CaseSet, space: Space, search: Search, stated: int | None, session: Session) -> Solution:
    """`stated` is the user's `verification_runs`."""
    surveyed = survey(cases, space, search, stated, session)
    budget = allowed_budget(surveyed.work, surveyed.demand, session)
    designer = Designer(prepare(surveyed, budget, session), space, search, session)
    designer.screen()
    designer.explore()
    return designer.finish()


def assess(cases: CaseSet, design: Design, stated: int | None, session: Session) -> Verification[Simulated]:
    """One design, with its indices taken from its fresh runs."""
    argument = "runs" if session.settings.runs else "verification_runs"
    cases = rarity.with_rare_limits(cases, Space(design), rarity.Countable.usually(stated))
    rarity.check_engine(cases, session.settings.engine)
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
    replicates = max(USUAL_REPLICATES, (stated or 0) // max(demand.rare_runs, 1))
    fresh = _fresh(cases, design, runners, runs, replicates, session)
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


def _indices(runner: Runner) -> RunValues:
    """A design's values by the index, on the search's runs."""
    problem = runner.problem
    with in_case(problem.case.name):
        scorer = Scorer(problem, runner.seed, runner.engine, range(problem.runs))
        row, failed = scorer.simulate(runner.design, runner.candidate)
        if (~failed).sum() < 2:
            raise SolverError("The runs diverge, or the controller finds no move in them.")
    return scorer.values(runner.design, runner.candidate, row, failed)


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
    engines = [runner.engine.resolving(runner.loop, runner.candidate, block, error, watched)]
    for pool in sample.pools.values():  # ordinary runs say little of the integration in a rare upset
        block = laid_out(runner.loop, pool.origin.scores[:BLOCK])
        engines.append(runner.engine.resolving(runner.loop, runner.candidate, block, RARE_RESOLUTION, watched))
    return max((replace(runner, engine=engine) for engine in engines), key=lambda each: each.seconds)


def margins_at_optimum(design: CaseSamples, target: Target) -> list[float]:
    """A refined design's margins, with zero for each limit that it lies on as far as its sample can tell."""
    reached = target.reached(design, 4 * TOLERANCE)
    return list(np.where(reached, 0.0, design.score(target.shares).margins).tolist())


def _round(attempt: steps.Attempt) -> Round[Simulated]:
    """An attempt's test. A refined design is feasible if either sample says so, whatever the index said."""
    design = attempt.screening
    margins = margins_at_optimum(design, attempt.target) if design.score().feasible else None
    feasible = margins is not None or attempt.fresh.score().feasible
    return evidence.tested(attempt.fresh, feasible, margins, bound=attempt.test.bound)


def _larger_budget(sampler: Sampler, design: CaseSamples, paid: float, margin: float, stated: int | None) -> str:
    """A margin falls with the root of the runs, so four times as many halve it."""
    sense = design.cases.sense
    saving = f"would save about half of the margin for confidence, or {50 * margin:.2g} % of the {sense}"
    if stated and not sampler.plan.runs_per_replicate:
        return f"Four times the fresh runs, verification_runs={4 * stated}, with a budget to match, {saving}."
    if paid / 2 <= WORTH_ENLARGING * sampler.cost_at_stake(design.score().cost or 0.0):
        return "A larger budget would not be used: the margin for confidence is small next to what uncertainty costs."
    if 2 * len(design) > verification.MOST_RUNS:
        return "A larger budget would not reduce the margin for confidence: the design sample is at its largest."
    budget = sampler.session.settings.budget or sampler.plan.budget  # the plan of a race's winner has only a part
    return f"Four times the budget, --budget {4 * budget:g}, {saving}."


def _runners(cases: CaseSet, design: Design, purpose: str, engines: Sequence[Engine], session: Session) -> list[Runner]:
    each_case = zip(cases.problems, cases.own_designs(design), engines, strict=True)
    return [_runner(problem, own, purpose, engine, session) for problem, own, engine in each_case]


def _runner(problem: Problem, design: Design, purpose: str, engine: Engine, session: Session) -> Runner:
    watched = problem.watched or {(each.variable, each.side) for each in problem.sides}
    return Runner(problem, design, session.settings.seed, purpose, engine, sorted(watched))


def _fresh(
    cases: CaseSet, design: Design, runners: Sequence[Runner], runs: int, replicates: int, session: Session
) -> CaseSamples:
    def simulate(_: int, runner: Runner) -> RunSample:
        return monte_carlo.checked(monte_carlo.calibrated(runner, runs), [runs], f"Simulating {runs:,} runs", session)

    with session.timed("verification"):
        counted = collected(cases, design, runners, simulate)
        samples = [
            rare_design.with_verdicts(
                each, dict.fromkeys(each.runner.problem.rare, replicates), "Subset simulation", session
            )
            for each in counted.samples
        ]
    return replace(counted, samples=samples)
