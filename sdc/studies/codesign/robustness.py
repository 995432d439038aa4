"""A design's peak sensitivity and margins, as its result holds them, with a warning where they are poor."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sdc import checks
from sdc.errors import InputError
from sdc.simulation import protocol
from sdc.simulation.closed_loop import TunedLoop
from sdc.simulation.linear import margins, stability
from sdc.simulation.protocol import Controller, Feedback
from sdc.storage.tables import rounded
from sdc.studies.session import Session

#: The usual bound on the peak sensitivity. It leaves a gain margin of 2 and a phase margin of 29°.
USUAL_PEAK = 2.0
#: An override is told of if it raises the peak by more than this factor.
WORSE = 1.1
#: The name of `max_sensitivity=` among a result's limits.
PEAK = "peak sensitivity"


def checked_bound(bound: Any) -> float | None:
    if bound is not None and checks.number(bound, "max_sensitivity=") <= 1:
        raise InputError(
            f"max_sensitivity= must be above 1, not {bound:g}, since feedback with any delay amplifies some frequency. "
            "It is a factor, not decibels: 1.4 to 2 is usual."
        )
    return None if bound is None else float(bound)


def peak_sensitivity(candidate: TunedLoop) -> float:
    """Of a stable loop. An open one has 1."""
    controller = candidate.controller
    if not controller.inputs:
        return 1.0
    if candidate.stability is None:
        raise InputError(
            "max_sensitivity= needs the controller's linear form. Give its law a feedback() method, or drop the bound."
        )
    return margins.loop_peak(candidate.point, controller, _feedback(candidate))[0]


def robustness(
    candidate: TunedLoop, controller: Controller, bound: float | None, session: Session
) -> tuple[dict[str, Any] | None, dict[str, pd.DataFrame]]:
    """The entry of `details`, and the table of the sensitivity. A loop that is open or has no linear form has none."""
    if not controller.inputs:
        return None, {}
    warn_of_no_gain(candidate, controller, session)
    warn_of_stuck_readings(candidate, session)
    if candidate.stability is None:
        return None, {}
    point, law, sample_time = candidate.point, _feedback(candidate), controller.sample_time
    sensitivity = margins.at_inputs(point, controller, law)
    peak, frequency = margins.loop_peak(point, controller, law)
    rows = []
    for i, name in enumerate(controller.inputs):
        own = margins.margins(sensitivity, i)
        own = own._replace(delay_margin=own.delay_margin * sample_time)
        rows.append({"input": name, **own._asdict(), "lower_gain_margin": own.lower_gain_margin or None})
    overrides = {
        name: margins.loop_peak(point, controller, each)[0] for name, each in protocol.overrides(candidate.law).items()
    }
    details = {
        "peak_sensitivity": peak,
        "peak_frequency": frequency / sample_time,
        "max_sensitivity": bound,
        "unscaled_output_peak": margins.peak(margins.at_outputs(point, controller, law), margins.largest_gain)[0],
        "margins": rows,
        "overrides": overrides,
    }
    _warn_if_poor(details, sample_time, point.scenario.time_unit, session)
    _warn_of_poor_overrides(overrides, max(peak, bound or USUAL_PEAK), session)

    grid = np.union1d(sensitivity.frequencies(), frequency)
    responses, period = sensitivity(grid), sensitivity.samples
    curve = margins.balanced_gain(responses)
    if slow := margins.at_held_readings(point, controller, law):
        below = grid * period <= math.pi * (1 + 1e-9)
        curve[below] = np.maximum(curve[below], margins.balanced_gain(slow(grid[below] * period)))
    table = {"frequency": grid / sample_time, "sensitivity": curve}
    table |= {f"input.{name}": np.abs(responses[:, i, i]) for i, name in enumerate(controller.inputs)}
    return details, {"sensitivity": pd.DataFrame({name: rounded(values) for name, values in table.items()})}


def warn_of_no_gain(candidate: TunedLoop, controller: Controller, session: Session) -> None:
    """Name the inputs that move no controlled variable for good, and the controlled variables that no input moves."""
    point, inputs, outputs = candidate.point, controller.inputs, controller.outputs
    idle = [name for i, name in enumerate(inputs) if not stability.gain_rank(point, outputs, [i])]
    stuck = [name for name in outputs if not stability.gain_rank(point, [name], range(len(inputs)))]
    cure = (
        "as on a flat part of a curve or at an extremum. The controller, its stability test and its "
        "margins rest on the linear model there. Move the operating point, or pair other variables."
    )
    if idle:
        session.warn(
            "no-gain",
            f"The controller has no gain at its operating point: a small change in {' or '.join(map(repr, idle))} "
            f"has no lasting effect on any controlled variable, {cure}",
        )
    elif stuck:
        session.warn(
            "no-gain",
            f"The controller has no gain on {' or '.join(map(repr, stuck))} at its operating point: no small change "
            f"in its inputs has a lasting effect there, {cure}",
        )


def warn_of_stuck_readings(candidate: TunedLoop, session: Session) -> None:
    """Name each sensor whose range leaves out its variable's steady value, which the linear model cannot show."""
    point = candidate.point
    for name, sensor in point.scenario.sensors.items():
        steady, (low, high) = float(point.steady[point.index[name]]), checks.interval(sensor.bounds, "bounds")
        shown = min(max(steady, low), high)
        if abs(shown - steady) > 1e-9 * point.scale[point.index[name]]:
            session.warn(
                "sensor-range",
                f"The steady value of {name!r}, {steady:g}, is outside its sensor's range, so the reading is stuck at "
                f"{shown:g}. The stability test and the margins assume a reading that moves, and do not hold. "
                "Widen the Sensor's bounds, or move the operating point.",
            )


