"""What a result says where its runs came from records, which hold less than the number of runs suggests."""

from collections.abc import Mapping
from typing import Any

from sdc.reports.formatting import asked, limit_text, percent, proven
from sdc.storage.record import Record


def drawn(record: Record) -> str:
    """The word for the runs that tested a design. Those from records are not new to it."""
    sources = record.details.get("records")
    return "fresh" if not sources else "replayed" if all(each.get("replay") for each in sources) else "resampled"


def unproven(record: Record) -> list[Mapping[str, Any]]:
    """The limits that the records do not prove as asked, the strictest first."""
    bounded = [limit for limit in record.limits if limit.get("record_bound") is not None]
    short = [limit for limit in bounded if limit["record_bound"] < limit["probability"]]
    return sorted(short, key=lambda limit: (-limit["probability"], limit["record_bound"]))


def proviso(record: Record) -> str:
    """A few words to go with the status, where it says less than it seems to."""
    if record.status != "verified":
        return ""
    return "on a replay only" if drawn(record) == "replayed" else "on resampled runs only" * bool(unproven(record))


def bound_text(limit: Mapping[str, Any]) -> str:
    """A limit's record bound, never rounded across the probability that was asked."""
    bound = limit.get("record_bound")
    return percent(0.0) if bound is not None and bound < 5e-5 else proven({**limit, "lower_bound": bound})


def caveat(record: Record) -> str:
    """Words on the strictest limit that the records do not prove, or nothing."""
    if not (short := unproven(record)):
        return ""
    limit, length = short[0], record.details["record_bounds"]["length"]
    words = (
        f"The {length} of records prove only {bound_text(limit)} on {limit_text(record, limit)}, "
        f"not the {asked(limit)} asked"
    )
    words += f", which would take {_what_it_takes(limit)}."
    if others := len(short) - 1:
        words += f" They fall short on {others} more limit{'s' * (others > 1)} too."
    return words


def _what_it_takes(limit: Mapping[str, Any]) -> str:
    """Results of earlier releases have only the least length."""
    least = limit.get("record_needed")
    as_designed = limit.get("record_needed_as_designed", least)
    if not least:
        return "a design with more margin"
    if as_designed == least:
        return f"at least {least} of records"
    words = f"at least {least} of records and a design with so much margin that they never break it"
    return f"{words}, or {as_designed} for this design" if as_designed else words


def caption(record: Record) -> str:
    """What the column of record bounds means, or nothing."""
    if not (basis := record.details.get("record_bounds")):
        return ""
    count, decisions = basis["stretches"], basis["decisions"]
    return (
        f" Record bound: what the records themselves prove at {percent(basis['confidence'])} confidence, from "
        f"{count:,} independent stretch{'es' * (count != 1)} of {basis['stretch']}"
        + f", on which {decisions} decisions were chosen" * (decisions > 1)
        + "."
    )
