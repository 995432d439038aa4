import math
import sys
from importlib.resources import files

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy import constants

import sdc
from sdc.model.plant import freeze

NETWORK = files("plants") / "tank_network.mo"


@pytest.fixture
def imported(tmp_path):
    def read(text, model="M", **more):
        (tmp_path / "model.mo").write_text(text)
        return sdc.Plant.from_modelica(tmp_path / "model.mo", model, **more)

    return read


def with_network(text):
    return f"{NETWORK.read_text()} model M import Network.*; {text} end M;"


def test_a_network_agrees_with_the_plant_written_by_hand():
    ours = sdc.Plant("by hand")
    upper, lower = ours.state("upper.level"), ours.state("lower.level")
    between = 9810 * (upper - lower) / 2e5
    ours.ode(upper, (ours.disturbance("feed", 0.02) - between) / ours.parameter("upper.area", 2))
    ours.ode(lower, (between - ours.input("opening") * 0.012 * ca.sqrt(9.81 * lower)) / 3)
    theirs = sdc.Plant.from_modelica(NETWORK, "Network.TwoTanks", ["feed"])
    point = {"upper.level": 2.5, "lower.level": 0.7, "opening": 0.3, "upper.area": 4}
    assert theirs.rates(**point) == pytest.approx(ours.rates(**point), rel=1e-13)
    expected = ours.steady_state(opening=0.5)
    assert {name: theirs.steady_state(opening=0.5)[name] for name in expected} == pytest.approx(expected)
    np.testing.assert_allclose(theirs.linearize(opening=0.5).A, ours.linearize(opening=0.5).A)

    model = freeze(theirs)
    assert not model.names("algebraic")
    assert (model.units["lower.level"], model.variable("opening").bounds) == ("m", (0, 1))
    assert (model.variable("feed").role, model.time_unit) == ("disturbance", "s")


def test_arrays_of_components_are_connected_in_loops(imported):
    plant = imported(
        with_network("""
        parameter Integer n = 3; parameter Real size = 2;
        Source source(rate = 0.01); Tank tank[n](area = {i * size for i in 1:n}, each level(start = 0.5));
        Pipe pipe[n](each resistance = 9810); Drain drain;
        equation
        connect(source.outlet, tank[1].bottom); connect(pipe[end].outlet, drain.inlet);
        for i in 1:n loop
          connect(tank[i].bottom, pipe[i].inlet);
          if i < n then connect(pipe[i].outlet, tank[i + 1].bottom); end if;
        end for;""")
    )
    steady = plant.steady_state(size=5)
    assert [steady[f"tank[{i}].level"] for i in (1, 2, 3)] == pytest.approx([0.03, 0.02, 0.01])
    assert steady["tank[3].area"] == 15
    assert "n" not in plant  # it has fixed a size, so no study may change it


def test_subsystems_open_ports_and_conditional_components(imported):
    plant = imported(
        with_network("""
        model Leaky
          parameter Boolean leaks = true; Port port, spare; Tank tank;
          Pipe pipe(resistance = 9810) if leaks; Drain drain;
        equation
          connect(port, tank.bottom); connect(spare, port);
          connect(port, pipe.inlet); connect(pipe.outlet, drain.inlet);
        end Leaky;
        Leaky a, b(leaks = false); Source source(rate = 3);
        equation connect(source.outlet, a.port);""")
    )
    assert plant.rates(**{"a.tank.level": 1}) == {"a.tank.level": 2, "b.tank.level": 0}


def test_a_loop_of_pipes_leaves_one_unknown(imported):
    plant = imported(
        with_network("""
        model Rough extends TwoPort; equation drop = 1e6 * inlet.rate * abs(inlet.rate); end Rough;
        Tank tank; Rough a, b; Drain drain; Source source(rate = 0.1);
        equation connect(source.outlet, tank.bottom); connect(tank.bottom, a.inlet);
        connect(a.outlet, b.inlet); connect(b.outlet, drain.inlet);""")
    )
    assert len(freeze(plant).names("algebraic")) == 1
    assert plant.steady_state()["tank.level"] == pytest.approx(2e4 / 9810)


