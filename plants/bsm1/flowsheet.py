"""Five tanks in series and a settler, with the benchmark's criteria as outputs. Days, m³ and g/m³.

The equations and constants are those of Alex et al., "Benchmark Simulation Model no. 1 (BSM1)".
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import sdc
from plants.bsm1 import asm1, settler
from plants.bsm1.asm1 import COMPONENTS, PARTICULATES, SOLUBLES, solids, unit
from sdc import checks

AIR = ("KLa1", "KLa2", "KLa3", "KLa4", "KLa5")
SATURATION = 8.0  # g/m³ of oxygen
CARBON = 400_000.0  # g/m³ of SS in the external carbon source
#: The constant influent: the flow-weighted means of the dry weather.
FLOW = 18446.0
INFLUENT = dict.fromkeys(COMPONENTS, 0.0) | {"SI": 30.0, "SS": 69.5, "SNH": 31.56, "SND": 6.95, "SALK": 7.0}
INFLUENT |= {"XI": 51.2, "XS": 202.32, "XBH": 28.17, "XND": 10.59}
#: The inputs of the benchmark's open loop.
OPEN_LOOP = dict(zip(AIR, (0.0, 0.0, 240.0, 240.0, 84.0), strict=True)) | {"Qa": 55338.0, "Qr": FLOW, "waste": 385.0}
#: Each instrument is a chain of equal lags: how many, and their time constant in minutes.
BLOWER, CLASS_A, CLASS_B0 = (2, 4 / 3.89), (2, 1 / 3.89), (8, 10 / 11.7724)
#: The weights of the effluent quality index.
POLLUTION = {"TSS": 2, "COD": 1, "TKN": 30, "SNO": 10, "BOD": 2}

_SLUDGE = {"SI": 30, "SALK": 4.5, "XI": 1150, "XS": 60, "XBH": 2550, "XBA": 150, "XP": 450, "XND": 4}
_ANOXIC = _SLUDGE | {"SS": 2, "SO": 0.001, "SNO": 3, "SNH": 9, "SND": 1}
_AEROBIC = _SLUDGE | {"SS": 1, "SO": 2, "SNO": 10, "SNH": 2, "SND": 0.8}
_BLANKET = (12.5, 18, 30, 70, 360, 360, 360, 360, 360, 6400)


def bsm1_plant(*, air: Sequence[str | None] = AIR, carbon: Sequence[int] = (), lags: bool = False) -> sdc.Plant:
    """The activated sludge plant of Benchmark Simulation Model no. 1, with 145 states. Time is in days.

    Its sizes are `anoxic` (tanks 1 and 2), `aerobic` (tanks 3 to 5) and `area`. The inputs are the aeration, the
    recycle `Qa`, the return sludge `Qr` and the `waste`. The influent is `Q0`, `SS0`, `SNH0` and so on. `SNH3` is in
    tank 3, `SNH_3` and the solids `X_3` in the settler's third layer from the top, and `SNH` in the effluent.
    The time averages of the outputs EQI, OCI, AE, PE, ME, EC and SP are the benchmark's criteria.

    air: for each of the five tanks, the name of the input that is its KLa, or None if it has no aeration. Tanks with
        the same name are aerated alike.
    carbon: the tanks, from 1 to 5, that are dosed with external carbon, by the inputs `carbon1` and so on.
    lags: whether the aeration and the readings `oxygen`, `nitrate` and `ammonia` respond as slowly as the benchmark's
        instruments. By default they are ideal.

    >>> plant = bsm1_plant(air=[None, None, "kla", "kla", "KLa5"])
    >>> round(plant.steady_state(kla=240, KLa5=84, Qa=55338, Qr=18446, waste=385)["SNH"], 3)
    1.733
    """
    air, dosed = checks.sequence(air, "air="), checks.sequence(carbon, "carbon=")
    if len(air) != len(AIR):
        raise sdc.InputError(f"air= has {len(air)} entries for five tanks. Give each an input's name, or None.")
    if not set(dosed) <= {1, 2, 3, 4, 5}:
        raise sdc.InputError(f"carbon= takes the numbers of tanks, from 1 to 5, not {carbon!r}.")

    plant = sdc.Plant("BSM1", time_unit="d")
    anoxic, aerobic = plant.parameter("anoxic", 2000.0, "m³"), plant.parameter("aerobic", 3999.0, "m³")
    volumes, area = [anoxic / 2] * 2 + [aerobic / 3] * 3, plant.parameter("area", 1500.0, "m²")
    k = SimpleNamespace(**{name: plant.parameter(name, *constant) for name, constant in asm1.CONSTANTS.items()})

    def through(instrument: tuple[int, float], name: str, signal: Any, guess: float, unit: str) -> Any:
        count, minutes = instrument
        for n in range(1, count + 1) if lags else ():
            source, signal = signal, plant.state(f"{name}.lag{n}", guess, unit)
            plant.ode(signal, (source - signal) * 1440 / minutes)
        return signal

    valves = {n: plant.input(n, bounds=(0, 360), unit="1/d") for n in dict.fromkeys(air) if n is not None}
    blown = {name: through(BLOWER, name, valve, 180, "1/d") for name, valve in valves.items()}
    aeration = [0 if name is None else blown[name] for name in air]
    doses = [plant.input(f"carbon{n}", bounds=(0, 5), unit="m³/d") if n in dosed else 0 for n in range(1, 6)]
    Qa = plant.input("Qa", bounds=(0, 5 * FLOW), guess=FLOW, unit="m³/d")
    Qr = plant.input("Qr", bounds=(0, 2 * FLOW), unit="m³/d")
    Qw = plant.input("waste", bounds=(0, 0.1 * FLOW), guess=385, unit="m³/d")
    Q0 = plant.disturbance("Q0", FLOW, "m³/d")
    influent = {c: plant.disturbance(f"{c}0", value, unit(c)) for c, value in INFLUENT.items()}

    guesses = [_ANOXIC] * 2 + [_AEROBIC] * 3
    tanks = [{c: plant.state(f"{c}{n}", guess[c], unit(c)) for c in COMPONENTS} for n, guess in enumerate(guesses, 1)]
    X = [plant.state(f"X_{m}", guess, "g/m³") for m, guess in enumerate(_BLANKET, 1)]
    S = {c: [plant.state(f"{c}_{m + 1}", _AEROBIC[c], unit(c)) for m in range(settler.LAYERS)] for c in SOLUBLES}

    # The settler. The solids that leave it have the composition of those that enter it at that instant.
    Qe, last = plant.output("Qe", Q0 - Qw, "m³/d"), tanks[-1]
    up, down, Xf = Qe / area, (Qr + Qw) / area, solids(last)
    plant.ode(X, [a + b for a, b in zip(settler.carried(X, Xf, up, down), settler.settled(X, Xf), strict=True)])
    for c in SOLUBLES:
        plant.ode(S[c], settler.carried(S[c], last[c], up, down))
    effluent, underflow = (
        {c: S[c][m] for c in SOLUBLES} | {c: last[c] * (X[m] / Xf) for c in PARTICULATES} for m in (0, -1)
    )

    # The tanks.
    Q, grown = Q0 + Qa + Qr, 0
    upstream = {c: (Q0 * influent[c] + Qa * last[c] + Qr * underflow[c]) / Q for c in COMPONENTS}
    for tank, V, KLa, dose in zip(tanks, volumes, aeration, doses, strict=True):
        made = asm1.conversion(tank, k)
        added = {"SO": KLa * (SATURATION - tank["SO"]), "SS": CARBON * dose / V}
        for c in COMPONENTS:
            plant.ode(tank[c], Q / V * (upstream[c] - tank[c]) + made[c] + added.get(c, 0))
        upstream, grown = tank, grown + V * solids(made)

    # What controllers read, and the criteria.
    probes = {"oxygen": (CLASS_A, "SO5"), "nitrate": (CLASS_B0, "SNO2"), "ammonia": (CLASS_B0, "SNH5")}
    for name, (instrument, state) in probes.items():
        plant.output(name, through(instrument, name, plant[state], 1, "g/m³"), "g/m³")
    found = {name: plant.output(name, value, "g/m³") for name, value in asm1.quality(effluent, k).items()}
    plant.output("EQI", Qe * sum(weight * found[name] for name, weight in POLLUTION.items()) / 1000, "kg/d")
    AE = plant.output("AE", SATURATION / 1800 * _total(volumes, aeration), "kWh/d")
    PE = plant.output("PE", 0.004 * Qa + 0.008 * Qr + 0.05 * Qw, "kWh/d")
    ME = plant.output("ME", 0.12 * _total(volumes, [KLa < 20 for KLa in aeration]), "kWh/d")
    EC = plant.output("EC", CARBON / 1000 * sum(doses), "kg/d")
    # Sludge production is what is wasted plus what accumulates: by the solids' balance, all that does not overflow.
    SP = plant.output("SP", (Q0 * solids(influent) + grown - Qe * X[0]) / 1000, "kg/d")
    plant.output("OCI", AE + PE + ME + 5 * SP + 3 * EC)
    return plant


def _total(volumes: Sequence[Any], values: Sequence[Any]) -> Any:
    return sum(volume * value for volume, value in zip(volumes, values, strict=True))
