"""The time of one move of the nonlinear MPC, beside do-mpc's and fatrop's, in processor time on one core.

Ours is that of the kernel alone, with its filter, on the readings of 100 noisy runs. The other two get the true states
of the first run, and solve the same problem with the same RK4 substeps, at their default tolerances and from their last
solution. Their equations are not compiled, as is usual with them.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.stats as st

import sdc
from controllers import NMPC
from experiments import wastewater
from experiments.benchmarks.nmpc_peers import Peer, do_mpc_solver, fatrop_solver
from experiments.benchmarks.nmpc_problems import SAMPLE_TIME, reactor_study
from experiments.tables import print_table
from sdc.arrays import Array
from sdc.simulation import protocol, wiring
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.engines.selection import CompiledEngine
from sdc.simulation.engines.work import of_move
from sdc.simulation.workspace import BLOCK, lanes

REPEATS = 5


def van_de_vusse(case: str = "A", **changes: Any) -> sdc.Codesign:
    inlet = sdc.Noise(st.norm(104.9, 2.0), hold=SAMPLE_TIME, correlation_time=20 * SAMPLE_TIME)
    study = reactor_study(case, uncertainty={"T0": inlet})
    assert isinstance(study.controller, NMPC)
    return replace(study, controller=replace(study.controller, **changes))


def activated_sludge(**changes: Any) -> sdc.Codesign:
    controller = NMPC(
        sample_time=1.0,
        output_weights={"biomass": 1.0, "substrate": 10.0, "oxygen": 100.0},
        move_weights={"underflow": 0.01, "purge": 1.0, "aeration": 1000.0},
        feedforward=["inflow", "inflow_substrate"],
        terminal_cost=False,
        **changes,
    )
    decisions = {"underflow": 490, "purge": 16.3, "aeration": 0.1, "volume": 6500, "area": 4380}
    feed = wastewater.hourly_normal(inflow=70.0, inflow_substrate=20.0)
    return wastewater.design(controller, feed, 0.95, decisions=decisions, duration=120, step=1.0)


def our_move(loop: ClosedLoop, candidate: TunedLoop, trace: Array) -> tuple[float, float]:
    """The seconds and the iterations of a move, when the kernel is given a block's own readings again."""
    controller = loop.controller
    read = candidate.point.rows(protocol.measured(controller))
    forward = np.isin(read, candidate.point.rows(protocol.listed(controller, "feedforward")))
    setpoints = slice(loop.layout.variables, loop.layout.variables + len(controller.outputs))
    samples = []
    for before, after in pairwise(trace):
        given = [np.where(forward[:, None], after[read], before[read]), after[setpoints], before[setpoints.stop :]]
        samples.append([lanes(len(each)) for each in given])
        for rows, each in zip(samples[-1], given, strict=True):
            rows[:, :BLOCK] = each
    wanted = lanes(len(controller.inputs))
    times = []
    for _ in range(REPEATS):
        law = wiring.mover(candidate.law, candidate.kernel, BLOCK, len(controller.outputs))
        started = time.process_time()
        for sample in samples:
            law.move(law.constants, law.memory, *sample, wanted, BLOCK)
        times.append(time.process_time() - started)
    assert law.counts is not None
    solves, iterations = law.counts[:2, :BLOCK].sum(axis=1)
    return float(np.median(times)) / solves, iterations / solves


def their_move(solver: Callable[[Array, Array, Array], Array], peer: Peer, trace: Array) -> float:
    started = time.process_time()
    for before, after in pairwise(trace[:, :, 0]):
        solver(*peer.given(before, after))
    return (time.process_time() - started) / (len(trace) - 1)


def rows() -> Iterator[list[str]]:
    studies = {
        "van de Vusse, 20, 3": van_de_vusse(),
        "wastewater, 10, 3": activated_sludge(),
        "van de Vusse with a soft limit": van_de_vusse("S"),
        "van de Vusse, economic": van_de_vusse("E"),
        "van de Vusse, 20, 20": van_de_vusse(control_horizon=20),
        "wastewater, 10, 10": activated_sludge(control_horizon=10),
    }
    for position, (name, study) in enumerate(studies.items()):
        loop = study._problem.loop
        design = study._space.complete({})
        candidate = loop.build(study._problem.steady(design), design)
        trace = CompiledEngine().simulate(loop, candidate, loop.block(0, "benchmark", range(BLOCK)), BLOCK).trace
        seconds, iterations = our_move(loop, candidate, trace)
        assert candidate.kernel is not None
        law: Any = candidate.law
        substeps = law.formulation.prediction.scheme.substeps
        planned = of_move(loop.model, candidate.kernel)
        row = [name, str(substeps), f"{iterations:.1f}", f"{1e6 * seconds:.1f}", f"{1e6 * planned:.1f}"]
        peer = Peer(loop, candidate, substeps)
        for make in (do_mpc_solver, fatrop_solver):
            theirs = their_move(make(peer), peer, trace) if position < 2 else None
            row += [f"{1e6 * theirs:,.0f}", f"{theirs / seconds:,.0f}"] if theirs else ["", ""]
        yield row


if __name__ == "__main__":
    ours = ["Plant, horizon, moves", "Substeps", "Iterations", "NMPC, µs", "planned"]
    print_table([*ours, "do-mpc, µs", "ratio", "fatrop, µs", "ratio"], rows())
