"""The result of any study."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from sdc.reports import overview, page, terminal
from sdc.storage import folder as folders
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Record):
    """What a study found. Its attributes are the fields of result.json, with `tables` and `folder`.

    Printed, it gives the summary of `sdc run`, and a notebook shows the same as tables. `tables` maps names to
    pandas DataFrames: "decisions", "costs", "limits", and those of its kind of study. `figures()` gives the
    report's figures by title, as in `result.figures()["Progress of the search"].savefig("search.pdf")`.
    """

    def __repr__(self) -> str:
        return f"<Result of {self.study}: {self.status}, objective {self.objective}>"

    def __str__(self) -> str:
        return terminal.summary(self)

    def _repr_html_(self) -> str:
        return page.fragment(f"{self.study}: {self.status}", overview.blocks(self))

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by title, drawn anew as Matplotlib figures."""
        from sdc.reports.drawing import canvas

        return {title: canvas(figure) for title, figure in page.report(self).figures.items()}


def load(folder: str | PathLike[str]) -> Result:
    """Read the result in a folder that a run wrote. Nothing in the folder is executed."""
    return Result(**folders.read(Path(folder)))
