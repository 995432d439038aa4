"""Choose the set points and the control structure of the Tennessee Eastman plant, under its 19 published loops.

The loops are those behind the fault-detection data of Russell, Chiang and Braatz (2000), with their gains in the
plant's units. Times are in hours.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

from scipy.stats import norm, uniform

import sdc
from controllers import PID, Loop
from plants.tennessee_eastman import tennessee_eastman_plant

SECOND = 1 / 3600
SAMPLE_TIME = 3 * SECOND

#: What each loop moves and holds, its gain and action, and its integral time and sample time in seconds.
LOOPS: list[tuple[str, str, float, Literal["direct", "reverse"], float | None, float]] = [
    ("d_feed_valve", "d_feed_flow", 0.0172087, "reverse", None, 3),
    ("e_feed_valve", "e_feed_flow", 0.0119703, "reverse", None, 3),
    ("a_feed_valve", "a_feed_flow", 98.3284, "reverse", None, 3),
    ("ac_feed_valve", "ac_feed_flow", 6.55738, "reverse", None, 3),
    ("recycle_valve", "recycle_flow", 0.156604, "direct", 1, 3),
    ("purge_valve", "purge_flow", 122, "reverse", None, 3),
    ("separator_valve", "separator_level", 2.94286, "direct", None, 3),
    ("product_valve", "stripper_level", 2.31429, "direct", None, 3),
    ("steam_valve", "steam_flow", 0.0891304, "reverse", None, 3),
    ("reactor_coolant_valve", "reactor_coolant_outlet", 1.04, "direct", 1452, 3),
    ("condenser_coolant_valve", "product_flow", 2.36957, "reverse", 2600, 3),
    ("a_feed_flow", "reactor_feed_a", 0.18306, "reverse", 3168, 360),
    ("d_feed_flow", "reactor_feed_d", 482.313, "reverse", 3168, 360),
    ("e_feed_flow", "reactor_feed_e", 197.99, "reverse", 5069, 360),
    ("steam_flow", "stripper_temperature", 0.598, "reverse", 236, 3),
    ("ac_feed_flow", "reactor_level", 0.33855, "reverse", 3168, 3),
    ("reactor_coolant_outlet", "reactor_temperature", 28.3, "reverse", 982, 3),
    ("purge_flow", "purge_b", 0.213333, "direct", 6336, 360),
    ("stripper_temperature", "product_e", 264.875, "direct", 12408, 900),
]
BASE_CASE = {
    "recycle_flow": 26.902,
    "separator_level": 50,
    "stripper_level": 50,
    "product_flow": 22.949,
    "reactor_feed_a": 32.188,
    "reactor_feed_d": 6.882,
    "reactor_feed_e": 18.776,
    "reactor_level": 75,
    "reactor_temperature": 120.4,
    "purge_b": 13.823,
    "product_e": 0.8357,
    "agitator": 50,
}
#: The time from one reading of each analyser to the next.
ANALYSERS = {"reactor_feed_a": 0.1, "reactor_feed_d": 0.1, "reactor_feed_e": 0.1, "purge_b": 0.1, "product_e": 0.25}
#: The standard deviation of each reading's error.
NOISE = {
    "a_feed_flow": 0.0012,
    "d_feed_flow": 18,
    "e_feed_flow": 22,
    "ac_feed_flow": 0.05,
    "recycle_flow": 0.2,
    "purge_flow": 0.0017,
    "product_flow": 0.115,
    "steam_flow": 1.15,
    "reactor_pressure": 0.3,
    "reactor_level": 0.5,
    "separator_level": 1,
    "stripper_level": 1,
    "reactor_temperature": 0.01,
    "stripper_temperature": 0.01,
    "reactor_coolant_outlet": 0.01,
    "reactor_feed_a": 0.25,
    "reactor_feed_d": 0.1,
    "reactor_feed_e": 0.25,
    "purge_b": 0.1,
    "product_e": 0.01,
}

SET_POINTS = {
    "reactor_level": sdc.Range(55, 80),
    "reactor_temperature": sdc.Range(119, 125),
    "recycle_flow": sdc.Range(25, 32),
    "reactor_feed_a": sdc.Range(29, 37),
    "purge_b": sdc.Range(13, 26),
}
#: The gains of the loops on A in the reactor's feed and on B in the purge, from a quarter to twice the published ones.
GAINS = {"a_feed_flow": sdc.Range(0.046, 0.37, log=True), "purge_flow": sdc.Range(0.053, 0.43, log=True)}
OVERRIDE_SETPOINT = sdc.Range(2750, 2890)
#: The published design. With an override it needs "setpoint.pressure" too.
PUBLISHED = {name: BASE_CASE[name] for name in SET_POINTS} | {"gain.a_feed_flow": 0.18306, "gain.purge_flow": 0.213333}


def published_loops(gains: Mapping[str, Any] = GAINS) -> PID:
    """The 19 loops, all in the velocity form. `gains` replace the published ones, by what each loop moves."""
    loops = [
        Loop(
            moved,
            held,
            gain=gains.get(moved, gain),
            action=action,
            integral_time=integral_time and integral_time * SECOND,
            sample_time=sample_time * SECOND,
            tracking_time=sample_time * SECOND,
        )
        for moved, held, gain, action, integral_time, sample_time in LOOPS
    ]
    return PID(loops, SAMPLE_TIME)


def with_pressure_override(gains: Mapping[str, Any] = GAINS, setpoint: Any = OVERRIDE_SETPOINT) -> PID:
    """The same, and a loop that opens the purge further when the reactor's pressure reaches its set point.

    The purge's flow loop keeps its bias. In the velocity form its noise would take the valve back at once.
    """
    loops = [
        replace(loop, tracking_time=None) if loop.input == "purge_valve" else loop
        for loop in published_loops(gains).loops
    ]
    override = Loop(
        "purge_valve",
        "reactor_pressure",
        gain=0.2,
        integral_time=3,
        action="direct",
        name="pressure",
        setpoint=setpoint,
    )
    return PID([*loops, override], SAMPLE_TIME, select={"purge_valve": "high"})


def analysers() -> dict[str, sdc.Sensor]:
    """Without noise. A loop runs just before a reading arrives, so the one that it acts on is two periods old."""
    return {name: sdc.Sensor(interval=period, delay=2 * period) for name, period in ANALYSERS.items()}


def noisy_sensors(hold: float) -> dict[str, sdc.Sensor]:
    """The analysers and all other sensors that either structure reads.

    The error of a fast sensor is drawn once in each `hold`, and is as large as the mean of its errors over that time.
    That keeps its effect at all lower frequencies, and saves drawing 28,800 values a day for each sensor.
    """
    found = analysers()
    for name, deviation in NOISE.items():
        if name in found:
            found[name] = replace(found[name], noise=sdc.Noise(norm(0, deviation), hold=ANALYSERS[name]))
        else:
            found[name] = sdc.Sensor(sdc.Noise(norm(0, deviation * math.sqrt(SAMPLE_TIME / hold)), hold=hold))
    return found


def step_test(steps: Mapping[str, float], duration: float = 24) -> sdc.Codesign:
    """The base case under the published loops with no noise, and these disturbances at other values from time zero."""
    return sdc.Codesign(
        tennessee_eastman_plant(),
        decisions=BASE_CASE,
        controller=published_loops({}),
        sensors=analysers(),
        uncertainty={name: _constant(value) for name, value in steps.items()},
        costs={"operation": lambda v: v.mean("operating_cost")},
        duration=duration,
        step=SAMPLE_TIME,
        unit="$/h",
    )


def _constant(value: float) -> sdc.Signal:
    return sdc.Signal(lambda _: value)


def study(probability: float = 0.95, noise_hold: float = 0.01) -> sdc.Codesign:
    """Choose the structure, set points and gains that make a day's operation cheapest, at the base production rate."""
    terms = ("purge", "product_loss", "compressor", "steam")
    return sdc.Codesign(
        tennessee_eastman_plant(),
        decisions=BASE_CASE | SET_POINTS,
        controller={"published": published_loops(), "override": with_pressure_override()},
        sensors=noisy_sensors(noise_hold),
        uncertainty={
            "ac_feed_a": sdc.Noise(uniform(0.455, 0.06), hold=0.1, correlation_time=2),
            "ac_feed_b": sdc.Noise(uniform(0.002, 0.006), hold=0.1, correlation_time=2),
            "g_activity": norm(1, 0.02),
            "h_activity": norm(1, 0.02),
        },
        limits=[
            sdc.Limit("reactor_pressure", upper=2895, probability=probability),
            sdc.Limit("reactor_level", lower=50, upper=100, probability=probability),
            sdc.Limit("separator_level", lower=30, upper=100, probability=probability),
            sdc.Limit("stripper_level", lower=30, upper=100, probability=probability),
            sdc.Limit("product_g", lower=48.72, upper=58.72, probability=probability),
        ],
        costs={term: lambda v, term=term: v.mean(f"{term}_cost") for term in terms},
        duration=24,
        step=SAMPLE_TIME,
        unit="$/h",
    )


if __name__ == "__main__":
    print(study().run(progress=True))
