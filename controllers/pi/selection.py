"""Which loops are in control: at the steady state, and under each override.

A loop that its selector passes over tracks what is applied, and nothing that it does comes back to it. So the linear
loop holds only the loops in control: one for each input, and one for each set point that those follow.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from controllers.pi.direction import signs
from controllers.pi.loop import ACTIONS, label
from controllers.pi.standalone import Terms
from controllers.pi.structure import SIDES, Structure, has_stated_setpoint
from sdc.arrays import Array
from sdc.simulation.protocol import OperatingPoint

#: For each input or set point that has a selector, the position of the loop that it picks.
Picks = Mapping[str, int]
ON_SET_POINT = 1e-9  # of a variable's size: a smaller error is that of the steady state's solver


def usual(wiring: Structure) -> Picks:
    """The picks where no loop pulls: a loop that holds a set point of the study goes before an override."""
    return {name: _by_precedence(wiring, wiring.movers[name])[0] for name in wiring.select}


def at_steady_state(wiring: Structure, loops: Sequence[Terms], point: OperatingPoint) -> Picks:
    """The picks of the first sample, at which each loop asks for the steady value and what its error adds."""
    if not wiring.select:
        return {}
    picks = {}
    shifts: dict[str, float] = {}  # from the steady value, of each set point or input
    for name, movers in wiring.movers.items():
        requests = {i: _first_request(loops[i], shifts, point) for i in _by_precedence(wiring, movers)}
        side = SIDES[wiring.select.get(name, "high")]
        picks[name] = max(requests, key={i: side * request for i, request in requests.items()}.__getitem__)
        shifts[name] = requests[picks[name]]
    return {name: picks[name] for name in wiring.select}


def in_control(wiring: Structure, picks: Picks) -> list[int]:
    """The loops through which the readings reach the inputs, in the order of computing."""
    if not wiring.select:
        return list(range(len(wiring.loops)))
    active = set()
    moved = list(wiring.inputs)
    while moved:
        name = moved.pop()
        i = picks.get(name, wiring.movers[name][0])
        active.add(i)
        if wiring.masters[i] >= 0:
            moved.append(wiring.loops[i].output)
    return sorted(active)


def alternatives(wiring: Structure, picks: Picks) -> dict[int, list[int]]:
    """For each loop at a selector that is not in control, the loops that would be if it were."""
    active = in_control(wiring, picks)
    passed_over = [i for name in wiring.select for i in wiring.movers[name] if i not in active]
    return {i: in_control(wiring, _forcing(wiring, picks, i)) for i in _by_precedence(wiring, passed_over)}


def directions(wiring: Structure, loops: Sequence[Terms], point: OperatingPoint) -> Array:
    """Each loop's sign. That of an override is found with it in control, and the other loops' signs as they are."""
    found = np.array([ACTIONS[loop.action] if loop.action else 0.0 for loop in wiring.loops])
    if not wiring.select:
        return signs(wiring, loops, point, found, False)
    picks = usual(wiring)
    for position, active in enumerate([in_control(wiring, picks), *alternatives(wiring, picks).values()]):
        found[active] = signs(wiring.only(active), [loops[i] for i in active], point, found[active], position > 0)
    return found


def _by_precedence(wiring: Structure, positions: Sequence[int]) -> list[int]:
    """Overrides last. Names settle the rest, so that nothing falls to the order of declaration."""
    loops = wiring.loops
    return sorted(positions, key=lambda i: (has_stated_setpoint(loops[i], loops), label(loops[i])))


def _first_request(loop: Terms, shifts: Mapping[str, float], point: OperatingPoint) -> float:
    """As a shift from the steady value."""
    read, moved = point.rows([loop.output, loop.input])
    error = shifts.get(loop.output, 0.0) if loop.setpoint is None else loop.setpoint - point.steady[read]
    if abs(error) <= ON_SET_POINT * point.scale[read]:
        error = 0.0
    steady = point.steady[moved]
    return float(np.clip((loop.gain + loop.integral) * error, loop.low - steady, loop.high - steady))


def _forcing(wiring: Structure, picks: Picks, i: int) -> Picks:
    """The same picks, but for those that it takes to give this loop an input."""
    name = wiring.loops[i].input
    forced = {**picks, name: i}
    if i in in_control(wiring, forced):
        return forced
    inner = [j for j, loop in enumerate(wiring.loops) if loop.output == name and wiring.masters[j] >= 0]
    return _forcing(wiring, forced, _by_precedence(wiring, inner)[0])
