"""The lean search of heavy plants, on small ones whose cheapest design has a closed form."""

import pytest

from experiments.evidence.gallery.lags import ENTRIES
from experiments.evidence.lean import as_if_heavy


@pytest.mark.parametrize(
    ("name", "seed", "probability", "too_safe"),
    [
        pytest.param("running dry", 4, 0.9, 0.935, id="steps leap to and fro over the limit"),
        pytest.param("running dry", 8, 0.9, 0.935, id="a jump in the stand-in stops the first step"),
        pytest.param("two feeds", 2, 0.95, 0.969, id="a rough step ends far inside the limit"),
    ],
)
def test_a_lean_search_does_not_settle_for_a_needlessly_safe_design(name, seed, probability, too_safe):
    entry = ENTRIES[name]
    result = as_if_heavy(entry.study(), seed)
    assert result.status == "verified"
    assert entry.cheapest(probability) < result.objective < entry.cheapest(too_safe)
