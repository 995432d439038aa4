"""Each loop's direction, found with the other loops closed.

All is read just above zero frequency, at z = 1 + 1e-9, where integrators have a finite gain too. Let k hold the loops'
gains there, and H[i, j] what loop j's request takes from loop i's error: the plant's gain, or −1 where j moves the set
point of i. The closed loop's characteristic polynomial is the plant's times det(I + diag(k) H), and it must be
positive there if the loop is to be stable. The diagonal of S = (I + diag(k) H)⁻¹ is 1 / (1 + k g), for each loop's
gain g with the others closed. So a loop gives negative feedback if its entry lies between 0 and 1.

On a stable plant, the signs of H's diagonal stand if they pass both tests. A loop that acts only through others takes
the sign that passes. A resonance can turn a gain round above zero frequency, so on a plant that has one, those signs
must make the whole loop stable too.

Otherwise the choices are ranked, and the first that makes the whole loop stable is taken. On an
unstable plant the ranking starts from the signs at twice its fastest growth, since each real pole turns a gain round.
"""

import math
from collections.abc import Sequence
from itertools import groupby, product
from typing import cast

import numpy as np

from controllers.pi.linear import feedback
from controllers.pi.standalone import Terms
from controllers.pi.structure import Structure, no_effect
from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation.linear.spectrum import paths
from sdc.simulation.linear.stability import analyse
from sdc.simulation.protocol import Controller, OperatingPoint

NEAR = 1e-9  # far slower than any mode that a run can show, and far above round-off
MOST_IN_DOUBT = 12  # loops, whose 4,096 choices of signs are ranked at once
MOST_TRIED = 32  # choices whose eigenvalues are computed


def signs(wiring: Structure, loops: Sequence[Terms], point: OperatingPoint, stated: Array, overriding: bool) -> Array:
    """+1 for each loop of reverse action and −1 for direct, given `loops` with positive gains and no selector.

    `stated` has the signs that are known, and zero for the others. Loops that are `overriding` may leave an
    integrator to drift.
    """
    if stated.all():
        return stated
    gains = _gains(wiring, point, 1 + NEAR)
    alone = np.where(stated, stated, np.sign(gains.diagonal()))
    if not alone.all() and (dead := (stated == 0) & ~paths(gains != 0).diagonal()).any():
        raise SolverError(no_effect(wiring.loops[dead.argmax()], "at this operating point"), "loop without gain")
    unstable = point.growth * point.sample_time > NEAR
    parity = np.linalg.slogdet((1 + NEAR) * np.eye(len(point.A)) - point.A)[0] if unstable else 1.0
    if unstable:
        beyond = np.sign(_gains(wiring, point, np.exp(2 * point.growth * point.sample_time)).diagonal())
        alone = np.where((stated == 0) & (beyond != 0), beyond, alone)
    opened = np.array([loop.gain + loop.integral / loop.period / NEAR for loop in loops])[:, None] * gains

    def judged(choices: Array) -> tuple[Array, Array]:
        """Whether each choice's polynomial is positive, and the diagonal of its S."""
        matrices = np.eye(len(loops)) + choices[:, :, None] * opened
        sign = np.linalg.slogdet(matrices)[0]
        matrices[sign == 0] = np.eye(len(loops))
        return parity * sign > 0, np.linalg.inv(matrices).diagonal(axis1=1, axis2=2)[:, stated == 0]

    def radius(choice: Array) -> float:
        signed = [
            loop._replace(gain=sign * loop.gain, integral=sign * loop.integral, derivative=sign * loop.derivative)
            for sign, loop in zip(choice, loops, strict=True)
        ]
        try:
            return analyse(point, cast(Controller, wiring), feedback(wiring, signed, point), overriding).radius
        except SolverError:  # it overflows
            return math.inf

    choices = _choices(alone, alone == 0, wiring)
    positive, sensitivity = judged(choices)
    sound = positive & ((sensitivity > 0) & (sensitivity < 1 + 1e-6)).all(axis=1)
    if not unstable and sound.sum() == 1 and (not point.resonant or radius(choices[sound.argmax()]) < 1):
        return choices[sound.argmax()]

    doubted = stated == 0
    if doubted.sum() > MOST_IN_DOUBT:
        doubted[doubted] = ((sensitivity <= 0) | (sensitivity > 1 + 1e-6)).any(axis=0)
        doubted |= alone == 0
    choices = _choices(alone, doubted, wiring)
    positive, sensitivity = judged(choices)
    proportional = np.array([not loop.integral for loop in loops])[stated == 0]
    faults = [~positive, (sensitivity[:, proportional] > 1 + 1e-6).sum(axis=1)]
    faults += [(choices * alone < 0).sum(axis=1), (sensitivity < 0).sum(axis=1)]
    ranks = np.transpose(faults).tolist()

    by_name = choices[:, np.argsort([loop.input for loop in loops])].tolist()  # so that no tie falls to their order
    order = sorted(np.flatnonzero(positive == positive.max()).tolist(), key=lambda i: (ranks[i], by_name[i]))
    tried = []
    for _, equals in groupby(order[:MOST_TRIED], key=ranks.__getitem__):
        tried.append(min((round(radius(choices[i]), 12), by_name[i], i) for i in equals))
        if tried[-1][0] < 1:
            return choices[tried[-1][-1]]
    return choices[(min(tried) if unstable else tried[0])[-1]]


def _gains(wiring: Structure, point: OperatingPoint, z: float) -> Array:
    """H at z, with exact zeros where an input cannot reach an output or its effect is lost in round-off."""
    moved, read = [loop.input for loop in wiring.loops], [loop.output for loop in wiring.loops]
    seen = point.readings_of_state(read)
    shifted = z * np.eye(len(point.A)) - point.A
    plant = seen @ np.linalg.solve(shifted, point.B)
    plant[np.abs(seen) @ paths(shifted != 0) @ np.abs(point.B) == 0] = 0.0
    sizes = point.scale[point.rows(read), None] / point.scale[point.rows(wiring.inputs)]
    plant[np.abs(plant) <= 1e-14 * sizes] = 0.0
    if tuple(moved) == wiring.inputs:
        return plant
    gains = -np.equal.outer(wiring.masters, range(len(moved))).astype(float)
    gains[:, [moved.index(name) for name in wiring.inputs]] = plant
    return gains


def _choices(base: Array, free: Array, wiring: Structure) -> Array:
    """All ways to sign the `free` loops, as [choice, loop]."""
    if (count := int(free.sum())) > MOST_IN_DOUBT:
        names = ", ".join(repr(loop.input) for loop, doubt in zip(wiring.loops, free, strict=True) if doubt)
        raise SolverError(
            f"The directions of the loops on {names} depend on each other, and are too many to try. "
            'State action="direct" or action="reverse" for some of them.',
            "directions in doubt",
        )
    if not count:
        return base[None]
    choices = np.tile(base, (2**count, 1))
    choices[:, free] = list(product((1.0, -1.0), repeat=count))
    return choices
