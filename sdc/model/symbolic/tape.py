"""Running a CasADi function's instructions on something other than numbers."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import casadi as ca

T = TypeVar("T")


def replay(
    function: ca.Function, inputs: Sequence[T], constant: Callable[[float], T], apply: Callable[[int, list[T]], T]
) -> list[list[T]]:
    """The nonzeros of each output of an SX function of one vector.

    `apply` takes the code of an operation, such as `casadi.OP_ADD`, and its operands. Where the operation is a call
    with several results, what it returns stands for each of them.
    """
    work: dict[int, T] = {}
    results = [[constant(0.0)] * function.nnz_out(i) for i in range(function.n_out())]
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[targets[0]][targets[1]] = work[sources[0]]
        elif operation == ca.OP_INPUT:
            work[targets[0]] = inputs[sources[1]]
        elif operation == ca.OP_CONST:
            work[targets[0]] = constant(function.instruction_constant(k))
        else:
            work |= dict.fromkeys(targets, apply(operation, [work[source] for source in sources]))
    return results
