"""Cells that are no measurements: states, censored values, and numbers that stand for "no value" (sentinels)."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdc.arrays import Array
from sdc.reading.cells import DECIMAL_MARKS, counted, number, plain

MOST_TEXTS = 60

_CENSORED = re.compile(
    r"[<>≤≥].*|n[./]? ?[dn]\.?|b\.?[dq]\.?l\.?|lo[dq]|trace|(not |non.?|un)detect.*|(below|above|less|greater) .*"
    r"|over.?range|tntc"
)
_CODE = re.compile(r"-?(99+(\.9+)?|9\.99+|999+[08]|[67]999|999\.25|8888+|3276[78]|3276\.[78]|6553\.?5)")
_INTEGER_ENDS = (2.0**31 - 1, 2.0**31, 2.0**32 - 1, 2.0**63, 2.0**64)
_TALLEST_PEAK = 20  # times the size of all other values
_HUGE = 1e20  # as 1e30 and the ends of floats are. Counts of cells or of bytes stay below it


def unknown(texts: list[str], told: str) -> str:
    """What to say after the first of a column's distinct texts. `told` names a decimal mark that was given."""
    censored = [text for text in texts if _CENSORED.fullmatch(plain(text))]
    numeric = [text for text in texts if re.match(r"[-+~]?[.,]?\d", text)]
    others = [text for text in texts if text not in (*censored, *numeric)]
    words = f"is not a finite number{told}."
    if len(texts) > 1:
        words += f" The column also holds {', '.join(map(repr, texts[1:]))}{', and more' * (len(texts) >= MOST_TEXTS)}."
    if censored:
        limits = ", ".join(f"{text!r}: {_limit(text)}" for text in censored)
        words += (
            " A censored value lies beyond a limit of detection or of range, and leaving it out would hide an "
            f"extreme. Give it that limit as its value: replace={{{limits}}}."
        )
    if numeric:
        words += " Where a text holds a number, write that alone or give it with replace=. Or choose another column."
    if others:
        words += f" Where a text means that there is no value, list it: missing={others}. Otherwise correct it."
    return words


def substitute(values: Array, meanings: Mapping[Any, float], mark: str) -> None:
    """Put in each number's meaning. A number in quotes is read as the file's are."""
    found = []
    for code, meaning in meanings.items():
        readings = (number(code, each) for each in (mark, *DECIMAL_MARKS))
        if (value := next(filter(math.isfinite, readings), None)) is not None:
            with np.errstate(over="ignore"):
                found.append(((values == value) | (values == float(np.float32(value))), meaning))
    for places, meaning in found:
        values[places] = meaning


def sentinels(values: Array, meant: list[float], bracketed: bool) -> tuple[str, str]:
    """A reason to refuse a column and a reason to doubt it, either of which may be empty.

    A customary code such as -9999 is refused where it lies further from the other values than they do from each
    other, or is negative while they are not; but only doubted if it could be a single peak. Values in `meant` have
    been vouched for.
    """
    rest, codes = _split_off_codes(values, meant)
    if len(rest) < 5:
        return "", ""
    low = float(rest.min())
    high = float(rest.max())
    far = _far_codes(codes, low, high)
    certain = [code for code in far if not _may_be_peak(code, values, low, high)]
    if _are_sentinels(certain, low, high):
        return _said(values, far, low, high), ""
    if doubted := far or [c for c in codes if abs(c) >= 999 and np.count_nonzero(values == c) > 1]:
        return "", _said(values, doubted, low, high)
    return "", _strays(rest, low, high, meant, bracketed)


def find_sentinels(values: Array, meant: list[float]) -> list[float]:
    """The customary codes that lie far from the other values, even once."""
    rest, codes = _split_off_codes(values, meant)
    if len(rest) < 5:
        return []
    far = _far_codes(codes, rest.min(), rest.max())
    return far if _are_sentinels(far, rest.min(), rest.max()) else []


