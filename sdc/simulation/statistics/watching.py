"""From the numbers that a caller will read of each run to what the kernels must track and sum."""

from collections.abc import Mapping
from typing import NamedTuple

from sdc.model.equations import Model
from sdc.simulation.statistics.definitions import Mean, Statistic, Std
from sdc.simulation.statistics.tally import SIDES, SQUARE, Tally
from sdc.simulation.wiring import Wiring
from sdc.simulation.workspace import Layout, Watched


class Plan(NamedTuple):
    """The `extremes` that the plant's kernels track, or None for all, a tally of the rest, and each number's row."""

    extremes: frozenset[Watched] | None
    tally: Tally | None
    places: dict[Watched, int]


def planned(
    watched: frozenset[Watched] | None, model: Model, named: Mapping[str, Statistic], wiring: Wiring, step: float
) -> Plan:
    """None watches all extremes and all `named` statistics."""
    layout = Layout(len(model.variables))
    places = {(name, "upper"): layout.highest + row for name, row in model.index.items()}
    places |= {(name, "lower"): layout.lowest + row for name, row in model.index.items()}
    extremes = None if watched is None else frozenset(watched & places.keys())
    summed = {(name, side) for name in named for side in SIDES} if watched is None else watched - places.keys()
    if not summed:
        return Plan(extremes, None, places)
    sources = {key: _source(*key, named) for key in sorted(summed)}
    setpoints = {name: row for (kind, name), row in wiring.rows.items() if kind == "setpoint"}
    tally = Tally(model, [statistic for statistic, _ in sources.values()], setpoints, wiring.end, step)
    return Plan(extremes, tally, places | {key: tally.row(*source) for key, source in sources.items()})


def _source(name: str, side: str, named: Mapping[str, Statistic]) -> tuple[Statistic, str]:
    """A variable's mean and variance are statistics that need no declaring."""
    if name in named:
        return named[name], side
    return (Mean(name), side) if side == "mean" else (Std(name), SQUARE)
