"""All that happens to a plant from outside, drawn for numbered runs."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from sdc import checks, sizes
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.equations import Model, Variable
from sdc.simulation import variation
from sdc.simulation.drawing import events as drawn_events
from sdc.simulation.drawing import noise as drawn_noise
from sdc.simulation.drawing.scores import values_at
from sdc.simulation.sensors import Sensor, error_of, in_steps
from sdc.simulation.workspace import BLOCK
from sdc.uncertainty import distributions, words
from sdc.uncertainty.events import Events, separated
from sdc.uncertainty.signals import Noise, Signal, Trajectory
from sdc.uncertainty.streams import stream

RECORD_RUNS = 32  # from which the variance and correlation time of Records are estimated

#: Trajectories are keyed by ("value" | "setpoint" | "noise", a variable's name). While the sources are kept apart,
#: ("events", name) has what a variable's Events add to its value.
Trajectories = dict[tuple[str, str], Trajectory]


class Scenario:
    """Run n of one seed and purpose meets the same values in every study that has these sources.

    Each source has its own random stream for each block of runs, so neither the other sources, the number of
    runs nor the workers change what it draws.

    `given` has the study's decisions and a case's values. A number among them is the nominal value that Events add to.
    """

    def __init__(
        self,
        model: Model,
        uncertainty: Mapping[Any, Any],
        setpoints: Mapping[str, Any],
        sensors: Mapping[str, Sensor],
        step: float,
        steps: int,
        given: Mapping[str, Any] | None = None,
    ) -> None:
        self.step, self.steps, self.time_unit = step, steps, model.time_unit
        self.sensors = dict(sensors)
        self.names: list[str] = []
        self.records: list[tuple[Any, list[str]]] = []
        self.events: dict[str, list[Events]] = {}
        self._nominal: dict[str, float] = {}
        self._known: Trajectories = {}
        self._noises: dict[tuple[str, str], Noise] = {}
        self._constants: list[distributions.Joint] = []
        for key, entry in uncertainty.items():
            names = list(key) if isinstance(key, tuple) else [key]
            for name in names:
                if model.variable(name, "uncertainty=", ("disturbance", "parameter", "input")).options:
                    raise InputError(f"{name!r} is a choice among named options, so it cannot be uncertain.")
                if name in self.names:
                    raise InputError(f"{name!r} appears twice in uncertainty=. Keep one.")
                self.names.append(name)
            source, streams = separated(entry, key)
            if streams:
                self._add_events(model.variable(key), streams, (given or {}).get(key), alone=source is None)
            if source is not None or not streams:
                self._add_source(key, names, source)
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
        recorded = sum(each.values.shape[1] for each in self._recorded(0, "check", 0, 1).values())
        self._count(self.dimension + self.steps * len(self.events) + recorded)

    def draw(self, seed: int, purpose: str, runs: Sequence[int]) -> Trajectories:
        """The trajectories of up to a block of runs, by their numbers."""
        return self.added(self.draw_apart(seed, purpose, runs))

    def draw_apart(self, seed: int, purpose: str, runs: Sequence[int]) -> Trajectories:
        """The same with a trajectory for each of the `keys`, so that Events are not yet added to their variables."""
        blocks, places = np.divmod(np.asarray(runs), BLOCK)
        trajectories = dict(self._known)
        if np.array_equal(places, range(BLOCK)) and not np.ptp(blocks):  # a whole block needs no copy
            return trajectories | self._block(seed, purpose, int(blocks[0]))
        for number in np.unique(blocks).tolist():  # one at a time, since scattered runs may touch a hundred
            wanted = blocks == number
            for key, (hold, values) in self._block(seed, purpose, number).items():
                if key not in trajectories:
                    trajectories[key] = Trajectory(hold, np.empty((len(runs), values.shape[1])))
                trajectories[key].values[wanted] = values[places[wanted]]
        return trajectories

    def added(self, apart: Trajectories) -> Trajectories:
        """The trajectories that the plant meets, from those of the sources."""
        trajectories = dict(apart)
        for name in self.events:
            addition = trajectories.pop(("events", name)).values
            base = trajectories.get(("value", name))
            if base is None:
                trajectories["value", name] = Trajectory(1, self._nominal[name] + addition)
            else:
                each_step = base.values.take(np.arange(addition.shape[1]) // base.hold, axis=1)
                trajectories["value", name] = Trajectory(1, each_step + addition)
        return trajectories

    @property
    def dimension(self) -> int:
        """The number of independent standard normal scores that one run is a function of."""
        return len(self.constants) + sum(count for _, count in self.noises) + self.event_scores

    @property
    def noises(self) -> list[tuple[Noise, int]]:
        """Each Noise with its number of draws in a run, in the order of their keys."""
        ordered = [noise for _, noise in sorted(self._noises.items())]
        return [(noise, drawn_noise.dimension(noise, self.step, self.steps)) for noise in ordered]

    @property
    def event_scores(self) -> int:
        """The scores that all Events take in one run."""
        every = (events for streams in self.events.values() for events in streams)
        return sum(drawn_events.dimension(events, self.step, self.steps) for events in every)

    @property
    def gap_scores(self) -> list[slice]:
        """Where the scores that time each stream of Events lie in `from_normals`."""
        first = self.dimension - self.event_scores
        found = []
        for _, streams in sorted(self.events.items()):
            for events in streams:
                found.append(drawn_events.gap_scores(events, first, self.step, self.steps))
                first = found[-1].stop
        return found

    def check_design(self, design: Mapping[str, Any]) -> None:
        """Refuse a design that replaces a fixed value which Events add to. Its runs would keep the study's."""
        for name, nominal in self._nominal.items():
            if ("value", name) not in self.keys and design.get(name, nominal) != nominal:
                raise InputError(
                    f"The Events on {name!r} add to the study's value of {nominal:g}, so a design cannot give it "
                    "another. Change it in the study's decisions=."
                )

    def check_scores(self) -> None:
        """Refuse a scenario whose runs are no function of normal scores."""
        if recorded := sorted(name for _, names in self.records for name in names):
            raise InputError(
                f"A rare limit cannot be judged on the Records of {', '.join(map(repr, recorded))}, which hold nothing "
                "rarer than what was recorded. Describe the load by Noise and Events, or ask for a lower probability."
            )

    def from_normals(self, scores: Array) -> Trajectories:
        """The runs that such scores stand for, as [run, dimension]: the `constants` first, then Noise, then Events.

        Standard normal scores give the same distribution as `draw`. The order of declaration does not matter.
        """
        self.check_scores()
        first = 0

        def take(count: int) -> Array:
            nonlocal first
            first += count
            return scores[:, first - count : first]

        apart = dict(self._known)
        for group in sorted(self._constants, key=lambda group: group.names):
            own = group.correlated(take(len(group.names)))
            for i, (name, marginal) in enumerate(zip(group.names, group.marginals, strict=True)):
                apart["value", name] = Trajectory(self.steps, values_at(marginal, own[:, i : i + 1]))
        for key, noise in sorted(self._noises.items()):
            own = take(drawn_noise.dimension(noise, self.step, self.steps))
            apart[key] = drawn_noise.from_normals(noise, own, self.step)
        for name, streams in sorted(self.events.items()):
            addition = np.zeros((len(scores), self.steps))
            for events in streams:
                own = take(drawn_events.dimension(events, self.step, self.steps))
                drawn_events.add(addition, events, own, self.step)
            apart["events", name] = Trajectory(1, addition)
        return self.added(apart)

    def drawn_once(self, seed: int, purpose: str, runs: int) -> dict[str, Array]:
        """The values of the `constants` in the first runs, without the cost of drawing anything else."""
        found: dict[str, Array] = {}
        for group in self._constants:
            blocks = [self._points(group, seed, purpose, number, BLOCK) for number in range(math.ceil(runs / BLOCK))]
            found |= dict(zip(group.names, group.transform(np.vstack(blocks)[:runs]).T, strict=True))
        return found

    @cached_property
    def keys(self) -> dict[tuple[str, str], str]:
        """The key of each source, with its kind. All Events on one variable are one source."""
        kinds = dict.fromkeys(self._known, "signal") | dict.fromkeys(self._noises, "noise")
        kinds |= {("value", name): "constant" for name in self.constants}
        kinds |= {("value", name): "record" for _, names in self.records for name in names}
        kinds |= {("events", name): "events" for name in self.events}
        return {key: {"setpoint": "setpoint", "noise": "sensor"}.get(key[0], kind) for key, kind in kinds.items()}

    @property
    def varying(self) -> list[list[tuple[str, str]]]:
        """The sources that differ both in time and from run to run, in groups that are independent."""
        resampled = [[("value", name) for name in names] for records, names in self.records if records.block]
        return [[key] for key in self._noises] + [[("events", name)] for name in self.events] + resampled

    @cached_property
    def variations(self) -> dict[tuple[str, str], variation.Variation]:
        """The size and persistence of every source, by its key. No seed changes them."""
        found = {key: variation.of_signal(signal) for key, signal in self._known.items()}
        found |= {key: variation.of_noise(noise, self.step) for key, noise in self._noises.items()}
        found |= {("events", name): variation.of_events(streams) for name, streams in self.events.items()}
        for group in self._constants:
            for name, marginal in zip(group.names, group.marginals, strict=True):
                found["value", name] = variation.of_distribution(marginal)
        for records, names in self.records:
            drawn = records.draw(stream(0, "variation"), RECORD_RUNS, self.step, self.steps, self.time_unit)
            found |= {("value", name): variation.of_runs(drawn[name], self.step) for name in names}
        return found

    def in_words(self, units: Mapping[str, str]) -> list[dict[str, Any]]:
        """Each source but the sensors, with the `size` of a typical change. The constants come last."""
        found = []

        def add(key: tuple[str, str], text: str, size: float | None = None) -> None:
            size = math.sqrt(self.variations[key].variance) if size is None else size
            kind = self.keys[key]
            found.append({"name": key[1], "kind": kind, "words": text, "size": size})

        for key, noise in self._noises.items():
            if key[0] != "noise":
                add(key, words.of_noise(noise, self.step, units.get(key[1]) or "", self.time_unit or ""))
        for key, signal in self._known.items():
            if key[0] != "noise":
                add(key, words.of_signal(signal, units.get(key[1]) or ""))
        for name, streams in self.events.items():
            for events in streams:
                size = events.size if isinstance(events.size, float) else variation.of_distribution(events.size).mean
                add(("events", name), words.of_events(events, units.get(name) or "", self.time_unit or ""), abs(size))
        for records, names in self.records:
            for name in names:
                add(("value", name), f"{'resampled' if records.block else 'replayed'} from {records.label}")
        for group in self._constants:
            for name, text in words.of_joint(group, units).items():
                add(("value", name), f"{text}; drawn once a run")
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
        return not (self.scheduled or self._noises or self.events)

    def nominals_outside_support(self, nominal: Mapping[str, Any], tail: float = 1e-3) -> list[str]:
        """The uncertain variables whose nominal value lies further out than this `tail` of their distribution."""
        sources = {name: noise.distribution for (kind, name), noise in self._noises.items() if kind == "value"}
        sources |= {n: each for group in self._constants for n, each in zip(group.names, group.marginals, strict=True)}
        ends = {name: source.ppf([tail, 1 - tail]) for name, source in sources.items()}
        margins = {name: 0.01 * (high - low) for name, (low, high) in ends.items()}
        return [n for n, (low, high) in ends.items() if not low - margins[n] <= nominal[n] <= high + margins[n]]

    def _block(self, seed: int, purpose: str, number: int) -> Trajectories:
        trajectories: Trajectories = {}
        for key, noise in self._noises.items():
            rng = stream(seed, purpose, number, *key)
            trajectories[key] = drawn_noise.draw(noise, rng, BLOCK, self.step, self.steps)
        for group in self._constants:
            points = self._points(group, seed, purpose, number, BLOCK)
            for name, values in zip(group.names, group.transform(points).T, strict=True):
                trajectories["value", name] = Trajectory(self.steps, values[:, None])
        for name, streams in self.events.items():
            addition = np.zeros((BLOCK, self.steps))
            for position, events in enumerate(streams):
                rng = stream(seed, purpose, number, "events", name, position)
                drawn_events.add_drawn(addition, events, rng, self.step)
            trajectories["events", name] = Trajectory(1, addition)
        return trajectories | self._recorded(seed, purpose, number, BLOCK)

    def _recorded(self, seed: int, purpose: str, number: int, runs: int) -> Trajectories:
        trajectories: Trajectories = {}
        for records, names in self.records:
            rng = stream(seed, purpose, number, "records", *sorted(names))
            drawn = records.draw(rng, runs, self.step, self.steps, self.time_unit)
            trajectories |= {("value", name): drawn[name] for name in names}
        return trajectories

    @staticmethod
    def _points(group: distributions.Joint, seed: int, purpose: str, number: int, runs: int) -> Array:
        return stream(seed, purpose, number, *group.names).random((runs, len(group.names)))

    def _add_source(self, key: Any, names: list[str], source: Any) -> None:
        if isinstance(source, Mapping) and hasattr(source, "draw"):
            self._add_records(source, names)
        elif isinstance(source, Noise | Signal) and len(names) == 1:
            self._add_trajectory(("value", names[0]), source)
        elif isinstance(source, int | float) or (callable(source) and not hasattr(source, "rvs")):
            raise InputError(
                f"The uncertainty of {key!r} must be a frozen SciPy distribution, Noise, Events, Signal or Records. "
                "Fix a number in decisions=, and wrap a function of time in sdc.Signal."
            )
        else:
            self._constants.append(distributions.joint({key: source}))

    def _add_events(self, variable: Variable, streams: list[Events], given: Any, alone: bool) -> None:
        name = variable.name
        if alone and variable.role == "input" and given is None:
            raise InputError(
                f"The Events on {name!r} have no nominal value to add to, since that input is solved for. Fix it by a "
                "number in decisions=, or put the Events on a disturbance."
            )
        sizes.DRAWN.check(
            sum(events.rate for events in streams) * self.step * self.steps,
            f"The number of Events on {name!r} in one run",
            "Check that their rate is in the plant's time unit, shorten duration=, or describe them by Noise.",
        )
        self.events[name] = streams
        self._nominal[name] = float(given) if isinstance(given, Real) else variable.value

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
