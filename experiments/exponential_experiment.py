"""An experiment with two parameters, for a process that needs only one (after Walz, Djelassi and Mitsos, 2019)."""

import scipy.stats as st

import sdc
from plants.exponentials import exponential_growth_plant, exponential_process_plant


def study(criterion: str = "worst_case", error: float = 0.1, certify: bool = True) -> sdc.ExperimentDesign:
    """Choose the start values of two growth tests, when the process depends on one growth rate alone."""
    return sdc.ExperimentDesign(
        exponential_process_plant(),
        experiment=sdc.Experiment(
            exponential_growth_plant(),
            settings={"y1": sdc.Range(0, 10), "y2": sdc.Range(0, 10)},
            sensors=dict.fromkeys(["y1", "y2"], st.uniform(-error, 2 * error)),
            times=[0.25, 0.5, 0.75, 1.0],
            price=lambda v: 0.05 * (v["y1"] + v["y2"]),
        ),
        decisions={"size": sdc.Range(1, 10)},
        uncertainty={"p1": st.uniform(0, 2), "p2": st.uniform(0, 2)},
        estimate={"p1": 1.0, "p2": 0.5},
        costs={"load": lambda v: v["load"]},
        criterion=criterion,
        shortfall=0.01,
        certify=certify,
    )


if __name__ == "__main__":
    print(study().run(progress=True))