def _warn_if_poor(details: dict[str, Any], sample_time: float, time_unit: str, session: Session) -> None:
    """A bound that the user has stated takes the place of the usual one."""
    peak, bound, rows = details["peak_sensitivity"], details["max_sensitivity"], details["margins"]
    weakest = max(rows, key=lambda row: row["peak_sensitivity"])
    soonest = min(rows, key=lambda row: row["delay_margin"])
    delay = f"{soonest['delay_margin']:.3g} {time_unit}".strip()
    if peak > (bound or USUAL_PEAK):
        factors = [weakest["gain_margin"], weakest["lower_gain_margin"] or math.inf]
        factor = min(factors, key=lambda each: abs(math.log(each)))
        causes = [f"{factor:.3g} times the gain at {weakest['input']!r}"] if math.isfinite(factor) else []
        if math.isfinite(soonest["delay_margin"]):
            causes.append(f"{delay} more dead time at {soonest['input']!r}")
        session.warn(
            "poor-margins",
            f"The loop has poor margins: its peak sensitivity is {peak:.4g}, "
            + (f"above max_sensitivity={bound:g}." if bound else f"where at most {USUAL_PEAK:g} is usual.")
            + (f" It turns unstable with {', or with '.join(causes)}." if causes else "")
            + (" Allow a gentler tuning, or raise the bound." if bound else " Bound it with max_sensitivity=."),
        )
    elif soonest["delay_margin"] < sample_time and not bound:
        session.warn(
            "poor-margins",
            f"The loop has a poor delay margin: {delay} more dead time at {soonest['input']!r}, less than one sample, "
            "makes it unstable. Check that the study states every dead time, or bound the tuning with "
            "max_sensitivity=.",
        )


def _warn_of_poor_overrides(peaks: dict[str, float], allowed: float, session: Session) -> None:
    """A peak that the loop has at the steady state too is no fault of the override."""
    for name, peak in peaks.items():
        if peak > WORSE * allowed:
            session.warn(
                "poor-margins",
                f"The loop has poor margins whenever the selector picks {name!r}: its peak sensitivity is then "
                f"{peak:.4g}. max_sensitivity= does not bound that, so give this loop a gentler tuning.",
            )


def _feedback(candidate: Any) -> Feedback:
    return Feedback(*candidate.law.feedback())
