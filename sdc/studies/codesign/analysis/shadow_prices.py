"""Shadow prices: the Lagrange multipliers of a co-design's limits, as what one unit more of each bound would save.

By the envelope theorem that needs no second search, only the gradients of the cost and the limits at the design. They
are central differences in each continuous decision, with the discrete ones held. Each quantile's comes from the fresh
runs that lie at it, and each average's from the first ones. Estimates come as [replicate], for a jackknife.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.optimize.decisions import Range
from sdc.optimize.multipliers import QuadraticModel
from sdc.optimize.space import Design
from sdc.simulation.scenario import Trajectories
from sdc.simulation.statistics.definitions import TimeOutside
from sdc.studies.codesign.analysis import quantile_gradients
from sdc.studies.codesign.analysis.quantile_gradients import GROUPS, Window, kept_runs, standard_error
from sdc.studies.codesign.analysis.sources import rows_of
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.problem import TOUCHING
from sdc.studies.codesign.robustness import peak_sensitivity
from sdc.studies.codesign.scoring import in_blocks
from sdc.studies.codesign.values import Estimand, RunValues, by_sample
from sdc.studies.limits import JOINT

#: A difference is a tenth of the way to a range's nearer end, within these shares of the range.
STEPS = 1e-4, 0.01
TRUNCATION = 0.005  # the relative error of such a difference, which no jackknife sees
#: A limit gets a gradient within the first of these margins, and within the second if that is cheap.
NEAR, FAR = 0.02, 0.5
FEWEST_BEYOND = 10  # runs, for a quantile that a lower probability is priced by
SIDES = "lower", "upper"


class UnpricedError(Exception):
    """A design has no multipliers. The message says why, as a clause."""


@dataclass(frozen=True, eq=False)
class Winner:
    """A design with the `margins` that its search saw, for the constraints of all cases, and its free `ranges`.

    `by_index` says that the index chose it, on the search's runs.
    """

    margins: Sequence[float]
    ranges: Mapping[str, Range]
    by_index: bool


@dataclass(frozen=True, eq=False)
class _Surroundings:
    """One case's values, and the margins of its limits at these positions, for designs near the sample's.

    `bulk` are the runs for whatever has none of the `windows`.
    """

    sample: RunSample
    by_index: bool
    positions: Sequence[int]
    windows: Mapping[Estimand, Window]
    bulk: Array

    @cached_property
    def numbers(self) -> Array:
        return np.unique(np.concatenate([self.bulk, *(each.numbers for each in self.windows.values())]))

    @cached_property
    def _drawn(self) -> list[tuple[Trajectories, int]]:
        runner = self.sample.runner
        blocks = in_blocks(self.numbers.tolist())
        return [(runner.loop.scenario.draw(runner.seed, runner.purpose, b), len(b)) for b in blocks]

    @cached_property
    def _here(self) -> RunSample:
        return replace(self.sample, rows=self.sample.rows[:, self.numbers], failed=self.sample.failed[self.numbers])

    @cached_property
    def _whole(self) -> RunValues:
        return self.sample.values()

    def at(self, design: Design | None) -> list[tuple[RunValues, list[float]]]:
        """For each replicate. Raises SolverError for a design that fails."""
        near = self._here if design is None else self._simulated(replace(self.sample.runner, design=design))
        if near.failed.sum() > len(near) / 2:
            raise SolverError("Most runs fail.")
        return self._judged(near)

    def _simulated(self, runner: Runner) -> RunSample:
        rows = np.hstack([np.empty((len(runner.watched), 0)), *(rows_of(runner, *each) for each in self._drawn)])
        return RunSample(runner, rows, np.isnan(rows).any(axis=0))

    def _judged(self, near: RunSample) -> list[tuple[RunValues, list[float]]]:
        runner, problem = near.runner, near.runner.problem
        moved = {
            each: window.value + window.change(near.row(*each[:2])[np.searchsorted(self.numbers, window.numbers)])
            for each, window in self.windows.items()
        }
        bulk, nominal, needs = np.searchsorted(self.numbers, self.bulk), runner.nominal, problem.requirements
        last = [1 - (problem.max_sensitivity or 0) / _peak(runner)] if len(needs) in self.positions else []
        found = []
        for replicate, kept in enumerate(kept_runs(len(bulk))):
            runs = bulk[kept & ~near.failed[bulk]]

            def estimate(estimand: Estimand, replicate: int = replicate, runs: Array = runs) -> float:
                if estimand in moved:
                    return float(moved[estimand][replicate])
                after, before = (by_sample(_taken(each, runs))(estimand) for each in (near, self._here))
                return self._whole.of(estimand) + after - before

            values = RunValues(nominal, estimate, problem.statistics)
            if self.by_index:
                values = problem.indices(runner.design, runner.candidate.point.steady, _taken(near, runs))
            margins = [needs[i].margin(values.ranking(needs[i])) for i in self.positions if i < len(needs)]
            found.append((values, [*margins, *last]))
        return found


def shadow_prices(found: CaseSamples, optimum: Winner, seconds: float) -> dict[str, list[dict[str, Any]]]:
    """The binding `limits` and decisions' `bounds`, in about so many `seconds` a case.

    Raises UnpricedError if it cannot.
    """
    for need, margin in zip(found.cases.constraints, optimum.margins, strict=False):
        if need.rare and margin > -TOUCHING and not optimum.by_index:
            raise UnpricedError(
                f"{need} binds, and is broken too rarely for the runs to price it. A sweep shows what it costs"
            )
    spans = found.cases.spans
    around = [
        _surroundings(sample, priced, replace(optimum, margins=optimum.margins[span]), seconds / sample.runner.seconds)
        for sample, priced, span in zip(found.samples, found.priced_by_case, spans, strict=True)
    ]
    if any(0 < len(each.bulk) < GROUPS for each in around):
        raise UnpricedError(f"their errors need {GROUPS} runs that do not fail. Raise runs=")
    if (differences := _differences(partial(_at, found.cases, around), found.design, optimum.ranges)) is None:
        raise UnpricedError("in the runs that would give their gradients, most fail or the cost is undefined")
    rows = [(case, own) for case, each in enumerate(around) for own in each.positions]
    positions = [spans[case].start + own for case, own in rows]
    gradients, curvatures, room = differences
    count, identity = len(positions), np.eye(len(optimum.ranges))
    margins = np.concatenate([np.minimum([optimum.margins[i] for i in positions], 0.0), -room.ravel()])
    models = [
        QuadraticModel(margins, np.vstack([first, -identity, identity]), np.vstack([second, *[0 * identity] * 2]))
        for first, second in zip(gradients, curvatures, strict=True)
    ]
    model, multipliers = models[0], np.array([each.multipliers for each in models])
    unfinished = model.stiffer().multipliers - model.multipliers  # where the search stopped short of the optimum
    doubt = np.linalg.norm([standard_error(multipliers), unfinished, TRUNCATION * model.multipliers], axis=0)
    if not np.isfinite(doubt).all():
        raise UnpricedError("the gradients of the cost and the limits at this design fit no finite multipliers")
    ends = [{"decision": name, "side": side} for side in SIDES for name in optimum.ranges]
    labels: list[dict[str, Any]] = [*({"limit": position} for position in positions), *ends]

    limits: list[dict[int, dict[str, Any]]] = [{} for _ in around]  # for each case, by its own positions
    for row, (case, position) in enumerate(rows):
        if model.multipliers[row] <= 0 and margins[row] < -TOUCHING:
            continue
        sample = found.samples[case]
        rate, price = _rate(sample, position), model.multipliers[row]
        entry = {"price": price * rate, "error": doubt[row] * rate}
        other, after = model.takeover(row) if price > 0 else (None, math.inf)
        if other is not None and after < FAR:
            entry["until"] = labels[other] | {"after": after / rate}
        if price > 0 and (eased := _lower_probability(sample, position, optimum.by_index)):
            probability, shift, error = eased
            saving = model.saving(row, shift)
            error = saving * math.hypot(error, doubt[row] / price)
            entry["lower_probability"] = {"probability": probability, "saving": saving, "error": error}
        limits[case][position] = entry
    for own, sample in zip(limits, found.samples, strict=True):
        problem = sample.runner.problem
        if len(problem.requirements) > len(problem.sides) and len(problem.sides) in own:
            _share_joint_price(own, sample)

    bounds = []
    for row, end in enumerate(ends, count):
        decision, place = optimum.ranges[end["decision"]], float(end["side"] == "upper")
        on_it = abs(decision.position(found.design[end["decision"]]) - place) < TOUCHING
        if on_it and model.multipliers[row] > 0:
            width = decision.derivative(place)
            bounds.append(end | {"price": model.multipliers[row] / width, "error": doubt[row] / width})
    priced = [{"limit": span.start + i} | own[i] for span, own in zip(spans, limits, strict=True) for i in sorted(own)]
    return {"limits": priced, "bounds": bounds}


def _at(cases: CaseSet, around: Sequence[_Surroundings], design: Design | None) -> Array | None:
    """As [replicate, cost and margins], at the winner itself for None. None for a design that fails."""
    designs = [None] * len(cases) if design is None else cases.own_designs(design)
    with suppress(SolverError, InputError, KeyError):  # the last: a cost's `if` reads a row that is not watched
        table = []
        for replicate in zip(*(each.at(own) for each, own in zip(around, designs, strict=True)), strict=True):
            cost = cases.sign * sum(cases.amounts([values for values, _ in replicate]).values())
            table.append([cost, *(margin for _, margins in replicate for margin in margins)])
        if np.isfinite(table).all():
            return np.array(table)
    return None


def _surroundings(sample: RunSample, priced: Sequence[Estimand], optimum: Winner, runs: float) -> _Surroundings:
    """The `optimum` has this case's margins alone."""
    problem, needs = sample.runner.problem, sample.runner.problem.requirements
    affordable = runs / (2 * len(optimum.ranges))
    cheap = affordable > 4 * quantile_gradients.FEWEST * (len(needs) + len(priced))
    nominal = [position for position, need in enumerate(needs) if need.probability is None]
    positions = [i for i, margin in enumerate(optimum.margins) if margin > -(FAR if cheap or i in nominal else NEAR)]
    positions = [i for i in positions if optimum.by_index or i not in problem.rare]
    quantiles: dict[Estimand, float | None] = {each: None for each in priced if each.quantile}
    for position, need in enumerate(needs):
        if position in positions and need.probability is not None:
            estimand = Estimand(need.variable, need.side, need.probability)
            quantiles[estimand] = need.limit if optimum.margins[position] > -TOUCHING else None
    averaged = any(not each.quantile for each in priced)
    if optimum.by_index:
        size = min(problem.runs, max(int(affordable), 2 * quantile_gradients.FEWEST))
        runner = replace(sample.runner, purpose="search")
        stretch = np.hstack([runner(block)[0] for block in in_blocks(range(size))])
        sample = RunSample(runner, stretch[: len(runner.watched)], stretch[-1] > 0)
        return _Surroundings(sample, optimum.by_index, positions, {}, np.flatnonzero(~sample.failed))
    size = quantile_gradients.window_size(affordable / max(len(quantiles) + averaged, 1))
    windows = {each: quantile_gradients.window(sample, each, size, value) for each, value in quantiles.items()}
    return _Surroundings(
        sample, optimum.by_index, positions, windows, np.flatnonzero(~sample.failed)[: size * averaged]
    )


