"""From a design to its score: steady state, controller, Monte Carlo runs, indices, cost."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import HOPELESS, Score
from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines.base import Engine
from sdc.simulation.linear.stability import UNSTABLE, instability
from sdc.simulation.run_setup import DIVERGING, Failure
from sdc.simulation.statistics.definitions import Statistic, variables
from sdc.simulation.workspace import BLOCK, Watched
from sdc.studies.codesign import shares as continuing
from sdc.studies.codesign.branches import Branches
from sdc.studies.codesign.effort import FULL, LEAN, Effort
from sdc.studies.codesign.robustness import peak_sensitivity
from sdc.studies.codesign.values import Estimand, Row, RunValues, by_index
from sdc.studies.limits import JOINT, Requirement, joint_excess
from sdc.studies.objective import Pricing, UndefinedCostError

DIVERGED = DIVERGING.reason
#: A steady state further beyond its limits is not simulated. A nearer one is, since a descent needs its gradient.
NEAR_MISS = 0.05
KEPT_DRAWS = 12_000_000  # numbers; a worker draws any further blocks of the search's runs again for each candidate


@dataclass(frozen=True)
class Problem:
    """A study's checked parts. `watched` are the rows that a score is expected to need, or None for all.

    The last of the `requirements` may be the joint one. `distances` are those of `shares.continued`.
    """

    loop: ClosedLoop
    steady: Branches
    requirements: Sequence[Requirement]
    pricing: Pricing
    runs: int
    watched: frozenset[Watched] | None = None
    max_sensitivity: float | None = None
    distances: Mapping[str, float] = field(default_factory=dict)

    @property
    def statistics(self) -> Mapping[str, Statistic]:
        return self.loop.setup.statistics

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Those of the inputs that the controller moves."""
        return {name: self.loop.model.variable(name).bounds for name in self.loop.controller.inputs}

    @cached_property
    def sides(self) -> list[Requirement]:
        """The requirements on the plant's variables and on statistics."""
        return [requirement for requirement in self.requirements if requirement.variable != JOINT]

    @property
    def work(self) -> int:
        """The effort of one run, in steps of one state or disturbance: about 5 ns each. Drawing it costs a thousand."""
        model, scenario = self.loop.model, self.loop.scenario
        return scenario.steps * (len(model.names("state", "algebraic")) + len(scenario.names)) + 1000

    @property
    def costly(self) -> bool:
        """Whether a candidate's runs take much longer than building its loop, which takes a millisecond or two."""
        return self.runs * self.work > 5e5

    @property
    def heavy(self) -> bool:
        """Whether a block of runs takes half a second or more, so that a whole design takes many minutes."""
        return BLOCK * self.work > 1e8

    @property
    def effort(self) -> Effort:
        return LEAN if self.heavy else FULL

    @property
    def roughness(self) -> float:
        """The gain, as a share of the cost, for which a search of the whole space is not worth prolonging."""
        return self.effort.roughness if self.costly else 0.0

    def nominal(self, design: Design, steady: Array) -> dict[str, Any]:
        """The steady state by name, with the tuning, and with named options as their names."""
        return dict(zip(self.loop.model.index, steady.tolist(), strict=True)) | design

    def breach(self, steady: Array) -> float:
        """How far the steady state alone breaks the limits."""
        index = self.loop.model.index
        return float(sum(each.violation(steady[index[each.variable]]) for each in self._at_steady_state))

    @cached_property
    def _at_steady_state(self) -> list[Requirement]:
        """The limits that it must keep: those without a probability, and all on variables if it is near the runs.

        It is not in a start-up, nor once a Signal or a record has had a warm-up to lead the runs away.
        """
        setup, scenario = self.loop.setup, self.loop.scenario
        away = setup.states or (setup.warm_up and scenario.scheduled)
        return [r for r in self.sides if r.variable not in self.statistics and not (away and r.probability)]

    def candidate(self, design: Design, steady: Array | None = None) -> TunedLoop:
        """Build a design's loop, which must be stable."""
        candidate = self.loop.build(self.steady(design) if steady is None else steady, design)
        if candidate.stability is not None and not candidate.stability.stable:
            raise instability(candidate.point, self.loop.controller, candidate.stability)
        return candidate

    def continued(self, row: Row) -> Row:
        """The rows of simulated runs, as a search ranks them."""
        return continuing.continued(row, self.statistics, self.distances)

    def with_joint(self, row: Row) -> Row:
        """The same rows, and that of each run's largest excess over any limit."""

        def extended(name: str, side: str) -> Array:
            if name != JOINT:
                return row(name, side)
            return self._excess(np.array([row(each.variable, each.side) for each in self.sides]))

        return extended

    def indices(self, design: Design, steady: Array, row: Row) -> RunValues:
        """The values by the index. That of the joint requirement is the worst of the limits' own at its probability."""
        index = by_index(row, self.bounds, self.statistics)

        def estimate(estimand: Estimand) -> float:
            if estimand.name != JOINT:
                return index(estimand)
            each = [[index(Estimand(r.variable, r.side, estimand.probability))] for r in self.sides]
            return float(self._excess(np.array(each))[0])

        return RunValues(self.nominal(design, steady), estimate, self.statistics)

    def at_rest(self, design: Design, steady: Array) -> RunValues:
        """The values if nothing ever moved."""
        nominal = self.nominal(design, steady)
        nominal |= {name: each.at_rest(nominal[each.variable]) for name, each in self.statistics.items()}
        row = self.continued(lambda name, side: np.array([0.0 if side == "variance" else nominal[name]]))
        return self.indices(design, steady, row)

    def priced(self, space: Space) -> list[Estimand] | None:
        """Call each cost once on made-up values, so that a misspelt name shows when the study is made.

        Returns what the costs read of the runs, if every one of them got to its end.
        """
        known = {*self.loop.model.index, *self.statistics}

        def made_up(estimand: Estimand) -> float:
            if estimand.name not in known:
                raise InputError(f"{estimand.name!r} is a decision and does not vary. Write v[{estimand.name!r}].")
            return 0.5 if estimand.name in self.statistics else 1.0

        nominal = self.nominal(space.design(np.full(space.dimension, 0.5)), np.ones(len(self.loop.model.variables)))
        values = RunValues(nominal, made_up, self.statistics)
        with suppress(UndefinedCostError), np.errstate(all="ignore"):
            self.pricing.raw(values)
            return list(values.asked)
        return None

    def check_costs(self, space: Space) -> frozenset[Watched] | None:
        """The rows that the costs and limits ask for, if that can be told beforehand."""
        if (priced := self.priced(space)) is None:
            return None
        return self.needed(row for estimand in priced for row in estimand.watched)

    def needed(self, rows: Iterable[Watched]) -> frozenset[Watched]:
        """These rows, those of the limits, and the weighted means, since those can fail a run."""
        limited = [(each.variable, each.side) for each in self.sides]
        weighted = [(name, "mean") for name, each in self.statistics.items() if len(variables(each)) > 1]
        return continuing.needed([*rows, *limited, *weighted], self.statistics)

    def estimands(self, shares: Sequence[float | None] = ()) -> list[Estimand]:
        """What the limits read of the runs, at their probabilities or at `shares` in their place."""
        needs = zip(self.requirements, shares or [each.probability for each in self.requirements], strict=True)
        return [Estimand(need.variable, need.side, share) for need, share in needs if share]

    def score(self, values: RunValues, candidate: TunedLoop | None, shares: Sequence[float | None] = ()) -> Score:
        """`shares` replace the probabilities of the requirements. The candidate's sensitivity has the last margin."""
        try:
            cost = self.pricing.sign * sum(self.pricing.amounts(values).values())
        except UndefinedCostError:
            return Score(None, HOPELESS, "undefined cost")
        margins = [
            -1.0 if self._assured(requirement) else requirement.margin(values.ranking(requirement, share))
            for requirement, share in zip(self.requirements, shares or [None] * len(self.requirements), strict=True)
        ]
        if self.max_sensitivity and candidate:
            # 1 / peak is the distance from instability, which changes far more evenly with a tuning than the peak.
            margins.append(1 - self.max_sensitivity / peak_sensitivity(candidate, self.loop.controller))
        return Score(cost, sum(max(margin, 0.0) for margin in margins), None, margins)

    def _assured(self, requirement: Requirement) -> bool:
        """Whether an input's own bounds keep this limit, which must then not hold a descent back."""
        return not any(map(requirement.violation, self.bounds.get(requirement.variable, (-np.inf, np.inf))))

    def _excess(self, values: Array) -> Array:
        return joint_excess(self.sides, values, np.array([each.scale or 1.0 for each in self.sides]))


