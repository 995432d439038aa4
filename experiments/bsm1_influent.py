"""Influent for BSM1: a file in the benchmark's layout, or a synthetic fortnight."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

import sdc
from experiments.influent import SYNTHETIC
from plants.bsm1.flowsheet import FLOW, INFLUENT
from sdc import checks

COLUMNS = {f"{name}0": name for name in (*INFLUENT, "Q")}
DAYS, ROWS_A_DAY = 14, 96
STEADY = ("SI", "SALK")  # the same at all hours, and in the rain
SETTINGS: dict[str, Any] = {"columns": COLUMNS, "block": None, "time_unit": "d"}
#: For each made-up weather: the rain's peak as a multiple of the mean flow, and half its length in days.
RAINS = {"dry": (0.0, 1.0), "rain": (1.1, 1.0), "storm": (2.0, 0.2)}


def influent(file: str | None, **reading: Any) -> sdc.Records:
    """The influent, replayed as it is. `reading` holds further arguments of Records, which win over these."""
    for option in reading:
        checks.known(option, ["controller", "file", *list(inspect.signature(sdc.Records).parameters)[1:]], "option")
    if file is None:
        return sdc.Records(synthetic(), **SETTINGS | reading | SYNTHETIC)
    return sdc.Records(file, **SETTINGS | reading)


def synthetic_weather(weather: str) -> sdc.Records:
    """The made-up fortnight's sewage, with one weather's rain on top of it."""
    table = synthetic(rain=0.0)
    height, days = RAINS[weather]
    flow = table["Q"] + FLOW * height * np.exp(-(((table["t"] - 9.5) / days) ** 2))
    for name in (name for name in INFLUENT if name not in STEADY):
        table[name] *= table["Q"] / flow
    return sdc.Records(table.assign(Q=flow), **SETTINGS | SYNTHETIC)


def synthetic(rain: float = 0.8) -> pd.DataFrame:
    """A made-up fortnight: a daily cycle of flow and strength, and half a day of rain that dilutes it on day 10.

    Its mean flow and its flow-weighted mean concentrations are those of the benchmark's constant influent.
    """
    time = np.arange(DAYS * ROWS_A_DAY) / ROWS_A_DAY
    cycle = np.sin(2 * np.pi * (time - 0.35)) - 0.4 * np.cos(4 * np.pi * (time - 0.2))  # low at night, with two peaks
    sewage = 1 + 0.3 * cycle
    flow = sewage + rain * np.exp(-(((time - 9.5) / 0.25) ** 2))
    strength = (1 + 0.2 * cycle) * sewage / flow
    strength /= np.average(strength, weights=flow)
    concentrations = {name: mean * (1 if name in STEADY else strength) for name, mean in INFLUENT.items()}
    return pd.DataFrame({"t": time, **concentrations, "Q": FLOW * flow / flow.mean()})
