"""The compiled engine's integration: a method and a number of substeps, chosen for each candidate."""

import math
from typing import NamedTuple

from sdc.arrays import Array
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.engines.partition import Partition, whole
from sdc.simulation.statistics.tally import Schedule
from sdc.simulation.wiring import Integrator
from sdc.simulation.workspace import Layout, Watched, lanes

MOST_EXPLICIT_SUBSTEPS = 12
IMPLICIT_SUBSTEPS = 4


class Precision(NamedTuple):
    """A multiple of the substeps that a candidate's fastest mode calls for, and whether to be implicit regardless.

    With a `partition` it is a multiple of that one's substeps, which then check themselves. `adaptive` implicit ones
    check themselves too, and stop short of poles, for stiffness that appears within a run. It is a `Stepper`.
    """

    refinement: int = 1
    implicit: bool = False
    partition: Partition | None = None
    adaptive: bool = False

    @property
    def compiled(self) -> bool:
        return True

    @property
    def settling(self) -> "Precision":
        return self

    def scheme(self, candidate: TunedLoop) -> tuple[str, int]:
        """The method and its substeps."""
        if self.partition:
            return self.partition.method, self.partition.substeps * self.refinement
        substeps = max(math.ceil(candidate.stiffness), 1)
        if self.implicit or self.adaptive or substeps > MOST_EXPLICIT_SUBSTEPS:
            return "rosenbrock", IMPLICIT_SUBSTEPS * self.refinement
        return "rk4", substeps * self.refinement

    def integrator(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        work: Array,
        watched: frozenset[Watched] | None = None,
        schedule: Schedule | None = None,
    ) -> Integrator:
        from sdc.simulation.engines.compiled import plant

        method, substeps = self.scheme(candidate)
        work[loop.layout.step] = loop.scenario.step / substeps
        if self.partition:
            scale = candidate.point.scale
            program = plant.checked_program(
                loop.model, self.partition, self.refinement, work, scale, watched, schedule, loop.jumping
            )
        elif self.adaptive:
            every = whole(loop.model, IMPLICIT_SUBSTEPS)
            program = plant.checked_program(
                loop.model,
                every,
                self.refinement,
                work,
                candidate.point.scale,
                watched,
                schedule,
                loop.jumping,
                wary=True,
            )
        else:
            program = plant.program(
                loop.model, method, substeps, self._ramp(candidate), watched, schedule, loop.jumping
            )
        return plant.observe, plant.advance, program

    def delayed_integrator(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        before: Array,
        first: Array,
        schedule: Schedule | None = None,
        endless: bool = False,
    ) -> Integrator:
        from sdc.simulation.engines.compiled import dead_time, guard, plant, tallies

        assert loop.delayed
        span = loop.model.span
        steps = math.inf if endless else loop.scenario.steps
        method, substeps = self.scheme(candidate)
        terms = 1 if loop.delayed.structure.held.all() else dead_time.TERMS
        mesh = substeps / self.refinement / max(terms - 1, 1), self.refinement, self._ramp(candidate)
        opened = loop.delayed.opened(terms)
        layout = Layout(len(opened.variables))
        work = lanes(layout.size)
        if self.adaptive:
            scale = loop.delayed.opened_scale(terms, candidate.point.scale)
            inner = plant.checked_program(opened, whole(opened), self.refinement, work, scale, frozenset(), wary=True)
            inner[guard.SUBSTEPS] = 1  # the mesh is what is refined
        else:
            inner = plant.program(opened, method, 1, 0, frozenset())
        history, past, passes = loop.delayed.history(before, first, loop.scenario.step, steps, terms, mesh)
        program = dead_time.program(
            history,
            past,
            passes,
            loop.scenario.step,
            [span["state"].stop, span["algebraic"].stop, loop.model.size],
            (loop.layout, layout),
            inner,
            work,
            tallies.program(schedule, stored=True),
            loop.lags_derived_variable,
            loop.delayed.breaks(history),
            loop.jumping,
        )
        return dead_time.observe, dead_time.advance, program

    def _ramp(self, candidate: TunedLoop) -> int:
        return halvings(candidate, self.scheme(candidate)[1]) if self.refinement > 1 else 0


def halvings(candidate: TunedLoop, substeps: int) -> int:
    """How often one of these substeps must be halved to be as short as the fastest time constant."""
    return min(int(candidate.stiffness / substeps).bit_length(), 50)
