"""The study of a batch under uncertainty."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sdc import checks, sizes
from sdc.errors import InputError, SolverError
from sdc.model import dead_time, dynamics, sizing
from sdc.model.equations import Model
from sdc.model.plant import Plant, freeze
from sdc.optimize.decisions import Decision, Free, Range
from sdc.optimize.space import plant_decisions
from sdc.studies import verification
from sdc.studies.arguments import checked_sensors, checked_uncertainty
from sdc.studies.base import Study
from sdc.studies.batch import arguments, comparison, decisions, result, solve
from sdc.studies.batch.margins import judge
from sdc.studies.batch.monte_carlo import BatchSampler, draw
from sdc.studies.batch.problem import DURATION, OFF_LINE, SENSORS, BatchProblem
from sdc.studies.batch.shrinking_horizon import Policy, ShrinkingHorizon
from sdc.studies.batch.simulation import rescaled
from sdc.studies.limits import Limit, at_least_joint, joint_requirement, requirements
from sdc.studies.objective import Terms
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session
from sdc.studies.settings import Settings

VERIFICATION_RUNS = 1000


@dataclass(frozen=True, eq=False)
class BatchOperation(Study):
    """Run a batch as fast, or as cheaply, as its uncertainty allows, and find what measuring on-line is worth.

    plant: a dynamic plant. A recipe holds each of its inputs constant over each interval, within its bounds.
    initial: every state's value at time zero, unless it is uncertain.
    duration: the batch time in the plant's time unit: an `sdc.Range` to choose it, or a number to fix it.
    intervals: how many equal intervals a recipe has.
    decisions: an `sdc.Range` narrows an input; a value fixes an input, parameter or disturbance.
    uncertainty: distributions of parameters, disturbances and states' initial values, drawn once for each batch.
    limits: what must hold throughout the batch.
    end_limits: what must hold at its end.
    joint_probability: the probability that a batch keeps all limits at once. Each limit then has at least this
        probability.
    costs, profits: functions of `v`, in which `v[name]` is a final value and `v["duration"]` the batch time. They
        are given CasADi symbols. With neither, the duration is minimised.
    sensors: {variable that could be read: frozen SciPy distribution of a reading's error, in its unit}. Simulated
        readings are drawn from it. The closed form and the estimator use its mean and variance.
    sensor_sets: the combinations to compare, such as `[["a"], ["a", "b"]]`. By default each sensor is tried alone.
    updates: the number of intervals, from the first, that end with a reading and a new plan. By default half.
    dependent: the entries, such as "feed.7" and "duration", by which the closed form keeps the active
        constraints. By default the last that can.
    runs: the batches on which the policies are compared.
    verification_runs: the fresh batches of each round of verification, by default 50 / (1 − p) and at least 1,000.
    unit: a label for the objective, such as "$/batch". That of the shortest batch is the plant's time unit.

    >>> import scipy.stats as st
    >>> import sdc
    >>> plant = sdc.Plant("dryer", time_unit="h")
    >>> moisture, heat = plant.state("moisture"), plant.input("heat", bounds=(0, 1))
    >>> plant.ode(moisture, -plant.parameter("k", 0.5) * heat * moisture)
    >>> study = sdc.BatchOperation(
    ...     plant, initial={"moisture": 1.0}, duration=sdc.Range(1, 20), intervals=4,
    ...     uncertainty={"k": st.norm(0.5, 0.03)}, sensors={"moisture": st.norm(0, 0.01)},
    ...     end_limits=[sdc.Limit("moisture", upper=0.1, probability=0.95)],
    ... )
    >>> list(study.rank_sensors().index)
    ['moisture', 'off-line']
    """

    kind: ClassVar[str] = "batch"

    plant: Plant
    _: KW_ONLY
    initial: Mapping[str, float]
    duration: Range | float
    intervals: int = 10
    decisions: Mapping[str, Decision] = field(default_factory=dict)
    uncertainty: Mapping[Any, Any] = field(default_factory=dict)
    limits: Sequence[Limit] = ()
    end_limits: Sequence[Limit] = ()
    joint_probability: float | None = None
    costs: Terms | None = None
    profits: Terms | None = None
    sensors: Mapping[str, Any] = field(default_factory=dict)
    sensor_sets: Sequence[Sequence[str] | str] | None = None
    updates: int | None = None
    dependent: Sequence[str] | None = None
    runs: int = 500
    verification_runs: int | None = None
    unit: str = ""
    _problem: BatchProblem = field(init=False, repr=False)

    def __post_init__(self) -> None:
        problem = _problem_of(self, freeze(self.plant))
        checks.set_fields(self, _problem=problem)
        checks.set_counts(self, runs=2, verification_runs=2)
        sizes.DYNAMIC_RUNS.check(self.runs, "runs=")
        if self.dependent is not None:
            free = problem.entries if isinstance(self.duration, Range) else problem.entries[:-1]
            names = (
                checks.known(n, free, "entry", "dependent=") for n in checks.sequence(self.dependent, "dependent=")
            )
            checks.set_fields(self, dependent=tuple(dict.fromkeys(names)))

    def rank_sensors(self) -> pd.DataFrame:
        """The closed form alone, which simulates no batch: a row for each policy, best first.

        "deviation" is the mean loss against the true optimum, as a negative number in the objective's unit. Where
        the closed form does not apply, or the batch is infeasible, it is NaN, and "message" says why.

        >>> import scipy.stats as st, sdc
        >>> tank = sdc.Plant("tank", time_unit="h")
        >>> tank.ode(tank.state("level"), tank.parameter("k", 1.0) * tank.input("valve", bounds=(0, 1)))
        >>> filling = sdc.BatchOperation(
        ...     tank, initial={"level": 0}, duration=sdc.Range(0, 5), uncertainty={"k": st.norm(1, 0.1)},
        ...     end_limits=[sdc.Limit("level", lower=1, probability=0.9)], sensors={"level": st.norm(0, 0.02)},
        ... )
        >>> filling.rank_sensors()["deviation"].round(2).to_dict()
        {'level': -0.03, 'off-line': -0.13}
        """
        if not self._problem.prior.names:
            raise InputError("Nothing is uncertain, so no sensor is of any use. Give uncertainty=.")
        nominal = solve.nominal_if_feasible(self._problem)
        if nominal is None:
            rows = [(name, None, comparison.NO_NOMINAL_RECIPE) for name in self._problem.sets]
        else:
            loop = ShrinkingHorizon.around(self._problem, nominal.solution.recipe)
            policies = comparison.predict(loop, nominal, self.dependent).policies
            rows = [(name, each["predicted_deviation"], each["message"] or "") for name, each in policies.items()]
        table = pd.DataFrame(rows, columns=["sensors", "deviation", "message"]).astype({"deviation": float})
        return table.set_index("sensors").sort_values("deviation", ascending=False, kind="stable")

    def simulate(self, decisions: Mapping[str, float | str], *, seed: int = 0) -> pd.DataFrame:
        """One batch with random uncertain quantities, indexed by time, with a column for each variable.

        `decisions` are as for `evaluate`. The time at which the inputs change appears twice: before and after.
        `seed` picks the batch. The time and the variables are in the plant's units.

        >>> import sdc
        >>> tank = sdc.Plant("tank", time_unit="h")
        >>> tank.ode(tank.state("level"), tank.input("valve", bounds=(0, 1)))
        >>> filling = sdc.BatchOperation(
        ...     tank, initial={"level": 0}, duration=sdc.Range(0, 5), end_limits=[sdc.Limit("level", lower=1)]
        ... )
        >>> round(float(filling.simulate({"valve": 0.5, "duration": 3})["level"].iloc[-1]), 6)
        1.5
        """
        loop, policy, _ = self._given(decisions)
        truths, errors = draw(loop.problem, Session(Settings(seed=seed)).rng("evaluation"), 1)
        batch = loop.run(policy, truths[0], errors[0])
        if pd.isna(batch.duration):
            raise SolverError("This batch could not be integrated. Try another seed.", dynamics.INTEGRATION_FAILED)
        return pd.DataFrame(
            batch.trajectory[1:].T, pd.Index(batch.trajectory[0], name="time"), list(loop.problem.model.index)
        )

    def _fresh_runs(self, chosen: int | None, tighten: bool) -> int:
        if not self._problem.prior.names:
            return 1
        return verification.runs_needed(self._problem.tested, chosen, VERIFICATION_RUNS, tighten)

    def _solve(self, session: Session) -> Outcome:
        problem, runs = self._problem, self._fresh_runs(self.verification_runs, session.settings.tighten)
        solution = solve.solve(problem, self.dependent, self.runs, runs, session)
        from_zero = isinstance(self.duration, Range) and not self.duration.low
        if from_zero and solution.nominal and solution.nominal.solution.recipe.duration < 2 * problem.duration[0]:
            session.warn(
                "empty-batch",
                "The best batch has no length: nothing is gained by running it. "
                "Check end_limits= against initial=, and the signs of the costs or profits.",
            )
        return self._outcome(solution, self._fixed, session)

    def _assess(self, decisions: Mapping[str, Any], session: Session) -> Outcome:
        loop, policy, changed = self._given(decisions)
        runs = self._fresh_runs(session.settings.runs or self.verification_runs, tighten=False)
        evidence = judge(BatchSampler(loop, session), policy, runs, "evaluation")
        solution = result.BatchSolution(loop.problem, loop, verdict=verification.single(loop.problem.tested, evidence))
        return self._outcome(solution, self._fixed | changed, session)

    def _given(self, design: Mapping[str, Any]) -> tuple[ShrinkingHorizon, Policy, dict[str, Any]]:
        """The policy that the user names, and the fixed decisions that it gives values for."""
        design = checks.mapping(design, "The design")
        changed = {name: design.pop(name) for name in self._fixed if name in design}
        duration = self.duration if isinstance(self.duration, Range) else design.get(DURATION, self.duration)
        problem = replace(self, decisions={**self.decisions, **changed}, duration=duration)._problem
        sensors, recipe, margins = decisions.read(problem, design)
        loop = ShrinkingHorizon.around(problem, recipe)
        return loop, loop.policy(sensors, recipe, margins, optimise=False), changed

    @property
    def _fixed(self) -> dict[str, Any]:
        return {name: value for name, value in self.decisions.items() if not isinstance(value, Free)}

    def _outcome(self, solution: result.BatchSolution, fixed: Mapping[str, Any], session: Session) -> Outcome:
        """The outcome with the fixed decisions, and the duration's range as the user wrote it."""
        outcome = result.outcome(solution, session)
        if solution.verdict is None:
            return outcome
        if isinstance(self.duration, Range):
            outcome.details["ranges"][DURATION]["low"] = self.duration.low
        return replace(outcome, decisions={**outcome.decisions, **fixed})


def _problem_of(study: BatchOperation, model: Model) -> BatchProblem:
    """The problem that a study's arguments state."""
    if not model.names("state"):
        raise InputError(f"The plant {model.name!r} has no state, so it has no batch to run. Declare its states.")
    if model.dead_times is not None:
        dead_time.refuse(model, "BatchOperation")
    sizing.refuse_bounds(model, "BatchOperation")
    sizing.refuse_rates(model, "BatchOperation")
    if taken := [name for name in (DURATION, SENSORS, OFF_LINE) if name in model.index]:
        raise InputError(f"A BatchOperation keeps the name {taken[0]!r} for itself. Rename the plant's variable.")
    decisions = plant_decisions(model, study.decisions)
    prior = checked_uncertainty(study.uncertainty, model, decisions, "Keep one.", ("parameter", "disturbance", "state"))
    if heavy := [name for name, std in zip(prior.names, prior.stds, strict=True) if not np.isfinite(std)]:
        raise InputError(f"The uncertainty of {heavy[0]!r} has no finite variance. Give it lighter tails.")
    intervals = checks.whole(study.intervals, "intervals=", most=sizes.INTERVALS)
    sizes.STATES.check(len(model.names("state")), f"The number of states of the plant {model.name!r}")
    sizes.RECIPE.check(intervals * len(model.names("state", "algebraic")), "intervals= times the plant's states")
    sensors = checked_sensors(study.sensors, model)
    if sensors and not prior.names:
        raise InputError("sensors= have nothing to estimate. Give uncertainty=, or drop them.")
    duration = arguments.checked_duration(study.duration)
    path, end = requirements(study.limits, model), requirements(study.end_limits, model)
    limits = at_least_joint((*path, *end), study.joint_probability)
    if not prior.names and any(limit.probability for limit in limits):
        raise InputError("A limit has a probability, but nothing is uncertain. Give uncertainty=, or drop it.")
    shortest = study.costs is None and study.profits is None
    if shortest and (duration[0] == duration[1] or not end):
        raise InputError(
            "Without costs= or profits= the batch is made as short as possible, which takes "
            "duration=sdc.Range(shortest, longest) and end_limits= that say when it is done."
        )
    updates = arguments.checked_updates(study.updates, intervals) if sensors else 0
    problem = BatchProblem(
        model,
        arguments.checked_initial(model, study.initial, decisions, prior),
        arguments.checked_inputs(model, decisions),
        duration,
        intervals,
        limits,
        len(path),
        prior,
        sensors,
        updates,
        *arguments.checked_price(model, decisions, study.costs, study.profits),
        unit=str(study.unit) or (model.time_unit if shortest else ""),
        shortest=shortest,
        tested=(*limits, *joint_requirement(study.joint_probability)),
        sets=arguments.checked_sets(sensors, study.sensor_sets, updates),
    )
    arguments.check_start(problem)
    return rescaled(problem)
