"""Pinto's (1998) two examples, against figures recomputed independently of this package."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.stats as st
from scipy.optimize import minimize_scalar

import sdc
from experiments import extractor_experiment, stirred_tank_risk
from tests import commands
from tests.coded import warned

pytestmark = pytest.mark.slow

approx = pytest.approx


@pytest.fixture(scope="module")
def tank():
    return stirred_tank_risk.study().run(workers=1)


@pytest.fixture(scope="module")
def one_percent():
    return replace(stirred_tank_risk.study(), probability=0.99, loss_runs=0)


def entries(matrix):
    return np.array([entry for row in matrix.values() for entry in row.values()])


def test_the_tanks_nominal_design(tank):
    nominal = tank.details["designs"]["nominal"]
    assert nominal["decisions"] == approx({"volume": 4.22948, "residence_time": 0.282971}, rel=1e-4)
    assert nominal["nominal"] == approx(357.769, rel=1e-4)
    assert [nominal[key] for key in ("bias", "spread", "riskless")] == approx([5.029, 177.318, -53.90], abs=0.02)


def test_the_tanks_cost_of_uncertainty(tank):
    details = tank.details
    assert details["cost_of_uncertainty"] == approx(29.307, abs=0.01)
    assert entries(details["loss_matrix"]) == approx([199.017, -82.739, -82.739, 71.223], abs=0.02)
    assert [part["share"] for part in details["by_parameter"].values()] == approx([17.912, 11.396], abs=0.005)
    assert details["sampled_loss"]["same_sign"]["mean"] == approx(29.4, abs=1)


def test_the_tanks_riskless_design(tank):
    assert tank.decisions["volume"] == approx(1.8926, abs=0.002)
    assert tank.decisions["residence_time"] == approx(0.3401, abs=0.001)
    assert tank.objective == approx(71.64, abs=0.02)
    assert sum(tank.costs.values()) == approx(tank.objective)
    assert (tank.kind, tank.status) == ("risk", "solved")


def test_a_rate_constant_that_is_often_negative_is_named(tank):
    [warning] = warned(tank, "sign-change")
    assert "'k2'" in warning and "0.0062" in warning
    assert not [text for text in tank.details["warnings"] if "'k1'" in text]


def test_the_report_draws(tank):
    assert {"Chance of a lower profit", "The bad tail"} <= set(tank.figures())
    assert "357.769" in str(tank) and "29.307" in str(tank)


def test_the_papers_design_follows_from_two_spreads_and_a_tied_volume():
    study = replace(stirred_tank_risk.study(spreads=2), verification_runs=2, runs=2, loss_runs=0)

    def tied(residence_time):
        fixed = replace(study, decisions={**study.decisions, "residence_time": residence_time})
        return fixed.evaluate({"volume": 1.0}, workers=1).details["designs"]["nominal"]

    best = minimize_scalar(lambda t: -tied(t)["riskless"], bounds=(0.3, 0.5), options={"xatol": 1e-4})
    assert best.x == approx(0.3858, abs=0.001)
    assert tied(best.x)["decisions"]["volume"] == approx(3.968, abs=0.002)
    assert -best.fun == approx(30.84, abs=0.02)


def test_the_papers_design_as_printed():
    result = stirred_tank_risk.study().evaluate({"volume": 3.95, "residence_time": 0.388}, workers=1)
    assert result.details["designs"]["given"]["mean"] == approx(322.15, abs=0.05)
    assert result.objective == approx(-19.4, abs=0.05)


@pytest.mark.parametrize(
    ("volume", "residence_time", "quantile"), [(4.22948, 0.282971, -33.7), (3.95, 0.388, 14.0), (1.8926, 0.3401, 84.9)]
)
def test_true_quantiles(one_percent, volume, residence_time, quantile):
    result = one_percent.evaluate({"volume": volume, "residence_time": residence_time}, workers=1)
    assert result.details["designs"]["given"]["sampled"]["quantile"] == approx(quantile, abs=2)


def test_the_true_quantile_as_the_criterion(one_percent):
    result = replace(one_percent, criterion="quantile").run(workers=1)
    assert result.decisions == approx({"volume": 2.08, "residence_time": 0.364}, rel=0.03)
    assert result.objective == approx(86.2, abs=1)
    assert result.objective > result.details["designs"]["riskless"]["sampled"]["quantile"]


@pytest.mark.parametrize(("spreads", "ratio", "riskless"), [(2.35, 1.2338, 17.068), (2, 1.2103, 18.274)])
def test_the_extractor(spreads, ratio, riskless):
    bundled, year = extractor_experiment.study(), extractor_experiment.YEAR
    result = sdc.RiskDesign(
        bundled.plant,
        decisions=bundled.decisions,
        uncertainty=bundled.uncertainty,
        profits=bundled.profits,
        probability=st.norm.cdf(spreads),
        verification_runs=1000,
        loss_runs=0,
    ).run(workers=1)
    details, nominal = result.details, result.details["designs"]["nominal"]
    assert [nominal["decisions"]["solvent_ratio"], nominal["nominal"] / year] == approx([0.99350, 25.7958], abs=1e-4)
    assert details["cost_of_uncertainty"] / year == approx(0.13224, abs=1e-4)
    assert details["cost_of_uncertainty"] == approx(1.158, abs=0.002)
    assert entries(details["loss_matrix"]) / year == approx([0.36768, 0.18736, 0.18736, 0.09547], abs=1e-4)
    assert [result.decisions["solvent_ratio"], result.objective / year] == approx([ratio, riskless], abs=0.002)


@pytest.mark.full_size
def test_the_bundled_study_from_the_command_line(tmp_path, tank):
    done = commands.sdc("run", "stirred-tank-risk", "--out", tmp_path, "--workers", 2, "--json")
    assert done.returncode == 0
    assert json.loads(done.stdout)["details"]["sampled_loss"] == tank.details["sampled_loss"]
    assert "Cost of uncertainty" in (tmp_path / "report.html").read_text()
