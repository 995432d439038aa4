"""A nonlinear MPC with an extended Kalman filter, built on do-mpc from plain numbers.

The plant's equations come as a list of arithmetic operations, from which they are put together again. Their arguments
are the states with the sensors' lags, the algebraic variables, the held values, and the design's constants. The held
values are the inputs, an error in each, and the sources. The equations give the derivatives, the residuals, and these
variables: the controlled ones, those with soft limits, any economic cost, the measured ones, and those that wait in a
sensor's delay.

A sample is cut into pieces where a delayed input arrives. The change over each is multiplied by its `fit`, which makes
the integration exact for small deviations from the steady state.

The estimate holds the states, the estimated disturbances, and the sensors' past values. At each sample an entry is
either a result of the equations, or a copy of the entry that `origins` names.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from controllers.nmpc.methods import RK4, rk4, rosenbrock  # exported with this file
from controllers.operation import Operated, opened  # exported with this file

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
#: In the estimator's `readings`: the sensor has no new reading, or it shows the equations' value now.
STALE = -2
DIRECT = -1
#: A solve that ends early has not converged if its Lagrangian has more than this slope, and has failed if its plan
#: misses the equations or a limit by more than this.
STATIONARY = 1e-5
FEASIBLE = 0.1
#: do-mpc's variables are about 1 at this share of their ranges.
UNIT = 0.01


@dataclass
class Memory:
    """All that lasts from one sample to the next. `inputs` are the past ones, from the last back, as [age, input].

    `lost` is whether the filter had to give up its estimate, or a part of it, in the last sample.
    """

    estimate: np.ndarray
    covariance: np.ndarray
    inputs: np.ndarray
    forward: np.ndarray
    setpoints: np.ndarray
    algebraic: np.ndarray
    sample: int = 0
    plan: np.ndarray | None = None
    lost: bool = False


class Controller(Operated):
    """Call `step` once in each sample time. `mpc` is the do_mpc.controller.MPC.

    Where a sensor has an interval, start at a sample at which its reading is fresh: the filter counts the samples, and
    uses only the readings that are due.
    """

    def __init__(self, numbers: Mapping[str, Any]) -> None:
        limits = (
            opened(numbers["lower"], -np.inf),
            opened(numbers["upper"], np.inf),
            opened(numbers["max_move"], np.inf),
        )
        super().__init__(numbers, [*numbers["sensors"], *numbers["feedforward"]], limits)
        equations = rebuild(numbers["equations"])
        self.filter = Filter(numbers, equations)
        self.memory = self.filter.at_rest()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # CasADi's, about how do-mpc calls it
            self.problem = Problem(numbers, equations, limits)
        self.mpc = self.problem.mpc

    def move(self, measured: np.ndarray, setpoints: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """One sample on arrays, given the inputs last applied. Raises RuntimeError if the solve fails."""
        self.observe(measured, setpoints, inputs, np.zeros(len(inputs), bool))
        return self.decide(inputs, np.full(len(inputs), np.nan))

    def observe(self, readings: np.ndarray, setpoints: np.ndarray, applied: np.ndarray, manual: np.ndarray) -> None:
        memory = self.memory
        sensors = len(self.numbers["sensors"])
        memory.inputs = np.vstack([applied, memory.inputs[:-1]])
        memory.setpoints = np.where(np.isnan(setpoints), memory.setpoints, setpoints)
        memory.lost = False
        with np.errstate(all="ignore"):
            if memory.sample:
                self.filter.predict(memory)
            memory.forward = np.where(np.isnan(readings[sensors:]), memory.forward, readings[sensors:])
            self.filter.correct(memory, readings[:sensors])
        memory.sample += 1

    def decide(self, applied: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        lower, upper, _ = self.limits
        return np.clip(applied + self.problem.solve(self.memory, self.filter, fixed), lower, upper)


def rebuild(data: Mapping[str, Any]) -> ca.Function:
    """The equations, from their operations."""
    arguments = [ca.SX.sym(f"argument_{i}", size) for i, size in enumerate(data["arguments"])]
    values: list[ca.SX] = []
    for name, *operands in data["operations"]:
        if name == "const":
            values.append(ca.SX(float(operands[0])))
        elif name == "input":
            values.append(arguments[operands[0]][operands[1]])
        else:
            apply = ca.SX.unary if len(operands) == 1 else ca.SX.binary
            values.append(apply(getattr(ca, f"OP_{name.upper()}"), *(values[i] for i in operands)))
    return ca.Function("equations", arguments, [_column(values[i] for i in rows) for rows in data["results"]])


class Sample:
    """Writes out the equations over a sample. Each evaluation has algebraic variables of its own, left `unknown`.

    Those are deviations from the steady state in units of their sizes, and their `residuals` are scaled to match.
    """

    def __init__(self, numbers: Mapping[str, Any], equations: ca.Function, part: str) -> None:
        self.numbers = numbers
        self.method = numbers[part]["method"]
        self.pieces = numbers[part]["pieces"]
        self.states = numbers[part]["states"]
        self.unknown: list[ca.SX] = []
        self.residuals: list[ca.SX] = []
        x = ca.SX.sym("x", self.states)
        z = ca.SX.sym("z", len(numbers["algebraic"]))
        held = ca.SX.sym("held", len(numbers["held"]))
        steady = numbers["estimator"]["start"][: equations.numel_in(0)]
        algebraic = ca.DM(numbers["algebraic"]) + ca.DM(numbers["algebraic_sizes"]) * z
        whole = _column([*x.elements(), *steady[self.states :]])
        rates, residuals, variables = equations(whole, algebraic, held, numbers["constants"])
        rates = rates[: self.states]
        jacobian = ca.jacobian(rates, x)
        if z.numel():
            slopes = ca.jacobian(residuals, z)
            jacobian -= ca.jacobian(rates, z) @ ca.solve(slopes, ca.jacobian(residuals, x))
            at_rest = ca.Function("slopes", [x, z, held], [slopes])(steady[: self.states], 0, numbers["held"])
            residuals /= ca.DM(np.abs(at_rest.full()).max(axis=1))
        self._equations = ca.Function("equations", [x, z, held], [rates, residuals, variables])
        self._jacobian = ca.Function("jacobian", [x, z, held], [jacobian])

    def variables(self, x: ca.SX, held: ca.SX) -> list[ca.SX]:
        return list(self._evaluate(x, held)[2].elements())

    def after(self, piece: Mapping[str, Any], start: ca.SX, held: ca.SX) -> ca.SX:
        """The states at the end of a piece."""
        x = start
        for _ in range(piece["substeps"]):
            x = x + self._substep(x, held, piece["length"])
        return start + ca.sparsify(ca.DM(piece["fit"])) @ (x - start)

    def _substep(self, x: ca.SX, held: ca.SX, length: float) -> ca.SX:
        def rates(stage: ca.SX) -> ca.SX:
            return self._evaluate(stage, held)[0]

        if self.method == RK4:
            return rk4(rates, x, length)
        first = len(self.unknown)
        sizes = ca.DM(self.numbers["state_spreads"][: self.states])
        inverses: list[ca.SX] = []

        def solve(right: ca.SX) -> ca.SX:
            if not inverses:
                jacobian = ca.diag(1 / sizes) @ self._jacobian(x, self.unknown[first], held) @ ca.diag(sizes)
                inverses.append(ca.inv(ca.SX.eye(self.states) - length / 2 * jacobian))
            return sizes * (inverses[0] @ (right / sizes))

        return rosenbrock(rates, solve, x, length)

    def _evaluate(self, x: ca.SX, held: ca.SX) -> list[ca.SX]:
        self.unknown.append(ca.SX.sym("z", len(self.numbers["algebraic"])))
        results = self._equations(x, self.unknown[-1], held)
        self.residuals.append(results[1])
        return list(results)


class Implicit:
    """Some results of a `Sample` with their Jacobian by the estimate, once its unknowns are solved for."""

    def __init__(self, sample: Sample, results: ca.SX, estimate: ca.SX, given: list[ca.SX]) -> None:
        z = ca.vertcat(*sample.unknown)
        residuals = ca.vertcat(*sample.residuals)
        self._count = len(sample.unknown)
        arguments = [z, estimate, *given]
        self._algebra = ca.Function("algebra", arguments, [residuals, ca.jacobian(residuals, z)])
        slopes = [ca.jacobian(results, estimate), ca.jacobian(results, z), ca.jacobian(residuals, estimate)]
        self._results = ca.Function("results", arguments, [results, *slopes])

    def __call__(self, memory: Memory) -> tuple[np.ndarray, np.ndarray]:
        """NaN where Newton's method fails. It starts from the memory's algebraic variables, and updates those."""
        arguments = memory.estimate, memory.inputs, memory.forward
        z = np.tile(memory.algebraic, self._count)
        if z.size:
            z = self._root(z, arguments)
        values, jacobian, by_z, of_residuals = (each.full() for each in self._results(z, *arguments))
        if z.size and np.isfinite(z).all():
            memory.algebraic = z[-len(memory.algebraic) :]
            jacobian = jacobian - by_z @ np.linalg.solve(self._algebra(z, *arguments)[1].full(), of_residuals)
        return values[:, 0], jacobian

    def _root(self, z: np.ndarray, arguments: tuple[np.ndarray, ...]) -> np.ndarray:
        """Each step is halved until the one after it would be shorter."""
        for _ in range(200):
            residuals, jacobian = (each.full() for each in self._algebra(z, *arguments))
            if not (np.isfinite(jacobian).all() and np.linalg.slogdet(jacobian)[0]):
                break
            step = -np.linalg.solve(jacobian, residuals)[:, 0]
            if np.abs(step).max() < 1e-10 * (1 + np.abs(z).max()):
                return z + step
            for share in 0.5 ** np.arange(20):
                following = np.linalg.solve(jacobian, self._algebra(z + share * step, *arguments)[0].full())
                if np.linalg.norm(following) < np.linalg.norm(step):
                    break
            z = z + share * step
        return z * np.nan


class Filter:
    """The extended Kalman filter.

    A prediction that is not finite is tried once more without the estimated disturbances. Where that or a reading
    still fails, the filter starts again from the steady state.
    """

    def __init__(self, numbers: Mapping[str, Any], equations: ca.Function) -> None:
        self.numbers = numbers
        self.design = {name: np.array(table) for name, table in numbers["estimator"].items()}
        self.states = numbers["filtering"]["states"]
        self.disturbances = slice(self.states, self.states + self.design["causes"].shape[1])
        estimate = ca.SX.sym("estimate", len(self.design["start"]))
        inputs = ca.SX.sym("inputs", numbers["history"], len(numbers["inputs"]))
        forward = ca.SX.sym("forward", len(numbers["feedforward"]))
        disturbances = estimate[self.disturbances]
        nominal = numbers["held"][len(numbers["inputs"]) :]
        nominal[len(numbers["inputs"]) : len(numbers["inputs"]) + forward.numel()] = forward.elements()
        causes = _column(nominal) + ca.DM(self.design["causes"]) @ disturbances
        self.causes = ca.Function("causes", [disturbances, forward], [causes])

        def held(ages: list[int]) -> ca.SX:
            return ca.vertcat(*(inputs[age, i] for i, age in enumerate(ages)), causes)

        sample = Sample(numbers, equations, "filtering")
        sensors = slice(len(numbers["value_offsets"]), len(numbers["value_offsets"]) + len(numbers["sensors"]))
        last_ages = sample.pieces[-1]["ages"]
        ends = [(estimate[: self.states], held([age + 1 for age in last_ages]))]
        for piece in sample.pieces:
            ends.append((sample.after(piece, ends[-1][0], held(piece["ages"])), held(piece["ages"])))
        taps = [sample.variables(*ends[end])[sensors.stop + i] for i, end in enumerate(numbers["estimator"]["taps"])]
        self._step = Implicit(sample, ca.vertcat(ends[-1][0], *taps), estimate, [inputs, forward])

        sample = Sample(numbers, equations, "filtering")
        shown = _column(sample.variables(estimate[: self.states], held(last_ages))[sensors])
        self._read = Implicit(sample, shown, estimate, [inputs, forward])

    def at_rest(self) -> Memory:
        numbers = self.numbers
        inputs, forward, setpoints = (
            np.array([numbers["steady"][name] for name in numbers[group]], float)
            for group in ("inputs", "feedforward", "outputs")
        )
        past = np.tile(inputs, (numbers["history"], 1))
        algebraic = np.zeros(len(numbers["algebraic"]))
        return Memory(self.design["start"], self.design["covariance"], past, forward, setpoints, algebraic)

    def predict(self, memory: Memory) -> None:
        """Over the last sample."""
        design = self.design
        origins = design["origins"][(memory.sample - 1) % len(design["origins"])]
        results, jacobian = self._step(memory)
        if not _all_finite(results, jacobian):
            memory.lost = True
            memory.estimate = memory.estimate.copy()
            memory.estimate[self.disturbances] = 0.0
            results, jacobian = self._step(memory)
        transition = design["factors"][:, None] * np.eye(len(origins))[origins.clip(0)]
        estimate = transition @ memory.estimate
        estimate[origins < 0] = results[-1 - origins[origins < 0]]
        transition[origins < 0] = jacobian[-1 - origins[origins < 0]]
        self._accept(memory, estimate, transition @ memory.covariance @ transition.T + design["process"])

    def correct(self, memory: Memory, readings: np.ndarray) -> None:
        """By the readings that are due and good, one at a time."""
        design = self.design
        values, jacobian = self._read(memory)
        if not _all_finite(values, jacobian):
            self._restart(memory)
            values, jacobian = self._read(memory)
        estimate = memory.estimate
        covariance = memory.covariance
        for i, shown in enumerate(design["readings"][memory.sample % len(design["readings"])]):
            if shown == STALE or np.isnan(readings[i]):
                continue
            slopes = jacobian[i].copy() if shown == DIRECT else np.eye(len(estimate))[shown]
            expected = values[i] + slopes @ (estimate - memory.estimate) if shown == DIRECT else estimate[shown]
            expected += design["offsets"][i] @ estimate[self.disturbances]
            slopes[self.disturbances] += design["offsets"][i]
            reach = covariance @ slopes
            gain = reach / (slopes @ reach + design["noise"][i])
            estimate = estimate + gain * (readings[i] - expected)
            covariance = covariance - np.outer(gain, reach)
        lower, upper = self.numbers["state_bounds"]
        states = estimate[: self.states].clip(opened(lower, -np.inf), opened(upper, np.inf))
        self._accept(memory, np.concatenate([states, estimate[self.states :]]), covariance)

    def _accept(self, memory: Memory, estimate: np.ndarray, covariance: np.ndarray) -> None:
        if _all_finite(estimate, covariance):
            memory.estimate = estimate
            memory.covariance = (covariance + covariance.T) / 2
        else:
            self._restart(memory)

    def _restart(self, memory: Memory) -> None:
        memory.lost = True
        memory.estimate = self.design["start"]
        memory.covariance = self.design["covariance"]
        memory.algebraic = np.zeros(len(memory.algebraic))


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
        start = _column(state[: self.states])
        by_age = [_column(state[at : at + count]) for at in range(self.states, len(state) - slacks, count)]
        moves = ca.DM(self.move_units) * u[:count]
        by_age.insert(0, free * (by_age[0] + moving * moves) + fixed)
        end = start
        for piece in sample.pieces:
            acting = _column(by_age[age][i] for i, age in enumerate(piece["ages"]))
            end = sample.after(piece, end, ca.vertcat(acting, causes_now))
        values = (
            _column(sample.variables(end, ca.vertcat(acting, causes_next))[: offsets.numel()]) + offsets
        ).elements()
        errors = _column(values[: len(numbers["outputs"])])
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


def _all_finite(*arrays: np.ndarray) -> bool:
    return all(np.isfinite(array).all() for array in arrays)


def _column(entries: Any) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *entries)


def _weighted(weights: list[float], terms: ca.SX) -> ca.SX:
    return sum((weight * term**2 for weight, term in zip(weights, terms.elements(), strict=True)), ca.SX(0))


def _beyond(value: ca.SX, low: float | None, high: float | None) -> list[ca.SX]:
    """How far a value lies beyond each side that is not open."""
    return [side * (value - end) for side, end in ((-1, low), (1, high)) if end is not None and np.isfinite(end)]
