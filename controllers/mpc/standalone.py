"""A linear MPC with an offset-free observer, built on do-mpc from plain numbers.

It works in deviations from the steady state. Its state holds the estimated plant states, the past inputs, the
sensors' past values, the estimated disturbances, the readings that slow sensors have yet to deliver, the measured
disturbances and the set points:

    next state = transition @ state + response @ move

A large model is handed to do-mpc condensed: as one stage, whose input is the whole plan of moves, and whose state is
what would happen without any. The problem is the same, and its size no longer grows with the model's.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from controllers.mpc.estimation import Observing, sides  # exported with this file

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # do-mpc warns of optional packages that are not needed here
    import do_mpc

IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or an ipopt.opt in the working directory would be read
    "tol": 1e-10,
    "acceptable_tol": 1e-6,
    "acceptable_iter": 4,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "mu_min": 1e-16,
    "hessian_constant": "yes",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
}
#: The horizon times the square of the number of states, beyond which the problem is condensed.
LARGE = 6000
#: How far inside its bounds an input in manual is planned, as a share of its size. IPOPT needs an interior.
INTERIOR = 1e-8


class Units(NamedTuple):
    """What one unit of each of do-mpc's variables, and of its cost, stands for."""

    state: np.ndarray
    move: np.ndarray
    slack: np.ndarray
    cost: float


