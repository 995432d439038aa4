"""A plant with two inputs, controllers for it, and their exports behind one interface."""

import ctypes
import shutil
import subprocess
from contextlib import contextmanager
from functools import cache
from unittest import mock

import numpy as np
import pytest
import scipy.stats as st

import sdc
from controllers import MPC, PID, Loop
from sdc.reports.export import c, vectors
from sdc.reports.export.signals import setpoints
from tests.controllers.test_pid import built
from tests.reports.stored import changed, evaluated

H = 0.25
COMPILER = shutil.which("gcc") or shutil.which("clang")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wconversion", "-Wshadow", "-Werror"]
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="no C compiler")

#: The rates of flow, level, pressure and heat, on those four, the valve, the steam and the load. All rest at 1.
RATES = np.array(
    [
        [-2, 0, 0, 0, 2, 0, 0],
        [0.25, -0.25, 0, 0, 0, 0.02, -0.25],
        [0.5, 0, -0.5, 0, 0, 0.1, 0.1],
        [-0.1, 0, 0, -0.4, 0, 0.4, 0.1],
    ]
)
STATES = ("flow", "level", "pressure", "heat")

INNER = Loop("valve", "flow", gain=0.5, integral_time=0.5)
OUTER = Loop("flow", "level", gain=1.5, integral_time=4, derivative_time=0.3, feedforward={"load": 0.5})
GUARD = Loop("valve", "pressure", gain=2, integral_time=2, name="guard", setpoint=1.25)
HEATER = Loop("steam", "heat", gain=2, integral_time=3)
CASCADE = PID([INNER, OUTER, GUARD, HEATER], H, select={"valve": "low"})


def mpc(**changes):
    usual = {
        "output_weights": {"level": 10.0, "heat": 5.0},
        "move_weights": {"valve": 0.3, "steam": 0.3},
        "output_limits": {"pressure": (0.9, 1.15)},
        "feedforward": ["load"],
        "horizon": 8,
    }
    return MPC(sample_time=H, **usual | changes)


@cache
def plant():
    line = sdc.Plant("line", time_unit="min")
    states = [line.state(name, 1.0, unit="bar" if name == "pressure" else "") for name in STATES]
    inputs = [line.input("valve", bounds=(0.6, 1.4), max_rate=0.4), line.input("steam", bounds=(0, 1.2), unit="t/h")]
    causes = [*states, *inputs, line.disturbance("load", 1.0)]
    for state, row in zip(states, RATES.tolist(), strict=True):
        line.ode(state, sum(weight * (cause - 1) for weight, cause in zip(row, causes, strict=True) if weight))
    return line


def study(controller, level=None, **more):
    """Its load is noisy, and large enough to reach the bounds, the rate and the soft limit."""
    usual = {
        "decisions": {"valve": 1.0, "steam": 1.0},
        "uncertainty": {"load": sdc.Noise(st.norm(1, 0.6), hold=4)},
        "sensors": {"level": sdc.Sensor(st.norm(0, 0.01), **level or {})},
        "setpoints": {"heat": sdc.Signal(lambda time: 1.0 if time < 10 else 1.1)},
        "duration": 40,
    }
    return sdc.Codesign(plant(), controller=controller, costs={}, step=H, **usual | more)


def record_of(study):
    """A result with this study's controller, without the time that an evaluation takes."""
    controller = {"kind": study.controller.kind, "numbers": built(study).law.numbers(), "sample_time": H}
    return changed(evaluated(), {"controller": controller, "units": study._problem.loop.model.units})


def reference(record):
    return c.controllers_of(record, "c")[0]


def compile_c(*arguments):
    done = subprocess.run([COMPILER, *STRICT, *map(str, arguments)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def self_test(path, *flags):
    compile_c("-DSELF_TEST", *flags, path, "-o", path.with_suffix(".exe"))
    return subprocess.run([path.with_suffix(".exe")], capture_output=True, text=True)


class InPython:
    """A standalone controller behind the arrays of the C interface."""

    def __init__(self, controller):
        self.controller = controller

    def step(self, *signals):
        commands, statuses = vectors.step(self.controller, *signals)
        return commands.copy(), statuses


class InC:
    def __init__(self, record, folder, optimise="-O1"):
        (folder / "tuned.c").write_text(c.source(record, c.controllers_of(record, "c")))
        (folder / "sized.c").write_text('#include "tuned.c"\nconst long state_size = sizeof(controller_state);\n')
        compile_c(optimise, "-shared", "-fPIC", folder / "sized.c", "-o", folder / "tuned.so")
        self.library = ctypes.CDLL(str(folder / "tuned.so"))
        known = reference(record)
        count = len(known.inputs)
        kinds = [("f8", len(known.measured)), ("f8", len(setpoints(known))), *[("i4", count), ("f8", count)] * 2]
        self.signals = np.zeros(1, np.dtype([(f"f{i}", kind, (n,)) for i, (kind, n) in enumerate(kinds)], align=True))
        self.state = np.full(ctypes.c_long.in_dll(self.library, "state_size").value // 8, np.nan)
        self.pointers = [ctypes.c_void_p(each.ctypes.data) for each in (self.state, self.signals)]
        self.count = count
        self.restart()

    def restart(self):
        assert self.library.controller_start(*self.pointers, 0) == 0

    def step(self, *signals):
        self.signals[0] = signals
        worst = self.library.controller_step(*self.pointers)
        statuses = self.state[self.count :].view("i4")[: self.count].tolist()
        assert worst == max(statuses)
        return self.state[: self.count].copy(), statuses


@contextmanager
def closed_by(exported, study):
    """Let the study's runs call the exported controller in place of their kernel."""
    law = built(study).law
    known = reference(record_of(study))
    none = np.zeros(len(known.inputs))

    def move(measured, targets, inputs):
        given = dict(zip(known.numbers["outputs"], targets[:, 0], strict=False))
        wanted = [given[each.variable] if each.loop is None else each.value for each in setpoints(known)]
        commands, statuses = exported.step(measured[:, 0], wanted, none, none, none, none)
        assert not any(statuses)
        calls.append(commands)
        return np.repeat(commands[:, None], inputs.shape[1], axis=1)

    def start(*_):
        exported.restart()
        return move

    calls = []
    kernel = type(law).kernel
    del type(law).kernel
    try:
        with mock.patch.object(type(law), "start", start):
            yield
    finally:
        type(law).kernel = kernel
    assert calls


def error_in_closed_loop(exported, study, seed=0):
    """The largest difference from the kernel's inputs, and the kernel's run."""
    ours = study.simulate(seed=seed)
    with closed_by(exported, study):
        theirs = study.simulate(seed=seed)
    return np.abs(ours - theirs)[["valve", "steam"]].to_numpy().max(), ours


def rough_signals(known, seed, samples=120):
    """Noisy signals, with inputs that go in and out of manual, and values of every kind that go bad."""
    rng = np.random.default_rng(seed)
    count = len(known.inputs)
    manual = np.zeros(count, bool)

    def noisy(values, size):
        values = values + size * rng.normal(size=len(values))
        return np.where(rng.random(len(values)) < 0.02, rng.choice([np.nan, np.inf, -3.4e38]), values)

    for _ in range(samples):
        manual = manual ^ (rng.random(count) < np.where(manual, 0.3, 0.1))
        readings = noisy(np.ones(len(known.measured)), 0.1)
        targets = noisy(np.array([each.value for each in setpoints(known)]), 0.02)
        yield readings, targets, rng.random(count) < 0.7, noisy(np.ones(count), 0.1), manual, noisy(np.ones(count), 0.3)
