"""Series against sampling on the three chance-constrained studies: time beside the probability achieved.

python -m experiments.benchmarks.series [reactor-exchanger] [tennessee-eastman] [co2-capture]
"""

import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import sdc
from experiments import co2_capture, reactor_exchanger, tennessee_eastman
from experiments.tables import print_table

#: Each study, with the highest order to try and the fresh runs that judge each design.
STUDIES: dict[str, tuple[Callable[[], sdc.ChanceDesign], int, int]] = {
    "reactor-exchanger": (partial(reactor_exchanger.study, 0.9973), 4, 1_000_000),
    "tennessee-eastman": (tennessee_eastman.study, 3, 20_000),
    "co2-capture": (co2_capture.study, 3, 10_000),
}


def rows(name: str) -> Iterator[list[object]]:
    """A row for each method. Its time is the processor's for the design alone, over that of the first order."""
    build, highest, fresh = STUDIES[name]
    methods: dict[str, sdc.Series | sdc.Sampling | sdc.WorstCase] = {
        **{f"series, order {order}": sdc.Series(order) for order in range(1, highest + 1)},
        "sampling, Sobol": sdc.Sampling(),
        "sampling, random": sdc.Sampling("random"),
        "worst case": sdc.WorstCase(),
    }
    replace(build(), method=sdc.Series(1), verification_runs=2).run(workers=1, tighten=False, candidates=1)  # imports
    first = 0.0
    for label, method in methods.items():
        study = replace(build(), method=method, verification_runs=2)
        started = time.process_time()
        result = study.run(workers=1, tighten=False)
        seconds = time.process_time() - started
        first = first or seconds
        limit = study.evaluate(result.decisions, runs=fresh, workers=1).limits[0]
        points = result.details["method"]["runs"]
        yield [
            name,
            label,
            f"{points:,}" if points else "none",
            f"{result.objective:,.5g}",
            limit.probability,
            f"{limit.achieved:.4f}",
            f"{seconds / first:.1f}",
            f"{seconds:.1f}",
        ]


def main() -> None:
    header = ["study", "method", "points", "cost", "asked", "achieved", "time, over order 1", "time, s"]
    print_table(header, (row for name in sys.argv[1:] or STUDIES for row in rows(name)))


if __name__ == "__main__":
    main()
