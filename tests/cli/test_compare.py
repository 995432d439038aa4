import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sdc
from sdc.reports import comparability
from sdc.reports.comparison import comparison
from sdc.reports.drawing import canvas
from sdc.reports.terminal import text
from tests.reports import tank
from tests.reports.stored import Html, changed, designed, evaluated, flat, invoke, store
from tests.reports.tank import HOSTILE
from tests.storage.write_samples import RELEASES


def compare(tmp_path, first, second):
    return invoke("compare", store(first, tmp_path / "pi"), store(second, tmp_path / "mpc"))


def with_batches(result, objectives):
    batches = pd.DataFrame({"batch": range(len(objectives)), "objective": objectives})
    return changed(result, objective=float(np.mean(objectives)), tables=result.tables | {"batch_costs": batches})


@pytest.mark.slow
def test_mpc_against_pi_in_the_terminal_and_in_html(tmp_path):
    pi, mpc = evaluated(), evaluated(controller="mpc")
    done = compare(tmp_path, pi, mpc)
    said, shown = flat(done.stdout), Html(tmp_path / "comparison.html")
    assert done.exit_code == 0
    assert f"total {pi.objective:,.5g} {mpc.objective:,.5g}" in said
    gap = (mpc.tables["batch_costs"] - pi.tables["batch_costs"])["objective"].mean()
    assert f"batches of the same runs, the difference is {gap:+.4g}, with a 95 % confidence interval" in said
    for row, column in (("IAE of level m × h", "iae.level"), ("travel of valve", "travel.valve")):
        assert " ".join([row, *(f"{r.tables['performance'][column].mean():.4g}" for r in (pi, mpc))]) in said
    for title in ("Cost by term", "Response of level", "Response of valve", "Distribution for level ≤ 1.1 m"):
        assert {"pi", "mpc"} <= set(shown.figures[title])


@pytest.mark.slow
def test_the_responses_are_to_the_same_disturbances_whatever_the_seed():
    results = [evaluated(), tank.study(controller="mpc").evaluate({"area": 3.0}, seed=7, workers=1)]
    runs = [result.tables["trajectories"].query("run == 0") for result in results]
    drawn = canvas(comparison(results).figures["Response of level"]).axes[0].lines
    assert runs[0]["feed"].equals(runs[1]["feed"])
    assert all(np.array_equal(line.get_ydata(), run["level"]) for line, run in zip(drawn, runs, strict=False))


def test_the_interval_is_scipys_paired_or_welch():
    ours, theirs = np.random.default_rng(1).normal([[100], [103]], [[1], [4]], (2, 12))
    for other, test in (
        (evaluated(), stats.ttest_rel(theirs, ours)),
        (evaluated(spread=0.3), stats.ttest_ind(theirs, ours, equal_var=False)),
    ):
        found = comparability.difference(with_batches(evaluated(), ours), with_batches(other, theirs))
        assert (found.mean - found.margin, found.mean + found.margin) == pytest.approx(test.confidence_interval())


@pytest.mark.parametrize(
    ("objectives", "words"),
    [
        ([101, 109, 122], "it is within the noise"),
        ([105, 115.1, 124.9], "it is more than sampling noise"),
        ([105, 115, 125], "does not depend on the runs"),
        ([105], "no confidence interval"),
    ],
)
def test_it_says_whether_the_difference_is_noise(objectives, words):
    results = [with_batches(evaluated(), [100, 110, 120]), with_batches(evaluated(), objectives)]
    assert words in flat(text(comparison(results).opening))


def test_steady_state_results_bring_their_own_intervals():
    def chance(objective, ends):
        details = {"objective_interval": ends and {"confidence": 0.95, "ends": ends}}
        return changed(evaluated(), details, objective=objective, tables={})

    assert comparability.difference(chance(10, [7, 13]), chance(14, [10, 18]))[:2] == (4, 5)
    assert comparability.difference(chance(10, None), chance(14, None))[:2] == (4, 0)


def test_other_disturbances_are_named_and_their_responses_left_out(tmp_path):
    """What is to be left out must be there for the same disturbances, or a new wording would pass unseen."""
    alike = comparison([evaluated(), evaluated()])
    row, figure = "IAE of level", "Response of level"
    assert row in flat(text(alike.opening)) and figure in alike.figures

    done = compare(tmp_path, evaluated(), evaluated(spread=0.3))
    assert "did not meet the same disturbances (they differ in feed)" in flat(done.stdout)
    assert row not in flat(done.stdout)
    assert figure not in Html(tmp_path / "comparison.html").figures


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("other", "reason"),
    [
        (lambda: evaluated(name="drum"), "different plants, 'surge tank' and 'drum'"),
        (lambda: evaluated(level=HOSTILE), "only one has"),
        (lambda: changed(evaluated(), {"scenario": {"equations": "other"}}), "the equations differ"),
        (lambda: changed(evaluated(), {"sense": "profit"}), "one optimises a cost and the other a profit"),
    ],
)
def test_results_that_do_not_belong_together_are_refused(tmp_path, other, reason):
    done = compare(tmp_path, evaluated(), other())
    assert done.exit_code == 2
    assert reason in done.stderr
    assert not (tmp_path / "comparison.html").exists()


@pytest.mark.slow
def test_an_infeasible_result_is_flagged(tmp_path):
    said = flat(compare(tmp_path, designed(), designed(most=1.001)).stdout)
    assert "mpc is infeasible" in said
    assert "not held to the same limits" in said


def test_unequal_searches_are_flagged():
    thorough = changed(designed(), {"search": {"candidates": 5000, "failures": {}}})
    assert "not searched equally well" in text(comparison([designed(), thorough]).opening)


def test_results_of_different_releases_are_flagged():
    old, new = (sdc.load(release / "codesign") for release in (RELEASES[0], RELEASES[-1]))
    assert "from sdc 0.1 and " in " ".join(comparability.caveats([old, new], ["old", "new"]))
    assert not comparability.mixed_releases([old, old])


def test_one_folder_or_a_bad_file_is_refused(no_figures, tmp_path):
    folder = store(evaluated(), tmp_path / "one")
    assert "at least two" in invoke("compare", folder).stderr
    assert "is a folder" in invoke("compare", folder, folder, "--out", tmp_path).stderr
    assert "is a data file" in invoke("compare", folder, folder, "--out", folder / "result.json").stderr


def test_names_stay_text(tmp_path):
    result = evaluated(level=HOSTILE)
    compare(tmp_path, changed(result, study=HOSTILE), result)
    shown = Html(tmp_path / "comparison.html")
    assert "script" not in shown.tags
    assert HOSTILE in shown.figures["Cost by term"]


@pytest.mark.full_size
def test_the_script_compares_the_controllers_in_both_scenarios(tmp_path):
    from experiments.compare_controllers import main

    main(str(tmp_path), "--candidates", "600")
    for scenario in "bc":
        figures = Html(tmp_path / f"scenario-{scenario}.html").figures
        assert {f"wastewater-{scenario}-mpc", f"wastewater-{scenario}-pi"} <= set(figures["Response of substrate"])
