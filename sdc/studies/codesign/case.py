"""One way in which the plant is run: all that it takes to simulate a design, and nothing that judges it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from sdc.arrays import Array
from sdc.optimize.decisions import Value
from sdc.optimize.space import Design
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.simulation.linear.stability import instability
from sdc.studies.codesign.branches import Branches


@dataclass(frozen=True)
class CaseModel:
    """Designs here are the case's own: they hold its `values`, and its `per_case` decisions under their plain names."""

    loop: ClosedLoop
    steady: Branches
    name: str | None = None
    values: Mapping[str, Value] = field(default_factory=dict)
    #: For each of its decisions, the study's name for it. None where the study has no cases.
    decisions: Mapping[str, str] | None = None

    def own_design(self, design: Design) -> Design:
        """The part of a study's design that applies in this case."""
        if self.decisions is None:
            return design
        return {name: design[key] for name, key in self.decisions.items()} | dict(self.values)

    @property
    def has_own_decisions(self) -> bool:
        return any(name != key for name, key in (self.decisions or {}).items())

    @cached_property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Those of the inputs that the controller moves, and so keeps within them. A formula is an open side."""
        return {name: self.loop.model.variable(name).bounds for name in self.loop.controller.inputs}

    @property
    def size(self) -> int:
        """Of one run, as the limits of size count it: in steps of one state or disturbance, and 1,000 to draw it."""
        loop = self.loop
        return loop.scenario.steps * (len(loop.model.names("state", "algebraic")) + len(loop.scenario.names)) + 1000

    @property
    def leaves_steady_state(self) -> bool:
        """Whether the judged runs may lie far from the nominal steady state, which then says little of their limits.

        They do in a start-up, where each run settles under values of its own or under a loop's own set point, and after
        a warm-up, since the uncertainty need not be centred on the nominal values. So may an economic cost.
        """
        setup = self.loop.setup
        stated = getattr(self.loop.controller, "loops", ())
        own_setpoints = any(getattr(loop, "setpoint", None) is not None for loop in stated)
        settles_elsewhere = setup.settled and (self.loop.scenario.constants or own_setpoints)
        pulled_away = getattr(self.loop.controller, "economic", None)
        return bool(setup.states or setup.warm_up or settles_elsewhere or pulled_away)

    def candidate(self, design: Design, steady: Array | None = None) -> TunedLoop:
        """Build a design's loop, which must be stable."""
        loop = self.loop
        candidate = loop.build(self.steady(design) if steady is None else steady, design)
        if candidate.stability is not None and not candidate.stability.stable:
            raise instability(candidate.point, loop.controller, candidate.stability)
        return candidate
