"""A study's NMPC problem, written directly for do-mpc and for fatrop, with the true state in place of a filter.

Nothing of `controllers.nmpc` is used but the settings. The plant must have no algebraic variables and no delays, and
the controller no terminal cost. In both, a stage's state is the plant's, the last inputs and the slacks, and its input
is the moves and the slacks' first values.
"""

import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from sdc.arrays import Array
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop

#: From a stage's state, the model's argument and the set points to the first moves.
Solver = Callable[[Array, Array, Array], Array]


class Peer:
    """`stage` maps the state, the input, the model's argument, the set points and two flags to the next state, the cost
    and the soft limits' excesses. The flags say whether it is the first stage, and whether the inputs still move."""

    def __init__(self, loop: ClosedLoop, candidate: TunedLoop, substeps: int) -> None:
        model = loop.model
        point = candidate.point
        settings: Any = loop.controller
        self.settings = settings
        self._model = model
        self._states = model.span["state"].stop
        self._moved = point.rows(self.settings.inputs)
        slacks = len(self.settings.limited)
        self.steady = np.concatenate([point.steady[: self._states], point.steady[self._moved], np.zeros(slacks)])
        self.scale = np.concatenate([point.scale[: self._states], point.scale[self._moved], np.ones(slacks)])
        self.bounds = np.array([-np.inf, np.inf])[:, None] * np.ones(len(self.steady))
        self.bounds[:, self._states : self._states + len(self._moved)] = point.lower, point.upper
        self.most = np.concatenate([point.max_move, np.full(slacks, np.inf)])
        self.stage = self._stage(point.steady, substeps)

    def given(self, before: Array, after: Array) -> tuple[Array, Array, Array]:
        """What a solver is given, from the rows of a trace before and after a sample."""
        state = np.concatenate([before[: self._states], before[self._moved], np.zeros(len(self.settings.limited))])
        first = len(self._model.variables)
        return state, after[: self._model.size], after[first : first + len(self.settings.outputs)]

    def _stage(self, steady: Array, substeps: int) -> ca.Function:
        settings = self.settings
        count = len(self._moved)
        state = ca.SX.sym("state", len(self.steady))
        chosen = ca.SX.sym("chosen", len(self.most))
        argument = ca.SX.sym("argument", self._model.size)
        setpoints = ca.SX.sym("setpoints", len(settings.outputs))
        flags = ca.SX.sym("flags", 2)
        inputs = state[self._states : self._states + count] + flags[1] * chosen[:count]

        def whole(x: ca.SX) -> ca.SX:
            values = ca.SX(argument)
            values[: self._states] = x
            values[self._moved] = inputs
            return values

        x = state[: self._states]
        h = settings.sample_time / substeps
        for _ in range(substeps):
            k1 = self._model.function(whole(x))[0]
            k2 = self._model.function(whole(x + h / 2 * k1))[0]
            k3 = self._model.function(whole(x + h / 2 * k2))[0]
            k4 = self._model.function(whole(x + h * k3))[0]
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        every = ca.vertcat(whole(x), self._model.function(whole(x))[2])
        value = dict(zip(self._model.index, every.elements(), strict=True))

        cost = value[settings.economic] if settings.economic else 0
        for i, (name, weight) in enumerate(settings.output_weights.items()):
            cost += weight * (value[name] - setpoints[i]) ** 2
        for i, (name, weight) in enumerate(settings.move_weights.items()):
            cost += weight * chosen[i] ** 2
            cost += settings.input_weights.get(name, 0) * (inputs[i] - steady[self._moved[i]]) ** 2
        slacks = []
        excesses = []
        for i, (name, (low, high)) in enumerate(settings.output_limits.items(), count):
            slacks.append(state[self._states + i] + flags[0] * chosen[i])
            penalty = settings.slack_penalty
            cost += (penalty[name] if isinstance(penalty, dict) else penalty) * chosen[i] ** 2
            sides = [side * (value[name] - end) for side, end in ((-1, low), (1, high)) if np.isfinite(end)]
            excesses += [side - slacks[-1] for side in sides]
        results = [ca.vertcat(x, inputs, *slacks), cost, ca.vertcat(ca.SX(0, 1), *excesses)]
        return ca.Function("stage", [state, chosen, argument, setpoints, flags], results)


