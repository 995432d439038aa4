"""Finishing a design without the fit: sample-average optimisation on a large design sample.

The problem is to minimise the cost, with the sample's own quantiles in it, while each limit is kept in the share of
the sample that verification needs. Simulating the whole sample for each candidate would take too long. So it is
simulated at one design (a *screening*), a search runs on the stand-in of `critical_runs`, and its winner is screened
in turn, until the stand-in was right about it. Where that takes long, a trust region closes in on the design.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from sdc.errors import SolverError
from sdc.optimize.decisions import Range
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Score, Search, Trial, Trials
from sdc.simulation.engines.base import Engine
from sdc.simulation.workspace import BLOCK
from sdc.studies import verification
from sdc.studies.codesign import monte_carlo
from sdc.studies.codesign.critical_runs import CriticalScorer, critical_numbers, fitted_tail
from sdc.studies.codesign.effort import FULL, Effort
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.values import by_sample
from sdc.studies.limits import JOINT
from sdc.studies.session import Session
from sdc.uncertainty import confidence

MOST_SCREENINGS = 10
#: So many steps may go anywhere, and change discrete decisions. Later ones get half the length of the last.
FREE_STEPS = 3
#: A share within this many of the verification's standard errors of its aim is put right by the stand-in alone.
NEAR = 5.0
#: Steps can stall where a stand-in jumps, as when its runs fail. With every share this many standard errors above its
#: aim, up to so many more screenings interpolate towards a cheaper design. Two or three usually do.
TOO_SAFE, INTERPOLATIONS = 1.6, 5
#: As shares of the cost: a gain that is not worth a screening, and a correction after which the whole space is searched
#: again even if candidates are costly.
NEGLIGIBLE, FAR_OFF = 5e-4, 0.08
#: Where a standard error of the verification costs more than this share, more runs are worth their time.
COSTLY_ERROR = 0.005
#: An error that no quantile of a sample resolves, as a share of the runs' standard deviation: this, or 1.5 / √runs.
UNSEEN = 0.01
BINDING = 1e-4  # a margin
#: The rank k of the stand-ins: what this much work on each candidate and quantile pays for, within the effort's ends.
RANK_WORK = 4e5


@dataclass
class Refinement:
    """`screenings` hold the same runs of each design so far, the latest last. `runs` is the size of a verification."""

    space: Space
    search: Search
    runs: int
    session: Session
    screenings: list[RunSample]
    #: For each requirement, by how much the design sample has flattered, as a share of the runs.
    _flattery: dict[int, float] = field(default_factory=dict)
    #: For each requirement that a design fell short of, that design's share of the design sample.
    _too_little: dict[int, float] = field(default_factory=dict)
    _rejected: list[Design] = field(default_factory=list)

    def design(self, power: float) -> tuple[Design, bool]:
        """The cheapest design that passes a test with the chance `power`, and True; or the nearest, and False."""
        aims, radius, explore = self._aims(power), math.inf, False
        near = bool(self._rejected) or len(self.screenings[-1]) > len(self.screenings[0])
        for step in range(MOST_SCREENINGS):
            centre = self.screenings[-1]
            if near and (polished := self._polished(centre, aims)):
                return polished, True
            scorer, start = self._scorer(centre, aims), centre.runner.design
            here, acceptable = self._standing(centre, aims)
            best = self._searched(scorer, start, radius, explore)
            trials = self.session.searches[-1]
            scale = _cost_scale(trials)
            gain, length = _gain(here, best.score) / scale, self._length(start, best.design)
            if best.score.cost is None:
                break
            # The index may have chosen the wrong basin, and no gradient leads to where runs begin to fail.
            doubtful = not scorer.problem.costly or abs(gain) > FAR_OFF
            explore = (len(self.screenings) == 1 and step == 0 and doubtful) or (
                step == 1 and bool(centre.failed.any())
            )
            if acceptable and gain < NEGLIGIBLE:
                if not explore:
                    break
                continue
            held_back = length > 0.95 * radius or (not best.score.feasible and math.isfinite(radius))
            if held_back:
                radius = 2 * radius if best.score.feasible else math.inf
            elif step + 1 >= FREE_STEPS:
                radius = max(length / 2, 1e-3)
            moved = not verification.same(best.design, start)
            if (moved and not self._screen(best.design)) or not (moved or explore or held_back):
                break
            # A search that changed a discrete decision may not have finished, nor one that ends on no limit.
            # For a rough one, near a limit will do.
            close = self._effort.step_roughness > 0 and not self._too_safe(self.screenings[-1], aims)
            landed = close or max(best.score.margins, default=0.0) > -BINDING
            finished = self._same_options(start, best.design) and landed
            trusted = moved and finished and not explore and not held_back
            if trusted and self._as_predicted(best.score, aims, self._effort.tolerance, NEGLIGIBLE * scale):
                break
            near = trusted and self._as_predicted(best.score, aims, NEAR, 10 * NEGLIGIBLE * scale)
        for _ in range(INTERPOLATIONS):
            if not self._interpolate(aims):
                break
        chosen = self._best(aims)
        return chosen.runner.design, self._standing(chosen, aims)[1]

    def enlarge(self, design: Design, most: int) -> bool:
        """Raise the size of both samples, up to `most`, if their scatter makes a design dearer. Returns whether it did.

        The margin for confidence is about four standard errors, and those fall with the root of the size.
        """
        if most < 2 * self.runs:
            return False
        centre = self._screened(design) or self.screenings[-1]
        error = math.sqrt(1 + self.runs / len(centre))
        usual, cautious = (
            self._searched(self._scorer(centre, self._aims(float(ndtr(z / error)))), design, 0.25, False).score
            for z in (1.0, 3.0)
        )
        costly = max(-_gain(usual, cautious), 0.0) / 2 / _cost_scale(self.session.searches[-1])
        wanted = self.runs * (costly / COSTLY_ERROR) ** 2 if cautious.feasible else most
        if wanted < 2 * self.runs:
            return False
        self.runs = int(min(wanted, most)) // 1000 * 1000
        with self.session.timed("verification"):
            self.screenings.append(monte_carlo.extended(centre, self.runs, "Enlarging the sample", self.session))
        return True

    def reject(self, design: Design, test: verification.Round[Any]) -> bool:
        """Learn from a design that fell short: its fresh runs and the design sample together say by how much.

        Returns whether there is anything to go on from.
        """
        if screening := self._screened(design):
            self.screenings.append(screening)
        elif not self._screen(design):
            return False
        self._rejected.append(design)
        screening = self.screenings[-1]
        needs = screening.runner.problem.requirements
        for position, (need, values) in enumerate(zip(needs, screening.limited, strict=True)):
            if need in test.short and need.probability is not None:
                kept = need.kept(values)
                self._flattery[position] = float(kept.mean() - np.concatenate([kept, test.kept[position]]).mean())
                self._too_little[position] = float(kept.mean())
        return all(share < 1 for share in self._too_little.values())  # no more can be asked of the design sample

    @property
    def _effort(self) -> Effort:
        return self.screenings[0].runner.problem.effort

    @property
    def _whole(self) -> list[RunSample]:
        """The screenings that hold all of the design sample."""
        return [each for each in self.screenings if len(each) == len(self.screenings[-1])]

    def _screened(self, design: Design) -> RunSample | None:
        return next((each for each in self._whole if verification.same(each.runner.design, design)), None)

    def _best(self, aims: Sequence[float | None]) -> RunSample:
        return min(self._whole, key=lambda each: _merit(*self._standing(each, aims)))

    def _too_safe(self, sample: RunSample, aims: Sequence[float | None]) -> bool:
        """Whether every share is clearly above its aim."""
        return any(aims) and sample.score(self._shifted(aims, TOO_SAFE)).feasible

    def _interpolate(self, aims: Sequence[float | None]) -> bool:
        """If the best design is too safe, screen one on the way to the nearest cheaper one. Returns whether it did."""
        space, safe = self.space, self._best(aims)
        if not self._too_safe(safe, aims):
            return False
        here, options = space.point(safe.runner.design), space.structure(safe.runner.design)
        cheaper = {
            each: space.point(each.runner.design)
            for each in self._whole
            if space.structure(each.runner.design) == options and _gain(safe.score(aims), each.score(aims)) > 0
        }
        if not cheaper:  # asking for much less gets the stand-in past a jump, and gives the other end
            bold = self._searched(self._scorer(safe, self._shifted(aims, -2 * NEAR)), safe.runner.design, 0.25, False)
            worthwhile = _gain(safe.score(aims), bold.score) > NEGLIGIBLE * _cost_scale(self.session.searches[-1])
            return worthwhile and bold.score.feasible and not self._screened(bold.design) and self._screen(bold.design)
        short = min(cheaper, key=lambda each: np.abs(cheaper[each] - here).max())
        for way in (_crossing(short, safe, aims), 0.5):  # an integer may be rounded back to an end
            design = space.design(cheaper[short] + way * (here - cheaper[short]))
            if not self._screened(design):
                with suppress(SolverError):  # no search has tried this design
                    return self._screen(design)
        return False

    def _polished(self, centre: RunSample, aims: Sequence[float | None]) -> Design | None:
        """A step onto the limits that is too short to need a screening, if there is one.

        The stand-in misjudges a step by about 1 / √k of its effect, so each aim is raised by as much.
        """
        problem, start = centre.runner.problem, centre.runner.design
        doubt, raised = 1 / math.sqrt(_rank(problem)), list[float | None]()
        for need, aim, values in zip(problem.requirements, aims, centre.limited, strict=True):
            raised.append(aim and min(aim + doubt * abs(aim - need.kept(values).mean()), (1 + aim) / 2))
        scorer = self._scorer(centre, raised)
        for radius in self._effort.polish:
            best = self._searched(scorer, start, radius, False)
            if best.score.feasible and max(best.score.margins, default=-1.0) > -BINDING:
                return None if self._is_rejected(best.design) else best.design
        return None

    def _is_rejected(self, design: Design) -> bool:
        return any(verification.same(design, each) for each in self._rejected)

    def _aims(self, power: float) -> list[float | None]:
        """The share of the design sample that must keep each requirement."""
        size, aims = len(self.screenings[-1]), list[float | None]()
        for position, need in enumerate(self.screenings[0].runner.problem.requirements):
            if need.probability is None:
                aims.append(None)
                continue
            aim = confidence.passing_share(need.probability, self.runs, power, size) + self._flattery.get(position, 0)
            floor = self._too_little.get(position, 0.0)
            aims.append(min(max(aim, floor + 2 * self._effort.tolerance * self._error(floor)), 1 - 0.1 / size))
        return aims

    def _error(self, share: float) -> float:
        """The standard error of a share in a verification."""
        return math.sqrt(share * (1 - share) / self.runs)

    def _scorer(self, centre: RunSample, aims: Sequence[float | None]) -> CriticalScorer:
        runner, problem = centre.runner, centre.runner.problem
        rank = _rank(problem)
        estimands = problem.estimands(aims) + centre.priced()
        quantiles = [each for each in dict.fromkeys(estimands) if each.quantile]
        averages = [each for each in estimands if not each.quantile]
        bulk = min(max(2 * rank, problem.runs if averages and not problem.costly else 0), len(centre))
        parts = [
            critical_numbers(screening, each, rank)
            for screening in self.screenings
            for each in quantiles
            if each.name == JOINT or set(each.watched) <= set(screening.runner.watched)
        ]
        numbers = np.unique(np.concatenate([np.arange(bulk), *parts]))
        first, whole = (by_sample(sample.survivors()) for sample in (centre.part(slice(bulk)), centre))
        return CriticalScorer(
            problem,
            runner.seed,
            runner.engine,
            numbers.tolist(),
            runner.purpose,
            shares=aims,
            tails={each: fitted_tail(centre, each, rank, numbers) for each in quantiles},
            bulk=bulk,
            offsets={each: whole(each) - first(each) for each in averages},
            failures=int(centre.failed[numbers].sum()),
        )

    def _searched(self, scorer: CriticalScorer, centre: Design, radius: float, explore: bool) -> Trial:
        space = self.space if math.isinf(radius) else self.space.around(centre, radius)
        sign, title = scorer.problem.pricing.sign, "Refining on the critical runs"
        if explore:
            rough = scorer.problem.roughness
            return self.session.search(self.search, space, scorer, sign, start=centre, title=title, rough=rough)
        each, rough = self._effort.step_candidates, self._effort.step_roughness
        budget = each and min(each * (space.dimension + 1), self.session.budget(self.search, space))
        return self.session.search(self.search, space, scorer, sign, centre, title=title, budget=budget, rough=rough)

    def _screen(self, design: Design) -> bool:
        """Simulate the design sample at a design. Returns whether enough of its runs survive to go on from."""
        last = self.screenings[-1]
        with self.session.timed("verification"):
            sample = monte_carlo.simulated(replace(last.runner, design=design), [len(last)], self.session)
        if usable(sample):
            self.screenings.append(sample)
        return usable(sample)

    def _standing(self, sample: RunSample, aims: Sequence[float | None]) -> tuple[Score, bool]:
        """A screened design's score, and whether it keeps every limit as often as aimed at, give or take."""
        lenient = sample.score(self._shifted(aims, -self._effort.tolerance))
        return sample.score(aims), lenient.feasible and not self._is_rejected(sample.runner.design)

    def _as_predicted(self, predicted: Score, aims: Sequence[float | None], errors: float, cost: float) -> bool:
        """Whether the latest screening bears out the stand-in, within so many standard `errors` and so much `cost`."""
        lenient, strict = (self.screenings[-1].score(self._shifted(aims, side * errors)) for side in (-1, 1))
        if not (predicted.feasible and lenient.feasible) or abs(_gain(predicted, lenient)) > cost:
            return False
        # A limit that the stand-in had at its end must be broken by asking a little more of it.
        margins = zip(predicted.margins, strict.margins, strict=True)
        return all(after > -BINDING for before, after in margins if before > -BINDING)

    def _shifted(self, aims: Sequence[float | None], errors: float) -> list[float | None]:
        return [aim and min(max(aim + errors * self._error(aim), aim / 2), 1.0) for aim in aims]

    def _same_options(self, one: Design, other: Design) -> bool:
        return all(one[name] == other[name] for name, each in self.space.free.items() if not isinstance(each, Range))

    def _length(self, one: Design, other: Design) -> float:
        """The longest move of a continuous decision, as a share of its range."""
        ranges = {name: each for name, each in self.space.free.items() if isinstance(each, Range)}
        return max((abs(d.position(one[name]) - d.position(other[name])) for name, d in ranges.items()), default=0.0)


