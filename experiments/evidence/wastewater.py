"""Every wastewater scenario on several seeds, beside the thesis's costs and the best known."""

from importlib import import_module

import sdc
from experiments.tables import print_table

SEEDS = range(30, 32)
#: The printed cost and the best known verified one, in M$/y. The second is the best of three long CMA-ES searches.
SCENARIOS = {
    "a": (6.54, 5.13),
    "b-mpc": (7.49, 6.14),
    "b-pi": (7.61, 6.20),
    "c-mpc": (7.51, 6.62),
    "c-pi": (9.12, 6.68),
    "d": (8.34, 6.49),
}


def _study(name: str) -> sdc.Codesign:
    return import_module(f"experiments.wastewater_{name.replace('-', '_')}").study()


def _span(values: list[float], digits: int) -> str:
    low, high = (f"{end(values):.{digits}f}" for end in (min, max))
    return low if low == high else f"{low}–{high}"


def _row(name: str, results: list[sdc.Result]) -> tuple[object, ...]:
    printed, known = SCENARIOS[name]
    firsts = [result.details["verification"]["rounds"][0] for result in results]
    costs = [(result.objective or 0) / 1e6 for result in results]
    achieved = [_span([100 * result.limits[i]["achieved"] for result in results], 2) for i in (0, 1)]
    return (
        f"`wastewater-{name}`",
        f"{printed:.2f}",
        _span([first["objective"] / 1e6 for first in firsts], 3),
        _span([100 * first["limits"][0]["achieved"] for first in firsts], 1),
        _span(costs, 3),
        f"{100 * (max(costs) / known - 1):+.1f}",
        f"{100 * (max(costs) / min(costs) - 1):.2f}",
        f"{100 * results[0].limits[0]['probability']:g}",
        *achieved,
        f"{sum(result.status == 'verified' for result in results)} of {len(results)}",
    )


def main() -> None:
    header = ["study", "printed", "index only", "its substrate %", "verified", "worst against best known, %"]
    header += ["between seeds, %", "asked %", "substrate %", "purge ratio %", "seeds verified"]
    print_table(header, (_row(name, [_study(name).run(seed=seed) for seed in SEEDS]) for name in SCENARIOS))
    result = _study("sequential").run()
    print(f"wastewater-sequential: {result.status}; short of {', '.join(result.details['verification']['short'])}")


if __name__ == "__main__":
    main()
