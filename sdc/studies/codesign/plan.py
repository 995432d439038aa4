"""The plan: how a budget of processor seconds is spent, from the work of a run and the probabilities that are asked.

It is a formula and not a clock, so a seed repeats on any machine and with any number of workers. Nothing in it enters
the confidence of a verification.
"""

import math
from dataclasses import dataclass, replace

from sdc.errors import InputError
from sdc.optimize.restarts import BASINS
from sdc.optimize.trials import descent_length
from sdc.simulation.engines.work import Work
from sdc.simulation.workspace import BLOCK
from sdc.studies.verification import MOST_RUNS

#: The default budget, unless the study's usual effort takes more.
DEFAULT_BUDGET = 25.0
#: The least share of that effort which will do. Its design sample has ten runs beyond each quantile.
LEAST_EFFORT = 0.1
#: The shares of the budget for the search by the index, and for the large samples. The surrogate has the rest.
SEARCH_SHARE, SAMPLE_SHARE = 0.2, 0.4
#: The runs beyond each quantile in the first design sample.
TAIL_RUNS = 25
#: Each design sample is so many times the last.
GROWTH = 4
#: All design samples and the verification together take about so many times the runs of the largest.
PASSES = 5
#: The ends of the surrogate's rank k. A candidate takes 2 k runs for each quantile, or at least 2 k for the index.
RANKS = 8, 100
#: The fresh runs of a single test, where the budget allows them and no limit needs more. A tenth serve for costs alone.
SINGLE_TEST_RUNS = 20_000
#: The replicates of a rare limit in the first design sample, in the largest that will do, and in the usual largest.
FIRST_REPLICATES, LEAST_REPLICATES, USUAL_REPLICATES = 2, 4, 32
#: The fewest counted runs that a design sample has for each replicate, which add a fifth to its work at most.
RUNS_PER_REPLICATE = 2048


@dataclass(frozen=True)
class Demand:
    """What a study asks.

    tails: the tail probability of each quantile that is limited or priced, and counted.
    limited: whether any limit has a probability that is counted.
    rare_runs: those of one replicate of each rare limit.
    runs, candidates: the most that the search by the index may take. Those that the user has chosen are provided for.
    """

    tails: tuple[float, ...]
    limited: bool
    decisions: int
    runs: int
    candidates: int
    verification_runs: int | None = None
    chosen_runs: bool = False
    chosen_candidates: bool = False
    rare_runs: int = 0

    @property
    def tail(self) -> float:
        return min(self.tails, default=0.5)

    @property
    def runs_per_replicate(self) -> int:
        """A design sample pools one replicate of each rare limit for so many of its runs, so that both grow alike."""
        if not self.rare_runs:
            return 0
        needed = min(TAIL_RUNS / self.tail / FIRST_REPLICATES, MOST_RUNS / USUAL_REPLICATES)
        return max(_on_ladder(needed), RUNS_PER_REPLICATE)

    @property
    def load(self) -> float:
        """The runs that are simulated for each run of a design sample."""
        return 1 + self.rare_runs / self.runs_per_replicate if self.rare_runs else 1.0

    @property
    def usual_candidates(self) -> int:
        """Those of a search that descends from each basin once."""
        return (
            self.candidates if self.chosen_candidates else min(BASINS * descent_length(self.decisions), self.candidates)
        )

    @property
    def default_candidates(self) -> int:
        """Those that the default budget provides for, however expensive they are: enough for two descents to agree."""
        return self.candidates if self.chosen_candidates else min(2 * descent_length(self.decisions), self.candidates)

    @property
    def fewest_runs(self) -> int:
        """For each candidate of that search."""
        return self.runs if self.chosen_runs else min(2 * RANKS[0], self.runs)


@dataclass(frozen=True)
class Plan:
    """`samples` are the sizes of the design sample, from the one that is explored to the largest that is affordable."""

    budget: float
    search_runs: int
    search_candidates: int
    rank: int
    samples: tuple[int, ...]
    single_test_runs: int
    runs_per_replicate: int = 0

    def replicates(self, runs: int) -> int:
        """Those that a design sample of this size pools for each rare limit."""
        return max(round(runs / self.runs_per_replicate), 1) if self.runs_per_replicate else 0

    @property
    def candidate_seconds(self) -> float:
        """For all candidates, by the index and on the surrogate."""
        return (1 - SAMPLE_SHARE) * self.budget


def checked_budget(budget: float | None, work: Work, demand: Demand) -> float:
    """The user's budget if it is large enough, or else the default."""
    if budget is None:
        return max(DEFAULT_BUDGET, _rounded_up(_seconds(demand.default_candidates, _size(1.0, demand), work, demand)))
    if budget < least_budget(work, demand):
        fault = "is not positive" if budget <= 0 else "is too small to find a design and verify it"
        beyond = f" for a probability of {100 * (1 - demand.tail):.8g} %" if demand.tails and budget > 0 else ""
        beyond = " by subset simulation" if demand.rare_runs and budget > 0 else beyond
        raise InputError(
            f"A budget of {budget:g} processor seconds {fault}{beyond}. The least that will do is "
            f"{stated_least_budget(work, demand):g}. Give that or more, or leave the budget out."
        )
    return min(budget, 1e12)  # more than any study can spend


