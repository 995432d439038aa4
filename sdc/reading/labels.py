"""Columns that say whose a row's value is, or how good: tags and qualities.

Only those that the user names choose the rows to read. Any other may look like a tag or a quality and be neither:
good and bad may be the weather, and two names in turn may be who took the samples. So it leads to a warning, or to a
refusal where the rows cannot be one series.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.reading.cells import Cells, counted, folded, is_number, plain, spelling
from sdc.reading.columns import QUALITY, TAG, VALUE, ColumnLayout, share
from sdc.reading.tables import is_value

_GOOD = re.compile(r"good.*|ok|valid|gut|normal|")
_BAD = re.compile(r"(bad|uncertain|questionable|doubtful|suspect|invalid|not good|poor|stale|schlecht).*")
_OPC_GOOD = [str(code) for code in range(192, 220)]  # the quality byte of OPC DA, where its two top bits are set
_MARKER = re.compile(r"\$RT_[A-Z]+\$")  # the tags that WinCC reserves for its own rows, such as $RT_OFF$
_QUANTITY = re.compile(r"(tag|var|variable|param|parameter|signal|channel|metric|analyte|determinand) ?(name|id|)")
_CIRCUMSTANCE = re.compile(r"minute|hour|day|month|quarter|shift|remark|comment|note")
_WIDEST_LONG_TABLE = 16
_MOST_CODES = 12
_LISTED = 30


@dataclass
class _Labels:
    """A column as `codes` into its distinct `texts`, for the rows that were kept."""

    texts: dict[str, int] = field(default_factory=dict)
    codes: list[Array] = field(default_factory=list)


class _Signs(NamedTuple):
    """What speaks for the labels in a column being tags, each with a series of its own."""

    named: bool  # the column is called as tags are
    long: bool  # its name says that it tells quantities apart, as Tag or Parameter does, beside a mere Value
    unnamed: bool  # the values' column names no quantity
    shared: bool  # different labels have different values at one time
    apart: bool  # their values hardly overlap
    in_turn: bool  # they take turns strictly
    mixed: bool  # they change from row to row as often as not
    scattered: bool  # a rare one lies among the others, as a slow tag's rows do

    def prove_several(self, averaging: bool) -> bool:
        if self.shared:
            return self.long or not averaging
        return self.long and self.apart and (self.mixed or self.scattered)

    def suggest_several(self) -> bool:
        hints = self.named + self.unnamed + self.apart
        return self.shared or self.in_turn or hints > 1 or (self.scattered and self.apart) or (self.mixed and hints > 0)


class Selection:
    """Picks rows a chunk at a time, and remembers their labels so as to judge them at the end."""

    def __init__(self, layout: ColumnLayout) -> None:
        self.layout, self.left_out = layout, 0
        free = [k for k in range(layout.width) if k not in (*layout.time, *layout.positions, *layout.where)]
        qualities = [k for k in free if _is_quality(layout, k)]
        self.judged = {k: found for k in qualities if (found := _judged(layout, k, qualities))}
        self.suspects = [k for k in free if k not in qualities and _may_be_tag(layout, k)]
        self.suspects.sort(key=lambda k: not TAG.search(folded(layout.header[k])))
        self.columns = {k: _Labels() for k in (*layout.where, *self.judged, *self.suspects)}

    def pick(self, cells: Sequence[Cells], keep: Array) -> tuple[Array, dict[int, Array]]:
        """Of the rows in `keep`, those that are asked for; and by value column, which of these are of bad quality."""
        found, before = {}, np.count_nonzero(keep)
        chosen = keep.copy()
        for (position, labels), column in zip(self.columns.items(), cells, strict=True):
            codes, distinct = pd.factorize(np.asarray(column, object)[keep], use_na_sentinel=False)
            texts = [spelling(cell) for cell in distinct]
            ids = np.array([labels.texts.setdefault(text, len(labels.texts)) for text in texts], np.int32)
            found[position] = codes, texts, ids
            if position in self.layout.where:
                wanted = set(map(_key, self.layout.where[position]))
                chosen[keep] &= np.array([_key(text) in wanted for text in texts], bool)[codes]
            elif position in self.suspects:
                chosen[keep] &= np.array([not _MARKER.fullmatch(text) for text in texts], bool)[codes]
        bad: dict[int, Array] = {}
        for position, (codes, texts, ids) in found.items():
            codes = codes[chosen[keep]]
            self.columns[position].codes.append(ids[codes])
            for judged in self.judged.get(position, ()):
                bad[judged] = bad.get(judged, False) | np.array([_is_bad(text) for text in texts], bool)[codes]
        self.left_out += int(before - np.count_nonzero(chosen))
        return chosen, bad

    def check_found(self) -> None:
        for position, wanted in self.layout.where.items():
            seen = {_key(text): text for text in self.columns[position].texts}
            for absent in (text for text in wanted if _key(text) not in seen):
                what = "tag" if position == self.layout.tag_column else "value"
                place = f"column {self.layout.title(position)} of {self.layout.table.name}"
                checks.known(spelling(absent), list(seen.values()), what, place)

    def rows_of(self, tag: str) -> Array:
        texts, codes = self._column(self.layout.tag_column)
        return np.array([_key(text) == _key(tag) for text in texts], bool)[codes]

    def remarks(self) -> tuple[list[str], list[str]]:
        """Notes of what was left out, and warnings of qualities that could not be told."""
        notes = []
        if self.left_out:
            markers = [text for k in self.suspects for text in self.columns[k].texts if _MARKER.fullmatch(text)]
            reasons = [f"{self.layout.title(k)} is not {_listed(v, ' or ')}" for k, v in self.layout.where.items()]
            reasons += [f"the tag is {_listed(markers, ' or ')}"] * bool(markers)
            notes.append(f"{counted(self.left_out, 'row')} left out, where {', or '.join(reasons)}")
        return notes, [warning for position in self.judged if (warning := self._doubt_quality(position))]

    def check_one_series(self, times: Array, values: Array, rows: Array | slice, averaging: bool) -> list[str]:
        """Refuse rows that belong to several tags, or warn where they only may.

        With `averaging`, the user has stated a step, and so asked for the mean of the rows within it.
        """
        warnings = []
        value_name = folded(self.layout.header[self.layout.positions[0]])
        for position in self.suspects:
            texts, codes = self._column(position)
            log = pd.DataFrame({"time": times[rows], "value": values[rows], "label": codes[rows]})
            log = log[np.array([bool(text) for text in texts], bool)[log["label"]]].sort_values("time", kind="stable")
            tags = [texts[code] for code in log["label"].unique()]
            if not 1 < len(tags) <= len(log) / 2:
                continue
            signs = _find_signs(log, folded(self.layout.header[position]), value_name)
            title = self.layout.title(position)
            cure = self._advise_on_tags(title, tags[0], signs.unnamed)
            if signs.prove_several(averaging):
                raise InputError(
                    f"{self.layout.table.name} has rows for each of {len(tags)} tags in column {title}: "
                    f"{_listed(tags)}. {cure}"
                )
            if signs.suggest_several() or (signs.apart and not value_name):
                warnings.append(f"Rows of {_listed(tags)} in column {title} were read as one series. {cure}")
        return warnings

    def _advise_on_tags(self, title: str, tag: str, unnamed: bool) -> str:
        cure = f"Choose one, as in where={{{title}: {tag!r}}}"
        if unnamed and not self.layout.tags:
            cure += f", or give each variable its tag in place of a column, as in {{{self.layout.names[0]!r}: {tag!r}}}"
        return f"{cure}. If they are one quantity, list them all in where=."

    def _doubt_quality(self, position: int) -> str:
        """A warning if a column that may be a quality does not call all rows good."""
        texts, codes = self._column(position)
        counts = pd.Series(np.bincount(codes, minlength=len(texts)), texts).sort_values(ascending=False)
        counts = counts[counts > 0]
        rest = [text for text in counts.index if not _is_bad(text)]
        good = [text for text in rest if _GOOD.fullmatch(plain(text)) or text in _OPC_GOOD]
        has_bad = len(rest) < len(counts)
        has_codes = len(rest) > max(len(good), 1) and (good or len(rest) <= _MOST_CODES)
        if not has_bad and not has_codes:
            return ""
        title = self.layout.title(position)
        found = ", ".join(f"{text!r} in {counted(count, 'row')}" for text, count in counts.iloc[:_MOST_CODES].items())
        kept = good or (rest if has_bad and not has_codes else [])
        return (
            f"Column {title} may be a quality: it is {found}. All were read as data. If it does judge the "
            f"measurements, list those to keep, as in where={{{title}: {kept or '[...]'}}}. If not, list them all."
        )

    def _column(self, position: int) -> tuple[list[str], Array]:
        labels = self.columns[position]
        return list(labels.texts), np.concatenate([np.zeros(0, np.int32), *labels.codes])


def checked_where(where: Any) -> dict[Any, tuple[Any, ...]]:
    """The argument `where`, with a tuple of values for each column."""
    given: Mapping[Any, Any] = checks.mapping({} if where is None else where, "where")
    lists = {c: tuple(v) if np.iterable(v) and not isinstance(v, str) else (v,) for c, v in given.items()}
    for column, values in lists.items():
        if not values or not all(isinstance(value, str | int | float | np.generic) for value in values):
            raise InputError(f"where takes a word or a number for {column!r}, or a list of them; not {values!r}.")
    return {column: tuple(sorted(values, key=str)) for column, values in lists.items()}


def _find_signs(log: pd.DataFrame, name: str, value_name: str) -> _Signs:
    """`log` has the time, value and label of each row, in order of time. The names are those of the two columns."""
    repeated = log.duplicated("time").mean()
    harmless = max(log.duplicated(["time", "label"]).mean(), log.duplicated(["time", "value"]).mean())
    changes = log["label"].diff().ne(0).mean()
    shares = log["label"].value_counts(normalize=True)
    ranges = log.groupby("label")["value"].quantile(np.array([0.1, 0.9])).unstack()
    named = bool(TAG.search(name))
    unnamed = bool(VALUE.search(value_name))
    return _Signs(
        named=named,
        long=unnamed and bool(_QUANTITY.fullmatch(name)),
        unnamed=unnamed,
        shared=bool(repeated - harmless > 0.1),
        apart=bool(ranges[0.9].min() < ranges[0.1].max()),
        in_turn=bool(changes > 0.9) and len(shares) != 7,  # and so not the days of the week
        mixed=bool(changes > 0.4),
        scattered=bool(changes > 1.8 * (1 - shares.max())),
    )


def _key(label: Any) -> str:
    """A label in the form in which labels are compared. A DataFrame's True arrives as 1."""
    text = plain(spelling(label))
    return {"true": "1", "false": "0"}.get(text, re.sub(r"^(-?\d+)[.,]0+$", r"\1", text))