def _split_off_codes(values: Array, meant: list[float]) -> tuple[Array, list[float]]:
    """The values without the customary codes at either end, and those of the codes that nobody has vouched for."""
    rest = values[~np.isnan(values)]
    codes: list[float] = []
    for end in (np.min, np.max):
        while len(rest) and _is_code(value := float(end(rest))):
            if len(codes) > 5:  # a column of such numbers
                return rest[:0], []
            rest = rest[rest != value]
            codes.append(value)
    return rest, [code for code in codes if float(_short(code)) not in meant]


def _is_code(value: float) -> bool:
    if abs(value) > 2e9:  # all nines here are 9.99e9 or 9999999999, but not a round 1e10
        return abs(value) >= _HUGE or abs(value) in _INTEGER_ENDS or bool(re.fullmatch("999+0*", f"{abs(value):.0f}"))
    return bool(_CODE.fullmatch(f"{value:.7g}"))


def _far_codes(codes: list[float], low: float, high: float) -> list[float]:
    return [code for code in codes if max(low - code, code - high) > high - low or code < 0 <= low]


def _may_be_peak(code: float, values: Array, low: float, high: float) -> bool:
    """A measurement can hit a code by chance, but only once, and not far beyond the others' size or across zero."""
    within_reach = abs(code) <= _TALLEST_PEAK * max(-low, high) and (code > -999 or low < 0)
    return within_reach and np.count_nonzero(values == code) == 1


def _are_sentinels(far: list[float], low: float, high: float) -> bool:
    return any(code < -99 or (code > 999 and high > low) for code in far)


def _strays(values: Array, low: float, high: float, meant: list[float], bracketed: bool) -> str:
    """A few negative values well apart from the others, or one value far from them all."""
    negative = values < 0
    if 0 < negative.mean() < 0.5 and low not in meant:
        least, codes = float(values[~negative].min()), np.unique(values[negative])
        if bracketed and (negative.mean() < 0.1 or -low <= least):
            positive = ", ".join(f"'({-code:g})': {-code:g}" for code in codes[:MOST_TEXTS])
            return (
                "has numbers in brackets, which were read as negative. If they are estimates, as laboratories "
                f"write them, give replace={{{positive}}}."
            )
        if negative.mean() < 0.2 and len(codes) < 4 and least - codes[-1] > (high - least) / 3:
            return _said(values, codes.tolist(), least, high)
    for code in {low, high} - {0.0, *meant}:
        rest = values[values != code]
        if len(rest) < len(values) / 2 or not np.ptp(rest):
            continue
        repeated = len(values) - len(rest) > 1 and max(
            code - rest.max(), (rest.min() - code) * (code < 0)
        ) > 3 * np.ptp(rest)
        if repeated or abs(code) > _TALLEST_PEAK * np.abs(rest).max():
            return _said(values, [code], rest.min(), rest.max())
    return ""


def _said(values: Array, codes: list[float], low: float, high: float) -> str:
    written = list(map(_short, codes))
    return (
        f"holds {' or '.join(written)} in {counted(np.isin(values, codes).sum(), 'row')}, and otherwise {low:.6g} to "
        f"{high:.6g}. If that stands for no value, give missing=[{', '.join(written)}]. If it was measured, say so "
        f"with replace={{{', '.join(f'{code}: {code}' for code in written)}}}."
    )


def _short(value: float) -> str:
    """The shortest text that stands for a value, which may have been kept in single precision."""
    single = abs(value) < 3.41e38 and float(np.float32(min(max(value, -3.4028235e38), 3.4028235e38))) == value
    return (str(np.float32(value)) if single else repr(value)).removesuffix(".0")


def _limit(text: str) -> str:
    readings = (number(plain(text).lstrip("<>≤≥= "), mark) for mark in DECIMAL_MARKS)
    found = {value for value in readings if math.isfinite(value)}
    return f"{found.pop():g}" if len(found) == 1 else "..."
