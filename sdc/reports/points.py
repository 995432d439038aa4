"""A sweep as data: its points, their table, and the names of what can be plotted."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdc.errors import InputError
from sdc.reports import cases, overview, quantities, records, standings
from sdc.reports.formatting import listed, objective_label, objective_name
from sdc.reports.quantities import Quantity
from sdc.storage.record import Record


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
        return listed(self.record.details.get("conflict", ())) or standings.weakest_case(self.record)

    @property
    def design(self) -> Record | None:
        """The result, unless it is only the nearest miss."""
        return None if self.status == "infeasible" else self.record

    @property
    def passed(self) -> bool:
        """Whether its runs show that it keeps its limits."""
        return self.status in ("verified", "solved")

    @property
    def good(self) -> bool:
        """Whether it has passed with no doubt, such as a short record leaves."""
        return self.record is not None and overview.tone(self.record) == "good"

    @property
    def verdict(self) -> str:
        """The status, with any doubt about it."""
        return f"{self.status} {records.proviso(self.record) if self.record else ''}".strip()

    @cached_property
    def figures(self) -> dict[str, Quantity]:
        return quantities.of(self.record) if self.record else {}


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

    @property
    def numbers(self) -> list[float] | None:
        """The option's values, if all are finite numbers."""
        try:
            values = [float(point.text) for point in self.points]
        except ValueError:
            return None
        return values if np.isfinite(values).all() else None

    @property
    def is_of_probability(self) -> bool:
        """Whether the option is the probability of some limit."""
        values = self.numbers or []
        asked = {limit["probability"] for record in self.records for limit in record.limits}
        return all(0 < value < 1 for value in values) and len(asked.intersection(values)) > 1

    @cached_property
    def columns(self) -> dict[str, Quantity]:
        """The quantities that any design has a value of."""
        found = (pair for point in self.points if point.design for pair in point.figures.items())
        return {name: quantity for name, quantity in found if quantity.value is not None}

    def find(self, name: str) -> str | None:
        """The column that a name stands for, or None for the option."""
        if name == self.option:
            return None
        if not self.columns:
            raise InputError(f"No value of {self.option} has a design, so there is nothing to plot.")
        if isinstance(name, str) and name in self.columns:
            return name
        meant = [column for column, quantity in self.columns.items() if name and quantity.short == name]
        if len(meant) > 1:
            raise InputError(f"{name!r} may mean {' or '.join(map(repr, meant))}. Give one of those.")
        if not meant:
            names = [self.option, *map(self.call, self.columns)]
            nearest = get_close_matches(str(name), [*names, *self.columns], n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise InputError(f"The sweep has no quantity {name!r} to plot.{hint} Choose from: {', '.join(names)}.")
        return meant[0]

    def call(self, column: str | None) -> str:
        """The shortest name that stands for a column."""
        if column is None:
            return self.option
        short = self.columns[column].short
        taken = [self.option, *self.columns, *(each.short for name, each in self.columns.items() if name != column)]
        return short if short and short not in taken else column

    def words(self, column: str | None) -> str:
        """An axis label."""
        if column == "objective" and not self.alike:
            return "objective, which is not the same for every value"
        return self.option if column is None else self.columns[column].words

    def read(self, point: Point, column: str | None) -> Any:
        """A design's figure, or None."""
        if point.design is None:
            return None
        if column is None:
            return float(point.text) if self.numbers else point.text
        return point.figures[column].value if column in point.figures else None

    def frame(self, misses: bool = True) -> pd.DataFrame:
        """A row for each value, with its status and quantities. `misses` keeps those of infeasible designs too."""
        rows = []
        for point in self.points:
            row: dict[str, Any] = {"value": point.text, "status": point.status}
            if point.record:
                shown = misses or point.design is not None
                row["objective"] = None
                row |= {"weakest_case": point.weakest_case} if cases.stated(point.record) else {}
                row |= {name: quantity.value if shown else np.nan for name, quantity in point.figures.items()}
            rows.append(row)
        table = pd.DataFrame(rows)
        if self.numbers is not None:
            table["value"] = self.numbers
        return table if self.option in table else table.rename(columns={"value": self.option})
