"""How far to shrink each effect of a pooled table, and what the shrinking may cost.

The effects are taken to be random, with a variance for each kind that the log itself shows. The
penalty of a kind is the noise's variance over its own, which is empirical Bayes.

Axes: S rows, C distinct pairs of state and action, U states, F coefficients, L kinds of effect.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ope.learners.evidence import FitEvidence
from ope.learners.q.bellman import Design, FittedQ
from ope.logs.sampling import sampling_of
from ope.spaces import Array
from ope.structure.tables import TINY, factor_gram

_ROUNDS = 8
_N_PROBES = 8
_MIN_RIDGE = 1e-7
# A bias counts only if it exceeds so many of its own standard errors.
_MIN_Z = 2
# Guesses for unseen pairs may all err one way, by this share of a cell's typical effect.
_SHARED_ERROR = 0.5
# Pairs that chance left out are about as many as those that it showed once.
_UNSEEN_PER_SEEN_ONCE = 2.0


def with_fitted_penalties(first: FittedQ) -> Design:
    """The design of a first fit, with lower penalties where its Bellman targets call for them."""
    design = first.design
    assert design.pooling is not None
    effects = design.pooling.effects
    targets, weights = first.typical_targets()
    pair_weights = np.bincount(design.pairs, weights, design.n_pairs)
    targets = targets - weights @ targets / (weights.sum() or 1)
    features = design.pair_features
    gram = features.T @ sparse.diags_array(pair_weights) @ features
    moments = features.T @ np.bincount(design.pairs, weights * targets, design.n_pairs)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(effects), _N_PROBES))

    ridges = np.bincount(effects, design.ridge) / np.bincount(effects)  # (L,)
    for _ in range(_ROUNDS):  # MacKay's (1992) updates, with Hutchinson's estimate of the traces
        ridge = ridges[effects]
        factored = factor_gram(gram, ridge, in_order=True)
        coefficients = factored.solve(moments)
        scaled = probes * np.sqrt(ridge)[:, None]
        shrunk_shares = np.mean(scaled * factored.solve(scaled), axis=1)
        degrees = np.bincount(effects, 1 - shrunk_shares).clip(min=1)  # (L,) of freedom
        residuals = targets - (features @ coefficients)[design.pairs]
        noise = float(weights @ residuals**2) / max(weights.sum() - degrees.sum(), 1)
        variances = np.bincount(effects, coefficients**2) / degrees
        ridges = (noise / np.maximum(variances, TINY)).clip(_MIN_RIDGE, 1 / _MIN_RIDGE)
    pooling = replace(design.pooling, variances=variances)
    return replace(design, ridge=np.minimum(ridges[effects], design.ridge), pooling=pooling)


def pooled_evidence(fit: FittedQ) -> FitEvidence:
    """The fit's evidence, with the error of shrinking, and of the pairs that the pool guessed."""
    design, evidence, visits = fit.design, fit.evidence, fit.visits
    pooling = design.pooling
    assert pooling is not None
    assert pooling.variances is not None
    row_weights = fit.reward_weights
    matched = np.bincount(design.pairs, row_weights, design.n_pairs) @ design.pair_features
    missed = visits.features[:-1] - matched  # (F,) of each effect, that no row stands in for
    prior_variance = pooling.variances[pooling.effects] @ missed**2
    prior_variance += pooling.variances[0] * np.sum((visits.states * design.unseen) ** 2)
    by_chance = _unseen_by_chance(design, visits.states)
    shared_error = _SHARED_ERROR * by_chance * np.sqrt(pooling.variances[0])
    return replace(
        evidence,
        extra_variance=evidence.extra_variance + prior_variance,
        unseen=max(evidence.unseen - by_chance, 0.0),
        pooled=by_chance,
        bias=float(np.hypot(shared_error, _shown_bias(fit, missed))),
    )


def _unseen_by_chance(design: Design, visits: Array) -> float:
    """Of the target's (U,) visits, those to unseen pairs that are like pairs seen just once.

    That is Good and Turing's argument, among states with about as many rows. An action that the
    behavior avoids in a state which it knows well may be unlike anything that it tried.
    """
    assert design.pooling is not None
    strata = np.log2(design.pooling.state_counts).astype(np.intp) // 2
    unseen = np.bincount(strata, np.abs(visits) * design.unseen)
    seen_once = np.bincount(strata, np.abs(visits) * design.pooling.seen_once)
    return float(np.minimum(unseen, _UNSEEN_PER_SEEN_ONCE * seen_once).sum())


def _shown_bias(fit: FittedQ, missed: Array) -> float:
    """How far the value would move if each cell's rows had their full weight; 0 if by chance."""
    design = fit.design
    assert design.pooling is not None
    targets, weights = fit.typical_targets()
    cells = design.pair_features[:, design.pooling.effects == 0]
    cell_weights = np.bincount(design.pairs, weights, design.n_pairs) @ cells
    per_row = cells @ (missed[: cells.shape[1]] / np.maximum(cell_weights, TINY))
    shifts = weights * per_row[design.pairs] * fit.residuals(targets)
    log = design.encoded.log
    by_subject = sampling_of(log).by_subject(np.bincount(log.row_episodes, shifts))
    bias = float(by_subject.sum())
    return bias if bias**2 > _MIN_Z**2 * (by_subject @ by_subject) else 0.0
