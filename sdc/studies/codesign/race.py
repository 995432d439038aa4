"""The race among control structures: all are designed on common runs, and each only as far as it may still win.

1. An alternative with no sound linear loop is out before any run is made.
2. The others are searched by the index. None is dropped on that, since the index can misjudge a design badly.
3. In the first heat, each one's design is refined on the smallest design sample. In the second, the whole space is
   explored. In the third, those whose search was cut short by their share of the budget get a longer one. Further
   heats refine on larger samples, while the budget lasts and a difference is still unclear.
4. The leader is finished and verified as a study of it alone would be. If that fails, the race goes on without it,
   and those that it had put out return.

All heats aim at one share of the runs, so that no alternative pays a larger margin for confidence than another.

After a heat, an alternative is *clearly behind* if it costs more than the leader by three standard errors of their
difference, and by what further search might yet save it. That allowance is a share of what uncertainty adds to its
cost, since a fixed charge or a sensor's price cannot be searched away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from sdc.optimize.restarts import AGREEMENT
from sdc.simulation.engines.work import total
from sdc.studies.codesign.alternative import Alternative
from sdc.studies.codesign.contender import EXPLORING, FIRST_HEATS, REFINING, Contender, runs_in_heat
from sdc.studies.codesign.cost_datum import WORTH_ENLARGING, CostDatum
from sdc.studies.codesign.plan import PASSES, SAMPLE_SHARE, SEARCH_SHARE, checked_budget
from sdc.studies.codesign.preparation import allowed_budget
from sdc.studies.codesign.solve import Solution
from sdc.studies.codesign.standing import Standing, difference
from sdc.studies.codesign.structure import of_structure, under
from sdc.studies.session import Session

#: The standard errors by which a difference is beyond the sample's doubt.
ERRORS = 3.0
#: The allowances for a design that has been refined in one basin only, and for one that has been explored after a
#: search that was cut short. After that, it is the AGREEMENT of two descents.
UNEXPLORED, CUT_SHORT = 0.5, 0.1
#: The first leader's share of the risk of verifying wrongly. The others have equal parts of the rest.
LEADERS_RISK = 0.9
#: The share of a study's budget that is left after exploring: that for samples, and half of that for the surrogate.
AFTER_EXPLORING = SAMPLE_SHARE + (1 - SEARCH_SHARE - SAMPLE_SHARE) / 2

BEHIND = "clearly behind"
SHORT_AND_BEHIND = "clearly behind, and short of a limit"
NARROWLY_BEHIND = "narrowly behind"
INFEASIBLE = "no feasible design was found"
MARGINAL = "too near a limit to be verified"
UNVERIFIED = "could not be verified"


@dataclass(frozen=True)
class Raced:
    """The end of a race, with the reason why each of the others was `dropped`, by its name."""

    contenders: Sequence[Contender]
    winner: Contender
    solution: Solution
    dropped: dict[str, str]


def run(alternatives: Sequence[Alternative], sequential: bool, stated: int | None, session: Session) -> Raced:
    """Race the alternatives, and leave the winner's searches and remarks in the session."""
    contenders = []
    for alternative in alternatives:
        with under(alternative.name):
            contenders.append(Contender(alternative, sequential, stated, session))
    demand = max((each.survey.demand for each in contenders), key=lambda demand: demand.decisions)
    budget = allowed_budget(total(each.survey.work for each in contenders), demand, session)
    session.progress.expect(budget)
    for each in contenders:
        each.alone = checked_budget(session.settings.budget, each.survey.work, each.survey.demand)
        each.session.settings = replace(each.session.settings, budget=budget)  # for any advice on a larger one
    race = Race(contenders, budget)
    winner, solution = race.decide()

    session.searches += winner.session.searches
    session.notes += winner.session.notes
    for contender in contenders:
        for text, code in contender.session.warnings.items():
            session.warn(code, text if contender is winner else of_structure(contender.name, text))
    for name, reason in race.dropped.items():
        if reason == UNVERIFIED:
            session.warn(
                "unverified-structure",
                f"The controller {name!r} was in the lead, but could not be verified. To see which limit it misses, "
                "fix the decision 'controller' at its name. With a larger budget it may win.",
            )
    return Raced(contenders, winner, replace(solution, plan=replace(solution.plan, budget=budget)), race.dropped)


