"""From the arguments of a `Codesign` to its problems: one for each control structure and operating case.

Mistakes in the arguments are found here, when the study is made, and name the structure and the case that have them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

from sdc import checks
from sdc.errors import InputError
from sdc.model import dead_time
from sdc.model.equations import Model
from sdc.optimize.decisions import Decision, Free, Value, extremes
from sdc.optimize.space import Space, plant_decisions
from sdc.simulation import oversize, run_setup
from sdc.simulation.closed_loop import ClosedLoop
from sdc.simulation.scenario import Scenario
from sdc.sizes import DYNAMIC_RUNS
from sdc.studies.codesign import alternative, operating_case, robustness, structure
from sdc.studies.codesign.alternative import Alternative
from sdc.studies.codesign.branches import Branches
from sdc.studies.codesign.case import CaseModel
from sdc.studies.codesign.case_pricing import CasePricing
from sdc.studies.codesign.case_set import CaseSet
from sdc.studies.codesign.operating_case import Case, in_case
from sdc.studies.codesign.problem import Problem
from sdc.studies.codesign.structure import Structure
from sdc.studies.codesign.wiring import wired
from sdc.studies.limits import JOINT, check_tails, joint_requirement, requirements
from sdc.studies.objective import Pricing, pricing


@dataclass(frozen=True, match_args=False)
class Stated(Protocol):
    """The arguments as the user gave them. `Codesign` says what each may be."""

    decisions: Any
    controller: Any
    duration: Any
    step: Any
    uncertainty: Any
    per_case: Any
    limits: Any
    joint_probability: Any
    max_sensitivity: Any
    costs: Any
    profits: Any
    setpoints: Any
    sensors: Any
    measurement_noise: Any
    statistics: Any
    warm_up: Any
    initial: Any
    runs: Any
    search: Any


def alternatives(study: Stated, model: Model, cases: Mapping[str | None, Case]) -> dict[str | None, Alternative]:
    """Each control structure's whole problem, by its name. A single controller has the name None."""
    step = float(study.step)
    structures = structure.structures(
        model, study.controller, study.setpoints, study.sensors, study.measurement_noise, step
    )
    for label, case in cases.items():
        with in_case(label):
            structure.check_setpoints(case.setpoints, structures)
    decisions = dict(checks.mapping(study.decisions, "decisions="))
    allowed = structure.allowed_names(study.controller, decisions)
    if allowed is not None:
        del decisions[structure.CONTROLLER]
    sizes = plant_decisions(model, decisions)
    per_case = operating_case.checked_per_case(study.per_case, sizes | structure.any_tuning(structures), cases)
    spaces = [each.space(sizes, per_case, cases) for each in structures]
    searches = alternative.searches(study.search, spaces, [each.name for each in structures])

    terms = pricing(study.costs, study.profits)
    found = {}
    for each, space, search in zip(structures, spaces, searches, strict=True):
        # Only now, so that a sensor, a tuning or a start of one that is left out is no mistake.
        if allowed is not None and each.name not in allowed:
            continue
        priced = _pricing(each.charged(terms), cases)
        with structure.under(each.name):
            problems = _cases_of(study, each, cases, model, sizes, priced, space)
        own = each.own_per_case(sizes, per_case)
        found[each.name] = Alternative(each.name, problems, space, search, own, each.price or 0.0)
    return found


def _cases_of(
    study: Stated,
    control: Structure,
    cases: Mapping[str | None, Case],
    model: Model,
    sizes: Mapping[str, Decision],
    priced: Pricing,
    space: Space,
) -> CaseSet:
    if None not in cases:  # so that a mistake in what they share is not put down to one of them
        _problem_of(study, control, None, Case({}), model, sizes, priced)
    problems = []
    for label, case in cases.items():
        with in_case(label):
            problems.append(_problem_of(study, control, label, case, model, sizes, priced))
    if study.joint_probability is not None and not any(problem.requirements for problem in problems):
        raise InputError("joint_probability= asks that all limits hold at once, and there is none. Give limits=.")
    operating_case.check_shared_sources(study.uncertainty, cases, model, sizes)
    return CaseSet([replace(problem, watched=problem.check_costs(space)) for problem in problems])


def _problem_of(
    study: Stated,
    control: Structure,
    name: str | None,
    case: Case,
    model: Model,
    sizes: Mapping[str, Decision],
    priced: Pricing,
) -> Problem:
    """Check the study's arguments as they apply in one case."""
    values = operating_case.checked_values(case, model, sizes)
    loop = _loop_of(study, control, case, model, sizes, values)
    statistics = loop.setup.statistics
    if clash := [each for each in statistics if each in control.decisions({}) or each == JOINT]:
        raise InputError(f"The name {clash[0]!r} is taken by the tuning or by sdc. Rename the statistic.")
    judged = (loop.scenario.steps - loop.setup.warm_up) * loop.scenario.step
    sides = requirements([*checks.sequence(study.limits, "limits="), *case.limits], model, statistics, judged)
    joint = joint_requirement(study.joint_probability)
    check_tails([*sides, *joint])
    steady = Branches(model, Space({**sizes, **values}))
    keys = control.keys(sizes, study.per_case, name) if name else None
    problem = Problem(
        CaseModel(loop, steady, name=name, values=values, decisions=keys),
        tuple(replace(each, case=name) for each in (*sides, *(joint if sides else ()))),
        priced,
        checks.whole(study.runs, "runs=", 2, DYNAMIC_RUNS),
        max_sensitivity=robustness.checked_bound(study.max_sensitivity),
    )
    oversize.check_candidate(model, problem.runs, problem.case.size)
    return problem


def _loop_of(
    study: Stated,
    control: Structure,
    case: Case,
    model: Model,
    sizes: Mapping[str, Decision],
    values: Mapping[str, Value],
) -> ClosedLoop:
    step = float(study.step)
    setpoints = control.own_setpoints({**study.setpoints, **case.setpoints}, study.statistics)
    controller, read = wired(model, control.controller, setpoints, control.sensors, control.noise, step)
    checks.multiple(controller.sample_time, step, "The sample time")
    steps = checks.multiple(checks.positive(study.duration, "duration="), step, "The duration")
    oversize.check_loop(model, controller, read, step, steps)
    uncertainty = operating_case.merged_uncertainty(study.uncertainty, case)
    scenario = Scenario(model, uncertainty, setpoints, read, step, steps, {**sizes, **values})
    for name in scenario.names:
        if name in controller.inputs or isinstance(sizes.get(name), Free):
            raise InputError(
                f"{name!r} is uncertain, so it cannot also be decided or moved by the controller. "
                "Add a separate error term to the plant, and make that uncertain."
            )
    if model.dead_times is not None:
        given = {**sizes, **values}
        ends = {n: [model.variable(n).number(end) for end in extremes(decision)] for n, decision in given.items()}
        dead_time.check_range(model, ends | scenario.supports, set(scenario.names) - set(scenario.constants))
        oversize.check_dead_times(model, ends | scenario.supports, step, steps)
    initial = study.initial if case.initial is None else case.initial
    judged = run_setup.checked(model, step, steps, study.warm_up, initial, study.statistics)
    return ClosedLoop(model, controller, scenario, judged)


def _pricing(terms: Pricing, cases: Mapping[str | None, Case]) -> Pricing:
    if None in cases:
        return terms
    total = sum(case.weight for case in cases.values())
    return CasePricing(terms.terms, terms.sign, {str(name): case.weight / total for name, case in cases.items()})
