"""All equations of a Modelica model as scalar residuals: those written, those of bindings, and those of connections."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import casadi as ca

from sdc.model.importing.modelica import algorithms, limits, operations, references
from sdc.model.importing.modelica.connections import Connections
from sdc.model.importing.modelica.instances import Instance, Scalar
from sdc.model.importing.modelica.modifiers import Scope
from sdc.model.importing.modelica.refusals import NO_EVENTS, BeyondSubset, Place, Refusal, Unswitchable, located
from sdc.model.importing.modelica.symbols import Symbols, Unset
from sdc.model.importing.modelica.syntax import Call, Clause, Connect, Equality, For, If, Name, Results, Unsupported
from sdc.model.importing.modelica.values import Value, common_kind, converted, describe, each, entries, shape

_STUDY_STARTS = "Give initial= to the study instead."


class Equation(NamedTuple):
    left: Value
    right: Value
    place: Place


class Flat(NamedTuple):
    """`initial` has the values that initial sections give to variables, as formulas of parameters."""

    scalars: list[Scalar]
    residuals: list[ca.SX]
    initial: dict[Scalar, ca.SX]


def flatten(top: Instance, symbols: Symbols) -> Flat:
    parts = list(top.walk())
    scalars = [part for part in parts if isinstance(part, Scalar)]
    scopes = [scope for part in parts if isinstance(part, Instance) for scope in part.scopes]
    for scope in scopes:
        _refuse_algorithms(scope)
    initial: dict[Scalar, ca.SX] = {}
    put_off = []
    for scope in scopes:  # first, since they may give parameters their values
        try:
            initial |= _read_initial_sections(symbols, scope)
        except BeyondSubset as refusal:  # the equations may have a weightier reason, such as events
            put_off.append(refusal)
    connections = Connections(symbols)
    equations = [each for scope in scopes for each in _write_out(symbols, connections, scope.cls.equations, scope)]
    if put_off:
        raise put_off[0]
    for scalar in scalars:
        if scalar.varies and scalar.value and not scalar.is_input and scalar.kind != "String":
            with located(scalar.value.place, scalar.name):
                value = converted(symbols.bound(scalar.value), scalar.kind, scalar.name)
                equations.append(Equation(symbols.of(scalar), value, scalar.value.place))
    residuals = [Value(common_kind(each[:2], ""), each.left.content - each.right.content) for each in equations]
    residuals += connections.residuals(scalars)
    connections.check_parameters()
    _check_discrete(symbols, scalars, residuals)
    return Flat(scalars, [residual.content for residual in residuals], initial)


def _refuse_algorithms(scope: Scope) -> None:
    statements = [statement for algorithm in scope.cls.algorithms for statement in algorithm]
    for statement in statements:
        if isinstance(statement.node, Unsupported) and statement.node.cure == NO_EVENTS:
            raise BeyondSubset(statement.node.what, NO_EVENTS).at(statement.place)
    if statements:
        with located(statements[0].place, scope.instance.name):
            raise BeyondSubset("an algorithm section", "Write it as equations, or move it into a function.")


def _write_out(
    symbols: Symbols, connections: Connections | None, clauses: Sequence[Clause], scope: Scope
) -> list[Equation]:
    """There are no `connections` in an initial section."""
    found = []
    for clause in clauses:
        limits.note_progress()
        with located(clause.place, scope.instance.name):
            match node := clause.node:
                case Equality(left=Results()):
                    for target, value in algorithms.pair_results(symbols, node, scope):
                        found += _paired(symbols.value(target, scope), value, clause.place)
                case Equality():
                    found += _paired(symbols.value(node.left, scope), symbols.value(node.right, scope), clause.place)
                case For():
                    for inner in symbols.iterations(node.indices, scope):
                        found += _write_out(symbols, connections, node.block, inner)
                case If():
                    take = partial(_write_out_branch, symbols, connections, node, scope)
                    found += symbols.branch(node.conditions, scope, take, partial(_merge, symbols))
                case Connect() if connections is not None:
                    connections.connect(node, scope, clause.place)
                case Connect():
                    raise Refusal("connect() stands in an initial section. Move it among the other equations.")
                case Call():
                    algorithms.call_alone(symbols, node, scope)
                case _:
                    raise BeyondSubset(node.what, node.cure)
    return found


def _write_out_branch(
    symbols: Symbols, connections: Connections | None, node: If, scope: Scope, number: int
) -> list[Equation]:
    return _write_out(symbols, connections, node.blocks[number], scope)


def _merge(symbols: Symbols, condition: ca.SX, own: list[Equation], others: list[Equation]) -> list[Equation]:
    """Equations for the same variable are paired, in whichever order they come."""
    if len(own) != len(others):
        raise Unswitchable("branches with different numbers of equations, under a condition that can change")
    _check_states(symbols, condition, own, others)
    merged = []
    for equation in own:
        same = [i for i, other in enumerate(others) if ca.is_equal(equation.left.content, other.left.content, 5)]
        twin = others.pop(same[0] if same else 0)
        if equation.left.kind != twin.left.kind and "Real" not in (equation.left.kind, twin.left.kind):
            raise Unswitchable("branches with equations of different types, under a condition that can change")
        left = equation.left if same else operations.choose(condition, equation.left, twin.left)
        merged.append(Equation(left, operations.choose(condition, equation.right, twin.right), equation.place))
    return merged


def _check_states(symbols: Symbols, condition: ca.SX, own: list[Equation], others: list[Equation]) -> None:
    """In `if lag > 0 then lag * der(y) = u - y; else y = u; end if`, y is no state while the lag is zero."""
    if not symbols.is_of_parameters(condition):
        return
    first = _find_symbols(own)
    second = _find_symbols(others)
    for holds, present, absent in ((True, first, second - first), (False, second, first - second)):
        rates = (rate for state, rate in symbols.rates.items() if state.symbol.element_hash() in present)
        dropped = any(rate.element_hash() in absent for rate in rates)
        if dropped and bool(symbols.number(condition, fixing=False)) == holds:
            raise Unswitchable("branches with different states")


def _find_symbols(equations: list[Equation]) -> set[int]:
    sides = (side.content for equation in equations for side in (equation.left, equation.right))
    return {symbol.element_hash() for side in sides for symbol in ca.symvar(side)}


def _paired(left: Any, right: Any, place: Place) -> list[Equation]:
    if shape(left) != shape(right) and (entries(left) or entries(right)):
        raise Refusal(f"the two sides of an equation differ in size: {describe(left)} and {describe(right)}.")
    pairs = list(zip(entries(left), entries(right), strict=True))
    if any(common_kind(pair, "an equation") == "String" for pair in pairs):
        raise BeyondSubset("an equation between strings", "Give the String its value where it is declared.")
    return [Equation(*pair, place) for pair in pairs]


def _check_discrete(symbols: Symbols, scalars: Sequence[Scalar], residuals: Sequence[Value]) -> None:
    """A variable that is not Real needs an equation of its own type, or it could take any value in between."""
    unknowns = [each for each in scalars if each.varies and not each.is_input and each.kind not in ("Real", "String")]
    if not unknowns:
        return
    own = [residual for residual in residuals if residual.kind != "Real"]
    held = {symbols.scalar_of(symbol) for residual in own for symbol in ca.symvar(residual.content)}
    if len(own) < len(unknowns):
        loose = next((scalar for scalar in unknowns if scalar not in held), unknowns[-1])
        raise Refusal(f"{loose.name} is not Real, and no equation of its type gives it a value.").at(loose.place)


def _read_initial_sections(symbols: Symbols, scope: Scope) -> dict[Scalar, ca.SX]:
    """They may give a value to a parameter with fixed=false, or to a variable, or say that a derivative is zero."""
    if not scope.cls.initial_equations and not scope.cls.initial_algorithms:
        return {}
    asserted = len(symbols.assertions)
    forget = symbols.remember(keep_assertions=True)
    equations = _write_out(symbols, None, scope.cls.initial_equations, scope)
    for algorithm in scope.cls.initial_algorithms:
        equations += _run_initial_algorithm(symbols, algorithm, scope)
    rates = {symbol.element_hash() for symbol in symbols.rates.values()}
    forget()  # a derivative that stands only here makes no state
    initial = {}
    for equation in equations:
        sides = [(equation.left, equation.right), (equation.right, equation.left)]
        if any(a.content.is_symbolic() and a.content.element_hash() in rates and b.content.is_zero() for a, b in sides):
            continue  # which is how a study starts by default
        with located(equation.place, scope.instance.name):
            scalar, value = _find_assigned(symbols, sides)
            if scalar.varies:
                initial[scalar] = value.content
            else:
                symbols.solved[scalar] = converted(value, scalar.kind, scalar.name)
    if not all(symbols.is_of_parameters(each.holds) for each in symbols.assertions[asserted:]):
        with located(scope.cls.place, scope.instance.name):
            raise BeyondSubset("an assert() on variables in an initial section", "Remove it.")
    return initial


def _find_assigned(symbols: Symbols, sides: Sequence[tuple[Value, Value]]) -> tuple[Scalar, Value]:
    for target, value in sides:
        scalar = symbols.scalar_of(target.content)
        is_open = scalar and (scalar.varies or (symbols.is_solved_for(scalar) and scalar not in symbols.solved))
        if scalar and is_open and symbols.is_of_parameters(value.content):
            return scalar, value
    left, right = (side.content for side in sides[0])
    raise BeyondSubset(f"the initial equation {left} = {right}"[:200], _STUDY_STARTS)


def _run_initial_algorithm(symbols: Symbols, statements: Sequence[Clause], scope: Scope) -> list[Equation]:
    """An equation for each variable that it assigns."""
    targets = {name: place for name, place in _find_targets(statements) if references.is_own(name, scope)}
    components = {name: scope.instance.component(name) for name in targets}
    frame = {name: each(partial(_before_assignment, symbols), own) for name, own in components.items()}
    with located(None, scope.instance.name):
        algorithms.execute(symbols, statements, scope._replace(frame=frame))
    equations = []
    for name, own in components.items():
        for scalar, value in zip(entries(own), entries(frame[name]), strict=True):
            if not isinstance(value, Unset) or value.value is not None:
                equations += _paired(symbols.of(scalar), symbols.of(value), targets[name])
    return equations


def _before_assignment(symbols: Symbols, component: Any) -> Any:
    """In a model's algorithm, a variable begins at its start value."""
    if isinstance(component, Scalar) and "start" in component.attributes:
        start = converted(symbols.bound(component.attributes["start"]), component.kind, f"{component.name}.start")
        return Unset(component.name, start, ca.SX(1))
    return Unset(getattr(component, "name", "a component"))


def _find_targets(statements: Sequence[Clause]) -> Iterator[tuple[str, Place]]:
    for statement in statements:
        match node := statement.node:
            case Equality():
                targets = node.left.targets if isinstance(node.left, Results) else [node.left]
                yield from ((target.words[0], statement.place) for target in targets if isinstance(target, Name))
            case For():
                yield from _find_targets(node.block)
            case If():
                yield from _find_targets([statement for block in node.blocks for statement in block])
