"""The bundled grade change."""

import pytest

import sdc
from experiments.grade_change import study

#: Near the design that the search finds under the NMPC, with a larger exchanger.
DESIGN = {"cooling": 62_000, "temperature": 358, "output_weight.temperature": 0.07, "disturbance_weight": 0.25}


@pytest.mark.slow
def test_only_the_nonlinear_mpc_makes_the_change_with_a_small_exchanger():
    kept = {}
    for name in ("mpc", "nmpc"):
        temperature = study(name).simulate(DESIGN)["temperature"]
        kept[name] = temperature.max() < 385 and temperature.loc[7.0:].between(377, 383).all()
    assert kept == {"mpc": False, "nmpc": True}


def test_a_misspelt_controller_is_refused():
    with pytest.raises(sdc.InputError, match="nmpc"):
        study("npmc")


@pytest.mark.full_size
def test_the_race_ends_verified_with_the_nonlinear_mpc_clearly_ahead():
    result = study().run()
    costs = result.tables["structures"].set_index("controller")["objective"]
    assert result.status == "verified" and result.decisions["controller"] == "nmpc"
    assert costs["nmpc"] < 0.9 * min(costs["mpc"], costs["pid"])
