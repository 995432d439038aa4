"""The surge drum, against its balance and against a count of its overflows."""

import pytest

from experiments import surge_drum
from plants import surge_drum_plant


def test_a_trip_leaves_the_flow_of_the_spare_pump():
    steady = surge_drum_plant().steady_state(level=0.3, tripped=0.5, spare=30)
    assert steady["outflow"] == pytest.approx(2 * 40 - 30)


@pytest.mark.full_size
def test_the_drum_overflows_less_than_once_in_a_century_when_that_is_counted():
    study = surge_drum.study()
    result = study.run()
    assert (result.status, result.limits[0]["method"], result.warnings) == ("verified", "subset", [])
    (counted,) = study.evaluate(result.decisions, runs=2_000_000).limits
    assert counted["method"] == "count" and 100 < counted["return_period"] / surge_drum.YEAR < 200