VALUES = {
    "Real y = -2 ^ 2 + 10 / 5 / 2 - (3 - 1 - 1);": -4,
    "Real y = sum(1:2:7) + product(i for i in 1:4);": 40,
    "parameter Real A[2, 2] = [1, 2; 3, 4]; Real v[2] = A * {1, 1}; Real y = v * A[:, 2];": 34,
    "Real y = if 1 > 2 then 1 elseif 2 > 1 and not false then 2 else 3;": 2,
    "Real y = mod(-7, 3) + rem(-7, 3) + div(-7, 2) + log10(100);": 0,
    "parameter Real k[:] = {1, 2, 3}; Real y = size(k, 1) + max(k) + k[end - 1];": 8,
    "type Kind = enumeration(a, b); parameter Kind k = Kind.b; Real y = if k == Kind.b then 1 else 0;": 1,
    "record R parameter Real a = 1, b = 2 * a; end R; parameter R r(a = 4), s = r; Real y = s.b;": 8,
    "model W parameter Real g = 1; end W; model C outer W w; Real z = w.g; end C;"
    "inner W w(g = 7); C c; Real y = c.z;": 7,
    "model A Real z = 1; end A; model B Real z = 2; end B; model C replaceable A p; end C;"
    "C c(redeclare B p); Real y = c.p.z;": 2,
    "model A parameter Real value = 1; Real z = value; end A; A a(value = 6); Real y = a.z;": 6,
    "connector In = input Real; connector Out = output Real; block G In u; Out y = 3 * u; end G;"
    "G a(u = 2), b; Out y; equation connect(a.y, b.u); connect(b.y, y);": 18,
    "function f input Real x; input Real k = 2; output Real r; protected Real t[2]; algorithm t := {x, k}; r := 0;"
    "for i in 1:2 loop t[i] := t[i] + 1; r := r + t[i]; end for; if r > 7 then r := -r; end if; end f;"
    "parameter Real p = 1; Real y = f(p) + f(k = 5, x = p);": -3,
    "parameter Real p = 1; Real y, z; equation if p > 0 then y = 1; z = 2; else z = 3; y = 4; end if;": 1,
    # A name means what it does where it is written, with the values of whatever that was reached through.
    "package P constant Real g = 10; model A Real z = g; end A; end P;"
    "model B extends P.A; parameter Real g = 3; end B; B b; Real y = b.z;": 10,
    "package Fluid constant Real rho = 1000; function mass input Real v; output Real m; algorithm m := rho * v;"
    "end mass; model Tank Real m = mass(2); end Tank; end Fluid; package Oil = Fluid(rho = 850);"
    "Oil.Tank tank; Real y = tank.m + Oil.mass(1) - Fluid.mass(1);": 1550,
    "model A parameter Real k = 1, p = 7; Real z = k; end A;"
    "model B parameter Real p = 1; model Own = A(k = p); Own a; end B; B b(p = 4), c; Real y = b.a.z - c.a.z;": 3,
    "model A parameter Real k = 1; Real z = k; end A; model B parameter Real k = 1; Real z = 2 * k; end B;"
    "model C replaceable A p(k = 5); end C; extends C; redeclare B p; Real y = p.z;": 10,
    "model A Real z = 1; end A; model B extends A; end B; extends A; extends B; Real y = z;": 1,
    "record R parameter Real a = 1, b = 2; end R; model C parameter R q, r = q; end C;"
    "parameter R s(a = 7); C c(r(a = 5)), d(r = s); Real y = c.r.a + 10 * d.r.a;": 75,
    "function f input Real x, w[2]; output Real r; algorithm r := w[1] * x + w[2] * x * x; end f;"
    "Real v[3] = f({1, 2, 3}, {2, 1}); Real y = v[2];": 8,
    "type Fractions = Real[3]; Fractions x; Real y = sum(x); equation der(x) = {1, 2, 3} - x;": 6,
    "parameter Real A[2, 2] = [1, 2; 3, 4]; Real v[2] = sum(A[i, :] for i in 1:2); Real y = v[1];": 4,
    "Real y(start = 3); equation y + sign(y) = 5;": 4,
    "Real y; equation y = 1 + 0.5 * delay(y, 2);": 2,
    'Real y = 1 annotation(Dialog(group = "a")); annotation(Icon(graphics = {Line(points = {{0, 0}, {1, 1}})}));': 1,
}


