"""`sdc.sweep` and what it returns. The command `sdc sweep` is built on the same function, `solve_all`."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from sdc import checks
from sdc.errors import InputError
from sdc.reports import curves, page, points, terminal
from sdc.reports import sweep as sweep_report
from sdc.storage.folder import REPORT, SWEEP
from sdc.studies import sweep as stored
from sdc.studies.base import Study, execute
from sdc.studies.result import Result
from sdc.studies.settings import Settings
from sdc.studies.sources import Source, blame, command_line, find, literal
from sdc.studies.varying import vary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: All options of the study for each value, by its label.
Chosen = Mapping[str, Mapping[str, Any]]


class _ByValue(dict[str, Result | None]):
    """Results by their values as text, which a number finds too."""

    def __missing__(self, value: Any) -> Result | None:
        if isinstance(value, Real):
            for text, result in self.items():
                if literal(text) in (value, float(f"{float(value):.14g}")):
                    return result
        raise KeyError(f"The sweep has no value {value!r}. Choose from: {', '.join(self)}.")


class Sweep:
    """The results of one study for several values of an option. `sweep` and `load_sweep` return one.

    Printed, it gives the table of `sdc sweep`, and a notebook shows that with the curve of the objective.

    >>> import scipy.stats, sdc
    >>> plant = sdc.Plant("store")
    >>> _ = plant.output("spare", plant.parameter("size", 10.0) - plant.parameter("load", 5.0), unit="t")
    >>> study = sdc.ChanceDesign(
    ...     plant, decisions={"size": sdc.Range(1, 20)}, uncertainty={"load": scipy.stats.norm(5, 1)},
    ...     limits=[sdc.Limit("spare", lower=0, probability=0.9)], costs={"capital": lambda v: v["size"]},
    ... )
    >>> swept = sdc.sweep(study, "spare.lower", [0, 2], workers=1)
    >>> swept.table["decision.size"].round().tolist(), swept.results["2"].status
    ([6.0, 8.0], 'verified')
    >>> figure = swept.plot("capital", against="quantile.spare.lower")
    >>> titles = list(swept.figures())
    >>> swept.report("trade-off.html", plot="capital", against="size")
    """

    def __init__(self, data: points.Sweep) -> None:
        self._data = data

    def __repr__(self) -> str:
        statuses = ", ".join(f"{point.text} {point.status}" for point in self._data.points)
        return f"<Sweep of {self._data.option} in {self._data.study}: {statuses}>"

    def __str__(self) -> str:
        return terminal.text(sweep_report.report(self._data).opening)

    def _repr_html_(self) -> str:
        drawn = sweep_report.report(self._data)
        return page.fragment(drawn.title, drawn.opening)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each value, with its `status` and the columns of sweep.csv. One without a design has no figures."""
        return self._data.frame(misses=False)

    @property
    def results(self) -> dict[str, Result | None]:
        """Each value's result, or None where a solver failed. The keys are text, and `results[0.99]` works too."""
        return _ByValue({point.text: cast(Result | None, point.record) for point in self._data.points})

    def plot(self, quantity: str, against: str | None = None) -> "Figure":
        """Draw one quantity against another, as a Matplotlib figure. Designs that are not verified are marked.

        quantity: a column of `table`. A cost term, a statistic or a decision can go by its own name.
        against: another of those, by default the option.
        """
        from sdc.reports.drawing import canvas

        return canvas(curves.plot(self._data, quantity, against))

    def figures(self) -> dict[str, "Figure"]:
        """The report's figures by title, drawn anew as Matplotlib figures."""
        return page.draw_all(sweep_report.report(self._data))

    def report(self, path: str | PathLike[str], *, plot: str | Sequence[str] = (), against: str | None = None) -> None:
        """Write the report as one HTML file.

        path: the file, which ends in .html.
        plot, against: quantities to draw on its first screen, and what against, as for `plot`.
        """
        page.save(sweep_report.report(self._data, checks.sequence(_listed(plot), "plot="), against), path)


