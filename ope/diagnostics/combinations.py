"""Rewards that may need many of the target's favored choices at once.

An estimate that assumes a structure or a Markov state carries the effects of single choices over
to combinations that the log lacks. Three things vouch for that: a reward that the log itself
splits among the factors, a declared structure, and a state that records earlier choices. Without
them, the log must show the combinations. With or without, those that it shows must earn as the
others do.

Axes: S rows of a sample of the log, N its episodes, R either of those.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.favor import Favor, Tier
from ope.estimators.evidence import Decomposition, WindowEvidence
from ope.estimators.problem import Problem
from ope.estimators.protocol import Assumption, PointEstimate
from ope.logs.arrays import Group
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.rewards import remainder_of, unowned
from ope.logs.sampling import sampling_of
from ope.spaces import Array
from ope.structure.additive import (
    additive_residuals,
    have_own_states,
    marginalized,
    state_has_memory,
)
from ope.structure.edges import REMAINDER
from ope.structure.encoded import Sample, sample
from ope.structure.variables import Key

# The sample shrinks as the factors multiply, within these bounds.
_MAX_CHOICES, _MIN_SAMPLE, _MAX_SAMPLE = 1 << 24, 20_000, 1_000_000
# So few joint actions, if all are logged, are left to the search for parents.
_FEW_JOINT_ACTIONS = 64
# Over an episode, the factors and the steps are each summed into at most so many choices.
_MAX_SPANS = 12
# Steps that are discounted below this are too late to matter.
_FADED = 0.1

_ACROSS_FACTORS = (
    "Log a policy closer to the target. If the factors' rewards add up, log each as "
    "'reward_<factor>' or declare the structure."
)
_ACROSS_STEPS = (
    "Log a policy closer to the target, or a state that records the earlier choices. If those do "
    "not matter, declare the structure."
)


@dataclass(frozen=True, eq=False)
class _Combinations:
    """The choices that one reward may depend on, in each of R steps or episodes."""

    favor: Favor
    unit: str  # such as "steps" or "episodes"
    remedy: str
    is_vouched_for: bool
    spread: float  # the reward's standard deviation
    worth: float  # what the value gains if each of the R pays 1 more
    find_residuals: Callable[[], Array]

    @cached_property
    def unseen(self) -> float:
        return self.favor.unseen

    @cached_property
    def tiers(self) -> list[Tier]:
        return list(self.favor.thin_tiers())

    @cached_property
    def residuals(self) -> Array:
        """(R,) what is left of the rewards by the sum of the single choices' effects."""
        return self.find_residuals()

    @cached_property
    def surprise(self) -> Concern | None:
        """Against favored combinations that earn more or less than their choices add up to."""
        for tier in self.tiers:
            gap = float(self.residuals[tier.rows].mean())
            is_real = abs(gap) > thresholds.COARSE_ROUNDING * self.spread
            if is_real and _stands_out(self.residuals, tier.rows, len(self.tiers)):
                return Concern(
                    Level.CAUTION,
                    f"The logged {self.unit} that the target favors most earn {abs(gap):.3g} "
                    f"{'more' if gap > 0 else 'less'} than their choices add up to. Such "
                    f"{self.unit} are {tier.mass:.0%} of the target's, and the log has only "
                    f"{len(tier.rows)}. Log a policy closer to the target.",
                    bias=self.doubt,
                )
        return None

    @cached_property
    def doubt(self) -> float:
        """How far the value would move, if a tier earned as much more as its rows allow."""
        moves = [0.0]
        for tier in self.tiers:
            noise = self.residuals.std() / math.sqrt(len(tier.rows))
            moves.append(tier.mass * (abs(self.residuals[tier.rows].mean()) + noise))
        return float(self.worth * max(moves))

    def concerns(self, stderr: float) -> Iterator[Concern]:
        if self.surprise:
            yield self.surprise
        if self.is_vouched_for:
            return
        at_stake = self.unseen * thresholds.UNSEEN_BONUS * self.spread * self.worth
        least = max(thresholds.MIN_FAVORED_MASS, thresholds.THIN_TIMES / len(self.favor.logged))
        if self.unseen > least and at_stake > stderr:
            yield Concern(
                Level.CAUTION,
                f"About {self.unseen:.0%} of the target's {self.unit} combine more of its favored "
                f"choices than the log shows twice in {len(self.favor.logged):,}. A reward that "
                f"needs them all at once would go unseen. {self.remedy}",
            )
        elif not self.surprise and any(t.mass > thresholds.THIN_MASS for t in self.tiers):
            yield Concern(
                Level.OK,
                f"Few logged {self.unit} combine the choices that the target favors, so estimates "
                f"that add up those choices' effects have wider intervals. {self.remedy}",
                bias=self.doubt,
            )


