"""All that happens to a plant from outside, drawn for numbered runs."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from sdc import checks, sizes
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model
from sdc.simulation import variation
from sdc.simulation.sensors import Sensor, error_of, in_steps
from sdc.simulation.workspace import BLOCK
from sdc.uncertainty import distributions
from sdc.uncertainty.signals import Noise, Signal, Trajectory
from sdc.uncertainty.streams import stream

RECORD_RUNS = 32  # from which the variance and correlation time of Records are estimated

#: Trajectories are keyed by ("value" | "setpoint" | "noise", a variable's name).
Trajectories = dict[tuple[str, str], Trajectory]


class Scenario:
    """Run n of one seed and purpose meets the same values in every study that has these sources.

    Each source has its own random stream for each block of runs, so neither the other sources, the number of
    runs nor the workers change what it draws.
    """

    def __init__(
        self,
        model: Model,
        uncertainty: Mapping[Any, Any],
        setpoints: Mapping[str, Any],
        sensors: Mapping[str, Sensor],
        step: float,
        steps: int,
    ) -> None:
        self.step, self.steps, self.time_unit = step, steps, model.time_unit
        self.sensors = dict(sensors)
        self.names: list[str] = []
        self.records: list[tuple[Any, list[str]]] = []
        self._known: Trajectories = {}
        self._noises: dict[tuple[str, str], Noise] = {}
        self._constants: list[distributions.Joint] = []
        for key, source in uncertainty.items():
            names = list(key) if isinstance(key, tuple) else [key]
            for name in names:
                if model.variable(name, "uncertainty=", ("disturbance", "parameter", "input")).options:
                    raise InputError(f"{name!r} is a choice among named options, so it cannot be uncertain.")
                if name in self.names:
                    raise InputError(f"{name!r} appears twice in uncertainty=. Keep one.")
                self.names.append(name)
            if isinstance(source, Mapping) and hasattr(source, "draw"):
                self._add_records(source, names)
            elif isinstance(source, Noise | Signal) and len(names) == 1:
                self._add_trajectory(("value", names[0]), source)
            elif isinstance(source, int | float) or (callable(source) and not hasattr(source, "rvs")):
                raise InputError(
                    f"The uncertainty of {key!r} must be a frozen SciPy distribution, Noise, Signal or Records. "
                    "Fix a number in decisions=, and wrap a function of time in sdc.Signal."
                )
            else:
                self._constants.append(distributions.joint({key: source}))
        for name, source in setpoints.items():
            if not isinstance(source, Signal | Noise):
                raise InputError(
                    f"The set point of {name!r} must be sdc.Signal(function_of_time). Fix a constant in decisions=."
                )
            self._add_trajectory(("setpoint", name), source)
        for name, sensor in sensors.items():
            in_steps(sensor, step, name)
            if error := error_of(sensor):
                self._add_trajectory(("noise", name), error)
        self._count(sum(each.values.shape[1] for each in self._block(0, "check", 0, 1).values()))

    def draw(self, seed: int, purpose: str, runs: Sequence[int]) -> Trajectories:
        """The trajectories of up to a block of runs, by their numbers."""
        blocks, places = np.divmod(np.asarray(runs), BLOCK)
        trajectories = dict(self._known)
        if np.array_equal(places, range(BLOCK)) and not np.ptp(blocks):  # a whole block needs no copy
            return trajectories | self._block(seed, purpose, int(blocks[0]), BLOCK)
        for number in np.unique(blocks).tolist():  # one at a time, since scattered runs may touch a hundred
            wanted = blocks == number
            for key, (hold, values) in self._block(seed, purpose, number, BLOCK).items():
                if key not in trajectories:
                    trajectories[key] = Trajectory(hold, np.empty((len(runs), values.shape[1])))
                trajectories[key].values[wanted] = values[places[wanted]]
        return trajectories

    @property
    def dimension(self) -> int:
        """The number of independent standard normal scores that one run is a function of."""
        return len(self.constants) + sum(count for _, count in self.noises)

    @property
    def noises(self) -> list[tuple[Noise, int]]:
        """Each Noise with its number of draws in a run, in the order of their keys."""
        return [(noise, self._draws(noise)) for _, noise in sorted(self._noises.items())]

    def from_normals(self, scores: Array) -> Trajectories:
        """The runs that such scores stand for, as [run, dimension]. The values drawn once a run come first.

        Standard normal scores give the same distribution as `draw`. The order of declaration does not matter.
        """
        if self.records:
            raise InputError("Runs that draw on Records are no function of normal scores. Describe the load by Noise.")
        trajectories = dict(self._known)
        first = 0
        for group in sorted(self._constants, key=lambda group: group.names):
            points = ndtr(scores[:, first : first + len(group.names)]).clip(1e-16, 1 - 1e-16)
            for name, values in zip(group.names, group.transform(points).T, strict=True):
                trajectories["value", name] = Trajectory(self.steps, values[:, None])
            first += len(group.names)
        for key, noise in sorted(self._noises.items()):
            count = self._draws(noise)
            trajectories[key] = noise.from_normals(scores[:, first : first + count].copy(), self.step)
            first += count
        return trajectories

    def _draws(self, noise: Noise) -> int:
        return math.ceil(self.steps / round((noise.hold or self.step) / self.step))

    def drawn_once(self, seed: int, purpose: str, runs: int) -> dict[str, Array]:
        """The values of the `constants` in the first runs, without the cost of drawing anything else."""
        found: dict[str, Array] = {}
        for group in self._constants:
            blocks = [self._points(group, seed, purpose, number, BLOCK) for number in range(math.ceil(runs / BLOCK))]
            found |= dict(zip(group.names, group.transform(np.vstack(blocks)[:runs]).T, strict=True))
        return found

    @cached_property
    def keys(self) -> dict[tuple[str, str], str]:
        """The key of each trajectory, with its kind of source."""
        kinds = dict.fromkeys(self._known, "signal") | dict.fromkeys(self._noises, "noise")
        kinds |= {("value", name): "constant" for name in self.constants}
        kinds |= {("value", name): "record" for _, names in self.records for name in names}
        return {key: {"setpoint": "setpoint", "noise": "sensor"}.get(key[0], kind) for key, kind in kinds.items()}

    @property
    def varying(self) -> list[list[tuple[str, str]]]:
        """The trajectories that differ both in time and from run to run, in groups that are independent."""
        resampled = [[("value", name) for name in names] for records, names in self.records if records.block]
        return [[key] for key in self._noises] + resampled

    @cached_property
    def variations(self) -> dict[tuple[str, str], variation.Variation]:
        """The size and persistence of every source, keyed as its trajectory is. No seed changes them."""
        found = {key: variation.of_signal(signal) for key, signal in self._known.items()}
        found |= {key: variation.of_noise(noise, self.step) for key, noise in self._noises.items()}
        for group in self._constants:
            for name, marginal in zip(group.names, group.marginals, strict=True):
                found["value", name] = variation.of_distribution(marginal)
        for records, names in self.records:
            drawn = records.draw(stream(0, "variation"), RECORD_RUNS, self.step, self.steps, self.time_unit)
            found |= {("value", name): variation.of_runs(drawn[name], self.step) for name in names}
        return found

    @cached_property
    def constants(self) -> list[str]:
        """The variables that are drawn once a run."""
        return [name for group in self._constants for name in group.names]

    @property
    def supports(self) -> dict[str, list[float]]:
        """The least and greatest value that each of those can take."""
        pairs = (pair for group in self._constants for pair in zip(group.names, group.marginals, strict=True))
        return {name: [*marginal.support()] for name, marginal in pairs}

    @property
    def scheduled(self) -> bool:
        """Whether a Signal or a record takes part, which need not stay near the nominal values."""
        return bool(self._known or self.records)

    @property
    def still(self) -> bool:
        """Whether nothing changes in the course of a run."""
        return not (self.scheduled or self._noises)

    def nominals_outside_support(self, nominal: Mapping[str, Any], tail: float = 1e-3) -> list[str]:
        """The uncertain variables whose nominal value lies further out than this `tail` of their distribution."""
        sources = {name: noise.distribution for (kind, name), noise in self._noises.items() if kind == "value"}
        sources |= {n: each for group in self._constants for n, each in zip(group.names, group.marginals, strict=True)}
        ends = {name: source.ppf([tail, 1 - tail]) for name, source in sources.items()}
        margins = {name: 0.01 * (high - low) for name, (low, high) in ends.items()}
        return [n for n, (low, high) in ends.items() if not low - margins[n] <= nominal[n] <= high + margins[n]]

    def _block(self, seed: int, purpose: str, number: int, runs: int) -> Trajectories:
        trajectories: Trajectories = {}
        for key, noise in self._noises.items():
            trajectories[key] = noise.draw(stream(seed, purpose, number, *key), runs, self.step, self.steps)
        for group in self._constants:
            points = self._points(group, seed, purpose, number, runs)
            for name, values in zip(group.names, group.transform(points).T, strict=True):
                trajectories["value", name] = Trajectory(self.steps, values[:, None])
        for records, names in self.records:
            rng = stream(seed, purpose, number, "records", *sorted(names))
            drawn = records.draw(rng, runs, self.step, self.steps, self.time_unit)
            trajectories |= {("value", name): drawn[name] for name in names}
        return trajectories

    @staticmethod
    def _points(group: distributions.Joint, seed: int, purpose: str, number: int, runs: int) -> Array:
        return stream(seed, purpose, number, *group.names).random((runs, len(group.names)))

    def _add_trajectory(self, key: tuple[str, str], source: Noise | Signal) -> None:
        if isinstance(source, Noise):
            checks.multiple(source.hold or self.step, self.step, f"The hold of the Noise on {key[1]!r}")
            self._noises[key] = source
            self._count(sum(self.steps * self.step / (each.hold or self.step) for each in self._noises.values()))
            return
        values = source.tabulate(self.step, self.steps, key[1]).values
        hold = math.gcd(self.steps, *(np.flatnonzero(np.diff(values[0])) + 1).tolist())
        self._known[key] = Trajectory(hold, values[:, ::hold])
        self._count(0)

    def _count(self, drawn: float) -> None:
        """Refuse the scenario as soon as the signals and so many `drawn` values are too many for a run."""
        known = sum(each.values.shape[1] for each in self._known.values())
        sizes.DRAWN.check(round(known + drawn), "The number of values that uncertainty= and sensors= give one run")

    def _add_records(self, records: Any, names: list[str]) -> None:
        for name in names:
            checks.known(name, list(records), "variable", "the Records' columns=")
        if not any(records is other for other, _ in self.records):
            self.records.append((records, []))
        next(listed for other, listed in self.records if other is records).extend(names)
