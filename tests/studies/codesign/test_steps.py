"""Explore, enlarge and verify on a fake sampler, whose runs and optima have closed forms.

A run keeps its limit if its load is at most size × the capacity of the design's kind. The cost is size + a charge.
"""

from dataclasses import dataclass, field

import numpy as np
import pytest
import scipy.stats as st

import sdc
from sdc.optimize.space import Space
from sdc.optimize.trials import Score
from sdc.studies.codesign import steps
from sdc.studies.codesign.monte_carlo import Count
from sdc.studies.codesign.plan import Plan
from sdc.studies.codesign.refinement import Target, refine
from sdc.studies.codesign.sampler import Optimum
from sdc.studies.limits import Requirement

CAPACITIES = {"plain": 1.0, "better": 1.25}
SIZES = 500, 2000, 8000, 32_000


@dataclass(eq=False)
class FakeSample:
    design: dict
    loads: np.ndarray
    charge: float
    cliff: bool

    def __len__(self):
        return len(self.loads)

    @property
    def capacity(self):
        return self.design["size"] * CAPACITIES[self.design["kind"]]

    @property
    def kept(self):
        return (self.loads <= self.capacity)[None]

    @property
    def failed(self):
        return ~self.kept[0] & self.cliff

    @property
    def counts(self):
        return [Count(0.95, int(self.kept.sum()), len(self))]

    @property
    def verdicts(self):
        return {}

    @property
    def sizes(self):
        return np.array([len(self)])

    def shares(self, runs=None):
        return self.kept[:, :runs].mean(axis=1)

    def score(self, shares=(0.95,)):
        margin = float(np.quantile(self.loads, shares[0])) - self.capacity
        margin = np.sign(margin) if self.cliff else margin
        return Score(self.charge + self.design["size"], max(margin, 0.0), None, [margin])

    def priced(self):
        return []

    def cost_error(self):
        return 0.0


@dataclass
class FakeSampler:
    """Its surrogate takes only the share `slope` of each step that is needed, and none at a `cliff`."""

    spread: float = 1.0
    seed: int = 0
    slope: float = 1.0
    cliff: bool = False
    charge: float = 0.0
    optimism: float = 0.0
    screenings: list = field(default_factory=list)
    spent = 0.0
    is_short_of_candidates = False
    seconds = 1e-3
    verification_runs = None
    requirements = (Requirement("load", "upper", 0.0, 0.95),)
    space = Space({"size": sdc.Range(0, 100), "kind": sdc.Choice(list(CAPACITIES))})
    plan = Plan(10.0, 100, 100, 25, SIZES, 20_000)

    def loads(self, stream, runs):
        return np.random.default_rng([self.seed, stream]).normal(10, self.spread, runs)

    def cost_scale(self, cost):
        return cost - self.charge

    cost_at_stake = cost_scale

    def fitted_share(self, sample):
        return 500 / len(sample)

    def screen(self, design, runs):
        self.screenings.append(FakeSample(design, self.loads(0, runs) - self.optimism, self.charge, self.cliff))
        return self.screenings[-1]

    def test(self, design, attempt, looks, decided):
        loads = self.loads(attempt + 1, looks[-1])
        samples = (FakeSample(design, loads[:runs], self.charge, self.cliff) for runs in looks)
        return next((each for each in samples if decided(each)), FakeSample(design, loads, self.charge, self.cliff))

    def optimum(self, centre, shares, kind):
        size = float(np.quantile(centre.loads, shares[0])) / CAPACITIES[kind] * (1 + 1e-9)
        return Optimum({"size": size, "kind": kind}, Score(self.charge + size, 0.0, None, [0.0]))

    def descend(self, centre, shares, radius):
        if self.cliff:
            return Optimum(centre.design, centre.score(shares))
        right = self.optimum(centre, shares, centre.design["kind"]).design["size"]
        size = centre.design["size"] + self.slope * (right - centre.design["size"])
        return Optimum(centre.design | {"size": size}, Score(self.charge + size, 0.0, None, [0.0]))

    def take_for_optimal(self, sample, shares):
        pass

    def step_options(self, centre, shares):
        return [self.descend(centre, shares, 1.0)]

    def search_everywhere(self, centre, shares):
        return [self.optimum(centre, shares, kind) for kind in ("better", "plain")]


def explored(sampler):
    return steps.explore(sampler, sampler.screen({"size": 60.0, "kind": "plain"}, SIZES[0]))


def designed(sampler):
    return steps.verify(sampler, steps.enlarge(sampler, explored(sampler)))


def true_share(attempt, spread=1.0):
    return st.norm(10, spread).cdf(attempt.screening.capacity)


def test_exploring_leaves_the_basin_that_the_index_chose():
    leaders = explored(FakeSampler())
    assert [each.design["kind"] for each in leaders] == ["better"]
    assert leaders[0].shares()[0] == pytest.approx(0.953, abs=0.006)


@pytest.mark.parametrize("slope", [0.7, 1.0, 1.3])
def test_refining_repeats_until_the_surrogate_was_right(slope):
    sampler = FakeSampler(slope=slope)
    end = refine(sampler, sampler.screen({"size": 12.0, "kind": "plain"}, 8000), Target([0.95], 8000))
    assert end.shares()[0] == pytest.approx(0.95, abs=0.5 * (0.95 * 0.05 / 8000) ** 0.5 + 2e-4)
    assert (len(sampler.screenings) == 2) == (slope == 1)


def test_a_cliff_is_bracketed():
    sampler = FakeSampler(cliff=True)
    sampler.screen({"size": 10.5, "kind": "plain"}, 500)
    end = refine(sampler, sampler.screen({"size": 13.0, "kind": "plain"}, 8000), Target([0.95], 8000))
    assert end.shares()[0] == pytest.approx(0.95, abs=0.0015)


@pytest.mark.parametrize("charge", [0, 1e4])
@pytest.mark.parametrize(("spread", "size"), [(0.05, 2000), (0.5, 8000), (5.0, 32_000)])
def test_the_sample_grows_while_the_margin_is_costly(spread, size, charge):
    sampler = FakeSampler(spread, charge=charge)
    assert len(steps.enlarge(sampler, explored(sampler))) == size


def test_a_design_sample_that_flatters_is_put_right_by_the_fresh_runs():
    attempts = designed(FakeSampler(5.0, optimism=0.25))
    assert len(attempts) > 1 and true_share(attempts[0], 5.0) < 0.95 < true_share(attempts[-1], 5.0)


@pytest.mark.slow
def test_what_was_paid_for_confidence_is_near_the_truth_and_no_verified_design_falls_short():
    ratios = []
    for seed in range(20):
        sampler = FakeSampler(5.0, seed)
        last = designed(sampler)[-1]
        assert last.test.bound(0.95, int(last.fresh.kept.sum()), len(last.fresh)) >= 0.95 <= true_share(last, 5.0)
        truth = last.screening.design["size"] - st.norm(10, 5.0).ppf(0.95) / 1.25
        ratios.append(steps.paid_for_confidence(sampler, last) / truth)
    assert sum(0.5 < ratio < 2 for ratio in ratios) >= 18
    assert 1 < np.median(ratios) < 1.3  # a test stops on a good streak, which flatters the design a little
