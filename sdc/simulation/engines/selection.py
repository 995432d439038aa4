"""The two engines."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from sdc.simulation.closed_loop import Block, ClosedLoop, Runs, TunedLoop
from sdc.simulation.engines import accuracy, convergence, fmu_failures, retry, stepping, work
from sdc.simulation.engines.adaptive_steps import AdaptiveSteps
from sdc.simulation.engines.base import Engine, Use
from sdc.simulation.engines.fixed_steps import Precision
from sdc.simulation.engines.work import Work
from sdc.simulation.workspace import BLOCK, Watched

_TOLERANCES = {
    Use.SEARCH: accuracy.SEARCH_TOLERANCE,
    Use.RESULT: accuracy.RESULT_TOLERANCE,
    Use.SINGLE_RUN: accuracy.SINGLE_RUN_TOLERANCE,
}


def engine_named(name: str) -> Engine:
    """An engine that has not been calibrated."""
    return DoMpcEngine() if name == DoMpcEngine.name else CompiledEngine()


@dataclass(frozen=True)
class CompiledEngine(Engine):
    """Fixed steps in machine code, on vectors of runs. `found` is what its calibration measured, if it had one."""

    name: ClassVar[str] = "compiled"
    batch: ClassVar[int] = BLOCK
    quick: ClassVar[bool] = True

    precision: Precision = field(default_factory=Precision)
    found: accuracy.Accuracy | None = field(default=None, compare=False, repr=False)

    def simulate(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        block: Block,
        traced: int = 0,
        steps: int | None = None,
        watched: frozenset[Watched] | None = None,
    ) -> Runs:
        with fmu_failures.alone(loop):
            runs = retry.simulate(loop, candidate, block, self.precision, traced, steps, watched)
            return fmu_failures.named(loop, runs)

    def simulate_some(
        self, loop: ClosedLoop, candidate: TunedLoop, block: Block, chosen: range, watched: frozenset[Watched] | None
    ) -> Runs | None:
        """The runs of a block share the mesh of their dead times, a Python law's memory, and a second try's start.

        An FMU's instances belong to the lanes, so its runs cannot be moved.
        """
        if loop.delayed or candidate.kernel is None or loop.model.programs:
            return None
        runs = stepping.attempt(loop, candidate, block, self.precision, watched=watched, chosen=chosen)
        return None if runs.diverged.any() else runs

    def prepared(self, loop: ClosedLoop, candidate: TunedLoop) -> "CompiledEngine":
        return CompiledEngine(accuracy.first_try(loop, candidate, self.precision))

    def calibrated(
        self, loop: ClosedLoop, candidate: TunedLoop, block: Block, use: Use, watched: frozenset[Watched] | None = None
    ) -> "CompiledEngine":
        found = accuracy.calibrate(loop, candidate, block, _TOLERANCES[use], self.precision, watched)
        return CompiledEngine(found.precision, found)

    def resolving(
        self, loop: ClosedLoop, candidate: TunedLoop, block: Block, error: float, watched: frozenset[Watched]
    ) -> "CompiledEngine":
        error_at = convergence.errors(loop, candidate, block, watched)
        kind = Precision(implicit=self.precision.implicit, adaptive=self.precision.adaptive)
        precision = accuracy.first_try(loop, candidate, kind)
        while precision.refinement <= accuracy.MOST_PARTITION_REFINEMENT:
            if error_at(precision)[0] <= error:
                return CompiledEngine(precision)
            precision = convergence.finer(precision)
        return self.calibrated(loop, candidate, block, Use.RESULT, watched)  # whole runs do not converge

    def work(self, loop: ClosedLoop, candidate: TunedLoop, watched: frozenset[Watched] | None) -> Work:
        return work.compiled(loop, candidate, self.precision, watched)

    def check_accuracy(self, candidate: TunedLoop) -> None:
        if self.found:
            accuracy.check(self.found, candidate)

    def doubts(self, candidate: TunedLoop) -> list[str]:
        return accuracy.doubts(self.found, candidate) if self.found else []

    def describe(self, candidate: TunedLoop) -> dict[str, Any]:
        method, substeps = self.precision.scheme(candidate)
        return {"method": method, "substeps": substeps, "error": self.found.error if self.found else None}

    @property
    def reference(self) -> Engine:
        return DoMpcEngine(AdaptiveSteps(self.precision))

    @property
    def watched_tolerance(self) -> float | None:
        return accuracy.SEARCH_STATISTICS if self.precision.partition else None


@dataclass(frozen=True)
class DoMpcEngine(Engine):
    """The controller in Python, which for an MPC is do-mpc's, and the plant by SUNDIALS."""

    name: ClassVar[str] = "do-mpc"
    batch: ClassVar[int] = 1
    quick: ClassVar[bool] = False

    stepper: AdaptiveSteps = field(default_factory=AdaptiveSteps)

    def simulate(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        block: Block,
        traced: int = 0,
        steps: int | None = None,
        watched: frozenset[Watched] | None = None,
    ) -> Runs:
        with fmu_failures.alone(loop):
            runs = stepping.attempt(loop, candidate, block, self.stepper, traced, steps, watched)
            return fmu_failures.named(loop, runs)

    def work(self, loop: ClosedLoop, candidate: TunedLoop, watched: frozenset[Watched] | None) -> Work:
        return work.adaptive(loop, candidate)

    def describe(self, candidate: TunedLoop) -> dict[str, Any]:
        return {"method": "sundials", "substeps": None, "error": None}
