"""State-space realisations of python-control's and SciPy's linear systems, with a dead time on any path.

A realisation is dx/dt = A x + B v and y = C x + D v. Each entry of v is one of the inputs after one dead time, and each
output may be delayed once more. Neither library is imported here: a system is known by its attributes.

Every realisation that is made here is held to the source's own frequency response, and is refused if it misses it.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import zip_longest
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.linalg import block_diag

from sdc import checks
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model import frequency_response
from sdc.model.frequency_response import Response, StateSpace
from sdc.model.minimal import minimal, paths_of, persists


class Realisation(NamedTuple):
    """`feeds` has (input, dead time) for each column of B, and `output_delays` a dead time for each row of C."""

    system: StateSpace
    feeds: list[tuple[int, Any]]
    output_delays: list[Any]


def realise(name: str, system: Any, inputs: int, delays: Any) -> Realisation:
    """Check a system that is to take this many inputs, and realise it with `delays[output][input]`."""
    _check_kind(name, system)
    whole, response = _state_space(name, system)
    outputs = len(whole.D)
    if whole.D.shape[1] != inputs:
        raise InputError(f"The system {name!r} has {whole.D.shape[1]} inputs, but is given {inputs}. Give one each.")
    times = _table(name, delays, outputs, inputs)
    if all(_equal(time, first) for row in times for time, first in zip(row, times[0], strict=True)):
        return Realisation(whole, list(enumerate(times[0])), [0.0] * outputs)
    # Copies of a mode that does not die out could not be controlled, so such a system is kept whole if it can be.
    if persists(whole.A) and (split := _separated(times, paths_of(whole))):
        return Realisation(whole, list(enumerate(split[0])), split[1])
    return _by_outputs(name, whole, response or frequency_response.of_state_space(whole), times)


def _by_outputs(name: str, whole: StateSpace, response: Response, times: list[list[Any]]) -> Realisation:
    """Each output gets states of its own, so that each path can have its own dead time."""
    outputs, inputs = whole.D.shape
    feeds: list[tuple[int, Any]] = []
    rows = []
    places = []
    for i, row in enumerate(times):
        rows.append(minimal(whole._replace(C=whole.C[i : i + 1], D=whole.D[i : i + 1]), response.of_output(i)))
        for j in np.flatnonzero(paths_of(rows[-1])[0]).tolist():
            same = [k for k, (other, time) in enumerate(feeds) if other == j and _equal(time, row[j])]
            places.append((i, j, same[0] if same else len(feeds)))
            feeds += [] if same else [(j, row[j])]
    wiring = np.zeros((outputs, inputs, len(feeds)))
    for i, j, k in places:
        wiring[i, j, k] = 1.0
    A, B, C, D = (block_diag(*parts) for parts in zip(*rows, strict=True))
    joined = StateSpace(A, B @ np.vstack(list(wiring)), C, D @ np.vstack(list(wiring)))
    sources = [j for j, _ in feeds]
    if persists(A):
        joined = minimal(joined, response.of_feeds(sources, wiring.sum(axis=1)))
    undelayed = np.eye(inputs)[sources]
    _check_response(name, joined._replace(B=joined.B @ undelayed, D=joined.D @ undelayed), response)
    return Realisation(joined, feeds, [0.0] * outputs)


def _check_kind(name: str, system: Any) -> None:
    if not hasattr(system, "dt") or not any(hasattr(system, part) for part in ("A", "num", "to_zpk")):
        raise InputError(
            f"The system {name!r} must be a transfer function or state-space model of python-control or SciPy, such "
            f"as control.tf([2], [5, 1]) or scipy.signal.lti([2], [5, 1]), not a {type(system).__name__}."
        )
    if system.dt:
        raise InputError(
            f"The system {name!r} is in discrete time (dt={system.dt}), and a plant is continuous. "
            "Give the continuous model that it was sampled from, or convert it first."
        )


def _check_response(name: str, system: StateSpace, response: Response) -> None:
    if found := response.mismatch(system):
        raise InputError(
            f"The system {name!r} cannot be turned into states accurately. From input {found.input} to output "
            f"{found.output}, at the frequency {found.frequency:.3g}, its gain of {found.wanted:.7g} would become "
            f"{found.found:.7g}. Its order is too high, or its time scales too far apart. Give it as a state-space "
            "model, or as several simpler systems in series, each with its own lti()."
        )


def _state_space(name: str, system: Any) -> tuple[StateSpace, Response | None]:
    """A checked realisation, and the source's response. A state-space model is its own, and needs no check."""
    if hasattr(system, "A"):
        return StateSpace(*(_real(name, getattr(system, part)) for part in "ABCD")), None
    with np.errstate(all="ignore"):  # the check shows an overflow
        whole, response = _from_polynomials(name, system) if hasattr(system, "num") else _from_roots(name, system)
    _check_response(name, whole, response)
    return minimal(whole, response) if persists(whole.A) else whole, response


