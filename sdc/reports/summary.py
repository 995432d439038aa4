"""A result's summary: what every kind of study shows, around the highlights of its own kind."""

from sdc.reports import case_tables, cases, kinds, overview, rare
from sdc.reports.blocks import Table, Text
from sdc.storage.record import Record


def summary_blocks(record: Record) -> list[Text | Table]:
    """All of the summary, in reading order."""
    return [
        overview.verdict(record),
        *_limits(record),
        *rare.summary(record),
        overview.decisions(record),
        overview.costs(record),
        *overview.findings(record),
        *kinds.highlights(record),
        *overview.remarks(record),
    ]


def _limits(record: Record) -> list[Table]:
    """With operating cases, the limits against the cases, and what each case is."""
    if not cases.stated(record):
        return [overview.limits(record)]
    return [*case_tables.limits(record), *case_tables.operation(record, cases.apart(record))]
