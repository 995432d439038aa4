"""The diketene study over several seeds: whether it is verified, at what cost, and how true each prediction is.

python -m experiments.evidence.batch [SEEDS]
"""

import sys
from collections.abc import Sequence
from statistics import fmean

import sdc
from experiments import diketene_batch


def verdicts(results: Sequence[sdc.Result]) -> None:
    print("| Seed | Status | Sensors | Rounds | Mean time, min | Least share kept, % | Failed re-optimisations |")
    print("|---|---|---|---|---|---|---|")
    for result in results:
        rounds, least = result.details["verification"]["rounds"], min(limit.achieved for limit in result.limits)
        print(
            f"| {result.seed} | {result.status} | {result.decisions['sensors']} | {len(rounds)} "
            f"| {result.objective:.1f} | {100 * least:.2f} | {result.details['fallbacks']} |"
        )


def policies(results: Sequence[sdc.Result]) -> None:
    """The untightened policies, with all seeds' batches pooled."""
    print("| Sensors | Predicted, min | Simulated, min | Each limit broken, % | Any broken, % |\n|---|---|---|---|---|")
    for name, policy in results[0].details["policies"].items():
        trials = [result.details["policies"][name]["simulated"] for result in results]
        error = fmean(trial["standard_error"] for trial in trials) / len(trials) ** 0.5
        broken = [100 * (1 - fmean(shares)) for shares in zip(*(trial["achieved"] for trial in trials), strict=True)]
        print(
            f"| {name} | {policy['predicted_deviation']:.2f} "
            f"| {fmean(trial['deviation'] for trial in trials):.1f} ± {error:.1f} "
            f"| {', '.join(f'{share:.1f}' for share in broken)} "
            f"| {100 * (1 - fmean(trial['joint'] for trial in trials)):.1f} |"
        )


def main() -> None:
    seeds = int(sys.argv[1]) if sys.argv[1:] else 5
    results = [diketene_batch.study().run(seed=seed) for seed in range(seeds)]
    verdicts(results)
    print()
    policies(results)


if __name__ == "__main__":
    main()