def coarsest(runner: Runner, engine: Engine, runs: int) -> Runner:
    """The runner with a coarser precision, if that changes its first runs by less than so many runs resolve."""
    if engine == runner.engine:
        return runner
    coarse = replace(runner, engine=engine)
    fine, rough = runner(range(BLOCK))[0], coarse(range(BLOCK))[0]
    allowed = max(UNSEEN, 1.5 / math.sqrt(runs)) * fine.std(axis=1) + 1e-12 * np.abs(fine).max(axis=1)
    return coarse if (np.abs(rough - fine).max(axis=1) <= allowed).all() else runner  # a failed run is NaN


def usable(sample: RunSample) -> bool:
    """Whether most of a sample's runs survive, and most of its first ones."""
    return bool(sample.failed.mean() <= 0.5 and sample.failed[: 2 * FULL.ranks[0]].mean() <= 0.8 and len(sample) >= 4)


def _crossing(short: RunSample, safe: RunSample, aims: Sequence[float | None]) -> float:
    """How far from one design to the other the last share meets its aim, by false position on the probit scale."""
    ways, edge = [], 0.5 / len(safe)
    for need, aim, *ends in zip(safe.runner.problem.requirements, aims, short.limited, safe.limited, strict=True):
        low, high = (min(max(need.kept(values).mean(), edge), 1 - edge) for values in ends)
        if aim and low < aim < high:
            ways.append(float((ndtri(aim) - ndtri(low)) / (ndtri(high) - ndtri(low))))
    return max(ways, default=0.5)


def _cost_scale(trials: Trials) -> float:
    """A typical cost that a fixed charge does not inflate."""
    return min(trials.cost_scale, trials.cost_range or math.inf)


def _gain(before: Score, after: Score) -> float:
    return math.inf if before.cost is None or after.cost is None else before.cost - after.cost


def _rank(problem: Problem) -> int:
    return int(np.clip(RANK_WORK / (2 * problem.work), *problem.effort.ranks))


def _merit(score: Score, acceptable: bool) -> tuple[bool, bool, float, float]:
    return not acceptable, score.cost is None, 0.0 if acceptable else score.violation, score.cost or 0.0
