"""Searches with a heavy plant's sample sizes, on small plants whose cheapest design has a closed form."""

import pytest

from experiments.evidence.gallery.lags import ENTRIES
from experiments.evidence.lean import as_if_heavy
from sdc.studies.codesign.effort import FULL, LEAN


@pytest.mark.parametrize(
    ("effort", "name", "seed", "probability", "too_safe"),
    [
        pytest.param(LEAN, "running dry", 4, 0.9, 0.935, id="steps leap to and fro over the limit"),
        pytest.param(LEAN, "running dry", 8, 0.9, 0.935, id="a jump in the stand-in stops the first step"),
        pytest.param(LEAN, "two feeds", 2, 0.95, 0.969, id="a rough step ends far inside the limit"),
        pytest.param(FULL, "running dry", 100, 0.9, 0.935, id="a jump stops the full search too"),
    ],
)
@pytest.mark.slow
def test_a_search_does_not_settle_for_a_needlessly_safe_design(effort, name, seed, probability, too_safe):
    entry = ENTRIES[name]
    result = as_if_heavy(entry.study(), seed, effort)
    assert result.status == "verified"
    assert entry.cheapest(probability) < result.objective < entry.cheapest(too_safe)