def _differences(
    at: Callable[[Design | None], Array | None], design: Design, ranges: Mapping[str, Range]
) -> tuple[Array, Array, Array] | None:
    """First and second derivatives as [replicate, cost and margins, decision], and the room as [side, decision].

    A decision has no room on a side where the design fails.
    """
    if (here := at(None)) is None:
        return None
    first, second = np.zeros((2, GROUPS + 1, here.shape[1], len(ranges)))
    room = np.zeros((2, len(ranges)))
    for axis, (name, decision) in enumerate(ranges.items()):
        position = decision.position(design[name])
        step, slopes = float(np.clip(0.1 * min(position, 1 - position), *STEPS)), []
        for side, (move, space) in enumerate([(-step, position), (step, 1 - position)]):
            there = at(design | {name: decision.value(position + move)}) if space >= step else None
            room[side, axis] = 0.0 if there is None else space
            slopes += [] if there is None else [(there - here) / move]
        if slopes:
            first[:, :, axis], second[:, :, axis] = np.mean(slopes, axis=0), (slopes[-1] - slopes[0]) / step
    return first, second, room


def _rate(sample: RunSample, position: int) -> float:
    """By how much one unit of a limit's bound eases its margin."""
    needs = sample.runner.problem.requirements
    if position == len(needs):
        return 1 / _peak(sample.runner)
    return abs(needs[position].margin(1.0, target=0.0))


