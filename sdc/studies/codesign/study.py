"""Simultaneous design and control, as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sdc import checks
from sdc.errors import SolverError
from sdc.model.plant import Plant, freeze
from sdc.optimize.decisions import Decision
from sdc.optimize.genetic import Genetic
from sdc.optimize.space import Design, Space
from sdc.optimize.trials import Search
from sdc.simulation import protocol, sensors
from sdc.simulation.engines.base import Use
from sdc.simulation.engines.selection import engine_named
from sdc.simulation.statistics.definitions import Statistic
from sdc.studies.base import Study
from sdc.studies.codesign import (
    alternative,
    arguments,
    conflict,
    operating_case,
    race,
    ranking,
    result,
    solve,
    structure,
)
from sdc.studies.codesign.alternative import Alternative
from sdc.studies.codesign.analysis import responses, solves
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.operating_case import Case
from sdc.studies.codesign.problem import DIVERGED, USUAL_RUNS, Problem
from sdc.studies.fingerprint import describe, digest, equations
from sdc.studies.limits import Limit
from sdc.studies.objective import Terms
from sdc.studies.outcome import Outcome
from sdc.studies.session import Session
from sdc.studies.settings import Settings


@dataclass(frozen=True, eq=False)
class Codesign(Study):
    """The cheapest plant and controller tuning that keep each limit over a whole run, with its probability.

    plant: a plant with states. Values are in its units.
    decisions: a Range, Integer, Choice or number for parameters and for the inputs' steady values. Naming a state
        or output fixes its steady value instead, and an input left unnamed is then solved for.
    controller: MPC, PID or one of your own, whose tuning may hold decisions too. None leaves the loop open.
        A mapping of names to several adds the decision "controller", and each gets its own sizes and tuning.
        Under that name, `decisions` may fix one of them, or give a Choice of some.
    uncertainty: for each disturbance or parameter, a frozen SciPy distribution (drawn once a run), Noise, Events,
        Signal or Records. In a list, Events add to each other and to one Noise, Signal or Records. The controller
        knows only the nominal values and what it measures.
    cases: a Case for each way in which the plant is run, by name. Each has its own steady state, and every limit holds
        in each. A cost is averaged over them by their weights, and `v.cases[name]` is one case's `v`.
    per_case: the decisions that each case takes for itself, named as in "z[turndown]". All others are shared.
    limits: what must hold, and how often. They constrain the design, and never enter the controller. One that is broken
        too rarely to count is estimated by subset simulation, whose bound is approximate.
    joint_probability: the probability with which a run must keep all limits at once, besides each limit's own.
    max_sensitivity: a bound on the peak of the linear loop's sensitivity, such as 2, which keeps its margins sound.
    costs, profits: named functions of `v`, summed and minimised, or maximised. `v[name]` is a steady value, and
        `v.highest(name, p)` and `v.lowest(name, p)` are what a whole run stays within with probability p.
        `v.mean(name)` and `v.std(name)` are over time and runs together, and for a statistic over the runs.
    duration, step: the length of a run, and the interval at which it is read, in the plant's time unit.
    warm_up: the first part of the duration, which is simulated but left out of limits and costs.
    initial: by default a run starts at the nominal steady state. "settled" is the closed loop's steady state under
        the values that are drawn once for that run. A mapping gives states other values, as for a start-up.
    statistics: a Mean, Std, TimeOutside, Travel or IAE by name. Each can be limited and priced like a variable.
    setpoints: a Signal for each controlled variable that is not to stay at its steady value.
    sensors: for any measured variable, a Sensor, or just the distribution of its noise. The others are read exactly.
    measurement_noise: the distribution of a reading's noise, by variable. It is the same as giving that in `sensors`.
    runs: the runs for each candidate in the first search, which ranks them by the worst-case variability index. Where
        the usual 100 take long, the budget may allow fewer.
    verification_runs: the exact number of fresh runs in one verification. By default a sequential test adds runs until
        the answer is clear. Subset simulation takes runs of its own.
    search: Genetic or Annealing.
    sequential: size the plant at its steady state first, and only then tune the controller. While it is sized, every
        quantile and mean is the steady value, a TimeOutside is 0 or 1, and the other statistics are zero.
    unit: a label for the costs, such as "$/y".

    >>> import scipy.stats, sdc
    >>> from controllers import PI, Loop
    >>> plant = sdc.Plant("tank", time_unit="h")
    >>> level, valve = plant.state("level", unit="m"), plant.input("valve", bounds=(0, 1))
    >>> plant.ode(level, (plant.disturbance("feed", 2.0) - 4 * valve * level**0.5) / plant.parameter("area", 5.0))
    >>> study = Codesign(
    ...     plant,
    ...     decisions={"area": sdc.Range(1, 20), "valve": 0.5},
    ...     controller=PI([Loop("valve", "level", gain=0.3, integral_time=5.0)], sample_time=0.5),
    ...     uncertainty={"feed": sdc.Noise(scipy.stats.norm(2, 0.2), hold=0.5)},
    ...     limits=[sdc.Limit("level", upper=1.15, probability=0.95)],
    ...     costs={"capital": lambda v: 900 * v["area"] ** 0.6},
    ...     duration=20,
    ...     step=0.25,
    ... )
    >>> study.evaluate({"area": 10}, runs=500, workers=1).status
    'verified'
    """

    kind: ClassVar[str] = "codesign"

    plant: Plant
    _: KW_ONLY
    decisions: Mapping[str, Decision]
    controller: protocol.Controller | Mapping[str, protocol.Controller | None] | None
    duration: float
    step: float
    uncertainty: Mapping[Any, Any] = field(default_factory=dict)
    cases: Mapping[str, Case] | None = None
    per_case: Sequence[str] = ()
    limits: Sequence[Limit] = ()
    joint_probability: float | None = None
    max_sensitivity: float | None = None
    costs: Terms | None = None
    profits: Terms | None = None
    setpoints: Mapping[str, Any] = field(default_factory=dict)
    sensors: Mapping[str, Any] = field(default_factory=dict)
    measurement_noise: Mapping[str, Any] = field(default_factory=dict)
    statistics: Mapping[str, Statistic] = field(default_factory=dict)
    warm_up: float = 0
    initial: str | Mapping[str, float] | None = None
    runs: int = USUAL_RUNS
    verification_runs: int | None = None
    search: Search = field(default_factory=Genetic)
    sequential: bool = False
    unit: str = ""
    _alternatives: Mapping[str | None, Alternative] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        model = freeze(self.plant)
        checks.positive(self.step, "step=")
        for name in ("uncertainty", "setpoints", "sensors", "measurement_noise"):
            checks.set_fields(self, **{name: checks.mapping(getattr(self, name), f"{name}=")})
        cases = operating_case.checked_cases(self.cases)
        if isinstance(self.controller, Mapping):
            checks.set_fields(self, controller=structure.checked_mapping(self.controller, model))
        checks.set_counts(self, verification_runs=2)
        checks.set_fields(self, _alternatives=arguments.alternatives(self, model, cases))

    @property
    def _cases(self) -> CaseSet:
        """Those of a study with one controller."""
        return self._alternatives[None].cases

    @property
    def _space(self) -> Space:
        """That of a study with one controller."""
        return self._alternatives[None].space

    @property
    def _problem(self) -> Problem:
        """That of the case with the greatest weight."""
        return self._cases.problems[self._cases.main]

    def simulate(
        self,
        decisions: Mapping[str, float | str] | None = None,
        *,
        seed: int = 0,
        engine: str = "compiled",
        case: str | None = None,
    ) -> pd.DataFrame:
        """One closed-loop run, indexed by time, with a column for each variable.

        The first row is the start, which by default is the steady state. Each later row is the end of a step, with the
        inputs and disturbances that were held during it. An input shows its position, before its delay.
        Under an NMPC, `attrs["solves"]` has the counts of its solves, and any that failed give a warning.

        decisions, seed, engine: as for `evaluate`.
        case: the name of an operating case. By default it is the one with the greatest weight.

        >>> from experiments.wastewater_b_pi import study
        >>> design = {"underflow": 490, "purge": 16.3, "aeration": 0.1, "volume": 6500, "area": 4380}
        >>> for name in ("underflow", "purge", "aeration"):
        ...     design |= {f"gain.{name}": 0.001, f"integral_time.{name}": 100}
        >>> float(study().simulate(design, seed=1)["purge"].iloc[0])
        16.3
        """
        settings = Settings(seed=seed, engine=engine)
        chosen, whole = self._complete(decisions or {})
        problems = chosen.cases.problems
        named = {each.case.name: each for each in problems if each.case.name}
        problem = problems[chosen.cases.main] if case is None else named[checks.known(case, named, "case", "case=")]
        loop = problem.loop
        design = problem.case.own_design(whole)
        candidate = loop.build(problem.steady(design), design)
        block = loop.block(settings.seed, "evaluation", [0])
        calibrated = engine_named(settings.engine).calibrated(loop, candidate, block, Use.SINGLE_RUN, frozenset())
        calibrated.check_accuracy(candidate)
        runs = calibrated.simulate(loop, candidate, block, traced=1, watched=frozenset())
        rows, times = responses.columns(loop), responses.times(loop)
        if causes := [cause for cause, met in runs.causes.items() if met[0]]:
            raise causes[0].error("This run")
        if runs.failed[0]:
            lost = ~(np.abs(runs.trace[:, :, 0]) < 1e150).all(axis=1)
            raise SolverError(
                f"The run diverged, or the controller found no move, at time {times[lost.argmax() or -1]:g}. "
                "Shorten the duration to see what leads up to it.",
                DIVERGED,
            )
        table = pd.DataFrame({n: runs.trace[:, rows[n], 0] for n in loop.model.index}, pd.Index(times, name="time"))
        if protocol.iterates(loop.controller):
            table.attrs["solves"] = solves.of_one_run(runs.numbers[loop.wiring.solves])
        return table

    def _complete(self, decisions: Mapping[str, Any]) -> tuple[Alternative, Design]:
        """The alternative that the user's values are for, and its whole design."""
        given = checks.mapping(decisions, "the design")
        chosen = alternative.chosen(self._alternatives, given)
        own = operating_case.for_each_case(given, chosen.per_case, self.cases)
        if chosen.name is not None:
            own[structure.CONTROLLER] = chosen.name
        with structure.under(chosen.name):
            design = chosen.space.complete(own)
        for problem in chosen.cases.problems:
            problem.loop.scenario.check_design(problem.case.own_design(design))
        return chosen, design

    def _solve(self, session: Session) -> Outcome:
        stated = self.verification_runs
        if None in self._alternatives:
            chosen = self._alternatives[None]
            space, sizing = chosen.searched_space(self.sequential, session)
            solution = solve.optimise(chosen.cases, space, chosen.search, stated, session)
            return self._outcome(chosen, space, solution, sizing, session)
        raced = race.run(list(self._alternatives.values()), self.sequential, stated, session)
        winner = raced.winner
        found = self._outcome(winner.alternative, winner.space, raced.solution, winner.sizing, session)
        return ranking.with_ranking(found, raced)

    def _outcome(
        self,
        chosen: Alternative,
        searched: Space,
        solution: solve.Solution,
        sizing: Mapping[str, Any],
        session: Session,
    ) -> Outcome:
        cases = chosen.cases
        details = self._details(chosen, session) | dict(sizing)
        if solution.conflict:
            details["conflict"] = [cases.names[case] for case in sorted(solution.conflict)]
            session.warn("conflicting-cases", conflict.warning(cases, solution.conflict, self.sequential))
        found = result.outcome(cases, chosen.space, searched, solution.verified, details | solution.details, session)
        return alternative.with_choice(found, self._alternatives)

    def _assess(self, decisions: Mapping[str, Any], session: Session) -> Outcome:
        chosen, design = self._complete(decisions)
        verdict = solve.assess(chosen.cases, design, session.settings.runs or self.verification_runs, session)
        details = self._details(chosen, session) | {"margin_cost": None}
        found = result.outcome(chosen.cases, chosen.space, chosen.space, verdict, details, session)
        return alternative.with_choice(found, self._alternatives)

    def _details(self, chosen: Alternative, session: Session) -> dict[str, Any]:
        """What is known before any design: the scenario of the main case, and that of each named one."""
        cases = chosen.cases
        stated = operating_case.checked_cases(self.cases)
        scenarios = [
            self._scenario(problem, case, session)
            for problem, case in zip(cases.problems, stated.values(), strict=True)
        ]
        details = {"unit": str(self.unit), "scenario": scenarios[cases.main]}
        if not cases.named:
            return details
        each_case = {
            problem.case.name: {"weight": weight, "values": problem.case.values, "scenario": scenario}
            for problem, weight, scenario in zip(cases.problems, cases.weights, scenarios, strict=True)
        }
        return details | {"cases": each_case, "per_case": list(chosen.per_case)}

    def _scenario(self, problem: Problem, case: Case, session: Session) -> dict[str, Any]:
        scenario = problem.loop.scenario
        drawn = scenario.draw(responses.COMMON_SEED, "common", range(2))
        trajectories = [(key, each.hold, each.values.astype("f4")) for key, each in sorted(drawn.items())]
        uncertainty = operating_case.merged_uncertainty(self.uncertainty, case)
        return {
            "duration": float(self.duration),
            "step": scenario.step,
            "runs": problem.runs,
            "engine": session.settings.engine,
            "equations": equations(problem.loop.model),
            # Of what is drawn, not of how it was written. Single precision hides the last digit of a machine.
            # Events are too rare to show in two runs.
            "disturbances": digest([scenario.step, scenario.steps, trajectories, *sorted(scenario.events.items())]),
            "uncertainty": {str(key): describe(source)[:200] for key, source in uncertainty.items()},
            "sources": scenario.in_words(problem.loop.model.units),
            "sensors": {name: sensors.summary(sensor) for name, sensor in scenario.sensors.items()},
        } | result.described_setup(problem.loop)
