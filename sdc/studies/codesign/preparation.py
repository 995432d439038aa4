"""What is settled before a co-design's search: the scales of the limits, the engines, the budget and the plan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdc.errors import InputError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Search
from sdc.simulation.engines.base import Engine
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.engines.work import Work, total
from sdc.sizes import VERIFICATION_WORK
from sdc.studies import verification
from sdc.studies.codesign import probes, rarity
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.cost_datum import CostDatum, cost_datum
from sdc.studies.codesign.index_search import hardest_case, index_scorer
from sdc.studies.codesign.operating_case import in_case
from sdc.studies.codesign.plan import (
    DEFAULT_BUDGET,
    Demand,
    Plan,
    checked_budget,
    cuts_search,
    least_budget,
    plan,
    stated_least_budget,
    usual_sampling,
)
from sdc.studies.codesign.problem import USUAL_RUNS
from sdc.studies.codesign.rarity import Countable
from sdc.studies.session import Session

#: The module that holds the compiled engine's kernels, or imports them.
ENGINE = "sdc.simulation.engines.compiled.plant"


@dataclass(frozen=True)
class Preparation:
    """`engines` and `works` are each case's. A design that will not be `refined` rests on the index alone.

    The search starts with the cases that are `judged`. Those with `own_decisions` are always among them.
    """

    cases: CaseSet
    demand: Demand
    engines: Sequence[Engine]
    works: Sequence[Work]
    judged: set[int]
    own_decisions: set[int]
    plan: Plan
    datum: CostDatum
    refined: bool


@dataclass(frozen=True)
class Survey:
    """What is known before anything is compiled or simulated, and so before there is a budget.

    `tried` are each case's probes among the `designs`. The `work` is roughly that of the cases that every candidate
    needs: those that are `priced`, and those with `own_decisions`.
    """

    cases: CaseSet
    space: Space
    designs: Sequence[Design]
    tried: Sequence[Sequence[probes.Probe]]
    demand: Demand
    priced: set[int]
    own_decisions: set[int]
    work: Work


def survey(cases: CaseSet, space: Space, search: Search, stated: int | None, session: Session) -> Survey:
    """Probe the space. `stated` is the user's `verification_runs`."""
    session.workers.compile_aside(ENGINE)  # while this process compiles the controller
    designs = probes.spread_designs(space, session)
    tried = [probes.probes(problem, designs) for problem in cases.problems]
    for problem, found in zip(cases.problems, tried, strict=True):
        if cases.named and not found:
            probes.check_steady_state(problem, space)
    own_decisions = {case for case, problem in enumerate(cases.problems) if problem.case.has_own_decisions}
    priced = cases.priced_cases(space)
    needed = priced | own_decisions
    rough = [probes.typical_work(cases.problems[case], tried[case], session) for case in needed or [cases.main]]
    cases, demand = _affordable(cases, space, search, stated, total(rough), session)
    rarity.check_engine(cases, session.settings.engine)
    return Survey(cases, space, designs, tried, demand, priced, own_decisions, total(rough))


def _affordable(
    cases: CaseSet, space: Space, search: Search, stated: int | None, work: Work, session: Session
) -> tuple[CaseSet, Demand]:
    """The cases with their rare limits marked. A budget that the user has given may pay for more counting, or less."""
    settings = session.settings

    def counting(countable: Countable) -> tuple[CaseSet, Demand]:
        marked = rarity.with_rare_limits(cases, space, countable)
        return marked, replace(
            demand_of(marked, space, session.budget(search, space), stated, settings.tighten, "verification_runs"),
            chosen_runs=cases.problems[0].runs != USUAL_RUNS,
            chosen_candidates=bool(settings.candidates or getattr(search, "candidates", None)),
        )

    usual = counting(Countable.usually(stated))
    if settings.budget is None or stated:
        return usual
    counted = counting(Countable(verification.MOST_RUNS, verification.MOST_RUNS))
    if settings.budget >= usual_sampling(work, counted[1]):
        return counted
    least = least_budget(work, usual[1])
    if settings.budget >= least:
        return usual
    try:
        estimated = counting(Countable(rarity.ALWAYS_COUNTED, rarity.ALWAYS_COUNTED))
    except InputError:  # as on Records, so the budget is refused for what counting needs
        return usual
    return estimated if least_budget(work, estimated[1]) < least else usual