def _lower_probability(sample: RunSample, position: int, by_index: bool) -> tuple[float, float, float] | None:
    """The probability that allows twice the violations, by how much it eases the margin, and that relative error."""
    problem = sample.runner.problem
    need = problem.requirements[position] if position < len(problem.requirements) else None
    if need is None or (need.probability or 0) < 0.6:
        return None
    tail = 1 - (need.probability or 0)
    if (beyond := tail * len(sample)) < FEWEST_BEYOND:
        return None
    lower, values = round(1 - 2 * tail, 12), sample.indices() if by_index else sample.values()
    shift = need.margin(values.ranking(need), values.ranking(need, lower))
    if isinstance(problem.statistics.get(need.variable), TimeOutside) and values.ranking(need, lower) < 0:
        return None  # a share of time does not fall in proportion once most runs have none
    return lower, max(shift, 0.0), math.sqrt(1 / (2 * beyond)) / math.log(2)  # as in an exponential tail


def _share_joint_price(limits: dict[int, dict[str, Any]], sample: RunSample) -> None:
    """Easing a limit also eases the joint one, in those of its critical runs in which this limit is the worst."""
    problem = sample.runner.problem
    joint, need = limits[len(problem.sides)], problem.requirements[-1]
    estimand = Estimand(JOINT, "upper", need.probability or 0.5)
    window = quantile_gradients.window(sample, estimand, quantile_gradients.MOST, 0.0)
    excesses = [each.margin(sample.row(each.variable, each.side)[window.numbers]) for each in problem.sides]  # type: ignore[arg-type]
    for position in np.unique(worst := np.argmax(excesses, axis=0)).tolist():
        share, rate = window.weights @ (worst == position), _rate(sample, position)
        entry = limits.setdefault(position, {"price": 0.0, "error": 0.0})
        errors = joint["error"] * share[0] * rate, joint["price"] * float(standard_error(share)) * rate
        entry["price"] += joint["price"] * max(share[0], 0.0) * rate
        entry["error"] = math.hypot(entry["error"], *errors)


def _peak(runner: Runner) -> float:
    return peak_sensitivity(runner.candidate)


def _taken(sample: RunSample, runs: Array) -> Any:
    row = sample.row
    return lambda name, side: row(name, side)[runs]
