"""Only one daily lot of diesel in 10,000 may hold over 10 ppm of sulphur.

A feed tank evens out the crude's swings, and a PI loop on a late analyser moves the hydrotreater's severity. The
plant is linear about its set point and all that disturbs it is normal, so a lot's mean is normal too.
"""

import numpy as np
import scipy.stats as st
from scipy.linalg import expm

import sdc
from controllers import PI, Loop
from experiments.evidence.gallery.entry import Design, Entry, Shares, minimise
from experiments.evidence.gallery.shares import quantile

FLOW = 150.0  # m³/h
VOLUMES = (100.0, 20_000.0)  # m³
SPECIFICATION = 10.0  # ppm
LEAST_SULPHUR = 2.0
REACTOR_LAG = 3.0  # h
SWING = 4.0  # the standard deviation of the feed, in ppm of the product
SWING_TIME = 8.0
ANALYSER_NOISE = 0.4
DELAY = 2  # steps, which are hours
GAIN = 0.5
INTEGRAL_TIME = 6.0
WARM_UP = 48
LOT = 24
COSTS = {
    "tank": lambda v: 1.2 * v["volume"] ** 0.65,
    "hydrogen and catalyst": lambda v: 2400 * (v["sulphur"] / SPECIFICATION) ** -0.4,
}


def study() -> sdc.Codesign:
    plant = sdc.Plant("hydrotreater", time_unit="h")
    blend = plant.state("blend", unit="ppm")
    sulphur = plant.state("sulphur", guess=8.0, unit="ppm")
    feed = plant.disturbance("feed", 0.0, unit="ppm")
    plant.ode(blend, FLOW * (feed - blend) / plant.parameter("volume", 2000.0, unit="m³"))
    plant.ode(sulphur, (SPECIFICATION + blend - plant.input("severity", unit="ppm") - sulphur) / REACTOR_LAG)
    return sdc.Codesign(
        plant,
        decisions={"volume": sdc.Range(*VOLUMES, log=True), "sulphur": sdc.Range(LEAST_SULPHUR, SPECIFICATION)},
        controller=PI([Loop("severity", "sulphur", gain=GAIN, integral_time=INTEGRAL_TIME)], sample_time=1.0),
        sensors={"sulphur": sdc.Sensor(noise=st.norm(0, ANALYSER_NOISE), delay=DELAY)},
        uncertainty={"feed": sdc.Noise(st.norm(0, SWING), correlation_time=SWING_TIME)},
        statistics={"lot": sdc.Mean("sulphur")},
        limits=[sdc.Limit("lot", upper=SPECIFICATION, probability=0.9999)],
        costs=COSTS,
        warm_up=WARM_UP,
        duration=WARM_UP + LOT,
        step=1.0,
        unit="k$/y",
    )


def _scatter(volume: float) -> float:
    """A lot's standard deviation. Each quantity is held as its weights on the feeds and the analyser's errors."""
    steps = WARM_UP + LOT
    rates = np.zeros((5, 5))  # of the blend, the sulphur, its integral, the feed and the severity
    rates[0, [0, 3]] = np.array([-1, 1]) * FLOW / volume
    rates[1, [0, 1, 4]] = np.array([1, -1, -1]) / REACTOR_LAG
    rates[2, 1] = 1
    advance = expm(rates)[:3]
    feeds, errors = np.split(np.eye(2 * steps), 2)
    state = np.zeros((3, 2 * steps))
    integral = np.zeros(2 * steps)
    history = [state[1]] * DELAY
    for k in range(steps):
        if k == WARM_UP:
            state[2] = 0
        history.append(state[1])
        reading = history[k] + errors[k]
        integral = integral + GAIN * reading / INTEGRAL_TIME
        state = advance @ np.vstack([state, feeds[k], GAIN * reading + integral])
    on_feeds, on_errors = np.split(state[2] / LOT, 2)
    times = np.arange(steps)
    covariance = SWING**2 * np.exp(-np.abs(times[:, None] - times) / SWING_TIME)
    return float(np.sqrt(on_feeds @ covariance @ on_feeds + ANALYSER_NOISE**2 * on_errors @ on_errors))


def true_shares(design: Design) -> list[float]:
    return [float(st.norm.cdf(SPECIFICATION, design["sulphur"], _scatter(design["volume"])))]


def optimum(shares: Shares) -> tuple[float, Design]:
    score = max(quantile(st.norm, shares[0]), 0)

    def sized(volume: float) -> Design:
        return {"volume": volume, "sulphur": SPECIFICATION - score * _scatter(volume)}

    def cost(volume: float) -> float:
        design = sized(volume)
        return sum(term(design) for term in COSTS.values()) if design["sulphur"] >= LEAST_SULPHUR else np.inf

    least, volume = minimise(cost, *VOLUMES)
    return least, sized(volume)


ENTRY = Entry("a limit at 99.99 %", study, true_shares, lambda shares: optimum(shares)[0])
