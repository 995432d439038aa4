"""What the summary and a sweep say where a record is too short to prove a verified design."""

import numpy as np

from sdc.reports import curves, drawing, records
from sdc.reports.points import Point, Sweep
from sdc.studies.records import record_bound
from tests.studies.test_records import evaluated, logged, noise


def test_a_design_that_sometimes_fails_is_told_the_longer_record_that_it_needs():
    short = evaluated(logged(noise(120), block="4 d"), limit=11.8, probability=0.9, duration=1)
    limit = short.limits[0]
    least, as_designed = (float(limit[key].split()[0]) for key in ("record_needed", "record_needed_as_designed"))
    kept = min(limit["achieved"], limit["record_share"])
    assert record_bound(kept, round(least / 4), 1) < 0.9 <= record_bound(kept, round(as_designed / 4), 1)
    assert limit["record_needed_as_designed"] in records.caveat(short)


def test_a_sweep_joins_designs_that_are_verified_on_resampled_runs_only():
    results = {limit: evaluated(logged(noise(90)), limit=limit) for limit in (15, 16)}
    points = [Point(str(limit), result) for limit, result in results.items()]
    assert [point.verdict for point in points] == ["verified on resampled runs only"] * 2
    figure = drawing.canvas(curves.plot(Sweep("inlet", "limit", "", points), "objective"))
    assert np.isfinite(figure.axes[0].lines[0].get_ydata()).all()
