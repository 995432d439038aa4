"""The C export against the compiled kernel, against the Python export, and under a strict compiler."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as some

import sdc
from controllers import PID, Loop
from controllers.mpc import standalone
from sdc.reports.export import vectors
from sdc.reports.export.signals import setpoints
from tests.export import rig
from tests.export.rig import GUARD, HEATER, INNER, OUTER, H, InC, InPython
from tests.reports import loads
from tests.reports.stored import changed, evaluated
from tests.storage.test_samples import RESULTS, name

pytestmark = rig.needs_compiler

NASTY = 'a*/ #error "x" /*??/\n\\\r\x00é\u202e<&>%s'


def assert_same_in_every_mode(first, second, known, seed, tolerance):
    seen = set()
    for signals in rig.rough_signals(known, seed):
        commands, statuses = first.step(*signals)
        theirs = second.step(*signals)
        assert statuses == theirs[1]
        np.testing.assert_allclose(commands, theirs[0], rtol=0, atol=tolerance, equal_nan=False)
        seen.update(statuses)
    return seen


@pytest.mark.slow_variants
@pytest.mark.parametrize(
    ("controller", "level"),
    [(rig.CASCADE, {}), (rig.mpc(), {}), (rig.mpc(feedforward=[]), {"interval": 3 * H, "delay": 5 * H})],
    ids=["cascade", "mpc", "analyser"],
)
def test_it_follows_the_kernel_on_a_noisy_run_that_meets_every_limit(controller, level, tmp_path):
    study = rig.study(controller, level)
    error, run = rig.error_in_closed_loop(InC(rig.record_of(study), tmp_path, "-O2"), study)
    assert error < 1e-10
    assert np.isclose(run["valve"].diff().abs(), 0.4 * H).any() and np.isclose(run["steam"], 1.2).any()
    assert run["pressure"].max() > 1.15


def optional(strategy):
    return some.none() | strategy


@some.composite
def pids(draw):
    def tuned(loop, **more):
        changes = {
            "gain": draw(some.floats(0.2, 1.2)) * loop.gain,
            "integral_time": draw(optional(some.floats(1, 8))),
            "derivative_time": draw(some.sampled_from([0, 0.1])),
            "tracking_time": draw(optional(some.floats(0.1, 4))),
            "sample_time": H * draw(some.integers(1, 3)),
            "bounds": draw(some.sampled_from([None, (0.8, 1.15), (None, 1.1)])),
        }
        return replace(loop, action="reverse", **changes | more)

    guarded = draw(some.sampled_from(["valve", "flow"]))
    side = draw(some.sampled_from(["low", "high"]))
    guard = tuned(GUARD, input=guarded, setpoint=1.1 if side == "low" else 0.9)
    second = draw(some.sampled_from([[], [tuned(Loop("steam", "flow", gain=0.3, name="shared"))]]))
    select = {guarded: side} | ({"steam": "low"} if second else {})
    return PID([tuned(INNER), tuned(OUTER), guard, tuned(HEATER), *second], H, select=select)


@some.composite
def mpcs(draw):
    weight = some.floats(-2, 2).map(lambda power: 10**power)
    horizon = draw(some.integers(1, 12))
    return rig.mpc(
        horizon=horizon,
        control_horizon=draw(some.integers(1, min(horizon, 5))),
        output_weights={"level": draw(weight), "heat": draw(weight)},
        move_weights={"valve": draw(weight), "steam": draw(weight)},
        input_weights={"steam": draw(some.just(0.0) | weight)},
        output_limits=draw(some.sampled_from([{}, {"pressure": (0.95, 1.05), "level": (None, 1.02)}])),
        feedforward=draw(some.sampled_from([[], ["load"]])),
        observer=draw(some.sampled_from(["kalman", "unit"])),
        terminal_cost=draw(some.sampled_from([None, True, False])),
    )


SENSORS = some.sampled_from([{}, {"lag": 0.5}, {"interval": 2 * H}, {"interval": 2 * H, "delay": 3 * H}])


@pytest.mark.slow
@settings(max_examples=12, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
@given(controller=pids() | mpcs(), level=SENSORS, seed=some.integers(0, 1000))
def test_random_controllers_follow_the_kernel_and_match_python_in_every_mode(tmp_path_factory, controller, level, seed):
    study = rig.study(controller, level, duration=20)
    record = rig.record_of(study)
    exported = InC(record, tmp_path_factory.mktemp("c"))
    assert rig.error_in_closed_loop(exported, study, seed)[0] < 1e-8
    exported.restart()
    known = rig.reference(record)
    assert 4 not in assert_same_in_every_mode(exported, InPython(known), known, seed, 1e-8)


@pytest.mark.slow_variants
@pytest.mark.parametrize("controller", [rig.CASCADE, rig.mpc()], ids=["pid", "mpc"])
def test_it_matches_python_in_every_mode(controller, tmp_path):
    record = rig.record_of(rig.study(controller))
    known = rig.reference(record)
    exported = InC(record, tmp_path)
    assert assert_same_in_every_mode(exported, InPython(known), known, 1, 1e-12) == {0, 1, 2, 3}
    exported.restart()
    steady = [np.ones(len(known.measured)), np.ones(len(setpoints(known)))]
    assert exported.step(*steady, [1, 1], [0.8, 1.1], [1, 1], [np.nan, np.nan])[0].tolist() == [0.8, 1.1]


@pytest.mark.slow
@pytest.mark.parametrize("large", [0, np.inf], ids=["condensed", "by stages"])
def test_the_mpc_matches_do_mpc_in_every_mode(large, tmp_path, monkeypatch):
    monkeypatch.setattr(standalone, "LARGE", large)
    record = rig.record_of(rig.study(rig.mpc()))
    known = standalone.Controller(record.details["controller"]["numbers"])
    assert assert_same_in_every_mode(InC(record, tmp_path), InPython(known), known, 1, 1e-5) == {0, 1, 2, 3}


def test_a_programme_with_no_solution_holds_the_inputs_and_is_reported(tmp_path):
    record = rig.record_of(rig.study(rig.mpc()))
    record.details["controller"]["numbers"]["input_bounds"][0] = [0.3, 0.4]  # more than one move away
    exported = InC(record, tmp_path)
    off = [0, 0]
    commands, statuses = exported.step([1.1, 1, 1], [1, 1], off, off, off, off)
    assert (commands.tolist(), statuses) == ([1, 1], [4, 4])
    commands, statuses = exported.step([1.1, 1, 1], [1, 1], [1, 0], [1.35, 0], off, off)
    assert 1.3 <= commands[0] <= 1.4 and statuses == [0, 0]


@pytest.mark.slow_variants
@pytest.mark.parametrize("stored", [each for each in RESULTS if each.name in ("codesign", "mpc", "pid")], ids=name)
def test_a_stored_result_passes_its_self_test(stored, tmp_path):
    assert rig.self_test(sdc.load(stored).export(tmp_path / "tuned.c")).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["pi", "mpc"])
def test_the_self_test_notices_a_changed_number_or_formula(controller, tmp_path):
    path = evaluated(controller=controller).export(tmp_path / "tuned.c")
    text = path.read_text()
    for pattern, new, said in [
        (r"\.lower = \{[^}]*\}", ".lower = {-1e-9}", "A number differs"),
        (r"applied\[i\] \+ design", "applied[i] + 0.9 * design", "input 0"),
    ]:
        path.write_text(re.sub(pattern, new, text, count=1))
        done = rig.self_test(path)
        assert done.returncode == 1 and said in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("datum", [0, 1e5])
def test_the_self_test_meets_the_limits_and_goes_no_further_whatever_the_datum(datum, tmp_path):
    record = rig.record_of(rig.study(rig.mpc(slack_penalty=1e9, output_limits={"level": (0.99, 1.01)})))
    record.details["controller"]["numbers"]["steady"]["level"] += datum
    found = [
        each for each in vectors.vectors(rig.reference(record)) if each.use_readback.all() and not any(each.status)
    ]
    assert np.isclose([abs(each.command[0] - each.readback[0]) for each in found], 0.4 * H).any()
    assert max(abs(each.reading[0] - 1 - datum) for each in found) < 100
    assert rig.self_test(record.export(tmp_path / "tuned.c")).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["pi", "mpc"])
def test_it_links_with_no_library_and_serves_as_its_own_header(controller, tmp_path):
    path = evaluated(controller=controller).export(tmp_path / "tuned.c")
    rig.compile_c("-O2", "-ffreestanding", "-fno-stack-protector", "-c", path, "-o", tmp_path / "tuned.o")
    assert subprocess.run(["nm", "-u", tmp_path / "tuned.o"], capture_output=True, check=True).stdout == b""
    (tmp_path / "main.c").write_text(
        '#define CONTROLLER_DECLARATIONS_ONLY\n#include "tuned.c"\nstatic controller_state state;\nint main(void) {\n'
        "controller_signals signals; controller_start(&state, &signals, CONTROLLER_MAIN_CASE);\n"
        "signals.reading[READING_level] = 1.1;\n"
        "return controller_step(&state, &signals) || state.command[INPUT_valve] <= 0.5; }\n"
    )
    rig.compile_c(tmp_path / "main.c", tmp_path / "tuned.o", "-o", tmp_path / "main")
    assert subprocess.run([tmp_path / "main"]).returncode == 0


@pytest.mark.slow
def test_names_stay_data(tmp_path):
    result = evaluated(level=NASTY)
    details = {"units": {NASTY: NASTY}, "plant": result.details["plant"] | {"time_unit": NASTY}}
    path = changed(result, details, study=NASTY, decisions={NASTY: NASTY}).export(tmp_path / "tuned.c")
    assert path.read_bytes().isascii() and rig.self_test(path).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("controller", ["pi", "mpc"])
def test_every_case_is_there(controller, tmp_path):
    from tests.reports import test_cases

    path = test_cases.evaluated(controller=controller).export(tmp_path / "tuned.c")
    assert "on 144 samples" in rig.self_test(path, "-O3").stdout
    assert re.findall(r"CASE_(\w+),", path.read_text()) == test_cases.NAMES
    awkward = test_cases.awkward().export(tmp_path / "awkward.c")
    assert f"on {48 * len(loads.AWKWARD)} samples" in rig.self_test(awkward).stdout
