"""The analyses of a final design. Some concern the whole of it, and the others are made for each of its cases."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import Any

import pandas as pd

from sdc.simulation.statistics.definitions import TimeOutside
from sdc.studies.codesign import wiring
from sdc.studies.codesign.analysis import (
    diagnostics,
    drawn_margins,
    installed,
    rare_limits,
    slow_modes,
    solves,
    start_dependence,
)
from sdc.studies.codesign.analysis.responses import response_tables
from sdc.studies.codesign.analysis.step_responses import step_responses
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.monte_carlo import Runner, RunSample
from sdc.studies.codesign.operating_case import of_case
from sdc.studies.codesign.robustness import robustness
from sdc.studies.session import Session
from sdc.studies.warning_codes import Code

Job = Callable[[CaseSamples, Session], Any]
#: A job on one case returns a part of its details, and some of its tables.
Part = tuple[dict[str, Any], dict[str, pd.DataFrame]]
CaseJob = Callable[[RunSample, Session], Part]
#: What any job returns, with its warnings and its notes.
Answer = tuple[Any, dict[str, Code], list[str]]


@dataclass
class Findings:
    """What a result holds of one case, or of the whole. Positions of limits count within it."""

    details: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    warnings: dict[str, Code] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def analysed(
    samples: CaseSamples, whole: Mapping[str | None, Job], by_index: bool, session: Session
) -> tuple[dict[str, Any], list[Findings]]:
    """The details from the jobs on the `whole`, by their keys or else as they come, and each case's findings."""
    own: list[CaseJob] = [
        partial(_checks, by_index),
        _stability,
        _responses,
        _robustness,
        _start_dependence,
        _slow_mode,
        _rare_limits,
        _solves,
    ]
    each_case = [(case, job) for job in own for case in range(len(samples.cases))]
    jobs: list[Job] = [_replay, *whole.values(), *(partial(_in_case, job, case) for case, job in each_case)]
    done = _side_by_side(jobs, samples, session)
    details: dict[str, Any] = {}
    for key, (answer, warnings, notes) in zip(["replay", *whole], done, strict=False):
        details |= answer if key is None else {key: answer}
        session.warnings |= warnings
        session.notes += notes
    found = [Findings() for _ in samples.samples]
    for (case, _), ((part, tables), warnings, notes) in zip(each_case, done[1 + len(whole) :], strict=True):
        found[case].details |= part
        found[case].tables |= tables
        found[case].warnings |= warnings
        found[case].notes += notes
    return details, found


def tell(cases: CaseSet, found: Sequence[Findings], session: Session) -> None:
    """Pass on the cases' remarks, each with its case's name unless all cases have it."""

    def named(remarks: Sequence[Collection[str]]) -> dict[str, str]:
        """Each remark as it is told, with its own text."""
        counts = Counter(text for own in remarks for text in set(own))
        pairs = ((name, text) for name, own in zip(cases.names, remarks, strict=True) for text in own)
        return {text if counts[text] == len(cases) else of_case(name, text): text for name, text in pairs}

    codes = {text: code for each in found for text, code in each.warnings.items()}
    for told, text in named([each.warnings for each in found]).items():
        session.warn(codes[text], told)
    session.notes += named([each.notes for each in found])


def _in_case(job: CaseJob, case: int, samples: CaseSamples, session: Session) -> Part:
    return job(samples.alone(case), session)


def _replay(samples: CaseSamples, session: Session) -> dict[str, Any]:
    return diagnostics.replay(samples.samples[samples.cases.main], session)


def _stability(sample: RunSample, session: Session) -> Part:
    return {"stability": diagnostics.stability_report(sample, session)}, {}


def _responses(sample: RunSample, session: Session) -> Part:
    tables, statistics = response_tables(sample, session)
    return {"statistics": statistics}, tables


def _start_dependence(sample: RunSample, session: Session) -> Part:
    return {"start_dependence": start_dependence.findings(sample, session)}, {}


def _slow_mode(sample: RunSample, session: Session) -> Part:
    return {"slow_mode": slow_modes.findings(sample, session)}, {}


def _rare_limits(sample: RunSample, session: Session) -> Part:
    return {}, rare_limits.findings(sample, session)


def _solves(sample: RunSample, session: Session) -> Part:
    found = solves.findings(sample, session)
    return {} if found is None else {"solves": found}, {}


