"""A reactor taken from 350 to 380 K behind a slow thermometer, under PID, MPC and NMPC.

The task and the price are ours. docs/plants/grade-change.md says how each controller is given its best chance.
"""

import numpy as np
import scipy.stats as st

import sdc
from controllers import MPC, NMPC, PID, Loop
from plants import exothermic_reactor_plant
from sdc import checks

SAMPLE_TIME = 0.05
#: The runs are brought to the old grade, and are then judged for so long. The change begins after half a minute.
WARM_UP, JUDGED, BEGINNING = 3.0, 10.0, 0.5
OLD_GRADE, NEW_GRADE = 350.0, 380.0
#: For each controller in the race. A default budget finds the winner, but leaves the others' costs unknown.
CANDIDATES = 1200


def wide(low: float, high: float) -> sdc.Range:
    return sdc.Range(low, high, log=True)


def predictive(kind: type[MPC], horizon: int) -> MPC:
    return kind(
        sample_time=SAMPLE_TIME,
        horizon=horizon,
        output_weights={"temperature": wide(1e-2, 1e4)},
        move_weights={"coolant": 1.0},
        output_limits={"temperature": (None, 383.0)},
        slack_penalty=100.0,
        disturbance_weight=wide(1e-2, 1e3),
        terminal_cost=True,
    )


def alternatives() -> dict[str, PID | MPC]:
    loop = Loop(
        "coolant",
        "temperature",
        gain=wide(0.1, 30),
        integral_time=wide(0.03, 10),
        derivative_time=wide(0.01, 3),
        action="reverse",
    )
    return {"pid": PID([loop], sample_time=SAMPLE_TIME), "mpc": predictive(MPC, 20), "nmpc": predictive(NMPC, 10)}


def study(controller: str = "all", ramp: float = 2.0, probability: float = 0.95) -> sdc.Codesign:
    """Size a reactor's cooling for a change of grade, and choose among "pid", "mpc" and "nmpc".

    `controller` names one to be designed alone. `ramp` is the minutes that the set point takes from grade to grade.
    """
    controllers = alternatives()
    checks.known(controller, ("all", *controllers), "controller")
    times = WARM_UP + BEGINNING + np.array([0.0, checks.positive(ramp, "ramp")])
    return sdc.Codesign(
        exothermic_reactor_plant(),
        decisions={"volume": 100.0, "cooling": wide(3e4, 3e5), "temperature": sdc.Range(OLD_GRADE, NEW_GRADE)},
        controller=controllers if controller == "all" else controllers[controller],
        setpoints={"temperature": sdc.Signal(lambda time: np.interp(time, times, [OLD_GRADE, NEW_GRADE]))},
        uncertainty={
            "feed_temperature": sdc.Noise(st.norm(350, 2.0), hold=0.25, correlation_time=1.0),
            "feed_concentration": sdc.Noise(st.norm(1, 0.01), hold=0.25, correlation_time=1.0),
        },
        sensors={"temperature": sdc.Sensor(st.norm(0, 0.25), lag=0.1)},
        statistics={
            "off grade": sdc.TimeOutside("temperature", lower=377, upper=383),
            "old grade": sdc.TimeOutside("temperature", lower=353),
        },
        limits=[
            sdc.Limit("temperature", upper=385, probability=probability),
            sdc.Limit("off grade", upper=3.5 / JUDGED, probability=probability),
            # Without this, a loop with hardly any gain could stay at the new grade throughout.
            sdc.Limit("old grade", lower=BEGINNING / JUDGED, probability=probability),
        ],
        costs={"exchanger": lambda v: 5 * v["cooling"] ** 0.6},
        warm_up=WARM_UP,
        duration=WARM_UP + JUDGED,
        step=SAMPLE_TIME / 2,
        search=sdc.Genetic(candidates=CANDIDATES if controller == "all" else None),
    )


if __name__ == "__main__":
    print(study().run(progress=True))
