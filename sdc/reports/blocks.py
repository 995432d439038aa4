"""What a report is built from. Blocks hold plain text and data; the page and the terminal each show them their way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Tone = Literal["plain", "good", "warning", "bad", "quiet"]

# Okabe and Ito's colours, which colour-blind readers tell apart. The red is darker than theirs, to stand off orange.
BLUE, ORANGE, GREEN, PURPLE, SKY, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#b2182b"
INK, GREY = "#1c2733", "#8793a0"
#: For series, in this order. RED is kept for limits.
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, INK)
#: Give each series a line style too, so that it survives a printer without colour.
DASHES = ("-", "--", "-.", ":")


def series(position: int) -> dict[str, Any]:
    """The colour and line style of the series at this position, as keywords for a plot."""
    return {"color": COLOURS[position % len(COLOURS)], "linestyle": DASHES[position % len(DASHES)]}


@dataclass(frozen=True)
class Text:
    """A paragraph. `code` keeps it as typed, as a command must be."""

    text: str
    tone: Tone = "plain"
    code: bool = False


@dataclass(frozen=True)
class Cell:
    """A table's entry with a tone. On the page, a `position` from 0 to 1 adds a gauge, and a `share` a bar."""

    text: str
    tone: Tone = "plain"
    position: float | None = None
    share: float | None = None


@dataclass(frozen=True)
class Table:
    """Rows of text, numbers, None and Cells. Numbers are formatted, and their columns aligned, when it is shown."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | Cell | None]]
    title: str = ""
    caption: str = ""


@dataclass(frozen=True)
class Figure:
    """One plot, which `draw(axes)` fills only when it is shown. Figures stand two abreast, or singly on a phone.

    `title` names it in `Result.figures()`, so it must be unique in its report. Style, tick labels and a legend of
    all labelled artists are added afterwards. Text is never read as mathematics. `height` is in inches. The page
    only names a figure that is set `aside`, and names those of one `family` together.
    """

    title: str
    draw: Callable[["Axes"], object]
    caption: str = ""
    height: float = 3.0
    aside: bool = False
    family: str = ""


Block = Text | Table | Figure


@dataclass(frozen=True)
class Section:
    """A heading with its blocks. A section without blocks is left out, and a `folded` one opens on a click."""

    title: str
    blocks: Sequence[Block]
    folded: bool = False
