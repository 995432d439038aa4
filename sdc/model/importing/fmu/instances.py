"""An FMU as a pure function from states, inputs and parameters to derivatives and outputs, in machine code.

The function is defined by a fresh instance: initialise it with the parameters, set the states and the inputs, let it
handle one event, and read it. The event makes it decide each `if` anew, which an FMU does at no other time.

That is too slow for every evaluation. So each run keeps an instance of its own, which is initialised again when the
run or a parameter changes, and handles an event when an indicator has changed its sign. That gives the same values
unless the FMU has discrete memory. At the first few changes of each indicator in a run, both are compared.
"""

import math
from typing import Any

from numba import types

from sdc.model.importing.fmu.records import (
    FMU_TYPE,
    INSTANCE_TYPE,
    LOST,
    MEMORY,
    READY,
    REINIT,
    STALE,
    TIME_EVENT,
    WHOLE,
    bytes_at,
    numbers_at,
    pointer_from,
    status_of,
    words_at,
)
from sdc.model.symbolic.foreign import OUTPUTS, RATES
from sdc.simulation.kernels.cache import inlined, kernel

WARNING = 1  # the worst status with which a call has still done its work
#: Asked of the FMU's own iterations, whose error a difference quotient magnifies.
TOLERANCE = 1e-10
#: Two values at one point differ, and not only by those iterations, from this share of their size on.
DIFFERENT = 1e-4
#: Below this share they may differ by rounding alone.
ROUND_OFF = 1e-9
MOST_UPDATES = 100  # in one event
CHECKED_CHANGES = 4
_ACTION = types.boolean(FMU_TYPE, INSTANCE_TYPE)
_STEP = types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE)
_EVALUATION = types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE, WHOLE, WHOLE)


@inlined
def _exchange(function: int, handle: int, group: Any, numbers: int) -> bool:
    """Set or get a group of variables. FMI 2 has no last argument, and C lets a function ignore one."""
    if not group.numbers:
        return True
    return status_of(function, (handle, group.references, group.variables, numbers, group.numbers)) <= WARNING


@inlined
def _transfer(function: int, handle: int, numbers: int, count: int) -> bool:
    """Set or get the states, the derivatives or the event indicators."""
    return count == 0 or status_of(function, (handle, numbers, count)) <= WARNING


@kernel(types.boolean(FMU_TYPE, WHOLE))
def _finish_event(fmu: Any, handle: int) -> bool:
    """Update the discrete variables until they rest, and return to continuous time."""
    flags = fmu.flags
    words = words_at(flags)
    truths = bytes_at(flags)
    for _ in range(MOST_UPDATES):
        for i in range(8):
            words[i] = 0
        if fmu.version == 2:
            status = status_of(fmu.update, (handle, flags))
        else:  # its flags are single bytes, and are put where FMI 2 has its own
            status = status_of(fmu.update, (handle, flags, flags + 4, flags + 8, flags + 12, flags + 16, flags + 24))
        if status > WARNING or truths[4]:  # it asks to end the simulation
            return False
        if truths[16]:
            fmu.refusal = TIME_EVENT
            return False
        if not truths[0]:
            return status_of(fmu.enter_continuous, (handle,)) <= WARNING
    return False


@kernel(_ACTION)
def _renew(fmu: Any, instance: Any) -> bool:
    """Make an instance as if it had just been created. A reset is quicker, and some FMUs leak memory otherwise."""
    if instance.status == LOST:
        instance.handle = 0
    instance.status = LOST
    resets = fmu.resets and fmu.reset != 0
    if instance.handle and not (resets and status_of(fmu.reset, (instance.handle,)) <= WARNING):
        if not resets or not fmu.lanes:  # see `FmuProgram.free_instances`
            status_of(fmu.free, (instance.handle,))
        instance.handle = 0
    if not instance.handle and fmu.version == 2:
        instance.handle = pointer_from(fmu.instantiate, (fmu.name, 0, fmu.token, fmu.resources, fmu.callbacks, 0, 0))
    elif not instance.handle:
        instance.handle = pointer_from(fmu.instantiate, (fmu.name, fmu.token, fmu.resources, 0, 0, 0, fmu.callbacks))
    instance.status = STALE
    return instance.handle != 0


