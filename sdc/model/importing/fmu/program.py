"""An FMU that is loaded into this process, as a `foreign.Program`."""

import ctypes
import hashlib
import itertools
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil
from llvmlite import binding as llvm

from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.importing.fmu import guard, records
from sdc.model.importing.fmu.archive import Archive
from sdc.model.symbolic import foreign

#: Instances for runs: a power of two, and enough for each run of a block to have its own.
LANES = 128
HIGHEST_ORDER = 8
#: Instances are freed once the process has grown by so many bytes, which is looked at after so many calls.
GROWTH, CALLS_PER_LOOK = 2**28, 64
#: Seconds for each of an FMU's variables in one evaluation: in plain code, and in code with events or iterations.
PLAIN, INTRICATE = 3e-9, 4e-8
#: The evaluations that an initialisation is worth.
INITIALISING = 12

REFUSALS = {
    records.TIME_EVENT: (
        "schedules time events, as sample() or a timed source does, and a plant's equations do not change with time. "
        "Export the process alone, with such signals as inputs, and give the study a Signal, Events or a controller."
    ),
    records.REINIT: (
        "changes its states at an event, as reinit() or a dynamic state selection does, which sdc cannot follow. "
        "Write the jump as a fast continuous transition, or fix the states with StateSelect.always, and export it "
        "again."
    ),
    records.MEMORY: (
        "has discrete memory: the same states and inputs give other values after another history, as with hysteresis, "
        "when, pre() or delay(). Move a switch to the study's controller, give backlash and dead time to an input "
        "through inputs=, or write the memory as a continuous state, and export it again. If only a local variable "
        "remembers, list the others in outputs=."
    ),
}


class Group(NamedTuple):
    """Variables that are set or read together, and how many numbers they hold."""

    references: tuple[int, ...]
    numbers: int


@dataclass(frozen=True, eq=False)
class Interface:
    """All that it takes to call an FMU, apart from its archive. `records.FMU` explains most of it."""

    version: int
    identifier: str
    token: str
    single: bool
    start_time: float
    states: int
    indicators: int
    variable_count: int
    inputs: Group
    parameters: Group
    discrete_inputs: Group
    outputs: Group
    starts: Array
    sizes: Array
    lower: Array
    upper: Array
    floors: Array
    pattern: Array
    remembers: bool
    resets: bool
    completes: bool

    @property
    def settings(self) -> int:
        return self.parameters.numbers + self.discrete_inputs.numbers


class _Library:
    """A binary and its instances. All plants from one FMU share them, since it may allow only one."""

    def __init__(self, archive: Archive, interface: Interface) -> None:
        self.functions = _load_functions(archive, interface)
        self.instances = np.zeros(LANES + 1, records.INSTANCE)
        self._memory: dict[str, Array] = {
            "settings": np.zeros((len(self.instances), interface.settings + 1)),
            "last": np.zeros((len(self.instances), interface.pattern.shape[1])),
            "signs": np.zeros((len(self.instances), interface.indicators + 1), np.int32),
            "changes": np.zeros((len(self.instances), interface.indicators + 1), np.int32),
        }
        for name, rows in self._memory.items():
            self.instances[name] = [row.ctypes.data for row in rows]
        #: The size of the process when they were last freed, and whether a block of runs is under way.
        self.baseline = _process_size()
        self.running = False
        resources = archive.folder / "resources"
        location = resources.as_uri() if interface.version == 2 else f"{resources}{os.sep}"
        texts = {"name": b"sdc", "token": interface.token.encode(), "resources": os.fsencode(location)}
        self.texts = {name: np.frombuffer(text + b"\0", np.uint8) for name, text in texts.items()}


_LIBRARIES: dict[str, _Library] = {}
_PROGRAMS: dict[str, "FmuProgram"] = {}


