"""The picture of the control structure."""

from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import sdc
from controllers import Loop
from sdc.reports import diagram, drawing
from tests.controllers.test_installed import GUARD, INNER, OUTER, line, study
from tests.reports.stored import evaluated
from tests.reports.test_control import words

SAMPLES = Path(__file__).parents[1] / "storage" / "samples"


@cache
def installed():
    loops = [
        INNER,
        replace(OUTER, sample_time=0.5, feedforward={"load": 0.1}),
        replace(GUARD, input="flow", name="<b>$x$"),
        Loop("valve", "level", gain=1, name="dry", setpoint=0.2, action="reverse"),
    ]
    sensors = {"level": sdc.Sensor(interval=0.5, delay=1)}
    structure = study(loops, {"flow": "low", "valve": "high"}, line(stiction=0.01), sensors=sensors, duration=5)
    return structure.evaluate(runs=2, workers=1)


def texts(result):
    [figure] = diagram.figures(result)
    drawn = drawing.canvas(figure)
    FigureCanvasAgg(drawn).draw()
    return [text for text in drawn.axes[0].texts if text.get_text()]


def test_it_shows_sensors_cascades_selectors_and_valves_and_no_text_covers_another():
    shown = texts(installed())
    expected = {"level", "load", "pressure", "flow", "valve", "<", ">", "PI", "P", "stiction", "dry at 0.2"}
    assert expected | {"every 0.5 min", "every 0.5 min, 1 min late"} <= {text.get_text() for text in shown}
    assert not any(a.get_window_extent().overlaps(b.get_window_extent()) for a, b in combinations(shown, 2))
    assert "&lt;b&gt;$x$ at 1.5" in drawing.svg(diagram.figures(installed())[0])


def test_the_tables_state_the_overrides_and_the_stiction():
    for line_of_table in ("level 0.2 valve high, stands by dry P", "Input Stiction", "Loop that stands by"):
        assert line_of_table in words(installed())


def test_an_mpc_is_one_box_between_its_readings_and_its_valves():
    shown = {text.get_text() for text in texts(evaluated(controller="mpc"))}
    assert shown == {"level", "controlled", "feed", "feed-forward", "MPC", "valve"}


@pytest.mark.parametrize(("sample", "box"), [("0.1.0/codesign", "PI"), ("0.1.0/mpc", "MPC"), ("0.2.0/pid", "PID")])
def test_the_results_of_earlier_releases_are_drawn_too(sample, box):
    assert {"level", box, "valve"} <= {text.get_text() for text in texts(sdc.load(SAMPLES / sample))}


def test_an_open_loop_has_none():
    assert diagram.figures(sdc.load(SAMPLES / "0.2.0" / "open_loop")) == []
