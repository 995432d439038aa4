"""The diketene study over several seeds: whether it is verified, at what cost, and how true each prediction is.

python -m experiments.evidence.batch [SEEDS]
"""

import sys
from collections.abc import Sequence
from statistics import fmean

import sdc
from experiments import diketene_batch
from experiments.tables import print_table

SEEDS = 3


def verdict(result: sdc.Result) -> list[object]:
    """One seed's recommended policy."""
    rounds, least = result.details["verification"]["rounds"], min(limit.achieved for limit in result.limits)
    figures = [len(rounds), f"{result.objective:.1f}", f"{100 * least:.2f}", result.details["fallbacks"]]
    return [result.seed, result.status, result.decisions["sensors"], *figures]


def pooled(name: str, results: Sequence[sdc.Result]) -> list[object]:
    """One policy before any tightening, over all seeds' batches."""
    policies = [result.details["policies"][name] for result in results]
    trials = [policy["simulated"] for policy in policies]
    error = fmean(trial["standard_error"] for trial in trials) / len(trials) ** 0.5
    broken = [100 * (1 - fmean(shares)) for shares in zip(*(trial["achieved"] for trial in trials), strict=True)]
    return [
        name,
        f"{policies[0]['predicted_deviation']:.2f}",
        f"{fmean(trial['deviation'] for trial in trials):.1f} ± {error:.1f}",
        ", ".join(f"{share:.1f}" for share in broken),
        f"{100 * (1 - fmean(trial['joint'] for trial in trials)):.1f}",
    ]


def main(study: sdc.BatchOperation, seeds: int, workers: int | None = None) -> None:
    """Print both tables."""
    results = [study.run(seed=seed, workers=workers) for seed in range(seeds)]
    print_table(
        ["Seed", "Status", "Sensors", "Rounds", "Mean time, min", "Least share kept, %", "Failed re-optimisations"],
        map(verdict, results),
    )
    print_table(
        ["Sensors", "Predicted, min", "Simulated, min", "Each limit broken, %", "Any broken, %"],
        (pooled(name, results) for name in results[0].details["policies"]),
    )


if __name__ == "__main__":
    main(diketene_batch.study(), int(sys.argv[1]) if sys.argv[1:] else SEEDS)