def combination_concerns(point: PointEstimate, problem: Problem) -> Iterator[Concern]:
    is_markov = Assumption.MARKOV_STATE in point.assumes
    splits = Assumption.STRUCTURE in point.assumes
    is_discrete = set(problem.episodes.kinds) == {"discrete"}
    # Models of continuous actions have their own checks of what the log surrounds.
    if not (splits or (is_markov and is_discrete)) or not _has_choices(problem):
        return
    # These give a remainder the weights of all the choices, and those are checked themselves.
    if Decomposition("Graph") in point.evidence and unowned(problem.episodes) is not None:
        return
    stderr = math.sqrt(point.moments.variance + point.extra_variance)
    for combinations in _across_factors(problem):
        yield from combinations.concerns(stderr)
    if is_markov and any(isinstance(e, WindowEvidence) and e.has_lags for e in point.evidence):
        return  # its own state records the earlier steps, though the logged one does not
    if is_markov or problem.episodes.sub_rewards is None:
        across_steps = _across_steps(problem, is_markov)
        if across_steps:
            yield from across_steps.concerns(stderr)


def _has_choices(problem: Problem) -> bool:
    """Whether there are several to combine, and the target's probabilities of them."""
    log = problem.episodes
    has_several = len(log.factors) > 1 or problem.horizon > 1
    can_compare = problem.has_ratios or set(log.kinds) == {"discrete"}
    return has_several and can_compare and problem.target_log_probs is not None


@cached
def _across_factors(problem: Problem) -> list[_Combinations]:
    """The whole action; and of what a structure declares, the largest set of joint causes."""
    log = _sample(problem).log
    every_factor = tuple(range(len(log.factors)))
    causes = _joint_causes(problem)
    counts = sampling_of(log).row_weights(log.row_episodes)

    found = []
    for group in dict.fromkeys([causes, every_factor]):
        if len(group) > 1 and not _are_few_and_all_logged(log, group):
            favor = Favor.of(_log_ratios(problem, group), counts)
            found.append(_of_steps(problem, favor, "steps", is_vouched_for=group != causes))

    # Choices that are mild at each step may still lead all the factors into favored states.
    is_known = any(one.unseen > thresholds.THIN_MASS and not one.is_vouched_for for one in found)
    can_follow = problem.horizon > 1 and problem.has_ratios and problem.ratios.has_marginals
    if len(causes) > 1 and can_follow and not is_known and have_own_states(log):
        columns = zip(causes, _log_ratios(problem, causes), strict=True)
        with_states = (marginalized(log, d, log_ratios) for d, log_ratios in columns)
        late_rows = np.flatnonzero(log.row_steps == int(np.median(log.lengths)) - 1)
        favor = Favor.of(with_states, counts, among=late_rows)
        # These ratios are estimates, so it takes more of them.
        if favor.unseen > thresholds.THIN_MASS:
            found.append(_of_steps(problem, favor, "later steps", is_vouched_for=False))
    return found


def _of_steps(problem: Problem, favor: Favor, unit: str, is_vouched_for: bool) -> _Combinations:
    log = _sample(problem).log
    return _Combinations(
        favor,
        unit,
        _ACROSS_FACTORS,
        is_vouched_for,
        spread=float(log.rewards.std()),
        worth=float(problem.discounts[log.row_steps].sum() / len(log)),
        find_residuals=_residual_finder(problem),
    )


def _joint_causes(problem: Problem) -> Group:
    """The most factors that may act together on a reward or a transition, for all that is known."""
    log = problem.episodes
    causes: dict[Key, set[int]] = {}
    for child, parent in sorted(problem.structure or ()):
        if parent.role == "action":
            causes.setdefault(child, set()).add(parent.factor)
    if log.sub_rewards is None:
        is_unexplained = problem.structure is None
    else:
        is_unexplained = REMAINDER not in causes and remainder_of(log, problem.groups) is not None
    if is_unexplained:
        return tuple(range(len(log.factors)))
    groups = [tuple(sorted(factors)) for factors in causes.values()]
    return max(groups, key=len, default=())


