"""Fitted Q evaluation by least squares, with one design shared by all the steps.

Rows that are alike are merged. Axes: N episodes, S rows, C distinct pairs of state and action,
U distinct states, F coefficients, T steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from ope.learners.evidence import FitEvidence, RowInfluence
from ope.logs.sampling import sampling_of
from ope.spaces import Array
from ope.structure.encoded import EncodedLog
from ope.structure.tables import factor_gram

# Selecting rows of a sparse matrix costs about as much as multiplying so many: each, and at all.
_SELECTION_COST_PER_ROW = 5
_SELECTION_COST = 5000


@dataclass(frozen=True, eq=False)
class Pooling:
    """What a design knows beyond its features, if those are shrunk effects of L kinds."""

    effects: Array  # (F,) each coefficient's kind. Those of kind 0 are the table's own cells.
    state_counts: Array  # (U,) of rows
    seen_once: Array  # (U,) the target's probability of what a single row shows
    variances: Array | None = None  # (L,) once they are fitted


@dataclass(frozen=True, eq=False)
class Design:
    """The features of what was done in each row, and of what the target would do there."""

    encoded: EncodedLog
    pair_features: sparse.csr_array  # (C, F)
    pairs: Array  # (S,) from 0 to C - 1
    state_features: sparse.csr_array  # (U, F) averaged over the target's choice
    states: Array  # (S,) from 0 to U - 1
    unseen: Array  # (U,) the target's probability of what no row shows
    intercepts: Array  # (F,) False for slopes
    ridge: Array  # (F,)
    pooling: Pooling | None = None

    @property
    def n_pairs(self) -> int:
        return int(self.pair_features.shape[0])

    @property
    def n_states(self) -> int:
        return int(self.state_features.shape[0])

    @cached_property
    def transposed(self) -> sparse.csc_array:
        """(F, C) the pairs' features. Transposing at every step would cost more than a product."""
        return self.pair_features.T


class QValues(NamedTuple):
    """Each row's values at its own step."""

    q: Array  # (S,) of the logged action
    v: Array  # (S,) of the state, under the target


@dataclass(frozen=True, eq=False)
class _LeastSquares:
    """Fits a departure from the rows' mean, so that what no row shows gets the mean and not 0.

    The mean is one more coefficient, the last. `visits` are always (F + 1,) summed features.
    """

    design: Design
    row_weights: Array  # (S,)
    is_used: Array | None = None  # (S,); None for all the rows

    @property
    def weights(self) -> Array:
        """(S,) with 0 in the rows that are not used."""
        return self.row_weights if self.is_used is None else self.row_weights * self.is_used

    def fit(self, sums: Array) -> Array:
        """(F + 1,) coefficients, from the (C,) weighted sums of the outcome."""
        mean = sums.sum() / self._total_weight
        moments = self.design.transposed @ sums - mean * self._feature_totals
        return np.append(self._factored_gram.solve(moments), mean)

    def gradient(self, visits: Array) -> Array:
        """(C,) the gradient of `visits @ fit(sums)` in the sums."""
        solved = self._factored_gram.solve(visits[:-1])
        through_mean = (visits[-1] - self._feature_totals @ solved) / self._total_weight
        return np.asarray(self.design.pair_features @ solved + through_mean)

    def evidence(self, gradient: Array, influence: Array) -> RowInfluence:
        """From the (C,) gradient, and the (S,) influence at weight 1, which is overwritten."""
        design = self.design
        # A row's leverage is about its cell's number of coefficients over the cell's weight.
        per_cell = design.intercepts * len(design.intercepts) / design.intercepts.sum()
        cell_weights = np.where(self._feature_totals > 0, self._feature_totals, np.inf)
        if design.pooling is None:
            leverage = design.pair_features @ (per_cell / cell_weights)
        else:  # each effect adds to it, but never past that of the pair's own mean
            of_effects = design.pair_features @ (design.intercepts / (cell_weights + design.ridge))
            leverage = of_effects / np.maximum(of_effects * self._pair_weights, 1)
        weights = self.weights
        row_gradients, row_leverage = gradient[design.pairs], leverage[design.pairs]
        for by_row in (influence, row_gradients, row_leverage):
            by_row *= weights
        return RowInfluence(
            episodes=design.encoded.log.row_episodes,
            influence=influence,
            weights=row_gradients,
            leverage=row_leverage,
        )

    def unmatched(self, visits: Array) -> float:
        """The visits to cells that only rows of weight 0 show, unless pooled effects stand in."""
        if self.design.pooling is not None:
            return 0.0
        return float(visits[:-1] @ (self.design.intercepts & (self._feature_totals <= 0)))

    @cached_property
    def _pair_weights(self) -> Array:
        """(C,)"""
        return np.bincount(self.design.pairs, self.weights, self.design.n_pairs)

    @cached_property
    def _total_weight(self) -> float:
        return float(self._pair_weights.sum()) or 1.0

    @cached_property
    def _feature_totals(self) -> Array:
        """(F,)"""
        return np.asarray(self._pair_weights @ self.design.pair_features)

    @cached_property
    def _factored_gram(self) -> SuperLU:
        features = self.design.pair_features
        gram = features.T @ sparse.diags_array(self._pair_weights) @ features
        return factor_gram(gram, self.design.ridge, in_order=self.design.pooling is not None)