def sweep(
    study: Study | Callable[..., Study] | str | PathLike[str],
    option: str,
    values: Iterable[Any] | Mapping[str, Any],
    *,
    options: Mapping[str, Any] | None = None,
    seed: int = 0,
    workers: int | None = None,
    out: str | PathLike[str] | None = None,
    engine: str = "compiled",
    candidates: int | None = None,
    tighten: bool = True,
    resume: bool = False,
    force: bool = False,
    cluster: str | None = None,
    progress: bool = False,
    budget: float | None = None,
) -> Sweep:
    """Run a study for each value of one option. Each search starts from the last feasible design.

    study: a study, a function that returns one, a study file, or a name from `sdc list`.
    option: an argument of that function. For a study itself, it is one of its arguments, a decision or a parameter of
        its plant, "probability", or a part of a limit such as "level.upper" or "level.probability".
    values: numbers or text, in the order in which they are run. Give anything else, such as controllers, by name
        in a dictionary.
    options: values for the function's other arguments.
    out: the folder for the sweep, its report and each value's result. Without it nothing is written.
    seed, workers, engine, candidates, tighten, resume, force, cluster, progress, budget: as for a study's `run`.

    >>> import sdc
    >>> def study(load=5.0):
    ...     plant = sdc.Plant("store")
    ...     plant.output("spare", plant.parameter("size", 10.0) - load)
    ...     limits, costs = [sdc.Limit("spare", lower=0)], {"capital": lambda v: 100 * v["size"]}
    ...     return sdc.ChanceDesign(plant, decisions={"size": sdc.Range(1, 20)}, limits=limits, costs=costs)
    >>> sdc.sweep(study, "load", [4, 8, 30], workers=1).table["status"].tolist()
    ['solved', 'solved', 'infeasible']
    """
    settings = Settings(
        seed, workers, out, engine, candidates, tighten, resume, force, cluster, progress, budget=budget
    )
    if not isinstance(option, str):
        raise InputError("sweep() takes the option's name second, as in sweep(study, 'probability', [0.9, 0.99]).")
    fixed = checks.mapping(options or {}, "options=")
    named = _by_label(values)
    if isinstance(study, str | PathLike) and all(map(_is_plain, (*named.values(), *fixed.values()))):
        typed = ",".join(_as_typed(value) for value in named.values())
        settings = replace(
            settings, command=command_line(["sweep", fspath(study), f"{option}={typed}"], fixed, settings)
        )
    with _keeping_import_path():
        source = _source(study, option, fixed)
        chosen = {label: source.complete({**fixed, option: value}) for label, value in named.items()}
        check_values(option, fixed, [(label, each[option]) for label, each in chosen.items()])
        done = solve_all(source, option, chosen, build_all(source, chosen), settings)
    if out is not None:
        page.save(sweep_report.report(done), Path(out) / REPORT)
    return Sweep(done)


def load_sweep(folder: str | PathLike[str]) -> Sweep:
    """Read the sweep in a folder that `sweep` or the command wrote. Nothing in the folder is executed.

    folder: the folder of a finished sweep, of this or any earlier release.

    >>> import sdc
    >>> plant = sdc.Plant("store")
    >>> _ = plant.output("rent", 3 * plant.parameter("size", 10.0))
    >>> study = sdc.ChanceDesign(plant, decisions={"size": 10.0}, costs={"rent": lambda v: v["rent"]})
    >>> _ = sdc.sweep(study, "size", [1, 2], out="results/sizes", workers=1)
    >>> load_sweep("results/sizes").table["objective"].tolist()
    [3.0, 6.0]
    """
    if not isinstance(folder, str | PathLike) or not (Path(folder) / SWEEP).is_file():
        raise InputError(
            f"{folder} holds no finished sweep. Finish one with resume=True, or read a single result with sdc.load()."
        )
    return Sweep(stored.read(Path(folder)))


