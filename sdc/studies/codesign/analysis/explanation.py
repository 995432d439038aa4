"""Why a design is as big as it is: which limits bind, what each costs, and which sources of uncertainty press on it.

The effort is a fixed amount of work, unless that would leave fewer than `quantile_gradients.FEWEST` runs for a figure.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sdc.optimize.decisions import Range
from sdc.optimize.space import Space
from sdc.studies.codesign.analysis import quantile_gradients, sources
from sdc.studies.codesign.analysis.shadow_prices import UnpricedError, Winner, shadow_prices
from sdc.studies.codesign.case_samples import CaseSamples
from sdc.studies.codesign.monte_carlo import RunSample
from sdc.studies.codesign.problem import TOUCHING
from sdc.studies.codesign.values import Estimand
from sdc.studies.limits import Requirement
from sdc.studies.session import Session

#: For each of the prices, the parts and the Sobol indices.
SECONDS = 0.08
#: Where no limit is known to bind, the nearest have their sources ranked, up to this many.
RANKED = 3


def unpriced(reason: str) -> str:
    return f"There are no shadow prices: {reason}."


def optimum(margins: Sequence[float] | None, space: Space, session: Session) -> Winner | None:
    """What is known of a design with these margins. None if no search chose it, or it breaks a limit."""
    if margins is None:
        return None
    ranges = {name: each for name, each in sorted(space.free.items()) if isinstance(each, Range)}
    return Winner(margins, ranges, not session.settings.tighten)


def note_if_no_optimum(found: Winner | None, space: Space, session: Session) -> None:
    """Say why a design that was searched for in this `space` is no optimum with a slope, if it is not."""
    if not (session.searches and space.dimension):
        return
    if found is None:
        reason = "they need an optimum, and the search found no design that keeps every limit"
        session.notes.append(unpriced(reason))
    elif not found.ranges:
        reason = "they are derivatives, and the search had no continuous decision. A sweep shows what a limit costs"
        session.notes.append(unpriced(reason))


def explanation(found: Winner | None, samples: CaseSamples, session: Session) -> dict[str, Any]:
    """The entries `shadow_prices` and `sources` of a result's details."""
    if obstacle := next(filter(None, map(_obstacle, samples.samples)), None):
        if found and found.ranges:
            session.notes.append(unpriced(obstacle))
        return {}
    cases = samples.cases
    if samples.verdicts:
        session.notes.append("The sources of uncertainty are not ranked for a limit that is too rare to count.")
    with session.timed("explanation"):
        prices = _prices(samples, found, session) if found and found.ranges else None
        needs = {i: need for i, need in enumerate(cases.constraints) if need.probability is not None and not need.rare}
        binding = [each["limit"] for each in prices["limits"] if each["limit"] in needs] if prices else []
        chosen = binding or _nearest(samples, needs)
        at_limit = [i for i in binding if found and not found.by_index and found.margins[i] > -TOUCHING]
        ranked = []
        for sample in samples.samples:
            own = {i: needs[i] for i in chosen if needs[i].case == sample.runner.problem.case.name}
            if own and sample.runner.loop.scenario.keys:
                ranked += _ranked(sample, own, at_limit, SECONDS / sample.runner.seconds)
        ranked.sort(key=lambda entry: chosen.index(entry["limit"]))
    return {"shadow_prices": prices, "sources": ranked}


def _nearest(samples: CaseSamples, needs: Mapping[int, Requirement]) -> list[int]:
    """As many of the limits with the least slack as the effort allows."""
    by_name = dict(zip(samples.cases.names, samples.samples, strict=True))
    runner = samples.samples[samples.cases.main].runner
    count = max(len(runner.loop.scenario.keys), 1)
    affordable = int(np.clip(SECONDS / runner.seconds / (quantile_gradients.FEWEST * count), 1, RANKED))
    return sorted(needs, key=lambda position: _slack(by_name[needs[position].case], needs[position]))[:affordable]


def _obstacle(sample: RunSample) -> str | None:
    """Why a sample gives no gradients, if it does not."""
    if not sample.runner.engine.quick:
        return "they take more runs than the do-mpc engine can afford. The compiled engine gives them"
    if (~sample.failed).sum() < quantile_gradients.FEWEST:
        return f"they need {quantile_gradients.FEWEST} fresh runs that do not fail. Raise verification_runs="
    return None


def _prices(samples: CaseSamples, found: Winner, session: Session) -> dict[str, Any] | None:
    try:
        prices = shadow_prices(samples, found, SECONDS)
    except UnpricedError as error:
        session.notes.append(unpriced(str(error)))
        return None
    if not (prices["limits"] or prices["bounds"]):
        session.notes.append(unpriced("no limit and no end of a range binds, so relaxing one would save nothing"))
    return prices


def _slack(sample: RunSample, need: Requirement) -> float:
    """How far a limit's quantile lies inside it, as a share of the way from the steady state, or else of its scale."""
    runner, value = sample.runner, sample.values().ranking(need)
    rest = runner.problem.at_rest(runner.design, runner.candidate.point.steady).ranking(need)
    return -need.margin(value) / (abs(need.margin(rest)) or 1.0)


def _ranked(
    sample: RunSample, needs: Mapping[int, Requirement], at_limit: Sequence[int], runs: float
) -> list[dict[str, Any]]:
    scenario = sample.runner.loop.scenario
    groups = sources.grouped(scenario, runs / len(needs))
    size = quantile_gradients.window_size(runs / (len(groups) * len(needs)))
    windows = {
        need: quantile_gradients.window(
            sample,
            Estimand(need.variable, need.side, need.probability or 0.5),
            size,
            need.limit if i in at_limit else None,
        )
        for i, need in needs.items()
    }
    parts, indices = sources.parts(sample, windows, groups), sources.sobol(sample, list(windows), int(runs))
    entries = []
    for position, need in needs.items():
        rows: list[dict[str, Any]] = [
            {"name": ", ".join(name for _, name in group), "kind": scenario.keys[group[0]]}
            | figures
            | dict(zip(("sobol", "sobol_error"), indices[need].get(group[0], (None, None)), strict=True))
            for group, figures in sorted(parts[need].items())
        ]
        rows.sort(key=lambda row: math.inf if math.isnan(row["part"]) else -row["part"])
        window = windows[need]
        entries.append({"limit": position, "value": window.value, "runs": len(window.numbers), "sources": rows})
    return entries
