"""Intervals from the episodes' influences on an estimate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import chndtrix, ndtri, stdtrit

from ope.estimators.moments import Moments
from ope.spaces import Array

RESAMPLES = 2000
_DRAWS_AT_ONCE = 1 << 21  # bounds the bootstrap's memory
# With a bias of so many standard errors, an interval can only miss on one side.
_ONE_SIDED_FROM = 5


class Margins(NamedTuple):
    """How far an interval reaches on each side of its estimate."""

    below: float
    above: float

    def around(self, value: float) -> tuple[float, float]:
        return float(value - self.below), float(value + self.above)


def t_margins(moments: Moments, extra_variance: float, confidence: float) -> Margins:
    """Student's t, corrected for heavy and for lopsided tails.

    The degrees of freedom are Satterthwaite's, from the fourth moment, since a variance that rests
    on a few episodes is itself uncertain. The side with the longer tail gets the Cornish-Fisher
    term for a studentized mean (Johnson, 1978), since samples mostly miss that tail.
    """
    variance = moments.variance + extra_variance
    if not np.isfinite([variance, moments.fourth]).all():
        return Margins(np.inf, np.inf)
    variance_noise = max(1 / moments.effective_episodes - 1 / moments.n, 1e-12)
    degrees_of_freedom = min(2 / variance_noise, moments.n - 1)
    t = float(stdtrit(degrees_of_freedom, (1 + confidence) / 2))
    z = float(stdtrit(np.inf, (1 + confidence) / 2))
    skew = moments.skewness * (2 * z * z + 1) / 6
    stderr = float(np.sqrt(variance))
    return Margins(stderr * (t + max(-skew, 0)), stderr * (t + max(skew, 0)))


def allowing_for_bias(margins: Margins, bias: float, stderr: float, confidence: float) -> Margins:
    """Wider margins, which keep their confidence for any bias up to this one.

    The error's size is then a folded normal (Armstrong and Kolesár, 2018).
    """
    if bias == 0 or not np.isfinite(stderr):
        return margins
    if bias < _ONE_SIDED_FROM * stderr:
        reach = stderr * np.sqrt(chndtrix(confidence, 1, (bias / stderr) ** 2))
    else:
        reach = bias + stderr * ndtri(confidence)
    added = float(reach - stderr * ndtri((1 + confidence) / 2))
    return Margins(margins.below + added, margins.above + added)


def bootstrap_margins(
    influences: Mapping[str, Array], confidence: float, rng: np.random.Generator
) -> dict[str, Margins]:
    """Margins in standard errors, by resampling the (N,) influences of K estimates together.

    This is the bootstrap-t (Efron and Tibshirani, 1993), with each estimate linearized, so that no
    model is fitted again.
    """
    x = np.array(list(influences.values())).T  # (N, K)
    n_batches = RESAMPLES * len(x) // _DRAWS_AT_ONCE + 1
    batch_sizes = np.diff(np.linspace(0, RESAMPLES, n_batches + 1).astype(int))
    t = np.concatenate([_resampled_t(x, size, rng) for size in batch_sizes])
    low, high = np.quantile(t, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    # A resample that lands high shows how far above the truth the estimate may be.
    below, above = np.maximum(high, 0), np.maximum(-low, 0)
    return {name: Margins(below[k], above[k]) for k, name in enumerate(influences)}


def _resampled_t(x: Array, n_resamples: int, rng: np.random.Generator) -> Array:
    """(n_resamples, K) studentized sums of the (N, K) influences."""
    n = len(x)
    draws = rng.integers(n, size=(n_resamples, n)) + n * np.arange(n_resamples)[:, None]
    counts = np.bincount(draws.ravel(), minlength=n_resamples * n)
    times_drawn = counts.reshape(n_resamples, n).astype(float)
    sums = times_drawn @ x
    variances = (times_drawn @ x**2 - sums**2 / n) * n / max(n - 1, 1)
    return np.asarray((sums - x.sum(axis=0)) / np.sqrt(np.maximum(variances, 1e-300)))
