"""The value and the gain in each subgroup, each from its own episodes alone.

Axes: N episodes, S logged rows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ope.api.decisions.columns import Subgroups
from ope.api.decisions.pairs import gain_of
from ope.api.options import Options
from ope.api.solving import solve
from ope.errors import InputError, MissingData, show
from ope.estimators.problem import Problem, Shared
from ope.logs.sampling import Sampling
from ope.progress import steps_of
from ope.spaces import Array

# The chance of refusing a column that was truly fixed before the first action.
_FALSE_REFUSALS = 1e-3
# Probabilities that were rounded can put a mean this far off, per step.
_ROUNDING = 0.02
# A subgroup with fewer subjects is not tested, nor are a factor's rarer actions.
_MIN_SUBJECTS = 10
_MAX_ACTIONS = 8
# A cap only lowers a mean, and keeps a few rows from making all of its variance.
_MAX_RATIO = 50

_COLUMNS = ["subgroup", "n_episodes", "value", "low", "high", "logged_value"]
_COLUMNS += ["gain", "gain_stderr", "gain_low", "gain_high", "estimator", "verdict", "reasons"]


def subgroup_table(problem: Problem, subgroups: Subgroups, options: Options) -> pd.DataFrame:
    """The table that `Result.subgroups` describes."""
    rows = []
    for code in steps_of("Evaluating subgroups", len(subgroups.labels)):
        log = problem.episodes.take(np.flatnonzero(subgroups.codes == code))
        row = _estimates(replace(problem, episodes=log, shared=Shared()), options)
        rows.append({"subgroup": subgroups.labels[code], "n_episodes": len(log)} | row)
    table = pd.DataFrame(rows, columns=_COLUMNS)
    column = str(options.by)
    if problem.episodes.behavior is None and not _is_known_at_the_start(subgroups, column):
        table["verdict"] = table["verdict"].replace("ok", "caution")
        table["reasons"] = (table["reasons"] + " " + _untested(column)).str.strip()
    return table


def _estimates(problem: Problem, options: Options) -> dict[str, object]:
    logged_value = problem.sampling.mean(problem.logged_returns)
    try:
        solution = solve(problem, options)
    except InputError as error:  # what suits the whole log may need more than a part has
        failure = {"estimator": "", "verdict": "unreliable", "reasons": str(error)}
        return {"logged_value": logged_value, **failure}
    best, gain = solution.result.recommended, gain_of(solution)
    return {
        "value": best.value,
        "low": best.interval[0],
        "high": best.interval[1],
        "logged_value": logged_value,
        "gain": gain.value,
        "gain_stderr": gain.stderr,
        "gain_low": gain.interval[0],
        "gain_high": gain.interval[1],
        "estimator": best.name,
        "verdict": best.verdict,
        "reasons": " ".join(best.reasons),
    }


def check_not_an_outcome(problem: Problem, subgroups: Subgroups, column: str) -> list[str]:
    """Refuse a column that foretells the logged actions. Returns notes on what it cannot test.

    Any policy's ratio to the behavior averages 1 at most, given anything that was fixed before the
    action was drawn. If the actions helped to decide the subgroup, some ratio averages more there.
    """
    log = problem.episodes
    if _is_known_at_the_start(subgroups, column):
        return []
    if log.behavior is None:
        return [_untested(column)]
    ratios = list(_ratio_sums(problem))
    tail = _FALSE_REFUSALS / max(len(ratios) * len(subgroups.labels), 1)
    for code, label in enumerate(subgroups.labels):
        inside = subgroups.codes == code
        if any(_is_higher(sums, inside, problem, tail) for sums in ratios):
            raise InputError(
                f"by is {show(column)}, which the actions could have changed: where it is "
                f"{show(label)}, some are more frequent than the behavior's probabilities allow. "
                "Give a column that is known at an episode's start. If this one is, the behavior "
                "read it: make it part of the state, and give the probabilities that it led to."
            )
    return [_proviso(column)]  # since the test misses weak effects


def _is_known_at_the_start(subgroups: Subgroups, column: str) -> bool:
    return subgroups.is_state or column == "subject" or len(subgroups.labels) == 1


def _proviso(column: str) -> str:
    return f"The subgroups hold only if {show(column)} was fixed before the first action."


def _untested(column: str) -> str:
    return f"{_proviso(column)} Without behavior probabilities, no check can show that."


def _ratio_sums(problem: Problem) -> Iterator[Array]:
    """(N,) Σ_t (ratio - 1) for the target, and for each policy that always takes one action."""
    log = problem.episodes
    assert log.behavior is not None

    def summed(log_ratios: Array) -> Array:
        ratios = np.exp(np.minimum(log_ratios, np.log(_MAX_RATIO)))
        return np.asarray(np.add.reduceat(ratios - 1 - _ROUNDING, log.starts))

    if problem.has_ratios:
        yield summed(problem.ratios.joint)
    if log.behavior.factors is None:
        if set(log.kinds) == {"discrete"}:
            actions = np.unique(log.actions, axis=0, return_inverse=True)[1].ravel()
            yield from map(summed, _always_one_action(actions, log.behavior.total()))
        return
    for d, kind in enumerate(log.kinds):
        if kind == "discrete":
            yield from map(
                summed, _always_one_action(log.actions[:, d], log.behavior.factors[:, d])
            )
        if len(log.kinds) > 1 and problem.has_ratios:
            try:
                yield summed(problem.ratios.of((d,)))
            except MissingData:  # the target is known only by its joint probabilities
                continue


def _always_one_action(actions: Array, log_probs: Array) -> Iterator[Array]:
    """(S,) log-ratios for each of the most frequent of the (S,) actions."""
    for action in pd.Series(actions).value_counts().index[:_MAX_ACTIONS]:
        yield np.where(actions == action, -log_probs, -np.inf)


def _is_higher(sums: Array, inside: Array, problem: Problem, tail: float) -> bool:
    """Whether the (N,) sums average over 0 in a subgroup, and over their mean outside it.

    If they are as high outside, the probabilities are wrong, and the verdicts say so.
    """
    sampling = problem.sampling
    n_subjects = np.count_nonzero(sampling.by_subject(inside.astype(float)))
    if n_subjects < _MIN_SUBJECTS:
        return False
    threshold = -stdtrit(n_subjects - 1, tail)
    mean, influence = _mean_among(sums, inside, sampling)
    other_mean, other_influence = _mean_among(sums, ~inside, sampling)
    # In a small subgroup, the episodes may all happen to be alike.
    least_stderr = np.sqrt(sampling.variance(sums) / np.count_nonzero(inside))
    is_positive = mean > threshold * max(sampling.stderr(influence), least_stderr)
    stands_apart = mean - other_mean > threshold * sampling.stderr(influence - other_influence)
    return bool(is_positive and stands_apart)


def _mean_among(x: Array, members: Array, sampling: Sampling) -> tuple[float, Array]:
    """The mean of (N,) numbers among some of the episodes, and its (N,) influences."""
    shares = sampling.relative_weights * members
    shares = shares / shares.sum()
    mean = float(shares @ x)
    return mean, shares * (x - mean)
