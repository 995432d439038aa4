"""The figures are Bahakim's (2014) cases, recomputed independently with 2^18 Sobol points or by quadrature."""

import json
from dataclasses import replace

import pytest

import sdc
from experiments.evidence.chance import true_probability
from experiments.reactor_exchanger import study
from plants.reactor_exchanger import reactor_exchanger_plant
from tests import commands

PRINTED = {"volume": 91.65, "area": 6.0, "reactor_temperature": 389, "water_outlet": 329.61}
SLOW = pytest.mark.full_size


def untightened(design):
    return replace(design, verification_runs=100).run(workers=1, tighten=False, candidates=1)


def check(result, volume, area, water_outlet, cost, tolerances):
    found = result.decisions
    assert found["reactor_temperature"] == pytest.approx(389, abs=1e-4)
    assert found["volume"] == pytest.approx(volume, abs=tolerances[0])
    assert cost is None or result.objective == pytest.approx(cost, abs=tolerances[1])
    assert area is None or found["area"] == pytest.approx(area, abs=0.01)
    assert water_outlet is None or found["water_outlet"] == pytest.approx(water_outlet, abs=0.05)
    assert not result.details["warnings"]


def test_the_printed_design():
    result = study(order=1).evaluate(PRINTED, runs=100, workers=1)
    assert result.objective == pytest.approx(19871.2, abs=0.5)
    assert result.nominal["conversion"] == pytest.approx(0.906427, abs=1e-6)
    assert result.nominal["return_temperature"] == pytest.approx(348.892, abs=1e-3)


def test_sensitivities_of_the_conversion():
    plant = reactor_exchanger_plant()
    nominal = plant.steady_state(**PRINTED)
    for name, slope in {"feed": -1.86986e-3, "feed_concentration": 2.64722e-3, "rate_constant": 0.135881}.items():
        up, down = (plant.steady_state(**PRINTED, **{name: nominal[name] + h})["conversion"] for h in (1e-5, -1e-5))
        assert (up - down) / 2e-5 == pytest.approx(slope, rel=1e-5)


def test_without_uncertainty_from_every_start():
    result = replace(study(), uncertainty={}).run(workers=1)
    check(result, 85.152, 5.902, 329.59, 19019.4, (0.01, 1))
    assert [row.runs for row in result.limits] == [0] * 8


@pytest.mark.parametrize(
    ("options", "expected", "tolerances"),
    [
        ({"probability": 0.6827, "order": 1}, (90.72, 5.974, 329.63, 19750), (0.1, 15)),
        ({"probability": 0.6827, "order": 2}, (91.11, 5.979, 329.63, 19801), (0.1, 15)),
        ({"probability": 0.6827, "order": 3}, (91.14, 5.979, 329.63, 19805), (0.1, 15)),
        ({"probability": 0.6827, "order": 4}, (91.14, 5.979, 329.63, 19805), (0.1, 15)),
        ({"probability": 0.5, "order": 3}, (85.27, 5.904, 329.59, 19035), (0.1, 15)),
        ({"probability": 0.9545, "order": 3}, (109.80, 6.169, 329.75, 22144), (0.3, 40)),
        ({"probability": 0.9973, "order": 3}, (132.54, 6.333, 329.84, 24818), (1, 120)),
        ({"case": "A", "order": 3}, (96.17, 6.037, 329.67, 20450), (0.1, 15)),
        ({"case": "B", "order": 3}, (109.00, 6.162, 329.74, 22046), (0.3, 40)),
        ({"probability": 0.9545, "method": "sampling"}, (109.99, None, None, 22168), (0.3, 40)),
        pytest.param(
            {"probability": 0.9545, "method": "sampling", "sampler": "halton"},
            (109.99, None, None, 22168),
            (0.3, 40),
            marks=SLOW,
        ),
        pytest.param({"probability": 0.5, "method": "sampling"}, (85.27, None, None, None), (0.1,), marks=SLOW),
        pytest.param({"probability": 0.6827, "method": "sampling"}, (91.14, None, None, None), (0.1,), marks=SLOW),
        pytest.param({"probability": 0.9973, "method": "sampling"}, (134.15, None, None, None), (1,), marks=SLOW),
        ({"probability": 0.9545, "order": 1}, (105.205, None, None, None), (0.01,)),
        ({"probability": 0.9973, "order": 1}, (118.469, None, None, None), (0.01,)),
        ({"probability": 0.9999, "order": 1}, (129.98, None, None, None), (0.01,)),
        ({"method": "worst-case"}, (171.2434, None, None, 29041.5), (0.001, 5)),
    ],
    ids=lambda value: "-".join(map(str, value.values())) if isinstance(value, dict) else "",
)
def test_designs_by_each_method_alone(options, expected, tolerances):
    check(untightened(study(**options)), *expected, tolerances)


@pytest.mark.parametrize(("volume", "truth"), [(91.65, 0.6963), (104.69, 0.9175), (116.42, 0.9784)])
def test_what_the_printed_volumes_achieve(volume, truth):
    result = study(order=1).evaluate(PRINTED | {"volume": volume}, runs=500_000, workers=1)
    assert result.limits[0].achieved == pytest.approx(truth, abs=0.002)
    assert true_probability(volume) == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize("options", [{"case": "C"}, {"method": "serie"}, {"method": "sampling", "order": 2}])
def test_bad_options_are_refused(options):
    with pytest.raises(sdc.InputError, match=list(options)[-1]):
        study(**options)


@pytest.mark.full_size
def test_the_verified_design_truly_keeps_its_probability(tmp_path):
    done = commands.sdc("run", "reactor-exchanger", "--set", "probability=0.9973", "--json", "--out", tmp_path / "run")
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"]) == (0, "verified")
    assert 24_900 < result["objective"] < 25_900
    assert true_probability(result["decisions"]["volume"]) > 0.9973
    assert "The order of the series" in (tmp_path / "run" / "report.html").read_text()
