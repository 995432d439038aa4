"""A day of the Tennessee Eastman plant under its 19 loops, in turn with release 0.2.0. It needs a git clone.

That release has neither slow loops nor room for the analysers. There every loop runs at each sample, and each analyser
is a lag as long as its reading's mean age. Both take the steps of integration that a search starts with.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

from experiments import tennessee_eastman_control as plantwide
from experiments.benchmarks.release import CHECKOUT, extract_release
from experiments.tables import print_table

TURNS = 3

#: Prints the processor seconds of building a candidate, and of one run in a block.
PROGRAM = """
import json, sys, time
from functools import partial
from scipy.stats import uniform
import sdc
from controllers import PID, Loop
from plants.tennessee_eastman import tennessee_eastman_plant

table, point, analysers, true = json.loads(sys.argv[1])
loops = []
for moved, held, gain, action, integral, sample in table:
    more = {"sample_time": sample / 3600, "tracking_time": sample / 3600} if true else {}
    loops.append(Loop(moved, held, gain=gain, action=action, integral_time=integral and integral / 3600, **more))
sensors = {n: sdc.Sensor(interval=t, delay=2 * t) if true else sdc.Sensor(lag=2.5 * t) for n, t in analysers.items()}
study = sdc.Codesign(
    tennessee_eastman_plant(),
    decisions=point,
    controller=PID(loops, 3 / 3600),
    sensors=sensors,
    uncertainty={"ac_feed_a": sdc.Noise(uniform(0.455, 0.06), hold=0.1, correlation_time=2)},
    limits=[sdc.Limit("reactor_pressure", upper=2895, probability=0.95)],
    costs={"operation": lambda v: v.mean("operating_cost")},
    duration=24,
    step=3 / 3600,
)
problem, design = study._problem, study._space.complete({})
steady = problem.steady(design)
candidate = problem.candidate(design, steady)
block = problem.loop.block(0, "timing", range(100))
if true:
    from sdc.simulation.engines.selection import CompiledEngine
    simulate = partial(CompiledEngine().simulate, problem.loop)
else:
    simulate = problem.loop.simulate
simulate(candidate, block, steps=10, watched=problem.watched)
start = time.process_time()
for _ in range(20):
    problem.candidate(design, steady)
built = time.process_time()
simulate(candidate, block, watched=problem.watched)
print(json.dumps([(built - start) / 20, (time.process_time() - built) / 100]))
"""


def timed(source: Path, true_structure: bool) -> list[float]:
    given = json.dumps([plantwide.LOOPS, plantwide.BASE_CASE, plantwide.ANALYSERS, true_structure])
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", PROGRAM, given]
    return json.loads(subprocess.run(command, cwd=source, env=environment, capture_output=True, check=True).stdout)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        release = extract_release(Path(scratch), "0.2.0")
        turns = [(timed(release, False), timed(CHECKOUT, True)) for _ in range(TURNS)]
    rows = []
    for i, what in enumerate(("building a candidate, with its stability test", "one run of a day")):
        old, new = (median(turn[side][i] for turn in turns) for side in (0, 1))
        rows.append([what, f"{1000 * old:.1f}", f"{1000 * new:.1f}", f"{new / old:.2f}"])
    print_table(["processor time of", "0.2.0 with lags, ms", "now, ms", "ratio"], rows)


if __name__ == "__main__":
    main()
