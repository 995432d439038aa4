"""A few lines of Modelica that stand for a vast model are refused, and the message names the limit."""

import pytest

import sdc
from sdc import sizes

pytest.importorskip("pymoca")


@pytest.fixture
def load(tmp_path):
    def load(classes="", declared="", rate="-x"):
        (tmp_path / "vast.mo").write_text(
            f"{classes} model Vast Real x; {declared} equation der(x) = {rate}; end Vast;"
        )
        return sdc.Plant.from_modelica(tmp_path / "vast.mo", "Vast")

    return load


def layers(content):
    """Classes L1 to L30, each with the `content` that names the one before it."""
    return "model L0 end L0;" + "".join(f"model L{k + 1} {content.format(f'L{k}')} end L{k + 1};" for k in range(30))


def function(algorithm, local=""):
    return f"function f input Real u; output Real y; {local} algorithm {algorithm} end f;"


VAST = {
    "arrays in arrays": ("components", {"classes": layers("{} part[60];"), "declared": "L30 top;"}),
    "parts in parts": (
        "components",
        {"classes": layers("{} a, b, c, d, e, f, g, h, i, j, k;"), "declared": "L30 top;"},
    ),
    "pairs in pairs": ("like top.a.a.*, is 131,072", {"classes": layers("{} a, b;"), "declared": "L30 top;"}),
    "an empty dimension": ("components", {"declared": "Real z[9000, 9000, 0];"}),
    "brackets": ("depth of brackets", {"rate": "abs(" * 500 + "x" + ")" * 500}),
    "filled": ("entries in an array", {"rate": "sum(fill(x, 9000, 9000))"}),
    "identity": ("entries in an array", {"rate": "sum(identity(9000))"}),
    "product": ("terms in a product", {"rate": "sum(ones(500, 500) * ones(500, 500))"}),
    "loops": ("passes", {"rate": "sum(x for i in 1:2000, j in 1:2000)"}),
    "calls in loops": (
        "passes",
        {
            "classes": function("y := 1; if u > 0 then for i in 1:3 loop y := f(u - 1); end for; end if;"),
            "rate": "f(30)",
        },
    ),
    "string": (
        "length of a string",
        {
            "classes": function("y := u; for i in 1:50 loop s := s + s; end for;", 'protected String s = "a";'),
            "rate": "f(x)",
        },
    ),
}


@pytest.mark.parametrize(("message", "parts"), VAST.values(), ids=VAST)
def test_a_vast_model_is_refused(message, parts, load):
    with pytest.raises(sdc.InputError, match=f"{message}.*at most"):
        load(**parts)


@pytest.mark.parametrize(
    "parts",
    [
        {"classes": function("y := if u < 1 then 1 else f(u - 1) + f(u - 1);"), "rate": "f(30)"},
        {"classes": layers("extends {0}; extends {0};"), "declared": "L30 top;"},
    ],
)
def test_steps_are_limited_where_they_lead_nowhere_and_not_in_a_long_loop(parts, load, monkeypatch):
    from sdc.model.importing.modelica import limits

    monkeypatch.setattr(limits, "STEPS", limits.STEPS._replace(most=500))
    with pytest.raises(sdc.InputError, match="number of steps"):
        load(**parts)
    assert load(rate="sum(i for i in 1:1000) - x").steady_state()["x"] == pytest.approx(500_500)


@pytest.mark.parametrize("prefix", ["constant", "parameter"])
def test_a_value_that_is_used_over_and_over_is_worked_out_once(prefix, load):
    pairs = "".join(f"{prefix} Real a{k + 1} = a{k} + b{k}, b{k + 1} = a{k} - b{k};" for k in range(40))
    plant = load(declared=f"{prefix} Real a0 = 1, b0 = 0; {pairs}", rate="a40 - x")
    assert plant.steady_state()["x"] == pytest.approx(2**20)


def test_an_infinite_size_is_refused(load):
    with pytest.raises(sdc.InputError, match="inf is used as a size"):
        load(declared="parameter Integer n = 9 ^ (9 ^ 9); Real y[n];")


def test_too_many_states_are_refused_before_the_other_equations_are_written_out(load, monkeypatch):
    monkeypatch.setattr(sizes, "UNKNOWNS", sizes.UNKNOWNS._replace(most=50))
    with pytest.raises(sdc.InputError, match="states so far is 51"):
        load("model Pipe Real y[20]; equation der(y) = -y; end Pipe;", "Pipe pipes[20];")


def test_one_large_part_among_small_ones_is_not_taken_for_many(load):
    pipe = "model Pipe parameter Integer n = 1; constant Real k[n] = ones(n); end Pipe;"
    plant = load(pipe, "Pipe long(n = 2000); Pipe short[100];", "sum(long.k) - x")
    assert plant.steady_state()["x"] == pytest.approx(2000)
