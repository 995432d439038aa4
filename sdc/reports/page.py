"""Reports as single HTML files that need no network."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import groupby
from os import PathLike
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from sdc.errors import InputError
from sdc.files import write_atomically
from sdc.reports import (
    case_figures,
    case_tables,
    cases,
    distributions,
    history,
    kinds,
    overview,
    rare,
    records,
    standings,
    uncertainty,
)
from sdc.reports.blocks import Block, Figure, Section, Table, Text, Tone
from sdc.reports.formatting import asked, heading, in_case, number, objective_label, proven
from sdc.reports.layout import grid
from sdc.reports.summary import summary_blocks
from sdc.storage.record import Record

NARROW = 5  # columns of a table that can stand beside another block
MOST_FIGURES = 12  # of one section, which keeps the page of a large plant small and quick


@dataclass(frozen=True)
class Tile:
    """One headline figure."""

    label: str
    value: str
    note: str = ""
    tone: Tone = "plain"


@dataclass(frozen=True)
class Page:
    """`opening` is the first screen, below the tiles."""

    title: str
    subtitle: str
    tiles: Sequence[Tile]
    opening: Sequence[Block]
    sections: Sequence[Section]

    @property
    def figures(self) -> dict[str, Figure]:
        """All figures by title. A repeated title gets a number."""
        found: dict[str, Figure] = {}
        for block in (*self.opening, *(block for section in self.sections for block in section.blocks)):
            if isinstance(block, Figure):
                found[f"{block.title} ({len(found) + 1})" if block.title in found else block.title] = block
        return found


def report(record: Record) -> Page:
    """The parts that every kind of study has, around those of its own."""
    if each_case := cases.apart(record):
        limits = Section("Limits", case_figures.limits(record, each_case))
        nominal = Section("Nominal values", case_tables.nominal(record, each_case), folded=True)
    else:
        limits = distributions.section(record)
        nominal = history.nominal(record)
    sections = [
        uncertainty.section(record),
        limits,
        *kinds.sections(record),
        history.verification(record),
        history.search(record),
        nominal,
        history.provenance(record),
    ]
    subtitle = f"{record.details['plant']['name']} · {record.kind} study · seed {record.seed}"
    return Page(record.study, subtitle, _tiles(record), summary_blocks(record), sections)


def write_report(record: Record, path: Path, mapper: Callable[..., Iterable[Any]] = map) -> None:
    """Write a result's report."""
    write_atomically(path, render(report(record), mapper)[0])


def render(page: Page, mapper: Callable[..., Iterable[Any]] = map) -> tuple[bytes, list[str]]:
    """A page's HTML, and a line for each figure that failed. The page says the same in that figure's place.

    `mapper` is a `map` that may draw the figures on other processes.
    """
    groups = (page.opening, *(section.blocks for section in page.sections))
    picture, failures = _pictures(groups, mapper)
    html = _templates().get_template("page.html").render(page=page, picture=picture)
    return html.encode(errors="replace"), failures


def save(page: Page, path: str | PathLike[str]) -> None:
    """Write a page for a caller in Python, who is warned of any figure that is missing from it."""
    if not isinstance(path, str | PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"A report is written to a file that ends in .html, not to {path}.")
    html, failures = render(page)
    try:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(Path(path), html)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Fix that, or choose another place.") from None
    for failure in failures:
        warnings.warn(failure, stacklevel=3)


def draw_all(page: Page) -> dict[str, Any]:
    """A page's figures by title, as Matplotlib figures."""
    from sdc.reports.drawing import canvas

    return {title: canvas(figure) for title, figure in page.figures.items()}


def _pictures(
    groups: Iterable[Sequence[Block]], mapper: Callable[..., Iterable[Any]] = map
) -> tuple[Callable[[Figure], Markup], list[str]]:
    """What gives a template each figure that is shown, and a line for each that failed."""
    figures = [block for blocks in groups for _, row in _rows(blocks) for block in row if isinstance(block, Figure)]
    drawn = list(mapper(partial(_drawn, figures), range(len(figures))))
    pictures = {
        id(figure): Markup(svg) if svg else Markup('<p class="warning">{}</p>').format(failure)
        for figure, (svg, failure) in zip(figures, drawn, strict=True)
    }
    return lambda figure: pictures[id(figure)], [failure for _, failure in drawn if failure]