@pytest.mark.parametrize("text", VALUES)
def test_the_language_means_what_its_specification_says(imported, text):
    assert imported(f"model M {text} end M;").steady_state()["y"] == pytest.approx(VALUES[text])


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(seed=some.integers(0, 1000))
def test_implicit_linear_equations_are_solved_for_the_derivatives(tmp_path_factory, seed):
    rng = np.random.default_rng(seed)
    mass, gain = (rng.integers(-2, 3, (3, 3)) * (rng.random((3, 3)) < 0.6) + 7 * np.eye(3, dtype=int) for _ in "MK")
    written = [str(m.tolist()).replace("[", "{").replace("]", "}") for m in (mass, gain)]
    path = tmp_path_factory.mktemp("linear") / "M.mo"
    path.write_text(f"model M Real x[3]; equation {written[0]} * der(x) = {written[1]} * x; end M;")
    rates = sdc.Plant.from_modelica(path, "M").rates(x=[1, 2, 3])
    assert list(rates.values()) == pytest.approx(np.linalg.solve(mass, gain @ [1, 2, 3]))


def test_bounds_and_assertions_bind_the_steady_state(imported):
    plant = imported("""model M input Real u; Real x, y(max = 4) = 2 * x;
        equation der(x) = u - x; assert(x > 0, "the tank is empty"); end M;""")
    assert plant.steady_state(u=1)["y"] == 2
    for u, message in ((3, "y = 6, outside its bounds"), (-1, "the tank is empty")):
        with pytest.raises(sdc.SolverError, match=message):
            plant.steady_state(u=u)


def test_bounds_follow_the_parameters_that_they_name(imported):
    plant = imported("""model M parameter Real height = 2, most = 1; input Real u(min = 0, max = most);
        Real level(min = 0, max = height); equation der(level) = u - level / 4; end M;""")
    assert plant.steady_state(height=6, u=1)["level"] == pytest.approx(4)
    with pytest.raises(sdc.SolverError, match=r"level below its max = -0\.6"):
        plant.steady_state(height=1, u=0.4)
    assert "most" not in plant  # an actuator's bounds could not follow it
    assert freeze(plant).variable("u").bounds == (0, 1)


def test_initial_values_are_guesses_and_say_so(imported):
    with pytest.warns(UserWarning, match="initial values of x are taken as guesses"):
        plant = imported("model M Real x; initial equation x = -2; equation der(x) = 4 - x ^ 2; end M;")
    assert plant.steady_state()["x"] == pytest.approx(-2)


def test_a_library_is_found_in_a_package_folder(tmp_path, imported, monkeypatch):
    folder = tmp_path / "elsewhere" / "Lib"
    folder.mkdir(parents=True)
    (folder / "package.mo").write_text("package Lib constant Real g = 3; end Lib;")
    (folder / "Lag.mo").write_bytes(
        'within Lib;\r\nmodel Lag Real x(unit = "°C"); equation der(x) = g - x; end Lag;'.encode("cp1252")
    )
    text = "model M Lib.Lag lag; end M;"
    with pytest.raises(sdc.InputError, match=r"library 'Lib' was not found.*MODELICAPATH"):
        imported(text)
    assert sdc.Plant.from_modelica([tmp_path / "model.mo", folder], "M").steady_state() == {"lag.x": 3}
    assert freeze(sdc.Plant.from_modelica(folder / "Lag.mo", "Lib.Lag")).units == {"x": "°C"}
    monkeypatch.setenv("MODELICAPATH", str(folder.parent))
    assert imported(text).steady_state() == {"lag.x": 3}


def test_the_standard_constants_and_functions_need_no_library(imported, monkeypatch):
    monkeypatch.delenv("MODELICAPATH", raising=False)
    right = {name: getattr(constants, name) for name in ("pi", "c", "h", "k", "R", "N_A", "G", "sigma")}
    right |= {"e": math.e, "D2R": constants.degree, "R2D": 1 / constants.degree, "gamma": np.euler_gamma}
    right |= {"q": constants.e, "g_n": constants.g, "F": constants.value("Faraday constant")}
    right |= {"T_zero": -constants.zero_Celsius, "mu_0": constants.mu_0, "epsilon_0": constants.epsilon_0}
    written = {name: f"Modelica.Constants.{name}" for name in right}
    for name in ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "exp", "log", "log10"):
        right[f"of_{name}"] = getattr(math, name)(0.3)
        written[f"of_{name}"] = f"{name}(u = 0.3)"
    right |= {"of_acosh": math.acosh(2), "of_atan2": math.atan2(1, -2)}
    written |= {"of_acosh": "acosh(2)", "of_atan2": "Modelica.Math.atan2(u2 = -2, u1 = 1)"}
    declarations = " ".join(f"Real {name} = {value};" for name, value in written.items())
    steady = imported(f"model M import Modelica.Math.*; {declarations} end M;").steady_state()
    assert steady == pytest.approx(right, rel=1e-8, abs=0)