def _checks(by_index: bool, sample: RunSample, session: Session) -> Part:
    runner = sample.runner
    _warn_of_nominals(runner, session)
    if failed := int(sample.failed.sum()):
        first, *others = sample.causes()
        words = f"{failed} of {len(sample.failed):,} runs {'failed. Some ' * bool(others)}{first.message}"
        words += "".join(f" Others {cause.message}" for cause in others)
        session.warn("failed-runs", f"{words} They count as breaking every limit, and the costs leave them out.")
    for doubt in runner.engine.doubts(runner.candidate):
        session.warn("integration", doubt)
    session.notes += getattr(runner.candidate.law, "notes", ())
    limited = zip(runner.problem.requirements, sample.limited, strict=True)
    shares = [name for name, each in runner.problem.statistics.items() if isinstance(each, TimeOutside)]  # have no fit
    joint = len(runner.problem.requirements) > len(runner.problem.sides)  # which binds every limit in the runs
    fits = [
        None
        if r.variable in shares or r.rare or (joint and r.probability is None)
        else diagnostics.fit_quality(r, values, by_index, session)
        for r, values in limited
    ]
    controller = wiring.described(runner.loop, runner.candidate.law, runner.candidate.point)
    return {
        "controller": controller | installed.findings(runner.loop, runner.candidate, session),
        "failed_runs": failed,
        "fits": [*fits, None] if runner.problem.max_sensitivity else fits,
        "integration": runner.engine.describe(runner.candidate),
    }, {}


def _warn_of_nominals(runner: Runner, session: Session) -> None:
    """A distribution gives the value itself, so the runs take no notice of a nominal value that lies off its centre."""
    scenario = runner.loop.scenario
    nominal = runner.nominal
    stated = [name for name in scenario.nominals_outside_support(nominal, 0.25) if name in runner.problem.case.values]
    for name in stated:
        session.warn(
            "off-centre",
            f"Its runs draw {name!r} from a distribution that is not centred on the case's value of {nominal[name]:g}, "
            "which then sets the steady state alone. Give the Case its own uncertainty= for it.",
        )
    for name in scenario.nominals_outside_support(nominal):
        if name not in stated and not (runner.loop.setup.settled and name in scenario.constants):
            session.warn(
                "off-centre",
                f"The nominal value of {name!r}, {nominal[name]:g}, lies outside its distribution, so each run "
                "starts with a jump. A distribution gives the value itself, not a deviation: centre it on the nominal.",
            )


def _robustness(sample: RunSample, session: Session) -> Part:
    runner, problem = sample.runner, sample.runner.problem
    details, tables = robustness(runner.candidate, runner.loop.controller, problem.max_sensitivity, session)
    if details is not None:
        details["over_draws"] = drawn_margins.findings(sample, session)
    if runner.engine.quick:
        tables |= step_responses(runner.loop, runner.candidate, runner.engine)
    return {"robustness": details}, tables


def _side_by_side(jobs: Sequence[Job], samples: CaseSamples, session: Session) -> list[Answer]:
    """Each job's answer, warnings and notes. The workers share them out, if those have been started."""
    if session.workers.backend is None or not (session.searches or session.workers.at_hand):
        return [_apart(job, samples, replace(session, warnings={}, notes=[])) for job in jobs]
    # The first, the replay, is the longest. A worker that finishes before it loads Matplotlib, to draw the report with.
    loading = [_load_drawing] * (session.settings.out is not None and session.workers.at_hand)
    done = session.map("Checking the design", partial(_on_worker, samples), [*jobs, *loading])
    for _, timing in done:
        session.timing |= {name: session.timing.get(name, 0.0) + seconds for name, seconds in timing.items()}
    return [answer for answer, _ in done[: len(jobs)]]


def _load_drawing(*_: Any) -> None:
    with suppress(Exception):  # the report will meet the same error, after the result is stored
        import_module("sdc.reports.drawing")


def _apart(job: Job, samples: CaseSamples, session: Session) -> Answer:
    return job(samples, session), session.warnings, session.notes


def _on_worker(samples: CaseSamples, job: Job) -> tuple[Answer, dict[str, float]]:
    session = Session()
    return _apart(job, samples, session), session.timing
