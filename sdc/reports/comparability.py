"""Whether results can be compared, what to call them, and how far their objectives differ."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sdc.errors import InputError
from sdc.reports import cases, statistics
from sdc.reports.formatting import listed, number, objective_label, objective_name, percent
from sdc.reports.records import caveat
from sdc.storage.record import Record
from sdc.uncertainty.estimates import mean_and_error

CONFIDENCE = 0.95
UNEQUAL_EFFORT = 4  # times the candidates; rounds of tightening alone can double them


class Difference(NamedTuple):
    """A mean difference of objectives, with the half-width of its confidence interval."""

    mean: float
    margin: float
    #: What the interval rests on, in words.
    basis: str

    @property
    def within_noise(self) -> bool:
        return abs(self.mean) <= self.margin


def names(records: Sequence[Record]) -> list[str]:
    """The plainest names that tell the results apart: their studies, their options, their folders."""
    keys = dict.fromkeys(key for record in records for key in record.options)
    varied = [key for key in keys if len({repr(record.options.get(key)) for record in records}) > 1]
    folders = [record.folder.resolve().name if record.folder else record.study for record in records]
    for found in (
        [record.study for record in records],
        [", ".join(_option(r, key) for key in varied) if len(varied) < 3 else "" for r in records],
        folders,
    ):
        if len(set(found)) == len(records):
            return found
    return [f"{folder} ({count})" for count, folder in enumerate(folders, 1)]


def check(records: Sequence[Record]) -> None:
    """Refuse results that do not belong together."""
    if len(records) < 2:
        raise InputError("A comparison needs at least two results, or their folders.")
    first, *others = records
    for other in others:
        if reason := _mismatch(first, other):
            raise InputError(
                f"{first.folder or first.study} and {other.folder or other.study} cannot be compared: {reason}."
            )


def _mismatch(first: Record, other: Record) -> str | None:
    ours, theirs = first.details["plant"], other.details["plant"]
    cure = "Compare results of one plant"
    if ours["name"] != theirs["name"]:
        return f"they are of different plants, {ours['name']!r} and {theirs['name']!r}. {cure}"
    if unshared := sorted(set(ours["roles"]) ^ set(theirs["roles"])):
        return f"their plants share a name, but only one has {listed(map(repr, unshared[:3]))}. {cure}"
    equations = [_scenario(record).get("equations") for record in (first, other)]
    if all(equations) and equations[0] != equations[1]:
        return f"their plants share a name, but the equations differ. {cure}"
    if first.details["sense"] != other.details["sense"]:
        senses = f"one optimises a {first.details['sense']} and the other a {other.details['sense']}"
        return f"{senses}. Give both studies the same kind of objective"
    if first.kind == other.kind == "experiment" and first.details["criterion"] != other.details["criterion"]:
        objectives = f"one optimises the {objective_name(first)} and the other the {objective_name(other)}"
        return f"{objectives}. Each one's own report sets the criteria side by side"
    return None


def _scenario(record: Record) -> dict[str, Any]:
    return record.details.get("scenario") or {}


def same_runs(records: Sequence[Record]) -> bool:
    """Whether the results' stored runs met the same disturbances: common random numbers."""
    first, *others = map(_digests, records)
    return None not in first.values() and all(other == first for other in others)


def _digests(record: Record) -> dict[str | None, str | None]:
    """Those of the disturbances, by operating case."""
    of_cases: dict[str | None, str | None] = {
        case: own["scenario"]["disturbances"] for case, own in cases.stated(record).items()
    }
    return of_cases or {None: _scenario(record).get("disturbances")}


def shared_cases(records: Sequence[Record]) -> dict[str, list[Record]]:
    """For each operating case that all the results have, their records of it."""
    shared = [case for case in cases.stated(records[0]) if all(case in cases.stated(record) for record in records)]
    return {case: [cases.alone(record, case) for record in records] for case in shared}


