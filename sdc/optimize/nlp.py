"""Nonlinear programmes, solved by IPOPT in silence and checked before they are believed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from sdc.arrays import Array
from sdc.errors import SolverError

INFEASIBLE = "infeasible"
UNBOUNDED = "unbounded"
NOT_FINITE = "not finite"
NOT_CONVERGED = "not converged"

_QUIET = {"print_time": False, "show_eval_warnings": False, "inputs_check": False, "calc_lam_p": False}
_COLD = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or an ipopt.opt in the working directory would be obeyed
    "tol": 1e-9,
    "max_iter": 500,
    "bound_relax_factor": 0.0,
}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-6,
    "warm_start_bound_push": 1e-8,
    "warm_start_slack_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}
_FAILURES = {
    "Infeasible_Problem_Detected": (INFEASIBLE, "no point near its path meets the constraints"),
    "Not_Enough_Degrees_Of_Freedom": (INFEASIBLE, "there are more equations than variables"),
    "Diverging_Iterates": (UNBOUNDED, "the variables grow without bound"),
    "Invalid_Number_Detected": (NOT_FINITE, "an equation or its derivative is not finite"),
}


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local minimum. A multiplier is positive where the upper end binds, and negative where the lower end does."""

    variables: Array
    objective: float
    constraints: Array
    multipliers: Array
    bound_multipliers: Array
    iterations: int


class Programme:
    """Minimise `objective` over `variables`, with `constraints` and the variables between bounds given at each solve.

    The expressions are all SX or all MX. `what` names the problem in messages, and `options` are IPOPT's own.
    `tolerance` is how far a constraint may be missed, relative to its value where that exceeds 1. Derivatives are
    built on first use and kept, and a programme can be sent to another process.

    >>> x, target = ca.SX.sym("x"), ca.SX.sym("target")
    >>> nearest = Programme(x, (x - target) ** 2, parameters=target)
    >>> round(float(nearest.solve([0.0], [3.0], bounds=(0, 2)).variables[0]), 6)
    2.0
    """

    def __init__(
        self,
        variables: Any,
        objective: Any,
        constraints: Any = None,
        parameters: Any = None,
        *,
        what: str = "the optimum",
        options: Mapping[str, Any] | None = None,
        tolerance: float = 1e-6,
    ) -> None:
        symbolic = type(variables)
        arguments = [variables, symbolic(0, 1) if parameters is None else parameters]
        results = [objective, symbolic(0, 1) if constraints is None else constraints]
        dense = [ca.densify(symbolic(result)) for result in results]
        self.function = ca.Function("nlp", arguments, dense, ["x", "p"], ["f", "g"])
        self.what = what
        self.tolerance = tolerance
        self._options = {**_COLD, **(options or {})}
        self._solvers: dict[bool, ca.Function] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_solvers": {}}

    def solve(
        self,
        start: ArrayLike | Optimum,
        parameters: ArrayLike = (),
        *,
        bounds: tuple[ArrayLike, ArrayLike] = (-np.inf, np.inf),
        constraints: tuple[ArrayLike, ArrayLike] = (0.0, 0.0),
    ) -> Optimum:
        """Solve from a guess, or warm from an earlier optimum. A warm start that fails is tried again cold.

        `bounds` and `constraints` are (lower, upper), each a number or a vector. By default the variables are free
        and the constraints are equations. Raises a SolverError whose `reason` is one of this module's constants.
        """
        sizes = {"x": self.function.numel_in(0), "g": self.function.numel_out(1)}
        given = {"p": np.asarray(parameters, dtype=float).ravel()}
        for name, (lower, upper) in (("x", bounds), ("g", constraints)):
            given[f"lb{name}"] = np.broadcast_to(np.asarray(lower, dtype=float), sizes[name])
            given[f"ub{name}"] = np.broadcast_to(np.asarray(upper, dtype=float), sizes[name])
            if not (given[f"lb{name}"] <= given[f"ub{name}"]).all():
                raise self._failure(INFEASIBLE, "a lower bound is not below its upper bound")
        if isinstance(start, Optimum):
            try:
                return self._attempt(
                    True, x0=start.variables, lam_g0=start.multipliers, lam_x0=start.bound_multipliers, **given
                )
            except SolverError:
                start = start.variables
        return self._attempt(False, x0=np.asarray(start, dtype=float), **given)

    def _solver(self, warm: bool) -> ca.Function:
        if warm not in self._solvers:
            options: dict[str, Any] = {**_QUIET, "ipopt": {**(_WARM if warm else {}), **self._options}}
            if other := self._solvers.get(not warm):
                options["cache"] = {name: other.get_function(name) for name in other.get_function()}
            self._solvers[warm] = ca.nlpsol("programme", "ipopt", self.function, options)
        return self._solvers[warm]

    def _attempt(self, warm: bool, **given: Array) -> Optimum:
        solver = self._solver(warm)
        try:
            found = {name: value.full().ravel() for name, value in solver(**given).items()}
        except RuntimeError:
            raise self._failure(NOT_FINITE, "the equations could not be evaluated") from None
        stats = solver.stats()
        status = stats["return_status"]
        if status == "NonIpopt_Exception_Thrown":  # CasADi turns Ctrl-C into this status
            raise KeyboardInterrupt
        if status not in ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found"):
            raise self._failure(*_FAILURES.get(status, (NOT_CONVERGED, f"it stopped with the status {status}")))
        if not all(np.isfinite(found[name]).all() for name in ("x", "f", "g", "lam_g", "lam_x")):
            raise self._failure(NOT_FINITE, "its answer is not finite")
        values = found["g"]
        miss = np.maximum(given["lbg"] - values, values - given["ubg"]) / np.maximum(np.abs(values), 1.0)
        if miss.max(initial=0.0) > self.tolerance:
            raise self._failure(NOT_CONVERGED, f"its answer misses a constraint by {miss.max():.2g}")
        return Optimum(found["x"], float(found["f"][0]), values, found["lam_g"], found["lam_x"], stats["iter_count"])

    def _failure(self, reason: str, why: str) -> SolverError:
        return SolverError(f"IPOPT did not find {self.what}: {why}.", reason)
