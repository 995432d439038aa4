"""What any exported controller does around its control law: read-back, manual mode, bad readings and a status.

At each sample, `step`

1. takes each input's position from its read-back, or else from its last command;
2. fixes each input that is in manual at the operator's value, and each that a bad reading affects at its last command;
3. lets the law observe the plant, so that it is ready whenever an input is given back to it;
4. has the law decide the other inputs, within their rates and bounds. If it fails, they keep their last commands.

An input is held at its last command and not at its read-back, since a read-back with a bias would make it creep. At the
first sample there is no last command, and the read-back stands in for it.

A law that decides all inputs together, as an MPC does, would jump when one of them returns from manual away from the
set points. So the moves of that sample are cancelled by a balance, which is added to the later moves too, and fades.
From a steady state that is the response to set points which start at the readings and fade to their own values. Since
the balance does not depend on later readings, the feedback is as strong as ever meanwhile.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

#: In rising order of concern. C and FMUs report the position in this list.
STATUSES = ("automatic", "manual", "bad read-back", "bad reading", "failed")
#: No real value is this large. Instruments and historians mark a bad one by the largest number that they can hold.
HUGE = 1e30
#: The share of a balance that is left after each sample.
FADING = 0.9


class Operated:
    """Call `step` once in each sample time. `inputs` are the last commands, and `statuses` has one for each by name.

    A kind of controller adds `observe` and `decide`. They get arrays in the order of `measured`, and of the numbers'
    "outputs" and "inputs". `limits` are the inputs' lower bounds, upper bounds and largest moves.
    """

    #: Whether the law returns from manual without a bump by itself, and so needs no balance.
    returns_by_itself = False

    def __init__(self, numbers: Mapping[str, Any], measured: Sequence[str], limits: Sequence[np.ndarray]) -> None:
        self.numbers = numbers
        self.measured = list(measured)
        self.limits = limits
        self.inputs = np.array([numbers["steady"][name] for name in numbers["inputs"]], float)
        self.statuses = dict.fromkeys(numbers["inputs"], "automatic")
        self._has_commanded = False
        self._was_in_manual = np.zeros(len(self.inputs), bool)  # since the law last decided it
        self._balance = np.zeros(len(self.inputs))

    @property
    def status(self) -> str:
        """The status of most concern among the inputs."""
        return max(self.statuses.values(), key=STATUSES.index)

    def step(
        self,
        measured: Mapping[str, float],
        setpoints: Mapping[str, float] | None = None,
        *,
        readback: Mapping[str, float] | None = None,
        manual: Mapping[str, float | None] | None = None,
    ) -> dict[str, float]:
        """Take the readings by name, and return the inputs to apply.

        setpoints: those that differ from the steady ones.
        readback: the values that inputs really had during the last sample.
        manual: the inputs that are in manual, each with the operator's value, or with None to leave it as it is.
        """
        names = self.numbers["inputs"]
        wanted = {**self.numbers["steady"], **(setpoints or {})}
        readings = usable([measured[name] for name in self.measured])
        targets = usable([wanted[name] for name in self.numbers["outputs"]])
        has_readback, read_back = self._by_input(readback, "readback")
        in_manual, operators = self._by_input(manual, "manual")
        applied = np.where(np.isnan(read_back), self.inputs, read_back)
        last = self.inputs if self._has_commanded else applied
        self._has_commanded = True
        self._was_in_manual |= in_manual
        self._balance *= FADING

        held = self.affected(readings, targets)
        fixed = np.where(held | in_manual, last, np.nan)
        fixed = np.where(np.isnan(operators), fixed, operators)
        self.observe(readings, targets, applied, in_manual)
        commands = self._commands(applied, fixed)
        failed = np.isnan(commands)
        self.inputs = np.where(failed, last, commands)

        conditions = [in_manual, failed, held, has_readback & np.isnan(read_back)]
        statuses = np.select(conditions, ["manual", "failed", "bad reading", "bad read-back"], "automatic")
        self.statuses = dict(zip(names, statuses.tolist(), strict=True))
        return dict(zip(names, self.inputs.tolist(), strict=True))

    def affected(self, readings: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        """Whether each input depends on a bad value. Unless a kind knows better, each depends on all of them."""
        return np.full(len(self.inputs), np.isnan(readings).any() or np.isnan(setpoints).any())

    def observe(self, readings: np.ndarray, setpoints: np.ndarray, applied: np.ndarray, manual: np.ndarray) -> None:
        """Take in a sample, whatever the modes. A bad value is NaN. `applied` has acted since the last sample."""
        raise NotImplementedError

    def decide(self, applied: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """The new inputs, given those that are `fixed`, which is NaN for the others. Raise RuntimeError to fail."""
        raise NotImplementedError

    def _commands(self, applied: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """NaN where the law has failed."""
        free = np.isnan(fixed)
        if not free.any():
            return fixed
        try:
            asked = usable(self.decide(applied, fixed))
        except RuntimeError:
            return fixed
        if not self.returns_by_itself:
            asked = self._add_balance(asked, applied, free & ~np.isnan(asked))
        lower, upper, most = self.limits
        reached = np.clip(asked, applied - most, applied + most)
        return np.where(free, np.clip(reached, lower, upper), fixed)

    def _add_balance(self, asked: np.ndarray, applied: np.ndarray, decided: np.ndarray) -> np.ndarray:
        """A return changes the plan for every input, so each that is `decided` then gets a new balance."""
        if not (self._was_in_manual & decided).any():
            return asked + self._balance
        self._was_in_manual &= ~decided
        self._balance = np.where(decided, applied - asked, 0.0)
        return np.where(decided, applied, asked)

    def _by_input(self, given: Mapping[str, Any] | None, argument: str) -> tuple[np.ndarray, np.ndarray]:
        """Whether each input is named, and its value within its bounds, or NaN."""
        names = self.numbers["inputs"]
        given = {} if given is None else given
        if not hasattr(given, "keys"):
            raise TypeError(f"{argument}= must be a dictionary, such as {{{names[0]!r}: {self.inputs[0]:g}}}.")
        given = dict(given)
        for name in given:
            if name not in names:
                raise ValueError(f"{argument}= names {name!r}. The inputs are {', '.join(map(repr, names))}.")
        lower, upper, _ = self.limits
        values = usable([given.get(name) for name in names])
        return np.array([name in given for name in names]), np.clip(values, lower, upper)


def usable(values: Any) -> np.ndarray:
    """The values, with NaN for each that is None, not finite or huge."""
    values = np.array(values, float)
    return np.where(np.abs(values) < HUGE, values, np.nan)


def opened(limits: Sequence[float | None], open_side: float) -> np.ndarray:
    """Stored limits, with an infinity in place of None."""
    return np.array([open_side if value is None else value for value in limits], float)