def test_the_users_own_standard_library_comes_first(imported, tmp_path):
    (tmp_path / "Modelica.mo").write_text(
        "package Modelica package Constants constant Real R = 8; end Constants; end Modelica;"
    )
    assert imported("model M Real y = Modelica.Constants.R; end M;").steady_state() == {"y": 8}


REFUSED = {
    "events: a when-equation": "Real x; equation der(x) = -x; when x < 0.5 then reinit(x, 1); end when;",
    "events: x is discrete": "discrete Real x;",
    r"events: sample\(\)": "Boolean b = sample(0, 1);",
    "index above 1.*x, y": "Real x, y, f; equation der(x) = f; der(y) = -f; x = y;",
    "library 'Modelica' was not found. The Modelica Standard": "Modelica.Units.SI.Length x = 1;",
    "Modelica.Math.Vectors.norm, and the library": "import Modelica.Math.Vectors.norm; Real x = norm({1});",
    "Modelica.SIunits.Mass, and the library": "import Modelica.SIunits.*; Mass x = 1;",
    "uses time.*sdc.Signal": "Real x = sin(time);",
    "algorithm section": "Real x; algorithm x := 1;",
    "external function f": 'function f input Real x; output Real y; external "C"; end f; Real x = f(1);',
    "stream variable p.h": "connector P Real p; flow Real m; stream Real h; end P; P p;",
    "1 equations for 2 unknowns. None is left for y": "Real x, y; equation der(x) = -x;",
    "parameter k has no value": "parameter Real k; Real x = k;",
    "'levle', which is not declared": "Real level; equation der(level) = -levle;",
    "a is given 'kk'": "model A parameter Real k = 1; end A; A a(kk = 2);",
    "line 1, is no valid Modelica": "Real x equation;",
    "defined by itself": "parameter Real a = b, b = a;",
    "fixed=false": "parameter Real k(fixed = false, start = 1);",
    "initial equation": "Real x, y; initial equation x + y = 1; equation der(x) = y; der(y) = -x;",
    "none numbered 3": "Real x[2] = {1, 2}; Real y = x[3];",
    "k has 2 entries, and is given 3 values": "parameter Real k[2] = {1, 2, 3};",
    "declares k, which is inherited too": "model A parameter Real k = 1; end A; extends A; parameter Real k = 2;",
    "gives its output r no value": "partial function f input Real x; output Real r; end f; Real y = f(1);",
    "redeclaration of the class X": "model A end A; model B replaceable model X = A; X x; end B;"
    "extends B; redeclare model X = A;",
    "depends on 'x'": "Real x; equation der(x) = -delay(x, x, 2);",
    "zero or more": "Real x; equation der(x) = -delay(x, -1);",
    "'__import__', which is not declared": 'Real x = __import__("os");',
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(imported, message):
    with pytest.raises(sdc.InputError, match=message):
        imported(f"model M {REFUSED[message]} end M;")


def test_wrong_arguments_and_a_missing_extra_are_named(monkeypatch):
    for message, arguments in {
        "Did you mean 'Network.TwoTanks'": (NETWORK, "Network.TwoTank"),
        "is a package": (NETWORK, "Network"),
        "Did you mean 'feed'": (NETWORK, "TwoTanks", ["fed"]),
        "nowhere.mo cannot be read": ("nowhere.mo", "M"),
    }.items():
        with pytest.raises(sdc.InputError, match=message):
            sdc.Plant.from_modelica(*arguments)
    for name in [name for name in sys.modules if name.startswith("sdc.model.importing.modelica")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "pymoca", None)
    with pytest.raises(sdc.InputError, match=r'pip install.*the extra "modelica"'):
        sdc.Plant.from_modelica(NETWORK, "TwoTanks")
