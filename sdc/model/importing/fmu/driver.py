"""An FMU as a pure function from states, inputs and parameters to derivatives and outputs, in machine code.

The function is defined by a fresh instance: initialise it with the parameters, set the states and the inputs, let it
handle one event, and read it. The event makes it decide each `if` anew, which an FMU does at no other time.

That is too slow for every evaluation. So each run keeps an instance of its own, which is initialised again when the
run or a parameter changes, and handles an event when an indicator has changed its sign. That gives the same values
unless the FMU has discrete memory. At the first few changes of each indicator in a run, both are compared.

Derivatives are central differences. An FMU's own directional derivatives would cover neither its parameters nor its
local variables, nor any higher order.
"""

import math
from typing import Any

from numba import types

from sdc.model.importing.fmu.records import (
    FMU_TYPE,
    INSTANCE,
    INSTANCE_TYPE,
    LOST,
    MEMORY,
    READY,
    REINIT,
    STALE,
    TIME_EVENT,
    bytes_at,
    fmu_at,
    instance_at,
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
MOST_UPDATES = 100  # in one event
CHECKED_CHANGES = 4
#: A variable nearer to zero than this share of its size is differenced as if it lay there.
NEAR_ZERO = 1e-2
EPSILON = 2.0**-52
_INSTANCE_BYTES = INSTANCE.itemsize
_WHOLE = types.int64
_STEP = types.boolean(FMU_TYPE, INSTANCE_TYPE, _WHOLE)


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


@kernel(types.boolean(FMU_TYPE, _WHOLE))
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


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE))
def _renew(fmu: Any, instance: Any) -> bool:
    """Make an instance as if it had just been created. A reset is quicker, and some FMUs leak memory otherwise."""
    if instance.status == LOST:
        instance.handle = 0
    instance.status = LOST
    if instance.handle and not (fmu.resets and status_of(fmu.reset, (instance.handle,)) <= WARNING):
        status_of(fmu.free, (instance.handle,))
        instance.handle = 0
    if not instance.handle and fmu.version == 2:
        instance.handle = pointer_from(fmu.instantiate, (fmu.name, 0, fmu.token, fmu.resources, fmu.callbacks, 0, 0))
    elif not instance.handle:
        instance.handle = pointer_from(fmu.instantiate, (fmu.name, fmu.token, fmu.resources, 0, 0, 0, fmu.callbacks))
    instance.status = STALE
    return instance.handle != 0


@kernel(_STEP)
def _initialise(fmu: Any, instance: Any, point: int) -> bool:
    """With the point's settings, and the inputs' start values. The states that it starts from are left in `found`."""
    if not _renew(fmu, instance):
        return False
    handle = instance.handle
    first = fmu.columns - fmu.settings.numbers
    for i in range(fmu.settings.numbers):
        numbers_at(instance.settings)[i] = numbers_at(point)[first + i]
    if not _exchange(fmu.set_reals, handle, fmu.settings, instance.settings):
        return False
    experiment = (handle, 1, TOLERANCE, fmu.start_time, 0, 0.0)
    if fmu.version == 2:
        entered = status_of(fmu.set_up, experiment) <= WARNING
        entered = entered and status_of(fmu.enter_initialisation, (handle,)) <= WARNING
    else:
        entered = status_of(fmu.enter_initialisation, experiment) <= WARNING
    if not entered or not _exchange(fmu.set_reals, handle, fmu.inputs, fmu.starts):
        return False
    if status_of(fmu.exit_initialisation, (handle,)) > WARNING or not _finish_event(fmu, handle):
        return False
    return _transfer(fmu.get_states, handle, fmu.found, fmu.states)


@kernel(_STEP)
def _handle_event(fmu: Any, instance: Any, point: int) -> bool:
    """OpenModelica reports changed states after any event, so the states themselves are compared."""
    handle = instance.handle
    if status_of(fmu.enter_event, (handle,)) > WARNING or not _finish_event(fmu, handle):
        return False
    if not _transfer(fmu.get_states, handle, fmu.found, fmu.states):
        return False
    for i in range(fmu.states):
        given = numbers_at(point)[i]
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
    """A derivative that is not finite is a failure. An output may be one that nothing reads."""
    if wanted & RATES:
        if not _transfer(fmu.get_derivatives, handle, values, fmu.states):
            return False
        for i in range(fmu.states):
            if not math.isfinite(numbers_at(values)[i]):
                return False
    if wanted & OUTPUTS and not _exchange(fmu.get_reals, handle, fmu.outputs, values + 8 * fmu.states):
        return False
    if fmu.time > fmu.start_time and fmu.complete_step:
        return status_of(fmu.complete_step, (handle, 1, fmu.flags, fmu.flags + 4)) <= WARNING
    return True


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, _WHOLE, _WHOLE, _WHOLE))
def _afresh(fmu: Any, instance: Any, point: int, wanted: int, values: int) -> bool:
    """The function by its definition."""
    if not _initialise(fmu, instance, point) or not _place(fmu, instance.handle, point):
        return False
    return _handle_event(fmu, instance, point) and _read(fmu, instance.handle, wanted, values)


