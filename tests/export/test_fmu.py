"""The exported FMU, as FMPy validates and runs it."""

import sys
import zipfile

import numpy as np
import pytest

import sdc
from sdc.reports.export import compiling
from tests.export import rig
from tests.export.rig import H
from tests.export.test_c import NASTY
from tests.reports.stored import changed, evaluated, invoke, store
from tests.storage.test_samples import RESULTS, name

fmpy = pytest.importorskip("fmpy")
validate_fmu = pytest.importorskip("fmpy.validation").validate_fmu
pytestmark = pytest.mark.filterwarnings("ignore:The FMU counts time")


@pytest.fixture(autouse=True)
def no_zig(monkeypatch):
    monkeypatch.setattr(compiling, "_zig", lambda: None)


class Instance:
    def __init__(self, path, start=0.0, **parameters):
        self.description = fmpy.read_model_description(path)
        self.variables = {each.name: each for each in self.description.modelVariables}
        if not (folder := path.with_suffix("")).exists():
            fmpy.extract(path, folder)
        self.fmu = fmpy.instantiate_fmu(str(folder), self.description)
        self.begin(start, **parameters)

    def begin(self, start=0.0, **parameters):
        self.time = start
        self.fmu.setupExperiment(startTime=start)
        self.set(parameters)
        self.fmu.enterInitializationMode()
        self.fmu.exitInitializationMode()

    def set(self, values):
        for key, value in values.items():
            getattr(self.fmu, f"set{self.variables[key].type}")([self.variables[key].valueReference], [value])

    def __getitem__(self, key):
        return getattr(self.fmu, f"get{self.variables[key].type}")([self.variables[key].valueReference])[0]

    def advance(self, step, values=None):
        self.set(values or {})
        self.fmu.doStep(self.time, step)
        self.time += step
        return self["valve"]


class ByName:
    """An instance behind the arrays of the C interface."""

    def __init__(self, instance, readings, targets):
        self.instance, self.names = instance, [*readings, *(f"{each}.setpoint" for each in targets)]

    def restart(self):
        self.instance.fmu.reset()
        self.instance.begin()

    def step(self, readings, targets, *_):
        self.instance.advance(H, dict(zip(self.names, [*readings, *targets], strict=True)))
        return np.array([self.instance["valve"], self.instance["steam"]]), [self.instance["status"]]


@pytest.fixture(scope="module")
def tank(tmp_path_factory):
    return evaluated().export(tmp_path_factory.mktemp("fmu") / "tank.fmu")


@pytest.mark.slow_variants
@rig.needs_compiler
@pytest.mark.parametrize(
    ("controller", "targets"), [(rig.CASCADE, ["level", "heat", "pressure"]), (rig.mpc(), ["level", "heat"])]
)
def test_closing_the_loop_with_it_reproduces_simulate(controller, targets, tmp_path):
    study = rig.study(controller)
    record = rig.record_of(study)
    path = record.export(tmp_path / "2 loops.fmu")
    assert validate_fmu(str(path)) == []
    instance = Instance(path)
    assert instance.variables["steam"].unit == instance.variables["steam.readback"].unit == "t/h"
    assert rig.error_in_closed_loop(ByName(instance, rig.reference(record).measured, targets), study)[0] < 1e-10


@pytest.mark.slow
@rig.needs_compiler
def test_it_samples_at_its_own_rate_whatever_the_step_and_the_clock(tank, capfd):
    low = {"level": 0.99}
    exact, fine, uneven = Instance(tank), Instance(tank, start=1e4), Instance(tank)
    expected = [exact.advance(0.5, low) for _ in range(30)]
    assert len(set(expected)) == 30 and exact.description.defaultExperiment.stepSize == "0.5"
    assert [fine.advance(0.1, low) for _ in range(150)] == np.repeat(expected, 5).tolist()
    assert [uneven.advance(0.3, low) for _ in range(5)] == [expected[k] for k in (0, 1, 1, 2, 2)]
    seconds = Instance(tank, sample_time=1800)
    assert [seconds.advance(1800, low) for _ in range(30)] == expected
    assert "several samples" not in capfd.readouterr().out
    assert Instance(tank).advance(2, low) == expected[3]
    assert "several samples" in capfd.readouterr().out


