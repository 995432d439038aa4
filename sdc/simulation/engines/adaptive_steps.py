"""The reference engine's integration: adaptive solves by SUNDIALS, one run at a time."""

import math
from typing import NamedTuple

import numpy as np

from sdc.arrays import Array
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.engines.fixed_steps import Precision, halvings
from sdc.simulation.engines.reference import Reference
from sdc.simulation.statistics.tally import Schedule
from sdc.simulation.wiring import Integrator
from sdc.simulation.workspace import Watched

#: Of one step. A stiffer plant's fast transients are met by the short pieces after each jump.
MOST_PIECES = 12
#: Where jumps fall within pieces the error is of first order, so the reference takes the compiled engine's finest mesh.
ENDLESS_PIECES = 64


class AdaptiveSteps(NamedTuple):
    """A `Stepper`."""

    settling: Precision = Precision()

    @property
    def compiled(self) -> bool:
        return False

    def integrator(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        work: Array,
        watched: frozenset[Watched] | None = None,
        schedule: Schedule | None = None,
    ) -> Integrator:
        reference = Reference(loop.model, loop.scenario.step, candidate.point.scale, schedule, jumping=loop.jumping)
        return Reference.observe, Reference.advance, reference

    def delayed_integrator(
        self,
        loop: ClosedLoop,
        candidate: TunedLoop,
        before: Array,
        first: Array,
        schedule: Schedule | None = None,
        endless: bool = False,
    ) -> Integrator:
        from sdc.simulation.engines.delayed_reference import TERMS, DelayedReference

        assert loop.delayed
        step = loop.scenario.step
        steps = math.inf if endless else loop.scenario.steps
        held = loop.delayed.structure.held.all()
        if loop.delayed.structure.endless:
            pieces = ENDLESS_PIECES
        else:
            pieces = 1 if held else min(max(math.ceil(candidate.stiffness), 2), MOST_PIECES)
        mesh = pieces, 1, 0 if held else halvings(candidate, pieces)
        terms = 1 if held else TERMS
        history, past, passes = loop.delayed.history(before, first, step, steps, terms, mesh)
        history = history._replace(past=np.zeros((past, before.shape[1])))
        reference = DelayedReference(
            loop.delayed,
            history,
            passes,
            step,
            candidate.point.scale,
            schedule,
            loop.lags_derived_variable,
            loop.jumping,
        )
        return DelayedReference.observe, DelayedReference.advance, reference
