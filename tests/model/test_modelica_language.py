"""What the Modelica front end takes means what the specification says, and all else is refused by name and place."""

import math
import re

import pytest

import sdc
from sdc.model.plant import freeze

pytest.importorskip("pymoca")


@pytest.fixture
def imported(tmp_path):
    def read(body, classes=""):
        (tmp_path / "model.mo").write_text(f"{classes}\nmodel M\n{body}\nend M;")
        return sdc.Plant.from_modelica(tmp_path / "model.mo", "M")

    return read


def function(name, variables, algorithm=""):
    return f"function {name} {variables} algorithm {algorithm} end {name};"


PUMPS = """partial model Pump parameter Real gain = 2; Real head; end Pump;
model Slow extends Pump; equation head = gain; end Slow;
model Fast extends Pump(gain = 5); equation head = 10 * gain; end Fast;"""
PORTS = """connector Port parameter Real density = 1; Real p; flow Real q; end Port;
model Supply Port port; equation port.p = 3; end Supply;
model Leak Port port; equation port.q = port.density * port.p; end Leak;"""
SCALE = function("scale", "input Real x; input Real k = 1; output Real r;", "r := k * x;")
ONE = "input Real x; output Real r;"

MEANINGS = {
    "the replaced declaration's modifiers go where it names a constraining type": (
        f"{PUMPS} model Unit replaceable Slow p(gain = 7) constrainedby Pump; end Unit;"
        "Unit u(redeclare Fast p); Real y = u.p.head;",
        50,
    ),
    "the constraining type's modifiers stay": (
        f"{PUMPS} model Unit replaceable Slow p(gain = 7) constrainedby Pump(gain = 3); end Unit;"
        "Unit a(redeclare Fast p), b; Real y = a.p.head + b.p.head;",
        37,
    ),
    "an earlier redeclaration's modifiers go, and plain ones stay": (
        f"{PUMPS} model Unit replaceable Pump p; end Unit; model A = Unit(redeclare replaceable Slow p(gain = 7));"
        "model B = A(p(gain = 4)); A a(redeclare Fast p); B b(redeclare Fast p); Real y = a.p.head + b.p.head;",
        90,
    ),
    "a redeclaration brings its size and prefix": (
        "model A replaceable Real k[:]; end A; A a(redeclare parameter Real k[2] = {3, 4}); Real y = sum(a.k);",
        7,
    ),
    "inner outer is the inner for what lies below, and the outer for itself": (
        "model Probe outer parameter Real t; Real seen = t; end Probe;"
        "model Room inner outer parameter Real t = 30; Probe probe; Real outside = t; end Room;"
        "inner parameter Real t = 4; Room room; Real y = room.probe.seen + room.outside / 10;",
        30.4,
    ),
    "a function's modifier is read where it is written": (
        f"{SCALE} parameter Real x = 6; function sixfold = scale(k = x); Real y = sixfold(2);",
        12,
    ),
    "a modifier after extends sees the function's variables": (
        f"{SCALE} function square extends scale(k = x); end square; Real y = square(3);",
        9,
    ),
    "a function's bindings come in any order": (
        function("f", "output Real r[n] = fill(a, n); input Real x; protected Real a = 2 * x; Integer n = 3;")
        + "Real y = sum(f(4));",
        24,
    ),
    "inherited inputs stand in place of their clause": (
        "partial function Base input Real b; output Real r; end Base;"
        + function("f", "input Real a; extends Base;", "r := a - b;")
        + "Real y = f(5, 1);",
        4,
    ),
    "a derived function's variable does not hide its base's constant": (
        f"constant Real c = 2; {function('f', ONE, 'r := c * x;')}"
        "function g extends f; protected Real c = 100; end g; Real y = g(3);",
        6,
    ),
    "an output may be left out": (
        function("f", "output Real a, b, c;", "a := 1; b := 2; c := 3;") + "Real x, y; equation (x, , y) = f();",
        3,
    ),
    "built-in functions behind a library's own": (
        "function exp input Real u; output Real r; algorithm r := .exp(u); end exp; function acos input Real u;"
        'output Real r; external "builtin"; end acos; function angle input Real a, b; output Real r;'
        'external "builtin" r = atan2(b, a); end angle; Real y = exp(1) + acos(-1) + angle(1, 0);',
        math.e + math.pi,
    ),
    "sizes and ranges by enumerations and Booleans": (
        "type Gas = enumeration(air, steam, argon); parameter Real m[Gas] = {29, 18, 40}, k[Boolean] = {2, 3};"
        "Real y = sum(m[g] for g in Gas.steam:Gas.argon) + m[end] * k[true] + sum(Integer(g) for g in Gas);",
        184,
    ),
    "one size from another": (
        "parameter Real A[:, size(A, 1)] = [1, 2; 3, 4], B[size(A, 2), :] = [1; 1]; Real y = sum(A * B);",
        10,
    ),
    "empty arrays keep their other sizes": (
        "Real y = size(zeros(0, 3), 2) + sum(ones(2, 0) * ones(0, 4) .+ 1);",
        11,
    ),
    "joining along the second dimension": ("Real c[2, 2] = cat(2, [1; 2], [3; 4]); Real y = c[1, 2];", 3),
    "an array type's own start values": (
        "type Pair = Real[2](start = {-1, 1}); Pair z[3]; Real y = z[3, 1]; equation z .^ 2 = fill(4, 3, 2);",
        -2,
    ),
    "named arguments of delay": ("Real y = delay(delayTime = 2, expr = 5);", 5),
    "a protected input is no input of the plant": ("Real y = 2 * w; protected input Real w = 4;", 8),
    "parameters from initial sections": (
        "parameter Real a(fixed = false), b[2](each fixed = false), c = 3; Real y = a + sum(b); initial equation"
        " a = 2 * c; initial algorithm for i in 1:2 loop b[i] := if c > 0 then i * a else 0; end for;",
        24,
    ),
    "a derivative in an initial equation makes no state": (
        "Real x, y = 2 * x; initial equation der(y) = 0; equation der(x) = 3 - x;",
        6,
    ),
    "a Real parameter is fixed where its branches cannot be merged": (
        f"{PORTS} parameter Real size = 1; Supply s; Leak k; Real y = k.port.q;"
        "equation if size > 0 then connect(s.port, k.port); end if;",
        3,
    ),
    "a lag of zero leaves no state": (
        "parameter Real lag = 0; Real y; equation if lag > 0 then lag * der(y) = 3 - y; else y = 2; end if;",
        2,
    ),
    "a partial package's constants, through one that completes it": (
        "partial package Fluid constant Real rho = 1; model Tank Real m = rho; end Tank; end Fluid;"
        "package Oil extends Fluid(rho = 9); end Oil; Oil.Tank tank; Real y = tank.m + Oil.rho;",
        18,
    ),
    "the predefined enumerations": (
        "parameter StateSelect s = StateSelect.prefer; parameter AssertionLevel l = AssertionLevel.warning;"
        'Real y(stateSelect = s) = Integer(s); equation assert(y < 0, "only a warning", l);',
        4,
    ),
    "a description that ends in a backslash": (r'Real x = 1 "in C:\\"; Real y = x + 1 "the other";', 2),
    "a final value may be repeated, and a short class may modify what is protected": (
        'type L = Real(final unit = "m"); model A L z(unit = "m") = k; protected parameter Real k = 1; end A;'
        "model B = A(k = 5); B b; Real y = b.z;",
        5,
    ),
    "a derivative in the binding that gives a size": (
        "Real x[1], v[:] = der(x), y = x[1]; initial equation der(x) = {0}; equation v = {2} - x;",
        2,
    ),
    "a long sum": (f"Real y = {' + '.join(['1'] * 1500)};", 1500),
    "large factors do not make equations dependent": (
        "Real c, m, n; Real y = c; equation m = 6e23 * c; n = 6e23 * c; m + n = 24e23;",
        2,
    ),
}


