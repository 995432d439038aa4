"""A result's summary: what every kind of study shows, around the highlights of its own kind."""

from sdc.reports import kinds, overview
from sdc.reports.blocks import Table, Text
from sdc.storage.record import Record


def summary_blocks(record: Record) -> list[Text | Table]:
    """All of the summary, in reading order."""
    return [
        overview.verdict(record),
        overview.limits(record),
        overview.decisions(record),
        overview.costs(record),
        *overview.findings(record),
        *kinds.highlights(record),
        *overview.remarks(record),
    ]
