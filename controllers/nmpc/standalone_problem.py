"""The exported NMPC's optimal control problem, which do-mpc solves at each sample."""

import warnings
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from controllers.nmpc.standalone_filter import Filter, Memory  # exported with this file
from controllers.nmpc.standalone_model import Sample, column  # exported with this file

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # do-mpc warns of optional packages that are not needed here
    import do_mpc

IPOPT = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # or an ipopt.opt in the working directory would be read
    "tol": 1e-9,
    # An optimum may lie on a kink, as of a table, where no slope is zero. The cost then stalls, which ends the solve.
    "acceptable_tol": 1e20,
    "acceptable_obj_change_tol": 1e-5,
    "acceptable_constr_viol_tol": 1e-2,
    "acceptable_iter": 12,
    "max_iter": 150,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "mu_min": 1e-16,
}
#: A solve that ends early has not converged if its Lagrangian has more than this slope, and has failed if its plan
#: misses the equations or a limit by more than this.
STATIONARY = 1e-5
FEASIBLE = 0.1
#: do-mpc's variables are about 1 at this share of their ranges.
UNIT = 0.01


class Problem:
    """The do-mpc controller. Its state is the plant's, the past inputs and the slacks, and its input is the moves.

    One slack serves the whole horizon: it is chosen as an input of the first stage, and then kept as a state. Moves
    after the control horizon have no effect, so their cost makes them zero. The last stage has the terminal cost.
    """

    def __init__(self, numbers: Mapping[str, Any], equations: ca.Function, limits: tuple[np.ndarray, ...]) -> None:
        self.numbers = numbers
        self.states = numbers["prediction"]["states"]
        count = len(numbers["inputs"])
        past = numbers["history"] - 1
        # Units in which every move costs about the same. Without them IPOPT stalls on weights that are decades apart.
        unit_moves = np.array(numbers["unit_moves"])
        self.cost_unit = float(np.exp(2 * np.log(UNIT * np.array(numbers["input_spans"]) / unit_moves).mean()))
        self.move_units = np.sqrt(self.cost_unit) * unit_moves
        self.slack_units = np.sqrt(self.cost_unit / np.array(numbers["slack_penalty"]))
        state_units = UNIT * np.array(numbers["state_spreads"][: self.states])
        self.units = np.concatenate([state_units, np.tile(self.move_units, past), self.slack_units])
        steady = [numbers["estimator"]["start"][: self.states], numbers["held"][:count] * past, 0 * self.slack_units]
        self.datum = np.concatenate(steady)

        model, excesses = self._model(Sample(numbers, equations, "prediction"), limits)
        mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon = numbers["horizon"]
        mpc.settings.t_step = numbers["sample_time"]
        mpc.settings.store_lagr_multiplier = False
        mpc.settings.nlpsol_opts = {"print_time": False, "show_eval_warnings": False, "ipopt": IPOPT}
        mpc.set_objective(mterm=ca.DM(0), lterm=model.aux["cost"])
        mpc.set_rterm(u=np.zeros(model.n_u))
        for name in excesses:
            mpc.set_nl_cons(name, model.aux[name], ub=0.0)
        most = np.concatenate([limits[2] / self.move_units, np.full(len(self.slack_units), np.inf)])
        mpc.bounds["lower", "_u", "u"] = -most
        mpc.bounds["upper", "_u", "u"] = most
        self.stages = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda time: self.stages)
        mpc.setup()
        self.mpc = mpc
        #: Whether the last solve that gave a move has converged.
        self.converged = True

    def solve(self, memory: Memory, estimator: Filter, fixed: np.ndarray) -> np.ndarray:
        """The first moves. An input keeps any value that is `fixed` for it."""
        mpc = self.mpc
        self._set_stages(memory, estimator, fixed)
        state = np.concatenate([memory.estimate[: self.states], memory.inputs[:-1].ravel(), 0 * self.slack_units])
        state = (state - self.datum) / self.units
        if memory.plan is None:
            mpc.x0 = state
            mpc.u0 = np.zeros(mpc.model.n_u)
            mpc.z0 = np.resize(memory.algebraic, mpc.model.n_z)
            mpc.set_initial_guess()
        else:
            mpc.opt_x_num.master = ca.DM(memory.plan)
        moves = mpc.make_step(state)
        mpc.reset_history()
        memory.plan = None
        status = mpc.solver_stats["return_status"]
        if status == "NonIpopt_Exception_Thrown":
            raise KeyboardInterrupt  # which CasADi has turned into this status
        ended = mpc.solver_stats["success"] or status == "Maximum_Iterations_Exceeded"
        errors = mpc.solver_stats.get("iterations")
        if not (ended and errors["inf_pr"][-1] <= FEASIBLE and np.isfinite(moves).all()):  # do-mpc moves regardless
            raise RuntimeError(f"IPOPT found no move: {status}.")
        self.converged = status == "Solve_Succeeded" or errors["inf_du"][-1] <= STATIONARY
        memory.plan = mpc.opt_x_num.master.full()
        return moves[: len(fixed), 0] * self.move_units

    def _set_stages(self, memory: Memory, estimator: Filter, fixed: np.ndarray) -> None:
        """The estimated disturbances decay as long as the inputs move."""
        numbers = self.numbers
        planned = numbers["control_horizon"]
        disturbances = memory.estimate[estimator.disturbances]
        decay = estimator.design["factors"][estimator.disturbances]
        causes = [estimator.causes(decay**k * disturbances, memory.forward).elements() for k in range(planned + 1)]
        offsets = np.array(numbers["value_offsets"]) @ disturbances
        offsets[: len(memory.setpoints)] -= memory.setpoints
        known = np.concatenate([disturbances, memory.forward])
        terminal = np.reshape(numbers["terminal"]["known"], (-1, len(known))) @ known + numbers["terminal"]["offset"]
        common = [*np.isnan(fixed), *np.nan_to_num(fixed), *offsets, *terminal]
        stages = [
            [
                k == 0,
                k < planned,
                k == numbers["horizon"] - 1,
                *causes[min(k, planned)],
                *causes[min(k + 1, planned)],
                *common,
            ]
            for k in range(numbers["horizon"] + 1)
        ]
        self.stages.master = ca.DM(np.array(stages, float).ravel())

    def _model(self, sample: Sample, limits: tuple[np.ndarray, ...]) -> tuple[Any, list[str]]:
        """do-mpc's model, and the names of its expressions that must not be positive."""
        numbers = self.numbers
        count = len(numbers["inputs"])
        slacks = len(self.slack_units)
        x = ca.SX.sym("x", len(self.units))
        u = ca.SX.sym("u", count + slacks)
        causes = len(numbers["held"]) - count
        sizes = [
            1,
            1,
            1,
            causes,
            causes,
            count,
            count,
            len(numbers["value_offsets"]),
            len(numbers["terminal"]["offset"]),
        ]
        parts = [ca.SX.sym("stage", size) for size in sizes]
        first, moving, last, causes_now, causes_next, free, fixed, offsets, known = parts

        state = (ca.DM(self.datum) + ca.DM(self.units) * x).elements()
        start = column(state[: self.states])
        by_age = [column(state[at : at + count]) for at in range(self.states, len(state) - slacks, count)]
        moves = ca.DM(self.move_units) * u[:count]
        by_age.insert(0, free * (by_age[0] + moving * moves) + fixed)
        end = start
        for piece in sample.pieces:
            acting = column(by_age[age][i] for i, age in enumerate(piece["ages"]))
            end = sample.after(piece, end, ca.vertcat(acting, causes_now))
        values = (
            column(sample.variables(end, ca.vertcat(acting, causes_next))[: offsets.numel()]) + offsets
        ).elements()
        errors = column(values[: len(numbers["outputs"])])
        chosen = u.elements()[count:]
        kept = [state[len(state) - slacks + i] + first * self.slack_units[i] * slack for i, slack in enumerate(chosen)]

        cost = _weighted(numbers["output_weights"], errors) + _weighted(numbers["move_weights"], moves)
        cost += _weighted(numbers["input_weights"], by_age[0] - ca.DM(numbers["held"][:count]))
        cost += values[-1] if numbers["economic"] else 0.0
        cost += last * ca.sumsqr(self._terminal_terms(ca.vertcat(start, end, errors), by_age) + known)
        cost = cost / self.cost_unit + sum(slack**2 for slack in chosen)

        # Once the inputs are held, their bounds would only repeat themselves.
        excesses = []
        for i in range(count):
            acts = moving * free[i]
            beyond = _beyond(by_age[0][i], limits[0][i], limits[1][i])
            excesses += [acts * excess / self.move_units[i] - (1 - acts) for excess in beyond]
        for i, (low, high) in enumerate(numbers["soft_bounds"]):
            beyond = _beyond(values[errors.numel() + i], low, high)
            excesses += [(excess - kept[i]) / self.slack_units[i] for excess in beyond]

        following = (ca.vertcat(end, *by_age[:-1], *kept) - ca.DM(self.datum)) / ca.DM(self.units)
        arguments = [x, u, ca.vertcat(*parts), ca.vertcat(*sample.unknown)]
        stage = ca.Function("stage", arguments, [following, ca.vertcat(*sample.residuals), cost, *excesses])
        return _do_mpc_model(stage)

    def _terminal_terms(self, ends: ca.SX, by_age: list[ca.SX]) -> ca.SX:
        """Their slopes are given by a table of each past and planned sample's inputs, of which the last few count."""
        numbers = self.numbers
        terminal = numbers["terminal"]
        if not terminal["offset"]:
            return ca.SX(0, 1)
        samples = range(-numbers["history"], numbers["control_horizon"] - 1)
        ages = [*(numbers["horizon"] - 1 - sample for sample in samples), 0]
        table = ca.vertcat(*(by_age[min(age, len(by_age) - 1)] for age in ages))
        return ca.DM(terminal["ends"]) @ ends + ca.sparsify(ca.DM(terminal["inputs"])) @ table


