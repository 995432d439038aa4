"""The machine code that takes a vector of runs to an FMU, each to its own instance, and brings back the results."""

import math
from typing import Any

from numba import types

from sdc.model.importing.fmu.differences import first_derivative, higher_derivative
from sdc.model.importing.fmu.instances import evaluate, free, initialise
from sdc.model.importing.fmu.records import (
    FREE,
    INSTANCE,
    LOST,
    READY,
    STALE,
    WHOLE,
    fmu_at,
    instance_at,
    numbers_at,
    words_at,
)
from sdc.model.symbolic.foreign import OUTPUTS, RATES
from sdc.simulation.kernels.cache import inlined, kernel

_INSTANCE_BYTES = INSTANCE.itemsize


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


@kernel(types.void(*[WHOLE] * 9))
def run(
    context: int, order: int, wanted: int, arguments: int, results: int, count: int, stride: int, key: int, crashed: int
) -> None:
    """The entry that `foreign` describes. After a crash it is called again, and goes on with the next run.

    The order INITIALISE gives the states that the FMU starts from, and FREE frees the instance at the address `key`.
    """
    fmu = fmu_at(context)
    if order == FREE:
        free(fmu, instance_at(key))
        return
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
            done = evaluate(fmu, instance, fmu.point, wanted, fmu.values)
        elif order == 1:
            done = first_derivative(fmu, instance, wanted, key == 0)
        elif order > 1:
            done = higher_derivative(fmu, instance, wanted, order)
        else:
            done = initialise(fmu, instance, fmu.point)
            for row in range(fmu.states):
                numbers_at(fmu.values)[row] = numbers_at(fmu.found)[row]
        _deliver(fmu, done, wanted, results, lane, stride)
    for lane in range(max(count, 1), stride):  # the lanes that only fill a vector up
        for row in range(fmu.rows):
            numbers_at(results)[row * stride + lane] = numbers_at(results)[row * stride]
