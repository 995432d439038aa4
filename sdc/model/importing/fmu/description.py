"""What an FMU says of itself, as FMPy reads it, sorted by the part that each variable plays in a plant."""

import io
import math
from dataclasses import dataclass
from typing import Any

import fmpy
import numpy as np

from sdc import sizes
from sdc.arrays import Array
from sdc.errors import InputError
from sdc.model.importing.fmu.archive import DESCRIPTION, Archive

#: Exporters write numbers from here on for an open side.
UNBOUNDED = 1e60
_REAL = ("Real", "Float64")


@dataclass(frozen=True, eq=False)
class Quantity:
    """One of the FMU's real variables. `size` is None for a scalar, and `start` has an entry for each element."""

    name: str
    reference: int
    causality: str
    size: int | None
    unit: str
    start: Array
    nominal: float
    bounds: tuple[float, float]
    #: Whether it can change within a run.
    varying: bool

    @property
    def count(self) -> int:
        return 1 if self.size is None else self.size


@dataclass(frozen=True, eq=False)
class Description:
    """`inputs` can be set at any time. `settings` take an initialisation: the parameters, then discrete inputs.

    `readings` are what the FMU computes, of which the `internal` ones are derivatives and event indicators.
    `aliases` pair each further name with the quantity that it stands for.
    `needs` has the references of the states and inputs that a derivative or an output is declared to depend on.
    `remarks` say why each other variable is left out.
    """

    name: str
    tool: str
    version: int
    identifier: str
    token: str
    single: bool
    start_time: float
    stop_time: float
    indicators: int
    variable_count: int
    states: list[Quantity]
    derivatives: list[Quantity]
    inputs: list[Quantity]
    parameters: list[Quantity]
    discrete_inputs: list[Quantity]
    readings: list[Quantity]
    internal: set[Quantity]
    aliases: list[tuple[Quantity, Quantity]]
    needs: dict[int, set[int]]
    remarks: dict[str, str]

    @property
    def settings(self) -> list[Quantity]:
        return [*self.parameters, *self.discrete_inputs]

    @property
    def arguments(self) -> list[Quantity]:
        return [*self.states, *self.inputs, *self.settings]


def count(quantities: list[Quantity]) -> int:
    return sum(quantity.count for quantity in quantities)


def describe(archive: Archive) -> Description:
    try:
        read = fmpy.read_model_description(io.BytesIO(archive.content), validate=False)
        _check_kind(read, archive.label)
        return _sorted(read, archive.label)
    except InputError:
        raise
    except Exception as error:  # FMPy raises whatever a malformed file leads to
        raise InputError(
            f"{archive.label} is damaged: its {DESCRIPTION} cannot be read ({' '.join(str(error).split())[:200]}). "
            "Copy or export it again, and check it with: fmpy validate FILE"
        ) from None


def _check_kind(read: Any, label: str) -> None:
    if read.fmiVersion.startswith("1"):
        raise InputError(f"{label} is in FMI {read.fmiVersion}. Export it again in FMI 2 or 3, for Model Exchange.")
    if read.modelExchange is None:
        kind = "co-simulation" if read.coSimulation else "scheduled execution"
        raise InputError(
            f"{label} is for {kind} only, so it hides the derivatives that a steady state and a linear model need. "
            'Export it again for Model Exchange, as with fmuType="me" in OpenModelica.'
        )
    if clocks := [variable.name for variable in read.modelVariables if variable.type == "Clock"]:
        raise InputError(
            f"{label} has the clock {clocks[0]!r}, and sdc cannot follow sampled equations within a plant. "
            "Export the process alone, and give its controller and its sensors' intervals to the study."
        )


