"""Design column A with its composition control. The ranges, disturbances, analysers and prices are ours."""

import scipy.stats as st

import sdc
from controllers import MPC, PI, Loop
from plants import column_a_plant
from sdc import checks

IMPURITY = 0.01  # the most that either product may hold


def wide(low: float, high: float) -> sdc.Range:
    return sdc.Range(low, high, log=True)


def pi() -> PI:
    """The LV configuration: reflux holds the top, and boil-up the bottom."""
    gain, time = wide(3, 100), wide(3, 100)
    top = Loop("reflux", "xD", gain=gain, integral_time=time, action="reverse")
    bottom = Loop("boilup", "xB", gain=gain, integral_time=time, action="direct")
    return PI([top, bottom], sample_time=1)


def mpc() -> MPC:
    moves = wide(1e-3, 1)
    return MPC(
        sample_time=1,
        horizon=20,
        output_weights={"xD": wide(0.1, 10), "xB": 1.0},
        move_weights={"reflux": moves, "boilup": moves},
    )


def study(controller: str = "pi", trays: int = 39, probability: float = 0.95) -> sdc.Codesign:
    """Design a distillation column of so many trays for 99 % pure products, under "pi" or "mpc"."""
    checks.known(controller, ("pi", "mpc"), "controller")
    plant, stages = column_a_plant(trays), trays + 2
    analyser = sdc.Sensor(st.norm(0, 1e-4), delay=1)
    return sdc.Codesign(
        plant,
        decisions={
            "feed_stage": sdc.Integer(round(0.35 * stages), round(0.65 * stages)),
            "reboiler_holdup": wide(0.3, 5),
            "condenser_holdup": wide(0.3, 5),
            "xD": sdc.Range(1 - IMPURITY, 0.998),
            "xB": sdc.Range(0.002, IMPURITY),
        },
        controller=pi() if controller == "pi" else mpc(),
        uncertainty={
            "feed": sdc.Noise(st.norm(1, 0.05), correlation_time=30),
            "feed_composition": sdc.Noise(st.norm(0.5, 0.025), correlation_time=60),
        },
        sensors={"xD": analyser, "xB": analyser},
        limits=[
            sdc.Limit("xD", lower=1 - IMPURITY, probability=probability),
            sdc.Limit("xB", upper=IMPURITY, probability=probability),
            sdc.Limit("reboiler_level", lower=49, probability=probability),
            sdc.Limit("condenser_level", lower=49, probability=probability),
        ],
        costs={
            "column": lambda v: 2500 * trays * v["boilup"] ** 0.5,
            "vessels": lambda v: 4000 * (v["reboiler_holdup"] ** 0.6 + v["condenser_holdup"] ** 0.6),
            "steam": lambda v: 120_000 * v.mean("boilup"),
        },
        max_sensitivity=2.0,
        unit="$/y",
        search=sdc.Genetic(candidates=1500),
        verification_runs=4000,
        warm_up=40,
        duration=160,
        step=1,
    )


if __name__ == "__main__":
    print(study().run(progress=True))
