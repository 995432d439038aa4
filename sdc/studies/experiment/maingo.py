"""Global minimisation of a CasADi expression by MAiNGO, which is an optional dependency."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.model.symbolic.rewriting import for_numbers
from sdc.model.symbolic.tape import replay

#: The effort after which a solve stops with the bound that it has. Only the second can differ between machines.
MOST_NODES = 20_000
MOST_SECONDS = 20
#: The objective is scaled to make the gap this wide. MAiNGO silently widens one below 1e-9, and with the large
#: objective that a gap of 1e-4 brings, it ran out of nodes on a narrow peak.
SCALED_GAP = 1e-6


class Bound(NamedTuple):
    """No feasible point has an objective below `lowest`. `point` is the best that was found, if any."""

    lowest: float
    point: Array | None


def minimise(
    variables: ca.SX,
    objective: ca.SX,
    below: Sequence[ca.SX],
    zero: Sequence[ca.SX],
    box: Array,
    start: Array,
    gap: float,
) -> Bound:
    """Minimise over a box, given as rows of lower and upper ends, with `below` ≤ 0 and `zero` = 0."""
    import maingopy

    unit = gap / SCALED_GAP
    groups = [ca.densify(ca.vertcat(ca.SX(0, 1), *group)) for group in ([objective / unit], below, zero)]
    function = for_numbers(ca.Function("problem", [variables], groups, {"cse": True}))
    operations = _operations(maingopy)
    used = {function.instruction_id(k) for k in range(function.n_instructions())}
    if missing := used - {*operations, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}:
        names = [name[3:].lower() for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) in missing]
        raise SolverError(f"MAiNGO cannot bound the operation {names[0]!r}.")

    class Replayed(maingopy.MAiNGOmodel):
        def get_variables(self) -> list[Any]:
            return [maingopy.OptimizationVariable(maingopy.Bounds(*ends), maingopy.VT_CONTINUOUS) for ends in box.T]

        def get_initial_point(self) -> list[float]:
            return start.clip(*box).tolist()

        def evaluate(self, inputs: list[Any]) -> Any:
            results = [
                [maingopy.FFVar(v) if isinstance(v, float) else v for v in group]
                for group in replay(function, inputs, float, lambda code, operands: operations[code](*operands))
            ]
            container = maingopy.EvaluationContainer()
            container.objective, container.ineq, container.eq = results[0][0], results[1], results[2]
            return container

    options = {
        "loggingDestination": maingopy.LOGGING_NONE,
        "writeResultFile": False,
        "epsilonA": SCALED_GAP,
        "epsilonR": 1e-9,
        "deltaIneq": 1e-7,
        "deltaEq": 1e-7,
        "BAB_maxIterations": MOST_NODES,
        "maxTime": MOST_SECONDS,
        "UBP_solverPreprocessing": maingopy.UBP_SOLVER_SLSQP,
    }
    problem = Replayed()
    try:
        solver = maingopy.MAiNGO(problem)
        for name, value in options.items():
            solver.set_option(name, value)
        status = solver.solve()
        if status == maingopy.INFEASIBLE:
            return Bound(math.inf, None)
        if status == maingopy.NO_FEASIBLE_POINT_FOUND:
            return Bound(unit * solver.get_final_LBD(), None)
        # Nodes within the gap of the best point are dropped unseen, so the bound must allow for them.
        lowest = unit * min(solver.get_final_LBD(), solver.get_objective_value() - SCALED_GAP)
        return Bound(lowest, np.array(solver.get_solution_point()))
    except (maingopy.MAiNGOException, RuntimeError) as error:
        raise SolverError(f"MAiNGO could not bound the model: {str(error).strip().splitlines()[-1].strip()}") from None


def _operations(maingopy: Any) -> dict[int, Any]:
    def power(base: Any, exponent: Any) -> Any:
        if isinstance(base, float):
            return maingopy.exp(exponent * math.log(base))
        return maingopy.pow(base, int(exponent) if isinstance(exponent, float) and exponent.is_integer() else exponent)

    def lifted(function: Any) -> Any:
        return lambda *operands: function(*(maingopy.FFVar(x) if isinstance(x, float) else x for x in operands))

    same = ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh", "fabs", "erf")
    return {getattr(ca, f"OP_{name.upper()}"): getattr(maingopy, name) for name in same} | {
        ca.OP_ADD: operator.add,
        ca.OP_SUB: operator.sub,
        ca.OP_MUL: operator.mul,
        ca.OP_DIV: operator.truediv,
        ca.OP_NEG: operator.neg,
        ca.OP_TWICE: lambda x: 2.0 * x,
        ca.OP_SQ: maingopy.sqr,
        ca.OP_INV: maingopy.inv,
        ca.OP_POW: power,
        ca.OP_CONSTPOW: power,
        ca.OP_FMIN: lifted(maingopy.min),
        ca.OP_FMAX: lifted(maingopy.max),
    }
