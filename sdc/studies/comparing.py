"""`sdc.compare` and what it returns."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from sdc import checks
from sdc.errors import InputError
from sdc.reports import comparability, page, quantities, terminal
from sdc.reports.comparison import comparison
from sdc.studies.result import Result, load
from sdc.studies.sweeping import Sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison:
    """Results on one plant, side by side. `compare` returns one.

    Printed, it gives the tables of `sdc compare`, and a notebook shows the same.

    >>> both = compare("results/tank-001", "results/tank-001", names=["before", "after"])
    >>> list(both.table.index), both.results["after"].kind
    (['before', 'after'], 'codesign')
    >>> both.differences["difference"].tolist()
    [0.0]
    >>> titles = list(both.figures())
    >>> both.report("comparison.html")
    """

    def __init__(self, results: dict[str, Result]) -> None:
        self._results = results
        self._page = comparison(list(results.values()), list(results))

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(f'{name} ({each.status})' for name, each in self._results.items())}>"

    def __str__(self) -> str:
        return terminal.text(self._page.opening)

    def _repr_html_(self) -> str:
        return page.fragment(self._page.title, self._page.opening)

    @property
    def results(self) -> dict[str, Result]:
        """The results by their names, with the base first."""
        return dict(self._results)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each result, with its `status` and the columns of a sweep. An infeasible one has no figures."""
        rows = []
        for result in self._results.values():
            figures = {} if result.status == "infeasible" else quantities.of(result)
            rows.append({"status": result.status} | {name: each.value for name, each in figures.items()})
        return pd.DataFrame(rows, index=pd.Index(list(self._results), name="result"))

    @property
    def differences(self) -> pd.DataFrame:
        """How far each objective lies above the base's, which needs both to be feasible.

        `difference` is that of the stored objectives. `estimate` is that on repeated runs, where the results have
        those, and `low` and `high` are the ends of its 95 % confidence interval.
        """
        (_, base), *others = self._results.items()
        rows = [{"status": result.status} | _subtract(base, result) for _, result in others]
        index = pd.Index([name for name, _ in others], name="result")
        return pd.DataFrame(rows, index=index, columns=["status", "difference", "estimate", "low", "high"])

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by title, drawn anew as Matplotlib figures."""
        return page.draw_all(self._page)

    def report(self, path: str | PathLike[str]) -> None:
        """Write the comparison as one HTML file.

        path: the file, which ends in .html.
        """
        page.save(self._page, path)


def compare(*results: Result | str | PathLike[str], names: Sequence[str] | None = None) -> Comparison:
    """Set results on one plant side by side, with a confidence interval for the difference of their objectives.

    results: two or more results, or their folders. The first is the base.
    names: what to call them, by default their studies, options or folders.

    >>> print(compare("results/tank-001", load("results/tank-001"), names=["a", "b"]))  # doctest: +ELLIPSIS
    As stored, the cost of b is equal to that of a...
    """
    loaded = [_load(each) for each in results]
    comparability.check(loaded)
    labels = comparability.names(loaded) if names is None else list(checks.sequence(names, "names="))
    if not all(isinstance(label, str) for label in labels) or not len(set(labels)) == len(labels) == len(loaded):
        raise InputError(f"names= takes {len(loaded)} different names, one for each result, not {names!r}.")
    return Comparison(dict(zip(labels, loaded, strict=True)))


def _load(result: Any) -> Result:
    if isinstance(result, Result):
        return result
    if isinstance(result, str | PathLike):
        return load(result)
    raise InputError(f"compare() takes results or their folders, and is given {_describe(result)}")


def _describe(wrong: Any) -> str:
    """What was given in place of a result, with the cure."""
    if wrong is None:
        return "None, which a sweep has where a solver failed. Leave that value out."
    if isinstance(wrong, Sweep):
        return "a sweep. Write compare(*swept.results.values())."
    if isinstance(wrong, Mapping):
        return "a dictionary. Write compare(*results.values(), names=list(results))."
    if isinstance(wrong, list | tuple):
        return f"a {type(wrong).__name__}. Write compare(*results)."
    return f"a {type(wrong).__name__}. Run a study to get its result."


def _subtract(base: Result, result: Result) -> dict[str, float]:
    if base.objective is None or result.objective is None or "infeasible" in (base.status, result.status):
        return {}
    row = {"difference": result.objective - base.objective}
    if found := comparability.difference(base, result):
        row |= {"estimate": found.mean, "low": found.mean - found.margin, "high": found.mean + found.margin}
    return row
