"""A short text for each part of a study, which changes when that part does. A checkpoint keeps them."""

import dis
import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from sdc.model.plant import Plant, freeze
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


def describe(thing: Any, within: tuple[int, ...] = ()) -> str:
    """Text that depends on a thing's content alone, not on where it lies in memory or in its file."""
    if thing is None or isinstance(thing, str | bytes | int | float | complex):
        return repr(thing.item() if isinstance(thing, np.generic) else thing)
    if id(thing) in within or len(within) > 12:
        return "..."
    inner = partial(describe, within=(*within, id(thing)))
    match thing:
        case Plant():
            model = freeze(thing)
            return f"{thing!r} #{_digest(inner([model.variables, model.function]).encode())}"
        case ca.Function() if thing.is_a("SXFunction"):
            steps = range(thing.n_instructions())
            tape = [(thing.instruction_id(k), thing.instruction_input(k), thing.instruction_output(k)) for k in steps]
            constants = [thing.instruction_constant(k) for k in steps if tape[k][0] == ca.OP_CONST]
            return _digest(repr([tape, constants]).encode())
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
            parts = (f"{f.name}={inner(getattr(thing, f.name))}" for f in fields(thing) if f.compare)
            return f"{type(thing).__name__}({', '.join(parts)})"
        case _ if hasattr(thing, "dist") and hasattr(thing, "kwds"):
            return distributions.describe(thing)
        case _ if type(thing).__name__ == "multivariate_normal_frozen":
            return f"multivariate_normal({inner(thing.mean)}, {inner(thing.cov)})"
        case Mapping():
            return "{" + ", ".join(f"{inner(key)}: {inner(value)}" for key, value in thing.items()) + "}"
        case list() | tuple():
            return "[" + ", ".join(map(inner, thing)) + "]"
        case set() | frozenset():
            return "{" + ", ".join(sorted(map(inner, thing))) + "}"
    public = {name: value for name, value in getattr(thing, "__dict__", {}).items() if not name.startswith("_")}
    return f"{getattr(thing, '__name__', type(thing).__name__)}{inner(public) if public else ''}"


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