class Visits(NamedTuple):
    """The target's discounted visits at one step or at all, as the fit sees them."""

    states: Array  # (U,)
    features: Array  # (F + 1,)
    pairs: Array  # (C,) per unit of weight: the value's gradient in the sums of the next values


class _Sensitivity(NamedTuple):
    """How the value rests on the rows, through each of its two fits."""

    evidence: FitEvidence
    reward_gradient: Array  # (C,) the value's, in the sums of the rewards
    visits: Visits  # at all steps


@dataclass(frozen=True, eq=False)
class FittedQ:
    """Q_t = E[r | s, a] + γ E[V_{t+1}(s') | s, a], fitted from the last step back."""

    design: Design
    rewards: Array  # (S,)
    weights: Array  # (S,) with any sample weights; 0 or False leaves a row out
    discounts: Array  # (T,)

    @cached_property
    def start_values(self) -> Array:
        """(N,) the value of each episode's first state."""
        design = self.design
        values = _predict(design.state_features, self._coefficients[0])
        return np.asarray(values[design.states[design.encoded.log.starts]])

    def values(self) -> QValues:
        design = self.design
        log = design.encoded.log
        q = np.empty(log.n_steps)
        v = np.empty(log.n_steps)
        rows = log.starts
        for coefficients in self._coefficients:
            q[rows] = _predict_at(design.pair_features, coefficients, design.pairs[rows])
            v[rows] = _predict_at(design.state_features, coefficients, design.states[rows])
            rows = rows[~design.encoded.is_last[rows]] + 1
        return QValues(q, v)

    @property
    def evidence(self) -> FitEvidence:
        """How the mean of the start values rests on the log."""
        return self._sensitivity.evidence

    @property
    def reward_weights(self) -> Array:
        """(S,) the weight of each row's reward in the value."""
        return np.asarray(self.weights * self._sensitivity.reward_gradient[self.design.pairs])

    @property
    def visits(self) -> Visits:
        return self._sensitivity.visits

    def typical_targets(self) -> tuple[Array, Array]:
        """(S,) r + γ V(s') with as many steps left as in the median row, and their weights."""
        design = self.design
        steps = design.encoded.log.row_steps
        next_step = int(np.median(steps)) + 1
        if next_step >= len(self.discounts):
            return self.rewards, self.weights
        values = _predict(design.state_features, self._coefficients[next_step])
        next_values = np.roll(values[design.states], -1) * ~design.encoded.is_last
        return self.rewards + self._gamma * next_values, self._future_fit.weights

    def residuals(self, targets: Array) -> Array:
        """(S,) what the design leaves of the `typical_targets`."""
        design = self.design
        fit = self._future_fit if self._future_fit.weights.any() else self._reward_fit
        coefficients = fit.fit(np.bincount(design.pairs, fit.weights * targets, design.n_pairs))
        return np.asarray(targets - _predict(design.pair_features, coefficients)[design.pairs])

    @property
    def _gamma(self) -> float:
        return float(self.discounts[1]) if len(self.discounts) > 1 else 0.0

    @cached_property
    def _reward_fit(self) -> _LeastSquares:
        return _LeastSquares(self.design, self.weights)

    @cached_property
    def _future_fit(self) -> _LeastSquares:
        """Leaves out the rows at the time limit, which do not show what would have followed."""
        return _LeastSquares(self.design, self.weights, self.design.encoded.is_before_limit)

    @cached_property
    def _transitions(self) -> sparse.csr_array:
        """(C, U) γ times the weight of the rows that lead from each pair to each state."""
        design = self.design
        rows = ~design.encoded.is_last
        entries = design.pairs[rows], design.states[np.roll(rows, 1)]
        shape = design.n_pairs, design.n_states
        return sparse.csr_array((self._gamma * self.weights[rows], entries), shape=shape)

    @cached_property
    def _coefficients(self) -> Array:
        """(T, F + 1) of Q at each step. Those of the last step are the reward's."""
        reward_sums = np.bincount(self.design.pairs, self.weights * self.rewards)
        of_reward = self._reward_fit.fit(reward_sums)
        backward = [of_reward]
        for _ in self.discounts[1:]:
            next_values = _predict(self.design.state_features, backward[-1])
            backward.append(of_reward + self._future_fit.fit(self._transitions @ next_values))
        return np.array(backward[::-1])

    def _visits(self) -> Iterator[Visits]:
        """Carry the first states forward through the fit, a step at a time."""
        design = self.design
        log = design.encoded.log
        start_weights = sampling_of(log).relative_weights
        states = np.bincount(design.states[log.starts], start_weights, design.n_states) / len(log)
        to_features = design.state_features.T
        to_next_states = self._transitions.T
        for _ in self.discounts:
            features = np.append(to_features @ states, states.sum())
            pairs = self._future_fit.gradient(features)
            yield Visits(states, features, pairs)
            states = to_next_states @ pairs

    @cached_property
    def _sensitivity(self) -> _Sensitivity:
        """A row's influence is its residual in each fit, times the visits that it stands in for."""
        design = self.design
        coefficients = self._coefficients
        of_reward = coefficients[-1]
        transitions = self._transitions.tocoo()
        transitions.sum_duplicates()  # which also sorts them

        # Sums over the steps. The last two are of the discounted next value, weighted by visits.
        feature_visits = np.zeros(len(of_reward))
        state_visits = np.zeros(design.n_states)
        pair_visits = np.zeros(design.n_pairs)
        observed = np.zeros(transitions.nnz)
        predicted = np.zeros(design.n_pairs)
        unseen = 0.0
        for t, visits in enumerate(self._visits()):
            feature_visits += visits.features
            state_visits += visits.states
            unseen += abs(float(visits.states @ design.unseen))
            if t == len(coefficients) - 1:
                break
            unseen += abs(self._future_fit.unmatched(visits.features))
            pair_visits += visits.pairs
            next_values = _predict(design.state_features, coefficients[t + 1])
            observed += visits.pairs[transitions.row] * self._gamma * next_values[transitions.col]
            predicted += visits.pairs * _predict(design.pair_features, coefficients[t] - of_reward)
        outliving = visits.features[-1]

        future_influence = self._by_row(transitions, observed)
        future_influence -= predicted[design.pairs]
        reward_gradient = self._reward_fit.gradient(feature_visits)
        reward_influence = self.rewards - _predict(design.pair_features, of_reward)[design.pairs]
        reward_influence *= reward_gradient[design.pairs]
        fits = [
            self._reward_fit.evidence(reward_gradient, reward_influence),
            self._future_fit.evidence(pair_visits, future_influence),
        ]
        if design.pooling is not None:
            # Residuals stand in for much here, and those of the two fits often cancel.
            fits = [fits[0]._replace(influence=fits[0].influence + fits[1].influence)]
        sampling = sampling_of(design.encoded.log)
        return _Sensitivity(
            FitEvidence.of(sampling, self.start_values, fits, unseen, outliving),
            reward_gradient,
            Visits(state_visits, feature_visits, pair_visits),
        )

    def _by_row(self, transitions: sparse.coo_array, values: Array) -> Array:
        """(S,) from a value for each sorted transition, that of each row's; 0 if it has none."""
        design = self.design
        rows = np.flatnonzero(~design.encoded.is_last)
        all_ids = transitions.row.astype(np.int64) * design.n_states + transitions.col
        row_ids = design.pairs[rows].astype(np.int64) * design.n_states + design.states[rows + 1]
        by_row = np.zeros(len(design.pairs))
        by_row[rows] = values[np.searchsorted(all_ids, row_ids)]
        return by_row


def _predict(features: sparse.csr_array, coefficients: Array) -> Array:
    """For every row of the features, from (F + 1,) coefficients."""
    return np.asarray(features @ coefficients[:-1] + coefficients[-1])


def _predict_at(features: sparse.csr_array, coefficients: Array, rows: Array) -> Array:
    """For some rows of the features, selected before or after the product as is cheaper."""
    if features.shape[0] > _SELECTION_COST_PER_ROW * len(rows) + _SELECTION_COST:
        return _predict(features[rows], coefficients)
    return np.asarray(_predict(features, coefficients)[rows])
