"""Checks of a final design: its stability, its replay on the reference engine, and the lognormal's fit."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.stats import binom

from sdc.arrays import Array
from sdc.errors import SolverError
from sdc.simulation import protocol
from sdc.simulation.closed_loop import ClosedLoop
from sdc.simulation.engines.base import Engine, Use
from sdc.simulation.linear import stability
from sdc.simulation.linear.lyapunov import common_lyapunov
from sdc.simulation.protocol import Feedback
from sdc.simulation.run_setup import RunSetup
from sdc.studies.codesign.analysis import drawn_states
from sdc.studies.codesign.analysis.responses import key_variables
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.limits import JOINT, Requirement
from sdc.studies.session import Session
from sdc.uncertainty import indices

REPLAYED_SAMPLES = 100
REPLAY_TOLERANCE = 1e-4
#: How many times a loop may magnify the tolerance to which its moves are solved for.
LOOP_GAIN = 5
#: SUNDIALS' effort in the replay, about a second's: steps times the plant's operations, and more where it is stiff.
REPLAY_WORK, FEWEST_STEPS = 3e5, 20
LARGEST_LYAPUNOV = 50  # states of the closed loop


def replay(sample: RunSample, session: Session) -> dict[str, Any]:
    """The largest difference between the engines over the start of one run, relative to each variable's size.

    Further keys say where the check is not that of the study's own run in all variables.
    """
    runner = sample.runner
    reference = runner.engine.reference
    if reference is None:
        return {"samples": 0, "deviation": None}
    own, candidate = runner.loop, runner.candidate
    session.progress.stage("Replaying the design on the do-mpc engine")
    effort = own.model.function.n_instructions() * (1 + min(candidate.stiffness, 30) / 10)
    affordable = max(int(REPLAY_WORK / effort), FEWEST_STEPS)
    steps = min(own.scenario.steps, REPLAYED_SAMPLES * own.sample.per_sample, affordable)
    block, scope = own.block(runner.seed, runner.purpose, [0]), dict[str, Any]()

    def trace(loop: ClosedLoop, engine: Engine) -> Array:
        return engine.simulate(loop, candidate, block, 1, steps).trace[:, : own.layout.variables, 0]

    rows = list(range(own.layout.variables))
    tolerance = REPLAY_TOLERANCE
    if runner.engine.watched_tolerance:  # it is held to what the study reads, and not to every state
        scope["variables"] = key_variables(runner)
        rows = candidate.point.rows(scope["variables"])
        tolerance = runner.engine.watched_tolerance
    iterates = protocol.iterates(own.controller)
    if iterates:  # do-mpc solves to the end, and the kernel to its tolerance
        law: Any = candidate.law
        tolerance = max(tolerance, LOOP_GAIN * law.solved_to)

    def difference(ours: Array, theirs: Array) -> float:
        sizes = np.maximum(np.abs(ours), candidate.point.scale).max(axis=0)
        return float((np.abs(ours - theirs) / sizes)[:, rows].max())

    with session.timed("replay"):
        # A settled memory can only be handed to the controller's kernel, which would then be checked against itself.
        loop = own.following(RunSetup(states=own.setup.states))
        ours = trace(loop, runner.engine)
        if own.setup.settled and not np.isfinite(ours).all():
            ours = trace(loop := own.following(RunSetup(settled=True)), runner.engine)
        theirs = trace(loop, reference)
        deviation = difference(ours, theirs)
        refined = deviation
        if deviation > tolerance:
            finer = runner.engine.calibrated(loop, candidate, block, Use.SINGLE_RUN, frozenset())
            refined = difference(trace(loop, finer), theirs)
    if own.setup.settled or own.setup.warm_up:  # the steps were sized for judged runs, which lack this transient
        deviation = min(deviation, refined)
    if own.setup.settled:
        scope["start"] = "settled" if loop.setup.settled else "nominal"
    if not math.isfinite(deviation):
        session.warn("replay", "The replayed run failed on one engine or both, so the engines could not be compared.")
    elif deviation > tolerance:
        cause = "Finer steps remove that" if refined <= tolerance else "The loop may be very sensitive to rounding"
        if iterates and refined > tolerance:
            cause = "The two may have found different local optima, or a solve has not converged"
        session.warn(
            "replay",
            f"The do-mpc replay differs from the compiled engine by {deviation:.1e} of a variable's size. "
            f"{cause}: check it with sdc evaluate --engine do-mpc.",
        )
    return {"samples": math.ceil(steps / own.sample.per_sample), "deviation": deviation} | scope


def fit_quality(requirement: Requirement, extremes: Array, relied_on: bool, session: Session) -> dict[str, Any] | None:
    """How the lognormal fits fresh extremes, and the share of them that its index really covers.

    A poor fit is worth a warning only where the design has `relied_on` it.
    """
    if requirement.variable == JOINT:
        return None
    extremes = extremes[np.isfinite(extremes)]
    if requirement.probability is None:
        if crossed := float((~requirement.kept(extremes)).mean()):
            session.notes.append(
                f"{requirement} has no probability, so it applies only to the steady state. "
                f"{100 * crossed:.3g} % of the runs cross it."
            )
        return None
    fitted, count, promised = indices.fit(extremes), len(extremes), requirement.probability
    index = fitted.index(promised, requirement.side)
    beyond = int((requirement.sign * (extremes - index) > 0).sum())
    distance, expected = indices.distance(extremes), count * (1 - promised)
    optimistic = beyond > 1.25 * expected and binom.sf(beyond - 1, count, 1 - promised) < 1e-3
    poor = bool(optimistic or distance > max(0.1, 1.63 / math.sqrt(count)))
    if poor and relied_on:
        session.warn(
            "poor-fit",
            f"A lognormal fits the runs poorly for {requirement}: its {100 * promised:.6g} % point covers "
            f"{100 * (1 - beyond / count):.4g} % of them. The design rests on that fit: run without --no-tighten "
            "to correct it on simulated runs.",
        )
    return asdict(fitted) | {"distance": distance, "covered": 1 - beyond / count, "poor": poor}


def stability_report(sample: RunSample, session: Session) -> dict[str, Any] | None:
    candidate, controller = sample.runner.candidate, sample.runner.loop.controller
    if candidate.stability is None:
        session.notes.append("The controller has no linear form, so its stability was not tested.")
        return None
    point, verdict = candidate.point, candidate.stability
    rank = stability.gain_rank(point, controller.outputs, range(len(controller.inputs)))
    gain = stability.steady_gain(point, controller.outputs)
    regular = gain is not None and gain.shape == (rank, rank)
    session.progress.stage("Testing stability")
    with session.timed("stability"):
        found, message = _lyapunov(sample)
    return {
        "radius": verdict.radius,
        "neutral_modes": verdict.neutral,
        "eigenvalues": [(value.real, value.imag) for value in sorted(verdict.eigenvalues, key=lambda z: -abs(z))],
        "overrides": {name: each.radius for name, each in verdict.overrides.items()},
        "gain_rank": rank,
        "gain": gain,
        "rga": stability.relative_gain(gain) if gain is not None and regular else None,
        "lyapunov": {"found": found, "message": message},
    }


def _lyapunov(sample: RunSample) -> tuple[bool | None, str]:
    candidate: Any = sample.runner.candidate
    loop = sample.runner.loop
    if candidate.stability.neutral:
        return False, (
            "No Lyapunov function exists while the loop has a neutral mode. To remove it, give an input of the MPC "
            "an input weight, or use one integrating loop fewer."
        )
    if len(candidate.stability.eigenvalues) > LARGEST_LYAPUNOV:
        return None, f"Not tested: the closed loop has more than {LARGEST_LYAPUNOV} states."
    law = Feedback(*candidate.law.feedback())
    try:
        points = [candidate.point, *(loop.point_like(candidate, steady) for steady in _extreme_states(sample))]
        if len({len(point.A) for point in points}) > 1:
            return None, "Not tested: an uncertain dead time changes the number of the loop's states."
        found = common_lyapunov([stability.loop_matrix(point, loop.controller, law) for point in points]) is not None
    except SolverError:
        return None, "Not tested: the plant has no steady state under the extreme disturbances."
    except ImportError:
        return None, 'Not tested: it needs CVXPY. Install it with: pip install cvxpy (the extra "lyapunov").'
    loops = f"the loops linearised at the nominal and {len(points) - 1} extreme steady states"
    if found:
        return True, f"One quadratic Lyapunov function serves {loops}."
    return False, f"No quadratic Lyapunov function was found for {loops}. That does not show instability."


def _extreme_states(sample: RunSample) -> Iterator[Array]:
    """Steady states at the corners of the uncertainty: with the set points held if possible, or else as designed."""
    runner = sample.runner
    loop, steady = runner.loop, runner.candidate.point.steady
    runs = runner.simulate(range(runner.engine.batch))
    ends = {}
    for name in loop.scenario.names if not runs.failed.all() else ():
        low, high = (values[loop.model.index[name], ~runs.failed] for values in (runs.lowest, runs.highest))
        ends[name] = (low.min(), high.max()) if np.array_equal(low, high) else (np.median(low), np.median(high))
    if len(ends) <= 3:
        corners = [dict(zip(ends, values, strict=True)) for values in itertools.product(*ends.values()) if values]
    else:
        corners = [{name: end} for name, pair in ends.items() for end in pair]

    held = drawn_states.holding_set_points(loop)
    for corner in corners:
        found = None
        if held is not None:
            with suppress(SolverError):
                found = drawn_states.followed(held, steady, corner)
        yield drawn_states.followed(runner.problem.case.steady.balance, steady, corner) if found is None else found
