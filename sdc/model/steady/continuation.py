"""Following a steady state as the knowns change, without jumping to another branch.

Newton's method takes steps along a smooth branch, and over a single kink. From a steady state that lies on a kink, or
that cannot get past one, `relaxation` goes the rest of the way. A branch folds where the Jacobian's determinant changes
its sign, on a kink as anywhere else.
"""

from itertools import pairwise

import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.matrices import factorise
from sdc.model.steady import roots
from sdc.model.steady.system import NO_STEADY_STATE, SteadyStateSystem
from sdc.model.symbolic import kinks

LEGS = 4


def follow(balance: SteadyStateSystem, root: Array, start: Array, end: Array) -> Array:
    """Carry a root from the knowns `start` along a straight line to `end`, in steps that halve until they are safe."""
    anchor = root
    with np.errstate(all="ignore"):
        if (found := _across(balance, root, start, end, kinks.ON_KINK)) is not None:
            return found
        orientation = _correction(balance.system(start), root)[1]
        if not orientation:  # the root is not isolated, so there is no branch to keep to
            return balance.solve(end, root)
        done, stride, here = 0.0, 1.0, start
        for _ in range(400):
            there = end if done + stride >= 1 else start + (done + stride) * (end - start)
            found = _step(balance, root, here, there, orientation)
            if found is None:
                stride = min(stride, 1 - done) / 3
            elif there is end:
                return found
            else:
                root, here, done, stride = found, there, done + stride, 2 * stride
            if stride < 1e-6:
                break
        if here is not start and (found := _across(balance, root, here, end, 100 * kinks.ON_KINK)) is not None:
            return found
        if (found := _across_in_legs(balance, anchor, start, end)) is not None:
            return found
    raise SolverError(
        f"The steady state of {balance.model.name!r} that the guesses pick does not reach these values: its branch "
        "ends on the way. Choose other values, or guesses near another branch.",
        NO_STEADY_STATE,
    )


def _across(balance: SteadyStateSystem, root: Array, here: Array, end: Array, within: float) -> Array | None:
    """The root at `end`, if this one lies on a kink at which its branch goes on."""
    if (crossing := balance.crossing) is None:
        return None
    system = balance.system(here)
    if (sides := kinks.sides(lambda x: system.evaluate(x)[1], root, len(root), within)) is None:
        return None
    orientation, other = (factorise(-side).sign() for side in sides)
    if orientation != other:
        return None
    found = root if (here == end).all() else balance.crossed(root, end)
    return found if found is not None and crossing.orientation(found, end) == orientation else None


def _across_in_legs(balance: SteadyStateSystem, root: Array, start: Array, end: Array) -> Array | None:
    """The same in a few shorter legs, since a long one may not converge where the branch goes on."""
    for here, there in pairwise(np.linspace(start, end, LEGS + 1)):
        if (found := _across(balance, root, here, there, 100 * kinks.ON_KINK)) is None:
            return None
        root = found
    return root


def _correction(system: roots.System, x: Array) -> tuple[Array, float]:
    """Newton's correction, and the sign of the Jacobian's determinant, which changes at a fold."""
    residual, jacobian = system.evaluate(x)
    factors = factorise(jacobian)
    return factors.solve(residual), factors.sign()


def _step(balance: SteadyStateSystem, root: Array, here: Array, there: Array, orientation: float) -> Array | None:
    """The root at `there`, if Newton's method contracts to it and the chord from `root` stays near the branch."""
    system = balance.system(there)
    weight = 1 / np.maximum(np.abs(root), 100 * balance.floor)
    x, last = root, np.inf
    for _ in range(25):
        correction, sign = _correction(system, x)
        scaled = correction * weight
        length = scaled @ scaled
        if sign != orientation or not length < 0.6 * last:
            break
        x, last = x - correction, length
        if length < 1e-16:
            break
    if not last < 1e-12 or not system.is_root(x):
        return None
    chord = (x - root) * weight
    if chord @ chord > 1e-8:
        for share in (0.3, 0.7):
            correction, sign = _correction(balance.system(here + share * (there - here)), root + share * (x - root))
            scaled = correction * weight
            if sign != orientation or not scaled @ scaled <= max(0.2 * (chord @ chord), 1e-4):
                return None
    return x
