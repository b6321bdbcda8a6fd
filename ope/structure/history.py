"""The Markov check: once a child's parents are known, does anything else help to predict it?"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ope.spaces import Array
from ope.structure.dependence import is_exact, residuals_of
from ope.structure.parents import Family, Rows, each_alone, threshold_for
from ope.structure.tables import TINY, Table
from ope.structure.variables import (
    BITS,
    STEP,
    Frame,
    Key,
    Variable,
    distinct,
    previous,
    quartiles,
    running_score,
)

# Larger p-values are all given as 1.
_MAX_P_VALUE = 0.05
_BITS = 2  # a continuous candidate is tested in four bins
# How many steps back an action's effect on later residuals is looked for.
WINDOWS = (1, 4, 32)
_RECENT = 8  # steps
# In standard errors: a test may lean by so much from an episode's own share in its cells' means.
_NEGLIGIBLE_LEAN = 0.2
# Where it would lean more, errors count only in cells of so many episodes, and only beyond this
# share of their standard deviation.
_MIN_EPISODES_IN_A_CELL, _SMALL_ERROR = 10, 0.5
# Bins are made finer only if that leaves so many rows for each coefficient.
_ROWS_PER_COEFFICIENT = 20


class Finding(NamedTuple):
    """The outcome of testing some candidates."""

    p_value: float  # for the most significant, after Bonferroni's correction
    variables: list[Variable]  # those that passed, the most significant first, in a few levels


def with_finer_bins(family: Family, rows: Rows) -> Family:
    """Refit in four or two times as many bins, if the rows allow.

    What a curve leaves in a coarse bin would look like something that was not logged.
    """
    if not family.residuals or not family.table.centers:
        return family
    first = family.residuals[0]
    for extra_bits in (2, 1):
        parents = {key: min(bits + extra_bits, BITS) for key, bits in family.table.parents.items()}
        finer = rows.table(parents)
        if finer and finer.n_coefficients * _ROWS_PER_COEFFICIENT <= len(rows):
            child = first.outcomes or Variable.of_numbers(first.errors)
            return Family(finer, residuals_of(finer, child, mean_only=len(family.residuals) == 1))
    return family


def find_memory(family: Family, rows: Rows, watched: Iterable[Key]) -> Finding:
    """Test whether the past of the residuals, or of the `watched` variables, predicts the child."""
    starts = np.flatnonzero(np.diff(rows.episodes, prepend=-1))
    if not family.residuals or len(starts) == len(rows):
        return Finding(1.0, [])
    lengths = np.diff(starts, append=len(rows))
    steps = np.arange(len(rows)) - np.repeat(starts, lengths)
    residuals = _against_other_episodes(family.residuals[0].errors, family.table, rows.episodes)
    past: Frame = {
        Key("earlier residual"): previous(quartiles(residuals, residuals.std())),
        Key("recent residuals"): _recent_score(residuals, steps),
        Key("all earlier residuals"): running_score(residuals, steps),
    }
    for key in distinct(watched):
        if key != STEP:
            past[key.as_("earlier")] = previous(rows.frame[key])
            past[key.as_("all earlier")] = running_score(rows.frame[key].numbers, steps)
    return _test(family, rows, past)


def find_confounding(family: Family, rows: Rows, log_probs: Iterable[Variable]) -> Finding:
    """Test whether the behavior's probabilities predict the child.

    If they do, the behavior saw something about it that the log lacks.
    """
    candidates = {Key("behavior", d): column for d, column in enumerate(log_probs)}
    return _test(family, rows, candidates)


def blank_p_value(family: Family, rows: Rows, blanks: dict[Key, Array]) -> float:
    """Test whether it predicts the child that a variable is blank, by (S,) flags for each."""
    candidates = {key.as_("blank"): Variable.of_flags(flags) for key, flags in blanks.items()}
    return _test(family, rows, candidates).p_value if family.residuals else 1.0


def carryover(pairs: Iterable[tuple[Array, Array]], steps: Array) -> Array:
    """(W, S) for each of the `WINDOWS`, the residuals times the scores of the earlier actions.

    Args:
        pairs: (S,) residuals, each with (S,) scores of the actions. A score has mean 0 in every
            state. One sum over all the pairs finds many weak effects that lean the same way.
        steps: (S,) each row's step within its episode.
    """
    products = np.zeros((len(WINDOWS), len(steps)))
    for residuals, scores in pairs:
        for i, window in enumerate(WINDOWS):
            products[i] += residuals * sums_before(scores, steps, window)
    return products


def carryover_p_value(products: Array, steps: Array) -> float:
    """Test whether any window's products, from `carryover`, have a mean other than 0."""
    by_episode = np.add.reduceat(products, np.flatnonzero(steps == 0), axis=1)
    z = np.abs(by_episode.sum(axis=1)) / np.sqrt((by_episode**2).sum(axis=1) + TINY)
    n_tails = 2 * len(WINDOWS)
    return float(n_tails * ndtr(-z.max()))


def sums_before(scores: Array, steps: Array, window: int) -> Array:
    """(S,) the sum of the scores over each row's last so many predecessors in its episode."""
    sums = np.cumsum(scores) - scores
    return np.asarray(sums - sums.take(np.arange(len(steps)) - np.minimum(steps, window)))


def _against_other_episodes(errors: Array, table: Table, episodes: Array) -> Array:
    """(R,) each error less the mean of its cell in the other episodes; 0 if those are few.

    A cell's errors add up to 0. So where an episode stays in a thin cell, its earlier errors would
    seem to predict the later ones (Nickell, 1981). And with a rare outcome, the side of 0 on which
    a small error lies would give away whether this episode is the one that has it.
    """
    n_episodes = episodes[-1] - episodes[0] + 1
    if table.n_cells / np.sqrt(2 * n_episodes) < _NEGLIGIBLE_LEAN:
        return errors
    # Of termination, or a reward that only ends an episode, the earlier errors say nothing.
    goes_on = np.diff(episodes, append=-1) == 0
    usual = np.zeros(table.n_cells)
    usual[table.cells[goes_on]] = errors[goes_on]
    if is_exact((errors - usual[table.cells]) * goes_on, errors):
        return np.zeros(len(errors))
    pairs, own = np.unique(episodes * table.n_cells + table.cells, return_inverse=True)
    is_shared = np.bincount(pairs % table.n_cells)[table.cells] >= _MIN_EPISODES_IN_A_CELL
    n_others = table.counts[table.cells] - np.bincount(own)[own]
    others = np.bincount(table.cells, errors)[table.cells] - np.bincount(own, errors)[own]
    against = errors - others / np.maximum(n_others, 1)
    return np.where(is_shared & (np.abs(against) > _SMALL_ERROR * errors.std()), against, 0.0)


def _recent_score(residuals: Array, steps: Array) -> Variable:
    """In four levels. A hidden state that drifts shows best in the last few residuals."""
    sums = sums_before(residuals - residuals.mean(), steps, _RECENT)
    return quartiles(sums, residuals.std() * np.sqrt(np.minimum(steps, _RECENT)))


def _test(family: Family, rows: Rows, candidates: Frame) -> Finding:
    threshold = threshold_for(_MAX_P_VALUE, len(candidates))
    candidate_rows = Rows(candidates, rows.episodes)
    passed = candidate_rows.significant(family.residuals, each_alone(candidates), threshold)
    if not passed:
        return Finding(1.0, [])
    p_value = float(len(candidates) * np.exp(-max(passed.values())))
    return Finding(p_value, [candidates[key].binned(_BITS) for (key,) in passed])