class FmuProgram:
    """`record` is the driver's view of it."""

    def __init__(self, archive: Archive, interface: Interface) -> None:
        self.archive = archive
        self.interface = interface
        self.name = _name(archive, interface)
        self.states = interface.states
        self.pattern = interface.pattern
        self.seconds = _seconds(interface)
        self.symbols = guard.ENTRY, f"sdc_{self.name}"
        if archive.digest not in _LIBRARIES:
            _LIBRARIES[archive.digest] = _Library(archive, interface)
        self.library = _LIBRARIES[archive.digest]
        self._guard = guard.guard()
        self._memory = _allocate(interface) | self.library.texts
        self._records = np.zeros(1, records.FMU)
        self.record = self._records[0]
        self._fill_record()

    def __reduce__(self) -> tuple[Any, ...]:
        return program, (self.archive, self.interface)

    def bind(self, order: int, arguments: Array, results: Array, key: int = 0) -> Callable[[], None]:
        """The caller must keep both arrays alive."""
        if order > HIGHEST_ORDER:
            raise InputError(f"An FMU is differentiated by finite differences, which do not reach order {order}.")
        wanted = foreign.RATES + foreign.OUTPUTS
        given = (self._records.ctypes.data, order, wanted, arguments.ctypes.data, results.ctypes.data, 1, 1, key)
        enter = partial(self._guard.entry, *map(ctypes.c_int64, given))
        calls = itertools.count(1)

        def evaluate() -> None:
            if not key and next(calls) % CALLS_PER_LOOK == 0:
                self._limit_memory()
            enter()

        return evaluate

    def free_instances(self) -> None:
        """All are freed together, since freeing one of OpenModelica's takes memory from the others."""
        for place in range(len(self.library.instances)) if self.record["lanes"] else ():
            instance = self.library.instances[place:].ctypes.data
            self._guard.entry(self._records.ctypes.data, records.FREE, 0, 0, 0, 0, 0, instance)
        self.library.baseline = _process_size()

    def restart(self) -> None:
        status = self.library.instances["status"]
        status[status == records.READY] = records.STALE
        for count in ("events", "errors", "crashes", "refusal"):
            self.record[count] = 0
        self._guard.forget()
        self._limit_memory()
        self.library.running = True

    def check(self) -> None:
        self.library.running = False
        if self.record["refusal"]:
            raise self.refusal(self.record["refusal"])

    def trouble(self) -> foreign.Trouble:
        return foreign.Trouble(bool(self.record["errors"]), bool(self.record["crashes"]), self._guard.words())

    def refusal(self, kind: int) -> InputError:
        return InputError(f"{self.archive.label} {REFUSALS[kind]}")

    def _limit_memory(self) -> None:
        """OpenModelica gathers memory with each reset, until an instance is freed. No run may notice that."""
        in_use = self.library.running and (self.library.instances["status"][1:] == records.READY).any()
        if not in_use and _process_size() > self.library.baseline + GROWTH:
            self.free_instances()

    def _fill_record(self) -> None:
        interface = self.interface
        values: dict[str, Any] = dict(self.library.functions)
        for name in ("version", "states", "settings", "indicators", "remembers", "resets", "start_time"):
            values[name] = getattr(interface, name)
        values["time"] = interface.start_time
        values["rows"], values["columns"] = interface.pattern.shape
        values["instances"] = self.library.instances.ctypes.data
        values["lanes"] = 0 if interface.single else LANES
        values["checks"] = True
        values["completes"] = interface.completes and bool(values["complete_step"])
        values["callbacks"] = self._guard.callbacks[interface.version]
        for name, array in self._memory.items():
            values[name] = array.ctypes.data
        for name in records.GROUPS:
            group = getattr(interface, name)
            values[name] = (values[name], len(group.references), group.numbers)
        for name, value in values.items():
            self.record[name] = value


def program(archive: Archive, interface: Interface) -> FmuProgram:
    """The one that this process has for them, which it keeps to its end."""
    name = _name(archive, interface)
    with foreign.LOCK:
        if name not in _PROGRAMS:
            _PROGRAMS[name] = FmuProgram(archive, interface)
            llvm.add_symbol(_PROGRAMS[name].symbols[1], _PROGRAMS[name]._records.ctypes.data)
    return _PROGRAMS[name]


def _process_size() -> int:
    return int(psutil.Process().memory_info().rss)


def _name(archive: Archive, interface: Interface) -> str:
    """All else in an interface follows from the archive and the outputs."""
    return "fmu_" + hashlib.sha256(repr((archive.digest, tuple(interface.outputs))).encode()).hexdigest()[:24]


def _seconds(interface: Interface) -> tuple[float, float]:
    within_run = interface.variable_count * (INTRICATE if interface.remembers else PLAIN)
    alone = foreign.CALLING + within_run * (INITIALISING if interface.remembers else 1)
    return (alone if interface.single and interface.remembers else within_run), alone


def _allocate(interface: Interface) -> dict[str, Array]:
    """The arrays whose addresses the driver has."""
    rows, columns = interface.pattern.shape
    lengths = {"point": (HIGHEST_ORDER + 1) * columns, "moved": columns, "steps": HIGHEST_ORDER, "flags": 4}
    lengths |= {"values": rows, "above": rows, "below": rows, "onward": rows, "back": rows}
    lengths |= {"slopes": rows, "coarse": rows, "fine": rows}
    lengths |= {"levels": interface.indicators, "found": interface.states, "before": interface.states}
    memory = {name: np.zeros(length + 1) for name, length in lengths.items()}
    for name in ("starts", "sizes", "lower", "upper", "floors"):
        memory[name] = np.array(getattr(interface, name), float)
    for name in records.GROUPS:
        memory[name] = np.array(getattr(interface, name).references, np.uint32)
    return memory


def _load_functions(archive: Archive, interface: Interface) -> dict[str, int]:
    """Loading the binary runs its code for the first time."""
    file = archive.library(interface.identifier)
    try:
        library = ctypes.CDLL(str(file))
    except OSError as error:
        cause = str(error).replace(f"{file}: ", "")
        raise InputError(
            f"The binary of {archive.label} cannot be loaded: {cause}. Install the libraries or the simulator that it "
            "needs, or export it again on this machine with its runtime included."
        ) from None
    optional = {"reset", "complete_step"}
    if not interface.indicators:
        optional |= {"enter_event", "get_indicators"}
    if not interface.states:
        optional |= {"set_states", "get_states", "get_derivatives"}
    functions = {}
    for ours, names in records.FUNCTIONS.items():
        theirs = names[interface.version - 2]
        function = getattr(library, f"fmi{interface.version}{theirs}", None)
        if function is None and theirs and ours not in optional:
            raise InputError(
                f"The binary of {archive.label} lacks the function fmi{interface.version}{theirs}. "
                "Export it again for Model Exchange."
            )
        functions[ours] = guard.address(function)
    return functions
