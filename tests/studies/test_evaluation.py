import pytest
import scipy.stats as st

import sdc


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "more"), [(sdc.ChanceDesign, {}), (sdc.RiskDesign, {"loss_runs": 0, "runs": 256})])
def test_evaluate_meets_other_samples_than_a_run_with_its_seed(kind, more):
    plant = sdc.Plant("cooler")
    plant.output("duty", plant.parameter("area", 2.0) * plant.parameter("transfer", 1.0))
    study = kind(
        plant,
        decisions={"area": sdc.Range(1, 5)},
        uncertainty={"transfer": st.norm(1, 0.1)},
        limits=[sdc.Limit("duty", lower=1.0, probability=0.9)],
        costs={"all": lambda v: (v["area"] - 3) ** 2 - v["duty"]},
        verification_runs=500,
        **more,
    )
    found = study.run(workers=1, tighten=False)
    judged = study.evaluate(found.decisions, workers=1)
    assert abs(found.tables["samples"].iloc[:, 0].corr(judged.tables["samples"].iloc[:, 0])) < 0.2
