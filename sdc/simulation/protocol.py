"""What a controller must offer. MPC and PI stand behind this, and so can a user's own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model
from sdc.simulation.scenario import Scenario
from sdc.simulation.transit import Transit

#: move(measured, setpoints, inputs) -> new inputs. Each has a row for each name and a column for each run, in
#: engineering units. `measured` holds outputs, sensors and feed-forward in that order; `inputs` are those last
#: commanded, after the loop has held them to the point's rates and bounds. NaN marks a move that was not computed.
Move = Callable[[Array, Array, Array], Array]


class LongLine(NamedTuple):
    """A filter that stands for so many `samples` of a delay line, between the states `source` and `target`."""

    source: int
    target: int
    samples: int


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """One candidate's steady state, and its linear model at the controller's sample time.

    In deviations, s⁺ = A s + B u + Bd d + Bw w, and at a sample, before the move, every variable of the plant is
    C s + Dd d + Dw w. u are the controller's inputs, d its feed-forward disturbances, and w the other uncertain
    variables. The state s starts with `states` entries for the plant and its sensors' lags. Then come the inputs last
    applied, any older inputs that a dead time still holds, and the past values that the sensors still hold.

    A controller that states its `periods` predicts nothing with this model, and gets a smaller one. That leaves slow
    signals to `transits`, and has a filter in place of most states of a long dead time. One that
    `queues_readings` has only its slow, late sensors there, and their rows are on s alone.

    Later releases keep `rows`, the fields before `_`, and `loads`, `Bw` and `Dw`. The rest serve the bundled
    controllers, and may change.
    """

    index: Mapping[str, int]
    steady: Array
    #: Each variable's nominal size, which is never zero.
    scale: Array
    states: int
    #: The sizes of the plant's continuous eigenvalues, per time unit.
    rates: Array
    sample_time: float
    A: Array
    B: Array
    Bd: Array
    C: Array
    Dd: Array
    #: The inputs' bounds, and the most that they may move in one sample, at the design's nominal parameters.
    lower: Array
    upper: Array
    max_move: Array
    #: The inputs' delays, in the plant's time unit.
    delays: Array
    _: KW_ONLY
    #: The number of past inputs in s, and the nominal size of each entry of s.
    past_inputs: int
    state_scale: Array
    #: The largest real part of the plant's continuous eigenvalues, and its longest dead time.
    growth: float
    dead_time: float
    #: The names of w.
    loads: Sequence[str]
    Bw: Array
    Dw: Array
    #: For a sensor with a lag, dead time or interval, its reading on [s, d, w] at each sample of its cycle, or NaN
    #: where it has no fresh one.
    sensed: Mapping[str, Array]
    scenario: Scenario
    #: Whether the plant has a mode with a resonance peak, which is one damped by less than 1 / √2.
    resonant: bool = False
    #: The slow sensors and inputs. A, B and `sensed` leave out their waits of whole samples, and their holds.
    transits: Mapping[str, Transit] = field(default_factory=dict)
    long_lines: Sequence[LongLine] = ()
    #: For a law that predicts with the plant's own equations: those, and the time constant of each lag by its
    #: variable's row. A register keeps a row's past values, as they were so many steps into their samples. It is
    #: {(row, steps): length}, where the lags' rows follow the variables'.
    model: Model | None = None
    lags: Mapping[int, float] = field(default_factory=dict)
    registers: Mapping[tuple[int, int], int] = field(default_factory=dict)
    #: The states that the runs start away from `steady`, and the variables in whose dead zones the plant rests.
    start: Mapping[str, float] = field(default_factory=dict)
    dead_zones: Sequence[str] = ()

    def rows(self, names: Sequence[str]) -> list[int]:
        """The positions of these variables in `steady`, `scale`, `C` and `Dd`."""
        return [self.index[name] for name in names]

    def readings(self, names: Sequence[str]) -> Array:
        """What these variables' sensors show at the first sample, apart from noise, as rows on [s, d, w]."""
        return self.cycle(names)[0][0]

    def readings_of_state(self, names: Sequence[str]) -> Array:
        """The same on s alone."""
        return self.readings(names)[:, : len(self.A)] if self.sensed else self.C[self.rows(names)]

    def cycle(self, names: Sequence[str]) -> tuple[Array, Array]:
        """The same as [sample, name, column], over the samples after which all sensors' intervals repeat.

        Also whether each reading is fresh, as [sample, name]. One that is only being held has a row of zeros.
        """
        rows = np.concatenate([self.C, self.Dd, self.Dw], axis=1)[None, self.rows(names)]
        if not self.sensed:
            return rows, np.ones(rows.shape[:2], bool)
        rows = rows.repeat(math.lcm(*map(len, self.sensed.values())), axis=0)
        for i, name in enumerate(names):
            if name in self.sensed:
                rows[:, i] = np.resize(self.sensed[name], rows[:, i].shape)
        fresh = ~np.isnan(rows).all(axis=2)
        return np.where(fresh[:, :, None], rows, 0.0), fresh

    def held(self) -> Array:
        """The past inputs in s, for each input, once that has been constant for longer than its delay."""
        past = slice(self.states, self.states + self.past_inputs)
        return np.linalg.solve(np.eye(self.past_inputs) - self.A[past, past], self.B[past])

    def integrates(self) -> bool:
        """Whether the plant has a mode that neither grows nor dies out."""
        return bool(self.rates.min() * self.sample_time < 1e-8)


