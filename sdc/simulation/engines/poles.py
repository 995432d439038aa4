"""Finding the steps that have passed over a place where a divisor is least.

Saturating kinetics such as c / (K + c) change only where c is about K. If K is small, a step may go from c ≫ K to
c ≪ −K, where the rate is the same again. No estimate of the error sees that, and finer steps repeat it. But the divisor
has changed its sign. In c² / (K² + c²) it has not, and there what is squared within it has.
"""

from functools import lru_cache

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.model.equations import Model, take
from sdc.model.symbolic.buffered import Buffered


@lru_cache(maxsize=16)
def markers(model: Model) -> ca.Function:
    """From the model's argument to the divisors that move within a step, and what is squared within those."""
    argument, rates, residuals, _ = model.symbols()
    equations = ca.Function("equations", [argument], [rates, residuals])
    nodes = equations.instructions_sx()
    divisions = [k for k in range(equations.n_instructions()) if equations.instruction_id(k) in (ca.OP_DIV, ca.OP_INV)]
    divisors = [nodes[k].dep(nodes[k].n_dep() - 1) for k in divisions]
    moving = take(argument, slice(model.span["algebraic"].stop))
    return ca.Function("markers", [argument], [_depending(divisors + _squared_within(divisors), moving)])


def crossed(model: Model, trace: Array) -> Array:
    """Whether each step of a trace has changed the sign of a marker, as [step, run]."""
    steps, runs = len(trace) - 1, trace.shape[2]
    found = np.zeros((steps, runs), bool)
    if not markers(model).numel_out(0):
        return found
    evaluate = Buffered(markers(model).map(runs))
    moving = model.span["algebraic"].stop
    for k in range(steps):
        argument = trace[k + 1, : model.size].copy()
        after = np.sign(evaluate(argument.ravel("F"))[0])
        argument[:moving] = trace[k, :moving]
        before = np.sign(evaluate(argument.ravel("F"))[0])
        found[k] = (before * after < 0).any(axis=0)
    return found


def _depending(expressions: list[ca.SX], symbols: ca.SX) -> ca.SX:
    """A column of the distinct expressions that depend on these symbols."""
    distinct = ca.vertcat(ca.SX(0, 1), *{each.element_hash(): each for each in expressions}.values())
    rows = np.flatnonzero(ca.which_depends(distinct, symbols, 1, True)).tolist() if expressions else []
    return take(distinct, rows)


def _squared_within(expressions: list[ca.SX]) -> list[ca.SX]:
    """The bases of the squares and other powers that these are made from."""
    bases = []
    seen = set()
    waiting = list(expressions)
    while waiting:
        node = waiting.pop()
        if node.element_hash() in seen:
            continue
        seen.add(node.element_hash())
        if node.op() in (ca.OP_SQ, ca.OP_POW, ca.OP_CONSTPOW):
            bases.append(node.dep(0))
        waiting += [node.dep(i) for i in range(node.n_dep())]
    return bases
