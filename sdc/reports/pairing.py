"""Whether results can be compared, what to call them, and how far their objectives differ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from sdc.errors import InputError
from sdc.reports.wording import listed, number
from sdc.storage.record import Record

CONFIDENCE = 0.95


class Difference(NamedTuple):
    """A mean difference of objectives, with the half-width of its confidence interval."""

    mean: float
    margin: float
    batches: int
    paired: bool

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
        [", ".join(f"{key}={r.options.get(key)}" for key in varied) if len(varied) < 3 else "" for r in records],
        folders,
    ):
        if len(set(found)) == len(records):
            return found
    return [f"{folder} ({count})" for count, folder in enumerate(folders, 1)]


def check(records: Sequence[Record]) -> None:
    """Refuse results that do not belong together."""
    if len(records) < 2:
        raise InputError("A comparison needs at least two result folders.")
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
    if strangers := sorted(set(ours["roles"]) ^ set(theirs["roles"])):
        return f"their plants share a name, but only one has {listed(map(repr, strangers[:3]))}. {cure}"
    equations = [_scenario(record).get("equations") for record in (first, other)]
    if all(equations) and equations[0] != equations[1]:
        return f"their plants share a name, but the equations differ. {cure}"
    if first.details["sense"] != other.details["sense"]:
        senses = f"one optimises a {first.details['sense']} and the other a {other.details['sense']}"
        return f"{senses}. Give both studies the same kind of objective"
    return None


def _scenario(record: Record) -> dict[str, Any]:
    return record.details.get("scenario") or {}


def same_runs(records: Sequence[Record]) -> bool:
    """Whether the results' stored runs met the same disturbances."""
    digests = {_scenario(record).get("disturbances") for record in records}
    return len(digests) == 1 and None not in digests


def caveats(records: Sequence[Record], labels: Sequence[str]) -> list[str]:
    """What keeps the comparison from being like for like."""
    found = [
        f"{label} is {record.status}, so its {record.details['sense']} buys no assurance that the limits hold."
        for label, record in zip(labels, records, strict=True)
        if record.status in ("infeasible", "unverified")
    ]
    if len(kinds := dict.fromkeys(record.kind for record in records)) > 1:
        found.append(f"The studies are of different kinds ({listed(kinds)}), whose objectives may not mean the same.")
    elif _scenario(records[0]).get("disturbances") and not same_runs(records):
        found.append(
            f"The results did not meet the same disturbances ({_scenario_change(records)}), "
            "so their responses, IAE and input travel are left out."
        )
    asked = {
        frozenset((each["variable"], each["side"], each["limit"], each["probability"]) for each in r.limits)
        for r in records
    }
    if len(asked) > 1:
        found.append("The designs were not held to the same limits and probabilities.")
    if len({frozenset(record.costs) for record in records if record.costs}) > 1:
        found.append("Their objectives are not sums of the same terms.")
    return found


def _scenario_change(records: Sequence[Record]) -> str:
    scenarios = [_scenario(record) for record in records]
    for key in ("duration", "step"):
        if len(values := dict.fromkeys(scenario.get(key) for scenario in scenarios)) > 1:
            return f"the {key} is {listed(map(number, values))}"
    sources = [scenario.get("uncertainty", {}) for scenario in scenarios]
    keys = dict.fromkeys(key for source in sources for key in source)
    changed = [key for key in keys if len({source.get(key) for source in sources}) > 1]
    return f"they differ in {listed(changed)}" if changed else "their set points, noise or data differ"


def difference(base: Record, other: Record) -> Difference | None:
    """`other` less `base`, from the objectives of batches of runs: paired if the runs are the same, else by Welch."""
    if any("batch_costs" not in record.tables for record in (base, other)):
        return None
    ours, theirs = (record.tables["batch_costs"].set_index("batch")["objective"].dropna() for record in (base, other))
    paired = same_runs([base, other])
    groups = [(theirs - ours).dropna().to_numpy()] if paired else [theirs.to_numpy(), -ours.to_numpy()]
    counts = np.array([len(group) for group in groups])
    if counts.min() < 2:
        return None
    mean = float(sum(group.mean() for group in groups))
    variances = np.array([group.var(ddof=1) for group in groups]) / counts
    if not variances.any():
        return Difference(mean, 0.0, int(counts.min()), paired)
    freedom = 1 / ((variances / variances.sum()) ** 2 / (counts - 1)).sum()
    margin = float(stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(variances.sum()))
    return Difference(mean, margin, int(counts.min()), paired)
