"""Size BSM1 for dry weather, rain and storm together. The weights, and the wider settler, are ours."""

from dataclasses import replace
from pathlib import Path

import sdc
from experiments import bsm1
from experiments.bsm1_influent import influent, synthetic_weather
from experiments.bsm1_protocol import FILES

#: The share of all fortnights that are like each.
WEIGHTS = {"dry": 0.7, "rain": 0.2, "storm": 0.1}


def study(controller: str = "benchmark", folder: str | None = None) -> sdc.Codesign:
    """Size the activated sludge plant BSM1 for three weathers, from the benchmark's influent files in a folder."""
    cases = {}
    for weather, weight in WEIGHTS.items():
        records = synthetic_weather(weather) if folder is None else influent(str(Path(folder) / FILES[weather]))
        cases[weather] = sdc.Case({}, weight, uncertainty={**records})
    return replace(bsm1.study(controller), decisions=bsm1.DECISIONS | {"area": sdc.Range(1000, 6000)}, cases=cases)


if __name__ == "__main__":
    print(study().run(progress=True))
