"""How far an estimate would move without each episode (Gottesman et al., 2020).

An influence is a slope, and leaving an episode out is a whole step along it. The two part where an
episode has much of the weight, since it then pulls the estimate toward itself. Each kind of
estimator corrects for that in its own way. Axes: N episodes, T steps, n episodes of a block.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ope.api.estimating import point_values
from ope.errors import InputError
from ope.estimators import catalog
from ope.estimators.evidence import WeightEvidence
from ope.estimators.forms import FORMS
from ope.estimators.importance import ImportanceSampling
from ope.estimators.leave_out import largest_shares, shifts_without_each
from ope.estimators.leave_out_light import EVEN_ESS
from ope.estimators.problem import Problem
from ope.estimators.protocol import Assumption, PointEstimate
from ope.learners.evidence import FitEvidence
from ope.logs.episodes import Episodes
from ope.spaces import Array

MAX_ROWS = 10_000
EXACT, FIRST_ORDER, ROUGH = "exact", "first order", "rough"

# A doubly robust estimate is made again without each of a few episodes that have this share of it.
_HEAVY_SHARE, _MAX_HEAVY = 0.1, 3
# A reward is an outlier if it lies this many times their range beyond all other episodes' rewards.
_OUTLIER_RANGES = 5
_MIN_EPISODES_FOR_OUTLIERS = 20
_PROBE_ROWS = 1000


class _Shifts(NamedTuple):
    values: Array  # (N,) the estimate without each episode, less the estimate
    basis: str


@np.errstate(all="ignore")
def influential_episodes(problem: Problem, name: str, point: PointEstimate) -> pd.DataFrame:
    """The table that `Result.influential` describes, for the estimator of this name."""
    log = problem.episodes
    shifts, basis = _shifts(problem, name, point)
    outliers = list(_outliers(log))
    refitted = []
    if basis != EXACT and _is_quick_to_fit(problem, name):
        for episode in dict.fromkeys([*outliers, *_heavy_episodes(problem, name, point)]):
            value = _value_without(problem, name, episode)
            if value is not None:
                shifts[episode] = value - point.value
                refitted.append(episode)

    sizes = np.abs(shifts)
    sizes[np.isnan(sizes)] = -1
    sizes[outliers] = np.inf
    top = _largest(sizes, MAX_ROWS)
    columns = {
        "episode": top if log.ids is None else log.ids[top],
        "shift": shifts[top],
        "value_without": point.value + shifts[top],
        "logged_return": problem.logged_returns[top],
        "outlier": np.isin(top, outliers),
        "basis": np.array([basis, EXACT], object)[np.isin(top, refitted).astype(int)],
    }
    if log.subjects is not None:
        columns["subject"] = log.subjects[top]
    return pd.DataFrame(columns)


def _shifts(problem: Problem, name: str, point: PointEstimate) -> _Shifts:
    sampling = problem.sampling
    if len(problem.episodes) == 1:
        return _Shifts(np.full(1, np.nan), EXACT)
    # For a mean, this turns an influence into the exact shift.
    scale: Array | float
    if sampling.weights is None:
        scale = sampling.n_episodes / (1 - sampling.n_episodes)
    else:
        scale = 1 / (sampling.relative_weights / sampling.n_episodes - 1)
    influence = np.asarray(point.influence if point.by_episode is None else point.by_episode)

    estimator = catalog.ESTIMATORS.get(name)
    if isinstance(estimator, ImportanceSampling):
        form = FORMS[estimator.form]
        if estimator.form in ("IS", "PDIS"):
            return _Shifts(scale * influence, EXACT)
        if not form.pooled and _ess(point) < EVEN_ESS:
            [weights] = [one for one in point.evidence if isinstance(one, WeightEvidence)]
            return _Shifts(shifts_without_each(problem, estimator, weights), EXACT)
        return _Shifts(scale * influence, FIRST_ORDER)

    fits = [one for one in point.evidence if isinstance(one, FitEvidence)]
    is_weighted = any(isinstance(one, WeightEvidence) for one in point.evidence)
    is_fitted = Assumption.MARKOV_STATE in point.assumes and bool(point.evidence)
    if is_fitted and not is_weighted and (not fits or _uses_regressor(problem, name)):
        # Such a fit cannot say what it took from each episode. The return stands in.
        return _Shifts(scale * sampling.influence(problem.logged_returns), ROUGH)
    if fits:
        return _Shifts(-influence - fits[0].self_pull, FIRST_ORDER)
    return _Shifts(scale * influence, FIRST_ORDER)


def _ess(point: PointEstimate) -> float:
    sizes = [one.ess for one in point.evidence if isinstance(one, WeightEvidence)]
    return min(sizes, default=np.inf)


def _uses_regressor(problem: Problem, name: str) -> bool:
    return problem.regressor is not None and name.endswith(("DM", "DR"))


def _is_quick_to_fit(problem: Problem, name: str) -> bool:
    """Networks and users' own code may take minutes, and are not run again unasked."""
    if name not in catalog.NAMES or _uses_regressor(problem, name):
        return False
    is_chosen = catalog.is_chosen_from_the_log(name, problem)
    return not (is_chosen and catalog.learner_of(problem) == "networks")


def _heavy_episodes(problem: Problem, name: str, point: PointEstimate) -> list[int]:
    """Those that carry much of the weight of `WDR`, which has no formula for leaving one out."""
    if not name.endswith("WDR") or not _ess(point) < _HEAVY_SHARE**-2:
        return []
    weighted = ImportanceSampling("Dec" if name.startswith("Dec") else "standard", "PDWIS")
    shares = largest_shares(problem, weighted)
    return [int(n) for n in _largest(shares, _MAX_HEAVY) if shares[n] > _HEAVY_SHARE]


def _value_without(problem: Problem, name: str, episode: int) -> float | None:
    """None if the rest of the log is not enough for this estimator."""
    rest = problem.episodes.take(np.delete(np.arange(len(problem.episodes)), episode))
    try:
        return float(point_values(replace(problem, episodes=rest), [name], [problem.gamma])[0, 0])
    except InputError:
        return None


def _outliers(log: Episodes) -> Iterator[int]:
    """The episodes, two at most, with a reward far above or far below all those of the others.

    A fit may give such a reward a cell of its own, and the recommendation favors an estimator that
    happens to give it little weight. Either way, no influence would show it.
    """
    if len(log) < _MIN_EPISODES_FOR_OUTLIERS:
        return
    rewards = log.rewards
    found = set()
    for row in (int(rewards.argmax()), int(rewards.argmin())):
        episode = int(np.searchsorted(log.starts, row, side="right")) - 1
        start = log.starts[episode]
        before, after = rewards[:start], rewards[start + log.lengths[episode] :]
        # A few rows rule out nearly every log.
        if not _stands_out(rewards[row], before[:_PROBE_ROWS], after[:_PROBE_ROWS]):
            continue
        if episode not in found and _stands_out(rewards[row], before, after):
            found.add(episode)
            yield episode


def _stands_out(reward: float, *others: Array) -> bool:
    low = min(part.min(initial=np.inf) for part in others)
    high = max(part.max(initial=-np.inf) for part in others)
    return bool(max(reward - high, low - reward) > _OUTLIER_RANGES * (high - low))


def _largest(sizes: Array, count: int) -> Array:
    """The positions of the `count` largest, in descending order."""
    positions = np.arange(len(sizes))
    if len(sizes) > count:
        positions = np.sort(np.argpartition(sizes, -count)[-count:])
    return np.asarray(positions[np.argsort(-sizes[positions], kind="stable")])
