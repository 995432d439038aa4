"""Rewriting a plant's expressions into forms of the same value that the engines and solvers handle better."""

from collections.abc import Callable, Collection

import casadi as ca

from sdc.model import tables
from sdc.model.symbolic import foreign
from sdc.model.vectors import stack

_POWERS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}
_CLAMPS = {ca.OP_FMAX, ca.OP_FMIN}

#: Takes an operation's code, its operands, and whether the first has passed through fmax or fmin.
Rule = Callable[[int, list[ca.SX], bool], ca.SX]


def operations(function: ca.Function) -> set[int]:
    """The codes of the operations in an SX function."""
    return {function.instruction_id(k) for k in range(function.n_instructions())}


def inlined(function: ca.Function, arguments: list[ca.SX]) -> list[ca.SX]:
    """An SX function's results, with linear interpolants and calls of other SX functions written out."""
    return rebuilt(function, arguments, same)


def guarded(function: ca.Function) -> ca.Function:
    """The function with a finite derivative wherever a root or a power is taken of something clamped at zero.

    The chain rule gives sqrt(fmax(x, 0)) the slope ∞ × 0 for x < 0, where it is 0. With z = (a == 0), the product
    (1 − z) sqrt(a + z) has the same values and the right slope. A bare root of zero keeps its infinite one.
    """
    used = operations(function)
    if not used & _POWERS or not used & _CLAMPS:
        return function
    arguments = function.sx_in()
    return ca.Function(function.name(), arguments, rebuilt(function, arguments, _guard))


def for_numbers(function: ca.Function) -> ca.Function:
    """The function without the terms by which tables pass NaN on, for a solver that cannot bound a sign."""

    def rule(operation: int, operands: list[ca.SX], _: bool) -> ca.SX:
        if operation == ca.OP_FLOOR and operands[0].is_op(ca.OP_SIGN):
            return operands[0]
        return same(operation, operands)

    if ca.OP_SIGN not in operations(function):
        return function
    arguments = function.sx_in()
    return ca.Function(function.name(), arguments, rebuilt(function, arguments, rule))


def resolved(symbols: list[ca.SX], definitions: list[ca.SX], expressions: list[ca.SX]) -> list[ca.SX]:
    """The expressions with each symbol replaced by its definition, which may hold the symbols before it.

    CasADi's own `substitute_inplace` loses the results of calls.
    """
    if not ca.Function("all", [], [*definitions, *expressions], {"allow_free": True}).find_functions():
        return list(ca.substitute_inplace(symbols, definitions, expressions, False)[1])
    for symbol, definition in zip(reversed(symbols), reversed(definitions), strict=True):
        expressions = ca.substitute(expressions, [symbol], [definition])
    return list(expressions)


def holding(function: ca.Function, varying: Collection[int]) -> ca.Function:
    """A function of one vector, with no derivatives of any FMU by the entries that are not `varying`.

    Each would take two initialisations, and CasADi's reverse mode asks for all of them.
    """
    (argument,) = function.sx_in()
    entries = argument.elements()
    held = {entries[i].element_hash() for i in set(range(len(entries))) - set(varying)}

    def replaced(called: ca.Function, operands: list[ca.SX]) -> ca.Function:
        if (call := foreign.as_call(called)) is None:
            return called
        still = [i for i, each in enumerate(operands) if each.is_constant() or each.element_hash() in held]
        return foreign.call(call.program, call.order, tuple(still))

    return ca.Function(function.name(), [argument], rebuilt(function, [argument], same, replaced))


def same(operation: int, operands: list[ca.SX], _: bool = False) -> ca.SX:
    """The rule that changes nothing."""
    return ca.SX.unary(operation, *operands) if len(operands) == 1 else ca.SX.binary(operation, *operands)


def _guard(operation: int, operands: list[ca.SX], clamped: bool) -> ca.SX:
    if operation not in _POWERS or not clamped:
        return same(operation, operands, clamped)
    base, *exponent = operands
    zero = (base == 0) * (exponent[0] > 0) if exponent else base == 0
    return (1 - zero) * same(operation, [base + zero, *exponent], clamped)


def rebuilt(
    function: ca.Function,
    arguments: list[ca.SX],
    rule: Rule,
    callee: Callable[[ca.Function, list[ca.SX]], ca.Function] = lambda called, _: called,
) -> list[ca.SX]:
    """An SX function's results, with each operation as the `rule` writes it, and each call made to its `callee`."""
    given = [argument.nonzeros() for argument in arguments]
    results = [[ca.SX(0)] * function.nnz_out(i) for i in range(function.n_out())]
    nodes = function.instructions_sx()
    work: dict[int, ca.SX] = {}
    clamped: dict[int, bool] = {}
    for k in range(function.n_instructions()):
        operation = function.instruction_id(k)
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            results[targets[0]][targets[1]] = work[sources[0]]
            continue
        if operation in (ca.OP_INPUT, ca.OP_CONST):
            values, touched = [given[sources[0]][sources[1]] if operation == ca.OP_INPUT else nodes[k]], False
        else:
            operands = [work[source] for source in sources]
            touched = operation in _CLAMPS or any(clamped[source] for source in sources)
            if operation == ca.OP_CALL:
                values = _called(callee(nodes[k].which_function(), operands), operands, rule)
            else:
                values = [rule(operation, operands, clamped[sources[0]])]
        work |= zip(targets, values, strict=True)
        clamped |= dict.fromkeys(targets, touched)
    return [ca.SX(function.sparsity_out(i), stack(result)) for i, result in enumerate(results)]


def _called(function: ca.Function, operands: list[ca.SX], rule: Rule) -> list[ca.SX]:
    """The nonzeros of a call's results, from those of its arguments."""
    if (table := tables.interpolant(function, operands)) is not None:
        return table
    rest = iter(operands)
    arguments = [
        ca.SX(function.sparsity_in(i), stack([next(rest) for _ in range(function.nnz_in(i))]))
        for i in range(function.n_in())
    ]
    results = rebuilt(function, arguments, rule) if function.is_a("SXFunction") else function.call(arguments)
    return [entry for result in results for entry in result.nonzeros()]
