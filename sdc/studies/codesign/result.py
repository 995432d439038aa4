"""What a co-design's result holds.

With operating cases, `details["cases"]` holds for each what the details of a study without them would, and its tables
have the column `case`. The top level keeps what concerns the whole design.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from sdc.optimize.space import Space
from sdc.simulation.closed_loop import ClosedLoop
from sdc.simulation.statistics.definitions import summary
from sdc.studies import verification
from sdc.studies.codesign import findings, wiring
from sdc.studies.codesign.analysis import borders, explanation, sizing, solves
from sdc.studies.codesign.analysis.recorded import with_records
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.evidence import CasesRound, Simulated
from sdc.studies.codesign.findings import Findings, Job
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session

#: The details of the case with the greatest weight that stand at the top level too.
OF_MAIN_CASE = "controller", "integration", "stability", "statistics"


def outcome(
    cases: CaseSet,
    space: Space,
    searched: Space,
    verified: verification.Verification[Simulated],
    details: Mapping[str, Any],
    session: Session,
) -> Outcome:
    """`searched` is the part of the study's `space` that the last search was free to choose in."""
    final = verified.design
    samples = final.samples
    loops = [each.loop for each in cases.problems] if samples is None else [s.runner.loop for s in samples.samples]
    loop = loops[cases.main]
    given = [name for problem in cases.problems for name in problem.case.steady.space.decisions]
    session.notes += loop.model.undecided(given)
    refinable = samples is not None and _refinable(space, samples)
    if samples is None:
        whole = {"failure": final.failure}
        each_case = [Findings() for _ in loops]
        if session.searches:
            session.notes.append(explanation.unpriced("the design could not be simulated"))
    else:
        jobs = _jobs(cases, space, searched, final.margins, session)
        whole, each_case = findings.analysed(samples, jobs, refinable and not session.settings.tighten, session)
    found = verified.outcome(
        session,
        loop.model,
        space,
        decisions={name: verified.final.evidence.decisions[name] for name in space.decisions},
        refinable=refinable,
        costs=final.costs,
        nominal=final.nominals[cases.main],
        sense=cases.sense,
        details={**details, **whole},
        tables={},
        units=further_units(cases, loop),
    )
    limits: list[Mapping[str, Any]] = []
    for case, own in enumerate(each_case):
        rows = [row for row in found.limits if row.get("case") == cases.names[case]]
        apart = replace(session, warnings=own.warnings, notes=own.notes)
        sample = None if samples is None else samples.samples[case]
        qualified = with_records(replace(found, limits=rows, details=own.details), loops[case], sample, apart)
        own.details = dict(qualified.details)
        limits += qualified.limits
    findings.tell(cases, each_case, session)
    found = replace(found, limits=limits)
    if isinstance(verified.final, CasesRound):
        return _with_cases(found, cases, each_case, verified.final)
    return replace(
        found, details={**found.details, **each_case[0].details}, tables={**each_case[0].tables, **found.tables}
    )


def described_setup(loop: ClosedLoop) -> dict[str, Any]:
    setup = loop.setup
    return {
        "warm_up": float(f"{setup.warm_up * loop.scenario.step:.14g}"),
        "initial": "settled" if setup.settled else dict(setup.states) or None,
        "statistics": {name: summary(statistic) for name, statistic in setup.statistics.items()},
    }


def _jobs(
    cases: CaseSet, space: Space, searched: Space, margins: Sequence[float] | None, session: Session
) -> dict[str | None, Job]:
    """The analyses of the whole design, by their keys in the details."""
    winner = explanation.optimum(margins, searched, session)
    explanation.note_if_no_optimum(winner, space, session)
    jobs: dict[str | None, Job] = {
        None: partial(explanation.explanation, winner),
        "borders": partial(borders.findings, borders.searched(space, margins, session)),
    }
    return jobs | ({"sizing": partial(sizing.findings, searched, margins)} if cases.named else {})


def _refinable(space: Space, samples: CaseSamples) -> bool:
    """Whether anything is decided by an estimate from runs."""
    return bool(space.dimension and (samples.priced() or samples.counts or samples.verdicts))


def further_units(cases: CaseSet, loop: ClosedLoop) -> dict[str, str]:
    """Those of the tuning, the statistics and the decisions that each case takes for itself."""
    units = wiring.tuning_units(loop)
    units |= {name: unit for name, each in loop.setup.statistics.items() if (unit := each.unit(loop.model))}
    plain = loop.model.units | units
    for problem in cases.problems:
        units |= {key: plain[name] for name, key in (problem.case.decisions or {}).items() if name in plain}
    return units


def _with_cases(found: Outcome, cases: CaseSet, each_case: Sequence[Findings], last: CasesRound) -> Outcome:
    """Put each case's findings under its name, and what stands for them all at the top level."""
    final = last.evidence.design
    described = {}
    tables: dict[str, list[pd.DataFrame]] = {}
    for name, own, part, nominal in zip(cases.names, each_case, last.parts, final.nominals, strict=True):
        described[name] = found.details["cases"][name] | own.details
        described[name] |= {"nominal": nominal, "verification": part.account()}
        fresh = {"samples": verification.samples_table(part)} if part.evidence.fresh.size else {}
        for key, table in (own.tables | fresh).items():
            tables.setdefault(key, []).append(_labelled(table, name))
    details = {**found.details, **_over_cases([each.details for each in each_case], cases.main), "cases": described}
    joined = {key: pd.concat(parts, ignore_index=True) for key, parts in tables.items()}
    return replace(found, details=details, tables=joined)


def _labelled(table: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """The table, with the case in a first column. A variable of that name gets a full stop."""
    table = table.rename(columns={"case": "case."})
    return pd.concat([pd.Series(name, table.index, name="case"), table], axis=1)


def _over_cases(details: Sequence[Mapping[str, Any]], main: int) -> dict[str, Any]:
    """The main case's controller, the weakest case's margins and records, and the failed runs of all."""
    found = {key: details[main][key] for key in OF_MAIN_CASE if key in details[main]}
    if "fits" in details[main]:
        found["fits"] = [fit for each in details for fit in each["fits"]]
        found["failed_runs"] = sum(each["failed_runs"] for each in details)
        margins = [each["robustness"] for each in details if each["robustness"]]
        found["robustness"] = max(margins, key=lambda each: each["peak_sensitivity"], default=None)
    if counted := [each["solves"] for each in details if "solves" in each]:
        found["solves"] = solves.over_cases(counted)
    if records := [record for each in details for record in each.get("records", ())]:
        found["records"] = [record for position, record in enumerate(records) if record not in records[:position]]
    if bounds := [each["record_bounds"] for each in details if "record_bounds" in each]:
        found["record_bounds"] = min(bounds, key=lambda each: each["stretches"])
    return found
