"""Carrying a stored design over to a study, whose cases and controllers may differ from those that it was made for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sdc.optimize.decisions import Free
from sdc.reports import cases, structures
from sdc.reports.formatting import listed
from sdc.storage.record import Record
from sdc.studies.base import Study


def carried(earlier: Record, study: Study, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The earlier design with the `given` values in place of its own, and a note on each value that had to stand in.

    A decision that was made for each case keeps its value in the cases that the study has too. Elsewhere it takes that
    of the earlier main case. A value given under its plain name replaces those of all cases.
    """
    earlier, notes = _of_structure(earlier, study, given)
    own = cases.own_decisions(earlier)
    now = list(getattr(study, "cases", None) or ())
    decisions = {name: value for name, value in earlier.decisions.items() if name not in own}
    for name in earlier.details.get("per_case", ()):
        if name in given:
            continue
        wanted = [f"{name}[{case}]" for case in now] if name in getattr(study, "per_case", ()) else [name]
        of_main_case = f"{name}[{cases.main(earlier)}]"
        decisions |= {key: earlier.decisions[key if key in own else of_main_case] for key in wanted}
        if lacking := [key for key in wanted if key not in own and key not in given]:
            notes.append(f"The result has no {listed(lacking)}, so the value of {of_main_case} is used instead.")
    return decisions | dict(given), notes


def _of_structure(earlier: Record, study: Study, given: Mapping[str, Any]) -> tuple[Record, list[str]]:
    """The result with the design of the controller that is named, and without that name if the study has no choice."""
    key = structures.CONTROLLER
    if key not in earlier.decisions or key in earlier.details["plant"]["roles"]:
        return earlier, []
    alternatives = getattr(study, "controller", None)
    if not isinstance(alternatives, Mapping):
        unnamed = {name: value for name, value in earlier.decisions.items() if name != key}
        return replace(earlier, decisions=unnamed), []
    wanted = str(given.get(key, earlier.decisions[key]))
    if wanted == earlier.decisions[key] or wanted not in alternatives:
        return earlier, []
    row = next((row for row in structures.ranked(earlier) if row["controller"] == wanted and row["decisions"]), None)
    if row is not None:
        details = {**earlier.details, "per_case": row["per_case"]}
        return replace(earlier, decisions=row["decisions"], details=details), []
    note = (
        f"The result has no design for {wanted!r}, so the sizes of {earlier.decisions[key]!r} stand in, and its tuning "
        "for any decision of the same name."
    )
    return _lent(earlier, getattr(alternatives[wanted], "tuning", {})), [note]


def _lent(earlier: Record, tuning: Mapping[str, Any]) -> Record:
    """The result with only those decisions that a controller with this tuning can take. What it fixes stays so."""
    shared = {*earlier.details["plant"]["roles"], *(name for name, each in tuning.items() if isinstance(each, Free))}
    decisions = {name: value for name, value in earlier.decisions.items() if cases.plain_name(earlier, name) in shared}
    per_case = [name for name in earlier.details.get("per_case", ()) if name in shared]
    return replace(earlier, decisions=decisions, details={**earlier.details, "per_case": per_case})