@kernel(_STEP)
def initialise(fmu: Any, instance: Any, point: int) -> bool:
    """With the point's settings, and the inputs' start values. The states that it starts from are left in `found`."""
    if not _renew(fmu, instance):
        return False
    handle = instance.handle
    first = fmu.columns - fmu.settings
    for i in range(fmu.settings):
        numbers_at(instance.settings)[i] = numbers_at(point)[first + i]
    if not _exchange(fmu.set_reals, handle, fmu.parameters, instance.settings):
        return False
    experiment = (handle, 1, TOLERANCE, fmu.start_time, 0, 0.0)
    if fmu.version == 2:
        entered = status_of(fmu.set_up, experiment) <= WARNING
        entered = entered and status_of(fmu.enter_initialisation, (handle,)) <= WARNING
    else:
        entered = status_of(fmu.enter_initialisation, experiment) <= WARNING
    if not entered or not _exchange(fmu.set_reals, handle, fmu.inputs, fmu.starts):
        return False
    if not _exchange(fmu.set_reals, handle, fmu.discrete_inputs, instance.settings + 8 * fmu.parameters.numbers):
        return False
    if status_of(fmu.exit_initialisation, (handle,)) > WARNING or not _finish_event(fmu, handle):
        return False
    return _transfer(fmu.get_states, handle, fmu.found, fmu.states)


@kernel(_ACTION)
def _handle_event(fmu: Any, instance: Any) -> bool:
    """OpenModelica reports changed states after any event, so the states themselves are compared.

    They are read before it too, since an FMU may clip those that it is given, which is no event.
    """
    handle = instance.handle
    if not _transfer(fmu.get_states, handle, fmu.before, fmu.states):
        return False
    if fmu.enter_event and status_of(fmu.enter_event, (handle,)) > WARNING:
        return False
    if not _finish_event(fmu, handle) or not _transfer(fmu.get_states, handle, fmu.found, fmu.states):
        return False
    for i in range(fmu.states):
        given = numbers_at(fmu.before)[i]
        if abs(numbers_at(fmu.found)[i] - given) > TOLERANCE * abs(given):
            fmu.refusal = REINIT
            return False
    if not _transfer(fmu.get_indicators, handle, fmu.levels, fmu.indicators):
        return False
    for i in range(fmu.indicators):
        words_at(instance.signs)[i] = numbers_at(fmu.levels)[i] > 0
    return True


@inlined
def _place(fmu: Any, handle: int, point: int) -> bool:
    if fmu.time > fmu.start_time and status_of(fmu.set_time, (handle, fmu.time)) > WARNING:
        return False
    if not _transfer(fmu.set_states, handle, point, fmu.states):
        return False
    return _exchange(fmu.set_reals, handle, fmu.inputs, point + 8 * fmu.states)


@inlined
def _read(fmu: Any, handle: int, wanted: int, values: int) -> bool:
    """Outputs come first: once asked for anything else, OpenModelica takes its old outputs to be current."""
    if wanted & OUTPUTS and not _exchange(fmu.get_reals, handle, fmu.outputs, values + 8 * fmu.states):
        return False
    return not wanted & RATES or _transfer(fmu.get_derivatives, handle, values, fmu.states)


@kernel(_ACTION)
def _complete_step(fmu: Any, instance: Any) -> bool:
    """An FMU may answer with an error or the wish to stop, which are failures, or ask for an event."""
    words_at(fmu.flags)[0] = 0
    words_at(fmu.flags)[1] = 0
    status = status_of(fmu.complete_step, (instance.handle, 1, fmu.flags, fmu.flags + 4))
    if status > WARNING or words_at(fmu.flags)[1]:
        fmu.objections += 1
        return False
    if words_at(fmu.flags)[0]:
        fmu.objections += 1
        return _handle_event(fmu, instance)
    return True


@inlined
def _is_finite(fmu: Any, wanted: int, values: int) -> bool:
    """Only the derivatives must be, since an output may be one that nothing reads."""
    finite = True
    for i in range(fmu.states if wanted & RATES else 0):
        finite &= math.isfinite(numbers_at(values)[i])
    return finite


