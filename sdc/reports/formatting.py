"""How numbers, shares, units and limits are written, in tables and figures alike."""

import math
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from typing import Any

from sdc.storage.record import Record

MISSING = "–"
JOINT = "joint excess"  # the variable of the limit that `joint_probability=` adds


def number(value: Any, digits: int = 4) -> str:
    """A number to `digits` significant digits, with all digits of its whole part. Text stays as it is."""
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return MISSING
    if isinstance(value, bool):
        return "yes" if value else "no"
    rounded = float(f"{value:.{digits}g}")
    if 10 ** (digits - 1) <= abs(rounded) < 1e12:
        return f"{value:,.0f}"
    return f"{rounded + 0.0:,.{digits}g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e")


def resolving(value: Any, resolution: float) -> str:
    """A number with at least four digits, and with enough of them to show a change of `resolution`."""
    if not isinstance(value, float | int) or not (value and resolution and math.isfinite(value / resolution)):
        return number(value)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(abs(resolution))) + 1
    return number(value, min(max(digits, 4), 10))


def near_limit(limit: Mapping[str, Any], value: float | None) -> str:
    """A value of a limited variable, with as many digits as the limit has, and never rounded to its other side."""
    if value is None or not math.isfinite(value):
        return number(value)
    bound = limit["limit"]
    sign = 1 if limit["side"] == "upper" else -1
    for digits in range(4, 10):
        rounded = float(f"{value:.{digits}g}")
        shows_limit = digits >= 6 or float(f"{bound:.{digits}g}") == bound
        if shows_limit and (sign * (rounded - bound) > 0) == (sign * (value - bound) > 0):
            break
    return number(value, digits)


def percent(share: float | None, decimals: int = 2) -> str:
    """A fraction in per cent. Decimals are added rather than let it round to all or nothing."""
    if share is None or math.isnan(share):
        return MISSING
    if 0 < (margin := min(abs(share), abs(1 - share))) < 0.01:
        decimals = min(max(decimals, -math.floor(math.log10(100 * margin)) + 1), 13 if share > 0.5 else 8)
    text = f"{100 * share:,.{decimals}f}"
    return f"{text.rstrip('0').rstrip('.') if '.' in text else text} %"


def asked(limit: Mapping[str, Any]) -> str:
    """A limit's probability, with all its digits."""
    if limit["probability"] is None:
        return "nominal"
    return percent(limit["probability"], 2 if limit.get("once_in") else 8)


def by_subset(limit: Mapping[str, Any]) -> bool:
    """Whether a limit was too rare to count. Results before release 0.3 state no method."""
    return limit.get("method") == "subset"


def _position(record: Record, limit: Mapping[str, Any]) -> int:
    return next(position for position, each in enumerate(record.limits) if each == limit)


def joint_limit(record: Record, limit: Mapping[str, Any]) -> Mapping[str, Any] | None:
    """The joint limit, if this is one of those before it that have no probability of their own."""
    later = record.limits[_position(record, limit) :] if limit["probability"] is None else ()
    return next((each for each in later if each["variable"] == JOINT and each.get("case") == limit.get("case")), None)


def achieved(record: Record, limit: Mapping[str, Any]) -> float | None:
    """The share of fresh runs that kept a limit, if a probability is asked of it, alone or jointly."""
    shares = (record.details.get("verification") or {}).get("shares")
    joint = joint_limit(record, limit)
    return shares[_position(record, limit)] if shares and joint and not by_subset(joint) else limit["achieved"]


def achieved_text(record: Record, limit: Mapping[str, Any]) -> str:
    """That share in words. Subset simulation may have stopped short of the limit, or found no way towards it."""
    if "plateau" in limit.get("doubts", ()):
        return MISSING
    return f"{'> ' * limit.get('below', False)}{percent(achieved(record, limit))}"


def proven(limit: Mapping[str, Any]) -> str:
    """A limit's lower confidence bound, never rounded across the probability that was asked."""
    bound, wanted = limit["lower_bound"], limit["probability"]
    if bound is None or (by_subset(limit) and not bound):
        return MISSING
    texts = (percent(bound, decimals) for decimals in range(2, 14))
    return next(
        (text for text in texts if (Decimal(text[:-2]) >= 100 * Decimal(repr(wanted))) == (bound >= wanted)),
        percent(bound),
    )


def signed(value: float, written: Callable[[float], str] = number) -> str:
    """A difference, with a plus sign where it is one."""
    return f"{'+' if value > 0 else ''}{written(value)}"


def unit(record: Record, name: str) -> str:
    """The unit of a variable or decision, or nothing."""
    return record.details["units"].get(name) or ""


def label(record: Record, name: str, prefix: str = "") -> str:
    """An axis label, such as "highest level (m)"."""
    return with_unit(f"{prefix} {name}".strip(), unit(record, name))


def time_label(record: Record) -> str:
    return with_unit("time", record.details["plant"]["time_unit"])


def objective_name(record: Record) -> str:
    """The word "cost" or "profit", unless the study has a truer name for what it optimises."""
    return record.details.get("objective_name") or record.details["sense"]


def objective_label(record: Record) -> str:
    """The objective's name, with its unit where the study names one."""
    return with_unit(objective_name(record), record.details.get("unit"))


def heading(text: str) -> str:
    return text[:1].upper() + text[1:]


def with_unit(text: str, symbol: str | None) -> str:
    return f"{text} ({symbol})" if symbol else text


def quantity(record: Record, name: str, value: Any) -> str:
    """A value of a variable, followed by its unit."""
    return number(value) if value is None or isinstance(value, str) else f"{number(value)} {unit(record, name)}".strip()


def amount(value: float | None, symbol: str, digits: int = 5) -> str:
    """A sum of money or a time, followed by its unit."""
    return f"{number(value, digits)} {symbol}".strip()


def limit_text(record: Record, limit: Mapping[str, Any]) -> str:
    """An entry of `limits`, such as "level ≤ 1.5 m", or "level ≤ 1.5 m (turndown)" in an operating case."""
    return in_case(bare_limit_text(record, limit), limit.get("case"))


def bare_limit_text(record: Record, limit: Mapping[str, Any]) -> str:
    """The same without its case."""
    sign = "≤" if limit["side"] == "upper" else "≥"
    return f"{limit['variable']} {sign} {number(limit['limit'], 6)} {unit(record, limit['variable'])}".strip()


def in_case(text: str, case: str | None) -> str:
    """Words followed by the operating case that they are about, if there is one."""
    return text if case is None else f"{text} ({case})"


def listed(words: Iterable[str]) -> str:
    """Words joined by commas and a last "and"."""
    *first, last = list(words) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def printable(text: str) -> str:
    """Text without the control characters that would steer a terminal or break an SVG file."""
    return "".join(character if character.isprintable() else " " for character in text)


def rounded_up(value: float, digits: int) -> float:
    """A positive number, to so many significant digits."""
    last = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return math.ceil(round(value / last, 6)) * last