@pytest.mark.parametrize(("body", "right"), MEANINGS.values(), ids=MEANINGS)
def test_the_meaning(imported, body, right):
    assert imported(body).steady_state()["y"] == pytest.approx(right)


BEYOND = {
    "an ExternalObject": "class Table extends ExternalObject; end Table; parameter Table t = Table();",
    "overconstrained connections": "Real x = 1; equation Connections.root(x);",
    "the built-in function cross()": "Real x[3] = cross({1, 0, 0}, {0, 1, 0});",
    "the power of a matrix": "Real x[2, 2] = identity(2) ^ 2;",
    "the inner or outer class f": f"outer {SCALE} Real x = f(1);".replace("scale", "f"),
    "a redeclaration of the class Law": "package P replaceable model Law Real x = 1; end Law; model A Law law; end A;"
    "end P; model Other Real x = 2; end Other; package Q = P(redeclare model Law = Other); Q.A a;",
    "a redeclaration of the class scale, or a modifier on it": f"package P {SCALE} end P;"
    "package Q = P(scale(k = 2)); Real x = Q.scale(1);",
    "a modifier after constrainedby on the class A": "model B parameter Real k = 1; end B;"
    "replaceable model A = B constrainedby B(k = 2); A a;",
    "a.scale, a function or class reached through a component": f"model A {SCALE} end A; A a; Real x = a.scale(1);",
    "d, a partial derivative of a function": f"{SCALE} function d = der(scale, x); Real x = d(1);",
    "a while statement": function("f", ONE, "r := x; while r > 1 loop r := r / 2; end while;") + "Real x = f(3);",
    "a subscript that depends on a variable": "Integer i = 1; parameter Real k[2] = {1, 2}; Real x = k[i];",
    "an assert() on variables in an initial section": 'Real x = 1; initial equation assert(x > 0, "");',
    "connect() under a condition that can change": f"{PORTS} Supply s; Leak k;"
    "equation if s.port.p > 0 then connect(s.port, k.port); end if;".replace("\n", " "),
    "an outer component without an inner one": "model A outer Real t; end A; A a;",
    "a class's annotation that is not at its end": "annotation(Icon()); Real x = 1;",
    "R() as a constructor": "record R Real a; end R; parameter R r = R(1);",
}
INVALID = {
    "k is final": "model A final parameter Real k = 1; end A; A a(k = 2);",
    "x.unit is final": 'type L = Real(final unit = "m"); L x(unit = "ft") = 1;',
    "a.k is final": "model A parameter Real k = 1; end A; model B = A(final k = 2); B a(k = 3);",
    "k is modified twice": "model A parameter Real k; end A; A a(k = 1, k = 2);",
    "the modifier of k has a subscript": "model A parameter Real k[2] = {1, 2}; end A; A a(k[1] = 5);",
    "is given a scalar": "model A parameter Real k[2]; end A; A a[2](k = {1, 2});",
    "k is protected in A, and is modified": "model A protected parameter Real k = 1; end A; A a(k = 2);",
    "k is protected in A, and is used": "model A protected parameter Real k = 1; end A; A a; Real x = a.k;",
    "is not replaceable": f"{PUMPS} model Unit Slow p; end Unit; Unit u(redeclare Fast p);",
    "lacks gain": f"{PUMPS} model O Real head = 1; end O; model U replaceable Slow p; end U; U u(redeclare O p);",
    "partial class Pump": f"{PUMPS} Pump p(head = 1);",
    "inherited too, and differently": "model A parameter Real k = 1; end A; extends A(k = 2); extends A;",
    "A is declared twice": "model B model A end A; model A Real x = 1; end A; end B; B b;",
    "'c', which is not declared": "constant Real c = 1; encapsulated model A Real x = c; end A; A a;",
    "only its constants": "Real v = 1; model A Real x = v; end A; A a;",
    "differ in value": f"{PORTS} Supply s; Leak k(port(density = 2)); equation connect(s.port, k.port);",
    "is no connector": "Real a = 1, b; equation connect(a, b);",
    "must be an Integer, and is given a Real": "parameter Integer n = 3 / 2;",
    "must be a Boolean, and is given an Integer": "Real x = if 1 then 2 else 3;",
    "no equation of its type": "Integer n; equation n = 2.5;",
    "'+' does not take an array": "Real x[2] = {1, 2} + 1;",
    "sizes [2] and [2, 2] are combined": "Real x[2, 2] = {1, 2} .* [1, 2; 3, 4];",
    "t of f() is used before it has a value": function("f", f"{ONE} protected Real t;", "r := t;") + "Real x = f(1);",
    "is declared as input": function("f", ONE, "x := 2; r := x;") + "Real x = f(1);",
    "has the size [2], and is given": function("f", "input Real x[2]; output Real r;", "r := sum(x);")
    + "Real x = f({1, 2, 3});",
    "the function f has equations": "function f output Real r = 1; equation r = 2; end f; Real x = f();",
    "the constant c depends on p": "parameter Real p = 1; constant Real c = p;",
    "n is 0, outside its min": "parameter Integer n(min = 1) = 0; Real x[n];",
    "repeat or contradict": "Real a, b; equation a * b = 1; 2 * a * b = 2;",
    "n is an Integer, and comes to 0.5": "parameter Integer m = -1, n = 2 ^ m;",
    "a constant of Medium is used, which is partial": "partial package Fluid constant Real rho = 1; end Fluid;"
    "replaceable package Medium = Fluid; Real x = Medium.rho;",
    "x is undefined": "Real x = sqrt(-1);",
}


