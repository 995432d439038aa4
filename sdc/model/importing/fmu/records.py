"""The memory that Python and the driver's machine code share, and how that code reaches the FMU's functions.

Every address is a plain integer.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

#: The FMU's functions, with their names in FMI 2 and 3.
FUNCTIONS = {
    "instantiate": ("Instantiate", "InstantiateModelExchange"),
    "free": ("FreeInstance", "FreeInstance"),
    "reset": ("Reset", "Reset"),
    "set_up": ("SetupExperiment", None),
    "enter_initialisation": ("EnterInitializationMode", "EnterInitializationMode"),
    "exit_initialisation": ("ExitInitializationMode", "ExitInitializationMode"),
    "enter_event": ("EnterEventMode", "EnterEventMode"),
    "update": ("NewDiscreteStates", "UpdateDiscreteStates"),
    "enter_continuous": ("EnterContinuousTimeMode", "EnterContinuousTimeMode"),
    "complete_step": ("CompletedIntegratorStep", "CompletedIntegratorStep"),
    "set_time": ("SetTime", "SetTime"),
    "set_reals": ("SetReal", "SetFloat64"),
    "get_reals": ("GetReal", "GetFloat64"),
    "set_states": ("SetContinuousStates", "SetContinuousStates"),
    "get_states": ("GetContinuousStates", "GetContinuousStates"),
    "get_derivatives": ("GetDerivatives", "GetContinuousStateDerivatives"),
    "get_indicators": ("GetEventIndicators", "GetEventIndicators"),
}

#: Some of the FMU's variables: the address of their value references, how many those are, and how many numbers.
GROUP = np.dtype([("references", np.int64), ("variables", np.int64), ("numbers", np.int64)], align=True)
GROUPS = ("inputs", "parameters", "discrete_inputs", "outputs")

_WHOLE_NUMBERS = (
    *FUNCTIONS,
    # The version of FMI, and the arguments of `instantiate`.
    *("version", "name", "token", "resources", "callbacks"),
    # Counts. A point is [states, inputs, settings], and its values are [derivatives, outputs]. The settings are the
    # parameters and the discrete inputs.
    *("states", "settings", "indicators", "columns", "rows"),
    # The address of the instances, and how many of them serve runs. One more serves all else.
    *("instances", "lanes"),
    # Whether an evaluation may show what came before it, whether a reset makes an instance as good as new, whether
    # events are checked for memory, and whether the FMU is told of each point that a step ends there.
    *("remembers", "resets", "checks", "completes"),
    # Addresses of given numbers: the inputs' start values, each column's size and bounds, and each row's size.
    *("starts", "sizes", "lower", "upper", "floors"),
    # Addresses of working memory.
    *("point", "moved", "steps", "values", "above", "below", "onward", "back", "levels", "found", "flags"),
    *("before", "slopes", "coarse", "fine"),
    # Progress: the run in hand, and the number of calls that belonged to no run.
    *("lane", "calls"),
    # What has happened since these were cleared.
    *("events", "errors", "crashes", "refusal"),
    # How often it has ever answered a completed step with an error, an event or the wish to stop.
    "objections",
)
FMU = np.dtype(
    [
        *((name, np.int64) for name in _WHOLE_NUMBERS),
        *((name, GROUP) for name in GROUPS),
        ("start_time", np.float64),
        # Only trials at import move this on.
        ("time", np.float64),
    ],
    align=True,
)
#: `settings` are those that it was initialised with, and `last` is the point that it saw last. `signs` and `changes`
#: have an entry for each event indicator.
INSTANCE = np.dtype(
    [(name, np.int64) for name in ("handle", "status", "owner", "settings", "last", "signs", "changes")], align=True
)

#: An instance's status. It is STALE while it works, and so after a crash. One that is LOST is never touched again.
STALE, READY, LOST = range(3)
#: What the entry does for these in place of an order.
INITIALISE, FREE = -1, -2
#: What the FMU has done that a plant cannot follow.
TIME_EVENT, REINIT, MEMORY = range(1, 4)

WHOLE = types.int64
FMU_TYPE = numba.from_dtype(FMU)
INSTANCE_TYPE = numba.from_dtype(INSTANCE)


def _viewing(kind: Any) -> Any:
    """An intrinsic that takes an address as this record or pointer."""

    def view(_: Any, address: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(kind))

        return kind(types.int64), generate

    return intrinsic(view)


def _calling(returns: Any) -> Any:
    """An intrinsic that calls the C function at an address. Integers of all widths and pointers are passed alike."""

    def call(_: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            values = []
            for i, kind in enumerate(arguments):
                wide = types.float64 if isinstance(kind, types.Float) else types.int64
                values.append(context.cast(builder, builder.extract_value(given[1], i), kind, wide))
            prototype = ir.FunctionType(context.get_value_type(returns), [value.type for value in values])
            return builder.call(builder.inttoptr(given[0], prototype.as_pointer()), values)

        return returns(types.int64, arguments), generate

    return intrinsic(call)


fmu_at = _viewing(FMU_TYPE)
instance_at = _viewing(INSTANCE_TYPE)
numbers_at = _viewing(types.CPointer(types.float64))
words_at = _viewing(types.CPointer(types.int32))
bytes_at = _viewing(types.CPointer(types.uint8))
status_of = _calling(types.int32)
pointer_from = _calling(types.int64)
