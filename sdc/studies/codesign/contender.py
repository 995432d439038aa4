"""One alternative in a race: its design so far, what it has spent, and where it stood after each heat."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdc.optimize.space import Design
from sdc.progress import Progress
from sdc.simulation.engines.work import total
from sdc.studies.codesign import linear_screen, monte_carlo, standing, steps
from sdc.studies.codesign.alternative import Alternative, own_start
from sdc.studies.codesign.case_samples import CaseSamples, collected
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.plan import SEARCH_SHARE, Plan, plan
from sdc.studies.codesign.preparation import Preparation, prepare, survey
from sdc.studies.codesign.refinement import Target, refine
from sdc.studies.codesign.solve import Designer, Solution
from sdc.studies.codesign.standing import Standing
from sdc.studies.session import Session

#: The heats on the smallest sample, which every leader runs. Each later one refines on the next larger sample.
REFINING, EXPLORING, SEARCHING_AGAIN = range(3)
FIRST_HEATS = 3


@dataclass
class NamedProgress(Progress):
    """Puts an alternative's name before each stage. What it expects counts only once it is `alone` in the race."""

    whole: Progress
    name: str
    alone: bool = False

    def stage(self, title: str, total: int | None = None, seconds: float = 0.0) -> None:
        self.whole.stage(f"{self.name}: {title}", total, seconds)

    def expect(self, seconds: float) -> None:
        if self.alone:
            self.whole.expect(seconds)

    def advance(self, done: int, note: str = "") -> None:
        self.whole.advance(done, note)

    def message(self, text: str) -> None:
        self.whole.message(text)


