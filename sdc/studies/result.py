"""The result of any study."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from sdc.errors import InputError
from sdc.reports import page, terminal
from sdc.reports.summary import summary_blocks
from sdc.storage import folder as folders
from sdc.storage.record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Record):
    """What a study found. `run`, `evaluate` and `load` return one. Its attributes are the fields of result.json.

    Printed, it gives the summary of `sdc run`, and a notebook shows the same as tables.

    status: "verified", "unverified", "infeasible", or "solved" where no probability was asked.
    decisions, nominal: each decision's value, and each variable's nominal value, in the plant's units.
    objective, costs: the figure optimised and the terms that sum to it, in the study's `unit` and sign.
    limits: a dictionary for each side of each limit, with the fraction of runs that kept it. One that rests on
        resampled Records also has `record_bound`, the probability that the records support for the real process.
    details: what belongs to this kind of study, with its warnings and notes.
    format, study, kind, options, seed, versions: what was run.
    timing: seconds, in total and for each part.
    tables: pandas DataFrames by name: "decisions", "costs", "limits", and those of this kind of study.
    folder: where it is stored, or None.

    >>> import scipy.stats, sdc
    >>> plant = sdc.Plant("store")
    >>> _ = plant.output("spare", plant.parameter("size", 10.0) - plant.parameter("load", 5.0), unit="t")
    >>> study = sdc.ChanceDesign(
    ...     plant, decisions={"size": 8.0}, uncertainty={"load": scipy.stats.norm(5, 1)},
    ...     limits=[sdc.Limit("spare", lower=0, probability=0.9)], costs={"capital": lambda v: 100 * v["size"]},
    ... )
    >>> result = study.evaluate(runs=1000, workers=1)
    >>> result.status, result.costs, result.limits[0]["runs"]
    ('verified', {'capital': 800.0}, 1000)
    """

    def __repr__(self) -> str:
        return f"<Result of {self.study}: {self.status}, objective {self.objective}>"

    def __str__(self) -> str:
        return terminal.summary(self)

    def _repr_html_(self) -> str:
        return page.fragment(f"{self.study}: {self.status}", summary_blocks(self))

    @property
    def warnings(self) -> list[str]:
        """What to look into before relying on the result: the list in `details`.

        >>> for warning in result.warnings:
        ...     print(warning)
        """
        return list(self.details["warnings"])

    @property
    def warning_codes(self) -> list[str]:
        """The code of each of the `warnings`. A code keeps its meaning in later releases, while the wording may change.

        The list is empty for a result that was stored before release 0.3.

        >>> "failed-runs" in result.warning_codes
        False
        """
        return list(self.details.get("warning_codes", ()))

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by title, drawn again as Matplotlib figures.

        >>> for title, figure in result.figures().items():
        ...     figure.savefig(f"{title}.pdf")
        """
        from sdc.reports.drawing import canvas

        return {title: canvas(figure) for title, figure in page.report(self).figures.items()}

    def export(
        self,
        path: str | PathLike[str],
        *,
        format: str | None = None,
        spans: Mapping[str, tuple[float, float]] | None = None,
    ) -> Path:
        """Write a co-design's tuned controller for use without sdc, as `sdc export` does, and return the path.

        path: the file. One that exists is replaced only if it is an earlier export.
        format: "python", "c", "fmu", or "csv" for a sheet of PID loops. By default the path's suffix says which.
        spans: (low, high) by variable, for the sheet's gains in per cent where the study does not give them.

        >>> result.export("tuned.c").name
        'tuned.c'
        """
        from sdc.reports import export

        if not isinstance(path, str | PathLike):
            raise InputError(f"export takes the path of a file, such as 'tuned.c', not {path!r}.")
        path = Path(path)
        if format is None and (format := export.format_named_by(path)) is None:
            raise InputError(
                f"The name {path.name!r} does not say which format to write. End it in .py, .c, .fmu or .csv, or give "
                'format="python", "c", "fmu" or "csv".'
            )
        for warning in export.write(self, path, format, spans):
            warnings.warn(warning[0].upper() + warning[1:], stacklevel=2)
        return path


def load(folder: str | PathLike[str]) -> Result:
    """Read the result in a folder that a run wrote. Nothing in the folder is executed.

    folder: a result folder of this or any earlier release, or the result.json in one.

    >>> result = load("results/tank-001")
    >>> result.kind, list(result.tables["costs"].columns)
    ('codesign', ['term', 'value'])
    """
    return Result(**folders.read(Path(folder)))
