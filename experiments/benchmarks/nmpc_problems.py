"""Problems for a nonlinear MPC that reads every state, with the same problem written directly for other solvers.

The reactor is the van de Vusse reactor of Chen, Kremling and Allgöwer (1995), in h, mol/L and °C.
"""

from typing import Any

import casadi as ca

import sdc
from controllers import NMPC

KELVIN = 273.15
HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(L K)
TRANSFER = 4032 * 0.215  # kJ/(h K)
SAMPLE_TIME = 0.005  # h


def reactor() -> sdc.Plant:
    plant = sdc.Plant("van de Vusse reactor", time_unit="h")
    a = plant.state("cA", guess=2.14, unit="mol/L")
    b = plant.state("cB", guess=1.09, unit="mol/L")
    temperature = plant.state("T", guess=114.2, unit="°C")
    jacket = plant.state("TK", guess=112.9, unit="°C")
    dilution = plant.input("F", bounds=(3, 35), max_rate=4 / SAMPLE_TIME, unit="1/h")
    duty = plant.input("Q", bounds=(-9000, 0), max_rate=1500 / SAMPLE_TIME, unit="kJ/h")
    inlet = plant.disturbance("T0", 104.9, unit="°C")

    constant = 1.287e12 * ca.exp(-9758.3 / (temperature + KELVIN))
    side_reaction = 9.043e9 * ca.exp(-8560.0 / (temperature + KELVIN)) * a**2
    absorbed = 4.2 * constant * a - 11 * constant * b - 41.85 * side_reaction
    transferred = TRANSFER * (jacket - temperature)
    plant.ode(a, dilution * (5.1 - a) - constant * a - side_reaction)
    plant.ode(b, constant * (a - b) - dilution * b)
    plant.ode(temperature, dilution * (inlet - temperature) + (transferred / 10 - absorbed) / HEAT_CAPACITY)
    plant.ode(jacket, (duty - transferred) / 10)
    plant.output("loss", -dilution * (b - 0.9) - 1e-4 * duty)
    return plant


def stepping(before: float, sample: int, after: float) -> sdc.Signal:
    return sdc.Signal(lambda time: after if time > (sample - 0.5) * SAMPLE_TIME else before)


def reactor_study(case: str, **changes: Any) -> sdc.Codesign:
    """The cases: "A" changes set points, "S" adds a soft limit, "U" asks for too much, and "E" is economic."""
    settings: dict[str, Any] = {"output_weights": {"cB": 100.0, "T": 0.1}}
    setpoints = {"cB": stepping(0.9, 40, 1.09), "T": stepping(110, 40, 114.19)}
    uncertainty = {"T0": stepping(104.9, 80, 100)}
    samples = 120
    if case == "S":
        settings["output_limits"] = {"cA": (None, 2.6)}
    if case == "U":
        settings["output_weights"] = {"cB": 100.0, "T": 10.0}
        setpoints = {"cB": stepping(1.25, 0, 1.25), "T": stepping(114.19, 0, 114.19)}
        uncertainty = {}
        samples = 100
    if case == "E":
        settings = {"output_weights": {}, "economic": "loss"}
        setpoints = {}
        uncertainty = {"T0": stepping(104.9, 60, 100)}
    controller = NMPC(
        sample_time=SAMPLE_TIME,
        horizon=20,
        move_weights={"F": 0.01, "Q": 1e-7},
        feedforward=["T0"],
        sensors=["cA", "cB", "T", "TK"],
        terminal_cost=False,
        **settings,
    )
    arguments: dict[str, Any] = {"controller": controller, "setpoints": setpoints, "uncertainty": uncertainty} | changes
    return sdc.Codesign(
        reactor(),
        decisions={"F": 14.19, "Q": -1113.5},
        costs={},
        duration=samples * SAMPLE_TIME,
        step=SAMPLE_TIME,
        **arguments,
    )
