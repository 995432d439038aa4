"""`Records`: disturbances resampled from a measured file."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from sdc import checks
from sdc.arrays import Array
from sdc.console import fitted
from sdc.errors import InputError
from sdc.reading import stated_times, units
from sdc.reading.cells import plain
from sdc.reading.columns import Column
from sdc.reading.layout import locate
from sdc.reading.rows import Conventions, Remarks, Rows, read
from sdc.reading.sources import Source, opened
from sdc.reading.units import Length
from sdc.uncertainty.records import account, arguments, dependence
from sdc.uncertainty.records.arrangement import Settings, arrange
from sdc.uncertainty.records.blocks import Blocks, slots_needed, unbroken
from sdc.uncertainty.signals import Trajectory


class Stretches(NamedTuple):
    """How much a record holds. `recorded` draws runs that are not cut into blocks. Lengths are in `unit`."""

    recorded: "Records"
    independent: int
    unit: str
    usable: float
    stretch: float
    block: float
    run: float


@dataclass(frozen=True, eq=False, repr=False)
class Records(Mapping[str, "Records"]):
    """Disturbances like those in a measured file.

    Each run is joined from randomly chosen blocks of the records. A block takes all columns from the same rows, so
    their cross-correlation and their persistence survive. The file is read once, here; `print` shows what was read.
    Give the records to a study as `uncertainty=records`, or as `uncertainty={**records, "k": ...}` among others.

    Lengths of time are text such as "7 d", in ms, s, min, h, d, wk or y, or a timedelta. Where the time column holds
    plain numbers, they may be plain numbers in its unit.

    Args:
        source: The path of a CSV, TSV, xlsx or Parquet file, which may be compressed, or a DataFrame; at most
            25 million rows and 4 GB.
        columns: For each of the plant's variables, its column's name, or its position counted from 0; or its tag, in
            a file with a row for each tag and time. A list of names will do where the file uses the plant's.
        block: The length of a block, which is rounded to whole steps. Choose it longer than an upset lasts. None
            replays the file from the first step in which all columns have a value.
        where: The rows to read: for a column such as a tag or a quality, its value or a list of values.
        time: The column of dates or elapsed time; or those of the date and the time of day; or those of the year,
            month, day and so on; or "index" for a DataFrame's unnamed index. By default it is found.
        time_format: How the times are written, in strptime's codes, such as "%d.%m.%Y %H:%M". Several time columns are
            joined by a space. A number gets back its leading zeros, so 130 under "%H%M" is 01:30, and month names are
            English. By default the usual ways are recognised.
        time_unit: The unit of elapsed time, such as "h", where the header does not state it.
        step: The spacing of the records, by default that of their rows. Rows within one step are averaged over time.
        max_gap: The longest gap to interpolate. No block bridges a longer one.
        interpolation: "linear" or "hold", for what a value does until the next row. By default it holds within a
            step, and is linear across a gap.
        weight: For a variable such as a concentration, the variable by which its `mean` is weighted, such as a flow.
        scale: For each variable, the factor from the file's unit to the plant's.
        missing: Words or numbers that mean "no value", besides empty cells, ?, NA and the like.
        replace: The number that a word or number stands for, such as {"<0.1": 0.1}.
        decimal: "." or ",", where the file does not show whether 1,234 is about one or about a thousand.
        day_first: Whether 01/02/2024 is in February, where the file does not show it.
        encoding: That of a text file, such as "cp1250". By default it is detected.
        sheet: The name of a workbook's sheet, where several hold the columns.
        label: What results call these records, by default the file's name.

    >>> import pandas as pd
    >>> log = pd.DataFrame({"Date": pd.date_range("2024-01-01", periods=4), "Flow": [48.0, 72.0, None, 24.0]})
    >>> Records(log, {"feed": "Flow"}, block="2 d", max_gap="1 d", scale={"feed": 1 / 24}).mean
    {'feed': 2.0}
    """

    source: InitVar[Source]
    columns: Mapping[str, Column] | Sequence[str]
    _: KW_ONLY
    block: Length | None
    where: Mapping[Column, Any] | None = None
    time: Column | tuple[Column, ...] | None = None
    time_format: str | None = None
    time_unit: str | None = None
    step: Length | None = None
    max_gap: Length = 0
    interpolation: str | None = None
    weight: Mapping[str, str] | None = None
    scale: Mapping[str, float] | None = None
    missing: Sequence[str | float] = ()
    replace: Mapping[str | float, float] | None = None
    decimal: str | None = None
    day_first: bool | None = None
    encoding: str | None = None
    sheet: str | None = None
    label: str | None = None
    _digest: str = field(init=False)
    _spacing: float = field(init=False)
    _unit: str = field(init=False)
    _blocks: Blocks = field(init=False, compare=False)
    _slots: Array = field(init=False, compare=False)
    _periods: list[float] = field(init=False, compare=False)
    _summary: dict[str, Any] = field(init=False, compare=False)

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __post_init__(self, source: Source) -> None:
        self._check_arguments()
        remarks = Remarks()
        name, parts = self._read(source, remarks)
        label = str(self.label or name)
        scale = {variable: float((self.scale or {}).get(variable, 1)) for variable in self.columns}
        settings = Settings(self.block, self.max_gap, self.step, self.interpolation, scale, self.weight or {})
        arranged = arrange(parts, settings, name, remarks)
        checks.set_fields(
            self,
            label=label,
            _digest=arranged.digest,
            _spacing=arranged.spacing,
            _unit=parts[0].unit,
            _blocks=arranged.blocks,
            _slots=arranged.slots,
            _periods=arranged.periods,
            _summary={"source": label, **arranged.summary},
        )

    def __getitem__(self, name: str) -> "Records":
        if name not in self.columns:
            raise KeyError(name)
        return self

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)

    def __repr__(self) -> str:
        return f"Records({self.label!r}, {self.columns!r}, block={self.block!r})"

    def __str__(self) -> str:
        return fitted(account.text(self._summary))

    @property
    def mean(self) -> dict[str, float]:
        """Each variable's mean over time, or by its `weight`, in the plant's unit: a natural nominal value."""
        return {name: column["mean"] for name, column in self._summary["columns"].items()}

    @property
    def note(self) -> str:
        """What a probability found with these records stands for."""
        span, rows = self._summary["span"], self._summary["rows"]
        what = "one period, as recorded" if self.block is None else "runs resampled from these records"
        return (
            f"The probabilities are for {what} ({self.label}, {span['from']} to {span['to']}, "
            f"{rows['used']:,} of {rows['read']:,} rows used). They say nothing of conditions that the records lack."
        )

    def summary(self) -> dict[str, Any]:
        """What was read, as plain data: the source, span, step, rows, gaps, blocks and each column's range.

        >>> import pandas as pd
        >>> log = pd.DataFrame({"Date": pd.date_range("2024-01-01", periods=4), "feed": [2.0, 3.0, 1.0, 2.5]})
        >>> Records(log, ["feed"], block="2 d").summary()["rows"]["used"]
        4
        """
        return copy.deepcopy(self._summary)

    def draw(
        self, rng: np.random.Generator, runs: int, step: float, steps: int, time_unit: str
    ) -> dict[str, Trajectory]:
        """Independent runs of `steps` steps, each `step` long in `time_unit`.

        A value holds until the next. A step that meets several values gets their average over time.
        """
        hold = self._spacing * self._conversion(time_unit) / step
        if self.block is None and (needed := slots_needed(steps, hold)) > self._blocks.length:
            gap = self._summary["gaps"]["open"]
            raise InputError(
                f"A run takes {self._spoken(needed)} of {self.label}, but there are only {self._summary['block']} to "
                f"replay{' before its first gap' * bool(gap)}. Shorten the duration, "
                f"{'raise max_gap, ' * bool(gap)}or give a block to resample it."
            )
        return dict(zip(self.columns, self._blocks.draw(rng, runs, steps, hold), strict=True))

    def stretches(self, step: float, steps: int, time_unit: str) -> "Stretches":
        """The records as stretches that are as good as independent, for runs of this length. For studies."""
        needed = slots_needed(steps, self._spacing * self._conversion(time_unit) / step)
        values, length = self._blocks.values, max(needed, self._blocks.length)
        memory = dependence.memory(values, self._slots, self._periods, math.ceil(length / 4))
        recorded = copy.copy(self)
        checks.set_fields(recorded, _blocks=unbroken(values, needed))
        slots = (values.shape[1], max(length, math.ceil(2 * memory)), self._blocks.length, needed)
        return Stretches(recorded, slots[0] // slots[1], self._unit, *(count * self._spacing for count in slots))

    def _spoken(self, slots: float) -> str:
        return units.spoken(slots * self._spacing, self._unit)

    def _conversion(self, time_unit: str) -> float:
        """How many of the plant's units of time make one of the records'."""
        if plain(time_unit) == plain(self._unit):
            return 1.0
        own, other = units.seconds_in(self._unit), units.seconds_in(time_unit)
        if own and other:
            return own / other
        if own or not time_unit:
            stated = f"is {time_unit!r}" if time_unit else "is not stated"
            raise InputError(
                f"The times of {self.label} cannot be converted, since the plant's unit of time {stated}. "
                f"Give the Plant a time_unit, one of {units.KNOWN}."
            )
        raise InputError(
            f"The unit of the times in {self.label} is {repr(self._unit) if self._unit else 'not stated'}. "
            f"Give Records time_unit={time_unit!r} if it is the plant's, or else one of {units.KNOWN}."
        )

    def _check_arguments(self) -> None:
        """Refuse what is wrong before a long file is read, and put the columns, scale and marks in one form."""
        columns = arguments.check_columns(self.columns)
        arguments.check_weight(self.weight, columns)
        arguments.check_replace(self.replace)
        arguments.check_lengths(block=self.block, max_gap=self.max_gap, step=self.step)
        arguments.check_choices(decimal=self.decimal, day_first=self.day_first, interpolation=self.interpolation)
        arguments.check_names(time_unit=self.time_unit, sheet=self.sheet)
        if self.time_format is not None:
            stated_times.check_format(self.time_format)
        if self.encoding is not None:
            arguments.check_encoding(self.encoding)
        scale = arguments.check_scale(self.scale, columns)
        checks.set_fields(self, columns=columns, scale=scale, missing=arguments.check_missing(self.missing))

    def _read(self, source: Source, remarks: Remarks) -> tuple[str, list[Rows]]:
        """The source's name, and its rows for each group of variables that share their times."""
        columns = cast(Mapping[str, Column], self.columns)
        time = arguments.check_time(self.time)
        where = arguments.check_where(self.where)
        meanings = dict.fromkeys(self.missing, math.nan) | dict(self.replace or {})
        conventions = Conventions(self.decimal, self.day_first, meanings, averaging=self.step is not None)
        given = chain(columns.values(), time, where, *where.values(), meanings)
        names = [name for name in given if isinstance(name, str)]
        with opened(source, names, self.encoding) as tables:
            layouts = locate(tables, columns, time, where, self.sheet, self.time_format)
            parts = [rows for each in layouts for rows in read(each, conventions, remarks)]
        name = layouts[0].table.name
        parts = [rows._replace(unit=self.time_unit) if self.time_unit and rows.numbered else rows for rows in parts]
        if len({(rows.unit, rows.dated) for rows in parts}) > 1:
            raise InputError(f"The time columns of {name} are in different units. Write them all one way.")
        if layouts[0].paired:
            remarks.notes.append("each column was read with the times next to it")
        return name, parts
