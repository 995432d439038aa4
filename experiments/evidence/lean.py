"""Small plants designed as if their runs were as long as BSM1's. Arguments: the first seed, and plants' names."""

import sys
from statistics import median
from unittest.mock import patch

import sdc
from experiments.evidence.gallery import lags, noise, steps
from experiments.evidence.gallery.entry import needed_share
from experiments.tables import print_table
from sdc.studies.codesign.effort import FULL, LEAN, Effort
from sdc.studies.codesign.problem import Problem

SEEDS = 5
WORK = 3_000_000  # of one run of BSM1
PLANTS = steps.ENTRIES | noise.ENTRIES | lags.ENTRIES


def as_if_heavy(study: sdc.Codesign, seed: int, effort: Effort = LEAN) -> sdc.Result:
    """The design with a heavy plant's sample sizes. It is made in this process, which alone has the pretence."""
    with patch.object(Problem, "work", WORK), patch.object(Problem, "effort", effort):
        return study.run(seed=seed, workers=1)


def _row(name: str, seeds: range) -> tuple[object, ...]:
    study = PLANTS[name].study()
    probability = study.joint_probability or max(limit.probability or 0 for limit in study.limits)
    cheapest = PLANTS[name].cheapest(needed_share(probability))
    row: list[object] = [name]
    for effort in (LEAN, FULL):
        results = [as_if_heavy(study, seed, effort) for seed in seeds]
        above = [100 * ((result.objective or float("nan")) / cheapest - 1) for result in results]
        row += [sum(result.status == "verified" for result in results), f"{median(above):+.1f}", f"{max(above):+.1f}"]
    return tuple(row)


def main(first: str = "100", *names: str) -> None:
    seeds = range(int(first), int(first) + SEEDS)
    header = ["plant", "lean: verified", "median", "most", "full: verified", "median", "most"]
    print_table(header, (_row(name, seeds) for name in names or PLANTS))


if __name__ == "__main__":
    main(*sys.argv[1:])
