"""A result's summary: what every kind of study shows, around the highlights of its own kind."""

from dataclasses import replace

from sdc.reports import (
    case_tables,
    cases,
    design_tables,
    history,
    kinds,
    limit_table,
    overview,
    rare,
    relaxing,
    uncertainty,
)
from sdc.reports.blocks import Table, Text
from sdc.storage.record import Record


def summary_blocks(record: Record) -> list[Text | Table]:
    """In the order of a design review: the design, its cost, its limits, what binds, and what to worry about."""
    return [
        overview.opening(record),
        *relaxing.advice(record),
        design_tables.decisions(record),
        design_tables.costs(record),
        *_limits(record),
        *rare.summary(record),
        *(history.tightening(record) if record.kind != "codesign" else ()),  # the other kinds' designs rest on an index
        *kinds.highlights(record),
        *uncertainty.summary(record),
        *overview.remarks(record),
    ]


def _limits(record: Record) -> list[Table]:
    """With operating cases, the limits against the cases, and what each case is."""
    if cases.stated(record):
        first, *others = [*case_tables.limits(record), *case_tables.operation(record, cases.apart(record))]
    else:
        first = limit_table.limits(record)
        others = []
    return [replace(first, title=limit_table.run_length(record)), *others]
