"""The jacketed reactor of `reactor.c` as an FMU with the least description that will do, and written by hand."""

import subprocess
import zipfile
from pathlib import Path

import casadi as ca
import fmpy
import numpy as np

import sdc

STATES = ("conc", "temp", "jacket")
#: In the order of their value references: the name, the causality and the attributes of the number.
VARIABLES = [
    ("conc", "local", 'start="1"'),
    ("temp", "local", 'start="330" unit="K"'),
    ("jacket", "local", 'start="310" unit="K"'),
    *((f"der({name})", "local", f'derivative="{{{name}}}"') for name in STATES),
    ("coolant", "input", 'start="2" min="0" max="10"'),
    ("feed_temp", "input", 'start="330"'),
    ("volume", "parameter", 'start="2" min="0.1" max="50"'),
    ("ua", "parameter", 'start="2"'),
    ("temp_start", "parameter", 'start="330"'),
    ("spare", "parameter", 'start="1"'),
    ("heat", "output", ""),
    ("trace", "output", ""),
]


def rates(conc, temp, jacket, coolant, feed_temp=330.0, volume=2.0, ua=2.0):
    rate = 0.5 * np.exp(5000 * (1 / 340 - 1 / temp)) * conc
    heat = ua * (temp - jacket)
    return [(2 - conc) / volume - rate, (feed_temp - temp - heat) / volume + 20 * rate, coolant * (290 - jacket) + heat]


def written():
    plant = sdc.Plant("reactor", time_unit="s")
    states = [plant.state(name, guess) for name, guess in zip(STATES, (1, 330, 310), strict=True)]
    coolant = plant.input("coolant", bounds=(0, 10), guess=2)
    feed_temp = plant.disturbance("feed_temp", 330)
    volume = plant.parameter("volume", 2)
    ua = plant.parameter("ua", 2)
    plant.ode(states, ca.vertcat(*rates(*states, coolant, feed_temp, volume, ua)))
    plant.output("heat", ua * (states[1] - states[2]))
    return plant


def description(version, listed):
    """`listed` are the value references of the derivatives in its ModelStructure."""
    lines = []
    for reference, (name, causality, number) in enumerate(VARIABLES):
        number = number.format(**{state: k + (version == 2) for k, state in enumerate(STATES)})
        common = f'name="{name}" valueReference="{reference}" causality="{causality}"'
        if causality == "parameter":
            common += f' variability="{"tunable" if name == "ua" else "fixed"}"'
        scalar = f"<ScalarVariable {common}><Real {number}/></ScalarVariable>"
        lines.append(scalar if version == 2 else f"<Float64 {common} {number}/>")
    if version == 2:
        unknowns = "".join(f'<Unknown index="{each + 1}"/>' for each in listed)
        structure = f"<Derivatives>{unknowns}</Derivatives>"
    else:
        structure = "".join(f'<ContinuousStateDerivative valueReference="{each}"/>' for each in listed)
    token = "guid" if version == 2 else "instantiationToken"
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="reactor" {token}="r">'
        f'<ModelExchange modelIdentifier="reactor"/><ModelVariables>{"".join(lines)}</ModelVariables>'
        f"<ModelStructure>{structure}</ModelStructure></fmiModelDescription>"
    )


def packed(folder, *macros, version=2, listed=(3, 4, 5)):
    binary = folder / f"reactor{fmpy.sharedLibraryExtension}"
    source = Path(__file__).with_name("reactor.c")
    defined = [f"-D{macro}" for macro in (f"VERSION={version}", *macros)]
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", *defined, source, "-o", binary, "-lm"], check=True)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile(folder / "reactor.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description(version, listed))
        archive.write(binary, f"binaries/{platform}/{binary.name}")
    return folder / "reactor.fmu"


def imported(folder, *macros, **options):
    return sdc.Plant.from_fmu(packed(folder, *macros, **options), ["feed_temp"])
