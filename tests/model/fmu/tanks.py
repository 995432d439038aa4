"""Building tank.c into FMUs."""

import atexit
import shutil
import subprocess
import tempfile
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import casadi as ca
import pytest

import sdc
from tests.small import tank_study

fmpy = pytest.importorskip("fmpy")

SECOND = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="tank" guid="{{tank}}" numberOfEventIndicators="{indicators}">
<ModelExchange modelIdentifier="tank" canBeInstantiatedOnlyOncePerProcess="{once}"/>
<TypeDefinitions><SimpleType name="Height"><Real unit="m" min="0" max="1.7976931348623157e308"/></SimpleType>
</TypeDefinitions>
<ModelVariables>
<ScalarVariable name="level" valueReference="0"><Real declaredType="Height" nominal="2"/></ScalarVariable>
<ScalarVariable name="der(level)" valueReference="1"><Real derivative="1"/></ScalarVariable>
<ScalarVariable name="valve" valueReference="2" causality="input"><Real start="0.5" min="0" max="1"/></ScalarVariable>
<ScalarVariable name="feed" valueReference="3" causality="input"><Real start="2" unit="m³/h"/></ScalarVariable>
<ScalarVariable name="area" valueReference="4" causality="parameter" variability="fixed">
  <Real start="5" min="0" unit="m²"/></ScalarVariable>
<ScalarVariable name="k" valueReference="5" causality="parameter" variability="tunable"><Real start="4"/>
  </ScalarVariable>
<ScalarVariable name="outflow" valueReference="6" causality="output"><Real/></ScalarVariable>
<ScalarVariable name="pipe.conductance" valueReference="7" causality="calculatedParameter" variability="fixed">
  <Real/></ScalarVariable>
<ScalarVariable name="first_level" valueReference="8" causality="parameter" variability="fixed"><Real start="0.5"/>
  </ScalarVariable>
<ScalarVariable name="cell[1].volume" valueReference="9"><Real unit="m³"/></ScalarVariable>
<ScalarVariable name="clock" valueReference="10"><Real/></ScalarVariable>
<ScalarVariable name="gauge.reading" valueReference="0"><Real unit="m"/></ScalarVariable>
<ScalarVariable name="pipe.opening" valueReference="2"><Real/></ScalarVariable>
<ScalarVariable name="nozzles" valueReference="4" causality="parameter" variability="fixed"><Integer start="3"/>
  </ScalarVariable>
</ModelVariables>
<ModelStructure>
<Outputs><Unknown index="7" dependencies="1 3"/></Outputs>
<Derivatives><Unknown index="2" dependencies="1 3 4"/></Derivatives>
</ModelStructure>
</fmiModelDescription>
"""
THIRD = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="3.0" modelName="tank" instantiationToken="{{tank}}">
<ModelExchange modelIdentifier="tank" canBeInstantiatedOnlyOncePerProcess="{once}"/>
<TypeDefinitions><Float64Type name="Height" unit="m" min="0"/></TypeDefinitions>
<ModelVariables>
<Float64 name="time" valueReference="30" causality="independent"/>
<Float64 name="level" valueReference="0" declaredType="Height" nominal="2"><Alias name="gauge.reading"/></Float64>
<Float64 name="der(level)" valueReference="1" derivative="0"/>
<Float64 name="valve" valueReference="2" causality="input" start="0.5" min="0" max="1">
  <Alias name="pipe.opening"/></Float64>
<Float64 name="feed" valueReference="3" causality="input" start="2" unit="m³/h"/>
<Float64 name="area" valueReference="4" causality="parameter" variability="fixed" start="5" min="0" unit="m²"/>
<Float64 name="shares" valueReference="20" causality="parameter" variability="fixed" start="0.25 0.75">
  <Dimension start="2"/></Float64>
<Float64 name="k" valueReference="5" causality="parameter" variability="tunable" start="4"/>
<Float64 name="parts" valueReference="21" causality="output"><Dimension start="2"/></Float64>
<Float64 name="outflow" valueReference="6" causality="output"/>
<Float64 name="pipe.conductance" valueReference="7" causality="calculatedParameter" variability="fixed"/>
<Float64 name="first_level" valueReference="8" causality="parameter" variability="fixed" start="0.5"/>
<Float64 name="cell[1].volume" valueReference="9" unit="m³"/>
<Float64 name="clock" valueReference="10"/>
{indicator_variable}
<Int32 name="nozzles" valueReference="31" causality="parameter" variability="fixed" start="3"/>
</ModelVariables>
<ModelStructure>
<Output valueReference="21"/><Output valueReference="6" dependencies="0 2"/>
<ContinuousStateDerivative valueReference="1" dependencies="0 2 3"/>{indicator}
</ModelStructure>
</fmiModelDescription>
"""


@cache
def folder():
    made = Path(tempfile.mkdtemp(prefix="tanks-"))
    atexit.register(shutil.rmtree, made, ignore_errors=True)
    return made


@cache
def contents(version, *traits):
    """The archive's files by name. A trait is one of tank.c's macros."""
    compiler = shutil.which("gcc") or shutil.which("cc")
    if compiler is None:
        pytest.skip("there is no C compiler")
    binary = folder() / f"tank{fmpy.sharedLibraryExtension}"
    flags = [f"-DFMI={version}", *(f"-D{trait}" for trait in traits)]
    source = Path(__file__).with_name("tank.c")
    subprocess.run([compiler, "-O2", "-shared", "-fPIC", *flags, source, "-o", binary, "-lm"], check=True)
    indicators = int(bool({"WEIR", "HYSTERESIS", "REINIT"} & set(traits)))
    description = (SECOND if version == 2 else THIRD).format(
        indicators=indicators,
        indicator='<EventIndicator valueReference="11"/>' * indicators,
        indicator_variable='<Float64 name="indicator" valueReference="11"/>' * indicators,
        once=str("ONCE" in traits).lower(),
    )
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    return {
        "modelDescription.xml": description,
        f"binaries/{platform}/{binary.name}": binary.read_bytes(),
        "resources/data/factor.txt": "2.0",
    }


def pack(path, files):
    """With fixed dates, so that the same files give the same archive."""
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(zipfile.ZipInfo(name) if isinstance(name, str) else name, content)
    return path


def build(version=2, *traits):
    return pack(folder() / "tank.fmu", contents(version, *traits))


def edited(path, old, new, version=2):
    """The plain tank, with a change to its description."""
    files = contents(version)
    assert old in files["modelDescription.xml"]
    return pack(path, files | {"modelDescription.xml": files["modelDescription.xml"].replace(old, new)})


def imported(version=2, *traits, **arguments):
    return sdc.Plant.from_fmu(build(version, *traits), ["feed"], "h", **arguments)


def written(weir=None, delay=0):
    """The same plant by hand."""
    plant = sdc.Plant("tank", time_unit="h")
    area, k = plant.parameter("area", 5.0, unit="m²"), plant.parameter("k", 4.0)
    level = plant.state("level", guess=1.0, unit="m", bounds=(0, None))
    outflow = k * plant.input("valve", bounds=(0, 1), delay=delay) * ca.sqrt(level)
    if weir:
        outflow += 3 * ca.fmax(level - weir, 0)
    plant.ode(level, (plant.disturbance("feed", 2.0) - plant.output("outflow", outflow)) / area)
    return plant


def study(plant, **changes):
    return replace(tank_study(), plant=plant, **changes)