def _do_mpc_model(stage: ca.Function) -> tuple[Any, list[str]]:
    """From the function that gives the next state, the residuals, the cost and the excesses."""
    model = do_mpc.model.Model("discrete", "SX")
    x = model.set_variable("_x", "x", (stage.numel_in(0), 1))
    u = model.set_variable("_u", "u", (stage.numel_in(1), 1))
    given = model.set_variable("_tvp", "stage", (stage.numel_in(2), 1))
    z = model.set_variable("_z", "z", (stage.numel_in(3), 1)) if stage.numel_in(3) else ca.SX(0, 1)
    following, residuals, cost, *excesses = stage(x, u, given, z)
    model.set_rhs("x", following)
    if z.numel():
        model.set_alg("residuals", residuals)
    model.set_expression("cost", cost)
    names = [f"excess_{i}" for i in range(len(excesses))]
    for name, excess in zip(names, excesses, strict=True):
        model.set_expression(name, excess)
    model.setup()
    return model, names


def _weighted(weights: list[float], terms: ca.SX) -> ca.SX:
    return sum((weight * term**2 for weight, term in zip(weights, terms.elements(), strict=True)), ca.SX(0))


def _beyond(value: ca.SX, low: float | None, high: float | None) -> list[ca.SX]:
    """How far a value lies beyond each side that is not open."""
    return [side * (value - end) for side, end in ((-1, low), (1, high)) if end is not None and np.isfinite(end)]
