"""A sweep's table, and its curve of the objective against the option."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sdc.reports import cases, overview, structures
from sdc.reports.blocks import BLUE, GREY, ORANGE, RED, Block, Cell, Figure, Section, Table, Text, series
from sdc.reports.comparability import mixed_releases
from sdc.reports.formatting import (
    MISSING,
    by_subset,
    heading,
    label,
    listed,
    number,
    objective_label,
    objective_name,
    percent,
    signed,
)
from sdc.reports.page import Page, Tile
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DECISIONS = 8  # in the first table and as figures; the last table and the CSV file hold all
MARKERS = {"verified": ("o", BLUE), "solved": ("o", BLUE), "unverified": ("^", ORANGE), "infeasible": ("X", RED)}


@dataclass(frozen=True)
class Point:
    """One value of the option as it was typed, with its result, or else the reason why a solver gave none."""

    text: str
    record: Record | None
    failure: str | None = None

    @property
    def status(self) -> str:
        return self.record.status if self.record else "failed"

    @property
    def weakest_case(self) -> str | None:
        """Of a study with operating cases. If no design serves them all, it is those that conflict."""
        if self.record is None:
            return None
        return listed(self.record.details.get("conflict", ())) or overview.weakest_case(self.record)

    @property
    def design(self) -> Record | None:
        """The result, unless it is only the nearest miss."""
        return None if self.status == "infeasible" else self.record


@dataclass(frozen=True)
class Sweep:
    """The results of one study for several values of an option."""

    study: str
    option: str
    command: str
    points: Sequence[Point]

    @property
    def records(self) -> list[Record]:
        return [point.record for point in self.points if point.record]

    @property
    def sense(self) -> str:
        return self.records[0].details["sense"] if self.records else "cost"

    @property
    def alike(self) -> bool:
        """Whether every value has the same objective, which a sweep of the criterion has not."""
        return len(set(map(objective_label, self.records))) == 1

    @property
    def objective(self) -> str:
        return objective_name(self.records[0]) if self.alike else "objective"

    def frame(self) -> pd.DataFrame:
        """A row for each value, with its status, objective, terms, decisions and achieved shares."""
        rows = []
        for point in self.points:
            row: dict[str, Any] = {"value": point.text, "status": point.status}
            if record := point.record:
                row["objective"] = record.objective
                row |= {"weakest_case": point.weakest_case} if cases.stated(record) else {}
                row |= {f"{self.sense}.{term}": amount for term, amount in record.costs.items()}
                row |= {f"decision.{name}": value for name, value in record.decisions.items()}
                for key in ("achieved", "lower_bound"):
                    row |= {f"{key}.{_column(each)}": each[key] for each in record.limits}
                for key in ("return_period", "return_period_bound"):
                    row |= {f"{key}.{_column(each)}": each[key] for each in record.limits if key in each}
            rows.append(row)
        table = pd.DataFrame(rows)
        values = _numbers(self)
        if values is not None:
            table["value"] = values
        return table if self.option in table else table.rename(columns={"value": self.option})


def _column(limit: Mapping[str, Any]) -> str:
    """A limit's name in the CSV file, such as level.upper, or level.upper[turndown] in an operating case."""
    name = f"{limit['variable']}.{limit['side']}"
    return f"{name}[{limit['case']}]" if "case" in limit else name


def report(sweep: Sweep) -> Page:
    designs = [point.design for point in sweep.points if point.design]
    objectives = [record.objective for record in designs if record.objective is not None and sweep.alike]
    tiles = [Tile("Values with a design", f"{len(designs)} of {len(sweep.points)}")]
    if objectives:
        tiles += [
            Tile(f"{words} {sweep.objective}", number(pick(objectives), 5))
            for words, pick in (("Lowest", min), ("Highest", max))
        ]
    sizes = _sizes(sweep)
    opening: list[Block] = []
    if objectives:
        opening.append(Figure(f"{heading(sweep.objective)} against {sweep.option}", partial(_curve, sweep)))
        if any(len(record.costs) > 1 for record in designs):
            opening.append(Figure("Change in each term", partial(_terms, sweep), "From the first value with a design."))
    opening += [_table(sweep, sizes), *_remarks(sweep)]
    figures = [
        Figure(f"{name} against {sweep.option}", partial(_decision, sweep, name), height=2.4)
        for name in sizes
        if designs and not any(isinstance(record.decisions.get(name), str) for record in designs)
    ]
    sections = [
        Section("Decisions", [*figures, _all_decisions(sweep)] if sweep.records else []),
        Section("Repeat this sweep", [Text(sweep.command, code=True)]),
    ]
    return Page(f"{sweep.study}: sweep of {sweep.option}", f"{len(sweep.points)} values", tiles, opening, sections)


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
    asked = any(overview.tightest(record) for record in sweep.records)
    cased = any(map(cases.stated, sweep.records))
    rows = []
    for point in sweep.points:
        design = point.design
        objective = design.objective if design else None
        change = signed((objective - base) / abs(base), percent) if base and objective is not None else MISSING
        limit = overview.tightest(design) if design else None
        rows.append(
            (
                point.text,
                Cell(point.status, overview.TONES.get(point.status, "bad")),
                number(objective, 5),
                change,
                percent(limit["lower_bound"] if limit else None) if asked else "",
                *[point.weakest_case or MISSING] * cased,
                *(design.decisions.get(name) if design else None for name in sizes),
            )
        )
    columns = [label(next(r for r in sweep.records if name in r.decisions), name) for name in sizes]
    caption = "At least: the lower confidence bound on the share of runs that keep the tightest limit." if asked else ""
    if any(by_subset(limit) for record in sweep.records for limit in record.limits):
        caption += " It is approximate where a limit was too rare to count."
    if any(record.details.get("conflict") for record in sweep.records):
        caption = f"{caption} Where there is no design, the weakest cases are those that conflict.".lstrip()
    first = (sweep.option, "Status", heading(sweep.objective), "Change", "At least", *["Weakest case"] * cased)
    return Table((*first, *columns), rows, caption=caption)


