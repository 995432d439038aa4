"""The setup of a run: where it starts, which part of it is judged, and the statistics of that part."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sdc import checks
from sdc.errors import InputError, SolverError
from sdc.model import sizing
from sdc.model.equations import Model
from sdc.simulation.statistics import definitions
from sdc.simulation.statistics.definitions import Mean, Statistic


class Failure(NamedTuple):
    """Why runs fail: in a few words, and as the rest of a sentence that begins with those runs, with the cure."""

    reason: str
    message: str

    def error(self, runs: str) -> SolverError:
        return SolverError(f"{runs} {self.message}", self.reason)


DIVERGING = Failure(
    "diverging run",
    "diverged, or the controller found no move in them. "
    "Check that the equations hold over the whole range that the disturbances reach, and the tuning.",
)
WEIGHTLESS = "weight sums to zero"
UNSETTLED = Failure(
    "no settled state",
    "found no settled state for initial='settled': under the values drawn, the loop drifts, cycles or runs away. "
    "Widen the inputs' bounds, control the variable that drifts, narrow the uncertainty, or use warm_up= instead.",
)
IMPOSSIBLE_LIMITS = Failure(
    sizing.IMPOSSIBLE,
    "drew parameters at which an input's bounds are reversed, its max_rate is not positive, its backlash or stiction "
    "is negative, or one of them is NaN. Narrow their distributions, as with scipy.stats.truncnorm, or guard the "
    "formula with casadi.fmax.",
)


def weightless(name: str, statistic: Any) -> Failure:
    return Failure(
        WEIGHTLESS,
        f"gave no value of the statistic {name!r}: its weight {statistic.weight!r} sums to zero over "
        + ("a window. Lengthen the window, or weight" if statistic.window else "the run. Weight")
        + " by a variable that keeps its sign and is not always zero, such as a flow, or leave weight= out.",
    )


@dataclass(frozen=True)
class RunSetup:
    """`warm_up` is in steps. A run starts `settled`, or else at the nominal steady state but for `states`."""

    warm_up: int = 0
    settled: bool = False
    states: Mapping[str, float] = field(default_factory=dict)
    statistics: Mapping[str, Statistic] = field(default_factory=dict)


def checked(model: Model, step: float, steps: int, warm_up: Any, initial: Any, given: Any) -> RunSetup:
    """Check a study's `warm_up=`, `initial=` and `statistics=` against its plant and its runs of `steps` steps."""
    if checks.number(warm_up, "warm_up=") < 0:
        raise InputError(f"warm_up= must be zero or more, not {warm_up!r}.")
    if warm_up >= (steps - 1e-6) * step:
        raise InputError(
            f"warm_up= ({warm_up:g}) leaves nothing of duration= ({steps * step:g}) to judge. The warm-up is the first "
            "part of the duration: shorten it, or lengthen the duration."
        )
    first = checks.multiple(warm_up, step, "warm_up=")
    named = definitions.checked(given, model)
    for name, statistic in named.items():
        if isinstance(statistic, Mean) and statistic.window is not None:
            _check_window(name, statistic.window, step, steps - first, first > 0)
    if isinstance(initial, str) and initial == "settled":
        return RunSetup(first, True, {}, named)
    if initial is not None and not isinstance(initial, Mapping):
        raise InputError(
            f"initial= takes 'settled' or the values of states, as in {{{model.names('state')[0]!r}: 1.0}}, not "
            f"{initial!r}. Leave it out to start at the nominal steady state."
        )
    states = {}
    for name, value in (initial or {}).items():
        variable = model.variable(name, "initial=", ["state"])
        states[name] = variable.number(value)
    return RunSetup(first, False, states, named)


def _check_window(name: str, window: float, step: float, judged: int, warmed: bool) -> None:
    """A last window that was cut short would be judged as if it were whole, or not at all."""
    what = f"The window of the statistic {name!r}"
    span = f"{'the duration after the warm-up' if warmed else 'the duration'} ({judged * step:g})"
    if window > (judged + 1e-6) * step:
        raise InputError(f"{what} ({window:g}) is longer than {span}. Shorten the window, or lengthen the duration.")
    length = checks.multiple(window, step, what)
    if spare := judged % length:
        raise InputError(
            f"{what} ({window:g}) does not divide {span}. Lengthen the duration by {(length - spare) * step:g}, "
            f"lengthen warm_up= by {spare * step:g}, or change the window."
        )