def _drawn(figures: Sequence[Figure], position: int) -> tuple[str, str]:
    """A figure's SVG, or else why there is none."""
    from sdc.reports.drawing import svg

    try:
        return svg(figures[position]), ""
    except Exception as error:  # one picture must not cost the reader the others
        return "", f"The figure {figures[position].title!r} could not be drawn: {error!r}"


def fragment(title: str, blocks: Sequence[Block]) -> str:
    """Blocks for a notebook, which brings its own style. Figures are part of the text."""
    picture, _ = _pictures([blocks])
    return _templates().get_template("fragment.html").render(title=title, blocks=blocks, picture=picture, inline=True)


def _tiles(record: Record) -> list[Tile]:
    tiles = [Tile("Status", record.status.capitalize(), records.proviso(record), overview.tone(record))]
    if record.objective is not None:
        tiles.append(Tile(heading(objective_label(record)), number(record.objective, 5)))
    if record.limits:
        held = sum(standings.standing(limit).tone == "good" for limit in record.limits)
        count = len(cases.stated(record))
        tiles.append(Tile("Limits that hold", f"{held} of {len(record.limits)}", f"over {count} cases" * (count > 1)))
    bounded = [limit for limit in record.limits if limit.get("record_bound") is not None]
    if bounded:
        weakest = (records.unproven(record) or [max(bounded, key=standings.urgency)])[0]
        tiles.append(Tile("The records prove", records.bound_text(weakest), _note(weakest), overview.tone(record)))
    elif records.drawn(record) != "replayed" and (closest := standings.tightest(record)):
        if closest.get("return_period_bound"):
            note = f"{in_case(closest['variable'], closest.get('case'))}; {rare.asked(record, closest)} asked"
            tiles.append(Tile("Return period", f"≥ {rare.period(record, closest['return_period_bound'])}", note))
        else:
            tiles.append(Tile("Tightest limit kept", f"≥ {proven(closest)}", _note(closest)))
    if warned := record.details["warnings"]:
        codes = ", ".join(dict.fromkeys(record.details.get("warning_codes", ())))
        tiles.append(Tile("Warnings", str(len(warned)), codes, "warning"))
    return tiles


def _note(limit: Mapping[str, Any]) -> str:
    return f"{in_case(limit['variable'], limit.get('case'))}; {asked(limit)} asked"


def _rows(blocks: Sequence[Block]) -> list[tuple[bool, list[Block]]]:
    """Runs of blocks, each marked with whether its members may stand two abreast."""

    def narrow(block: Block) -> bool:
        return isinstance(block, Figure) or (isinstance(block, Table) and len(block.columns) <= NARROW)

    shown = [block for block in blocks if not isinstance(block, Table) or block.rows]
    figures = [block for block in shown if isinstance(block, Figure)]
    drawn = [figure for figure in figures if not figure.aside][:MOST_FIGURES]
    if surplus := [figure for figure in figures if figure not in drawn]:
        titles = "; ".join(_titles(surplus))
        shown = [block for block in shown if block not in surplus]
        shown.append(Text(f"Left out, to keep this page small: {titles}.", "quiet"))
    return [(paired, list(run)) for paired, run in groupby(shown, narrow)]


def _titles(figures: Sequence[Figure]) -> list[str]:
    """Their titles, with one name for several of a family."""
    families: dict[str | int, list[Figure]] = {}
    for position, figure in enumerate(figures):
        families.setdefault(figure.family or position, []).append(figure)
    return [group[0].family if len(group) > 1 else group[0].title for group in families.values()]


@cache
def _templates() -> Environment:
    loader = PackageLoader("sdc.reports")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    templates.globals.update(grid=grid, rows=_rows)
    templates.filters["unbroken"] = lambda text: text.replace(" %", "\N{NO-BREAK SPACE}%")
    templates.tests["text"] = lambda block: isinstance(block, Text)
    templates.tests["table"] = lambda block: isinstance(block, Table)
    return templates
