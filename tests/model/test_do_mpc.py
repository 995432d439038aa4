import casadi as ca
import do_mpc
import numpy as np
import pytest

import sdc

VALUES = {"k": [0.8, 0.3], "mixing": [[0.1, 0.2], [0.0, 0.3]], "inlet": 1.0, "c": [0.5, 0.3], "rate": 0.2}


def reactor(kind="SX", time="continuous", ready=True):
    """Two reactions in series, with an inhibited rate that is known only implicitly, and a tabulated cooling."""
    model = do_mpc.model.Model(time, kind)
    c, heat = model.set_variable("_x", "c", (2, 1)), model.set_variable("_x", "heat")
    rate, u = model.set_variable("_z", "rate"), model.set_variable("_u", "u", (2, 1))
    k, mixing = model.set_variable("_p", "k", (2, 1)), model.set_variable("_p", "mixing", (2, 2))
    inlet = model.set_variable("_tvp", "inlet")
    cooling = ca.interpolant("cooling", "linear", [[-5, 0, 5]], [-2, 0, 6])
    yields = model.set_expression("yields", c / inlet)
    model.set_alg("inhibition", rate * (1 + rate) - k[0] * ca.exp(0.1 * heat) * c[0])
    model.set_rhs("c", u[0] * (ca.vertcat(inlet, 0) - c) + ca.vertcat(-rate, rate - k[1] * c[1]) - mixing @ c)
    model.set_rhs("heat", 3 * rate - u[1] * cooling(heat), process_noise=True)
    model.set_meas("heat", heat)
    model.set_meas("sum", yields[0] + yields[1])
    if ready:
        model.setup()
    return model


@pytest.mark.slow_variants
@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_trajectories_agree_with_do_mpcs_own_simulator(kind):
    def inlet(time):
        return 1.0 + 0.5 * (np.asarray(time).item() > 0.9)

    model = reactor(kind)
    plant = sdc.Plant.from_do_mpc(model, VALUES, bounds={"u": (0, [2, 3])}, time_unit="h")
    moves = {"u[1]": sdc.Signal(lambda time: 2.0), "inlet": sdc.Signal(inlet)}
    settings = {"controller": None, "costs": {"none": lambda v: 1}, "duration": 5, "step": 0.25}
    ours = sdc.Codesign(plant, decisions={"u[0]": 0.7, "u[1]": 1}, uncertainty=moves, **settings).simulate()

    simulator = do_mpc.simulator.Simulator(model)
    simulator.set_param(t_step=0.25, integration_tool="idas", abstol=1e-11, reltol=1e-11)
    constants, varying = simulator.get_p_template(), simulator.get_tvp_template()
    constants["k"], constants["mixing"] = VALUES["k"], np.array(VALUES["mixing"])

    def at(time):
        varying["inlet"] = inlet(time)
        return varying

    simulator.set_p_fun(lambda _: constants)
    simulator.set_tvp_fun(at)
    simulator.setup()
    simulator.x0, simulator.z0 = ours[["c[0]", "c[1]", "heat"]].to_numpy()[0], ours["rate"][0]
    simulator.set_initial_guess()
    theirs = [simulator.make_step(np.array([[0.7], [2.0]])).ravel() for _ in range(20)]
    np.testing.assert_allclose(ours[["heat", "sum"]][1:], theirs, atol=1e-6)
    np.testing.assert_allclose(ours[["c[0]", "c[1]", "heat"]][:-1], simulator.data["_x"], atol=1e-6)
    np.testing.assert_allclose(ours["yields[1]"], ours["c[1]"] / ours["inlet"])


def test_roles_bounds_and_noise_carry_over():
    plant = sdc.Plant.from_do_mpc(reactor(), VALUES | {"k[1]": 0.4}, {"u[0]": (0, 2)}, disturbances=["k"])
    model = sdc.model.plant.freeze(plant)
    assert model.names("disturbance") == ("inlet", "k[0]", "k[1]", "heat_noise")
    assert (model.variable("k[1]").value, model.variable("u[0]").bounds) == (0.4, (0, 2))
    assert plant.rates(heat_noise=2)["heat"] == pytest.approx(plant.rates()["heat"] + 2)


REFUSED = {
    "discrete in time": lambda: (reactor(time="discrete"), VALUES),
    r"model.setup\(\)": lambda: (reactor(ready=False), VALUES),
    "has none for 'inlet', 'k'": lambda: (reactor(), {"mixing": 0}),
    "Did you mean 'inlet'": lambda: (reactor(), VALUES | {"inlett": 1}),
    "3 entries for a vector of 2": lambda: (reactor(), VALUES | {"k": [1, 2, 3]}),
    "Unknown input or parameter 'heat'": lambda: (reactor(), VALUES, {}, ["heat"]),
    "takes a do_mpc.model.Model, not a str": lambda: ("model.py",),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_model_that_is_no_plant_is_refused(message):
    with pytest.raises(sdc.InputError, match=message):
        sdc.Plant.from_do_mpc(*REFUSED[message]())


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_structural_zeros_come_in_as_zeros_in_their_places(kind):
    model = do_mpc.model.Model("continuous", kind)
    c = model.set_variable("_x", "c")
    model.set_rhs("c", model.set_variable("_u", "u") - c)
    matrix = getattr(ca, kind)(2, 2)
    matrix[0, 1] = 2 * c
    model.set_expression("matrix", matrix)
    model.set_expression("nothing", getattr(ca, kind)(1, 1))
    model.set_expression("later", 3 * c)
    model.set_meas("row", matrix[0, :].T, meas_noise=False)
    model.set_meas("last", 5 * c)
    model.setup()
    steady = sdc.Plant.from_do_mpc(model).steady_state(u=1)
    assert [steady[f"matrix[{i}]"] for i in range(4)] == [0, 0, 2, 0]
    assert [steady[name] for name in ("nothing", "later", "row[0]", "row[1]", "last")] == [0, 3, 0, 2, 5]
