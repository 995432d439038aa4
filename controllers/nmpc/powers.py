"""Powers as operations that work on a whole vector. The C library takes one run at a time, and dominates a step.

They are rewritten after differentiating, since the roots' own slopes would be 0 × ∞ where that of x^1.5 is zero.
"""

import math

import casadi as ca

from sdc.model.symbolic.rewriting import operations, rebuilt, same

_POWERS = {ca.OP_POW, ca.OP_CONSTPOW}
_BY_LIBRARY = _POWERS | {ca.OP_LOG, ca.OP_LOG1P, ca.OP_EXPM1, ca.OP_ERF, ca.OP_HYPOT, ca.OP_ATAN2}
_BY_LIBRARY |= {
    getattr(ca, f"OP_{arc}{name}{h}") for arc in ("", "A") for name in ("SIN", "COS", "TAN") for h in ("", "H")
}
#: The largest exponent that is worked out by roots and products.
LARGEST = 8


def quicker(function: ca.Function) -> ca.Function:
    """With square roots for an exponent in quarters, and an exponential for a power of a positive number."""
    if not operations(function) & _POWERS:
        return function
    arguments = function.sx_in()
    return ca.Function(function.name(), arguments, ca.cse(rebuilt(function, arguments, _rule)))


def library_calls(function: ca.Function) -> int:
    """The operations that still take one run at a time."""
    return sum(function.instruction_id(k) in _BY_LIBRARY for k in range(function.n_instructions()))


def _rule(operation: int, operands: list[ca.SX], _: bool) -> ca.SX:
    if operation in _POWERS:
        base, exponent = operands
        if base.is_constant() and float(base) > 0:
            return ca.exp(math.log(float(base)) * exponent)
        if exponent.is_constant() and abs(float(exponent)) <= LARGEST and (4 * float(exponent)).is_integer():
            quarters = round(4 * float(exponent))
            if quarters % 4:  # a whole power holds for a negative base too
                return ca.sqrt(ca.sqrt(base)) ** quarters if quarters % 2 else ca.sqrt(base) ** (quarters // 2)
    return same(operation, operands)