@kernel(_STEP)
def _forgets(fmu: Any, instance: Any, point: int) -> bool:
    """Compare an instance that has just had an event with a fresh one, which it then is."""
    if not _read(fmu, instance.handle, RATES + OUTPUTS, fmu.second):
        return False
    if not _afresh(fmu, instance, point, RATES + OUTPUTS, fmu.second + 8 * fmu.rows):
        return False
    both = numbers_at(fmu.second)
    for i in range(fmu.rows):
        size = abs(both[i]) + abs(both[fmu.rows + i]) + numbers_at(fmu.floors)[i]
        if abs(both[i] - both[fmu.rows + i]) > DIFFERENT * size:
            fmu.refusal = MEMORY
            return False
    return True


@kernel(_STEP)
def _follow_events(fmu: Any, instance: Any, point: int) -> bool:
    """Handle an event, if an indicator has changed its sign since the last."""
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
    if not _handle_event(fmu, instance, point):
        return False
    checked = fmu.checks and instance.owner > 0 and fewest <= CHECKED_CHANGES
    return not checked or _forgets(fmu, instance, point)


@inlined
def _is_current(fmu: Any, instance: Any, point: int) -> bool:
    current = instance.status == READY
    first = fmu.columns - fmu.settings.numbers
    for i in range(fmu.settings.numbers):
        current &= numbers_at(instance.settings)[i] == numbers_at(point)[first + i]
    return current


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, _WHOLE, _WHOLE, _WHOLE), forceinline=True)
def _evaluate(fmu: Any, instance: Any, point: int, wanted: int, values: int) -> bool:
    """A used instance may fail on the branch of an `if` that no longer holds, so only a fresh one's failure counts."""
    done = _is_current(fmu, instance, point)
    if done:
        instance.status = STALE
        done = _place(fmu, instance.handle, point)
        done = done and (not fmu.indicators or _follow_events(fmu, instance, point))
        done = done and _read(fmu, instance.handle, wanted, values)
    if done or _afresh(fmu, instance, point, wanted, values):
        instance.status = READY
        return True
    return False


@inlined
def _reach(fmu: Any, column: int) -> float:
    """What a step in one column is a share of."""
    return max(abs(numbers_at(fmu.point)[column]), NEAR_ZERO * numbers_at(fmu.sizes)[column])


@kernel(types.float64(FMU_TYPE, INSTANCE_TYPE, _WHOLE, _WHOLE, types.float64, _WHOLE))
def _beside(fmu: Any, instance: Any, wanted: int, column: int, step: float, values: int) -> float:
    """Evaluate one step away, or at the point itself if a bound or a failure is in the way. Returns where, or NaN."""
    point = numbers_at(fmu.point)
    centre = point[column]
    low = numbers_at(fmu.lower)[column]
    high = numbers_at(fmu.upper)[column]
    moved = min(max(centre + step, low), high) if low <= centre <= high else centre + step
    for place in (moved, centre):
        point[column] = place
        done = _evaluate(fmu, instance, fmu.point, wanted, values)
        point[column] = centre
        if done:
            return place
    return math.nan


@kernel(_STEP)
def _first_derivative(fmu: Any, instance: Any, wanted: int) -> bool:
    """Each column has its own step, so that no variable's unit affects the accuracy of another's slope."""
    values = numbers_at(fmu.values)
    for row in range(fmu.rows):
        values[row] = 0.0
    for column in range(fmu.columns):
        weight = numbers_at(fmu.point)[fmu.columns + column]
        if weight == 0:
            continue
        step = EPSILON ** (1 / 3) * _reach(fmu, column)
        width = _beside(fmu, instance, wanted, column, step, fmu.above)
        width -= _beside(fmu, instance, wanted, column, -step, fmu.below)
        if not width > 0:
            return False
        for row in range(fmu.rows):
            values[row] += weight * (numbers_at(fmu.above)[row] - numbers_at(fmu.below)[row]) / width
    return True


