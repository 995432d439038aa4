"""The equations that a nonlinear MPC predicts and estimates with, which are the same for all candidates.

They are the plant's own, with a state for each sensor's lag. Their arguments are

    x: the states and the lags            held: the moved inputs, an error in each of those, and the sources
    z: the algebraic variables            constants: all that a candidate fixes

A source is a feed-forward disturbance or a variable that the study makes uncertain. It enters where the plant has it.
An input's error stands for what the model lacks, and adds to each equation by that one's slope at the steady state. So
it can take no input out of its range, and does not lose its effect where a gain passes through zero.

A plan or an estimate may pass a little below zero where the plant never does, as in a tank that is nearly empty. So a
root goes on below zero along its chord to the steady state, and a fractional power above one stays at zero. Wherever
the plant's own equations hold, their values are unchanged.

Whatever depends on a candidate's fixed values alone is worked out once, and becomes one of the constants.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import casadi as ca

from sdc.model.equations import Model, take
from sdc.model.symbolic.buffered import Buffered
from sdc.model.symbolic.rewriting import rebuilt, same
from sdc.model.vectors import stack

_OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def needed(model: Model, rows: Sequence[int]) -> ca.Function:
    """From the model's argument to its derivatives, its residuals and these variables, as one column."""
    argument, rates, residuals, outputs = model.symbols()
    variables = take(ca.vertcat(argument, outputs), list(rows))
    return ca.Function("needed", [argument], [ca.densify(ca.vertcat(rates, residuals, variables))])


class Equations:
    """`function` maps x, z, held and constants to the derivatives, the residuals and the variables that are `read`.

    Those are rows of the model, beyond which lie the `lags`, each of which is (row, time constant).
    `constants` maps the model's argument at a steady state to the last argument.
    """

    def __init__(
        self,
        model: Model,
        inputs: tuple[int, ...],
        sources: tuple[int, ...],
        read: tuple[int, ...],
        lags: tuple[tuple[int, float], ...],
    ) -> None:
        self.model = model
        self.read = read
        states = model.span["state"].stop
        moving = model.span["algebraic"].stop
        rows = [*(row for row in read if row < len(model.variables)), *(row for row, _ in lags)]
        plant = needed(model, rows)
        argument = ca.SX.sym("w", model.size)
        lifting = _Lifting(argument, [*range(moving), *inputs, *sources])
        results = stack([lifting.lifted(each) for each in rebuilt(plant, [argument], lifting.rule)[0].elements()])

        slopes = ca.jacobian(plant(argument), take(argument, list(inputs)))
        slope_symbols = ca.SX.sym("slope", slopes.sparsity())
        errors = ca.SX.sym("error", len(inputs))
        results += slope_symbols @ errors

        lagged = ca.SX.sym("lagged", len(lags))
        variables = dict(zip(rows, results.elements()[moving:], strict=True))
        variables |= dict(enumerate(lagged.elements(), len(model.variables)))
        following = [(variables[row] - lagged[i]) / time for i, (row, time) in enumerate(lags)]
        arguments = [
            ca.vertcat(take(argument, slice(states)), lagged),
            take(argument, slice(states, moving)),
            ca.vertcat(take(argument, list(inputs)), errors, take(argument, list(sources))),
            stack([*lifting.symbols, *slope_symbols.nonzeros()]),
        ]
        rates = stack([*results.elements()[:states], *following])
        residuals = take(results, slice(states, moving))
        self.function = ca.Function("equations", arguments, [rates, residuals, stack([variables[row] for row in read])])
        constants = stack([*lifting.values, *slopes.nonzeros()])
        self.constants = Buffered(ca.Function("constants", [argument], [ca.densify(constants)]))

    def as_data(self) -> dict[str, Any]:
        """The function as a list of operations on the arguments' entries or on earlier operations, by position."""
        function = self.function
        operations: list[list[Any]] = []
        results: list[list[int]] = [[0] * function.nnz_out(i) for i in range(function.n_out())]
        held: dict[int, int] = {}
        for k in range(function.n_instructions()):
            name = _OPERATIONS[function.instruction_id(k)]
            sources = function.instruction_input(k)
            targets = function.instruction_output(k)
            if name == "output":
                results[targets[0]][targets[1]] = held[sources[0]]
                continue
            if name == "const":
                operations.append([name, repr(function.instruction_constant(k))])  # as text, since it may be infinite
            elif name == "input":
                operations.append([name, *sources])
            else:
                operations.append([name, *(held[source] for source in sources)])
            held[targets[0]] = len(operations) - 1
        arguments = [function.nnz_in(i) for i in range(function.n_in())]
        return {"arguments": arguments, "operations": operations, "results": results}


equations_of = lru_cache(maxsize=16)(Equations)


def _fractional_exponent(operation: int, operands: list[ca.SX]) -> float | None:
    """That of a root, or of a power whose exponent is a positive number and not whole."""
    if operation == ca.OP_SQRT:
        return 0.5
    if operation not in (ca.OP_POW, ca.OP_CONSTPOW) or not operands[1].is_constant():
        return None
    exponent = float(operands[1])
    return exponent if exponent > 0 and not exponent.is_integer() else None


class _Lifting:
    """Puts one of its `symbols` in the place of each largest expression that holds none of the `varying` rows."""

    def __init__(self, argument: ca.SX, varying: Sequence[int]) -> None:
        self.symbols: list[ca.SX] = []
        self.values: list[ca.SX] = []
        fixed = [each for row, each in enumerate(argument.elements()) if row not in varying]
        self._fixed = {each.element_hash(): each for each in fixed}  # which keeps them, and so their hashes, alive
        self._places: dict[int, ca.SX] = {}

    def rule(self, operation: int, operands: list[ca.SX], _: bool = False) -> ca.SX:
        if all(map(self._is_fixed, operands)):
            result = same(operation, operands)
            self._fixed[result.element_hash()] = result
            return result
        if operation == ca.OP_DIV and self._is_fixed(operands[1]) and not operands[1].is_constant():
            return self.rule(ca.OP_MUL, [operands[0], self.rule(ca.OP_INV, operands[1:])])
        lifted = [self.lifted(each) for each in operands]
        if exponent := _fractional_exponent(operation, operands):
            return self._continued(operation, lifted, exponent)
        return same(operation, lifted)

    def lifted(self, expression: ca.SX) -> ca.SX:
        if expression.is_constant() or not self._is_fixed(expression):
            return expression
        key = expression.element_hash()
        if key not in self._places:
            self._places[key] = self._constant(expression)
        return self._places[key]

    def _constant(self, value: ca.SX) -> ca.SX:
        self.symbols.append(ca.SX.sym("constant"))
        self.values.append(value)
        return self.symbols[-1]

    def _continued(self, operation: int, operands: list[ca.SX], exponent: float) -> ca.SX:
        """A fractional power that has a value and a slope for any base. The chord's slope suits any unit."""
        base, *rest = operands
        below = base <= 0
        power = same(operation, [ca.if_else(below, 1.0, base), *rest])
        if exponent > 1:
            return ca.if_else(below, 0.0, power)
        steady = ca.substitute(base, stack(self.symbols), stack(self.values))
        chord = self._constant(ca.if_else(steady > 0, steady ** (exponent - 1), 0.0))
        return ca.if_else(below, chord * base, power)

    def _is_fixed(self, expression: ca.SX) -> bool:
        return bool(expression.is_constant() or expression.element_hash() in self._fixed)
