"""A user's study file with small studies of each kind. It uses the public interface alone.

Each release stores a copy beside its sample results, and the tests go on running that copy.
"""

from dataclasses import replace

import casadi as ca
import pandas as pd
import scipy.signal
import scipy.stats as st

import sdc
from controllers import MPC, NMPC, PI, PID, Loop


def study(kind: str = "codesign", probability: float = 0.9, room: float = 1.0):
    """`room` scales what the limits allow: at 0.01, no design keeps them."""
    return KINDS[kind](probability, room)


def tank():
    plant = sdc.Plant("tank", time_unit="h")
    level, valve = plant.state("level", unit="m"), plant.input("valve", bounds=(0, 1), max_rate=0.5)
    outflow = plant.output("outflow", 4 * valve * ca.sqrt(level), unit="m³/h")
    plant.ode(level, (plant.disturbance("feed", 2.0, unit="m³/h") - outflow) / plant.parameter("area", 5.0, unit="m²"))
    return plant


def codesign(probability, room, controller=None):
    return sdc.Codesign(
        tank(),
        decisions={"area": sdc.Range(0.5, 10), "valve": 0.5},
        controller=controller or PI([Loop("valve", "level", gain=0.3, integral_time=5.0)], sample_time=0.5),
        uncertainty={"feed": sdc.Noise(st.norm(2, 0.2), hold=0.5)},
        limits=[sdc.Limit("level", upper=1 + 0.1 * room, probability=probability)],
        costs={"capital": lambda v: 900 * v["area"] ** 0.6},
        duration=3,
        step=0.5,
        runs=50,
        verification_runs=200,
        search=sdc.Genetic(population=8, candidates=60),
        unit="$",
    )


def mpc(probability, room):
    weights = {"output_weights": {"level": sdc.Range(0.1, 10, log=True)}, "move_weights": {"valve": 1.0}}
    controller = MPC(sample_time=0.5, horizon=4, control_horizon=2, disturbance_weight=2.0, **weights)
    return replace(
        codesign(probability, room, controller), sensors={"level": sdc.Sensor(st.norm(0, 0.005), interval=1)}
    )


def piped_tank():
    """The tank with a lagging flow, a valve's characteristic, and dead time in its feed."""
    plant = sdc.Plant("piped tank", time_unit="h")
    level, flow = plant.state("level", unit="m"), plant.state("flow", guess=2.0, unit="m³/h")
    opening = plant.table(plant.input("valve", bounds=(0, 1)), [0, 0.2, 0.8, 1], [0, 0.2, 0.8, 0.9])
    plant.ode(flow, (4 * opening * ca.sqrt(level) - flow) / 0.5)
    feed = plant.delayed(plant.disturbance("feed", 2.0, unit="m³/h"), 0.5)
    plant.ode(level, (feed - flow) / plant.parameter("area", 5.0, unit="m²"))
    return plant


def pid(probability, room):
    outer = Loop(
        "flow", "level", gain=1, integral_time=10, derivative_time=0.1, feedforward={"feed": 0.3}, bounds=(1, 3)
    )
    inner = Loop("valve", "flow", gain=0.1, integral_time=1, tracking_time=0.5, action="reverse")
    return replace(
        codesign(probability, room),
        plant=piped_tank(),
        controller=PID([outer, inner], sample_time=0.5),
        sensors={"level": sdc.Sensor(st.norm(0, 0.005), delay=0.5, lag=0.2, bounds=(0, 3)), "flow": st.norm(0, 0.01)},
        statistics={
            "hourly level": sdc.Mean("level", weight="flow", window=1.0),
            "ripple": sdc.Std("flow"),
            "time high": sdc.TimeOutside("level", upper=1.1),
            "wear": sdc.Travel("valve"),
            "error": sdc.IAE("level"),
        },
        limits=[sdc.Limit("hourly level", upper=1 + 0.1 * room), sdc.Limit("level", lower=1 - 0.1 * room)],
        joint_probability=probability,
        costs={
            "capital": lambda v: 900 * v["area"] ** 0.6,
            "upkeep": lambda v: 100 * (v.mean("wear") + v.mean("error") + v.mean("time high") + v.std("ripple")),
        },
        max_sensitivity=2.0,
        initial="settled",
        warm_up=1,
    )


def open_loop(probability, room):
    """Two tanks in series behind a transfer function, started up on a recorded feed."""
    plant = sdc.Plant("tanks in series", time_unit="h")
    levels, area = plant.state("level", size=2, unit="m"), plant.parameter("area", 5.0, unit="m²")
    inflow = plant.lti("pipe", scipy.signal.lti([1], [0.5, 1]), [plant.disturbance("feed", 2.0, unit="m³/h")])[0]
    plant.ode(levels, (ca.vertcat(inflow, 2 * levels[0]) - 2 * levels) / area)
    log = pd.DataFrame({"hour": range(400), "feed": [2 + (i * i % 17 - 8) / 25 for i in range(400)]})
    return replace(
        codesign(probability, room),
        plant=plant,
        decisions={"area": sdc.Choice([1, 15])},
        controller=None,
        uncertainty=sdc.Records(log, ["feed"], time="hour", time_unit="h", block=3),
        limits=[sdc.Limit("level[0]", upper=1 + 0.06 * room, probability=probability)],
        initial={"level[1]": 0.5},
    )


def nmpc(probability, room):
    weights = {"output_weights": {"level": 1.0}, "move_weights": {"valve": 1.0}}
    return codesign(probability, room, NMPC(sample_time=0.5, horizon=4, control_horizon=2, **weights))


