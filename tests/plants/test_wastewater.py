from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import gmean

from experiments import wastewater_b_mpc, wastewater_b_pi
from experiments.benchmarks.designs import B_MPC, B_PI
from experiments.wastewater import COSTS
from plants import wastewater_plant
from sdc.model.plant import freeze
from sdc.model.steady.system import SteadyStateSystem

NAMES = ("underflow", "purge", "aeration", "volume", "area")
PRINTED = dict(zip(NAMES, (532.26, 25.95, 0.95, 8875.4, 3406.5), strict=True))
STATES = [2382.29, 43.926, 86.109, 676.316, 8706.86, 5.970]


@pytest.mark.parametrize("guess", [None, 1.0, 100.0, 1e5])
def test_steady_state_at_the_printed_design_from_any_guess(guess):
    model = freeze(wastewater_plant())
    if guess:
        poor = [replace(v, value=guess, bounds=(-np.inf, np.inf)) if v.role == "state" else v for v in model.variables]
        model = replace(model, variables=tuple(poor))
    assert SteadyStateSystem(model, NAMES).at(PRINTED)[:6] == pytest.approx(STATES, rel=1e-4)


@pytest.mark.parametrize(
    ("feed", "expected", "cost"),
    [
        (366.67, (458.413, 13.752, 0.05, 4458.68, 4445.22), None),
        (366, (457.81, 13.734, 0.05, 4454.32, 4440.79), 4_140_626),
    ],
)
def test_steady_state_optimum(feed, expected, cost):
    model, start = freeze(wastewater_plant()), np.array([600, 25, 0.3, 6000, 4000])
    balance = SteadyStateSystem(model, NAMES)

    def price(x):
        return np.dot([0, 870, 870, 560, 368], x * start)

    def room(x):
        v = dict(
            zip(model.index, balance.at(dict(zip(NAMES, x * start, strict=True), inflow_substrate=feed)), strict=True)
        )
        return [1 - v["substrate"] / 58, v["purge_ratio"] / 0.03 - 1, 1 - v["sludge_age"] / 10]

    bounds = np.array([(200, 3000), (5, 150), (0.05, 1), (2000, 15000), (1000, 8000)]) / start[:, None]
    options = {"ftol": 1e-14, "maxiter": 500}
    best = minimize(
        lambda x: price(x) / 1e5,
        np.ones(5),
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": room},
        options=options,
    )
    assert best.x * start == pytest.approx(expected, rel=2e-4)
    assert cost is None or price(best.x) == pytest.approx(cost, rel=2e-4)


class Peaks(dict):
    def __init__(self, nominal, typical):
        super().__init__(nominal)
        self.highest = lambda name, probability: typical(name)


@pytest.mark.parametrize(
    ("scenario", "design", "cost", "substrate", "purge_ratio"),
    [(wastewater_b_mpc, B_MPC, 6.133e6, 56.59, 0.03044), (wastewater_b_pi, B_PI, 6.255e6, 56.50, 0.03082)],
    ids=["mpc", "pi"],
)
def test_closed_loop_reference_rows(scenario, design, cost, substrate, purge_ratio):
    result = scenario.study().evaluate(design, runs=20_800, workers=1)
    peaks = result.tables["extremes"]

    def priced(median):
        v = Peaks(result.nominal, lambda name: median(peaks[f"highest.{name}"]))
        return sum(term(v) for term in COSTS.values())

    # The reference prices a typical peak by the index, whose median is the geometric mean. A result takes the sample's.
    assert priced(gmean) == pytest.approx(cost, rel=0.002)
    assert result.objective == pytest.approx(priced(np.median), rel=0.001)
    assert result.limits[0].index == pytest.approx(substrate, abs=0.25)
    assert result.limits[1].index == pytest.approx(purge_ratio, abs=0.0002)
    assert result.details["replay"] == {"samples": 100, "deviation": pytest.approx(0, abs=1e-5)}
    stability = result.details["stability"]
    assert (stability["neutral_modes"], stability["gain_rank"], stability["rga"]) == (1, 2, None)
    pytest.importorskip("cvxpy")
    assert stability["lyapunov"]["found"] is False and "input weight" in stability["lyapunov"]["message"]
