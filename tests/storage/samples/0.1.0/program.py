"""A user's study file with one small study of each kind. It uses the public interface alone.

Each release stores a copy beside its sample results, and the tests go on running that copy.
"""

import casadi as ca
import scipy.stats as st

import sdc
from controllers import MPC, PI, Loop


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
    return codesign(probability, room, MPC(sample_time=0.5, horizon=4, control_horizon=2, **weights))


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


KINDS = {function.__name__: function for function in (codesign, mpc, chance, risk, experiment, batch)}
