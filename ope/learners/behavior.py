"""Fit the behavior's probabilities for a log that has none.

Each factor's action is predicted from the state by nested tables, each shrunk toward the coarser
one, and by smoother classifiers. Held-out subjects choose the shrinkage and the winner.

Classifiers are cross-fitted. Tables count the row itself too: otherwise an action that a state
shows once would get almost no probability, and its weight would swamp the log.

Axes: S rows, B rows to predict, A sub-actions that were seen.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import log_softmax

from ope.errors import InputError
from ope.learners.shrinkage import Choices, Prediction, predicts_better, shrunk
from ope.logs.arrays import LogProbs
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.rewards import total
from ope.logs.sampling import sampling_of
from ope.spaces import ActionLayout, Array
from ope.structure.behavior import correlated_pairs
from ope.structure.parents import Family, each_alone, find_parents, threshold_for
from ope.structure.state import state_of, why_opaque
from ope.structure.tables import Table, TooManyCells
from ope.structure.variables import STEP, Key, Variable

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

FITTED = (
    "The behavior's probabilities were fitted to the log. If anything that the log does not record "
    "drove both the actions and the rewards, the estimate is biased, and no check can show it."
)
_NO_STATE = (
    "The log has no state, so the fit takes every action for a blind draw. Name the columns that "
    "drove the actions with columns={'obs': [...]} (--columns obs=A,B)."
)
_FOLDS = 4
_MAX_TRAINING_ROWS = 100_000
# The chance of giving the table a needless parent. Missing one would be worse, so it is high.
_PARENTS_ALPHA = 0.2
# A table of more parents than this may be too sparse, so a logistic regression is tried too.
_MAX_TABLE_PARENTS = 2
# Past so many further parents, hardly a cell would have two rows.
_MAX_LEFT_OUT = 2
_MAX_ONE_HOT = 32
# No probability is taken to be less than that of this many rows.
_MIN_COUNT = 0.1
# The bounds on the inverse temperature, and the precision to which it is found.
_SHARPNESS_BOUNDS = (0, 2)
_SHARPNESS_TOLERANCE = 0.005

# Up to so many factors, a joint fit is tried even where no two seem correlated overall.
_MAX_FACTORS_FOR_CHAIN = 4


class _Fit(NamedTuple):
    """(S,) log-probabilities of the logged sub-actions."""

    held_out: Array  # they choose between fits
    used: Array  # they make the weights


@cached
def with_fitted_behavior(log: Episodes, seed: int | None) -> Episodes:
    """Each factor's probability given the state; and the joint, if the factors are correlated."""
    _check_can_fit(log)
    episode_folds = sampling_of(log).folds(_FOLDS, np.random.default_rng(seed))
    folds = np.repeat(episode_folds, log.lengths)
    actions = [Key("action", d) for d in range(len(log.factors))]
    alone = [_fit(log, d, [], folds) for d in range(len(actions))]
    marginals = np.array([fit.used for fit in alone]).T
    notes = (*log.notes, FITTED)
    if log.obs is None and log.abstractions is None:
        notes += (_NO_STATE,)
    independent = replace(log, behavior=LogProbs(marginals, fitted=True), notes=notes)
    are_correlated = len(actions) > 1 and bool(correlated_pairs(independent))
    if not (are_correlated or 1 < len(actions) <= _MAX_FACTORS_FOR_CHAIN):
        return independent

    # By the chain rule: each further factor, given the actions of those before it.
    chain = [alone[0], *(_fit(log, d, actions[:d], folds) for d in range(1, len(actions)))]
    chained = total([fit.held_out for fit in chain])
    multiplied = total([fit.held_out for fit in alone])
    weights = sampling_of(log).row_weights(log.row_episodes)
    if not (are_correlated or predicts_better(chained, multiplied, weights)):
        return independent
    joint = total([fit.used for fit in chain])
    return replace(log, behavior=LogProbs(marginals, joint, fitted=True), notes=notes)


def _check_can_fit(log: Episodes) -> None:
    if set(log.kinds) != {"discrete"}:
        raise InputError(
            "fit_behavior fits discrete actions only. Log each density as 'behavior_prob_<factor>'."
        )
    reason = why_opaque(log)
    if reason:
        raise InputError(f"{reason} Reduce it to a few columns to fit the behavior.")
    count = sampling_of(log).n_subjects
    if count < _FOLDS:
        what = "episodes" if log.subjects is None else "subjects"
        raise InputError(f"Fitting the behavior takes {_FOLDS} {what}, and the log has {count}.")


def _fit(log: Episodes, d: int, other_actions: list[Key], folds: Array) -> _Fit:
    """Factor d's logged actions, given the state and `other_actions`."""
    seen, taken = np.unique(log.actions[:, d], return_inverse=True)
    if len(seen) == 1:
        return _Fit(np.zeros(log.n_steps), np.zeros(log.n_steps))
    allowed = _allowed(log, d, seen)
    allowed[np.arange(log.n_steps), taken] = True
    choices = Choices(taken, allowed, sampling_of(log).row_weights(log.row_episodes), folds)
    fits = (
        _Fit(np.log(choices.of_taken(one.held_out)), np.log(choices.of_taken(one.whole)))
        for one in _predictions(log, choices, other_actions)
    )
    return max(fits, key=lambda fit: float(choices.weights @ fit.held_out))