@pytest.mark.parametrize(("words", "body"), [*BEYOND.items(), *INVALID.items()], ids=[*BEYOND, *INVALID])
def test_a_refusal_names_its_cause_its_place_and_the_way_through_an_fmu(imported, words, body):
    with pytest.raises(sdc.InputError, match=re.escape(words)) as caught:
        imported(body)
    assert caught.type is sdc.InputError
    assert re.search(r"model\.mo, line \d.*Plant\.from_fmu", str(caught.value))
    assert ("which sdc cannot import" in str(caught.value)) == (words in BEYOND)


def test_the_place_is_the_very_line_and_component(imported):
    classes = 'model Clock "a\nb" Real t annotation(x = ")",\n y = 1); /* \n */ equation\n t = time; end Clock;'
    with pytest.raises(sdc.InputError, match=r"uses time.*model\.mo, line 5, in wall\)"):
        imported("Clock wall;", classes)


def test_what_is_beyond_the_subset_does_no_harm_while_it_is_unused(imported):
    library = f"package P {SCALE} function d = der(scale, x); model A end B; end P;"
    assert imported("Real y = P.scale(2, 3);", library).steady_state()["y"] == 6


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('Real y = 1; equation if p > 0 then assert(p < 2, "too high"); end if;', "too high"),
        (function("f", ONE, 'assert(x < 2, "too high"); r := x;') + "Real y = if p > 0 then f(p) else f(0);", "high"),
        (function("f", ONE, "if x < 2 then r := x; end if;") + "Real y = f(p);", "before it has a value"),
        (f"{PORTS} Supply s; Leak k(port(density = max(p, 1))); equation connect(s.port, k.port);", "connected"),
    ],
)
def test_what_holds_only_for_some_parameters_fails_a_study_that_leaves_them(imported, body, message):
    plant = imported(f"parameter Real p = 1; {body}")
    assert plant.steady_state(p=-3)["p"] == -3
    with pytest.raises(sdc.SolverError, match=message):
        plant.steady_state(p=3)


