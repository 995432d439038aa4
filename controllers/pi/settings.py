"""A set of PID loops as the user states it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal

from controllers.pi.loop import TIMES, Loop, check_value, label, settings
from controllers.pi.structure import Structure, check_plant, named, structure
from sdc import checks
from sdc.errors import InputError
from sdc.optimize.decisions import Decision

if TYPE_CHECKING:
    from sdc.model.equations import Model
    from sdc.simulation.protocol import Law, OperatingPoint


@dataclass(frozen=True)
class PI:
    """P, PI and PID loops, with anti-windup, cascades, overrides and feed-forward. `PID` is the same class.

    loops: a Loop for each input that is moved, and for each set point that a cascade moves.
    sample_time: the time between moves, a multiple of the study's step.
    select: {input: "low" or "high"} for each input or set point that several loops move. It takes the lowest or the
        highest of their requests, and the others do not wind up.

    >>> pi = PI([Loop("valve", "level", gain=0.5, integral_time=4.0)], sample_time=0.25)
    >>> relief = Loop("valve", "pressure", gain=0.1, name="relief", setpoint=8.5)
    >>> PID([*pi.loops, relief], sample_time=0.25, select={"valve": "high"}).tuning["setpoint.relief"]
    8.5
    """

    kind: ClassVar[str] = "pi"

    loops: Sequence[Loop]
    sample_time: float
    _: KW_ONLY
    select: Mapping[str, Literal["low", "high"]] | None = None
    _structure: Structure = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        loops = checks.sequence(self.loops, "PID's first argument")
        if not loops or not all(isinstance(loop, Loop) for loop in loops):
            raise InputError("PID takes a list of one or more Loop(input, output, gain=, integral_time=).")
        sample_time = checks.positive(self.sample_time, "sample_time=")
        select = checks.mapping({} if self.select is None else self.select, "select=")
        wiring = structure(loops, sample_time, select)
        checks.set_fields(self, loops=loops, sample_time=sample_time, select=select or None, _structure=wiring)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The inputs of the plant that it moves."""
        return self._structure.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        """The variables that it holds at set points, other than those of cascades and overrides."""
        return self._structure.outputs

    @property
    def sensors(self) -> tuple[str, ...]:
        """The inner variables of its cascades, and then those that only overrides read."""
        return self._structure.sensors

    @property
    def cascaded(self) -> tuple[str, ...]:
        """The variables whose set points it moves itself."""
        return self._structure.cascaded

    @property
    def own_setpoints(self) -> tuple[str, ...]:
        """The outputs whose set points are its loops' own, and not the study's."""
        return self._structure.own_setpoints

    @property
    def periods(self) -> dict[str, int]:
        """The samples from one use to the next, for each variable that only slow loops read or move."""
        return self._structure.periods

    @property
    def cycle(self) -> int:
        """The samples after which all loops are due together again."""
        return self._structure.cycle

    @property
    def feedforward(self) -> tuple[str, ...]:
        """The disturbances that it measures."""
        return self._structure.feedforward

    @property
    def tuning(self) -> dict[str, Decision]:
        """Its numbers by their names as decisions: the gains, then the times, then the rest."""
        return dict(self._tuning)

    @cached_property
    def _tuning(self) -> dict[str, Decision]:
        loops = named(self.loops)
        given = {name: setting for loop in loops for name, setting in settings(loop).items()}
        first = [f"{kind}.{label(loop)}" for kind in ("gain", *TIMES) for loop in loops]
        return {name: given[name] for name in first if name in given} | given

    def tuning_units(self, units: Mapping[str, str], time_unit: str) -> dict[str, str]:
        """The units of its tuning, as far as they follow from those of the plant's variables."""
        found = {}
        for loop in self._structure.loops:
            own = label(loop)
            moved = units.get(loop.input, "")
            sources = {f"feedforward.{own}.{name}": name for name in loop.feedforward or ()}
            for name, source in ({f"gain.{own}": loop.output} | sources).items():
                found[name] = f"{moved} per {units[source]}" if moved and units.get(source) else ""
            found |= {f"{kind}.{own}": time_unit for kind in TIMES}
            found |= {f"{side}.{own}": moved for side in ("lower", "upper")}
            found[f"setpoint.{own}"] = units.get(loop.output, "")
        return {name: found[name] for name in self.tuning if found[name]}

    def check_plant(self, model: "Model") -> None:
        """Refuse loops that do not fit this plant."""
        check_plant(self._structure, model)

    def design(self, point: "OperatingPoint", tuning: Mapping[str, float]) -> "Law":
        """Build the control law for one candidate."""
        from controllers.pi.law import tuned

        values: dict[str, Any] = {name: tuning.get(name, setting) for name, setting in self._tuning.items()}
        for name, value in values.items():
            check_value(name, value)
        return tuned(self._structure, point, values)


PID = PI
