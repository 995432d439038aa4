"""The schema describes what each kind of study writes, in each status and with each part that it may have."""

import json
from dataclasses import replace

import pandas as pd
import pytest
import scipy.stats as st

import sdc
from sdc.storage.record import JSON_FIELDS
from tests.interface.program import KINDS, study
from tests.interface.schema import SCHEMA, VALIDATOR, faults
from tests.storage.write_samples import RELEASES

LOG = pd.DataFrame({"hour": [*range(30), *range(40, 70)], "feed": [2 + (i * i % 17 - 8) / 40 for i in range(60)]})
FEW = {"limits": [], "verification_runs": 50}
CASES = {
    **{f"{kind} verified": (kind, {}) for kind in KINDS if kind != "experiment"},
    **{f"{kind} solved": (kind, FEW) for kind in ("codesign", "chance", "risk")},
    "sequential verified": ("codesign", {"sequential": True, "decisions": {"area": 8, "valve": sdc.Range(0.4, 0.6)}}),
    "records verified": (
        "codesign",
        {"uncertainty": sdc.Records(LOG, ["feed"], time="hour", time_unit="h", block=3)},
    ),
    "unsimulated infeasible": ("codesign", {"decisions": {"area": 5, "valve": 0}}),
    "sampling verified": (
        "chance",
        {"method": sdc.Sampling(), "runs": 256, "decisions": {"area": sdc.Integer(12, 19)}},
    ),
    "box verified": ("chance", {"method": sdc.WorstCase(), "decisions": {"area": sdc.Choice([10, 30])}}),
    "annealing verified": ("chance", {"search": sdc.Annealing(chains=1, candidates=100), "runs": 256}),
    "certain verified": ("chance", {"uncertainty": {}}),
    "signs solved": (
        "risk",
        FEW | {"uncertainty": {"transfer": st.norm(0.5, 0.5)}, "criterion": "quantile", "runs": 512},
    ),
    "experiment solved": ("experiment", {}),
    "normal solved": ("experiment", {"uncertainty": {"transfer": st.norm(0.5, 0.4)}, "limits": []}),
    "worst solved": ("experiment", {"criterion": "worst_case", "compare": ["box", "economic"]}),
    "hopeless infeasible": (
        "experiment",
        {"criterion": "worst_case", "limits": [sdc.Limit("duty", lower=749)], "verification_runs": 0},
    ),
    "path verified": ("batch", {"limits": [sdc.Limit("moisture", upper=1.5)], "joint_probability": 0.8}),
    "nominal solved": ("batch", {"uncertainty": {}, "sensors": {}, "end_limits": [sdc.Limit("moisture", upper=0.1)]}),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_a_run_and_the_evaluation_of_its_design(case):
    kind, changes = CASES[case]
    question = replace(study(kind), **changes)
    result = question.run(workers=1)
    assert (result.status, faults(result)) == (case.split()[1], [])
    if result.status != "infeasible":
        assert faults(question.evaluate(result.decisions, workers=1)) == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["codesign", "chance", "risk", "batch"])
def test_infeasible_and_unverified_results(kind):
    hopeless = study(kind, room=0.01).run(workers=1)
    assert (hopeless.status, faults(hopeless)) == ("infeasible", [])
    doubtful = replace(study(kind), verification_runs=20).run(workers=1, tighten=False)  # too few to verify 90 %
    assert (doubtful.status, faults(doubtful)) == ("unverified", [])
    design = sdc.load(RELEASES[-1] / kind).decisions
    missed = study(kind, room=0.01).evaluate(design, runs=20, workers=1)
    assert missed.status in ("infeasible", "unverified") and faults(missed) == []


def test_it_is_a_schema_with_a_description_for_each_key():
    def bare(schema):
        for key, inner in schema.items() if isinstance(schema, dict) else ():
            if key in ("properties", "patternProperties"):
                yield from (name for name, each in inner.items() if "description" not in each)
            yield from bare(inner)

    VALIDATOR.check_schema(SCHEMA)
    assert tuple(SCHEMA["required"]) == JSON_FIELDS and list(bare(SCHEMA)) == []


def test_it_allows_additions_but_not_damage():
    result = sdc.load(RELEASES[-1] / "codesign")
    result.details["replay"]["later"] = 1
    assert VALIDATOR.is_valid(json.loads(result.to_json()))
    assert faults(result) == ["$.details.replay.later is not described"]
    result.details["replay"] = {"samples": "ten", "deviation": None}
    assert faults(result) == ["$.details.replay.samples: 'ten' is not of type 'integer'"]


def test_it_describes_the_tables_columns_and_the_controllers_numbers():
    result = sdc.load(RELEASES[-1] / "mpc")
    numbers = result.details["controller"]["numbers"]
    numbers["later"], numbers["horizon"] = 1, [4]
    result.tables["performance"]["later"] = 1.0
    result.tables["worst"] = result.tables["worst"].head(1).assign(limit="first")
    result.tables["later"] = pd.DataFrame()
    assert faults(result) == [
        "$.details.controller.numbers.horizon: [4] is not of type 'integer'",
        "$.worst[0].limit: 'first' is not of type 'integer'",
        "$.details.controller.numbers.later is not described",
        "tables.performance[].later is not described",
        "tables.later is not described",
    ]