class Feedback(NamedTuple):
    """A law without its limits, in deviations: c⁺ = A c + B y and u = C c + D y, for y the outputs and sensors.

    `integrating` lists the inputs that move until the outputs listed in `regulated` have no error left. Each of
    them that is spare makes a neutral mode. A law that counts its `neutral` modes itself gives their number.
    A law that changes over a cycle gives its matrices a first axis. That is for the samples of the cycle, unless
    `phases` has the position along it for each sample. It may give the samples from one move of each input to the
    next as `periods`. They can be longer than the controller's, which count the loops that stand by too.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    integrating: Sequence[int] = ()
    regulated: Sequence[int] = ()
    neutral: int | None = None
    phases: Array | None = None
    periods: Sequence[int] = ()


#: What a law that iterates counts in each run: its solves, their iterations, and those that end badly.
SOLVES = "solves", "iterations", "unconverged", "failed"


class Iterating(NamedTuple):
    """What the loop must know of a kernel that solves for each move by iterations.

    counts: the rows of memory that count the SOLVES.
    states: the first so many rows of memory are the law's states. A settled start solves for those alone.
    resting: gives constants under which a move depends on no other row, and is solved for to round-off.
    evaluations, products: the usual work of a move, in evaluations of the plant's equations and in multiply-adds.
    """

    counts: slice
    states: int
    resting: Callable[[], Array]
    evaluations: float
    products: float


class Kernel(NamedTuple):
    """A law as a Numba function with the signature `loop.MOVE`, its constants, and the rows of memory it needs."""

    function: Any
    constants: Array
    memory: int
    iterating: Iterating | None = None


class Law(Protocol):
    """A controller tuned for one candidate.

    Three more methods are optional: `feedback()` returns the fields of Feedback, for the stability test;
    `kernel()` returns a Kernel, for speed; `numbers()` returns plain data, to be stored with the result. Any `notes`
    are sentences for the result's own. A law with selectors gives as `overrides()` the Feedback under each loop that
    is passed over, by its name. Its `setpoints` are the values for a controller's `own_setpoints`.

    Where the controller `iterates`, the Move has the attribute `counts`, as [SOLVES, run].
    """

    def start(self, runs: int) -> Move:
        """Begin `runs` runs at the steady state."""


@runtime_checkable
class Controller(Protocol):
    """A kind of controller with its settings, some of which may be decisions."""

    @property
    def sample_time(self) -> float: ...

    @property
    def inputs(self) -> Sequence[str]:
        """The inputs that it moves."""

    @property
    def outputs(self) -> Sequence[str]:
        """The variables that it holds at their set points."""

    @property
    def tuning(self) -> Mapping[str, Any]:
        """Its decisions by name, each a Range, Integer, Choice or number."""

    def design(self, point: OperatingPoint, tuning: Mapping[str, float]) -> Law:
        """Build the law, or raise SolverError to fail this candidate."""


def listed(controller: Controller, what: str) -> tuple[str, ...]:
    """A controller's optional names: "sensors" and "feedforward" it measures, "limited" it only predicts."""
    return tuple(getattr(controller, what, ()))


def targeted(controller: Controller) -> tuple[str, ...]:
    """The variables with a set point. Its move writes those of the "cascaded" ones, which lead its sensors."""
    return (*controller.outputs, *listed(controller, "cascaded"))


def periods(controller: Controller) -> Mapping[str, int] | None:
    """The samples from one use to the next, for any variable that it reads or moves less often than at each sample.

    None for a controller that does not say, and may need every past value in its operating point's model. One
    that was written for an earlier release may use this name, or `cycle`, for something of its own.
    """
    stated = getattr(controller, "periods", None)
    return stated if isinstance(stated, Mapping) else None


def queues_readings(controller: Controller) -> bool:
    """Whether a controller that predicts keeps track of the readings in its operating point's `transits` itself."""
    return getattr(controller, "_queues_readings", False)


def iterates(controller: Controller) -> bool:
    """Whether it finds each move by iterations that may fail, and counts its SOLVES."""
    return getattr(controller, "_iterates", False)


def cycle(controller: Controller) -> int:
    """The samples after which all of its loops are due together again."""
    return 1 if periods(controller) is None else getattr(controller, "cycle", 1)


def overrides(law: Law) -> dict[str, Feedback]:
    """The linear law under each loop that a selector passes over at the steady state."""
    method = getattr(law, "overrides", None)
    return method() if callable(method) else {}


def measured(controller: Controller) -> tuple[str, ...]:
    return (*controller.outputs, *listed(controller, "sensors"), *listed(controller, "feedforward"))