@rig.needs_compiler
def test_it_is_reset_and_rolled_back(tank):
    instance = Instance(tank)
    first = instance.advance(0.5, {"level": 0.99})
    saved = instance.fmu.getFMUstate()
    second = instance.advance(0.5)
    instance.fmu.setFMUstate(saved)
    instance.fmu.freeFMUstate(saved)
    instance.time = 0.5
    assert instance.advance(0.5) == second != first
    instance.fmu.reset()
    instance.begin()
    assert (instance["level"], instance.advance(0.5, {"level": 0.99})) == (pytest.approx(1), first)
    for values in ({"valve": 1}, {"sample_time": 1}):
        with pytest.raises(Exception, match="fmi2SetReal"):
            instance.set(values)


@rig.needs_compiler
def test_it_has_the_modes(tank):
    instance = Instance(tank)
    assert instance.advance(0.5, {"valve.manual": True, "valve.manual_value": 0.3, "level": 1.2}) == 0.3
    assert instance["valve.status"] == 1
    back = {"valve.manual": False, "valve.use_readback": True, "valve.readback": 0.31}
    assert (instance.advance(0.5, back), instance["status"]) == (0.31, 0)
    assert (instance.advance(0.5, {"level": np.nan}), instance["status"]) == (0.31, 3)


@rig.needs_compiler
def test_the_manual_switch_alone_leaves_the_input_where_it_is(tank):
    instance = Instance(tank)
    last = instance.advance(0.5, {"level": 1.2})
    assert instance.advance(0.5, {"valve.manual": True}) == last != 0.5
    assert instance["valve.manual_value"] == float(instance.variables["valve.manual_value"].start)


@pytest.mark.slow
@rig.needs_compiler
def test_its_sources_compile_without_a_warning(tank, tmp_path):
    fmpy.extract(tank, tmp_path)
    rig.compile_c("-O2", "-DFMI2_FUNCTION_PREFIX=tank_", "-c", tmp_path / "sources/tank_fmu.c", "-o", tmp_path / "o")
    assert b"tank_fmi2DoStep" in (tmp_path / "o").read_bytes()


@rig.needs_compiler
@pytest.mark.slow
def test_a_parameter_picks_the_case(tmp_path):
    from tests.reports import test_cases

    path = test_cases.evaluated().export(tmp_path / "cases.fmu")
    assert validate_fmu(str(path)) == []
    assert Instance(path)["level.setpoint"] == 1
    turndown = Instance(path, case=0)
    steady = test_cases.evaluated().details["cases"]["turndown"]["nominal"]["valve"]
    assert (turndown["level.setpoint"], turndown.advance(0.5)) == pytest.approx((0.8, steady))
    assert Instance(path, **{"level.setpoint": 0.9, "case": 0})["level.setpoint"] == 0.9
    with pytest.raises(Exception, match="fmi2SetInteger"):
        Instance(path, case=3)


@rig.needs_compiler
@pytest.mark.slow
@pytest.mark.parametrize("stored", [each for each in RESULTS if each.name in ("codesign", "mpc", "pid")], ids=name)
def test_a_stored_result_is_simulated(stored, tmp_path):
    path = str(sdc.load(stored).export(tmp_path / "tuned.fmu"))
    assert validate_fmu(path) == []
    assert fmpy.simulate_fmu(path, start_values={"level": 1.2}, output_interval=0.5)["valve"][-1] > 0.51


@pytest.mark.slow_variants
@pytest.mark.filterwarnings("ignore:No C compiler")
@pytest.mark.parametrize("level", [NASTY, "valve.manual", "time"])
def test_the_plants_names_stay_data_and_go_before_ours(level, tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "compiler", lambda: None)
    result = changed(evaluated(level=level), {"units": {level: NASTY}}, study=NASTY)
    path = result.export(tmp_path / "tuned.fmu")
    assert validate_fmu(str(path)) == []
    first, *others = fmpy.read_model_description(path).modelVariables
    assert first.name == level or "é <&>%s" in first.name
    assert level == NASTY or f"{level}_" in [each.name for each in others]


@pytest.mark.parametrize(("compiler", "said"), [("", "no C compiler was found"), ("no-such-cc", "no-such-cc failed")])
def test_without_a_compiler_or_fmpy_it_holds_its_sources_and_says_so(compiler, said, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    folder = store(evaluated(), tmp_path / "result")
    done = invoke("export", folder, "--format", "fmu")
    assert done.exit_code == 0 and said in done.stderr and "sample_time to 1800" in done.stderr
    with zipfile.ZipFile(folder / "controller.fmu") as file:
        assert file.namelist() == ["modelDescription.xml", "sources/controller_fmu.c", "sources/controller.c"]
