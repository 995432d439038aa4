"""Where the processor time of a whole study goes, on one worker and with its report."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import sdc
from experiments import wastewater_b_mpc
from experiments.benchmarks import van_de_vusse
from experiments.tables import print_table
from sdc.simulation.wiring import Wiring

SEED = 21
STUDIES: dict[str, Callable[[], sdc.Codesign]] = {
    "wastewater-b-mpc": wastewater_b_mpc.study,
    "van de Vusse": van_de_vusse.study,
}
PARTS = "loading", "candidates", "large samples", "probes and checks", "storing and report", "all", "of which stepping"


def loading() -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", "import experiments.benchmarks.van_de_vusse as v; v.study()"], check=True)
    return time.perf_counter() - started


def parts(study: sdc.Codesign) -> Iterator[float]:
    stepping = []
    run = Wiring.run

    def clocked(*arguments: Any, **more: Any) -> Any:
        started = time.perf_counter()
        answer = run(*arguments, **more)
        stepping.append(time.perf_counter() - started)
        return answer

    with tempfile.TemporaryDirectory() as folder, patch.object(Wiring, "run", clocked):
        started = time.perf_counter()
        timing = study.run(seed=SEED, workers=1, out=folder).timing
        whole = time.perf_counter() - started
    start_up = loading()
    yield from (start_up, timing["search"], timing["verification"])
    yield timing["total"] - timing["search"] - timing["verification"]
    yield from (whole - timing["total"], start_up + whole, sum(stepping))


def main() -> None:
    rows = [(name, *(f"{seconds:.1f}" for seconds in parts(study()))) for name, study in STUDIES.items()]
    print_table(["seconds", *PARTS], rows)


if __name__ == "__main__":
    main()