def caveats(records: Sequence[Record], labels: Sequence[str]) -> list[str]:
    """What keeps the comparison from being like for like."""
    found = [
        f"{label} is {record.status}, so its {objective_name(record)} is for a design that is not shown to keep its "
        "limits."
        for label, record in zip(labels, records, strict=True)
        if record.status in ("infeasible", "unverified")
    ]
    found += [f"{label}: {words}" for label, record in zip(labels, records, strict=True) if (words := caveat(record))]
    kinds = dict.fromkeys(record.kind for record in records)
    if len(kinds) > 1:
        found.append(f"The studies are of different kinds ({listed(kinds)}), whose objectives may not mean the same.")
    if any(map(cases.stated, records)):
        found += _case_caveats(records, labels)
    else:
        found += _other_disturbances(records) if len(kinds) == 1 else []
        found += statistics.differences(list(records))
    sensors = [stated for record in records if (stated := _scenario(record).get("sensors")) is not None]
    read = dict.fromkeys(name for stated in sensors for name in stated)
    if unlike := [name for name in read if any(stated.get(name) != sensors[0].get(name) for stated in sensors)]:
        found.append(f"Their sensors differ on {listed(unlike)}.")
    labelled = dict.fromkeys(map(objective_label, records))
    if len(labelled) > 1:
        found.append(f"Their objectives are labelled {listed(map(repr, labelled))}, and nothing is converted.")
    asked = {
        frozenset(tuple(map(each.get, ("case", "variable", "side", "limit", "probability"))) for each in r.limits)
        for r in records
    }
    if len(asked) > 1:
        found.append("The designs were not held to the same limits and probabilities.")
    if len({frozenset(record.costs) for record in records if record.costs}) > 1:
        found.append("Their objectives are not sums of the same terms.")
    counts = [record.details.get("search", {}).get("candidates", 0) for record in records]
    efforts = [count for count in counts if count > 1]
    if efforts and max(efforts) > UNEQUAL_EFFORT * min(efforts):
        found.append(f"They were not searched equally well: from {min(efforts):,} to {max(efforts):,} candidates.")
    return found + mixed_releases(records)


def _other_disturbances(records: Sequence[Record]) -> list[str]:
    if not _scenario(records[0]).get("disturbances") or same_runs(records):
        return []
    return [
        f"The results did not meet the same disturbances ({_scenario_change(records)}), "
        "so their responses, IAE and input travel are left out."
    ]


def _case_caveats(records: Sequence[Record], labels: Sequence[str]) -> list[str]:
    """How the results' operating cases differ: in their names, weights, values and runs."""
    found = []
    shared = shared_cases(records)
    if any(len(cases.stated(record)) != len(shared) for record in records):
        held = [f"{label} has {listed(cases.stated(r)) or 'none'}" for label, r in zip(labels, records, strict=True)]
        found.append(
            f"Their operating cases differ ({'; '.join(held)}), so their objectives are for different operation. "
            "Runs are compared only in the cases that all have. To evaluate one design in another's cases, use "
            "`sdc evaluate STUDY --from DIR`."
        )
    weights = {case: [view.details["weight"] for view in views] for case, views in shared.items()}
    unequal = {case: each for case, each in weights.items() if not np.allclose(each, each[0], rtol=1e-9, atol=0)}
    if unequal:
        shown = "; ".join(f"{case} {' against '.join(map(percent, each))}" for case, each in unequal.items())
        found.append(f"They weigh the cases differently ({shown}), so their objectives are different averages.")
    owners: dict[str, list[str]] = {}
    for case, views in shared.items():
        for words in (*_other_values(views), *_other_disturbances(views), *statistics.differences(views)):
            owners.setdefault(words, []).append(case)
    return found + [f"In {listed(names)}: {words}" for words, names in owners.items()]


def _other_values(views: Sequence[Record]) -> list[str]:
    """A caveat if the results give one case different values. What one leaves out is its nominal value."""
    clauses = []
    for name in dict.fromkeys(name for view in views for name in view.details["values"]):
        values = [(view.nominal | view.decisions | view.details["values"]).get(name) for view in views]
        if len(set(values)) > 1:
            clauses.append(f"{name} is {' against '.join(number(value, 8) for value in values)}")
    return [f"The values differ ({'; '.join(clauses)}), so the designs do not serve the same case."] if clauses else []


