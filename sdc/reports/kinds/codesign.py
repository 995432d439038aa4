"""A co-design's closed loop: its responses, how hard its actuators work, its stability and its checks."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sdc.reports import (
    case_figures,
    cases,
    control,
    design_tables,
    distributions,
    explanation,
    loop_table,
    merging,
    rare,
    responses,
    standings,
    statistics,
    structures,
)
from sdc.reports.blocks import BLUE, GREY, ORANGE, Block, Cell, Figure, Section, Table, Text
from sdc.reports.formatting import listed, number, percent, quantity, unit
from sdc.storage.record import Record
from sdc.uncertainty.records import account

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHOD = "Method and checks"


def highlights(record: Record) -> list[Text | Table]:
    """Any race, what binds, how well the loop is controlled, and the sizes of a sequential design."""
    blocks = [*structures.highlights(record), *explanation.highlights(record)]
    if not cases.stated(record):  # the table of the cases has these rows
        blocks.append(loop_table.table(record))
    if sizing := record.details.get("sequential"):
        sizes = listed(f"{name} {quantity(record, name, value)}" for name, value in sizing["decisions"].items())
        blocks.append(Text(f"Sized at its steady state first: {sizes}. Only the tuning was searched after that."))
    if counted := control.solves(record):
        blocks.append(Text(counted))
    return blocks


def sections(record: Record) -> list[Section]:
    if each_case := cases.apart(record):
        return _sections_of_cases(record, each_case)
    return [
        rare.section(record),
        structures.section(record),
        explanation.section(record),
        Section("Closed loop", [statistics.table(record), *_performance(record), *responses.envelopes(record)]),
        *_with_tuning(record, control.sections(record)),
        Section("Scenario", _scenario(record)),
        Section(METHOD, [*_checks(record), *distributions.fits(record)], folded=True),
    ]


def _sections_of_cases(record: Record, each_case: Mapping[str, Record]) -> list[Section]:
    """The same sections, with tables for all cases. Where figures cannot be overlaid, the weakest case's are drawn."""

    def merged(blocks: Callable[[Record], list[Block]], drawn: str | None = None) -> list[Block]:
        by_case = {case: blocks(view) for case, view in each_case.items()}
        return merging.merged(by_case, lambda figure, case: case == drawn)

    tables = merged(lambda view: [statistics.table(view), *_performance(view)])
    checks = [*merged(_checks, _least_stable_case(record)), *merged(distributions.fits, standings.weakest_case(record))]
    return [
        rare.section(record),
        structures.section(record),
        explanation.section(record),
        Section("Closed loop", [*tables, *case_figures.over_time(record, each_case)]),
        Section("Worst runs", case_figures.worst_runs(record, each_case)),
        *_with_tuning(record, _control_of_cases(record, each_case)),
        Section("Scenario", merged(_scenario)),
        Section(METHOD, checks, folded=True),
    ]


def _with_tuning(record: Record, of_control: list[Section]) -> list[Section]:
    """The first section gains the fixed tuning that the summary leaves out, unless its table of loops has that."""
    if not of_control or (record.details.get("controller") or {}).get("loops"):
        return of_control
    rows = [(name, record.decisions[name], unit(record, name)) for name in design_tables.fixed_tuning(record)]
    first, *others = of_control
    blocks = [*first.blocks, Table(("Fixed tuning", "Value", "Unit"), rows)] if rows else first.blocks
    return [Section(first.title, blocks), *others]


def _control_of_cases(record: Record, each_case: Mapping[str, Record]) -> list[Section]:
    by_title: dict[str, dict[str, Any]] = {}
    for case, view in each_case.items():
        for section in control.sections(view):
            by_title.setdefault(section.title, {})[case] = section.blocks
    overlays = {
        "Robustness": case_figures.sensitivity(record, each_case),
        "Step responses": case_figures.setpoint_steps(record, control.MOST_STEPS),
    }
    weakest = standings.least_robust_case(record) or cases.main(record)
    sections = []
    for title, by_case in by_title.items():
        blocks = merging.merged(by_case, lambda figure, case: case == weakest)
        words = [block for block in blocks if not isinstance(block, Figure)]
        figures = [block for block in blocks if isinstance(block, Figure)]
        sections.append(Section(title, [*words, *overlays.get(title, ()), *figures]))
    return sections


def _least_stable_case(record: Record) -> str | None:
    radii = {case: own["stability"]["radius"] for case, own in cases.stated(record).items() if own.get("stability")}
    return max(radii, key=radii.__getitem__, default=None)


def _means(record: Record) -> Any:
    return record.tables["performance"].mean() if "performance" in record.tables else None


def _performance(record: Record) -> list[Block]:
    if (means := _means(record)) is None:
        return []
    controller, time = record.details["controller"], record.details["plant"]["time_unit"] or "time"
    outputs = [
        (name, unit(record, name), means[f"iae.{name}"], means[f"variance.{name}"] ** 0.5)
        for name in controller["outputs"]
    ]
    inputs = [
        (
            name,
            unit(record, name),
            means[f"travel.{name}"],
            *(percent(means[f"{what}.{name}"], 1) for what in ("saturated", "rate_limited")),
        )
        for name in controller["inputs"]
    ]
    words = (
        f"Tables and bands describe {len(record.tables['performance']):,} runs, which are the same for every design "
        "under this scenario. A worst run is the one that came nearest to its limit, or went furthest beyond it."
    )
    return [
        Text(words),
        Table(
            ("Controlled", "Unit", "IAE", "Standard deviation"),
            outputs,
            caption=f"IAE: the integral of the absolute error over a run after any warm-up, in unit × {time}.",
        ),
        Table(
            ("Actuator", "Unit", "Travel", "Saturated", "At rate limit"),
            inputs,
            caption="Travel: the sum of a run's moves. The percentages are of the time.",
        ),
    ]