def do_mpc_solver(peer: Peer) -> Solver:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import do_mpc

        model = do_mpc.model.Model("discrete", "SX")
        state = model.set_variable("_x", "x", (len(peer.steady), 1))
        chosen = model.set_variable("_u", "u", (len(peer.most), 1))
        sizes = [peer.stage.numel_in(i) for i in range(2, 5)]
        given = model.set_variable("_tvp", "given", (sum(sizes), 1))
        following, cost, excesses = peer.stage(state, chosen, *ca.vertsplit(given, np.cumsum([0, *sizes]).tolist()))
        model.set_rhs("x", following)
        model.set_expression("cost", cost)
        for i, excess in enumerate(excesses.elements()):
            model.set_expression(f"excess_{i}", excess)
        model.setup()
        mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon = peer.settings.horizon
        mpc.settings.t_step = peer.settings.sample_time
        mpc.settings.nlpsol_opts = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 200}}
        mpc.set_objective(mterm=ca.DM(0), lterm=model.aux["cost"])
        mpc.set_rterm(u=np.zeros(model.n_u))
        for i in range(excesses.numel()):
            mpc.set_nl_cons(f"excess_{i}", model.aux[f"excess_{i}"], ub=0.0)
        for side, bounds, most in (("lower", peer.bounds[0], -peer.most), ("upper", peer.bounds[1], peer.most)):
            mpc.bounds[side, "_x", "x"] = bounds
            mpc.terminal_bounds[side, "x"] = bounds
            mpc.bounds[side, "_u", "u"] = most
        mpc.scaling["_x", "x"] = peer.scale
        mpc.scaling["_u", "u"] = peer.scale[-len(peer.most) :]
        stages = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda time: stages)
        mpc.setup()
        mpc.x0 = peer.steady
        mpc.set_initial_guess()
    flags = [(k == 0, k < peer.settings.control_horizon) for k in range(peer.settings.horizon + 1)]

    def solve(state: Array, argument: Array, setpoints: Array) -> Array:
        stages.master = ca.DM(np.array([[*argument, *setpoints, *each] for each in flags], float).ravel())
        moves = mpc.make_step(state)
        assert mpc.solver_stats["success"]
        return np.array(moves[: len(peer.settings.inputs), 0])

    return solve


def fatrop_solver(peer: Peer) -> Solver:
    """The variables and the constraints are in the order of the stages, from which fatrop finds their structure."""
    settings = peer.settings
    size = len(peer.steady)
    input_scale = peer.scale[-len(peer.most) :]
    given = [ca.SX.sym("given", peer.stage.numel_in(i)) for i in (0, 2, 3)]
    states = [ca.SX.sym("x", size) for _ in range(settings.horizon + 1)]
    variables = []
    cost = 0
    constraints: list[tuple[ca.SX, Any, Any]] = []
    for k, x in enumerate(states[:-1]):
        moving = k < settings.control_horizon
        u = ca.SX.sym("u", len(peer.most) * moving)
        variables += [x, u]
        following, own, excesses = peer.stage(
            peer.scale * x, input_scale * u if moving else 0, *given[1:], [k == 0, moving]
        )
        cost += own
        constraints.append((states[k + 1] - following / peer.scale, np.zeros(size), np.zeros(size)))
        if k == 0:
            constraints.append((x - given[0] / peer.scale, np.zeros(size), np.zeros(size)))
        if moving:
            rows = np.flatnonzero(np.isfinite(peer.bounds).any(axis=0)).tolist()
            constraints.append((u, -peer.most / input_scale, peer.most / input_scale))
            constraints.append(((following / peer.scale)[rows], *(peer.bounds / peer.scale)[:, rows]))
        constraints.append((excesses, np.full(excesses.numel(), -np.inf), np.zeros(excesses.numel())))
    expressions, lower, upper = zip(*constraints, strict=True)
    ends = {"lbg": np.concatenate(lower), "ubg": np.concatenate(upper)}
    problem = {
        "x": ca.vertcat(*variables, states[-1]),
        "p": ca.vertcat(*given),
        "f": cost,
        "g": ca.vertcat(*expressions),
    }
    options = {"structure_detection": "auto", "equality": (ends["lbg"] == ends["ubg"]).tolist(), "print_time": False}
    solver = ca.nlpsol("mpc", "fatrop", problem, options | {"fatrop": {"print_level": 0}})
    start = [peer.steady / peer.scale if i % 2 == 0 else np.zeros(each.numel()) for i, each in enumerate(variables)]
    last = {"x": np.concatenate([*start, peer.steady / peer.scale])}

    def solve(state: Array, argument: Array, setpoints: Array) -> Array:
        last.update(solver(x0=last["x"], p=np.concatenate([state, argument, setpoints]), **ends))
        assert solver.stats()["success"]
        return np.array((np.ravel(last["x"])[size : size + len(peer.most)] * input_scale)[: len(settings.inputs)])

    return solve
