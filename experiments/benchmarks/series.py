"""Series against sampling on the three chance-constrained studies: time beside the probability achieved.

python -m experiments.benchmarks.series [reactor-exchanger] [tennessee-eastman] [co2-capture]
"""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import sdc
from experiments import co2_capture, reactor_exchanger, tennessee_eastman

#: Each study, with the highest order to try and the fresh runs that judge each design.
STUDIES: dict[str, tuple[Callable[[], sdc.ChanceDesign], int, int]] = {
    "reactor-exchanger": (partial(reactor_exchanger.study, 0.9973), 4, 1_000_000),
    "tennessee-eastman": (tennessee_eastman.study, 3, 20_000),
    "co2-capture": (co2_capture.study, 3, 10_000),
}


def main() -> None:
    print("| study | method | points | cost | asked | achieved | time to design, s |")
    print("|---|---|---|---|---|---|---|")
    for name in sys.argv[1:] or STUDIES:
        build, highest, fresh = STUDIES[name]
        methods: dict[str, sdc.Series | sdc.Sampling | sdc.WorstCase] = {
            **{f"series, order {order}": sdc.Series(order) for order in range(1, highest + 1)},
            "sampling, Sobol": sdc.Sampling(),
            "sampling, random": sdc.Sampling("random"),
            "worst case": sdc.WorstCase(),
        }
        for label, method in methods.items():
            result = replace(build(), method=method, verification_runs=fresh).run(workers=1, tighten=False)
            limit, points = result.limits[0], result.details["method"]["runs"]
            seconds = result.timing["total"] - result.timing["verification"]
            print(
                f"| {name} | {label} | {f'{points:,}' if points else 'none'} | {result.objective:,.5g} "
                f"| {limit.probability} | {limit.achieved:.4f} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
