"""Each oversized input is refused before anything of its size is built, and the message names the argument."""

import re
from dataclasses import replace
from pathlib import Path

import casadi as ca
import pytest
import scipy.stats as st
from typer.testing import CliRunner

import sdc
from controllers import MPC, PI, Loop
from experiments import exponential_experiment
from sdc import sizes
from sdc.cli.main import app
from sdc.errors import OUT_OF_MEMORY

LOAD = {"load": st.norm(0, 0.1)}
COSTS = {"feed": lambda v: v["feed"] ** 2}


def chain(states=2, delay=0, dead_time=0):
    plant = sdc.Plant("chain")
    feed, load = plant.input("feed", bounds=(-9, 9), delay=delay), plant.disturbance("load", 0.0)
    x = plant.state("x", size=states)
    plant.ode(x, ca.vertcat(feed + load, x[:-1]) - x)
    plant.output("last", plant.delayed(x[-1], dead_time) if dead_time else x[-1])
    return plant


def mpc(**more):
    return MPC(sample_time=1, output_weights={"last": 1}, move_weights={"feed": 1}, **more)


def pi(sample_time=1):
    return PI([Loop("feed", "last", gain=0.01, integral_time=1e3)], sample_time=sample_time)


def codesign(plant=None, **changes):
    settings = {"decisions": {"feed": 1}, "controller": pi(), "uncertainty": LOAD, "duration": 10, "step": 1}
    return sdc.Codesign(plant or chain(), costs=COSTS, **settings | changes)


def steady(kind, **more):
    return kind(chain(), decisions={"feed": sdc.Range(0, 1)}, uncertainty=LOAD, costs=COSTS, **more)


def batch(states=2, **more):
    return sdc.BatchOperation(
        chain(states),
        decisions={"feed": sdc.Range(0, 1)},
        initial={f"x[{i}]": 1 for i in range(states)},
        duration=1,
        costs={"last": lambda v: v["last"]},
        **{"intervals": 2} | more,
    )


def experiment(states=2, **more):
    return sdc.Experiment(chain(states), settings={"feed": 1}, sensors={"last": st.norm(0, 1)}, **more)


NOISE = sdc.Noise(st.norm(0, 1))
LIMITS = [sdc.Limit("last", upper=bound, probability=0.9) for bound in range(5)]
TWO_OUTPUTS = {"sample_time": 1, "output_weights": {"last": 1, "x[0]": 1}, "move_weights": {"feed": 1}}
OVERSIZED = [
    ("size= of 'x'", lambda: chain(10**9)),
    ("states and algebraic", lambda: chain(30_000)),
    ("pade=", lambda: chain(delay=1).linearize(feed=1).to_control(pade=10**6)),
    ("^runs= is 1,000,000,000", lambda: codesign(runs=10**9)),
    ("^runs= is over", lambda: codesign(runs=10**400)),
    ("^verification_runs=", lambda: codesign(verification_runs=10**10)),
    ("number of runs", lambda: codesign().evaluate(runs=10**10)),
    ("duration= over step=", lambda: codesign(duration=1e9, uncertainty={"load": sdc.Signal(abs)})),
    ("too many steps", lambda: codesign(duration=1e308, step=1e-3)),
    ("duration= times", lambda: codesign(chain(200), duration=4e7)),
    ("uncertainty= and sensors=", lambda: codesign(duration=4e7, uncertainty={"load": NOISE}, sensors={"last": NOISE})),
    ("^runs= times the steps", lambda: codesign(duration=1e6, runs=10**7)),
    ("^runs= times four", lambda: codesign(chain(300), runs=10**7)),
    ("^verification_runs=.* times", lambda: codesign(duration=1e6, verification_runs=10**9).run(workers=1)),
    ("delay= of 'feed'", lambda: codesign(chain(delay=10_000), controller=mpc())),
    ("steps in delay= of 'feed'", lambda: codesign(chain(delay=1e9), controller=pi(1e7))),
    ("delay= of the sensor", lambda: codesign(sensors={"last": sdc.Sensor(delay=30_000, interval=2)})),
    ("interval= of the sensor", lambda: codesign(sensors={"last": sdc.Sensor(interval=1e9)})),
    (
        "2 samples with an event and 1,002 states",
        lambda: codesign(chain(delay=1000), controller=mpc(), sensors={"last": sdc.Sensor(interval=2)}),
    ),
    ("dead times of up to 10000", lambda: codesign(chain(dead_time=10_000), controller=mpc()).evaluate(workers=1)),
    ("steps in the dead time", lambda: codesign(chain(dead_time=3e7), duration=4e7, controller=pi(1e4))),
    ("^control_horizon=", lambda: mpc(horizon=20_000, control_horizon=20_000)),
    ("^horizon= is", lambda: mpc(horizon=10**6)),
    ("^horizon= times", lambda: MPC(**TWO_OUTPUTS, horizon=100_000, control_horizon=10_000)),
    ("^runs=", lambda: steady(sdc.ChanceDesign, runs=10**9)),
    ("^verification_runs=", lambda: steady(sdc.RiskDesign, verification_runs=10**10)),
    ("^verification_runs= times", lambda: steady(sdc.ChanceDesign, limits=LIMITS, verification_runs=10**9).run()),
    ("^loss_runs=", lambda: steady(sdc.RiskDesign, loss_runs=10**8)),
    ("^runs=", lambda: batch(runs=15 * 10**7)),
    ("^intervals= is", lambda: batch(intervals=10**6)),
    ("^intervals= times", lambda: batch(200, intervals=20_000)),
    ("^trials=", lambda: experiment(trials=10**6)),
    ("measurements", lambda: experiment(trials=5000, times=range(300))),
    ("^candidates=", lambda: steady(sdc.ChanceDesign, search=sdc.Genetic(candidates=10**9)).run(workers=1)),
    ("^candidates=", lambda: replace(exponential_experiment.study(), candidates=10**9).run(workers=1)),
    ("^candidates=", lambda: steady(sdc.ChanceDesign).run(candidates=10**9, workers=1)),
    ("^population=", lambda: sdc.Genetic(population=10**9)),
    ("^chains=", lambda: sdc.Annealing(chains=10**9)),
    ("^candidates=", lambda: codesign(decisions={"feed": sdc.Range(0, 1)}).run(candidates=10**9, workers=1)),
    ("number of workers", lambda: codesign().run(workers=10**6)),
]
#: These have to build thousands of states first.
MANY_STATES = [
    ("states of the plant 'chain' is 5,001", lambda: codesign(chain(5001))),
    ("states of the plant 'chain' is 5,002", lambda: batch(5002)),
    ("states of the plant 'chain' is 5,003", lambda: experiment(5003, times=[1])),
    ("MPC's states", lambda: codesign(chain(delay=5500), controller=mpc(horizon=6000)).simulate()),
]