@kernel(types.boolean(FMU_TYPE, _WHOLE))
def _lay_out_stencil(fmu: Any, order: int) -> bool:
    """Choose the step along each direction, and move the centre away from any bound. False if a direction is zero."""
    point = numbers_at(fmu.point)
    steps = numbers_at(fmu.steps)
    for k in range(order):
        length = 0.0
        for column in range(fmu.columns):
            length = max(length, abs(point[(k + 1) * fmu.columns + column]) / _reach(fmu, column))
        if length == 0:
            return False
        steps[k] = EPSILON ** (1 / (order + 2)) / length
    for column in range(fmu.columns):
        room = 0.0
        for k in range(order):
            room += steps[k] * abs(point[(k + 1) * fmu.columns + column])
        low = numbers_at(fmu.lower)[column]
        high = numbers_at(fmu.upper)[column]
        if low <= point[column] <= high:
            point[column] = min(max(point[column], low + room), high - room)
    return True


@kernel(types.boolean(FMU_TYPE, INSTANCE_TYPE, _WHOLE, _WHOLE))
def _higher_derivative(fmu: Any, instance: Any, wanted: int, order: int) -> bool:
    """A signed sum over the corners of the box that the directions span."""
    point = numbers_at(fmu.point)
    moved = numbers_at(fmu.moved)
    values = numbers_at(fmu.values)
    for row in range(fmu.rows):
        values[row] = 0.0
    if not _lay_out_stencil(fmu, order):
        return True
    for corner in range(1 << order):
        weight = 1.0
        for column in range(fmu.columns):
            moved[column] = point[column]
        for k in range(order):
            step = numbers_at(fmu.steps)[k] * (-1.0 if corner >> k & 1 else 1.0)
            weight /= 2 * step
            for column in range(fmu.columns):
                moved[column] += step * point[(k + 1) * fmu.columns + column]
        if not _evaluate(fmu, instance, fmu.moved, wanted, fmu.above):
            return False
        for row in range(fmu.rows):
            values[row] += weight * numbers_at(fmu.above)[row]
    return True


@inlined
def _instance(fmu: Any, key: int, lane: int) -> Any:
    """That of a run. If the FMU remembers, one that has served anything else is stale."""
    if key:
        owner = key + lane
        place = 1 + (owner & fmu.lanes - 1) if fmu.lanes else 0
    else:
        fmu.calls += 1
        owner = -fmu.calls
        place = 0
    instance = instance_at(fmu.instances + place * _INSTANCE_BYTES)
    if fmu.remembers and (instance.owner != owner or instance.status != READY):
        instance.owner = owner
        instance.status = LOST if instance.status == LOST else STALE
        for i in range(fmu.indicators):
            words_at(instance.changes)[i] = 0
    return instance


@inlined
def _deliver(fmu: Any, done: bool, wanted: int, results: int, lane: int, stride: int) -> None:
    total = 0.0
    for row in range(0 if wanted & RATES else fmu.states, fmu.rows if wanted & OUTPUTS else fmu.states):
        value = numbers_at(fmu.values)[row] if done else math.nan
        numbers_at(results)[row * stride + lane] = value
        total += value
    if not math.isfinite(total):
        fmu.errors += 1


@kernel(types.void(*[_WHOLE] * 9))
def run(
    context: int, order: int, wanted: int, arguments: int, results: int, count: int, stride: int, key: int, crashed: int
) -> None:
    """The entry that `foreign` describes. After a crash it is called again, and goes on with the next run.

    The order -1 only initialises.
    """
    fmu = fmu_at(context)
    point = numbers_at(fmu.point)
    first = 0
    if crashed:
        fmu.crashes += 1
        _deliver(fmu, False, wanted, results, fmu.lane, stride)
        first = fmu.lane + 1
    for lane in range(first, count):
        fmu.lane = lane
        total = 0.0
        for i in range((max(order, 0) + 1) * fmu.columns):
            point[i] = numbers_at(arguments)[i * stride + lane]
            total += 0.0 * point[i]
        if total != 0:  # the run has failed before
            for row in range(fmu.rows):
                numbers_at(results)[row * stride + lane] = math.nan
            continue
        instance = _instance(fmu, key, lane)
        if order == 0:
            done = _evaluate(fmu, instance, fmu.point, wanted, fmu.values)
        elif order == 1:
            done = _first_derivative(fmu, instance, wanted)
        elif order > 1:
            done = _higher_derivative(fmu, instance, wanted, order)
        else:
            done = _initialise(fmu, instance, fmu.point)
            for row in range(fmu.states):
                numbers_at(fmu.values)[row] = numbers_at(fmu.found)[row]
        _deliver(fmu, done, wanted, results, lane, stride)
    for lane in range(max(count, 1), stride):  # the lanes that only fill a vector up
        for row in range(fmu.rows):
            numbers_at(results)[row * stride + lane] = numbers_at(results)[row * stride]
