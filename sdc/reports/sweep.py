"""A sweep's report: its table, and its curves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from sdc.reports import cases, curves, overview, standings, structures
from sdc.reports.blocks import Block, Cell, Figure, Section, Table, Text
from sdc.reports.comparability import mixed_releases
from sdc.reports.formatting import MISSING, by_subset, heading, label, number, percent, signed
from sdc.reports.page import Page, Tile
from sdc.reports.points import Point, Sweep

__all__ = ["Point", "Sweep", "report"]

MOST_DECISIONS = 8  # in the first table and as figures; the last table and the CSV file hold all


def report(sweep: Sweep, plot: Sequence[str] = (), against: str | None = None) -> Page:
    """The quantities in `plot` come first, each drawn `against` another. Given that alone, the objective is drawn."""
    designs = [point.design for point in sweep.points if point.design]
    sizes = _sizes(sweep)
    asked = [curves.plot(sweep, name, against) for name in plot or ["objective"] * (against is not None)]
    opening: list[Block] = [*asked]
    if sweep.alike and "objective" in sweep.columns:
        title = f"{heading(sweep.objective)} against {sweep.option}"
        opening.append(Figure(title, partial(curves.draw_objective, sweep)))
        if any(len(record.costs) > 1 for record in designs):
            caption = "From the first value with a design."
            opening.append(Figure("Change in each term", partial(curves.draw_terms, sweep), caption))
    opening += [_table(sweep, sizes), *_remarks(sweep)]
    figures = [
        replace(curves.plot(sweep, f"decision.{name}", height=2.4), title=f"{name} against {sweep.option}")
        for name in sizes
        if f"decision.{name}" in sweep.columns and not any(isinstance(r.decisions.get(name), str) for r in designs)
    ]
    titles = [figure.title for figure in asked]
    sections = [
        Section("Trade-offs", [figure for figure in curves.trade_offs(sweep) if figure.title not in titles]),
        Section("Decisions", [*figures, _all_decisions(sweep)] if sweep.records else []),
        Section("Repeat this sweep", [Text(sweep.command, code=True)] if sweep.command else []),
    ]
    title = f"{sweep.study}: sweep of {sweep.option}"
    return Page(title, f"{len(sweep.points)} values", _tiles(sweep), opening, sections)


def _tiles(sweep: Sweep) -> list[Tile]:
    designs = [point for point in sweep.points if point.design]
    doubted = sum(not point.passed for point in designs)
    note = f"{doubted} not shown to keep the limits" if doubted else ""
    count = f"{len(designs)} of {len(sweep.points)}"
    tiles = [Tile("Values with a design", count, note, "warning" if doubted else "plain")]
    objectives = [sweep.read(point, "objective") for point in designs if point.passed and sweep.alike]
    if objectives := [objective for objective in objectives if objective is not None]:
        for words, pick in (("Lowest", min), ("Highest", max)):
            tiles.append(
                Tile(f"{words} {sweep.objective}", number(pick(objectives), 5), "of the others" * bool(doubted))
            )
    return tiles


def _sizes(sweep: Sweep) -> list[str]:
    """The searched decisions, without the tuning where there are others."""
    free = {
        name: r.kind != "codesign" or cases.plain_name(r, name) in (structures.CONTROLLER, *r.details["plant"]["roles"])
        for r in sweep.records
        for name in r.details["ranges"]
    }
    return ([name for name, plant in free.items() if plant] or list(free))[:MOST_DECISIONS]


def _table(sweep: Sweep, sizes: list[str]) -> Table:
    base = next((point.design.objective for point in sweep.points if point.design and sweep.alike), None)
    asked = any(standings.tightest(record) for record in sweep.records)
    cased = any(map(cases.stated, sweep.records))
    rows = []
    for point in sweep.points:
        design = point.design
        objective = design.objective if design else None
        change = signed((objective - base) / abs(base), percent) if base and objective is not None else MISSING
        limit = standings.tightest(design) if design else None
        rows.append(
            (
                point.text,
                Cell(point.verdict, overview.tone(point.record) if point.record else "bad"),
                number(objective, 5),
                change,
                percent(limit["lower_bound"] if limit else None) if asked else "",
                *[point.weakest_case or MISSING] * cased,
                *(design.decisions.get(name) if design else None for name in sizes),
            )
        )
    columns = [label(next(r for r in sweep.records if name in r.decisions), name) for name in sizes]
    caption = (
        "At least: the lower confidence bound on the fraction of runs that keep the tightest limit." if asked else ""
    )
    if any(by_subset(limit) for record in sweep.records for limit in record.limits):
        caption += " It is approximate where a limit was too rare to count."
    if any(record.details.get("conflict") for record in sweep.records):
        caption = f"{caption} Where there is no design, the weakest cases are those that conflict.".lstrip()
    first = (sweep.option, "Status", heading(sweep.objective), "Change", "At least", *["Weakest case"] * cased)
    return Table((*first, *columns), rows, caption=caption)


def _all_decisions(sweep: Sweep) -> Table:
    points = [(p.text if p.good else f"{p.text} ({p.verdict})", p.design) for p in sweep.points if p.design]
    columns = {name: label(record, name) for _, record in points for name in record.decisions}
    rows = [(words, *(record.decisions.get(name) for _, record in points)) for name, words in columns.items()]
    return Table((sweep.option, *(text for text, _ in points)), rows)


def _remarks(sweep: Sweep) -> list[Text]:
    texts = []
    for point in sweep.points:
        if point.record is None:
            texts.append(Text(f"{sweep.option}={point.text}: {point.failure}", "bad"))
            continue
        verdict = overview.verdict(point.record)
        if verdict.tone != "good":
            texts.append(Text(f"{sweep.option}={point.text}: {verdict.text}", verdict.tone))
    if len({frozenset(record.costs) for record in sweep.records if record.costs}) > 1:
        texts.append(Text("Warning: The objective is not the sum of the same terms for every value.", "warning"))
    texts += [Text(f"Warning: {words}", "warning") for words in mixed_releases(sweep.records)]
    if stalled := _stalled(sweep):
        words = f"Warning: A higher {sweep.option} gave a better design than {sweep.option}={','.join(stalled)}"
        texts.append(Text(f"{words}, so the search stopped short there. Raise --candidates.", "warning"))
    if doubted := [point.text for point in sweep.points if point.record and point.record.details["warnings"]]:
        texts.append(Text(f"The reports for {sweep.option}={','.join(doubted)} have warnings.", "quiet"))
    return texts


def _stalled(sweep: Sweep) -> list[str]:
    """The probabilities whose design is over half a per cent worse than one verified for a stricter probability."""
    if not sweep.is_of_probability:
        return []
    sign = 1 if sweep.sense == "cost" else -1
    found = [(p, sign * p.design.objective) for p in sweep.points if p.design and p.design.objective is not None]
    return [
        point.text
        for point, cost in found
        if any(
            other.status == "verified" and float(other.text) > float(point.text) and less < cost - 0.005 * abs(cost)
            for other, less in found
        )
    ]
