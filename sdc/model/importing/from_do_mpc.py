"""A do-mpc model as a plant.

The variables come from the model's public structures. Its equations are public only through a simulator, so they are
read from the four CasADi functions that its simulator reads: `_rhs_fun`, `_alg_fun`, `_aux_expression_fun` and
`_meas_fun`. Only `_y_expression` shows the measurements' structural zeros.
A matrix is a vector in CasADi's order, column by column.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from sdc import checks
from sdc.errors import InputError
from sdc.model import vectors
from sdc.model.builder import PlantBuilder

ROLES = {"x": "state", "z": "algebraic", "u": "input", "tvp": "disturbance", "p": "parameter", "w": "disturbance"}


def fill(plant: PlantBuilder, model: Any, values: Any, bounds: Any, disturbances: Sequence[str]) -> None:
    """Declare the model's variables and equations on an empty plant."""
    _check(model)
    sizes = {kind: _sizes(getattr(model, kind)) for kind in ROLES}
    flat = [name for each in sizes.values() for name in each]
    if twice := [name for name in flat if flat.count(name) > 1]:
        raise InputError(f"The do-mpc model has two variables named {twice[0]!r}, of different types. Rename one.")
    values = _by_entry(values, "values=", sizes, ROLES)
    bounds = _by_entry(bounds, "bounds=", sizes, ("x", "z", "u"))
    disturbances = checks.sequence(disturbances, "disturbances=")
    for name in disturbances:
        checks.known(name, [*sizes["u"], *sizes["p"], *sizes["tvp"]], "input or parameter", "disturbances=")

    missing, symbols = [], {}
    for kind, usual in ROLES.items():
        for name, size in sizes[kind].items():
            role, names = "disturbance" if name in disturbances else usual, vectors.names(name, size)
            if role != "input" and kind == "u" and set(names) & set(bounds):
                raise InputError(
                    f"{name!r} is in disturbances=, and a disturbance has no bounds. Drop it from bounds=."
                )
            if role in ("parameter", "disturbance") and kind != "w":
                lacking = [each for each in names if each not in values]
                missing += [name] if lacking == names else lacking
            given = [values.get(each, None if role == "input" else 0.0 if kind == "w" else 1.0) for each in names]
            ends = [bounds.get(each, (None, None)) for each in names]
            value, pair = (given, tuple(zip(*ends, strict=True))) if size else (given[0], ends[0])
            plant._declare(name, role, size, value, "", pair)  # type: ignore[arg-type]
        symbols[kind] = vectors.stack([plant[name] for name in sizes[kind]])
    if missing:
        raise InputError(
            f"A do-mpc model holds no values, and values= has none for {', '.join(map(repr, missing))}. "
            f"Give each parameter and disturbance its nominal value, as in values={{{missing[0]!r}: 1.0}}."
        )

    common = [symbols[kind] for kind in ("x", "u", "z", "tvp", "p")]
    plant.ode(symbols["x"], _call(model._rhs_fun, [*common, symbols["w"]]))
    if sizes["z"]:
        plant.equation(_call(model._alg_fun, [*common, symbols["w"]]))
    _add_outputs(plant, "aux", model.aux, _call(model._aux_expression_fun, common))
    # A study states a measurement's noise in its own sensors=.
    _add_outputs(plant, "y", model._y_expression, _call(model._meas_fun, [*common, ca.SX.zeros(model.n_v)]))


def _check(model: Any) -> None:
    if not hasattr(model, "model_type") or not hasattr(model, "flags"):
        raise InputError(
            f"from_do_mpc() takes a do_mpc.model.Model, not a {type(model).__name__}. "
            "Of a controller or a simulator, pass its .model."
        )
    if model.model_type != "continuous":
        raise InputError(
            "The do-mpc model is discrete in time, and a plant is continuous. "
            'Build it as do_mpc.model.Model("continuous"), with the derivatives in set_rhs.'
        )
    if not model.flags["setup"]:
        raise InputError("The do-mpc model is not set up. Call model.setup() first.")
    if integers := getattr(model, "integer", None):
        raise InputError(
            f"The do-mpc input {integers[0]!r} is an integer, and a controller here moves its inputs continuously. "
            "Declare it as a parameter, and decide it with sdc.Integer."
        )


def _sizes(structure: Any) -> dict[str, int | None]:
    """The length of each vector in one of do-mpc's structures, or None for a scalar. "default" is its placeholder."""
    counts = {name: structure[name].numel() for name in structure.keys() if name != "default"}  # noqa: SIM118
    return {name: count if count > 1 else None for name, count in counts.items() if count}


def _by_entry(given: Any, what: str, sizes: Mapping[str, Mapping[str, int | None]], kinds: Any) -> dict[str, Any]:
    """Values or bounds by scalar name."""
    known = {name: size for kind in kinds for name, size in sizes[kind].items()}
    scalars = [each for name, size in known.items() for each in vectors.names(name, size)]
    entries: dict[str, Any] = {}
    # Whole vectors come first, so that an entry's own value overrides theirs.
    for name, value in sorted(checks.mapping(given or {}, what).items(), key=lambda item: item[0] not in known):
        size = known.get(checks.known(name, dict.fromkeys([*known, *scalars]), "variable", what))
        where, count = f"{name!r} in {what}", size or 1
        if what == "bounds=":
            value = [*map(_flat, value)] if isinstance(value, tuple | list) else value
            each = vectors.broadcast_bounds(value, count, where)
        else:
            each = vectors.broadcast(_flat(value), count, where)
        entries |= zip(vectors.names(name, size), each, strict=True)
    return entries


def _flat(value: Any) -> Any:
    """A matrix as a list in CasADi's order."""
    value = value.full() if isinstance(value, ca.DM) else value
    return np.array(value, object).ravel("F").tolist() if isinstance(value, list | tuple | np.ndarray) else value


def _call(function: ca.Function, arguments: list[ca.SX]) -> ca.SX:
    try:
        return ca.densify(function.expand()(*arguments))
    except RuntimeError as error:
        raise InputError(
            "The do-mpc model holds an MX operation that cannot be written out in scalars, such as a solver, an "
            f"integrator or a callback. Write it as algebraic states or plain arithmetic. CasADi says: "
            f"{str(error).strip().splitlines()[-1]}"
        ) from None


def _add_outputs(plant: PlantBuilder, kind: str, structure: Any, expressions: ca.SX) -> None:
    """One whose name is taken gets do-mpc's prefix, unless it is that very variable."""
    entries = _entries(structure, expressions)
    for name, size in _sizes(structure).items():
        value = entries[name]
        if name in plant and plant[name].shape == value.shape and ca.is_equal(plant[name], value, 20):
            continue
        plant.output(f"{kind}.{name}" if name in plant else name, value, size=size)


def _entries(structure: Any, column: ca.SX) -> dict[str, ca.SX]:
    """Each entry of a structure as a full vector. The structure's column leaves out their structural zeros."""
    stored = iter(column.elements())
    entries = {}
    for entry in structure.struct.entries:
        nonzeros = vectors.stack([next(stored) for _ in range(entry.sparsity.nnz())])
        entries[entry.name] = ca.vec(ca.densify(ca.SX(entry.sparsity, nonzeros)))
    return entries