def _listed(labels: Sequence[Any], joint: str = ", ") -> str:
    return joint.join(repr(label) for label in labels[:_LISTED]) + ", ..." * (len(labels) > _LISTED)


def _is_bad(text: str) -> bool:
    return bool(_BAD.fullmatch(plain(text)))


def _first_cells(layout: ColumnLayout, position: int) -> list[str]:
    return [text for row in layout.sample if position < len(row) and (text := plain(spelling(row[position])))]


def _is_quality(layout: ColumnLayout, position: int) -> bool:
    name, cells = folded(layout.header[position]), _first_cells(layout, position)
    if any(re.search(r"\d[.,]\d*[1-9]", cell) for cell in cells):  # a product's quality is a measurement
        return False
    called = bool(QUALITY.search(name)) or (name == "q" and not any(map(is_number, cells)))
    verdicts = sum(bool(_GOOD.fullmatch(cell)) or _is_bad(cell) or (name, cell) == ("q", "192") for cell in cells)
    return called or verdicts > len(cells) / 2


def _judged(layout: ColumnLayout, quality: int, qualities: list[int]) -> list[int]:
    """The wanted columns that a quality belongs to: that which it names, or adjoins, or else all if it is alone."""
    names = [VALUE.sub("", folded(re.sub(r"[(\[].*|\.\w+$", "", name))).strip() for name in layout.header]
    own, others = folded(layout.header[quality]), [k for k in range(layout.width) if k not in qualities]
    owners = [k for k in others if names[k] and re.search(rf"\b{re.escape(names[k])}\b", own) and k not in layout.time]
    if owners:
        owners = [k for k in owners if len(names[k]) == max(len(names[j]) for j in owners)]
    elif len(qualities) > 1:
        measured = [k for k in others if k not in layout.time and share(layout.sample, k, is_number)]
        if min(measured, default=0) > qualities[0]:
            owners = [k for k in measured if k > quality][:1]
        else:
            owners = [k for k in measured if k < quality][-1:]
    return [k for k in layout.positions if k in owners or not owners or VALUE.fullmatch(folded(layout.header[k]))]


def _may_be_tag(layout: ColumnLayout, position: int) -> bool:
    """A column that is called so, or one of text, or one that goes round, strictly or while the time stands still."""
    name, cells = folded(layout.header[position]), _first_cells(layout, position)
    if TAG.search(name):
        return not any(re.fullmatch(r"-?\d+[.,]\d+", cell) for cell in cells)
    if layout.width > _WIDEST_LONG_TABLE or _CIRCUMSTANCE.search(name) or not cells:
        return False
    stamps = {tuple(row[k] for k in layout.time if k < len(row)) for row in layout.sample}
    numbered = len(stamps) < 0.6 * len(layout.sample) and len(set(cells)) * len(stamps) <= 1.5 * len(cells)
    turn = len(set(cells))
    return numbered or (1 < turn <= len(cells) / 4 and cells[turn:] == cells[:-turn]) or not any(map(is_value, cells))