def _predictions(log: Episodes, choices: Choices, other_actions: list[Key]) -> Iterator[Prediction]:
    """Tables of the action's parents; and where those may fall short, smoother models."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression

    state = state_of(log)
    frame = state.rows.frame
    keys = [key for key in (*state.core, STEP, *other_actions) if frame[key].size > 1]
    threshold = threshold_for(_PARENTS_ALPHA, len(keys))
    taken = Variable(choices.taken, choices.allowed.shape[1])
    family = find_parents(taken, state.rows, None, each_alone(keys), threshold)
    overall, *tables = _nested_tables(family)
    yield _refined(shrunk(overall, Prediction.uniform(choices), choices), tables, choices)

    inputs = [frame[key] for key in keys]
    is_discrete = all(frame[key].is_discrete for key in state.core)
    if not is_discrete or len(family.parents) > _MAX_TABLE_PARENTS:
        features = np.column_stack([_one_hot_or_standardized(column) for column in inputs])
        linear = _cross_fitted(LogisticRegression(max_iter=200), features, choices)
        yield _refined(linear, tables, choices)
    if not is_discrete or family.left_out:
        trees = HistGradientBoostingClassifier(
            max_iter=40, max_depth=4, min_samples_leaf=50, l2_regularization=1, early_stopping=False
        )
        features = np.column_stack([column.numbers for column in inputs])
        yield _refined(_cross_fitted(trees, features, choices), tables, choices)


def _nested_tables(family: Family) -> Iterator[Table]:
    """Of no parent, and then of one more each. Shrinkage affords those that were left out too."""
    found = family.table
    left_out = sorted(family.left_out - set(found.parents))[:_MAX_LEFT_OUT]
    parents = [*found.parents.items(), *((key, 0) for key in left_out)]
    for count in range(len(parents) + 1):
        try:
            yield Table.of(found.frame, dict(parents[:count]), len(found.cells))
        except TooManyCells:
            return


def _refined(prediction: Prediction, tables: list[Table], choices: Choices) -> Prediction:
    """By each table in turn that improves it."""
    for table in tables:
        finer = shrunk(table, prediction, choices)
        after, before = (np.log(choices.of_taken(one.held_out)) for one in (finer, prediction))
        if predicts_better(after, before, choices.weights):
            prediction = finer
    return prediction


def _cross_fitted(model: "BaseEstimator", features: Array, choices: Choices) -> Prediction:
    """A scikit-learn classifier of (S, any) features, calibrated."""
    from sklearn.exceptions import ConvergenceWarning

    taken, weights = choices.taken, choices.weights
    probs = np.zeros(choices.allowed.shape)
    for fold in range(_FOLDS):
        held_out = np.flatnonzero(choices.folds == fold)
        training = np.flatnonzero(choices.folds != fold)
        training = np.random.default_rng(0).permutation(training)[:_MAX_TRAINING_ROWS]
        classes = np.unique(taken[training])
        if len(classes) == 1:
            probs[held_out, classes] = 1
            continue
        # Even weights of 1 would slow the trees, and change their bins.
        own_weights = None if (weights == 1).all() else weights[training]
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(features[training], taken[training], sample_weight=own_weights)
        probs[np.ix_(held_out, classes)] = model.predict_proba(features[held_out])
    calibrated = _calibrated(probs, choices)
    return Prediction(calibrated, calibrated)


def _one_hot_or_standardized(column: Variable) -> Array:
    """(S, levels) if the levels are few, and else (S,)."""
    if column.size <= _MAX_ONE_HOT:
        return np.asarray(np.eye(column.size)[column.codes])
    numbers = column.numbers
    return np.asarray((numbers - numbers.mean()) / (numbers.std() or 1))


def _calibrated(probs: Array, choices: Choices) -> Array:
    """(S, A) held-out probabilities, masked, and at the temperature that fits the actions best."""
    from scipy.optimize import minimize_scalar

    logits = np.log(np.maximum(probs, _MIN_COUNT / choices.weights.sum()))

    def log_probs(sharpness: float) -> Array:
        masked = np.where(choices.allowed, sharpness * logits, -np.inf)
        return np.asarray(log_softmax(masked, axis=1))

    best = minimize_scalar(
        lambda sharpness: -choices.weights @ choices.of_taken(log_probs(sharpness)),
        bounds=_SHARPNESS_BOUNDS,
        options={"xatol": _SHARPNESS_TOLERANCE},
    )
    return np.exp(log_probs(best.x))


def _allowed(log: Episodes, d: int, seen: Array) -> Array:
    """(S, A) whether the masks allow each of factor d's (A,) seen actions."""
    if log.masks is None or log.action_space is None:
        return np.ones((log.n_steps, len(seen)), bool)
    layout = ActionLayout.of(log.action_space)
    first_column = sum(layout.sizes[:d])
    return np.asarray(log.masks[:, first_column + seen - layout.low[d]])