@dataclass
class Race:
    """The `budget` is that of all the contenders. What one leaves unspent goes to those that remain."""

    contenders: Sequence[Contender]
    budget: float
    dropped: dict[str, str] = field(default_factory=dict)

    @property
    def left(self) -> float:
        return max(self.budget - sum(each.spent for each in self.contenders), 0.0)

    def decide(self) -> tuple[Contender, Solution]:
        """The first leader that is verified, or else the first that is feasible, or the very first."""
        starters = self._screen_linear_loops()
        for contender, seconds in _shares(starters, self.budget):
            with under(contender.name):
                contender.search_by_index(seconds)
        # All are compared on the samples that the most expensive of them could afford.
        samples = min((each.plan_for(each.alone).samples for each in starters), key=lambda sizes: sizes[-1])

        tested: list[tuple[Contender, Solution]] = []
        waiting = list(starters)
        while waiting:
            leader = self._run_heats(waiting, samples)
            if tested and not leader.standings[-1].hopeful:
                self.dropped[leader.name] = _shortfall(leader.standings[-1])
                break
            leader.allow(self._for_finishing(leader))
            with under(leader.name):
                solution = leader.finish(risk_share(len(tested), len(starters)))
            if solution.verified.status in ("verified", "solved") or not leader.session.settings.tighten:
                return leader, solution
            tested.append((leader, solution))
            self.dropped[leader.name] = UNVERIFIED
            leader.release()
            leader.spent += self.left / 2  # not what it took, since fresh runs must steer no design that they test
            waiting.remove(leader)
        shown, solution = min(tested, key=lambda each: each[1].verified.status == "infeasible")
        del self.dropped[shown.name]
        return shown, solution

    def _for_finishing(self, leader: Contender) -> float:
        """The leader is planned as a study of it alone that has as much left after exploring as the race has."""
        return max(self.left / AFTER_EXPLORING - leader.designer.sampler.spent, self.left)

    def _screen_linear_loops(self) -> list[Contender]:
        """Those with a sound loop. If none has one, the nearest goes on, so that the result can show what fails."""
        verdicts = {}
        for contender in self.contenders:
            with under(contender.name):
                verdicts[contender] = contender.screen_linear_loop()
        sound = [each for each in self.contenders if verdicts[each].score.feasible]
        starters = sound or [min(self.contenders, key=lambda each: verdicts[each].score.rank)]
        self.dropped |= {each.name: verdicts[each].reason for each in self.contenders if each not in starters}
        return starters

    def _run_heats(self, waiting: Sequence[Contender], samples: tuple[int, ...]) -> Contender:
        """Returns the leader. No contender runs a heat twice."""
        running = list(waiting)
        heat = 0
        while True:
            for contender, seconds in _shares([each for each in running if len(each.standings) == heat], self.left):
                with under(contender.name):
                    contender.run_heat(samples, seconds)
            leader = min(running, key=lambda each: each.standings[heat].score.rank)
            running = [each for each in running if each is leader or self._stays(each, leader, heat)]
            if heat + 1 >= FIRST_HEATS and not self._is_worth_another_heat(running, leader, heat, samples):
                break
            heat += 1
        for contender in running:
            if contender is not leader:
                feasible = contender.standings[heat].score.feasible
                self._drop(contender, NARROWLY_BEHIND if feasible else _shortfall(contender.standings[heat]))
        self.dropped.pop(leader.name, None)
        return leader

    def _stays(self, contender: Contender, leader: Contender, heat: int) -> bool:
        own = contender.standings[heat]
        allowance = _allowance(contender, heat)
        reason = reason_to_drop(own, leader.standings[heat], contender.prepared.datum, allowance)
        if reason is not None:
            self._drop(contender, reason)
        return reason is None

    def _drop(self, contender: Contender, reason: str) -> None:
        self.dropped[contender.name] = reason
        contender.release()

    def _is_worth_another_heat(
        self, running: Sequence[Contender], leader: Contender, heat: int, samples: tuple[int, ...]
    ) -> bool:
        """Whether there is a larger sample, which the budget pays for, and which might change the lead."""
        if runs_in_heat(heat, samples) == samples[-1] or not any(each.prepared.refined for each in running):
            return False
        if (
            PASSES * runs_in_heat(heat + 1, samples) * sum(each.designer.sampler.seconds for each in running)
            > self.left
        ):
            return False
        rivals = [each.standings[heat] for each in running if each is not leader]
        return not all(is_tied(each, leader.standings[heat], leader.prepared.datum) for each in rivals)


def _allowance(contender: Contender, heat: int) -> float:
    if heat == REFINING and contender.prepared.refined:
        return UNEXPLORED
    return CUT_SHORT if heat == EXPLORING and contender.cut_short else AGREEMENT


def reason_to_drop(own: Standing, leader: Standing, datum: CostDatum, allowance: float) -> str | None:
    """Why an alternative can no longer win, if it cannot.

    One that breaks a limit is explored all the same, unless it is clearly behind even so. Where a difference has no
    standard error, the largest allowance stands in for it.
    """
    if own.score.cost is None or (allowance < UNEXPLORED and not own.hopeful):
        return _shortfall(own)
    if not leader.score.feasible:
        return None
    gap = difference(own, leader)
    scale = datum.scale(own.score.cost)
    doubt = UNEXPLORED * scale if gap.error is None else ERRORS * gap.error + allowance * scale
    if gap.amount <= doubt:
        return None
    return BEHIND if own.score.feasible else SHORT_AND_BEHIND


def is_tied(own: Standing, leader: Standing, datum: CostDatum) -> bool:
    """Whether the difference is known so well that no larger sample could show a saving worth having."""
    if not (own.score.feasible and leader.score.feasible):
        return False
    half_width = difference(own, leader).half_width
    return half_width is not None and half_width <= WORTH_ENLARGING * datum.at_stake(leader.score.cost or 0.0)


def risk_share(place: int, starters: int) -> float:
    """That of the leader which is tested after so many others. Over all the starters, the shares add up to 1."""
    if starters == 1:
        return 1.0
    return LEADERS_RISK if place == 0 else (1 - LEADERS_RISK) / (starters - 1)


def _shortfall(standing: Standing) -> str:
    """Why a design that is not feasible is not."""
    if standing.score.failure:
        return f"every design failed: {standing.score.failure}"
    return MARGINAL if standing.hopeful else INFEASIBLE


def _shares(contenders: Sequence[Contender], seconds: float) -> list[tuple[Contender, float]]:
    needs = sum(each.need for each in contenders)
    return [(each, seconds * each.need / needs) for each in contenders]
