"""Trying a study on a few designs before the search: for the scales of its limits, its engine and its work."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from sdc.arrays import Array
from sdc.errors import InputError, SolverError
from sdc.optimize.multistart import spanning_points
from sdc.optimize.space import Design, Space
from sdc.simulation.closed_loop import TunedLoop
from sdc.simulation.engines import work
from sdc.simulation.engines.base import Engine, Use
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.engines.work import Work
from sdc.simulation.run_setup import WEIGHTLESS
from sdc.simulation.statistics.definitions import LEAST_SHARE, TimeOutside
from sdc.simulation.workspace import BLOCK
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.scoring import Scorer
from sdc.studies.objective import UndefinedCostError
from sdc.studies.session import Session
from sdc.uncertainty.samplers import unit_points

PROBES = 64

#: A design with its steady state.
Probe = tuple[Design, Array]


def spread_designs(space: Space, session: Session) -> list[Design]:
    """The middle of the space, and a Latin hypercube over it."""
    points = unit_points("latin", PROBES if space.dimension else 1, space.dimension, session.rng("probes"))
    points[0] = 0.5
    return list(map(space.design, points))


def probes(problem: Problem, designs: Sequence[Design]) -> list[Probe]:
    """A case's part of those designs that have a steady state in it."""
    found = []
    failed = []
    for design in map(problem.case.own_design, designs):
        try:
            found += [] if design in failed else [(design, problem.steady(design))]
        except SolverError:
            failed.append(design)
    return found


def check_steady_state(problem: Problem, space: Space) -> None:
    """Refuse a case that has had no steady state at any probe, unless it has one at the corners or some more."""
    if probes(problem, [space.design(point) for point in spanning_points(PROBES, space.dimension)]):
        return
    try:
        problem.steady(problem.case.own_design(space.design(np.full(space.dimension, 0.5))))
    except SolverError as error:
        raise InputError(
            f"The case {problem.case.name!r} has no steady state at any design that was tried. In the middle of the "
            f"ranges: {error} Otherwise, correct the case's values or widen the ranges."
        ) from None


def scaled(problem: Problem, tried: Sequence[Probe], session: Session) -> Problem:
    """Give each limit a scale that no unit or datum changes: its median distance from the probes' steady values.

    Where the steady state sits on the limit, it is the distance of the runs' extremes instead. For a share of time it
    is the share that is allowed.
    """
    nominals, distances = [problem.nominal(design, steady) for design, steady in tried], {}
    for name, statistic in problem.statistics.items():
        values = [nominal[statistic.variable] for nominal in nominals]
        for nominal, value in zip(nominals, values, strict=True):
            nominal[name] = statistic.at_rest(value)
        if isinstance(statistic, TimeOutside):
            distances[name] = min(_distance(values, end) or 0.0 for end in statistic.band if np.isfinite(end))
    requirements = []
    for each in problem.requirements:
        if each.variable in distances:
            each = replace(each, scale=min(each.limit, 1 - each.limit) or LEAST_SHARE)
        scale = each.scale or _distance([nominal[each.variable] for nominal in nominals], each.limit)
        for _, candidate in islice(_stable(problem, tried), 0 if scale else 1):
            loop = problem.loop
            block = loop.block(session.settings.seed, "search", range(min(problem.runs, BLOCK)))
            runs = engine_named(session.settings.engine).simulate(loop, candidate, block)
            extremes = [runs.row(each.variable, side)[~runs.failed] for side in ("upper", "lower")]
            scale = _distance(np.concatenate(extremes).tolist(), each.limit)
        requirements.append(replace(each, scale=scale))
    return replace(problem, requirements=tuple(requirements), distances=distances)


def search_engine(problem: Problem, tried: Sequence[Probe], priced: bool, session: Session) -> Engine:
    """The integration that ranks candidates truly.

    Weights that fail on every probe are refused here, and so are such costs in a case that is `priced`.
    """
    settings = session.settings
    engine = engine_named(settings.engine)
    if not engine.quick:
        return engine
    session.progress.stage("Compiling and checking the integration")
    first, probed, undefined, weightless = None, 0, list[InputError](), list[InputError]()
    for design, candidate in islice(_stable(problem, sorted(tried, key=lambda probe: problem.breach(probe[1]))), 8):
        loop = problem.loop
        block = loop.block(settings.seed, "search", range(min(problem.runs, BLOCK)))
        found = engine.calibrated(loop, candidate, block, Use.SEARCH, problem.watched)
        try:
            row, failed = Scorer(problem, settings.seed, found, range(block.runs)).simulate(design, candidate)
            if not failed.any():
                if priced:
                    problem.pricing.amounts(problem.indices(design, candidate.point.steady, row))
                return found
        except UndefinedCostError as error:
            undefined.append(error)
        except SolverError as error:
            weightless += [InputError(str(error))] * (error.reason == WEIGHTLESS)
        first, probed = first or found, probed + 1
    if refusals := undefined or weightless * (len(weightless) == probed):
        raise refusals[-1]
    return first or engine


def typical_work(problem: Problem, tried: Sequence[Probe], session: Session, engine: Engine | None = None) -> Work:
    """The work at the middle of the space, or else at the first probe whose loop is stable.

    Without an `engine` it is that before any calibration, which takes no runs.
    """
    for design, candidate in _stable(problem, tried):
        loop = problem.loop
        return problem.work(
            design, candidate, engine or engine_named(session.settings.engine).prepared(loop, candidate)
        )
    return work.of_unbuilt(problem.loop)


def _distance(values: Sequence[float], limit: float) -> float | None:
    """The median of the distances that are more than round-off."""
    distances = [abs(value - limit) for value in values if abs(value - limit) > 1e-9 * abs(limit)]
    return float(np.median(distances)) if distances else None


def _stable(problem: Problem, tried: Sequence[Probe]) -> Iterator[tuple[Design, TunedLoop]]:
    for design, steady in tried:
        with suppress(SolverError):
            yield design, problem.candidate(design, steady)
