"""Pairings, against a count by brute force."""

from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as hs

import sdc
from controllers import Loop, pairings


def loops(pairs):
    return [Loop(f"u{moved}", f"y{held}", gain=1 + moved + held / 10) for moved, held in pairs]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(hs.lists(hs.tuples(hs.integers(0, 3), hs.integers(0, 2)), min_size=1, unique=True))
def test_every_pairing_is_found_once_in_any_order(pairs):
    outputs = sorted({held for _, held in pairs})
    ways = [list(zip(inputs, outputs, strict=True)) for inputs in permutations(range(4), len(outputs))]
    expected = [tuple(loops(way)) for way in ways if set(way) <= set(pairs)]
    if not expected:
        with pytest.raises(sdc.InputError, match="cannot give each output an input of its own"):
            pairings(loops(pairs), sample_time=2)
        return
    found = pairings(loops(pairs), sample_time=2)
    assert [each.loops for each in found.values()] == expected
    assert list(found.items()) == list(pairings(loops(pairs[::-1]), sample_time=2).items())


@pytest.mark.parametrize(
    ("candidates", "words"),
    [
        ([], "takes a list of one or more Loop"),
        (loops([(0, 0), (0, 0)]), "two loops in which 'u0' holds 'y0'. Keep one"),
        (loops((moved, held) for moved in range(12) for held in range(12)), "more than 120 pairings"),
        (loops((moved, held) for moved in range(19) for held in range(20)), "Add a loop on another input"),
    ],
)
def test_a_mistake_gets_its_cure(candidates, words):
    with pytest.raises(sdc.InputError, match=words):
        pairings(candidates, sample_time=1)
