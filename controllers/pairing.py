"""Every way to pair controlled variables with inputs, as alternatives for a `Codesign` to choose among.

The candidate loops are the edges of a bipartite graph, and a pairing is a matching that covers all the outputs.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from controllers.pi.loop import Loop
from controllers.pi.settings import PID
from sdc import checks
from sdc.errors import InputError
from sdc.sizes import ALTERNATIVES

#: For each output, its candidate loops by their inputs.
Candidates = Mapping[str, Mapping[str, Loop]]


def pairings(loops: Sequence[Loop], sample_time: float) -> dict[str, PID]:
    """Every way to give each of the loops' outputs one input of its own, as a mapping for `controller=`.

    loops: a Loop for each pair of input and output that may be used, with the tuning that it would have.
    sample_time: that of each PID.

    >>> loops = [Loop(moved, held, gain=1.0) for moved in ("reflux", "steam") for held in ("top", "bottom")]
    >>> list(pairings(loops, sample_time=1.0))
    ['bottom by reflux, top by steam', 'bottom by steam, top by reflux']
    """
    candidates = _by_output(loops)
    found = list(islice(_matchings(candidates), ALTERNATIVES.most + 1))
    if not found:
        offered = "; ".join(f"{output!r} has {', '.join(map(repr, own))}" for output, own in candidates.items())
        raise InputError(
            f"These loops cannot give each output an input of its own: {offered}. "
            "Add a loop on another input, or leave an output out."
        )
    if len(found) > ALTERNATIVES.most:
        raise InputError(
            f"These loops make more than {ALTERNATIVES.most} pairings, which is the most alternatives that sdc takes. "
            "Leave out the loops that cannot serve, such as those on a negative relative gain."
        )
    return {", ".join(f"{loop.output} by {loop.input}" for loop in each): PID(each, sample_time) for each in found}


def _by_output(loops: Sequence[Loop]) -> Candidates:
    """In the order of their names, so that the order of the list changes nothing."""
    given = () if isinstance(loops, Loop) else checks.sequence(loops, "The first argument of pairings")
    if not given or not all(isinstance(loop, Loop) for loop in given):
        raise InputError("pairings takes a list of one or more Loop(input, output, gain=, integral_time=).")
    candidates: dict[str, dict[str, Loop]] = {}
    for loop in sorted(given, key=lambda loop: (loop.output, loop.input)):
        own = candidates.setdefault(loop.output, {})
        if loop.input in own:
            raise InputError(
                f"pairings has two loops in which {loop.input!r} holds {loop.output!r}. Keep one, and make what "
                "differs between them a decision."
            )
        own[loop.input] = loop
    return candidates


def _matchings(candidates: Candidates) -> Iterator[list[Loop]]:
    """Give the first output each of its inputs in turn, and pair the other outputs with the inputs that are left."""
    if not candidates:
        yield []
        return
    if not _can_be_paired(candidates):
        return
    first, *others = candidates
    for taken, loop in candidates[first].items():
        left = {output: {name: each for name, each in candidates[output].items() if name != taken} for output in others}
        for rest in _matchings(left):
            yield [loop, *rest]


def _can_be_paired(candidates: Candidates) -> bool:
    """Whether any pairing exists. Without this test, a dead end could take exponentially long to show."""
    inputs = sorted({name for own in candidates.values() for name in own})
    if len(inputs) < len(candidates):
        return False
    edges = np.array([[name in own for name in inputs] for own in candidates.values()])
    return bool((maximum_bipartite_matching(csr_array(edges), perm_type="column") >= 0).all())
