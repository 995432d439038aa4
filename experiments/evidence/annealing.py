"""Annealing over many seeds: the example against its closed form, and HDA against IPOPT on each structure.

python -m experiments.evidence.annealing [example | paper | hda]
"""

import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from statistics import fmean, median

import sdc
from experiments import annealing_example, hda
from experiments.tables import print_table

VARIANCES = {"y1": 0.2**2 / 12, "y2": (0.2 / 3.090232306) ** 2}
BEST_PROFIT = 4049.0


def example_gap(design: Mapping[str, float]) -> float:
    """How far the example's exact mean lies above its least."""
    integers = sum((design[y] - 3) ** 2 + variance * (design[y] ** 2 - 9) for y, variance in VARIANCES.items())
    return integers + 2 * (design["x1"] ** 2 - design["x2"]) ** 2 + (design["x1"] - 1) ** 2


def evaluations(result: sdc.Result) -> float:
    return result.tables["search"]["evaluations"].max()


def at_means(study: sdc.ChanceDesign) -> sdc.ChanceDesign:
    """The study with each uncertain input fixed at its mean, solved by IPOPT for each structure.

    This is exact for HDA, whose profit is linear in the prices.
    """
    means = {name: float(distribution.mean()) for name, distribution in study.uncertainty.items()}
    return replace(study, decisions={**study.decisions, **means}, uncertainty={}, search=None)


def compare(searches: Mapping[str, sdc.Annealing], seeds: int) -> None:
    """The first search is the baseline."""
    header = ["Search", "y = (3, 3)", "Median gap", "Worst gap", "Worst error in x", "Evaluations", "Saving"]
    print_table(header, example_rows(searches, seeds))


def example_rows(searches: Mapping[str, sdc.Annealing], seeds: int) -> Iterator[list[str]]:
    baseline = 0.0
    for name, search in searches.items():
        study = replace(annealing_example.study(), search=search, verification_runs=32)
        results = [study.run(seed=seed, workers=1) for seed in range(seeds)]
        designs = [result.decisions for result in results]
        found = sum(design["y1"] == design["y2"] == 3 for design in designs)
        gaps = [example_gap(design) for design in designs]
        error = max(abs(design[x] - 1) for design in designs for x in ("x1", "x2"))
        work = fmean(map(evaluations, results))
        baseline = baseline or work
        misses = (f"{miss:.0e}" for miss in (median(gaps), max(gaps), error))
        yield [name, f"{found} of {seeds}", *misses, f"{work:,.0f}", f"{100 * (1 - work / baseline):.0f} %"]


def example() -> None:
    searches = {
        "fixed sample of 100": sdc.Annealing("fixed"),
        "published": sdc.Annealing("published"),
        "growing, no finish": sdc.Annealing(finish=False),
        "growing (the default)": sdc.Annealing(),
    }
    compare(searches, 100)
    spread = replace(annealing_example.study("spread"), verification_runs=32)
    designs = [spread.run(seed=seed, workers=1).decisions for seed in range(100)]
    print(f"Least spread: y = (3, 3) on {sum(each['y1'] == each['y2'] == 3 for each in designs)} of 100 seeds.\n")


def paper() -> None:
    """One long chain, of 100 moves at each temperature."""
    names = ("fixed", "published", "growing")
    compare({name: sdc.Annealing(name, chains=1, candidates=13_200, finish=False) for name in names}, 10)


def superstructure() -> None:
    optima = at_means(hda.study()).run(workers=1).details["optima"]
    print_table(
        ["Reactor", "Separator", "Expected profit by IPOPT"],
        ([each["decisions"]["reactor"], each["decisions"]["separator"], f"{each['objective']:.1f}"] for each in optima),
    )
    searches = {"default": sdc.Annealing(), "no finish": sdc.Annealing(finish=False)}
    print_table(
        ["Search", "Within 0.5 %", "Exact profit of the design", "Reported profit", "Evaluations", "Longest run"],
        ([name, *superstructure_row(search, 10)] for name, search in searches.items()),
    )


def superstructure_row(search: sdc.Annealing, seeds: int) -> list[str]:
    study = replace(hda.study(), search=search)
    exact = at_means(study)
    results = [study.run(seed=seed, workers=1) for seed in range(seeds)]
    free = [{name: result.decisions[name] for name in study.decisions} for result in results]
    true = [exact.evaluate(design, workers=1).objective or 0.0 for design in free]
    reported = [result.objective or 0.0 for result in results]
    near = sum(
        result.status == "solved" and max(abs(profit / BEST_PROFIT - 1) for profit in profits) <= 0.005
        for result, *profits in zip(results, true, reported, strict=True)
    )
    return [
        f"{near} of {seeds}",
        *(f"{min(profits):.1f} to {max(profits):.1f}" for profits in (true, reported)),
        f"{fmean(map(evaluations, results)):,.0f}",
        f"{max(result.timing['total'] for result in results):.0f} s",
    ]


def main() -> None:
    parts = {"example": example, "paper": paper, "hda": superstructure}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
