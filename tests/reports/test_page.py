import itertools
import json
import re
import shutil
import subprocess
from dataclasses import replace

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.stats import lognorm

import sdc
from sdc.reports import page
from sdc.reports.blocks import Figure, Section
from sdc.reports.comparison import comparison
from sdc.reports.kinds import codesign
from tests.reports import tank
from tests.reports.stored import Html, changed, designed, evaluated

# Runs beside the pages, and lays each out in a frame of the width that its name gives.
MEASURE = """<body><script>
onload = () => {
  const found = {};
  for (const frame of document.querySelectorAll("iframe")) {
    const page = frame.contentDocument, faults = [];
    if (page.documentElement.scrollWidth > frame.clientWidth) faults.push("the page scrolls sideways");
    for (const svg of page.querySelectorAll("svg")) {
      const outer = svg.getBoundingClientRect(), texts = [...svg.querySelectorAll("text")];
      const boxes = texts.map(text => text.getBoundingClientRect());
      boxes.forEach((a, i) => {
        if (a.left < outer.left - 2 || a.right > outer.right + 2) faults.push("cut off: " + texts[i].textContent);
        boxes.slice(0, i).forEach((b, j) => {
          if (Math.min(a.right, b.right) - Math.max(a.left, b.left) > 2
              && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 2)
            faults.push(texts[i].textContent + " overlaps " + texts[j].textContent);
        });
      });
    }
    found[frame.name] = {faults, figures: page.querySelectorAll("svg").length};
  }
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
};
</script>"""


def html_of(result):
    return Html(page.render(page.report(result))[0].decode())


def lines(figure):
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_a_report_is_one_small_file_with_every_part(tmp_path):
    page.write_report(designed(), tmp_path / "report.html")
    shown = Html(tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 2e6
    assert not shown.tags & {"script", "link", "img", "iframe"}
    assert all(value.startswith("#") for name, value in shown.attributes if name.endswith(("href", "src")))
    assert {"highest level (m)", "90 % quantile", "limit"} <= set(shown.figures["level ≤ 1.1 m: distribution"])
    assert [title for title, words in shown.figures.items() if "lognormal fit" in words] == ["level ≤ 1.1 m: fit"]
    assert {"time (h)", "level (m)", "worst run"} <= set(shown.figures["level over time"])
    assert {"level ≤ 1.1 m: tail", "valve over time", "Eigenvalues", "Progress of the search"} <= set(shown.figures)
    for words in ("Saturated", "Spectral radius", "do-mpc replay", "seed", f"sdc {sdc.__version__}"):
        assert words in shown.text


def test_the_figures_show_the_stored_data():
    result, before = designed(), dict(matplotlib.rcParams)
    figures, fit = result.figures(), result.details["fits"][0]
    fresh = result.tables["samples"]["level.upper"].to_numpy()
    tail = lines(figures["level ≤ 1.1 m: tail"])
    values, shares = tail["fresh runs"].get_data()
    assert shares == pytest.approx([100 * np.mean(fresh >= value) for value in values])
    values, shares = lines(figures["level ≤ 1.1 m: fit"])["lognormal fit"].get_data()
    assert shares == pytest.approx(100 * lognorm(fit["sigma"], -fit["shift"], np.exp(fit["mu"])).sf(values), abs=1e-9)
    assert lines(figures["level over time"])["worst run"].get_ydata().max() == pytest.approx(fresh.max())
    plots = [figure.axes[0] for title, figure in figures.items() if title != "Control structure"]
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in plots)
    assert dict(matplotlib.rcParams) == before


def test_a_lower_limit_has_its_tail_below_and_counts_failed_runs():
    result = evaluated()
    fresh = result.tables["samples"].copy()
    fresh.iloc[:6] = np.nan
    lower = [result.limits[0] | {"side": "lower", "limit": 1.0}]
    result = changed(result, {"fits": None}, limits=lower, tables={"samples": fresh})
    values, shares = lines(result.figures()["level ≥ 1 m: tail"])["fresh runs"].get_data()
    assert (values[0], shares[0]) == pytest.approx((fresh.min().item(), 100 * 7 / 600))