def mixed_releases(records: Sequence[Record]) -> list[str]:
    """A caveat if the results are of different releases, which may price the very same design differently."""
    releases = dict.fromkeys(".".join(record.versions.get("sdc", "?").split(".")[:2]) for record in records)
    words = (
        f"The results are from sdc {listed(releases)}, whose methods differ, so part of any difference may come from "
        "that. Run the older ones again, or evaluate them with `sdc evaluate STUDY --from DIR`."
    )
    return [words] if len(releases) > 1 else []


def _scenario_change(records: Sequence[Record]) -> str:
    scenarios = [_scenario(record) for record in records]
    for key in ("duration", "step"):
        values = dict.fromkeys(scenario.get(key) for scenario in scenarios)
        if len(values) > 1:
            return f"the {key} is {listed(map(number, values))}"
    sources = [scenario.get("uncertainty", {}) for scenario in scenarios]
    keys = dict.fromkeys(key for source in sources for key in source)
    changed = [key for key in keys if len({source.get(key) for source in sources}) > 1]
    return f"they differ in {listed(changed)}" if changed else "their set points, noise or data differ"


def difference(base: Record, other: Record) -> Difference | None:
    """`other` less `base`, with the best interval that the two results allow."""
    ours, theirs = _batches(base), _batches(other)
    if ours is not None and theirs is not None:
        if same_runs([base, other]):
            gaps = (theirs - ours).dropna()
            return _summed([gaps], f"On {len(gaps):,} batches of the same runs")
        return _summed([theirs, -ours], "On separate runs")
    if (
        base.objective is None
        or other.objective is None
        or any("objective_interval" not in r.details for r in (base, other))
    ):
        return None
    # Each has an interval of its own at this confidence, or none since its objective needs no sample.
    intervals = [record.details["objective_interval"] for record in (base, other)]
    halves = [np.ptp(interval["ends"]) / 2 for interval in intervals if interval]
    return Difference(other.objective - base.objective, math.hypot(*halves), "From each result's own interval")


def _batches(record: Record) -> pd.Series | None:
    """Independent estimates of the objective, by their numbers."""
    if "batch_costs" in record.tables and cases.stated(record):
        return _batches_over_cases(record)
    if "batch_costs" in record.tables:
        return record.tables["batch_costs"].set_index("batch")["objective"].dropna()
    return record.tables["batches"]["objective"].dropna() if "objective" in record.tables.get("batches", ()) else None


def _batches_over_cases(record: Record) -> pd.Series | None:
    """The objective with every case's runs taken from one batch, for the batches that all priced cases have.

    A stored batch cost is the objective with one case's fresh runs replaced by that batch. The changes add up, exactly
    where the cost is a sum over the cases, and then nothing of the fresh runs remains.
    """
    if record.objective is None:
        return None
    table = record.tables["batch_costs"].pivot(index="batch", columns="case", values="objective")
    changes = table.reindex(columns=list(cases.stated(record))) - record.objective
    unpriced = changes.abs().max() <= 1e-12 * abs(record.objective)
    return (record.objective + changes.loc[:, ~unpriced].sum(axis=1, skipna=False)).dropna()


def _summed(groups: Sequence[pd.Series], basis: str) -> Difference | None:
    """The sum of the groups' means. Its interval is Student's for one group, and Welch's for two."""
    counts = np.array([len(group) for group in groups])
    if counts.min() < 2:
        return None
    means, errors = np.transpose([mean_and_error(group.to_numpy(float)) for group in groups])
    mean, variances = float(means.sum()), errors**2
    if not variances.any():
        return Difference(mean, 0.0, basis)
    freedom = 1 / ((variances / variances.sum()) ** 2 / (counts - 1)).sum()
    return Difference(mean, float(stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variances.sum())), basis)


def _option(record: Record, key: str) -> str:
    value = record.options.get(key)
    return f"{key}=''" if value == "" else f"{key}={value}"