def cases(probability, room):
    """A sump at two loads, with a pump to size and a gain for each load."""
    plant = sdc.Plant("sump", time_unit="h")
    capacity = plant.parameter("capacity", 3.0, unit="m³/h")
    pump = plant.input("pump", bounds=(0, capacity), max_rate=capacity, unit="m³/h")
    feed = plant.parameter("load", 1.0) * plant.disturbance("feed", 2.0, unit="m³/h")
    plant.ode(plant.state("level", unit="m"), (feed - pump) / plant.parameter("area", 5.0, unit="m²"))
    return replace(
        codesign(probability, room),
        plant=plant,
        decisions={"area": 3.0, "capacity": sdc.Range(2, 4), "level": 1.0},
        controller=PID([Loop("pump", "level", gain=sdc.Choice([2, 4]))], sample_time=0.5),
        cases={"turndown": sdc.Case({"load": 0.5}, weight=0.2), "peak": sdc.Case({"load": 1.1}, weight=0.8)},
        per_case=["gain.pump"],
        costs={"pump": lambda v: 500 * v["capacity"], "power": lambda v: 100 * v.mean("pump")},
    )


def structures(probability, room):
    """No control, against a slow loop with an override behind a valve with backlash."""
    plant = sdc.Plant("tank", time_unit="h")
    level, valve = plant.state("level", unit="m"), plant.input("valve", bounds=(0, 1), backlash=0.01)
    outflow = plant.output("outflow", 4 * valve * ca.sqrt(level), unit="m³/h")
    plant.ode(level, (plant.disturbance("feed", 2.0, unit="m³/h") - outflow) / plant.parameter("area", 5.0, unit="m²"))
    slow = Loop("valve", "level", gain=0.3, integral_time=5.0, sample_time=1.0)
    relief = Loop("valve", "level", gain=1.0, integral_time=5.0, name="relief", setpoint=1.03)
    loops = PID([slow, relief], sample_time=0.5, select={"valve": "high"})
    return replace(
        codesign(probability, room),
        plant=plant,
        controller={"manual": None, "override": loops},
        sensors={"level": sdc.Sensor(st.norm(0, 0.005), cost=10)},
    )


def rare(probability, room):
    """Slugs in the feed, and an overflow that is too rare to count."""
    return replace(
        codesign(probability, room),
        decisions={"area": sdc.Range(2, 20), "valve": 0.5},
        uncertainty={"feed": [sdc.Noise(st.norm(2, 0.2), hold=0.5), sdc.Events(rate=0.2, duration=0.25, size=0.5)]},
        limits=[sdc.Limit("level", upper=1 + 0.2 * room, once_in=1e6)],
        warm_up=10,
        duration=13,
    )


def cooler():
    plant = sdc.Plant("cooler")
    area = plant.parameter("area", 10.0, unit="m²")
    plant.output("duty", 30 * area * plant.parameter("transfer", 0.5, unit="kW/(m² K)"), unit="kW")
    return plant


def chance(probability, room):
    return sdc.ChanceDesign(
        cooler(),
        decisions={"area": sdc.Range(1, 50)},
        uncertainty={"transfer": st.norm(0.5, 0.05)},
        limits=[sdc.Limit("duty", lower=200 / room, probability=probability)],
        costs={"capital": lambda v: 900 * v["area"] ** 0.6, "water": lambda v: 2 * v.mean("duty")},
        verification_runs=200,
        unit="$",
    )


def joint(probability, room):
    return replace(
        chance(probability, room),
        limits=[sdc.Limit("duty", lower=200 / room, upper=400)],
        joint_probability=probability,
    )


def margin(v):
    return v["duty"] - v["area"] ** 2 / 2


def risk(probability, room):
    return sdc.RiskDesign(
        cooler(),
        decisions={"area": sdc.Range(1, 50)},
        uncertainty={"transfer": st.norm(0.5, 0.05)},
        limits=[sdc.Limit("duty", lower=200 / room, probability=probability)],
        profits={"margin": margin},
        runs=256,
        verification_runs=256,
        loss_runs=8,
        unit="$",
    )


def experiment(probability, room):
    return sdc.ExperimentDesign(
        cooler(),
        experiment=sdc.Experiment(
            cooler(), settings={"area": sdc.Range(0.1, 2)}, sensors={"duty": st.uniform(-1, 2)}, price=0.1
        ),
        decisions={"area": sdc.Range(1, 50)},
        uncertainty={"transfer": st.uniform(0.4, 0.2)},
        limits=[sdc.Limit("duty", lower=100 / room)],
        profits={"margin": margin},
        probability=probability,
        compare=["trace"],
        candidates=4,
        verification_runs=8,
        unit="$",
    )


def batch(probability, room):
    plant = sdc.Plant("dryer", time_unit="h")
    moisture, heat = plant.state("moisture", unit="kg/kg"), plant.input("heat", bounds=(0, 1))
    plant.ode(moisture, -plant.parameter("k", 0.5, unit="1/h") * heat * moisture)
    return sdc.BatchOperation(
        plant,
        initial={"moisture": 1.0},
        duration=sdc.Range(1, 10),
        intervals=2,
        uncertainty={"k": st.norm(0.5, 0.03)},
        sensors={"moisture": st.norm(0, 0.01)},
        end_limits=[sdc.Limit("moisture", upper=0.1 * room, probability=probability)],
        runs=10,
        verification_runs=100,
    )


CODESIGNS = (codesign, mpc, pid, open_loop, nmpc, cases, structures, rare)
KINDS = {function.__name__: function for function in (*CODESIGNS, chance, joint, risk, experiment, batch)}
