"""Influent records for the wastewater plant: a user's file, the published UCI file, or a synthetic stand-in."""

import inspect
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import sdc
from sdc import checks
from sdc.reading.layout import header_of

FEED = ("inflow", "inflow_substrate", "inflow_biomass")  # m³/h, mg/L, mg/L

# Poch (1993), Water Treatment Plant, doi:10.24432/C5FS4C: the flow in m³/d, and the COD and the suspended solids
# that enter the secondary stage. The published file has no header.
UCI_NAMES, UCI_POSITIONS, UCI_WIDTH = ("Q-E", "DQO-D", "SS-D"), (1, 18, 19), 39
UCI_SCALE = {"inflow": 1 / 24}
SYNTHETIC: dict[str, Any] = {"label": "synthetic influent, not measurements"}


def influent(file: str | None, **reading: Any) -> sdc.Records:
    """The feed in blocks of a week. `reading` holds further arguments of Records, which win over these."""
    for option in reading:
        checks.known(option, ["file", "probability", *list(inspect.signature(sdc.Records).parameters)[1:]], "option")
    settings: dict[str, Any] = {"columns": FEED, "block": "7 d", "max_gap": "3 d"}
    if file is None:
        return sdc.Records(synthetic(), **settings | reading | SYNTHETIC)
    if "columns" not in reading and (columns := _uci_columns(header_of(file))):
        settings |= {"columns": dict(zip(FEED, columns, strict=True)), "scale": UCI_SCALE}
    return sdc.Records(file, **settings | reading)


def synthetic(days: int = 365) -> pd.DataFrame:
    """Made-up daily influent: flow and strength that drift over a few days, and rain that swells and dilutes it."""
    rng = np.random.default_rng(0)
    flow, strength, solids = lfilter([0.8], [1, -0.6], rng.standard_normal((3, days)))
    rain = lfilter([1], [1, -0.4], rng.exponential(0.25, days) * (rng.random(days) < 0.08))
    dates = pd.date_range("2001-01-01", periods=days, name="date")
    working_week = np.where(dates.day_of_week < 5, 1.05, 0.875)
    columns = [
        1450 * np.exp(0.1 * flow) * (1 + rain),
        300 * np.exp(0.15 * strength) * working_week / (1 + rain),
        85 * np.exp(0.1 * strength + 0.15 * solids),
    ]
    return pd.DataFrame(dict(zip(FEED, columns, strict=True)), dates).round()


def _uci_columns(header: list[str]) -> tuple[str | int, ...]:
    """The feed's columns if this is the UCI file, as published or with its names added."""
    if UCI_NAMES[0] in map(str.upper, header):
        return UCI_NAMES
    return UCI_POSITIONS if len(header) >= UCI_WIDTH and not any(header) else ()
