"""What a co-design's result holds."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

from sdc.optimize.space import Space
from sdc.simulation.closed_loop import ClosedLoop
from sdc.simulation.statistics.definitions import TimeOutside, summary
from sdc.studies import verification
from sdc.studies.codesign import wiring
from sdc.studies.codesign.analysis import borders, diagnostics, drawn_margins, explanation, slow_modes, start_dependence
from sdc.studies.codesign.analysis.recorded import with_records
from sdc.studies.codesign.analysis.responses import response_tables
from sdc.studies.codesign.analysis.step_responses import step_responses
from sdc.studies.codesign.evidence import Simulated
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.robustness import robustness
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session

Job = Callable[[RunSample, Session], Any]


def outcome(
    problem: Problem,
    space: Space,
    searched: Space,
    verified: verification.Verification[Simulated],
    details: Mapping[str, Any],
    session: Session,
) -> Outcome:
    """`searched` is the part of the study's `space` that the last search was free to choose in."""
    final = verified.design
    loop = problem.loop if final.sample is None else final.sample.runner.loop
    details = dict(details)
    session.notes += loop.model.undecided(space.decisions)
    details["scenario"] = details["scenario"] | _setup(loop)
    tables = {}
    if final.sample is None:
        details["failure"] = final.failure
        if session.searches:
            session.notes.append(explanation.unpriced("the design could not be simulated"))
    else:
        for name in loop.scenario.nominals_outside_support(final.nominal):
            if loop.setup.settled and name in loop.scenario.constants:
                continue
            session.warn(
                f"The nominal value of {name!r}, {final.nominal[name]:g}, lies outside its distribution, so each run "
                "starts with a jump. A distribution gives the value itself, not a deviation: centre it on the nominal."
            )
        by_index = not session.settings.tighten and _refinable(space, final.sample)
        details |= _checks(final.sample, by_index, session)
        winner = explanation.optimum(final.margins, searched, session)
        explanation.note_if_no_optimum(winner, space, session)
        jobs: list[Job] = [
            partial(explanation.explanation, winner),
            diagnostics.replay,
            diagnostics.stability_report,
            response_tables,
            _robustness,
            start_dependence.findings,
            slow_modes.findings,
            partial(borders.findings, borders.searched(space, final.margins, session)),
        ]
        explained, replay, stability, responses, margins, start, drift, edges = _side_by_side(
            jobs, final.sample, session
        )
        details |= explained
        details |= {"replay": replay, "stability": stability, "start_dependence": start}
        details |= {"slow_mode": drift, "borders": edges, "statistics": responses[1], "robustness": margins[0]}
        tables = responses[0] | margins[1]
    found = verified.outcome(
        session,
        loop.model,
        space,
        decisions={name: verified.final.evidence.decisions[name] for name in space.decisions},
        refinable=final.sample is not None and _refinable(space, final.sample),
        costs=final.costs,
        nominal=final.nominal,
        sense=problem.pricing.sense,
        details=details,
        tables=tables,
        units=wiring.tuning_units(loop)
        | {n: unit for n, s in problem.statistics.items() if (unit := s.unit(loop.model))},
    )
    return with_records(found, loop, final.sample, session)


def _refinable(space: Space, sample: RunSample) -> bool:
    """Whether anything is decided by an estimate from runs."""
    return bool(space.dimension and (sample.priced() or sample.runner.problem.estimands()))


def _setup(loop: ClosedLoop) -> dict[str, Any]:
    setup = loop.setup
    return {
        "warm_up": float(f"{setup.warm_up * loop.scenario.step:.14g}"),
        "initial": "settled" if setup.settled else dict(setup.states) or None,
        "statistics": {name: summary(statistic) for name, statistic in setup.statistics.items()},
    }


def _checks(sample: RunSample, by_index: bool, session: Session) -> dict[str, Any]:
    runner = sample.runner
    if failed := int(sample.failed.sum()):
        first, *others = sample.causes()
        words = f"{failed} of {len(sample.failed):,} runs {'failed. Some ' * bool(others)}{first.message}"
        words += "".join(f" Others {cause.message}" for cause in others)
        session.warn(f"{words} They count as breaking every limit, and the costs leave them out.")
    for doubt in runner.engine.doubts(runner.candidate):
        session.warn(doubt)
    session.notes += getattr(runner.candidate.law, "notes", ())
    limited = zip(runner.problem.requirements, sample.limited, strict=True)
    shares = [name for name, each in runner.problem.statistics.items() if isinstance(each, TimeOutside)]  # have no fit
    joint = len(runner.problem.requirements) > len(runner.problem.sides)  # which binds every limit in the runs
    fits = [
        None
        if r.variable in shares or (joint and r.probability is None)
        else diagnostics.fit_quality(r, values, by_index, session)
        for r, values in limited
    ]
    return {
        "controller": wiring.described(runner.loop, runner.candidate.law),
        "failed_runs": failed,
        "fits": [*fits, None] if runner.problem.max_sensitivity else fits,
        "integration": runner.engine.describe(runner.candidate),
    }


def _robustness(sample: RunSample, session: Session) -> tuple[dict[str, Any] | None, dict[str, Any]]:
    runner, problem = sample.runner, sample.runner.problem
    details, tables = robustness(runner.candidate, runner.loop.controller, problem.max_sensitivity, session)
    if details is not None:
        details["over_draws"] = drawn_margins.findings(sample, session)
    if runner.engine.quick:
        tables |= step_responses(runner.loop, runner.candidate, runner.engine)
    return details, tables


def _side_by_side(jobs: Sequence[Job], sample: RunSample, session: Session) -> list[Any]:
    """Share the jobs out among the workers, if those have been started."""
    if session.workers.backend is None or not (session.searches or session.workers.at_hand):
        return [job(sample, session) for job in jobs]
    # The replay is the longest. A worker that finishes before it loads Matplotlib, to draw the report with.
    order = sorted(range(len(jobs)), key=lambda position: jobs[position] is not diagnostics.replay)
    loading = [_load_drawing] * (session.settings.out is not None and session.workers.at_hand)
    done = session.map("Checking the design", partial(_alone, sample), [*(jobs[i] for i in order), *loading])
    answers = []
    for answer, warnings, notes, timing in (done[order.index(position)] for position in range(len(jobs))):
        answers.append(answer)
        for text in warnings:
            session.warn(text)
        session.notes += notes
        session.timing |= {name: session.timing.get(name, 0.0) + seconds for name, seconds in timing.items()}
    return answers


def _load_drawing(*_: Any) -> None:
    with suppress(Exception):  # the report will meet the same error, after the result is stored
        import_module("sdc.reports.drawing")


def _alone(sample: RunSample, job: Job) -> tuple[Any, list[str], list[str], dict[str, float]]:
    session = Session()
    return job(sample, session), session.warnings, session.notes, session.timing
