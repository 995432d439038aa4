"""A tank from Modelica.Fluid, compiled by OpenModelica: its co-design, and one run against FMPy's simulation.

It needs `omc` on the PATH, and the Modelica Standard Library 4 in a folder that is given as the argument or in
MODELICAPATH. Without them it says so, and ends.
"""

import argparse
import json
import os
import shutil
import subprocess
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats as st

import sdc
from controllers import PI, Loop

MODEL = Path(__file__).with_name("buffer_tank.mo")
DRIVEN = ("feed", "feed_temperature", "opening")
COMPARED = ("tank.level", "tank.medium.T", "outflow", "tank.U")
#: Of each variable's range in the run.
AGREEMENT = 1e-4


def export(libraries: str, folder: Path) -> Path:
    script = folder / "export.mos"
    script.write_text(
        f"loadModel(Modelica); loadFile({json.dumps(str(MODEL))});\n"
        'buildModelFMU(BufferTank, version="2.0", fmuType="me", platforms={"static"}); getErrorString();\n',
        encoding="utf-8",
    )
    environment = os.environ | {"OPENMODELICALIBRARY": libraries}
    ended = subprocess.run(["omc", script.name], cwd=folder, env=environment, capture_output=True, text=True)
    if not (folder / "BufferTank.fmu").exists():
        raise SystemExit(f"OpenModelica did not export the model:\n{ended.stdout}{ended.stderr}")
    return folder / "BufferTank.fmu"


def study(fmu: Path) -> sdc.Codesign:
    """The smallest tank that keeps its level, its temperature and its outflow in bounds."""
    return sdc.Codesign(
        sdc.Plant.from_fmu(fmu, disturbances=["feed", "feed_temperature"]),
        decisions={"area": sdc.Range(0.3, 5), "tank.level": 1.5},
        controller=PI([Loop("opening", "tank.level", gain=sdc.Range(0.1, 2), integral_time=900.0)], sample_time=30),
        uncertainty={
            "feed": sdc.Noise(st.norm(5, 0.8), hold=120),
            "feed_temperature": sdc.Noise(st.norm(320, 4), hold=120),
            "valve.m_flow_nominal": st.norm(10, 0.3),
        },
        limits=[
            sdc.Limit("tank.level", upper=1.75, probability=0.9),
            sdc.Limit("tank.medium.T", upper=324, probability=0.9),
            sdc.Limit("outflow", upper=6.2, probability=0.9),
        ],
        costs={"tank": lambda v: 900 * v["area"] ** 0.6},
        duration=1200,
        step=30,
    )


def replay(fmu: Path, run: pd.DataFrame) -> pd.DataFrame:
    """FMPy's simulation by CVODE, with the run's parameters, and with its loads and moves held over each step."""
    import fmpy

    times = run.index.to_numpy(float)
    held = np.zeros(2 * len(times) - 2, [(name, float) for name in ("time", *DRIVEN)])
    held["time"] = np.repeat(times, 2)[1:-1]
    for name in DRIVEN:
        held[name] = np.repeat(run[name].to_numpy()[1:], 2)  # a row has what acted in the step that ends there
    start = {name: run[name].iloc[-1] for name in ("area", "valve.m_flow_nominal")}
    start["tank.level_start"] = run["tank.level"].iloc[0]
    start["tank.T_start"] = run["tank.medium.T"].iloc[0]
    simulated = fmpy.simulate_fmu(
        str(fmu),
        fmi_type="ModelExchange",
        stop_time=times[-1],
        output_interval=times[1],
        relative_tolerance=1e-10,
        start_values=start,
        input=held,
        output=COMPARED,
    )
    before_events = np.searchsorted(simulated["time"], times - 1e-6)
    return pd.DataFrame(simulated[before_events]).set_index(run.index)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("libraries", nargs="?", default=os.environ.get("MODELICAPATH"), help="the folder of Modelica/")
    libraries = parser.parse_args().libraries
    needs = {
        "OpenModelica's omc on the PATH": shutil.which("omc"),
        "the Modelica Standard Library, in MODELICAPATH or as the argument": libraries,
        'FMPy, the extra "fmi"': find_spec("fmpy"),
    }
    if missing := [need for need, found in needs.items() if not found]:
        print(f"SKIPPED: the evidence on FMUs needs {'; and '.join(missing)}.")
        return
    with tempfile.TemporaryDirectory() as folder:
        fmu = export(os.pathsep.join(str(Path(each).resolve()) for each in libraries.split(os.pathsep)), Path(folder))
        question = study(fmu)
        started = time.process_time()
        result = question.run(workers=1)
        print(f"{result.status} in {time.process_time() - started:.0f} processor seconds: {result.decisions}")
        print(result.tables["limits"][["variable", "limit", "probability", "achieved", "lower_bound", "runs"]])
        print(*result.details["warnings"], sep="\n")
        run = question.simulate(result.decisions)
        theirs = replay(fmu, run)
    misses = {name: (run[name] - theirs[name]).iloc[1:].abs().max() / np.ptp(run[name]) for name in COMPARED}
    for name, miss in misses.items():
        print(f"{name:14} differs from FMPy's simulation by at most {miss:.1e} of its range in the run")
    if result.status != "verified" or not max(misses.values()) <= AGREEMENT:
        raise SystemExit("The design is not verified, or the run does not agree.")


if __name__ == "__main__":
    main()