@pytest.mark.parametrize(
    ("named", "make"),
    [pytest.param(*row, id=row[0]) for row in OVERSIZED]
    + [pytest.param(*row, id=row[0], marks=pytest.mark.slow) for row in MANY_STATES],
)
def test_an_oversized_input_is_refused_by_name(named, make):
    with pytest.raises(sdc.InputError, match=named):
        make()


@pytest.mark.parametrize("search", [sdc.Genetic(candidates=10**9), sdc.Annealing(candidates=10**9, finish=True)])
def test_any_number_of_candidates_is_allowed_where_there_are_few_designs(search):
    result = replace(steady(sdc.ChanceDesign, search=search), decisions={"feed": sdc.Integer(2, 6)}).run(workers=1)
    assert (result.decisions["feed"], result.details["search"]["candidates"]) == (2, 5)


def test_a_limit_itself_is_allowed():
    study = codesign(runs=sizes.DYNAMIC_RUNS.most, verification_runs=sizes.FRESH_RUNS.most)
    assert (study.runs, mpc(horizon=sizes.HORIZON.most).horizon) == (10**8, 10**5)


@pytest.mark.parametrize(
    ("limit", "ran"),
    [
        *(("VARIABLES", 60_000), ("UNKNOWNS", 3000), ("STATES", 700), ("MOVES", 600), ("INTERVALS", 600)),
        *(("RUNS", 6_000_000), ("DYNAMIC_RUNS", 300_000), ("FRESH_RUNS", 21_000_000)),
    ],
)
def test_the_limits_lie_well_above_what_the_first_release_ran_in_seconds(limit, ran):
    assert getattr(sizes, limit).most > 5 * ran


def test_the_manual_states_every_limit():
    [page] = (Path(__file__).parents[1] / "docs").rglob("limits.md")
    stated = set(re.findall(r"\d+(?:,\d{3})*", page.read_text(encoding="utf-8")))
    figures = {name: f"{each.most:,}" for name, each in vars(sizes).items() if isinstance(each, sizes.Size)}
    assert figures and [name for name, figure in figures.items() if figure not in stated] == []


@pytest.mark.parametrize(
    "error",
    [MemoryError(), RuntimeError("Error in Function::call: std::bad_alloc"), sdc.SolverError("", OUT_OF_MEMORY)],
)
def test_a_lack_of_memory_never_has_the_exit_status_of_infeasible(error, monkeypatch, tmp_path):
    def solve(*_):
        raise error

    monkeypatch.setattr(sdc.ChanceDesign, "_solve", solve)
    ended = CliRunner().invoke(app, ["run", "reactor-exchanger", "--out", str(tmp_path / "run"), "--workers", "1"])
    assert (ended.exit_code, "Error:" in ended.output) == (2, True)
