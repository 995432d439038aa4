"""The operating cases that no design serves together, and the words that say so."""

from collections.abc import Callable, Collection

from sdc.studies.codesign.case_set import CaseSet

TITLE = "Finding the cases that conflict"


def irreducible(cases: Collection[int], is_served: Callable[[set[int]], bool]) -> set[int]:
    """Of cases that no design serves together, some from which none can be left out.

    That is a deletion filter (Chinneck and Dravnieks, 1991).
    """
    conflict = set(cases)
    for case in sorted(cases):
        others = conflict - {case}
        if others and not is_served(others):
            conflict = others
    return conflict


def warning(cases: CaseSet, conflict: Collection[int], sequential: bool) -> str:
    """A `sequential` study has fixed the plant beforehand, so wider ranges would not help it."""
    names = cases.listed(conflict)
    if sequential:
        subject = f"the case {names}" if len(conflict) == 1 else f"the cases {names} together"
        return (
            f"The plant that was sized at its steady state does not serve {subject}, under any tuning that was tried. "
            "Other cases may fail too. Leave out sequential=True to size it for the uncertainty as well."
        )
    if len(conflict) == 1:
        return f"No design was found that serves the case {names}, even alone. Relax its limits, or widen the ranges."
    return (
        f"The cases {names} conflict: no design was found that serves them together, although there is one if any of "
        "them is left out. Decide a set point or a tuning for each with per_case=, relax a limit, or widen the ranges."
    )