def _sorted(read: Any, label: str) -> Description:
    sizes.VARIABLES.check(sum(math.prod(each.shape) for each in read.modelVariables), f"The size of {label}")
    quantities = {}
    remarks = {}
    for variable in read.modelVariables:
        if remark := _reason_to_leave_out(variable):
            remarks[variable.name] = remark
        else:
            quantities[variable.name] = _quantity(variable)

    rates = [unknown.variable for unknown in read.derivatives if math.prod(unknown.variable.shape)]
    if not rates:
        _check_stateless(read, label)
    if coarse := [rate.derivative.name for rate in rates if not {rate.type, rate.derivative.type} <= set(_REAL)]:
        raise InputError(
            f"The state {coarse[0]!r} of {label} is in single precision, which is too coarse to differentiate. "
            "Export the model in double precision."
        )
    states = [quantities[rate.derivative.name] for rate in rates]
    # Of the names that share a reference, the one that can be set comes first, and then one that is an output.
    ranks = {"input": 0, "parameter": 0, "output": 1}
    first: dict[int, Quantity] = {}
    for quantity in [*states, *sorted(quantities.values(), key=lambda each: ranks.get(each.causality, 2))]:
        first.setdefault(quantity.reference, quantity)
    own = set(first.values()) - set(states)
    others = [each for each in quantities.values() if each in own]
    continuous = {variable.name for variable in read.modelVariables if variable.variability == "continuous"}
    inputs = [each for each in others if each.causality == "input"]
    internal = {unknown.variable.valueReference for unknown in (*read.derivatives, *read.eventIndicators)}
    experiment = read.defaultExperiment
    return Description(
        name=read.modelName or label,
        tool=read.generationTool or "",
        version=int(read.fmiVersion[0]),
        identifier=read.modelExchange.modelIdentifier,
        token=read.guid or "",
        single=read.modelExchange.canBeInstantiatedOnlyOncePerProcess,
        start_time=float(getattr(experiment, "startTime", None) or 0),
        stop_time=float(getattr(experiment, "stopTime", None) or 1),
        indicators=int(read.numberOfEventIndicators),
        variable_count=sum(math.prod(variable.shape) for variable in read.modelVariables),
        states=states,
        derivatives=[quantities[rate.name] for rate in rates],
        inputs=[each for each in inputs if each.name in continuous],
        parameters=[each for each in others if each.causality == "parameter"],
        discrete_inputs=[each for each in inputs if each.name not in continuous],
        readings=[each for each in others if each.causality not in ("input", "parameter")],
        internal={each for each in others if each.reference in internal},
        aliases=[(each, first[each.reference]) for each in quantities.values() if first[each.reference] is not each],
        needs=_needs([*read.derivatives, *read.outputs]),
        remarks=remarks,
    )


def _check_stateless(read: Any, label: str) -> None:
    """States that are missing from the structure would pass as outputs that keep their start values."""
    for variable in read.modelVariables:
        state = variable.derivative
        if state is not None and state.causality != "input" and state.start and math.prod(state.shape):
            raise InputError(
                f"{label} has the derivative {variable.name!r}, but its ModelStructure lists no derivatives. "
                f"List them there in {DESCRIPTION}, in the order of the states, and check it with: fmpy validate FILE"
            )


def _reason_to_leave_out(variable: Any) -> str:
    given = variable.causality in ("input", "parameter", "structuralParameter")
    if variable.causality == "independent":
        return "is the FMU's time, which a plant does not have."
    if variable.type not in _REAL and given:
        return (
            f"has the type {variable.type} in the FMU, so it keeps its start value, {variable.start}. "
            "Change that in the model, or declare it as a Real in double precision, and export it again."
        )
    if variable.type not in _REAL:
        return (
            f"has the type {variable.type} in the FMU, and a plant's variables are real. "
            "Copy it to a Real output in double precision, and export the model again."
        )
    if variable.causality == "structuralParameter":
        return f"sets the FMU's structure, so it keeps its start value, {variable.start}. Change it in the model."
    if not math.prod(variable.shape):
        return "is an array with no entries."
    if variable.causality == "parameter" and not np.isfinite(_start(variable)).all():
        return "has no finite start value, so it is left as the FMU has it. Give it one, and export the model again."
    return ""


def _quantity(variable: Any) -> Quantity:
    def attribute(name: str) -> Any:
        return getattr(variable, name) or getattr(variable.declaredType, name, None)

    low = float(attribute("min") or -math.inf)
    high = float(attribute("max") or math.inf)
    low = low if low > -UNBOUNDED else -math.inf
    high = high if high < UNBOUNDED else math.inf
    nominal = abs(float(attribute("nominal") or 0))
    return Quantity(
        name=variable.name,
        reference=variable.valueReference,
        causality=variable.causality,
        size=math.prod(variable.shape) if variable.shape else None,
        unit=attribute("unit") or "",
        start=np.nan_to_num(_start(variable), posinf=0, neginf=0),
        nominal=nominal if nominal < UNBOUNDED else 0.0,
        bounds=(low, high) if low < high else (-math.inf, math.inf),
        varying=variable.variability in ("continuous", "discrete"),
    )


def _start(variable: Any) -> Array:
    """One number may stand for a whole array."""
    numbers = [float(word) for word in (variable.start or "nan").split()]
    return np.resize(numbers, math.prod(variable.shape))


def _needs(unknowns: list[Any]) -> dict[int, set[int]]:
    return {
        unknown.variable.valueReference: {each.valueReference for each in unknown.dependencies if each.type in _REAL}
        for unknown in unknowns
        if unknown.dependencies is not None and unknown.variable.type in _REAL
    }
