"""Which mixture of two isomers to test before an extractor is designed (Pinto, 1998, example 2).

The prices are inferred, not published, and the experiment's price is ours: see docs/plants/extractor.md.
"""

import scipy.stats as st

import sdc
from plants.extractor import extractor_plant

YEAR = 1000 * 8760 / 1e6  # M$/yr for each $/kg of feed solvent
PROFITS = {
    "product": lambda v: 1000 * v["solvent_ratio"] * v["extract_b"] * YEAR,
    "impurities": lambda v: -100 * (v["raffinate_b"] + v["solvent_ratio"] * v["extract_a"]) * YEAR,
    "solvent": lambda v: -10 * v["solvent_ratio"] * YEAR,
}
OUTLETS = ("raffinate_a", "raffinate_b", "extract_a", "extract_b")


def study(criterion: str = "economic", error: float = 0.01, price: float = 0.05) -> sdc.ExperimentDesign:
    """Choose the feed of one extraction test by how much of the cost of uncertainty it removes."""
    plant = extractor_plant()
    return sdc.ExperimentDesign(
        plant,
        experiment=sdc.Experiment(
            plant,
            settings={"feed_a": sdc.Range(0, 0.1), "solvent_ratio": 1.0},
            sensors=dict.fromkeys(OUTLETS, st.norm(0, error)),
            price=price,
        ),
        decisions={"solvent_ratio": sdc.Range(0.2, 1.4)},
        uncertainty={"k_a": st.norm(0.1, 0.1**0.5), "k_b": st.norm(3.0, 1.0)},
        profits=PROFITS,
        criterion=criterion,
        verification_runs=500,
        unit="M$/yr",
    )


if __name__ == "__main__":
    print(study().run(progress=True))
