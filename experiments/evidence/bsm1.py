"""BSM1's published results beside ours, and its design under each of three controllers.

    python -m experiments.evidence.bsm1 [FOLDER]

FOLDER holds the benchmark's influent files, which are not bundled. Without it, only the steady states are compared,
and the designs are for the synthetic fortnight.
"""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import sdc
from experiments import bsm1_protocol as protocol
from experiments.bsm1 import CONTROLLERS, DECISIONS, study
from experiments.tables import print_table
from plants import bsm1_plant

STATES = ("SS5", "XS5", "XBH5", "XBA5", "SO5", "SNO5", "SNH5", "SNO2", "X_1", "X_9", "X_10", "Qa")
#: From the benchmark's report (Alex et al., appendix 4) and U. Jeppsson's result sheets.
STEADY = {
    "open": (0.88949, 49.3056, 2559.341, 149.7963, 0.49094, 10.4152, 1.7334, 3.6619, 12.4969, 356.074, 6393.96, 55338),
    "PI": (0.80801, 44.4828, 2562.851, 154.163, 2, 13.5243, 0.67193, 1, 12.5016, 356.283, 6399.30, 16485.61),
}
CRITERIA = ("EQI", "OCI", "AE", "PE", "SP", "SNH", "TN", "SNH95", "TN95", "SNH over", "TN over")
#: From the result sheets. The ideal PI's rows are not published: they are from a separate implementation.
DYNAMIC = {
    ("open", "dry"): (6690.1, 16148.0, 3341.4, 388.17, 2435.7, 4.759, 15.569, 8.882, 18.533, 62.5, 8.2),
    ("open", "rain"): (8935.2, 15731.8, 3341.4, 388.17, 2352.4, 4.982, 14.323, 9.463, 17.790, 63.2, 4.3),
    ("open", "storm"): (8021.7, 16966.4, 3341.4, 388.17, 2599.4, 5.349, 15.107, 9.780, 18.719, 64.4, 8.5),
    ("PI", "dry"): (6123.0, 16382.4, 3698.3, 241.03, 2440.6, 2.539, 16.925, 7.390, 20.269, 17.1, 18.3),
    ("PI", "rain"): (8184.7, 15984.5, 3671.4, 285.26, 2357.6, 3.226, 14.747, 8.040, 19.143, 27.1, 11.0),
    ("PI", "storm"): (7220.7, 17253.6, 3720.9, 265.20, 2605.5, 3.062, 15.868, 7.803, 20.126, 26.9, 15.6),
    ("ideal PI", "dry"): (6114.3, 16385.6, 3696.7, 241.73, 2441.4, 2.531, 16.886, 7.357, 20.173, 17.3, 17.6),
    ("ideal PI", "rain"): (8173.7, 15988.9, 3669.6, 286.84, 2358.5, 3.219, 14.712, 8.029, 19.067, 26.9, 10.9),
    ("ideal PI", "storm"): (7210.4, 17257.2, 3719.0, 266.42, 2606.4, 3.055, 15.828, 7.767, 20.031, 26.8, 14.9),
}
#: The cost, in $/y, of a design for the dry file under the benchmark's loops, from a separate implementation.
LANDMARK = 4.328e6

Row = tuple[object, ...]


def steady_state(control: str) -> dict[str, float]:
    plant = bsm1_plant(air=[None, None, "kla", "kla", "KLa5"])
    return plant.steady_state(**(protocol.OPEN if control == "open" else protocol.CLOSED))


def _steady_rows() -> Iterator[Row]:
    for control, published in STEADY.items():
        ours = steady_state(control)
        yield control, "published", *published
        yield "", "sdc", *(f"{ours[name]:.7g}" for name in STATES)


def _dynamic_rows(folder: Path) -> Iterator[Row]:
    for (control, weather), reference in DYNAMIC.items():
        ours = protocol.criteria(protocol.run(control, protocol.weeks(folder, weather)))
        yield f"{control}, {weather}", "recomputed" if control == "ideal PI" else "published", *reference
        yield "", "sdc", *(f"{ours[name]:.{1 if 'over' in name or ours[name] > 1000 else 3}f}" for name in CRITERIA)


def _design_rows(file: str | None, sizes: list[str]) -> Iterator[Row]:
    base = None
    for controller in CONTROLLERS:
        start = time.perf_counter()
        result = study(controller, file).run()
        minutes, cost = (time.perf_counter() - start) / 60, result.objective or float("nan")
        base = base or cost
        design = [f"{result.decisions.get(name, float('nan')):.4g}" for name in sizes]
        yield (
            controller,
            result.status,
            f"{cost / 1e6:.3f}",
            f"{100 * (1 - cost / base):.1f}",
            *design,
            f"{minutes:.0f}",
        )


def main(folder: str | None = None) -> None:
    print_table(["steady state", "", *STATES], _steady_rows())
    if folder is None:
        print("No folder of influent files was given, so the dynamic results are left out.\n")
    else:
        print_table(["run", "", *CRITERIA], _dynamic_rows(Path(folder)))
    sizes = [name for name, decision in DECISIONS.items() if isinstance(decision, sdc.Range)]
    file = None if folder is None else str(Path(folder) / protocol.FILES["dry"])
    print_table(["controller", "status", "M$/y", "saved, %", *sizes, "minutes"], _design_rows(file, sizes))


if __name__ == "__main__":
    main(*sys.argv[1:])