class Controller(Observing):
    """Call `step` once in each sample time. `mpc` is the do_mpc.controller.MPC."""

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        super().__init__(numbers)
        self.units = units(numbers)
        self.condensed = worth_condensing(numbers)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about how do-mpc calls it
            if self.condensed:
                self.mpc, self._given = build_condensed(numbers, self.units)
            else:
                self.mpc = build_mpc(numbers, self.units)
                self._given = np.eye(len(self.state) + len(numbers["limited"]), len(self.state)) / self.units.state
        self._pinned = False

    def decide(self, applied: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        lower, upper, _ = self.limits
        room = INTERIOR * np.array(self.numbers["input_scale"])
        self._pin(np.clip(fixed, lower + room, upper - room) - applied)
        return applied + self._solve()

    def move(self, measured: np.ndarray, setpoints: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """One automatic sample on arrays, given the inputs last applied. Where `step` would hold, this raises."""
        if not np.isfinite([*measured, *setpoints, *inputs]).all():
            raise ValueError("A measurement or set point is not finite.")
        self._correct(self.state + np.array(self.numbers["applied"]).T @ self._moved(inputs), measured, setpoints)
        self._pin(np.full(len(inputs), np.nan))
        move = self._solve()
        self.state = self.transition @ self.estimate + self.response @ move
        lower, upper, _ = self.limits
        return np.clip(inputs + move, lower, upper)

    def _pin(self, moves: np.ndarray) -> None:
        """Plan with these first moves and no later ones. An input whose entry is NaN is free, within its rate."""
        free = np.isnan(moves)
        if free.all() and not self._pinned:
            return
        self._pinned = not free.all()
        most = self.limits[2]
        for k in range(self.numbers["control_horizon"]):
            stage, first = (0, k * len(moves)) if self.condensed else (k, 0)
            for i, scale in enumerate(self.units.move):
                pinned = moves[i] if k == 0 else 0.0
                self.mpc.lb_opt_x["_u", stage, 0, "u", first + i] = (-most[i] if free[i] else pinned) / scale
                self.mpc.ub_opt_x["_u", stage, 0, "u", first + i] = (most[i] if free[i] else pinned) / scale

    def _solve(self) -> np.ndarray:
        """The first move of the best plan from the estimate."""
        plan = self.mpc.make_step(self._given @ self.estimate)
        self.mpc.reset_history()
        if self.mpc.solver_stats["success"] and np.isfinite(plan).all():  # do-mpc returns a move regardless
            return plan[: len(self.inputs), 0] * self.units.move
        if (status := self.mpc.solver_stats["return_status"]) == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # which CasADi has turned into this status
        self._forget_plan()
        raise RuntimeError(f"IPOPT found no move: {status}.")

    def _forget_plan(self) -> None:
        """Or the next solve would start from where this one failed."""
        self.mpc.x0 = np.zeros(self.mpc.model.n_x)
        self.mpc.u0 = np.zeros(self.mpc.model.n_u)
        self.mpc.set_initial_guess()
        self.mpc.flags["initial_run"] = False


def units(numbers: Mapping[str, Any]) -> Units:
    """Units in which every move costs about the same. Without them IPOPT stalls on weights that are decades apart."""
    transition, responses = np.array(numbers["transition"]), [np.array(numbers["response"])]
    while len(responses) < numbers["horizon"]:
        responses.append(transition @ responses[-1])
    tracking = (np.array(numbers["errors"]) @ responses) ** 2
    curvature = np.add(numbers["move_weights"], numbers["input_weights"]) + numbers["output_weights"] @ tracking.sum(0)
    if numbers.get("terminal"):
        curvature += (responses[-1] * (numbers["terminal"] @ responses[-1])).sum(0).clip(0)
    cost = 1e-6 * float(np.exp(np.log(curvature * np.square(numbers["input_scale"])).mean()))
    move = np.sqrt(cost / curvature)
    reach = np.abs(responses * move).max(axis=(0, 2)) / numbers["state_scale"]
    state = np.maximum(reach, (move / numbers["input_scale"]).min() * 1e-3) * numbers["state_scale"]
    return Units(state, move, np.sqrt(cost / np.broadcast_to(numbers["slack_penalty"], len(numbers["limited"]))), cost)


def build_mpc(numbers: Mapping[str, Any], unit: Units) -> Any:
    """The do-mpc controller."""
    state_scale, input_scale, slacks = unit.state, unit.move, len(numbers["limited"])

    # One slack serves the whole horizon: it is chosen as an input of the first stage, then kept as a state.
    model = do_mpc.model.Model("discrete", "SX")
    x = model.set_variable("_x", "x", (len(state_scale) + slacks, 1))
    u = model.set_variable("_u", "u", (len(input_scale) + slacks, 1))
    first, moving = (model.set_variable("_tvp", name) for name in ("first", "moving"))
    state, move = x[: len(state_scale)] * ca.DM(state_scale), u[: len(input_scale)] * ca.DM(input_scale)
    following = _matrix(numbers["transition"]) @ state + moving * _matrix(numbers["response"]) @ move
    for i in numbers.get("decaying", []):  # the estimated loads are held when the inputs are
        following[i] = moving * following[i] + (1 - moving) * state[i]
    chosen = [u[len(input_scale) + i] for i in range(slacks)]
    kept = [x[len(state_scale) + i] + first * slack for i, slack in enumerate(chosen)]
    model.set_rhs("x", ca.vertcat(following / ca.DM(state_scale), *kept))

    # Moves after the control horizon have no effect, so their cost makes them zero.
    inputs = _matrix(numbers["applied"]) @ following
    cost = ca.dot(ca.DM(numbers["output_weights"]), (_matrix(numbers["errors"]) @ following) ** 2)
    cost += ca.dot(ca.DM(numbers["move_weights"]), move**2) + ca.dot(ca.DM(numbers["input_weights"]), inputs**2)
    model.set_expression("cost", cost / unit.cost + sum(slack**2 for slack in chosen))
    terminal = _matrix(numbers.get("terminal") or np.zeros((len(state_scale),) * 2).tolist())
    model.set_expression("terminal", ca.densify(ca.bilin(terminal, state, state) / unit.cost))

    # Each entry must not be positive. Once the inputs are held, their bounds would only repeat themselves.
    excesses = []
    for i, (low, high) in enumerate(sides(numbers["input_bounds"]).T):
        beyond = [side * (inputs[i] - end) / input_scale[i] for side, end in ((-1, low), (1, high)) if np.isfinite(end)]
        excesses += [moving * excess - (1 - moving) for excess in beyond]
    for i, (low, high) in enumerate(sides(numbers["soft_bounds"]).T):
        value = _matrix([numbers["limited"][i]]) @ following
        beyond = [side * (value - end) / unit.slack[i] for side, end in ((-1, low), (1, high)) if np.isfinite(end)]
        excesses += [excess - kept[i] for excess in beyond]
    for i, excess in enumerate(excesses):
        model.set_expression(f"excess_{i}", excess)
    model.setup()

    mpc = _controller(model, numbers["horizon"], numbers["sample_time"])
    for i in range(len(excesses)):
        mpc.set_nl_cons(f"excess_{i}", model.aux[f"excess_{i}"], ub=0.0)
    most = np.array([np.inf if rate is None else rate for rate in numbers["max_move"]]) / input_scale
    most = np.concatenate([most, np.full(slacks, np.inf)])
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -most, most
    stages = mpc.get_tvp_template()
    for k in range(numbers["horizon"] + 1):
        stages["_tvp", k, "first"], stages["_tvp", k, "moving"] = float(k == 0), float(k < numbers["control_horizon"])
    mpc.set_tvp_fun(lambda time: stages)
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


def worth_condensing(numbers: Mapping[str, Any]) -> bool:
    """Not for a small model with hundreds of moves: a dense plan's Hessian takes the cube of their number to set up."""
    moves = numbers["control_horizon"] * len(numbers["inputs"])
    return bool(numbers["horizon"] * len(numbers["transition"]) ** 2 > max(LARGE, moves**3 / 100))


def build_condensed(numbers: Mapping[str, Any], unit: Units) -> tuple[Any, np.ndarray]:
    """The do-mpc controller of one stage, and the matrix that gives its state: the cost's slope and the free rows."""
    transition, response = np.array(numbers["transition"]), np.array(numbers["response"]) * unit.move
    (size, inputs), planned, slacks = response.shape, numbers["control_horizon"], len(numbers["limited"])
    count, decaying = planned * inputs + slacks, numbers.get("decaying", [])
    errors, applied, limited = (np.reshape(numbers[name], (-1, size)) for name in ("errors", "applied", "limited"))
    stage = (errors.T * numbers["output_weights"]) @ errors + (applied.T * numbers["input_weights"]) @ applied

    # Each prediction is a matrix on [plan, state]. The plan is the moves and then the slacks.
    state, plan = np.eye(size, count + size, count), np.eye(count, count + size)
    own = [*np.tile(numbers["move_weights"] * unit.move**2, planned), *[unit.cost] * slacks]
    cost, rows = np.array(own)[:, None] * plan, []  # rows: (row, limit), where row @ [plan, state] ≤ limit
    for k in range(numbers["horizon"]):
        state, held = transition @ state, state[decaying]
        if k < planned:
            state += response @ plan[k * inputs : (k + 1) * inputs]
            for row, ends, scale in zip(applied @ state, sides(numbers["input_bounds"]).T, unit.move, strict=True):
                rows += [(side * row / scale, side * end / scale) for side, end in zip((-1, 1), ends, strict=True)]
        else:
            state[decaying] = held
        cost += state[:, :count].T @ stage @ state
        for i, ends in enumerate(sides(numbers["soft_bounds"]).T):
            row, scale, slack = limited[i] @ state, unit.slack[i], plan[count - slacks + i]
            rows += [(side * row / scale - slack, side * end / scale) for side, end in zip((-1, 1), ends, strict=True)]
    if numbers.get("terminal"):
        cost += state[:, :count].T @ np.array(numbers["terminal"]) @ state
    rows = [(row, limit) for row, limit in rows if np.isfinite(limit)]
    table = np.array([*cost / unit.cost, *(row for row, _ in rows)])

    model = do_mpc.model.Model("discrete", "SX")
    x, u = model.set_variable("_x", "x", (len(table), 1)), model.set_variable("_u", "u", (count, 1))
    model.set_rhs("x", x)
    planned_part = _matrix(table[:, :count].tolist()) @ u
    model.set_expression("cost", ca.dot(u, planned_part[:count] + 2 * x[:count]))
    model.set_expression("terminal", ca.SX(0))
    if rows:
        model.set_expression("excess", (planned_part + x)[count:] - ca.DM([limit for _, limit in rows]))
    model.setup()
    mpc = _controller(model, 1, numbers["sample_time"])
    if rows:
        mpc.set_nl_cons("excess", model.aux["excess"], ub=np.zeros(len(rows)))
    most = np.array([np.inf if rate is None else rate for rate in numbers["max_move"]]) / unit.move
    most = np.concatenate([np.tile(most, planned), np.full(slacks, np.inf)])
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -most, most
    mpc.setup()
    mpc.set_initial_guess()
    return mpc, table[:, count:]


def _controller(model: Any, horizon: int, sample_time: float) -> Any:
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = horizon, sample_time
    mpc.settings.store_lagr_multiplier = False
    mpc.settings.nlpsol_opts = {"print_time": False, "ipopt": IPOPT}
    mpc.set_objective(mterm=model.aux["terminal"], lterm=model.aux["cost"])
    mpc.set_rterm(u=np.zeros(model.n_u))
    return mpc


def _matrix(rows: list[list[float]]) -> ca.DM:
    return ca.sparsify(ca.DM(rows))