def _radius(stability: dict[str, Any]) -> str:
    """With enough digits to tell it from 1."""
    return number(
        stability["radius"], int(np.clip(2 - np.floor(np.log10(abs(1 - stability["radius"]) + 1e-13)), 4, 14))
    )


def _checks(record: Record) -> list[Block]:
    details, stability = record.details, record.details.get("stability")
    if not details.get("controller"):
        return []
    rows: list[tuple[str, str | Cell]] = []
    if stability:
        rows += [
            ("Spectral radius", _radius(stability)),
            ("Neutral modes", str(stability["neutral_modes"])),
            (
                "Rank of the gain",
                f"{stability['gain_rank']}, with {(n := len(details['controller']['inputs']))} input{'s' * (n != 1)}",
            ),
            ("Lyapunov test", stability["lyapunov"]["message"]),
        ]
    if "replay" in details:  # of several cases, only the main one is replayed
        rows.append(("do-mpc replay", _replay(details)))
    rows.append(("Integration", _integration(details["integration"])))
    rows.append(("Failed runs", Cell(f"{n:,}", "warning") if (n := details["failed_runs"]) else "none"))
    if not stability:
        return [Table(("Check", "Finding"), rows)]
    caption = "For the linearised closed loop in discrete time. Modes inside the unit circle decay."
    blocks: list[Block] = [
        Figure("Eigenvalues", partial(_eigenvalues, stability), caption),
        Table(("Check", "Finding"), rows),
    ]
    inputs, outputs = details["controller"]["inputs"], details["controller"]["outputs"]
    for key, title in (("gain", "Steady-state gain"), ("rga", "Relative gain array")):
        if stability[key] is not None and inputs:
            matrix = [(name, *row) for name, row in zip(outputs, stability[key], strict=True)]
            blocks.append(Table(("", *inputs), matrix, title))
    return blocks


def _replay(details: dict[str, Any]) -> str | Cell:
    replay = details.get("replay") or {}
    if replay.get("deviation") is not None:
        deviation = number(replay["deviation"], 2)
        start = {"nominal": " from the nominal steady state", "settled": ", both with the compiled controller"}
        span = f"Over {replay['samples']} samples{start.get(replay.get('start', ''), '')}"
        which = f", in {listed(replay['variables'])}" if "variables" in replay else ""
        return f"{span}, the engines differ by at most {deviation} of a variable's size{which}."
    return Cell("failed", "warning") if replay.get("samples") else "Not needed: the study ran on that engine."


def _integration(integration: dict[str, Any]) -> str:
    words = [str(integration["method"])]
    if integration["substeps"]:
        words.append(f"{integration['substeps']} substep{'s' * (integration['substeps'] > 1)}")
    if integration["error"]:
        words.append(f"estimated relative error {number(integration['error'], 2)}")
    return ", ".join(words)


def _eigenvalues(stability: dict[str, Any], axes: "Axes") -> None:
    values = np.array([complex(*pair) for pair in stability["eigenvalues"]])
    neutral, others = np.split(values[np.argsort(np.abs(values - 1))], [stability["neutral_modes"]])
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 121))
    axes.plot(circle.real, circle.imag, color=GREY, linewidth=1, label="unit circle")
    axes.plot(others.real, others.imag, "x", color=BLUE, markersize=6, markeredgewidth=1.4, label="mode")
    if len(neutral):
        axes.plot(neutral.real, neutral.imag, "o", color=ORANGE, fillstyle="none", markersize=10, label="neutral mode")
    axes.set(xlabel="real part", ylabel="imaginary part")
    axes.set_aspect("equal", "datalim")


def _effort(record: Record) -> list[tuple[str, str]]:
    plan = record.details.get("plan")
    if plan is None:
        return [("Runs for each candidate", str(record.details["scenario"]["runs"]))]
    rows = [("Budget", f"{plan['budget']:,g} processor seconds"), ("Runs for each candidate", str(plan["search_runs"]))]
    pooled = f", and {count} subset simulations" if (count := plan.get("design_replicates")) else ""
    return [*rows, ("Design sample", f"{plan['design_runs']:,} runs{pooled}")] if plan["design_runs"] else rows


def _scenario(record: Record) -> list[Block]:
    scenario, span = record.details["scenario"], partial(statistics.span, record)
    warm_up = statistics.warm_up(record)
    rows = [
        ("One run", f"{span(scenario['duration'])}, read every {span(scenario['step'])}"),
        ("Start", statistics.start(record)),
        ("Warm-up", f"the first {span(warm_up)}, which limits and costs leave out" if warm_up else "none"),
        *_effort(record),
        ("Engine", scenario["engine"]),
    ]
    blocks: list[Block] = [Table(("Setting", "Value"), rows)]
    return blocks + [Text(account.text(summary), code=True) for summary in record.details.get("records") or ()]
