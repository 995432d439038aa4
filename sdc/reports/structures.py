"""The control structures of a race: their ranking, how sure each difference is, and each one's best design."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from sdc.reports.blocks import BLUE, INK, ORANGE, Block, Cell, Figure, Section, Table, Text
from sdc.reports.formatting import (
    MISSING,
    amount,
    heading,
    listed,
    number,
    objective_label,
    objective_name,
    percent,
    signed,
)
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Row = Mapping[str, Any]

#: The decision among the structures.
CONTROLLER = "controller"
MOST_DRAWN = 12
MOST_COLUMNS = 4  # of designs in one table
#: The stages after which a better design may well be left to find.
ROUGH = ("index", "refining")


def ranked(record: Record) -> list[Row]:
    """The alternatives, with the winner first. A result without a race has none."""
    return list((record.details.get("structures") or {}).get("alternatives", ()))


def highlights(record: Record) -> list[Text | Table]:
    """The ranking, and what it says of the winner's nearest rival."""
    rows = ranked(record)
    if len(rows) < 2:
        return []
    return [_ranking(record, rows), *_verdict(record, rows)]


def section(record: Record) -> Section:
    rows = ranked(record)
    if len(rows) < 2:
        return Section("Control structures", [])
    words = (
        "All alternatives met the same disturbances, and the same noise on a sensor that they share. The rest of this "
        "report is of the chosen one. The others are shown as they stood when they were dropped, so their terms do "
        "not add up exactly to the ranking's figures. To verify one, fix the decision 'controller' at its name."
    )
    blocks: list[Block] = [Text(words)]
    if len(compared := [row for row in rows if row["difference"] is not None][:MOST_DRAWN]) > 1:
        caption = f"With {_confidence(record)} intervals. An open mark is a structure that was dropped early."
        height = 1.3 + 0.3 * len(compared)
        blocks.append(Figure("Difference from the chosen structure", partial(_draw, record, compared), caption, height))
    effort = [(row["controller"], row["stage"], f"{row['runs']:,}", f"{row['candidates']:,}") for row in rows]
    blocks.append(Table(("Controller", "Last stage", "Runs", "Candidates"), effort))
    designed = [row for row in rows if row["decisions"]]
    for first in range(0, len(designed), MOST_COLUMNS):
        blocks.append(_designs(record, designed[first : first + MOST_COLUMNS]))
    return Section("Control structures", blocks)


def _ranking(record: Record, rows: Sequence[Row]) -> Table:
    chosen = Cell("chosen", "good") if record.status in ("verified", "solved") else Cell(record.status, "warning")
    shown = [
        (
            row["controller"],
            number(row["objective"], 5),
            "" if row is rows[0] else MISSING if row["difference"] is None else signed(row["difference"], _rounded),
            "" if row is rows[0] else _interval(row),
            chosen if row is rows[0] else Cell(row["dropped"] + " *" * _is_rough(row), "quiet"),
        )
        for row in rows
    ]
    sentences = []
    if any(row["difference"] is not None for row in rows[1:]):
        sentences.append(
            "Differences are from the first row, on the same runs. An interval covers the sampling error, but not the "
            "chance that a search missed a better design."
        )
    if record.status == "infeasible":
        sentences.append("The first came nearest to the limits. Once those are relaxed, another may well be better.")
    if any(map(_is_rough, rows[1:])):
        sentences.append("* Dropped early, so a full search may find a better design for it.")
    columns = (
        "Controller",
        heading(objective_label(record)),
        "Difference",
        f"{_confidence(record)} interval",
        "Outcome",
    )
    return Table(columns, shown, caption=" ".join(sentences))


