"""What a study finds, and how that becomes a Result."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from sdc.model.equations import Model
from sdc.optimize.space import Space
from sdc.storage.folder import manifest
from sdc.storage.record import FORMAT, plain
from sdc.studies.result import Result
from sdc.studies.session import Session
from sdc.uncertainty import words
from sdc.uncertainty.distributions import Joint
from sdc.version import __version__

LIBRARIES = ("casadi", "deap", "do-mpc", "numba", "numpy", "pandas", "scipy")
LIMIT_COLUMNS = ["variable", "side", "limit", "probability", "index", "achieved", "lower_bound", "runs", "quantile"]
#: Those that the table has only if some limit does.
RARE_COLUMNS = ["once_in", "return_period", "return_period_bound", "failure_probability", "failure_bound", "below"]


@dataclass(frozen=True)
class Outcome:
    """The part of a result that a kind of study supplies. `sense` is "cost" or "profit"."""

    model: Model
    space: Space
    status: str
    decisions: Mapping[str, Any]
    objective: float | None
    costs: Mapping[str, float]
    nominal: Mapping[str, float]
    sense: str = "cost"
    limits: Sequence[Mapping[str, Any]] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    #: Stored as NAME.csv, without their index.
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    #: Units beyond those of the plant's variables.
    units: Mapping[str, str] = field(default_factory=dict)
    #: Whether a cost would be refined on sampled runs, so that --no-tighten matters even where no limit is.
    refinable: bool = False


def described_uncertainty(joint: Joint, model: Model) -> dict[str, Any]:
    """The details of quantities that keep one value: as they were written, and in plain words."""
    return {"uncertainty": joint.described, "uncertainty_in_words": words.of_joint(joint, model.units)}


def to_result(outcome: Outcome, kind: str, session: Session, folder: Path | None) -> Result:
    """Add what every result holds."""
    settings, model = session.settings, outcome.model
    units = model.units | dict(outcome.units)
    decisions, costs, limits = plain(outcome.decisions), plain(outcome.costs), plain(outcome.limits)
    rows = [
        (name, None, value, "") if isinstance(value, str) else (name, value, None, units.get(name))
        for name, value in decisions.items()
    ]
    columns = LIMIT_COLUMNS + ["record_bound"] * ("record_bounds" in outcome.details)
    columns += [name for name in RARE_COLUMNS if any(name in row for row in limits)]
    cased = ["case"] * ("cases" in outcome.details)
    tables = {
        "decisions": pd.DataFrame(rows, columns=["decision", "value", "option", "unit"]).astype({"value": float}),
        "costs": pd.DataFrame(costs.items(), columns=["term", "value"]).astype({"value": float}),
        "limits": pd.DataFrame(limits, columns=[*cased, *columns, "method"]).astype(dict.fromkeys(columns[2:], float)),
        **outcome.tables,
    }
    details = {
        "plant": {"name": model.name, "time_unit": model.time_unit, "roles": {v.name: v.role for v in model.variables}},
        "sense": outcome.sense,
        "units": units,
        "ranges": outcome.space.ranges(),
        "command": settings.command,
        "warnings": list(session.warnings),
        "warning_codes": list(session.warnings.values()),
        "notes": session.notes,
    }
    if history := session.search_history():
        details["search"] = session.search_summary()
        tables["search"] = pd.DataFrame(history).astype({"objective": float})
    return Result(
        format=FORMAT,
        study=settings.name or model.name,
        kind=kind,
        options=plain(settings.options),
        seed=settings.seed,
        versions={"sdc": __version__, "python": platform.python_version()} | {n: version(n) for n in LIBRARIES},
        status=outcome.status,
        decisions=decisions,
        objective=plain(outcome.objective),
        costs=costs,
        nominal=plain(outcome.nominal),
        limits=limits,
        details=plain({**details, **outcome.details, "tables": manifest(tables)}),
        timing=plain(session.timing),
        tables=tables,
        folder=folder,
    )