@cached
def _across_steps(problem: Problem, is_markov: bool) -> _Combinations | None:
    """An episode's choices, where nothing says that its earlier ones have ceased to matter."""
    log = _sample(problem).log
    n_steps = min(int(np.sum(problem.discounts >= _FADED)), int(log.lengths.max()))
    if n_steps < 2 or problem.structure is not None:
        return None
    # Without abstractions, no check has followed a factor's choices through the state.
    if (is_markov or log.abstractions is not None) and state_has_memory(log):
        return None
    by_row = _residual_finder(problem)
    discounts = problem.discounts[log.row_steps]
    return _Combinations(
        Favor.of(_spans(problem, n_steps), sampling_of(log).relative_weights),
        unit="episodes",
        remedy=_ACROSS_STEPS,
        is_vouched_for=False,
        spread=float(np.add.reduceat(discounts * log.rewards, log.starts).std()),
        worth=1.0,
        find_residuals=lambda: np.add.reduceat(discounts * by_row(), log.starts),
    )


def _spans(problem: Problem, n_steps: int) -> Iterator[Array]:
    """(N,) log-ratios of a few factors over a few of the first steps. Together they cover all."""
    log = _sample(problem).log
    columns = list(_log_ratios(problem, tuple(range(len(log.factors)))))
    if log.sub_rewards is not None:  # each reward has one factor's choices: take the most uneven
        columns = [max(columns, key=lambda column: np.exp(2 * column).mean())]
    rows = np.flatnonzero(log.row_steps < n_steps)
    n_spans = min(n_steps, _MAX_SPANS)
    cells = log.row_steps[rows] * n_spans // n_steps * len(log) + log.row_episodes[rows]
    for first in range(min(len(columns), _MAX_SPANS)):
        summed = sum(column[rows] for column in columns[first::_MAX_SPANS])
        yield from np.bincount(cells, summed, n_spans * len(log)).reshape(n_spans, -1)


def _log_ratios(problem: Problem, group: Group) -> Iterator[Array]:
    """(S,) for each factor. Its actions' frequencies stand in for probabilities not logged."""
    log, rows = _sample(problem)
    target, behavior = problem.target_log_probs, log.behavior
    assert target is not None
    has_marginals = behavior is not None and behavior.factors is not None
    if target.factors is None or (not has_marginals and log.kinds[0] != "discrete"):
        logged = sum(_log_frequencies(log, d) for d in group)
        yield target.total()[rows] - (logged if behavior is None else behavior.total())
        return
    for d in group:
        if behavior is not None and behavior.factors is not None:
            yield target.factors[rows, d] - behavior.factors[:, d]
        else:
            yield target.factors[rows, d] - _log_frequencies(log, d)


def _log_frequencies(log: Episodes, d: int) -> Array:
    """(S,) of each row's sub-action, over the whole log."""
    _, taken, counts = np.unique(log.actions[:, d], return_inverse=True, return_counts=True)
    return np.asarray(np.log(counts / log.n_steps)[taken])


def _are_few_and_all_logged(log: Episodes, group: Group) -> bool:
    """Whether the group has few joint actions, and the log has each of them twice."""
    if log.kinds[0] != "discrete":
        return False
    codes, n_joint = np.zeros(log.n_steps, np.intp), 1
    for d in group:
        actions = log.actions[:, d]
        least = int(actions.min())
        size = int(actions.max()) - least + 1
        n_joint *= size
        if n_joint > _FEW_JOINT_ACTIONS:
            return False
        codes *= size
        codes += actions
        codes -= least
    return bool(np.bincount(codes, minlength=n_joint).min() >= 2)


def _residual_finder(problem: Problem) -> Callable[[], Array]:
    """It does not hold the problem, whose cache holds it."""
    log = _sample(problem).log
    edges = None if log.sub_rewards is None else problem.graph.environment_edges
    return lambda: additive_residuals(log, edges)


def _stands_out(residuals: Array, rows: Array, n_tests: int) -> bool:
    """Both by value and by rank, so that neither heavy tails nor skew pass for a finding."""
    ordered, chosen = np.sort(residuals), residuals[rows]
    ranks = (ordered.searchsorted(chosen, "left") + ordered.searchsorted(chosen, "right")) / 2
    by_rank = ndtri(ranks / len(residuals)).mean()
    by_value = (chosen.mean() - residuals.mean()) / residuals.std()
    chance = -ndtri(thresholds.P_FAVORED_SURPRISE / (2 * n_tests)) / math.sqrt(len(rows))
    return bool(min(abs(by_rank), abs(by_value)) > chance)


def _sample(problem: Problem) -> Sample:
    log = problem.episodes
    return sample(log, min(max(_MAX_CHOICES // len(log.factors), _MIN_SAMPLE), _MAX_SAMPLE))