def check_values(option: str, fixed: Mapping[str, Any], values: Sequence[tuple[str, Any]]) -> None:
    """`values` come with their labels."""
    if option in fixed:
        raise InputError(
            f"The option {option!r} is swept, so it cannot also be given with --set or options=. Drop one of the two."
        )
    texts = [repr(value) if _is_plain(value) else id(value) for _, value in values]
    for count, (label, _) in enumerate(values):
        if texts[count] in texts[:count]:
            raise InputError(f"The sweep has {option}={label} twice. Give each value once.")


def build_all(source: Source, chosen: Chosen) -> dict[str, Study]:
    """Every value's study is built, and so checked, before the first one runs."""
    return {label: source.build(options) for label, options in chosen.items()}


def solve_all(
    source: Source, option: str, chosen: Chosen, studies: Mapping[str, Study], settings: Settings
) -> points.Sweep:
    name = source.name or cast(Any, next(iter(studies.values()))).plant.name

    def solve(label: str, own: Settings) -> Result:
        if own.progress:
            print(f"{option}={label} ({list(chosen).index(label) + 1} of {len(chosen)})", file=sys.stderr)
        study = source.build(chosen[label])  # anew, in case its costs read what its function sets
        options = dict(chosen[label]) if _is_plain(chosen[label][option]) else {**chosen[label], option: label}
        with blame(source.file):
            return execute(study, replace(own, options=options, resume=own.resume and Path(own.out or "").exists()))

    return stored.run(option, studies, replace(settings, name=name), solve)


@contextmanager
def _keeping_import_path() -> Iterator[None]:
    """Loading a study file or a bundled study changes where modules are found. The caller's program goes on after."""
    earlier = list(sys.path)
    try:
        yield
    finally:
        sys.path[:] = earlier


def _source(study: Any, option: str, fixed: Mapping[str, Any]) -> Source:
    if isinstance(study, str | PathLike):
        return find(fspath(study))
    if isinstance(study, Study):
        if fixed:
            raise InputError(
                "options= is for a function that returns a study. Change a study by dataclasses.replace()."
            )
        change = vary(study, option)
        return Source("", lambda **given: change(given[option]))
    if callable(study) and not isinstance(study, type):
        return Source("", study)
    raise InputError(
        f"sweep() takes a study, a function that returns one, a study file or a name from `sdc list`, not {study!r}."
    )


def _by_label(values: Any) -> dict[str, Any]:
    if isinstance(values, Mapping):
        labelled = [(str(label), _as_python(value)) for label, value in values.items()]
    elif isinstance(values, str | bytes | set | frozenset) or not np.iterable(values):
        raise InputError(f"sweep() takes a list of values third, such as [0.9, 0.99], not {values!r}.")
    else:
        labelled = [(_label(value), value) for value in map(_as_python, values)]
    if not labelled:
        raise InputError("A sweep needs at least one value.")
    labels = [label for label, _ in labelled]
    if twice := [label for count, label in enumerate(labels) if label in labels[:count]]:
        raise InputError(f"The sweep has the value {twice[0]} twice. Give each value once.")
    return dict(labelled)


def _as_python(value: Any) -> Any:
    """NumPy's scalars become Python's. An array stays one, since `2 * value` would repeat a list."""
    return value.item() if isinstance(value, np.generic) else value


def _label(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return _label(value.tolist())
    if not _is_plain(value):
        raise InputError(
            f"A value of the kind {type(value).__name__} has no short name for the table. Give the values in a "
            "dictionary by their names, as in {'slow': ..., 'fast': ...}."
        )
    return f"{value:.14g}" if isinstance(value, float) else str(value)


def _as_typed(value: Any) -> str:
    return f'"{value}"' if isinstance(value, str) and "," in value else str(value)


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str)


def _listed(names: Any) -> Any:
    return [names] if isinstance(names, str) else names
