"""Why a co-design is this big: the shadow prices of its limits, and the sources of uncertainty in each."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from sdc.reports import cases
from sdc.reports.blocks import Block, Cell, Section, Table, Text
from sdc.reports.formatting import (
    JOINT,
    MISSING,
    amount,
    limit_text,
    listed,
    number,
    objective_name,
    percent,
    quantity,
    unit,
    with_unit,
)
from sdc.storage.record import Record

Entry = Mapping[str, Any]
#: The standard errors by which a figure must differ from zero to be shown, and from the next to outrank it.
SURE, APART = 3.0, 2.0
SMALLEST = 0.005  # a share that is worth a row
KINDS = {"setpoint": "set point of {}", "sensor": "noise in the reading of {}", "events": "events in {}"}


def highlights(record: Record) -> list[Table]:
    """A row for each limit that has a price, or else for the nearest one."""
    ranked = {each["limit"]: each for each in record.details.get("sources") or ()}
    prices = {each["limit"]: each for each in _prices(record, "limits") if _resolved(each, "price", "error")}
    binding = [each["limit"] for each in _prices(record, "limits")]
    shown = list(prices) or list(ranked)[:1]
    rows = []
    for position in shown:
        limit = record.limits[position]
        priced = position in prices and limit["variable"] != JOINT
        saving = _saving(record, prices[position], limit["variable"], _back_off(record, limit)) if priced else ""
        leaders = _leaders(ranked[position]) if position in ranked else ""
        rows += [(limit_text(record, limit), saving, leaders)] if saving or leaders else []
    sizes = record.details["plant"]["roles"]  # a tuning spans decades, so a price for one unit of it would mislead
    bounds = [each for each in _prices(record, "bounds") if cases.plain_name(record, each["decision"]) in sizes]
    bounds = [each for each in bounds if _resolved(each, "price", "error")]
    for each in bounds:
        span = record.details["ranges"][each["decision"]]
        rows.append((_bound(each), _saving(record, each, each["decision"], span["high"] - span["low"]), ""))
    first = "What binds" if bounds or set(shown) & set(binding) else "Tightest limit"
    sentences = []
    if any(saving for _, saving, _ in rows):
        sentences.append("These are shadow prices, which hold for small changes.")
    if any(leaders for _, _, leaders in rows):
        sentences.append("The back-off is the room that uncertainty takes between the steady state and the limit.")
    columns = first, f"Relaxing it {_gains(record)}", "Its back-off is due to"
    return [Table(columns, rows, caption=" ".join(sentences))] if rows else []


def _saving(record: Record, price: Entry, name: str, room: float) -> str:
    """A price for one unit, or for a power of ten below that if a unit is not a small part of the `room`."""
    step = min(10.0 ** math.floor(math.log10(room / 3)), 1.0) if room > 0 else 1.0
    money = f"{_rounded(price['price'] * step, 3)} {record.details.get('unit') or ''}".strip()
    if step == 1:
        return f"{money} per {unit(record, name) or 'unit'}"
    return f"{money} per {amount(step, unit(record, name))}"


def _back_off(record: Record, limit: Entry) -> float:
    """From the steady value to the limit. For a variable that has none, or rests on its limit, the limit's own size."""
    nominal = cases.stated(record)[limit["case"]]["nominal"] if limit.get("case") else record.nominal
    distance = abs(limit["limit"] - (nominal.get(limit["variable"]) or 0.0))
    return distance if distance > 1e-6 * abs(limit["limit"]) else abs(limit["limit"])


def section(record: Record) -> Section:
    blocks = _price_blocks(record)
    tables = [block for each in record.details.get("sources") or () for block in _source_blocks(record, each)]
    words = (
        "The back-off is the distance from the steady state to the variable's quantile. Each source's part is what it "
        "contributes to that, so 10 % less variation in the source removes a tenth of its part. Sources that the runs "
        "cannot put in order have the same rank. The first-order Sobol index is the fraction of the variance between "
        "runs that the source explains alone. A dash means that it is not significant, was not estimated, or belongs "
        "to a signal, which is the same in every run. ± is a standard error."
    )
    return Section("Why the plant is this big", [*blocks, *([Text(words), *tables] if tables else [])])


def ranks(sources: Sequence[Entry]) -> list[tuple[int, Entry]]:
    """The sources whose part is more than noise, the greatest first, with equal ranks where they cannot be ordered."""
    size = sum(abs(each["part"] or 0.0) for each in sources)
    shown = [s for s in sources if _resolved(s, "part", "part_error") and abs(s["part"]) >= SMALLEST * size]
    found: list[tuple[int, Entry]] = []
    for place, source in enumerate(shown, 1):
        if found:
            rank = found[-1][0]
            first = shown[rank - 1]
            # The parts have a nearly fixed sum, so their errors are opposed, and add up in a difference.
            if first["part"] - source["part"] <= APART * (first["part_error"] + source["part_error"]) + 1e-6 * size:
                place = rank
        found.append((place, source))
    return found


def _prices(record: Record, what: str) -> list[Entry]:
    return (record.details.get("shadow_prices") or {}).get(what, [])


def _resolved(entry: Entry, figure: str, error: str) -> bool:
    return entry[figure] is not None and entry[error] is not None and abs(entry[figure]) > SURE * entry[error]


def _gains(record: Record) -> str:
    return "saves" if record.details["sense"] == "cost" else "gains"