def in_blocks(numbers: Sequence[int], size: int = BLOCK) -> list[Sequence[int]]:
    return [numbers[first : first + size] for first in range(0, len(numbers), size)]


@dataclass(frozen=True)
class Scorer:
    """Scores designs by the index, on common random numbers: the runs with these `numbers`."""

    problem: Problem
    seed: int
    engine: Engine
    numbers: Sequence[int]
    purpose: str = "search"
    _blocks: dict[int, Block] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_blocks": {}}

    def __call__(self, design: Design) -> Score:
        try:
            steady = self.problem.steady(design)
            if (breach := self.problem.breach(steady)) > NEAR_MISS:
                return Score(None, min(breach, HOPELESS / 1e4), "steady state breaks a limit")
            candidate = self.problem.candidate(design, steady)
            row, failed, cause = self._rows(candidate)
        except SolverError as error:
            return Score(None, HOPELESS / (10 if error.reason == UNSTABLE else 1), error.reason)
        if not self.tolerates(failed):
            # Where a probability allows for some, a few failed runs are nearer to a design than a broken steady state.
            few = failed.mean() <= 0.5 and self.problem.estimands()
            return Score(None, (NEAR_MISS / 2 if few else HOPELESS / 1e3) * (1 + float(failed.mean())), cause.reason)
        return self.judge(design, candidate, row, failed)

    def tolerates(self, failed: Array) -> bool:
        """Whether a design in which these runs fail gets a cost. They may use up half of what the limits allow."""
        allowed = min((1 - each.probability for each in self.problem.estimands()), default=0.0)
        return bool(failed.sum() <= min(allowed / 2 * len(failed), max(len(failed) - 2, 0)))

    def judge(self, design: Design, candidate: TunedLoop, row: Row, failed: Array) -> Score:
        survivors = (lambda name, side: row(name, side)[~failed]) if failed.any() else row
        return self.problem.score(self.problem.indices(design, candidate.point.steady, survivors), candidate)

    def simulate(self, candidate: TunedLoop) -> tuple[Row, Array]:
        """The rows of the runs, with NaN for those that fail, and which ones do. Two must be left."""
        row, failed, cause = self._rows(candidate)
        if (~failed).sum() < 2 and cause != DIVERGING:
            raise cause.error("The runs")
        return row, failed

    def _rows(self, candidate: TunedLoop) -> tuple[Row, Array, Failure]:
        expected, simulated = self.problem.watched, cache(partial(self._simulated, candidate))

        def row(name: str, side: str) -> Array:
            """A cost with an `if` may ask for more than was expected, and the runs are then made again."""
            key, watched = (name, side), expected
            if key not in (expected or ()):
                usual = key in self.problem.loop.plan(None).places
                watched = None if usual else frozenset([(name, "mean"), (name, "variance")])
            return np.concatenate([part.row(name, side) for part in simulated(watched)])

        parts = simulated(expected)
        cause = next((each for part in parts for each, met in part.causes.items() if met.any()), DIVERGING)
        return self.problem.continued(row), np.concatenate([part.failed for part in parts]), cause

    def blocks(self) -> Iterator[Block]:
        for position, numbers in enumerate(in_blocks(self.numbers)):
            block = self._blocks.get(position) or self.problem.loop.block(self.seed, self.purpose, numbers)
            if (len(self._blocks) + 1) * block.values.size <= KEPT_DRAWS:
                self._blocks[position] = block
            yield block

    def _simulated(self, candidate: TunedLoop, watched: frozenset[Watched] | None) -> list[Runs]:
        return [self.engine.simulate(self.problem.loop, candidate, block, watched=watched) for block in self.blocks()]


@dataclass(frozen=True)
class SteadyScorer:
    """Scores designs as if nothing ever moved: every index is the steady value."""

    problem: Problem
    tuning: Mapping[str, Any]

    def __call__(self, design: Design) -> Score:
        try:
            steady = self.problem.steady(design)
        except SolverError as error:
            return Score(None, HOPELESS, error.reason)
        return self.problem.score(self.problem.at_rest({**self.tuning, **design}, steady), None)
