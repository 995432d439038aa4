"""The benchmark's own test of a controller: a dry fortnight, a fortnight of the weather, and its last week scored."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats as st

import sdc
from controllers import PID
from experiments.bsm1 import LOOPS, MINUTE
from experiments.bsm1_influent import COLUMNS, DAYS, ROWS_A_DAY
from plants import bsm1_plant
from plants.bsm1.flowsheet import FLOW
from sdc import checks

FILES = {"dry": "Inf_dry_2006.txt", "rain": "Inf_rain_2006.txt", "storm": "Inf_strm_2006.txt"}
OPEN = {"kla": 240, "KLa5": 84, "Qa": 55338, "Qr": FLOW, "waste": 385}
CLOSED = {"kla": 240, "oxygen": 2, "nitrate": 1, "Qr": FLOW, "waste": 385}
CONTROLS = ("open", "PI", "ideal PI")
#: The top of each sensor's range. Its noise is 2.5 % of that, and is redrawn each minute.
RANGES = {"oxygen": 10, "nitrate": 20}
SCORED_DAYS = 7


def weeks(folder: Path, weather: str) -> sdc.Records:
    """Four weeks of influent from the benchmark's files, interpolated to each minute."""
    names = FILES["dry"], FILES[checks.known(weather, FILES, "weather")]
    dry, wet = (pd.read_csv(folder / name, sep="\t") for name in names)
    wet["Si"] = 30 * dry["Q"] / wet["Q"]  # the published results have the rain dilute it, and these files do not
    table = pd.concat([dry[:-1], wet])
    table["t"] = 15 * np.arange(len(table))
    return sdc.Records(table, COLUMNS, block=None, time_unit="min", step=1, max_gap=15, interpolation="linear")


def run(control: str, influent: sdc.Records, **changes: float) -> pd.DataFrame:
    """The four weeks from the steady state: "open", under "PI" with the benchmark's instruments, or "ideal PI"."""
    closed, real = checks.known(control, CONTROLS, "control") != "open", control == "PI"
    noises = {name: sdc.Noise(st.norm(0, 0.025 * top), hold=MINUTE) for name, top in RANGES.items()}
    sensors = {name: sdc.Sensor(noises[name], bounds=(0, top)) for name, top in RANGES.items()}
    # The published loops are continuous. On top of the lags, a hold of a whole minute would add 10 % to oxygen's IAE.
    step = MINUTE / 2 if real else MINUTE
    decisions: dict[str, Any] = (CLOSED if closed else OPEN) | changes
    return sdc.Codesign(
        bsm1_plant(air=[None, None, "kla", "kla", "KLa5"], lags=real),
        decisions=decisions,
        controller=PID(LOOPS, sample_time=step) if closed else None,
        sensors=sensors if real else {},
        uncertainty=influent,
        costs={"operation": lambda v: v.mean("OCI")},
        duration=2 * DAYS,
        step=step,
    ).simulate()


def criteria(course: pd.DataFrame) -> dict[str, float]:
    """The criteria, from a sample each quarter of an hour in the last week. "over" is in per cent of the time."""
    steps_a_day = (len(course) - 1) // (2 * DAYS)
    week = course.iloc[-SCORED_DAYS * steps_a_day - 1 : -1 : steps_a_day // ROWS_A_DAY]
    found = {name: week[name].mean() for name in ("EQI", "OCI", "AE", "PE", "ME", "SP")}
    for name, limit in (("SNH", 4), ("TN", 18)):
        found[name] = np.average(week[name], weights=week["Qe"])
        found[f"{name}95"] = np.percentile(week[name], 95, method="hazen")
        found[f"{name} over"] = 100 * (week[name] > limit).mean()
        found[f"{name} peak"] = week[name].max()
    for name, loop in (("SO5", "oxygen"), ("SNO2", "nitrate")):
        found[f"IAE {name}"] = SCORED_DAYS * (week[name] - CLOSED[loop]).abs().mean()
    return {name: float(value) for name, value in found.items()}