def _name(source: Entry) -> str:
    if source["kind"] == "record" and (columns := len(source["name"].split(", "))) > 1:
        return f"the record of {columns} variables"
    return KINDS.get(source["kind"], "{}").format(source["name"])


def _leaders(entry: Entry) -> str:
    leading = [each for _, each in ranks(entry["sources"]) if (each["share"] or 0) >= 0.1][:3]
    return listed(f"{_name(each)} ({100 * each['share']:.0f} %)" for each in leading)


def _rounded(value: float, digits: int) -> str:
    """With no more digits than these, also in a large number."""
    return number(float(f"{value:.{digits}g}"), digits)


def _measured(value: float, error: float) -> str:
    """With its standard error, unless that is below the last digit."""
    return _rounded(value, 3) + (f" ± {_rounded(error, 2)}" if error > 5e-4 * abs(value) else "")


def _share(share: float, error: float) -> str:
    return f"{round(100 * share)}" + (f" ± {round(100 * error)}" if error >= 0.005 else "") + " %"


def _price(entry: Entry, figure: str = "price") -> Cell:
    if not entry[figure] and not entry["error"]:
        return Cell("0")
    if _resolved(entry, figure, "error"):
        return Cell(_measured(entry[figure], entry["error"]))
    return Cell(f"below {_rounded(entry[figure] + SURE * entry['error'], 2)}", "quiet")


def _bound(entry: Entry) -> str:
    return f"the {entry['side']} end of {entry['decision']}"


def _price_blocks(record: Record) -> list[Block]:
    if "shadow_prices" not in record.details:
        return []
    if record.details["shadow_prices"] is None:
        words = (
            "There are no shadow prices: they need a feasible design that was optimised over at least one continuous "
            "decision."
        )
        noted = any(note.startswith("There are no shadow prices") for note in record.details["notes"])
        return [Text(words, "quiet")] if record.details.get("sources") and not noted else []
    rows: list[Any] = []
    for entry in _prices(record, "limits"):
        limit, until, lower = record.limits[entry["limit"]], entry.get("until"), entry.get("lower_probability")
        name, reach = limit["variable"], ""
        if until:
            other = limit_text(record, record.limits[until["limit"]]) if "limit" in until else _bound(until)
            reach = f"{amount(until['after'], unit(record, name), 2)}, then {other} binds"
        eased = Cell(f"{_price(lower, 'saving').text} at {percent(lower['probability'], 8)}") if lower else ""
        price = "" if name == JOINT else _price(entry)
        rows.append((limit_text(record, limit), price, unit(record, name) or "unit" * bool(price), reach, eased))
    if not any(entry["price"] for entry in _prices(record, "limits")):
        rows.clear()
    rows += [
        (_bound(entry), _price(entry), unit(record, entry["decision"]) or "unit", "", "")
        for entry in _prices(record, "bounds")
        if _resolved(entry, "price", "error")
    ]
    if not rows:
        return [Text(f"No limit binds the continuous decisions, so relaxing one a little {_gains(record)} nothing.")]
    caption = (
        f"A shadow price, or Lagrange multiplier, is what the {objective_name(record)} improves by for each unit that "
        "a bound is relaxed. It is a slope at this design, with whole numbers and choices as they are. The lower "
        "probability allows twice as many violations."
    )
    money = record.details.get("unit")
    columns = "Binding", with_unit("Shadow price", money), "Per", "Holds for", with_unit("A lower probability", money)
    return [Table(columns, rows, caption=caption)]


def _source_blocks(record: Record, entry: Entry) -> list[Block]:
    limit, ranked = record.limits[entry["limit"]], ranks(entry["sources"])
    price = next((each for each in _prices(record, "limits") if each["limit"] == entry["limit"]), None)
    worth = price["price"] if price and _resolved(price, "price", "error") else None
    places = [rank for rank, _ in ranked]
    listing = [(f"{'=' * (places.count(rank) > 1)}{rank}", source) for rank, source in ranked]
    rest = [each for each in entry["sources"] if not any(each is source for _, source in ranked)]
    varying = sorted((each for each in rest if _index(each) != MISSING), key=lambda each: -each["sobol"])
    rows: list[Any] = []
    for rank, source in listing:
        share = source["share"]
        rows.append(
            (
                f"{rank}. {_name(source)}",
                "" if limit["variable"] == JOINT else _measured(source["part"], source["part_error"]),
                "" if share is None else Cell(_share(share, source["share_error"]), share=min(max(share, 0.0), 1.0)),
                _rounded(0.1 * worth * source["part"], 2) if worth else "",
                _index(source),
            )
        )
    rows += [(_name(source), Cell("not significant", "quiet"), "", "", _index(source)) for source in varying]
    small = listed(_name(each) for each in rest if not any(each is source for source in varying))
    title = f"Sources in {limit_text(record, limit)}"
    if not rows:
        return [Text(f"{title}: none has a significant part.", "quiet")]
    caption = f"From {entry['runs']} runs near {quantity(record, limit['variable'], entry['value'])}."
    caption += f" Below {percent(SMALLEST)}, or not significant: {small}." * bool(small)
    columns = (
        "Source",
        with_unit("Part", unit(record, limit["variable"])),
        "Of total",
        with_unit(f"10 % less {_gains(record)}", record.details.get("unit")),
        "Sobol index",
    )
    return [Table(columns, rows, title, caption)]


def _index(source: Entry) -> str:
    sure = _resolved(source, "sobol", "sobol_error") and source["sobol"] >= SMALLEST
    return _share(source["sobol"], source["sobol_error"]) if sure else MISSING
