"""A chance design that an undefined cost or a missing steady state stops says so, and no other does."""

import math

import casadi as ca
import pytest
import scipy.stats as st

import sdc
from tests.coded import warned

#: The area that keeps the temperature below 1 in 90 % of cases.
NEEDED = st.norm(3, 0.3).ppf(0.9)
AREAS = sdc.Range(0.5, 20)


def designed(cost, area=AREAS, least_area=None, **more):
    plant = sdc.Plant("cooler")
    temperature = plant.state("temperature", 1.0)
    size = plant.parameter("area", 8.0)
    cooling = size if least_area is None else 9 + ca.sqrt(size - least_area)
    plant.ode(temperature, plant.disturbance("heat", 3.0) - cooling * temperature)
    return sdc.ChanceDesign(
        plant,
        decisions={"area": area},
        uncertainty={"heat": st.norm(3, 0.3)},
        limits=[sdc.Limit("temperature", upper=1, probability=0.9)],
        costs={"capital": lambda v: cost(v["area"])},
        **more,
    ).run(workers=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "value"),
    [({}, 6), ({"search": sdc.Genetic()}, 6), ({"area": sdc.Integer(1, 12)}, 5)],
    ids=["descent", "search", "integer"],
)
def test_a_design_at_an_undefined_cost_says_so(changes, value):
    result = designed(lambda area: area if area >= 6 else math.nan, **changes)
    assert result.warning_codes == ["borders-failure"] and "undefined" in result.warnings[0]
    assert [each["value"] for each in result.details["borders"]] == [pytest.approx(value, abs=0.01)]


@pytest.mark.slow
def test_a_design_at_the_end_of_the_steady_states_says_so():
    result = designed(lambda area: area, least_area=5)
    assert any("failed" in text and "below area" in text for text in warned(result, "borders-failure"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda area: area if area > NEEDED - 0.1 else math.nan, NEEDED),
        (lambda area: 1e4 + (area - 6.2) ** 2 if area > 6 else math.nan, 6.2),
    ],
    ids=["limit", "cost"],
)
def test_a_design_that_something_else_holds_near_the_edge_has_no_warning(cost, best):
    result = designed(cost)
    assert result.decisions["area"] == pytest.approx(best, abs=0.05)
    assert (result.details["borders"], list(result.warnings)) == ([], [])
