"""A CasADi function as a graph of operations, each of which knows whether it may be rounded in another way.

A fused multiply-add, a product with a reciprocal and the vector exponential each change a value's last digit. That is
harmless in a derivative, which integration blurs far more. It is not harmless at an edge: 273 × (1 / 91) is above 3, so
its ceiling is 4, and g a − g b fused is not zero where a = b, so its root may be NaN. Hence two rules.

1. Whatever feeds an edge is worked out as CasADi does it, with the C library's exponential. The edges are roundings,
   comparisons, and functions that are not defined everywhere.
2. A result, a divisor and a ramp are worked out with CasADi's arithmetic. A result is compared with limits, a divisor
   may be zero, and a ramp, such as a table's segment, must end at exactly 1.

Both follow the operands back as far as the engine's `approximate` values: the states at a step's start, stages and end,
and estimates of its error. No one wrote those, so their last digit means nothing. Nor does that of an exponential of
one, which therefore never takes the C library's. That would cost a third more in a plant with vapour pressures.
"""

from collections import Counter
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import casadi as ca

from sdc.errors import InputError
from sdc.model.symbolic import foreign, rewriting

_NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_ROUNDINGS = {"floor", "ceil", "fmod", "remainder"}
_COMPARISONS = {"lt", "le", "eq", "ne", "not", "and", "or", "sign", "atan2"}
_PARTLY_DEFINED = {"sqrt", "pow", "constpow", "log", "log1p", "asin", "acos", "acosh", "atanh"}
#: The operands in which an operation has an edge.
_EDGES = dict.fromkeys(_ROUNDINGS | _COMPARISONS | _PARTLY_DEFINED, slice(None))
_EDGES |= {"if_else_zero": slice(0, 1), "copysign": slice(1, 2)}


class Node(NamedTuple):
    """An operation on earlier nodes. `number` is the value of a "const", or the row of an "input".

    One that is `exact` must give the very number that CasADi gives. A "call" of its `callee` has no value. Each of its
    results that is needed follows it at once, as a "result" with that row for a `number`.
    """

    operation: str
    arguments: tuple[int, ...] = ()
    number: float = 0
    exact: bool = False
    callee: foreign.Call | None = None


def graph(function: ca.Function) -> tuple[list[Node], list[int]]:
    """The nodes in an order of evaluation, and those that are the function's first result.

    A second result, if it has one, names the approximate values.
    """
    if foreign.programs(function):  # their derivatives lie within further functions
        arguments = function.sx_in()
        function = ca.Function(function.name(), arguments, ca.cse(rewriting.inlined(function, arguments)))
    nodes, results, approximate = _read(function)
    nodes = _mark_exact(nodes, results, approximate)
    return _share_reciprocals(nodes, results)


def unsupported(what: str) -> InputError:
    return InputError(
        f"The plant's equations use {what}, which the compiled engine lacks. "
        "Rewrite it with arithmetic, exp, log, powers, trigonometry or if_else, or run with --engine do-mpc."
    )


def _read(function: ca.Function) -> tuple[list[Node], list[int], set[int]]:
    """The nodes, the results, and the approximate values."""
    nodes: list[Node] = []
    held: dict[int, int] = {}
    results = [0] * function.nnz_out(0)
    approximate = set()
    expressions = cache(function.instructions_sx)
    for k in range(function.n_instructions()):
        operation = _NAMES[function.instruction_id(k)]
        sources = function.instruction_input(k)
        targets = function.instruction_output(k)
        if operation == "call":
            callee = foreign.as_call(expressions()[k].which_function())
            if callee is None:
                raise unsupported("a call of another CasADi function, such as an interpolant")
            place = len(nodes)
            nodes.append(Node(operation, tuple(held[source] for source in sources), callee=callee))
            for row, target in enumerate(targets):
                if target >= 0:
                    held[target] = len(nodes)
                    nodes.append(Node("result", (place,), row))
            continue
        if operation == "output":
            if targets[0] == 0:
                results[targets[1]] = held[sources[0]]
            else:
                approximate.add(held[sources[0]])
            continue
        if operation == "const":
            nodes.append(Node(operation, number=function.instruction_constant(k)))
        elif operation == "input":
            nodes.append(Node(operation, number=sources[1]))
        else:
            nodes.append(Node(operation, tuple(held[source] for source in sources)))
        held[targets[0]] = len(nodes) - 1
    return nodes, results, approximate


def _feeding(nodes: list[Node], ends: Iterable[int], stops: Iterable[int] = ()) -> set[int]:
    """These nodes and all that they are made from, up to the `stops`, which are left out."""
    stops = set(stops)
    found = set(ends) - stops
    for i in reversed(range(len(nodes))):
        if i in found:
            found.update(argument for argument in nodes[i].arguments if argument not in stops)
    return found


def _fed(nodes: list[Node], starts: set[int]) -> set[int]:
    """These nodes and all that is made from them."""
    found = set(starts)
    for i, node in enumerate(nodes):
        if not found.isdisjoint(node.arguments):
            found.add(i)
    return found


def _mark_exact(nodes: list[Node], results: list[int], approximate: set[int]) -> list[Node]:
    edges = [i for node in nodes if node.operation in _EDGES for i in node.arguments[_EDGES[node.operation]]]
    divisors = [node.arguments[-1] for node in nodes if node.operation in ("div", "inv")]
    ramps = [i for i, node in enumerate(nodes) if _is_ramp(node, nodes)]
    first_rule = _feeding(nodes, edges, approximate)
    second_rule = _feeding(nodes, [*results, *divisors, *ramps], approximate)
    exact_exponentials = first_rule - _fed(nodes, approximate)
    exact_arithmetic = first_rule | second_rule
    return [
        node._replace(exact=i in (exact_exponentials if node.operation == "exp" else exact_arithmetic))
        for i, node in enumerate(nodes)
    ]


def _is_ramp(node: Node, nodes: list[Node]) -> bool:
    """Whether it is (clamped − constant) / constant."""
    if node.operation != "div":
        return False
    top, bottom = (nodes[i] for i in node.arguments)
    if top.operation in ("add", "sub"):
        varying = [nodes[i] for i in top.arguments if nodes[i].operation != "const"]
        top = varying[0] if len(varying) == 1 else top
    return bottom.operation == "const" and top.operation in ("fmin", "fmax")


def _share_reciprocals(nodes: list[Node], results: list[int]) -> tuple[list[Node], list[int]]:
    """Invert once what divides more than once, and drop what no result needs. LLVM shares only within a pass."""
    needed = sorted(_feeding(nodes, results))
    free = {i for i in needed if nodes[i].operation == "div" and not nodes[i].exact}
    divisions = Counter(nodes[i].arguments[1] for i in free)
    new: list[Node] = []
    places: dict[int, int] = {}
    reciprocals: dict[int, int] = {}
    for i in needed:
        node = nodes[i]._replace(arguments=tuple(places[argument] for argument in nodes[i].arguments))
        if i in free and divisions[nodes[i].arguments[1]] > 1 and new[node.arguments[1]].operation != "const":
            top, bottom = node.arguments
            if bottom not in reciprocals:
                reciprocals[bottom] = len(new)
                new.append(Node("inv", (bottom,)))
            node = Node("mul", (top, reciprocals[bottom]))
        places[i] = len(new)
        new.append(node)
    return new, [places[i] for i in results]
