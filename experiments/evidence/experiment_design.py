"""Simulated experiments against what experiment design predicts: python -m experiments.evidence.experiment_design"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import starmap

import scipy.stats as st

from experiments import extractor_experiment, van_de_vusse_experiment
from experiments.tables import print_table

RUNS, WORST_CASE_RUNS = 1000, 50
CASES = ((1, 0.0325), (1, 0), (1, 0.1), (0.3, 0.0325), (0.1, 0.0325))
ESTIMATES = ((0.8, 0.4, 0.05), (1.5, 0.2, 0.02), (1.2, 0.8, 0.05), (1.5, 0.4, 0.12))


def extractor(scale: float, feed: float) -> list[object]:
    """Both the prior's spreads and the measurement error are multiplied by `scale`."""
    study = replace(
        extractor_experiment.study(error=0.01 * scale),
        uncertainty={"k_a": st.norm(0.1, 0.1**0.5 * scale), "k_b": st.norm(3.0, scale)},
        compare=[],
    )
    check = study.evaluate({"feed_a": feed}, runs=RUNS).details["sampled_loss"]
    ratio, error = check["mean"] / check["predicted"], check["standard_error"] / check["predicted"]
    return [
        scale,
        feed,
        f"{check['predicted']:.3g}",
        f"{check['mean']:.3g}",
        f"{ratio:.2f} ± {error:.2f}",
        check["failed"],
    ]


def van_de_vusse(estimate: Sequence[float]) -> list[object]:
    """The choice is repeated around another estimate."""
    study = replace(
        van_de_vusse_experiment.study(certify=False),
        estimate=dict(zip(("k1", "k2", "k3"), estimate, strict=True)),
        compare=["determinant"],
        candidates=16,
        shortfall=0,
        verification_runs=WORST_CASE_RUNS,
    )
    result = study.run()
    check, rival = result.details["sampled_loss"], result.details["choices"]["determinant"]["decisions"]
    figures = [result.objective, check["worst"], check["predicted"], check["highest"]]
    charges = [
        ", ".join(f"{value:.3g}" for value in values)
        for values in (estimate, result.decisions.values(), rival.values())
    ]
    return [*charges, *(f"{figure:.2f}" for figure in figures), f"{check['guarantee_kept']:.0%} of {check['runs']}"]


def main() -> None:
    """Print both tables."""
    print(f"Extractor: mean loss in {RUNS:,} simulated experiments, M$/yr\n")
    print_table(["Scale", "feed_a", "Predicted", "Realised", "Ratio", "Failed runs"], starmap(extractor, CASES))
    print("Van de Vusse: worst case and simulated outcomes, $/h\n")
    figures = ["Worst case", "Worst outcome", "Regret", "Worst loss", "Guarantee kept"]
    print_table(["Estimate", "Choice", "Determinant's", *figures], map(van_de_vusse, ESTIMATES))


if __name__ == "__main__":
    main()