def _from_polynomials(name: str, system: Any) -> tuple[StateSpace, Response]:
    if hasattr(system, "ninputs"):
        given = [list(zip(*row, strict=True)) for row in zip(system.num, system.den, strict=True)]
    else:  # SciPy's have one input, and one denominator for all outputs
        given = [[(numerator, system.den)] for numerator in np.atleast_2d(system.num)]
    paths = [[(_polynomial(name, top), _polynomial(name, bottom)) for top, bottom in row] for row in given]
    outputs = len(paths)
    inputs = len(paths[0])
    for i, j in np.ndindex(outputs, inputs):
        where = f" from input {j} to output {i}" if outputs * inputs > 1 else ""
        _check_proper(name, where, len(paths[i][j][0]) - 1, len(paths[i][j][1]) - 1)
    response = frequency_response.of_polynomials(paths)
    whole = _side_by_side([[_path(*path) for path in row] for row in paths])
    if response.mismatch(whole):  # in one piece, a stop band's gain is a small difference of large terms
        whole = _side_by_side([[_factored_path(name, *path) for path in row] for row in paths])
    return whole, response


def _factored_path(name: str, top: Array, bottom: Array) -> StateSpace:
    if not len(top):
        return _path(top, bottom)
    return _in_sections(top[0] / bottom[0], _factors(name, _roots(top)), _factors(name, _roots(bottom)))


def _roots(polynomial: Array) -> Array:
    """Found in a time scaled by their size, so that their accuracy does not depend on the unit of time."""
    rate = _typical_rate(polynomial)
    return rate * np.roots(polynomial * rate ** -np.arange(len(polynomial)))


def _typical_rate(polynomial: Array) -> float:
    """The geometric mean of the sizes of its roots, apart from those at zero."""
    last = int(np.flatnonzero(polynomial)[-1])
    return float(abs(polynomial[last] / polynomial[0]) ** (1 / last)) if last else 1.0


def _from_roots(name: str, system: Any) -> tuple[StateSpace, Response]:
    """SciPy's zeros, poles and gain. Its own `to_tf` drops the leading coefficients that are small."""
    zeros = np.atleast_2d(system.zeros)
    poles = np.atleast_1d(system.poles)
    factors = np.broadcast_to(_real(name, system.gain), len(zeros))
    _check_proper(name, "", zeros.shape[1], len(poles))
    tops = [_factors(name, row) for row in zeros]
    bottoms = _factors(name, poles)
    response = frequency_response.of_roots(zeros, poles, factors)
    pairs = list(zip(factors, tops, strict=True))
    whole = _side_by_side([[_path(factor * _product(top), _product(bottoms))] for factor, top in pairs])
    if response.mismatch(whole):  # the coefficients of a long polynomial do not fix its roots
        whole = _side_by_side([[_in_sections(factor, top, bottoms)] for factor, top in pairs])
    return whole, response


def _factors(name: str, roots: Array) -> list[Array]:
    """Real polynomials with these roots, slowest first. All are quadratic, but for a last one that may be linear."""
    real = np.abs(roots.imag) <= frequency_response.ROUNDING * np.abs(roots)
    upper = roots[~real & (roots.imag > 0)]
    lower = roots[~real & (roots.imag < 0)]
    partners = np.isclose(upper[:, None], lower.conj(), rtol=frequency_response.TOLERANCE, atol=0)
    if not np.isfinite(roots).all() or len(upper) != len(lower) or not partners.any(axis=1).all():
        raise InputError(
            f"The system {name!r} has a pole or zero that is not finite, or is complex and lacks its conjugate. "
            "Give real ones and conjugate pairs."
        )
    singles = sorted(roots[real].real, key=abs)
    groups = [[root, root.conjugate()] for root in upper] + [singles[k : k + 2] for k in range(0, len(singles), 2)]
    return [np.poly(group).real for group in sorted(groups, key=lambda group: (-len(group), abs(group[-1])))]


def _product(polynomials: list[Array]) -> Array:
    return reduce(np.convolve, polynomials, np.ones(1))