@kernel(_EVALUATION)
def _after_event(fmu: Any, instance: Any, point: int, wanted: int, values: int) -> bool:
    """Handle an event at the point, and set the point once more so that everything is worked out anew."""
    if not _handle_event(fmu, instance) or not _place(fmu, instance.handle, point):
        return False
    return _read(fmu, instance.handle, wanted, values)


@kernel(_EVALUATION)
def _afresh(fmu: Any, instance: Any, point: int, wanted: int, values: int) -> bool:
    """The function by its definition."""
    if not initialise(fmu, instance, point) or not _place(fmu, instance.handle, point):
        return False
    return _after_event(fmu, instance, point, wanted, values) and _is_finite(fmu, wanted, values)


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE, WHOLE, WHOLE))
def _agrees_with_fresh(fmu: Any, instance: Any, point: int, followed: int, values: int) -> bool:
    """Whether a fresh instance gives the `followed` values too."""
    if not _afresh(fmu, instance, point, RATES + OUTPUTS, values):
        return False
    for i in range(fmu.rows):
        one = numbers_at(followed)[i]
        other = numbers_at(values)[i]
        if abs(one - other) > DIFFERENT * (abs(one) + abs(other) + numbers_at(fmu.floors)[i]):
            fmu.refusal = MEMORY
            return False
    return True


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, WHOLE, WHOLE))
def _after_checked_event(fmu: Any, instance: Any, point: int, values: int) -> bool:
    """Handle the event, and undo it by going back to the point before, where hysteresis shows. Check both."""
    if not _after_event(fmu, instance, point, RATES + OUTPUTS, fmu.onward):
        return False
    if not _place(fmu, instance.handle, instance.last):
        return False
    if not _after_event(fmu, instance, instance.last, RATES + OUTPUTS, fmu.back):
        return False
    if not _agrees_with_fresh(fmu, instance, instance.last, fmu.back, values):
        return False
    return _agrees_with_fresh(fmu, instance, point, fmu.onward, values)


@kernel(_EVALUATION)
def _follow_events(fmu: Any, instance: Any, point: int, wanted: int, values: int) -> bool:
    """Correct the values, if an indicator has changed its sign since the last event."""
    if not _transfer(fmu.get_indicators, instance.handle, fmu.levels, fmu.indicators):
        return False
    changes = words_at(instance.changes)
    fewest = math.inf
    for i in range(fmu.indicators):
        if (numbers_at(fmu.levels)[i] > 0) != words_at(instance.signs)[i]:
            changes[i] += 1
            fewest = min(fewest, changes[i])
    if fewest == math.inf:
        return True
    fmu.events += 1
    if fmu.checks and instance.owner > 0 and fewest <= CHECKED_CHANGES:
        return _after_checked_event(fmu, instance, point, values)
    return _after_event(fmu, instance, point, wanted, values)


@inlined
def _is_current(fmu: Any, instance: Any, point: int) -> bool:
    current = instance.status == READY
    first = fmu.columns - fmu.settings
    for i in range(fmu.settings):
        current &= numbers_at(instance.settings)[i] == numbers_at(point)[first + i]
    return current


@kernel(_EVALUATION, forceinline=True)
def evaluate(fmu: Any, instance: Any, point: int, wanted: int, values: int) -> bool:
    """A used instance may fail on the branch of an `if` that no longer holds, so only a fresh one's failure counts."""
    done = _is_current(fmu, instance, point)
    if done:
        instance.status = STALE
        done = _place(fmu, instance.handle, point) and _read(fmu, instance.handle, wanted, values)
        done = done and (not fmu.indicators or _follow_events(fmu, instance, point, wanted, values))
        done = done and _is_finite(fmu, wanted, values)
    if not done and not _afresh(fmu, instance, point, wanted, values):
        return False
    if fmu.completes and not _complete_step(fmu, instance):
        return False
    instance.status = READY
    for i in range(fmu.columns if fmu.indicators else 0):
        numbers_at(instance.last)[i] = numbers_at(point)[i]
    return True


@inlined
def free(fmu: Any, instance: Any) -> None:
    handle = 0 if instance.status == LOST else instance.handle
    instance.handle = 0
    instance.status = STALE
    if handle:
        status_of(fmu.free, (handle,))
