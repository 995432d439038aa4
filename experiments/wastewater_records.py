"""The wastewater plant under recorded influent. docs/reference/records.md explains the files that it reads."""

from typing import Any

import sdc
from experiments.influent import influent
from experiments.wastewater import DECISIONS, design, mpc


def study(file: str | None = None, probability: float = 0.95, **reading: Any) -> sdc.Codesign:
    """Wastewater plant and MPC, for the influent records in a file (synthetic ones by default)."""
    records = influent(file, **reading)
    aerated = sdc.Limit("oxygen", lower=2, probability=0.5)
    return design(mpc(), records, probability, [aerated], decisions=DECISIONS | records.mean, duration=504)


if __name__ == "__main__":
    print(study().run(progress=True))
