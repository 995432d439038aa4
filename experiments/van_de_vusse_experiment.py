"""A batch test that secures a van de Vusse process's profit (after Walz, Djelassi and Mitsos, 2019; our data)."""

import scipy.stats as st

import sdc
from plants.van_de_vusse import van_de_vusse_batch_plant, van_de_vusse_process_plant


def study(criterion: str = "worst_case", error: float = 0.05, certify: bool = True) -> sdc.ExperimentDesign:
    """Choose the charge of a kinetics test by the worst-case cost of the process that is designed from it."""
    return sdc.ExperimentDesign(
        van_de_vusse_process_plant(),
        experiment=sdc.Experiment(
            van_de_vusse_batch_plant(),
            settings={"c_a": sdc.Range(0, 6), "c_b": sdc.Range(0, 6)},
            sensors=dict.fromkeys(["c_a", "c_b", "c_c"], st.uniform(-error, 2 * error)),
            times=[1, 2, 3, 4],
            price=lambda v: 1.0 + 0.1 * v["c_a"] + 0.28 * v["c_b"],
        ),
        decisions={"volume": sdc.Range(0, 1), "residence_time": sdc.Range(0.1, 20, log=True)},
        uncertainty={"k1": st.uniform(0.2, 1.8), "k2": st.uniform(0.05, 0.95), "k3": st.uniform(0, 0.2)},
        estimate={"k1": 0.8, "k2": 0.4, "k3": 0.05},
        costs={
            "raw material": lambda v: 1.0 * v["fresh_feed"],
            "operation": lambda v: 0.1 * v["flow"] * v["inlet"],
            "capital": lambda v: 20 * v["volume"] ** 0.6,
            "sales": lambda v: -2.8 * v["product"],
        },
        criterion=criterion,
        shortfall=0.02,
        certify=certify,
        unit="$/h",
    )


if __name__ == "__main__":
    print(study().run(progress=True))
