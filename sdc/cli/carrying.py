"""Carrying a stored design over to a study, whose operating cases may be other than those that it was made for."""

from collections.abc import Mapping
from typing import Any

from sdc.reports import cases
from sdc.reports.formatting import listed
from sdc.storage.record import Record
from sdc.studies.base import Study


def carried(earlier: Record, study: Study, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The earlier design with the `given` values in place of its own, and a note on each value that had to stand in.

    A decision that was made for each case keeps its value in the cases that the study has too. Elsewhere it takes that
    of the earlier main case. A value given under its plain name replaces those of all cases.
    """
    own = cases.own_decisions(earlier)
    now = list(getattr(study, "cases", None) or ())
    decisions = {name: value for name, value in earlier.decisions.items() if name not in own}
    notes = []
    for name in earlier.details.get("per_case", ()):
        if name in given:
            continue
        wanted = [f"{name}[{case}]" for case in now] if name in getattr(study, "per_case", ()) else [name]
        of_main_case = f"{name}[{cases.main(earlier)}]"
        decisions |= {key: earlier.decisions[key if key in own else of_main_case] for key in wanted}
        if lacking := [key for key in wanted if key not in own and key not in given]:
            notes.append(f"The result has no {listed(lacking)}, so the value of {of_main_case} stands in.")
    return decisions | dict(given), notes
