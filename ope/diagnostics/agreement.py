"""Tests of whether an estimate agrees with one that assumes less."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeAlias

import numpy as np
from scipy.special import ndtri

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.intervals import t_margins
from ope.diagnostics.returns import Returns
from ope.estimators.moments import Moments
from ope.estimators.protocol import PointEstimate

# The estimates that others are compared with.
REFERENCES = ("PDWIS", "WDR", "DecPDWIS", "DecWDR", "Model")

# From the names of an estimate and of a reference, to the moments of their difference.
PairedMoments: TypeAlias = Callable[[str, str], Moments]


def paired_moments(points: Mapping[str, PointEstimate]) -> PairedMoments:
    """For estimates that have their influences on the same episodes."""

    def of_difference(name: str, reference: str) -> Moments:
        first, second = points[name].influence, points[reference].influence
        return Moments.of(np.asarray(first) - np.asarray(second))

    return of_difference


def hausman_test(
    point: PointEstimate, reference_name: str, reference: PointEstimate, difference: Moments
) -> Iterator[Concern]:
    """Hausman's (1978) test: a gap beyond chance shows that the extra assumptions fail."""
    gap = point.value - reference.value
    extra_variance = point.extra_variance + reference.extra_variance
    margins = t_margins(difference, extra_variance, thresholds.AGREEMENT)
    chance = margins.below if gap > 0 else margins.above
    # Two estimates can be so alike that the test finds a gap too small to matter.
    rounding = thresholds.COARSE_ROUNDING * abs(reference.value) + thresholds.NEGLIGIBLE
    harmless = np.sqrt(point.moments.variance) + rounding
    if abs(gap) > max(chance, harmless):
        yield Concern(
            Level.UNRELIABLE,
            f"It differs by {gap:.3g} from {reference_name}, which assumes less. That is more "
            "than chance explains, so one of its assumptions fails.",
        )


def rough_test(
    point: PointEstimate, value: float, ess: float, name: str, returns: Returns
) -> Iterator[Concern]:
    """Against a self-normalized estimate that is too unsound for `hausman_test`.

    It still averages the episodes most like the target's. Its own standard error is of no use, but
    the returns' spread gives one, and its bias is toward their mean: only the rest counts.
    """
    if not ess >= 1:
        return
    low, high = sorted([returns.mean, point.value])
    excess = max(low - value, value - high)
    stderr = np.sqrt(returns.std**2 / ess + point.moments.variance)
    chance = ndtri((1 + thresholds.AGREEMENT) / 2) * stderr
    if excess > chance + thresholds.ROUNDING * returns.magnitude:
        yield Concern(
            Level.CAUTION,
            f"The logged episodes most like the target's point to {value:.4g} ({name}), "
            "further off than chance explains. The choices that it favors may work together in a "
            "way that this estimate misses. Log a policy closer to the target.",
            bias=float(excess),
        )