def test_names_stay_text_on_the_page_and_in_figures():
    result = evaluated(level=tank.HOSTILE)
    shown = html_of(changed(result, {"command": tank.HOSTILE, "warnings": [tank.HOSTILE]}, study=tank.HOSTILE))
    assert "script" not in shown.tags
    assert "<script>" in "".join(shown.figures[f"{tank.HOSTILE} over time"])
    figure = result.figures()[f"{tank.HOSTILE} over time"]
    assert figure._repr_png_().startswith(b"\x89PNG")  # as mathematics, the name would not parse
    assert figure.get_suptitle() == f"{tank.HOSTILE} over time"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("result", "words"),
    [
        (lambda: designed(most=1.001), "It misses level ≤ 1.001 m"),
        (lambda: designed(most=0.5), "It misses level ≤ 0.5 m"),
        (lambda: evaluated(spread=1e-300), "every run gave 1 m"),
        (lambda: changed(evaluated(), kind="os.path"), "Nominal values"),
    ],
    ids=["infeasible", "infeasible at the steady state", "no spread", "unknown kind"],
)
def test_odd_results_get_a_report(result, words):
    assert words in html_of(result()).text


def test_a_design_that_could_not_be_simulated_says_why():
    result = evaluated()
    limit = result.limits[0] | dict.fromkeys(("index", "achieved", "lower_bound")) | {"runs": 0}
    details = {key: value for key, value in result.details.items() if key not in ("controller", "stability", "fits")}
    details["failure"] = "There is no steady state."
    bare = replace(result, status="infeasible", objective=None, costs={}, nominal={}, tables={})
    assert "It failed: There is no steady state." in html_of(replace(bare, details=details, limits=[limit])).text


def test_a_failed_figure_leaves_the_rest_of_the_page():
    figures = [Figure("bad", lambda axes: 1 / 0), Figure("good", lambda axes: axes.plot([1, 2]))]
    content, failures = page.render(page.Page("title", "", [], [], [Section("part", figures)]))
    assert content.count(b"<svg") == 1
    assert failures == ["The figure 'bad' could not be drawn: ZeroDivisionError('division by zero')"]


def test_a_long_section_names_the_figures_that_it_leaves_out(monkeypatch):
    monkeypatch.setattr(page, "MOST_FIGURES", 1)
    figures = [Figure(title, lambda axes: axes.plot([1, 2])) for title in ("first", "second")]
    shown = Html(page.render(page.Page("title", "", [], figures, []))[0].decode())
    assert list(shown.figures) == ["first"]
    assert "Left out, to keep this page small: second." in shown.text


@pytest.mark.slow
def test_a_limit_far_from_binding_is_only_named_unless_a_run_failed():
    result = evaluated()
    near, fresh = result.limits[0], result.tables["samples"]["level.upper"]
    far = near | {"variable": "outflow", "limit": 50.0, "probability": 0.99, "achieved": 1.0, "lower_bound": 0.992}

    def with_outflow(values):
        table = pd.DataFrame({"outflow.upper": values, "level.upper": fresh})
        return changed(result, {"fits": None}, limits=[far, near], tables={"samples": table})

    result = with_outflow(2 * fresh)
    shown = html_of(result)
    assert list(shown.figures)[:2] == ["level ≤ 1.1 m: distribution", "level ≤ 1.1 m: tail"]
    assert "outflow ≤ 50 m³/h: tail" not in shown.figures
    assert "outflow ≤ 50 m³/h: tail" in shown.text
    assert "outflow ≤ 50 m³/h: tail" in page.report(result).figures
    assert "outflow ≤ 50 m³/h: tail" in html_of(with_outflow(2 * fresh.shift())).figures


def test_a_failed_report_leaves_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(codesign, "sections", lambda record: 1 / 0)
    result = tank.study().evaluate({"area": 5.0}, workers=1, out=tmp_path)
    assert sdc.load(tmp_path).objective == result.objective
    assert not (tmp_path / "report.html").exists()


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
@pytest.mark.slow
def test_in_a_browser_no_label_overlaps_and_nothing_scrolls_sideways(tmp_path):
    pages = {"report": page.report(designed()), "comparison": comparison([evaluated(), evaluated(controller="mpc")])}
    frames = ""
    for name, drawn in pages.items():
        (tmp_path / f"{name}.html").write_bytes(page.render(drawn)[0])
    for name, width in itertools.product(pages, (1280, 375)):
        frames += f'<iframe name="{name} {width}" src="{name}.html" width="{width}" height="900"></iframe>'
    (tmp_path / "measure.html").write_text(MEASURE + frames)
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --allow-file-access-from-files"
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    done = subprocess.run([*command, (tmp_path / "measure.html").as_uri()], capture_output=True, text=True, timeout=300)
    found = json.loads(re.search(r"FOUND(\{.*\})END", done.stdout)[1])
    assert found == {
        f"{name} {width}": {"faults": [], "figures": len(drawn.figures)}
        for (name, drawn), width in itertools.product(pages.items(), (1280, 375))
    }