def least_budget(work: Work, demand: Demand) -> float:
    candidates = LEAST_EFFORT * replace(demand, chosen_candidates=False).usual_candidates
    return _seconds(candidates, _size(LEAST_EFFORT, demand), work, demand)


def stated_least_budget(work: Work, demand: Demand) -> float:
    """The least budget as a round number, for messages."""
    return _rounded_up(least_budget(work, demand))


def usual_sampling(work: Work, demand: Demand) -> float:
    """The budget that pays for the usual samples."""
    return _seconds(0, _size(1.0, demand), work, demand)


def cuts_search(budget: float, work: Work, demand: Demand) -> bool:
    """Whether a budget does not pay for a usual search, which may then end short of the optimum."""
    return SEARCH_SHARE * budget < demand.default_candidates * work.of_candidate(demand.fewest_runs)


def plan(budget: float, work: Work, demand: Demand, refined: bool = True) -> Plan:
    """Size everything. A design that is not to be `refined` gives the surrogate's share to the search by the index."""
    searching = (SEARCH_SHARE if refined else 1 - SAMPLE_SHARE) * budget
    search_runs = min(max(_affordable_runs(searching, work, demand), demand.fewest_runs), demand.runs)
    candidates = min(max(int(searching / work.of_candidate(search_runs)), 1), demand.candidates)
    if refined:  # the index then only has to find the basins, so its runs need take no longer than building a loop
        search_runs = min(search_runs, max(int((work.building + work.starting) / work.run), demand.fewest_runs))
    critical = _affordable_runs((1 - SEARCH_SHARE - SAMPLE_SHARE) * budget / 2, work, demand)  # half is for refining
    groups = 1 + sum(tail < 0.5 for tail in demand.tails)  # medians and means share the first runs
    groups += bool(demand.rare_runs)
    rank = min(max(critical // (2 * groups), RANKS[0]), RANKS[1])
    runs = SAMPLE_SHARE * budget / work.of_sample(1)
    samples = _samples(runs / demand.load, rank, demand)
    return Plan(
        budget, search_runs, candidates, rank, samples, _single_test_runs(runs, demand), demand.runs_per_replicate
    )


def _seconds(candidates: float, size: float, work: Work, demand: Demand) -> float:
    """The budget for a search of so many candidates on the fewest runs, and for a design sample of this size."""
    search = candidates * work.of_candidate(demand.fewest_runs)
    return max(search / SEARCH_SHARE, demand.load * work.of_sample(round(PASSES * size)) / SAMPLE_SHARE)


def _size(effort: float, demand: Demand) -> float:
    """The largest design sample, for a share of the usual effort."""
    counted = demand.verification_runs or min(effort * GROWTH * TAIL_RUNS / demand.tail, MOST_RUNS)
    return max(counted, max(effort * USUAL_REPLICATES, LEAST_REPLICATES) * demand.runs_per_replicate)


def _affordable_runs(seconds: float, work: Work, demand: Demand) -> int:
    """For each candidate of a usual search. Runs that add a quarter to what any candidate takes are always worth it."""
    fixed = work.building + work.starting
    spare = max(seconds / demand.usual_candidates - fixed, fixed / 4)
    return int(spare / (work.run + work.starting / BLOCK))


def _samples(runs: float, rank: int, demand: Demand) -> tuple[int, ...]:
    """The sizes of the design sample, if so many `runs` are affordable in all."""
    stated = demand.verification_runs
    smallest = max(TAIL_RUNS / demand.tail, FIRST_REPLICATES * demand.runs_per_replicate)
    if stated and not demand.rare_runs:  # their scatter then sets the margin, which a far larger sample hardly lowers
        affordable = _on_ladder(min(max((runs - stated) / (PASSES - 1), 1.0), MOST_RUNS))
        largest = max(min(affordable, GROWTH * stated), stated)
    else:
        largest = _on_ladder(min(max(runs / PASSES, _size(LEAST_EFFORT, demand)), MOST_RUNS))
    first = min(max(smallest, min(rank / demand.tail, largest / GROWTH**2)), largest)
    sizes = [largest]
    while sizes[-1] >= 2 * GROWTH * first:
        sizes.append(sizes[-1] // GROWTH)
    if largest >= 2 * first:
        sizes.append(_on_ladder(math.sqrt(2) * first))
    return tuple(BLOCK * math.ceil(size / BLOCK) if size > BLOCK else size for size in reversed(sizes))


def _single_test_runs(runs: float, demand: Demand) -> int:
    """The fresh runs that judge a design which was not sized for the test: 50 beyond each quantile, or more."""
    usual = SINGLE_TEST_RUNS if demand.limited else SINGLE_TEST_RUNS // 10
    affordable = min(usual, int(runs) // BLOCK * BLOCK)
    return demand.verification_runs or min(max(affordable, math.ceil(round(2 * TAIL_RUNS / demand.tail, 3))), MOST_RUNS)


def _on_ladder(size: float) -> int:
    """The nearest power of √2 below, so that a slightly different work gives the very same sample."""
    return max(int(2 ** (math.floor(2 * math.log2(size)) / 2)), 4)


def _rounded_up(seconds: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return float(f"{math.ceil(seconds / unit) * unit:.2g}")
