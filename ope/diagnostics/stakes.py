"""How far a state that is not Markov can move a fitted value.

A fit mixes the histories behind each state as the behavior made them, and the target would mix them
otherwise. To first order, that biases the value by

    Σ over rows of (the row's influence on the value) × (Σ over its earlier steps of (ratio - 1)).

This plain sum is several times as noisy as the value. Projecting both terms on what the Markov test
found gives a much sharper estimate, but one that misses whatever those features do not show.

Axes: S logged rows, R rows of a table, F features of the past.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Level
from ope.estimators.problem import Problem
from ope.learners.evidence import FitEvidence
from ope.logs.cache import cached
from ope.spaces import Array
from ope.structure.contrasts import held_out_effects
from ope.structure.history import WINDOWS, sums_before
from ope.structure.state import state_of
from ope.structure.tables import Table
from ope.structure.variables import Variable

# A larger ratio counts as this one, so that a few rows do not make all the noise.
_MAX_LOG_RATIO = 4


class Stake(NamedTuple):
    """An estimate of the bias."""

    shift: float
    stderr: float

    @property
    def is_clear(self) -> bool:
        return abs(self.shift) > thresholds.CLEAR_STAKE * self.stderr

    @property
    def bound(self) -> float:
        """Allowing for its noise; and if it is more than noise, for the terms of higher order."""
        margin = thresholds.STAKE_MARGIN if self.is_clear else 1
        return margin * abs(self.shift) + thresholds.STAKE_ERRORS * self.stderr


class Clue(NamedTuple):
    """Some variables that tell more about a table's child than its parents do."""

    rows: Array  # (R,) among the log's
    table: Table  # without sample weights, which errors and influences include
    errors: Array  # (R,) of the child
    variables: Sequence[Variable]  # (R,) each, discrete


def bound_of(stakes: Iterable[Stake]) -> float:
    """Of a bias that has been estimated in several ways."""
    return max(stake.bound for stake in stakes)


def level_of(stakes: Sequence[Stake], fit: FitEvidence, problem: Problem) -> Level:
    """`OK` where a wider interval is all that it takes, and `BIASED` where the value does move."""
    spread = problem.logged_spread
    small = max(thresholds.SMALL_STAKE_ERRORS * fit.stderr, thresholds.SMALL_STAKE_SPREAD * spread)
    if any(stake.is_clear and stake.bound > small for stake in stakes):
        return Level.BIASED
    if bound_of(stakes) > max(small, thresholds.UNCLEAR_STAKE_SPREAD * spread):
        return Level.CAUTION
    return Level.OK


def projected_stake(influence: Array, clues: Iterable[Clue], problem: Problem) -> Stake | None:
    """For a value with these (S,) influences. None where the behavior's choices are unknown."""
    pulls = _pulls(problem)
    if pulls is None:
        return None
    earlier = sums_before(pulls, problem.episodes.row_steps, WINDOWS[-1])
    return _projected(influence, earlier, _features(influence, clues, problem), problem)


def plain_stakes(influence: Array, problem: Problem) -> list[Stake]:
    """One for each of the `WINDOWS`. Empty where the behavior's choices are unknown."""
    pulls, steps = _pulls(problem), problem.episodes.row_steps
    if pulls is None:
        return []
    return [summed(influence * sums_before(pulls, steps, window), problem) for window in WINDOWS]


def stake_of_own_step(influence: Array, problem: Problem) -> Stake | None:
    """For a fit with these (S,) influences, that blends states which the target tells apart."""
    pulls = _pulls(problem)
    return None if pulls is None else summed(influence * pulls, problem)