def _all_decisions(sweep: Sweep) -> Table:
    points = [(point.text, point.design) for point in sweep.points if point.design]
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
        texts.append(Text(f"The reports for {sweep.option}={','.join(doubted)} hold warnings.", "quiet"))
    return texts


def _stalled(sweep: Sweep) -> list[str]:
    """The probabilities whose design is over half a per cent worse than one verified for a stricter probability."""
    if not _reliabilities(sweep):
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


def _numbers(sweep: Sweep) -> list[float] | None:
    try:
        values = [float(point.text) for point in sweep.points]
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _reliabilities(sweep: Sweep) -> bool:
    """Whether the option is the probability of some limit."""
    values = _numbers(sweep) or []
    asked = {limit["probability"] for record in sweep.records for limit in record.limits}
    return all(0 < value < 1 for value in values) and len(asked.intersection(values)) > 1


def _axis(sweep: Sweep, axes: "Axes") -> list[tuple[float, Point]]:
    """Lay the option along the x axis, and return the points in its order."""
    values, texts, words = _numbers(sweep), [point.text for point in sweep.points], sweep.option
    places = np.array(values or range(len(texts)), float)
    if _reliabilities(sweep):
        places, words = -np.log10(1 - places), words + " (log scale of the risk)"
    elif values and 0 < 50 * min(values) <= max(values):
        axes.set_xscale("log")
    if not values or words != sweep.option:
        last = -np.inf
        for position in np.argsort(places):  # leave out labels that would touch
            if values and places[position] - last < 0.11 * np.ptp(places):
                texts[position] = ""
            else:
                last = places[position]
        slanted = not values and sum(len(text) + 2 for text in texts) > 50
        axes.set_xticks(places, texts, rotation=30 if slanted else 0, ha="right" if slanted else "center")
    axes.set_xlabel(words)
    return sorted(zip(places.tolist(), sweep.points, strict=True), key=lambda pair: pair[0])


def _line(placed: list[tuple[float, Point]], read: Any) -> tuple[list[float], Any]:
    """A figure of each design, with a gap where there is none."""
    return [x for x, _ in placed], np.array(
        [read(point.design) if point.design else None for _, point in placed], float
    )


def _curve(sweep: Sweep, axes: "Axes") -> None:
    placed = _axis(sweep, axes)
    joined = "-" if _numbers(sweep) else ""
    axes.plot(*_line(placed, lambda record: record.objective), linestyle=joined, color=BLUE)
    if any(_untightened(record) != record.objective for record in sweep.records):
        style = "s--" if joined else "s"
        axes.plot(*_line(placed, _untightened), style, color=GREY, markersize=4, lw=1.1, label="by the index alone")
    for x, point in placed:
        marker, colour = MARKERS.get(point.status, MARKERS["infeasible"])
        if point.design and point.design.objective is not None:
            axes.plot(x, point.design.objective, marker, color=colour, label=point.status)
        else:  # it has no objective worth the name, so it sits on the axis
            axes.plot(
                x, 0, marker, color=colour, label=point.status, transform=axes.get_xaxis_transform(), clip_on=False
            )
            axes.update_datalim([(x, 0)], updatey=False)
    axes.set_ylabel(objective_label(sweep.records[0]))


def _untightened(record: Record) -> float | None:
    rounds = (record.details.get("verification") or {}).get("rounds") or []
    return rounds[0]["objective"] if len(rounds) > 1 else record.objective


def _terms(sweep: Sweep, axes: "Axes") -> None:
    placed = _axis(sweep, axes)
    base = next(point.design for point in sweep.points if point.design)
    for position, (term, amount) in enumerate(base.costs.items()):
        places, values = _line(placed, lambda record, term=term: record.costs.get(term))
        style: dict[str, Any] = series(position) | ({} if _numbers(sweep) else {"linestyle": ""})
        axes.plot(places, values - (amount or 0.0), marker="os^Dv"[position % 5], markersize=4, label=term, **style)
    axes.set_ylabel(f"change in {objective_label(base)}")


def _decision(sweep: Sweep, name: str, axes: "Axes") -> None:
    places, values = _line(_axis(sweep, axes), lambda record: record.decisions.get(name))
    axes.plot(places, values, "o-" if _numbers(sweep) else "o", color=BLUE)
    axes.set_ylabel(label(next(record for record in sweep.records if name in record.decisions), name))