def test_a_parameter_stays_free_if_its_branches_need_no_other_states(imported):
    plant = imported("""parameter Real lag = 1, heat = 0; Real x, q; equation
        if lag > 0 then lag * der(x) = 3 - x; else x = 3; end if;
        if heat > 0 then q = heat * der(x); else q = 0; end if;""")
    assert plant.rates(x=1, lag=4, heat=2) == {"x": 0.5}


GUESSES = {
    "a multiple": ("parameter Real v = 50; Real c(start = 0.2), x = v * c;", 10),
    "a chain": ("Real h(start = 2), t(start = 300), m = 5 * h, x = 4 * m * t; equation der(m) = 0;", 12_000),
    "a nonlinear function of the state": ("Real x, volume(start = 27e9) = x ^ 3;", 3000),
    "equations that only settle it together": (
        "Real x, w, total(start = 9) = x + w, gap(start = 5) = x - w; equation der(w) = 0;",
        7,
    ),
    "before its type's": ("type T = Real(start = 288); T x; Real celsius(start = 77) = x - 273;", 350),
    "another type's, for want of any": ("type T = Real(start = 288); T t; Real x = 2 * t;", 576),
    "its own before another's": ("Real x(start = 3), q(start = 100) = 2 * x;", 3),
    "a fixed one before its own": ("Real x(start = 3), q(start = 100, fixed = true) = 2 * x;", 50),
    "an initial equation": ("Real x, q = 2 * x; initial equation q = 8;", 4),
    "an equal variable's from further out": (
        "model A Real x(start = 1), port = x; end A; model B A a; end B; extends B(a(port(start = 6)));",
        6,
    ),
    "a multiple of a state that has none": (
        "Real c(start = 0.2), h(nominal = 3), v = 50 * h, x = v * c; equation der(h) = 0;",
        30,
    ),
    "a multiple of a volume that holds several": (
        "Real a(start = 0.2), b(start = 5), x = z * a, w = z * b, z; equation der(z) = 0; der(w) = 0;",
        0.2,
    ),
    "a multiple of an input that has none": ("input Real u; Real c(start = 0.2), x = (49 + u) * c;", 10),
    "none where the equation has no slope": ("Real x, q(start = 0) = sqrt(x);", 1),
}


@pytest.mark.filterwarnings("ignore:The initial values")
@pytest.mark.parametrize(("body", "right"), GUESSES.values(), ids=GUESSES)
def test_a_state_takes_its_guess_from_the_start_values_of_others(imported, body, right):
    state = "a.x" if "A a;" in body else "x"
    plant = imported(f"{body} equation der({state}) = 0;")
    assert freeze(plant).variable(state).value == pytest.approx(right)


def test_an_alias_picks_among_steady_states_and_among_roots(imported):
    plant = imported("""Real share(start = 0.9), mass = 200 * share, z, w(start = -1) = z / 2;
        equation der(mass) = share * (share - 0.4) * (1 - share); z ^ 2 = 4;""")
    steady = plant.steady_state()
    assert (steady["share"], steady["z"]) == pytest.approx((1, -2))