def stake_of_confounding(influence: Array, clues: Sequence[Clue], problem: Problem) -> Stake:
    """For a value with these (S,) influences, where the behavior saw more than the log holds.

    A fit counts the rows of a state and an action alike, where weights would divide each by its own
    probability. What the behavior saw at earlier steps adds its effect as memory does.
    """
    log = problem.episodes
    assert log.behavior is not None
    log_probs = log.behavior.total()
    inverse = np.exp(np.minimum(np.median(log_probs) - log_probs, _MAX_LOG_RATIO))
    state = state_of(log)
    actions = state.encoded.actions
    table = state.rows.first_table(state.core + actions) or state.rows.first_table(actions)
    means = inverse.mean() if table is None else table.means(inverse)[table.cells]
    pull = inverse / means - 1
    earlier = _pulls(problem)
    if earlier is not None:
        pull = pull + sums_before(earlier, log.row_steps, WINDOWS[-1])
    return _projected(influence, pull, _features(influence, clues, problem), problem)


def share_predicted(influence: Array, clues: Iterable[Clue], problem: Problem) -> float:
    """The share of the (S,) influences' squares that the clues predict."""
    predicted = _fitted(_features(influence, clues, problem), influence[:, None])[:, 0]
    return float(predicted @ predicted / (influence @ influence or 1))


def summed(by_row: Array, problem: Problem) -> Stake:
    """The sum of (S,) terms, whose errors are independent between subjects."""
    return Stake(float(by_row.sum()), _stderr(by_row, problem))


def _projected(influence: Array, pull: Array, features: Array, problem: Problem) -> Stake:
    """The sum of the (S,) products, as far as (S, F) features predict both."""
    effect, shift = _fitted(features, np.column_stack([influence, pull])).T
    errors = effect * pull + (influence - effect) * shift
    return Stake(float(effect @ pull), _stderr(errors, problem))


def _features(influence: Array, clues: Iterable[Clue], problem: Problem) -> Array:
    """(S, F) for each clue, what it predicts of the influences and of its own table's errors."""
    log = problem.episodes
    subjects = problem.sampling.row_subjects(log.row_episodes)
    columns = []
    for clue in clues:
        for outcome in (clue.table.demeaned(influence[clue.rows]), clue.errors):
            effects = []
            for variable in clue.variables:
                effects += held_out_effects(outcome, clue.table, variable, subjects[clue.rows])
            column = np.zeros(log.n_steps)
            column[clue.rows] = _fitted(np.column_stack(effects), outcome[:, None])[:, 0]
            columns.append(column)
    return np.column_stack(columns) if columns else np.zeros((log.n_steps, 1))


def _fitted(features: Array, outcomes: Array) -> Array:
    """(R, Y) by least squares on (R, F) features of any size."""
    sizes = np.linalg.norm(features, axis=0)
    scaled = features / np.where(sizes > 0, sizes, 1)
    slopes = np.linalg.lstsq(scaled.T @ scaled, scaled.T @ outcomes, rcond=thresholds.ROUNDING)[0]
    return np.asarray(scaled @ slopes)


def _stderr(by_row: Array, problem: Problem) -> float:
    by_episode = np.bincount(problem.episodes.row_episodes, by_row)
    return float(np.linalg.norm(problem.sampling.by_subject(by_episode - by_episode.mean())))


@cached
def _pulls(problem: Problem) -> Array | None:
    """(S,) each step's ratio less 1, summed over the factors if they have ratios of their own."""
    if problem.has_ratios:
        ratios = problem.ratios
        log_ratios = list(ratios.by_factor) if ratios.has_marginals else [ratios.joint]
    else:
        frequencies = _log_frequencies(problem)
        if frequencies is None or problem.target_log_probs is None:
            return None
        log_ratios = [problem.target_log_probs.total() - frequencies]
    return np.asarray(np.expm1(np.minimum(log_ratios, _MAX_LOG_RATIO)).sum(axis=0))


def _log_frequencies(problem: Problem) -> Array | None:
    """(S,) of each logged action in its state, where both are discrete and recur."""
    state = state_of(problem.episodes)
    keys = state.core + state.encoded.actions
    if not all(state.frame[key].is_discrete for key in keys):
        return None
    states, pairs = state.rows.first_table(state.core), state.rows.first_table(keys)
    if states is None or pairs is None:
        return None
    return np.asarray(np.log(pairs.totals[pairs.cells] / states.totals[states.cells]))
