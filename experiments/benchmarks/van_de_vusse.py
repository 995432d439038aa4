"""An ordinary study, to time: four states and seven decisions, with sensors, settled starts and a bound on the margins.

The reactor is that of Klatt and Engell (1998), with their kinetics and heat data. The prices, the noise and the limits
are assumed. It uses only what release 0.2.0 has, so that both can run it.
"""

import casadi as ca
import scipy.stats as st

import sdc
from controllers import MPC, PID, Loop

KELVIN = 273.15
HEAT_CAPACITY = 0.9342 * 3.01  # kJ/(L K)
JACKET_CAPACITY = 10.0  # kJ/K
PUBLISHED_VOLUME = 10.01  # L
SAMPLE_TIME = 0.5  # min


def reactor() -> sdc.Plant:
    """A → B → C and 2 A → D in a jacketed tank. The rates are for each hour, and the time is in minutes."""
    plant = sdc.Plant("Klatt-Engell CSTR", time_unit="min")
    volume = plant.parameter("volume", PUBLISHED_VOLUME, unit="L")
    activity = plant.parameter("activity", 1.0)
    a = plant.state("cA", guess=2.14, unit="mol/L")
    b = plant.state("cB", guess=1.09, unit="mol/L")
    temperature = plant.state("T", guess=114.2, unit="°C")
    jacket = plant.state("Tk", guess=112.9, unit="°C")
    flow = plant.input("flow", bounds=(30, 350), guess=142, unit="L/h")
    duty = plant.input("duty", bounds=(-9000, 0), guess=-1100, unit="kJ/h")
    feed = plant.disturbance("cA0", 5.1, unit="mol/L")
    inlet = plant.disturbance("T0", 104.9, unit="°C")

    constant = activity * 1.287e12 * ca.exp(-9758.3 / (temperature + KELVIN))
    side_reaction = 9.043e9 * ca.exp(-8560.0 / (temperature + KELVIN)) * a**2
    absorbed = 4.2 * constant * a - 11 * constant * b - 41.85 * side_reaction
    transferred = 4032 * 0.215 * (volume / PUBLISHED_VOLUME) ** (2 / 3) * (jacket - temperature)
    dilution = flow / volume
    plant.ode(a, (dilution * (feed - a) - constant * a - side_reaction) / 60)
    plant.ode(b, (constant * (a - b) - dilution * b) / 60)
    plant.ode(temperature, (dilution * (inlet - temperature) + (transferred / volume - absorbed) / HEAT_CAPACITY) / 60)
    plant.ode(jacket, (duty - transferred) / JACKET_CAPACITY / 60)
    plant.output("product", flow * b, unit="mol/h")
    plant.output("feed A", flow * feed, unit="mol/h")
    return plant


def wide(low: float, high: float) -> sdc.Range:
    return sdc.Range(low, high, log=True)


def pi() -> PID:
    loops = [
        Loop("duty", "T", gain=wide(100, 5000), integral_time=wide(1, 30)),
        Loop("flow", "cB", gain=wide(1, 1000), integral_time=wide(1, 60)),
    ]
    return PID(loops, sample_time=SAMPLE_TIME)


def mpc() -> MPC:
    return MPC(
        sample_time=SAMPLE_TIME,
        horizon=30,
        output_weights={"cB": wide(1, 1e6), "T": wide(1e-2, 1e2)},
        move_weights={"flow": wide(1e-4, 1), "duty": 1e-6},
        disturbance_weight=wide(1e-3, 10),
    )


def study(controller: str = "pi") -> sdc.Codesign:
    """Size the reactor, choose its flow and temperature, and tune its control by "pi" or "mpc"."""
    return sdc.Codesign(
        reactor(),
        decisions={"volume": sdc.Range(4, 30), "flow": sdc.Range(80, 300), "T": sdc.Range(100, 116)},
        controller=mpc() if controller == "mpc" else pi(),
        sensors={"T": sdc.Sensor(noise=st.norm(0, 0.05), lag=0.2), "cB": sdc.Sensor(noise=st.norm(0, 0.003), delay=1)},
        uncertainty={
            "cA0": sdc.Noise(st.norm(5.1, 0.15), hold=1, correlation_time=30),
            "T0": sdc.Noise(st.norm(104.9, 1.5), hold=1, correlation_time=30),
            "activity": st.uniform(0.95, 0.1),
        },
        statistics={"mean product": sdc.Mean("product")},
        limits=[
            sdc.Limit("cB", lower=0.95, probability=0.99),
            sdc.Limit("T", upper=117, probability=0.99),
            sdc.Limit("mean product", lower=140, probability=0.95),
        ],
        costs={
            "vessel": lambda v: 1500 * v["volume"] ** 0.6,
            "feed": lambda v: 20 * v.mean("feed A"),
            "cooling": lambda v: -0.3 * v.mean("duty"),
        },
        max_sensitivity=2.0,
        initial="settled",
        warm_up=20,
        duration=140,
        step=SAMPLE_TIME,
        unit="$/y",
        verification_runs=5000,
    )