def prepare(surveyed: Survey, budget: float, session: Session, has_rivals: bool = False) -> Preparation:
    """Make the plan. Where there are rivals, even a fixed design needs a design sample, to be compared on."""
    cases = surveyed.cases
    space = surveyed.space
    demand = surveyed.demand
    if space.dimension:
        session.workers.start("sdc.studies.codesign.solve", "scipy.stats", ENGINE)
    for problem in cases.problems:
        session.workers.share(problem.case)

    cases = scaled(cases, surveyed.tried, session)
    engines = []
    works = []
    for problem, found, weight in zip(cases.problems, surveyed.tried, cases.weights, strict=True):
        with in_case(problem.case.name):
            engines.append(probes.search_engine(problem, found, weight > 0, session))
            works.append(probes.typical_work(problem, found, session, engines[-1]))
    hardest = _first_to_judge(cases, engines, surveyed.designs, demand, session)
    judged = surveyed.priced | surveyed.own_decisions | {hardest}
    reads_runs = bool(surveyed.priced) or any(problem.estimands() for problem in cases.problems)
    refined = session.settings.tighten and bool(space.dimension or has_rivals) and reads_runs
    planned = plan(budget, total(works[case] for case in sorted(judged)), demand, refined)
    datum = cost_datum(cases, space, surveyed.designs, session.workers)
    session.progress.expect(budget)
    return Preparation(cases, demand, engines, works, judged, surveyed.own_decisions, planned, datum, refined)


def scaled(cases: CaseSet, tried: Sequence[Sequence[probes.Probe]], session: Session) -> CaseSet:
    """The cases, with a scale for each limit from their probes."""
    return CaseSet([probes.scaled(problem, each, session) for problem, each in zip(cases.problems, tried, strict=True)])


def demand_of(
    cases: CaseSet, space: Space, candidates: int, stated: int | None, tighten: bool, argument: str
) -> Demand:
    """What the study asks, with the tails of the case that has the smallest.

    A verification that could never pass, or never end, is refused by its `argument`.
    """
    runs = verification.runs_needed([need for need in cases.constraints if not need.rare], stated, 2, tighten)
    size = sum(problem.case.size for problem in cases.problems)
    VERIFICATION_WORK.check(runs * size, f"{argument}= ({runs:,}) times the steps and states of one run")
    each_case = [
        tuple(each.tail for each in (*problem.counted_estimands(), *(problem.priced(space) or ())) if each.quantile)
        for problem in cases.problems
    ]
    tails = min(each_case, key=lambda own: (min(own, default=1.0), -len(own)))
    limited = any(problem.counted_estimands() for problem in cases.problems)
    rare_runs = max(map(rarity.replicate_runs, cases.problems))
    return Demand(tails, limited, space.dimension, cases.problems[0].runs, candidates, stated, rare_runs=rare_runs)


def _first_to_judge(
    cases: CaseSet, engines: Sequence[Engine], designs: Sequence[Design], demand: Demand, session: Session
) -> int:
    """The hardest case in the middle of the space. A wrong guess only costs one more search."""
    return hardest_case(index_scorer(cases, engines, session.settings.seed, demand.fewest_runs), designs[0])


def allowed_budget(work: Work, demand: Demand, session: Session) -> float:
    """The budget, with a word to the user where it is short or the engine slow. One that will not do is refused."""
    budget = checked_budget(session.settings.budget, work, demand)
    if demand.decisions and cuts_search(budget, work, demand):
        wanted = "were asked for" if demand.chosen_candidates else "usual"
        session.notes.append(
            f"A budget of {budget:g} s allows fewer candidates than {wanted}. A larger one may find a cheaper design."
        )
    if not engine_named(session.settings.engine).quick:
        session.progress.message(
            f"The do-mpc engine takes about {work.run:.2g} s for each run, and this study is planned for "
            f"{budget:,.0f} processor seconds. --budget, --candidates and verification_runs= set the effort."
        )
    elif session.settings.budget is None and budget > DEFAULT_BUDGET:
        session.progress.message(
            f"This study's default budget is {budget:,.0f} processor seconds. --budget can lower that to "
            f"{stated_least_budget(work, demand):,g}, for a larger margin and a shorter search."
        )
    return budget