class Contender:
    """It has searches and remarks of its own, so that it draws the random numbers that a study of it alone would.

    `standings` has one entry for each heat that it has run.
    """

    prepared: Preparation
    designer: Designer

    def __init__(self, alternative: Alternative, sequential: bool, stated: int | None, race: Session) -> None:
        self.alternative = alternative
        self.name = str(alternative.name)
        self.progress = NamedProgress(race.progress, self.name)
        settings = replace(race.settings, start=own_start(race.settings.start, alternative.space))
        self.session = replace(race, settings=settings, progress=self.progress, warnings={}, notes=[], searches=[])
        self.space, self.sizing = alternative.searched_space(sequential, self.session)
        self.survey = survey(alternative.cases, self.space, alternative.search, stated, self.session)
        self.standings: list[Standing] = []
        #: The seconds that it has taken, by the plan's formula.
        self.spent = 0.0
        #: The budget that a study of it alone would have.
        self.alone = 0.0
        #: Whether its search by the index was ended by its share of the budget, and would have been longer alone.
        self.cut_short = False
        self._outside_sampler = 0.0
        self._released: list[Design] = []

    @property
    def need(self) -> float:
        """The seconds of a usual search. The budget is shared in proportion, so that all are searched equally well."""
        demand = self.survey.demand
        return demand.default_candidates * self.survey.work.of_candidate(demand.fewest_runs)

    def screen_linear_loop(self) -> linear_screen.LinearVerdict:
        verdict = linear_screen.screen(self.survey, self.session)
        self.spent = self._outside_sampler = verdict.seconds
        settings = self.session.settings
        if verdict.score.feasible and not (settings.start or self.alternative.search.start):
            self.session.settings = replace(settings, start=verdict.start)
        return verdict

    def search_by_index(self, budget: float) -> None:
        self.prepared = prepare(self.survey, budget, self.session, has_rivals=True)
        self.designer = Designer(self.prepared, self.space, self.alternative.search, self.session)
        self.spent = self._outside_sampler + self.designer.sampler.spent
        candidates = self.prepared.plan.search_candidates
        used_up = self.session.searches[-1].used >= candidates
        self.cut_short = used_up and self.prepared.refined and self.plan_for(self.alone).search_candidates > candidates

    def plan_for(self, budget: float) -> Plan:
        work = total(self.prepared.works[case] for case in sorted(self.prepared.judged))
        return plan(budget, work, self.prepared.demand)

    def allow(self, seconds: float) -> None:
        """Let it spend so many seconds more, as far as it could alone."""
        sampler = self.designer.sampler
        sampler.plan = replace(sampler.plan, budget=min(sampler.spent + seconds, self.alone))

    def run_heat(self, samples: tuple[int, ...], seconds: float) -> None:
        """Run its next heat in so many `seconds` at most. `samples` are the race's common sizes."""
        heat = len(self.standings)
        designer = self.designer
        sampler = designer.sampler
        sampler.title = "Refining"
        self.allow(seconds)
        self._recall()
        if heat == FIRST_HEATS and designer.leaders:
            designer.plan_samples()  # for its engines
        sampler.plan = replace(sampler.plan, samples=samples)
        if heat == REFINING:
            designer.screen()
        if not designer.leaders:
            self.standings.append(self.standings[-1] if heat else self._standing_by_index())
            return

        target = steps.final_target(sampler, runs_in_heat(heat, samples))
        before = designer.leaders[0]
        if heat == EXPLORING:
            designer.explore()
        elif heat == SEARCHING_AGAIN:
            found = self._refined(self._search_again(seconds / 2), target)
            designer.leaders = sorted([*designer.leaders, *found], key=target.rank)[: steps.LEADERS]
        else:
            designer.leaders = self._refined([each.design for each in designer.leaders], target) or designer.leaders
        moved = heat == REFINING or designer.leaders[0] is not before
        best = designer.leaders[0]
        self.standings.append(standing.by_sample(best, target, self.space) if moved else self.standings[-1])
        self.spent = self._outside_sampler + sampler.spent

    def finish(self, risk_share: float) -> Solution:
        self._recall()
        self.progress.alone = True
        solution = self.designer.finish(risk_share)
        self.progress.alone = False
        return solution

    def release(self) -> None:
        """Free its samples. It keeps its best designs, since it returns to the race if the leader is not verified."""
        self._released += [each.design for each in self.designer.leaders]
        self.designer.leaders = []
        self.designer.sampler.screenings = []

    def _refined(self, designs: Sequence[Design], target: Target) -> list[CaseSamples]:
        """Best first."""
        sampler = self.designer.sampler
        screenings = [sampler.screen(design, target.runs) for design in designs]
        return sorted((refine(sampler, each, target) for each in screenings if each is not None), key=target.rank)

    def _search_again(self, seconds: float) -> list[Design]:
        """If its search by the index was cut short and a longer one is affordable, any better design by that."""
        by_index = self.designer.by_index
        first = by_index.plan
        candidates = self.plan_for(min(seconds / SEARCH_SHARE, self.alone)).search_candidates
        if not self.cut_short or candidates <= first.search_candidates:
            return []
        by_index.plan = replace(first, search_candidates=candidates)
        spent = by_index.spent
        best = by_index.best()
        self._outside_sampler += by_index.spent - spent
        return [best.design] if best.score.rank < self.designer.winner.score.rank else []

    def _recall(self) -> None:
        screenings = [self.designer.sampler.screen(design, self.standings[-1].runs) for design in self._released]
        self.designer.leaders += [each for each in screenings if each is not None]
        self._released = []

    def _standing_by_index(self) -> Standing:
        """Of a design that is not refined. If it was to be, its design sample could not be simulated."""
        winner = self.designer.winner
        if self.designer.failure is not None or self.prepared.refined or winner.score.cost is None:
            failure = winner.score.failure or "its runs fail"
            return Standing(winner.design, winner.score._replace(cost=None, failure=failure))

        def simulate(_: int, runner: Runner) -> RunSample:
            return monte_carlo.extended(RunSample.empty(runner), runner.problem.runs, "Comparing", self.session)

        runners = [replace(each, purpose="search") for each in self.designer.runners]
        return standing.by_index(collected(self.prepared.cases, winner.design, runners, simulate), winner, self.space)


def runs_in_heat(heat: int, samples: Sequence[int]) -> int:
    return samples[max(heat + 1 - FIRST_HEATS, 0)]
