"""Simulating a design's samples: the design sample that chooses it, and the fresh runs that test it.

Runs are spent on the cases that bind, by constraint generation. Only the `binding` cases get the whole design sample.
Each other case gets a small *pilot* sample at every screening, and joins the binding ones once that comes near a limit.

Each sample also pools replicates of subset simulation for each rare limit, in proportion to its size.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

from sdc.errors import SolverError
from sdc.optimize.space import Design, Space
from sdc.simulation.engines.base import Engine
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign import imputation, monte_carlo, rare_design, rarity
from sdc.studies.codesign.case_samples import CaseSamples, collected
from sdc.studies.codesign.case_set import REVERSED, CaseSet
from sdc.studies.codesign.cost_datum import WORTH_ENLARGING, CostDatum
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.plan import Plan
from sdc.studies.codesign.surrogate import critical_numbers, is_remote
from sdc.studies.codesign.values import Estimand
from sdc.studies.limits import Requirement
from sdc.studies.session import Session

#: A pilot sample has so many runs beyond each quantile. It is near a limit if it breaks that this share as often as
#: is allowed, which a case that is just on its limit fails to show three times in a thousand.
PILOT_RUNS, NEAR_SHARE = 8, 0.125


@dataclass(kw_only=True)
class Screener:
    """Each case's `runners` simulate its design sample, whose runs are the same for every design.

    `fresh_engines` are where the calibration of the fresh runs starts.
    """

    cases: CaseSet
    runners: list[Runner]
    fresh_engines: Sequence[Engine]
    binding: set[int]
    space: Space
    plan: Plan
    session: Session
    datum: CostDatum
    #: The user's exact number of fresh runs, if any.
    verification_runs: int | None = None
    #: The seconds that large samples have taken, by the plan's formula.
    spent_on_samples: float = 0.0
    #: What the progress calls the present step.
    title: str = "Exploring"
    #: Each design that has been screened, with its latest sample.
    screenings: list[CaseSamples] = field(default_factory=list)
    #: For each case, the numbers of the runs that have decided a quantile at any of them.
    _critical: defaultdict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    #: For each design that was found by following the limits, the screening that it has followed from.
    _origins: dict[Hashable, CaseSamples] = field(default_factory=dict)

    @property
    def requirements(self) -> Sequence[Requirement]:
        return self.cases.constraints

    @property
    def seconds(self) -> float:
        """What one run of all the binding cases is planned to take, with its share of their replicates."""
        runners = [self.runners[case] for case in self.binding]
        per_replicate = self.plan.runs_per_replicate or math.inf
        return sum(each.seconds * (1 + rarity.replicate_runs(each.problem) / per_replicate) for each in runners)

    def cost_scale(self, cost: float) -> float:
        """What gains are measured against."""
        return self.datum.scale(cost)

    def cost_at_stake(self, cost: float) -> float:
        """What the margin for confidence is measured against."""
        return self.datum.at_stake(cost)

    def fitted_share(self, sample: CaseSamples) -> float:
        """The largest share of a sample's runs that its surrogate reads for any quantile."""
        tails = [each.tail for case in self.binding for each in self.cases.problems[case].counted_estimands()]
        return min(self.plan.rank / min(tails, default=0.5) / len(sample), 1.0)

    def screen(self, design: Design, runs: int) -> CaseSamples | None:
        """The design sample's first runs at a design. None if a loop cannot be built, or most of its runs fail."""
        earlier = next((each for each in self.screenings if each.design == design), None)
        try:
            found = self._simulated(design, runs, earlier)
            while joining := self._joining(found):
                self.binding |= joining
                found = self._simulated(design, runs, found)
        except SolverError as error:
            self.binding |= set(range(len(self.cases))) if error.reason == REVERSED else self._failing(design)
            return None
        if not all(sample.usable for sample in found.samples):
            return None
        if earlier is not None and all(new is old for new, old in zip(found.samples, earlier.samples, strict=True)):
            return earlier
        self.runners = [sample.runner for sample in found.samples]  # a cost may have read further rows
        self.screenings = [*(each for each in self.screenings if each is not earlier), found]
        self._add_critical_runs(found)
        return found

    def test(
        self, design: Design, attempt: int, looks: Sequence[int], decided: Callable[[RunSample], bool]
    ) -> CaseSamples:
        """Fresh runs of a design. Each case goes from look to look until its own runs have `decided`."""

        def simulate(case: int, runner: Runner) -> RunSample:
            own = looks if case in self.binding or self.verification_runs else _from(2 * self._pilot(case), looks)
            runner = monte_carlo.calibrated(runner, own[-1])
            sample = monte_carlo.checked(runner, own, self.title, self.session, decided)
            self.spent_on_samples += sample.runner.seconds * len(sample)
            return sample

        runners = [
            replace(runner, purpose=f"verification {attempt + 1}", engine=engine)
            for runner, engine in zip(self._runners_at(design), self.fresh_engines, strict=True)
        ]
        with self.session.timed("verification"):
            fresh = self._with_verdicts(collected(self.cases, design, runners, simulate))
        self.binding |= self._near(fresh)
        return fresh

    def _key(self, design: Design) -> Hashable:
        """What an optimum depends on, apart from the shares."""
        return tuple(design.values()), frozenset(self.binding)

    def _runners_at(self, design: Design) -> list[Runner]:
        pairs = zip(self.runners, self.cases.own_designs(design), strict=True)
        return [replace(runner, design=own) for runner, own in pairs]

    def _simulated(self, design: Design, runs: int, earlier: CaseSamples | None) -> CaseSamples:
        """The binding cases' runs and the others' pilots, of which the `earlier` ones are not simulated again."""

        def simulate(case: int, runner: Runner) -> RunSample:
            size = runs if case in self.binding else min(self._pilot(case), runs)
            reusable = earlier is not None and earlier.samples[case].runner == runner
            start = earlier.samples[case] if earlier is not None and reusable else RunSample.empty(runner)
            if len(start) == size:
                return start
            if not len(start) and (sample := self._imputed(design, case, runner, size)):
                return sample
            sample = monte_carlo.simulated(start.part(slice(size)), [size], self.title, self.session)
            self.spent_on_samples += sample.runner.seconds * max(size - len(start), 0)
            return replace(sample, pools={})

        with self.session.timed("verification"):
            return self._with_pools(collected(self.cases, design, self._runners_at(design), simulate), earlier)

    def _with_pools(self, found: CaseSamples, earlier: CaseSamples | None) -> CaseSamples:
        """A sample that was kept as it is has its pools already."""
        known = [*self.screenings, *([earlier] if earlier else [])]
        samples = list(found.samples)
        for case, sample in enumerate(samples):
            if sample.runner.problem.rare and sample.usable and not sample.pools:
                pooling = rare_design.Pooling(found.design, self.space, self.plan, self.title, self.session)
                samples[case] = pooling.pooled(sample, [each.samples[case] for each in known])
                self.spent_on_samples += sample.runner.seconds * pooling.runs
        return replace(found, samples=samples) if any(each.pools for each in samples) else found

    def _with_verdicts(self, fresh: CaseSamples) -> CaseSamples:
        if not any(problem.rare for problem in self.cases.problems):
            return fresh
        screening = next(each for each in self.screenings if each.design == fresh.design)
        samples = []
        for sample, screened in zip(fresh.samples, screening.samples, strict=True):
            replicates = rare_design.testing_replicates(screened, self.plan)
            samples.append(rare_design.with_verdicts(sample, replicates, self.title, self.session))
            self.spent_on_samples += sample.runner.seconds * sum(each.runs for each in samples[-1].verdicts.values())
        return replace(fresh, samples=samples)

    def _imputed(self, design: Design, case: int, runner: Runner, size: int) -> RunSample | None:
        """One case's sample from that of the screened design that it has followed from, if any."""
        origin = self._origins.get(self._key(design))
        near = None if origin is None else origin.samples[case]
        if near is None or len(near) != size or replace(near.runner, design=runner.design) != runner:
            return None
        numbers = imputation.chosen_runs(near, self._critical[case])
        self.spent_on_samples += runner.seconds * len(numbers)
        return imputation.imputed(near, runner, numbers, self.session) if numbers else None

    def _pilot(self, case: int) -> int:
        problem = self.cases.problems[case]
        tails = [each.tail for each in (*problem.counted_estimands(), *(problem.priced(self.space) or ()))]
        runs = max(PILOT_RUNS / min(tails, default=0.5), 2 * self.plan.rank)
        return BLOCK * math.ceil(runs / BLOCK)

    def _joining(self, found: CaseSamples) -> set[int]:
        """The further cases that bind: by their runs' failures, by their share of the cost's error, or by a limit.

        While a binding case is broken, the design has yet to move, so only a case that is worse still joins by a limit.
        """
        others = set(range(len(self.cases))) - self.binding
        if not others or not all(sample.usable for sample in found.samples):
            return {case for case in others if not found.samples[case].usable}
        score = found.score()
        if score.cost is None:
            return set()
        errors = found.cost_errors()
        noisy = {case for case in others if errors[case] > WORTH_ENLARGING * self.cost_at_stake(score.cost)}
        margins = self.cases.worst_margins(score.margins)
        broken = max(margins[case] for case in self.binding)
        near = [case for case in sorted(self._near(found) & others) if broken <= 0 or margins[case] > broken]
        return noisy | set(sorted(near, key=lambda case: -margins[case])[:1])

    def _near(self, found: CaseSamples) -> set[int]:
        """The cases that break a limit without a probability, or that come near one with it."""
        near = set()
        for case, sample in enumerate(found.samples):
            often = any(runs - kept > NEAR_SHARE * (1 - asked) * runs for asked, kept, runs in sample.counts)
            needs = sample.runner.problem.requirements
            often |= any(each.probability > NEAR_SHARE * needs[i].tail for i, each in sample.rare.items())
            if often or not sample.usable or max(sample.margins(), default=0.0) > 0:
                near.add(case)
        return near

    def _failing(self, design: Design) -> set[int]:
        """The cases in which a design has no steady state or no stable loop."""
        failing = set()
        for case, runner in enumerate(self._runners_at(design)):
            try:
                runner.problem.candidate(runner.design)
            except SolverError:
                failing.add(case)
        return failing

    def _add_critical_runs(self, found: CaseSamples) -> None:
        for case, sample in enumerate(found.samples):
            limited = _within_reach(sample) if case in self.binding else []
            for estimand in [*limited, *found.priced_by_case[case]]:
                if estimand.quantile:
                    self._critical[case].update(critical_numbers(sample, estimand, self.plan.rank).tolist())


def _within_reach(sample: RunSample) -> list[Estimand]:
    """What those limits read that are not remote. The others are judged by whichever runs the surrogate has."""
    problem = sample.runner.problem
    counted = (each for each in problem.requirements if each.probability and not each.rare)
    pairs = zip(problem.counted_estimands(), counted, strict=True)
    return [estimand for estimand, need in pairs if not is_remote(sample, estimand, need.limit)]


def _from(runs: int, looks: Sequence[int]) -> list[int]:
    """These looks, after earlier ones that double from so many runs."""
    return [*(runs << doublings for doublings in range(((looks[0] - 1) // runs).bit_length())), *looks]