def _in_sections(factor: float, tops: list[Array], bottoms: list[Array]) -> StateSpace:
    """Sections of up to second order in series, scaled so that the signals between them have the output's unit."""
    whole = StateSpace(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    for top, bottom in zip_longest(tops, bottoms, fillvalue=np.ones(1)):
        rate = np.abs(np.roots(bottom)).max() or 1.0
        size = float(np.polyval(np.abs(bottom), rate) / np.polyval(np.abs(top), rate))
        factor /= size
        A, B, C, D = _path(size * top, bottom)
        joined = np.block([[whole.A, np.zeros((len(whole.A), len(A)))], [B @ whole.C, A]])
        whole = StateSpace(joined, np.vstack([whole.B, B @ whole.D]), np.hstack([D @ whole.C, C]), D @ whole.D)
    return whole._replace(B=factor * whole.B, D=factor * whole.D)


def _side_by_side(paths: list[list[StateSpace]]) -> StateSpace:
    """The system whose `paths[output][input]` each keep their own states."""
    outputs = len(paths)
    inputs = len(paths[0])
    A, B, C, D = (block_diag(*each) for each in zip(*(path for row in paths for path in row), strict=True))
    fan_out = np.tile(np.eye(inputs), (outputs, 1))
    total = np.repeat(np.eye(outputs), inputs, axis=1)
    return StateSpace(A, B @ fan_out, total @ C, total @ D @ fan_out)


def _real(name: str, numbers: Any) -> Array:
    numbers = np.asarray(numbers)
    rounding = frequency_response.ROUNDING * np.abs(numbers).max(initial=0)
    if not np.isfinite(numbers).all() or (np.abs(numbers.imag) > rounding).any():
        raise InputError(f"The system {name!r} has a coefficient that is complex or not finite. Give real numbers.")
    return numbers.real.astype(float)


def _polynomial(name: str, coefficients: Any) -> Array:
    return np.trim_zeros(_real(name, np.atleast_1d(coefficients)), "f")


def _check_proper(name: str, where: str, top: int, bottom: int) -> None:
    """Check the degrees of a numerator and its denominator."""
    if top > bottom:
        raise InputError(
            f"The transfer function {name!r}{where} is improper: its numerator has degree {top}, and its "
            f"denominator {bottom}. Add a fast lag 1/(τs + 1) for each degree too many."
        )


def _path(top: Array, bottom: Array) -> StateSpace:
    """The observer canonical form, in a time scaled by the poles' size, so that all states have the output's unit."""
    order = len(bottom) - 1 if len(top) else 0
    top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
    rate = _typical_rate(bottom)
    scale = rate ** -np.arange(order)
    A = rate * np.eye(order, k=1)
    A[:, :1] = -(bottom[1 : order + 1] * scale)[:, None]
    B = (top - top[0] * bottom)[1 : order + 1] * scale
    return StateSpace(A, B[:, None], np.eye(1, order), top[:1, None])


def _table(name: str, delays: Any, outputs: int, inputs: int) -> list[list[Any]]:
    """`delays[output][input]`, as numbers and expressions. One time stands for all paths."""
    what = f"delays= of {name!r}"

    def entries(part: Any) -> Any:
        if isinstance(part, ca.SX | ca.DM) and part.numel() > 1:
            rows = [row.elements() for row in ca.vertsplit(part)]
            return rows if min(part.shape) > 1 else part.elements()
        part = part.tolist() if isinstance(part, np.ndarray) else part
        return [entries(each) for each in part] if isinstance(part, list | tuple) else part

    rows = entries(0.0 if delays is None else delays)
    if not isinstance(rows, list):
        rows = [[rows] * inputs] * outputs
    elif not any(isinstance(row, list) for row in rows):
        rows = [rows] if outputs == 1 else [[time] for time in rows]
    if len(rows) != outputs or any(not isinstance(row, list) or len(row) != inputs for row in rows):
        raise InputError(
            f"{what} must have {outputs} rows, one for each output, of {inputs} times, one for each input. "
            "Write 0 for a path with no dead time."
        )
    rows = [[t if isinstance(t, ca.SX) else checks.number(t, f"Each of {what}") for t in row] for row in rows]
    for i, j in np.ndindex(outputs, inputs):
        if isinstance(rows[i][j], float) and rows[i][j] < 0:
            raise InputError(f"delays[{i}][{j}] of {name!r} is negative: {rows[i][j]:g}. A dead time is zero or more.")
    return rows


def _equal(first: Any, second: Any) -> bool:
    return bool(ca.is_equal(ca.SX(first), ca.SX(second), 2))


def _separated(times: Sequence[Sequence[Any]], used: Array) -> tuple[list[Any], list[Any]] | None:
    """Dead times of the inputs and of the outputs that add up to those of the paths in use, if there are such."""
    if all(_equal(time, row[0]) for row in times for time in row):
        return [0.0] * len(times[0]), [row[0] for row in times]
    if any(isinstance(time, ca.SX) for row in times for time in row):
        return None
    from scipy.optimize import nnls

    (rows, columns), (outputs, inputs) = np.nonzero(used), used.shape
    wanted = np.array(times)[used]
    parts, miss = nnls(np.hstack([np.eye(inputs)[columns], np.eye(outputs)[rows]]), wanted)
    parts = [float(f"{part:.13g}") if part > 1e-12 * wanted.max() else 0.0 for part in parts]
    return (parts[:inputs], parts[inputs:]) if miss <= 1e-12 * wanted.max() else None
