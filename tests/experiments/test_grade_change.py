"""The bundled grade change."""

import pytest

import sdc
from experiments.grade_change import study

#: Near the design that the search finds under the NMPC, with a larger exchanger.
DESIGN = {"cooling": 62_000, "temperature": 380, "output_weight.temperature": 0.21, "disturbance_weight": 0.06}


def test_the_nonlinear_mpc_makes_the_change_with_a_small_exchanger():
    temperature = study("nmpc").simulate(DESIGN)["temperature"]
    assert temperature.loc[3.0:3.5].max() < 353 and temperature.loc[3.0:].max() < 385
    assert temperature.loc[7.0:].between(377, 383).all()


def test_a_misspelt_controller_is_refused():
    with pytest.raises(sdc.InputError, match="nmpc"):
        study("npmc")


@pytest.mark.full_size
def test_the_race_ends_verified_with_the_nonlinear_mpc_clearly_ahead():
    result = study().run()
    costs = result.tables["structures"].set_index("controller")["objective"]
    assert result.status == "verified" and result.decisions["controller"] == "nmpc"
    assert costs["nmpc"] < 0.9 * costs.drop("nmpc").min()