def _verdict(record: Record, rows: Sequence[Row]) -> list[Text]:
    """Whether the winner is surely better than the next, and at what price of the sensors that would change."""
    winner = rows[0]
    rivals = [row for row in rows[1:] if row["difference"] is not None and row["stage"] != "verification"]
    if not rivals:
        return []
    rival = rivals[0]
    names = f"{winner['controller']!r} and {rival['controller']!r}"
    lead = _lead(record, rival)
    known = rival["difference_low"] is not None
    if lead <= 0 or (known and rival["difference_low"] <= 0 <= rival["difference_high"]):
        return [Text(f"These runs cannot tell {names} apart in {objective_name(record)}.", "warning")]
    money = partial(amount, symbol=record.details.get("unit") or "", digits=3)
    words = f"{winner['controller']!r} beats {rival['controller']!r} by {money(lead)}"
    words += f" ({percent(lead / abs(rival['objective']), 1)})" if rival["objective"] else ""
    words += "." if known else ", which has no interval."
    differing = next((row for row in rivals if row["sensors"] != winner["sensors"]), None)
    sentences = [words, _break_even(record, winner, differing) if differing else "", _held_by_ranges(rival)]
    if early := list(dict.fromkeys(repr(row["controller"]) for row in (rival, differing) if row and _is_rough(row))):
        sentences.append(f"These figures favour the winner, since the search for {listed(early)} ended early.")
    return [Text(" ".join(filter(None, sentences)))]


def _break_even(record: Record, winner: Row, rival: Row) -> str:
    """The price of the extra sensors at which two structures tie. It is no worth of those alone, if more differs."""
    money = partial(amount, symbol=record.details.get("unit") or "", digits=3)
    lead = _lead(record, rival)
    extra = winner["sensors"] - rival["sensors"]
    name = repr(rival["controller"])
    if extra > 0:
        return (
            f"Its sensors cost {money(extra)} more than those of {name}, and the two structures would break even if "
            f"that were {money(extra + lead)}."
        )
    words = f"The sensors of {name} cost {money(-extra)} more than its own, and "
    if lead < -extra:
        return f"{words}the two structures would break even if that were {money(-extra - lead)}."
    return f"{words}it would win even if they cost no more."


def _held_by_ranges(rival: Row) -> str:
    if not rival.get("at_range_ends"):
        return ""
    return (
        f"The design for {rival['controller']!r} is at an end of the range of {listed(rival['at_range_ends'])}, so it "
        "may do better with more room."
    )


def _lead(record: Record, rival: Row) -> float:
    """By how much the winner is better."""
    return rival["difference"] * (1 if record.details["sense"] == "cost" else -1)


def _is_rough(row: Row) -> bool:
    return row["stage"] in ROUGH


def _confidence(record: Record) -> str:
    return percent(record.details["structures"]["confidence"])


def _rounded(value: float) -> str:
    return number(value, 3)


def _interval(row: Row) -> str:
    if row["difference_low"] is None:
        return MISSING
    ends = dict.fromkeys(signed(row[end], _rounded) for end in ("difference_low", "difference_high"))
    return " to ".join(ends)


def _designs(record: Record, rows: Sequence[Row]) -> Table:
    decisions = dict.fromkeys(name for row in rows for name in row["decisions"] if name != CONTROLLER)
    terms = dict.fromkeys(term for row in rows for term in row["costs"])
    money = record.details.get("unit") or ""
    lines: list[Sequence[str | float | Cell | None]] = []
    for name in decisions:
        symbols = {row["units"].get(name, "") for row in rows if name in row["decisions"]}
        lines.append((name, symbols.pop() if len(symbols) == 1 else "", *(row["decisions"].get(name) for row in rows)))
    for term in terms:
        lines.append(
            (f"{record.details['sense']}: {term}", money, *(number(row["costs"].get(term), 5) for row in rows))
        )
    verdicts = (
        "no" if row["objective"] is None or row["stage"] == "verification" else "in its design runs" for row in rows
    )
    shown = [record.status if row["dropped"] is None else verdict for row, verdict in zip(rows, verdicts, strict=True)]
    return Table(("Design", "Unit", *(row["controller"] for row in rows)), [*lines, ("keeps the limits", "", *shown)])


def _draw(record: Record, rows: Sequence[Row], axes: "Axes") -> None:
    for place, row in enumerate(rows):
        colour = ORANGE if place else BLUE
        if row["difference_low"] is not None:
            axes.plot([row["difference_low"], row["difference_high"]], [place, place], color=colour, linewidth=2)
        axes.plot(row["difference"], place, "o", color=colour, markerfacecolor="white" if _is_rough(row) else colour)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_yticks(range(len(rows)), [row["controller"] for row in rows])
    axes.set(xlabel=f"difference in {objective_label(record)}", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(False, axis="y")
