"""A short text for each part of a study, which changes when that part does. A checkpoint keeps them."""

import dis
import hashlib
from collections.abc import Mapping
from dataclasses import MISSING, Field, fields, is_dataclass, replace
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from sdc.model.equations import Model
from sdc.model.plant import Plant, freeze
from sdc.model.symbolic import foreign, rewriting
from sdc.uncertainty import distributions


def fingerprint(parts: Mapping[str, Any]) -> dict[str, str]:
    """Each part as readable text, cut short with a digest where it is long."""
    result = {}
    for name, part in parts.items():
        text = describe(part)
        result[name] = text if len(text) <= 400 else f"{text[:60]}... #{_digest(text.encode())}"
    return result


def digest(thing: Any) -> str:
    """Ten characters that change when the thing does."""
    return _digest(describe(thing).encode())


def equations(model: Model) -> str:
    """Ten characters that tell a plant's equations by their values at fixed points, so under any version of CasADi.

    Results store them, and `sdc compare` refuses results in which they differ. So the recipe must never change.
    An FMU may not be fit to run at those points, so it is told by its content.
    """
    if model.programs:
        model = _with_stand_ins(model)
    irregular = 0.5 + np.arange(1, model.function.numel_in(0) + 1) * 0.6180339887 % 1
    points = [scale * factors for scale in (0.01, 0.3, 1, -1, 30, 300, 1e4) for factors in (irregular, 1 / irregular)]
    values = [value for point in points for part in model.function(point) for value in part.full().ravel()]
    if (delayed := model.dead_times) is not None:
        parts = [delayed.times(irregular), *delayed.function(irregular, 1 + np.arange(len(delayed.labels)) / 7)]
        values += [value for part in parts for value in part.full().ravel()]
    return _digest(" ".join([*model.index, *(f"{value + 0.0:.5e}" for value in values)]).encode())


def _with_stand_ins(model: Model) -> Model:
    """The model with a formula in the place of each FMU, which changes when the FMU does."""

    def stand_in(called: ca.Function, operands: list[ca.SX]) -> ca.Function:
        if (call := foreign.as_call(called)) is None:
            return called
        argument = ca.SX.sym("argument", len(operands))
        mark = int(_digest(call.program.name.encode()), 16) / 16**10
        mixed = mark + ca.dot(ca.atan(argument), ca.DM(1 + np.arange(len(operands))))
        return ca.Function("stand_in", [argument], [2 + ca.sin(mixed + ca.DM(np.arange(called.numel_out(0))))])

    def replaced(function: ca.Function) -> ca.Function:
        arguments = function.sx_in()
        return ca.Function("plant", arguments, rewriting.rebuilt(function, arguments, rewriting.same, stand_in))

    delayed = model.dead_times and replace(model.dead_times, function=replaced(model.dead_times.function))
    return replace(model, function=replaced(model.function), dead_times=delayed)


def describe(thing: Any, within: tuple[int, ...] = ()) -> str:
    """Text that depends on a thing's content alone, not on where it lies in memory or in its file."""
    if isinstance(thing, float):
        return f"{thing:.12g}"  # processors differ in the last digits of what they compute
    if thing is None or isinstance(thing, str | bytes | int | complex):
        return repr(thing.item() if isinstance(thing, np.generic) else thing)
    if id(thing) in within or len(within) > 12:
        return "..."
    inner = partial(describe, within=(*within, id(thing)))
    match thing:
        case Plant():
            model = freeze(thing, as_written=True)
            delayed = [model.dead_times.function, model.dead_times.times] if model.dead_times else []
            sized = [model.sized] if model.sized else []
            return f"{thing!r} #{_digest(inner([model.variables, model.function, *delayed, *sized]).encode())}"
        case ca.Function() if thing.is_a("SXFunction"):
            steps = range(thing.n_instructions())
            tape = [(thing.instruction_id(k), thing.instruction_input(k), thing.instruction_output(k)) for k in steps]
            constants = [thing.instruction_constant(k) for k in steps if tape[k][0] == ca.OP_CONST]
            called = "".join(program.name for program in foreign.programs(thing))
            return _digest(f"{tape}{inner(constants)}{called}".encode())
        case np.ndarray() | np.generic():
            return inner(thing.tolist()) if thing.size <= 20 or thing.dtype == object else _digest(thing.tobytes())
        case pd.DataFrame() | pd.Series():
            return inner(pd.util.hash_pandas_object(thing).to_numpy())
        case FunctionType() | MethodType() | partial():
            return f"function #{_digest(inner(_ingredients(thing)).encode())}"
        case CodeType():
            return inner([(op.opname, op.argval) for op in dis.get_instructions(thing)])
        case ModuleType() | type():
            return thing.__name__
        case _ if is_dataclass(thing):
            # Leaving out defaults keeps the text as it is when a class gains an argument.
            given = ((f.name, inner(getattr(thing, f.name)), inner(_default(f))) for f in fields(thing) if f.compare)
            parts = (f"{name}={text}" for name, text, default in given if text != default)
            return f"{type(thing).__name__}({', '.join(parts)})"
        case _ if hasattr(frozen := distributions.frozen(thing), "kwds"):
            data = distributions.frozen(frozen.dist)  # a histogram or a list of values, whose name says nothing
            return distributions.describe(frozen) + ("" if data is None else f" of {distributions.describe(data)}")
        case _ if distributions.is_multivariate_normal(thing):
            return f"multivariate_normal({inner(thing.mean)}, {inner(thing.cov)})"
        case Mapping():
            return "{" + ", ".join(f"{inner(key)}: {inner(value)}" for key, value in thing.items()) + "}"
        case list() | tuple():
            return "[" + ", ".join(map(inner, thing)) + "]"
        case set() | frozenset():
            return "{" + ", ".join(sorted(map(inner, thing))) + "}"
    public = {name: value for name, value in getattr(thing, "__dict__", {}).items() if not name.startswith("_")}
    return f"{getattr(thing, '__name__', type(thing).__name__)}{inner(public) if public else ''}"


def _default(field: Field[Any]) -> Any:
    """A field whose default has changed names its first one, which is what older checkpoints left out."""
    if "first_default" in field.metadata:
        return field.metadata["first_default"]
    return field.default if field.default_factory is MISSING else field.default_factory()


def _ingredients(function: FunctionType | MethodType | partial[Any]) -> list[Any]:
    """A function's code and all that it refers to. A library's function is known by its name."""
    if isinstance(function, partial):
        return [function.func, function.args, function.keywords]
    if isinstance(function, MethodType):
        return [function.__func__, function.__self__]
    if (function.__module__ or "").partition(".")[0] in ("numpy", "scipy", "casadi", "pandas", "sdc"):
        return [function.__qualname__]
    names, pending = set[str](), [function.__code__]
    while pending:
        code = pending.pop()
        names.update(code.co_names)
        pending += [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    used = {name: function.__globals__[name] for name in sorted(names) if name in function.__globals__}
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, used]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:10]
