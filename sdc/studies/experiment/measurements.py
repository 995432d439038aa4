"""An experiment that could be run: its plant, settings, sensors and price."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sdc import checks, sizes
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model import dead_time, sizing
from sdc.model.equations import Model
from sdc.model.plant import Plant, freeze
from sdc.model.steady.system import SteadyStateSystem
from sdc.optimize.decisions import Decision, Free, checked, extremes
from sdc.optimize.space import Design, Space, plant_decisions
from sdc.studies.arguments import checked_sensors
from sdc.studies.objective import Pricing, Values
from sdc.uncertainty.distributions import Joint


@dataclass(frozen=True, eq=False)
class Experiment:
    """What can be set in an experiment, what is measured, when and how well.

    plant: the apparatus. It shares parameters with the process by name.
    settings: {name: Range, Integer, Choice or a fixed value}. With `times`, a state's setting is its initial value, a
        state without one starts at its guess, and inputs are held. Without `times` they fix a steady state.
    sensors: {variable that is read: frozen SciPy distribution of a reading's error, in its unit}. For a hard bound of
        ±0.05 write `scipy.stats.uniform(-0.05, 0.1)`. Errors are independent.
    times: when every sensor is read, in the plant's time unit. A Range in the list is the decision `time.N`,
        counting from 1. Without it the steady state is measured once.
    trials: how many times the experiment is run. With several, each free setting is chosen anew, as `NAME.N`.
    price: of one trial, in the money of the process's costs. A number, or a function of its settings and times.

    >>> import scipy.stats, sdc
    >>> flask = sdc.Plant("flask", time_unit="min")
    >>> amount = flask.state("amount")
    >>> flask.ode(amount, -flask.parameter("k", 0.5) * amount)
    >>> decay = Experiment(
    ...     flask,
    ...     settings={"amount": sdc.Range(0, 5)},
    ...     sensors={"amount": scipy.stats.norm(0, 0.05)},
    ...     times=[1, sdc.Range(2, 10)],
    ...     price=lambda v: 20 + 3 * v["amount"],
    ... )
    """

    plant: Plant
    _: KW_ONLY
    settings: Mapping[str, Decision]
    sensors: Mapping[str, Any]
    times: Sequence[Decision] | None = None
    trials: int = 1
    price: float | Callable[[Any], float] = 0.0

    def __post_init__(self) -> None:
        model = freeze(self.plant)
        sizing.refuse_bounds(model, "An Experiment")
        checks.set_fields(
            self,
            settings=plant_decisions(model, self.settings, "settings="),
            sensors=checked_sensors(self.sensors, model),
        )
        checks.set_counts(self, trials=1)
        if not self.sensors:
            raise InputError("sensors= is empty. Name a variable and its error: {'level': scipy.stats.norm(0, 0.05)}.")
        if not callable(self.price) and checks.number(self.price, "price=") < 0:
            raise InputError(f"price= must be zero or more, not {self.price!r}.")
        if self.times is not None:
            dead_time.refuse(model, "An experiment with times=")
            checks.set_fields(self, times=_times(self.times, model, self.settings))
            sizes.STATES.check(len(model.names("state")), f"The number of states of the plant {model.name!r}")
        else:
            _check_steady(model, self.settings)
        count = self.trials * len(self.times or [0]) * len(self.sensors)
        sizes.MEASUREMENTS.check(count, "The number of measurements, trials= by times= by sensors=,")


class ExperimentSpec:
    """An experiment as a study sees it. Measured values are ordered by trial, then by time, then by variable."""

    def __init__(self, experiment: Experiment) -> None:
        self.model = freeze(experiment.plant)
        self.sensors = experiment.sensors
        self.settings, self.measured = tuple(experiment.settings), tuple(experiment.sensors)
        self.times = tuple(f"time.{number}" for number in range(1, len(experiment.times or ()) + 1))
        rounds = range(max(len(self.times), 1) * experiment.trials)
        names = tuple(f"{number:06} {name}" for number in rounds for name in self.measured)
        #: The error of each measured value, with its mean, its standard deviation and rows of its two ends.
        self.noise = Joint(names, tuple(experiment.sensors.values()) * len(rounds), np.eye(len(names)))
        self.offsets, self.stds, self.supports = self.noise.mean, self.noise.stds, self.noise.support
        price = experiment.price
        self._pricing = Pricing({"price of the experiment": price if callable(price) else lambda _: price}, 1.0)
        times = dict(zip(self.times, experiment.times or (), strict=True))
        self._fixed_times = {name: time for name, time in times.items() if not isinstance(time, Free)}
        one = dict(experiment.settings) | {name: time for name, time in times.items() if isinstance(time, Free)}
        #: For each trial, the decision behind each setting and free time.
        self._trials = [
            {name: f"{name}.{trial}" if experiment.trials > 1 and isinstance(one[name], Free) else name for name in one}
            for trial in range(1, experiment.trials + 1)
        ]
        self.space = Space({decision: one[name] for names in self._trials for name, decision in names.items()})

    @property
    def units(self) -> dict[str, str]:
        """The unit of each decision that has one."""
        units = self.model.units | dict.fromkeys(self.times, self.model.time_unit)
        return {own: units[name] for names in self._trials for name, own in names.items() if units.get(name)}

    def conditions(self, design: Design) -> Array:
        """A row for each trial: its settings as numbers, then its times in order."""
        rows = []
        for names in self._trials:
            times = sorted((design[names[name]] if name in names else self._fixed_times[name]) for name in self.times)
            if times and float(times[0]) < 0:
                raise InputError(f"A time cannot be {times[0]:g}: the experiment starts at 0.")
            rows.append([self.model.variable(name).number(design[names[name]]) for name in self.settings] + times)
        return np.array(rows, float)

    def price(self, design: Design) -> float:
        """What all trials cost."""
        trials = [Values(self._fixed_times | {n: design[own] for n, own in names.items()}) for names in self._trials]
        return sum(amount for trial in trials for amount in self._pricing.amounts(trial).values())


def _check_steady(model: Model, settings: Mapping[str, Decision]) -> None:
    try:
        SteadyStateSystem(model, settings)
    except InputError as error:
        if not model.names("state"):
            raise
        raise InputError(
            f"Without times=, an experiment reads a steady state, and these settings give {model.name!r} none. To "
            f"follow it in time, add times=[...]; a state's setting is then its initial value. Otherwise: {error}"
        ) from None


def _times(times: Any, model: Model, settings: Mapping[str, Decision]) -> tuple[Decision, ...]:
    entries = tuple(checked(time, f"time.{n}") for n, time in enumerate(checks.sequence(times, "times="), 1))
    if not entries or any(checks.number(end, "Each of times=") < 0 for time in entries for end in extremes(time)):
        raise InputError(f"times= needs at least one time and none below 0, not {times!r}. Omit it for a steady state.")
    if not model.names("state"):
        raise InputError(f"The plant {model.name!r} has no states, so nothing changes in time. Remove times=.")
    for name in settings:
        model.variable(name, "settings= of an experiment with times=", ("state", "input", "disturbance", "parameter"))
        if name.startswith("time."):
            raise InputError(f"The setting {name!r} has a name that is kept for times=. Rename it in the plant.")
    if unset := [name for name in model.names("input") if name not in settings]:
        raise InputError(f"The input {unset[0]!r} has no value during the experiment. Add it to settings=.")
    return entries
