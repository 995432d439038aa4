"""Activated Sludge Model no. 1 (ASM1) at 15 °C, with the benchmark's constants. Days and g/m³; alkalinity in mol/m³.

S marks what is dissolved and X what settles: inert (I) and degradable (S) matter, heterotrophs (BH), autotrophs (BA),
products of decay (P), oxygen (O), nitrate (NO), ammonia (NH), organic nitrogen (ND) and alkalinity (ALK).
"""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import casadi as ca

Mixture = Mapping[str, Any]

SOLUBLES = ("SI", "SS", "SO", "SNO", "SNH", "SND", "SALK")
PARTICULATES = ("XI", "XS", "XBH", "XBA", "XP", "XND")
COMPONENTS = SOLUBLES + PARTICULATES

CONSTANTS = {
    "muH": (4.0, "1/d"),  # heterotrophs: the fastest growth,
    "KS": (10.0, "g/m³"),  # its half-saturation by substrate, oxygen and nitrate,
    "KOH": (0.2, "g/m³"),
    "KNO": (0.5, "g/m³"),
    "bH": (0.3, "1/d"),  # and decay
    "etag": (0.8, ""),  # what is left of growth and of hydrolysis without oxygen
    "etah": (0.8, ""),
    "kh": (3.0, "1/d"),  # hydrolysis, and its half-saturation
    "KX": (0.1, ""),
    "muA": (0.5, "1/d"),  # autotrophs: the fastest growth,
    "KNH": (1.0, "g/m³"),  # its half-saturation by ammonia and oxygen,
    "KOA": (0.4, "g/m³"),
    "bA": (0.05, "1/d"),  # and decay
    "ka": (0.05, "m³/(g d)"),  # ammonification
    "YH": (0.67, ""),  # yields
    "YA": (0.24, ""),
    "fP": (0.08, ""),  # the share of decayed biomass that stays inert
    "iXB": (0.08, ""),  # nitrogen in biomass, and in inert matter
    "iXP": (0.06, ""),
}


def unit(component: str) -> str:
    return "mol/m³" if component == "SALK" else "g/m³"


def monod(concentration: Any, half: Any) -> Any:
    return concentration / (half + concentration)


def conversion(mixture: Mixture, k: SimpleNamespace) -> dict[str, Any]:
    """The rate at which the eight processes make each component, with the constants `k`."""
    c = SimpleNamespace(**{name: ca.fmax(value, 0) for name, value in mixture.items()})
    aerobic = monod(c.SO, k.KOH)
    anoxic = (1 - aerobic) * monod(c.SNO, k.KNO)

    feeding = k.muH * monod(c.SS, k.KS) * c.XBH
    aerobic_growth, anoxic_growth = feeding * aerobic, feeding * k.etag * anoxic
    growth = aerobic_growth + anoxic_growth
    nitrifier_growth = k.muA * monod(c.SNH, k.KNH) * monod(c.SO, k.KOA) * c.XBA
    decay = k.bH * c.XBH + k.bA * c.XBA
    ammonification = k.ka * c.SND * c.XBH
    hydrolysis = k.kh * c.XBH * (aerobic + k.etah * anoxic) / (k.KX * c.XBH + c.XS)  # for each unit of XS or XND

    nitrate = nitrifier_growth / k.YA - (1 - k.YH) / (2.86 * k.YH) * anoxic_growth
    ammonia = ammonification - k.iXB * (growth + nitrifier_growth) - nitrifier_growth / k.YA
    return {
        "SI": 0,
        "SS": hydrolysis * c.XS - growth / k.YH,
        "SO": -(1 - k.YH) / k.YH * aerobic_growth - (4.57 - k.YA) / k.YA * nitrifier_growth,
        "SNO": nitrate,
        "SNH": ammonia,
        "SND": hydrolysis * c.XND - ammonification,
        "SALK": (ammonia - nitrate) / 14,
        "XI": 0,
        "XS": (1 - k.fP) * decay - hydrolysis * c.XS,
        "XBH": growth - k.bH * c.XBH,
        "XBA": nitrifier_growth - k.bA * c.XBA,
        "XP": k.fP * decay,
        "XND": (k.iXB - k.fP * k.iXP) * decay - hydrolysis * c.XND,
    }


def solids(c: Mixture) -> Any:
    """Total suspended solids (TSS)."""
    return 0.75 * (c["XI"] + c["XS"] + c["XBH"] + c["XBA"] + c["XP"])


def quality(c: Mixture, k: SimpleNamespace) -> dict[str, Any]:
    """What a laboratory would find in an effluent: its oxygen demands, nitrogen and solids."""
    biomass, inert = c["XBH"] + c["XBA"], c["XI"] + c["XP"]
    kjeldahl = c["SNH"] + c["SND"] + c["XND"] + k.iXB * biomass + k.iXP * inert
    return {
        "COD": c["SI"] + c["SS"] + c["XS"] + biomass + inert,
        "BOD": 0.25 * (c["SS"] + c["XS"] + (1 - k.fP) * biomass),
        "SNH": c["SNH"],
        "SNO": c["SNO"],
        "TKN": kjeldahl,
        "TN": kjeldahl + c["SNO"],
        "TSS": solids(c),
    }
