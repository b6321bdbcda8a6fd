"""Choose the one estimate to act on: that with the least expected error.

The error has four parts, which add as independent ones do:

1. what the interval shows: the noise, and any bias that a check has measured;
2. what few effective episodes hide;
3. a share of the target's gain, for each fault whose effect no check could measure;
4. any disagreement with an estimate that assumes less, beyond both their errors.

The last follows MAGIC (Thomas and Brunskill, 2016) and SLOPE (Su et al., 2020).
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.diagnostics.returns import Returns
from ope.diagnostics.verdicts import Judged
from ope.estimators.protocol import Assumption


class Recommendation(NamedTuple):
    name: str
    why: str  # one sentence


class _Rank(NamedTuple):
    """Compared field by field, and the least wins."""

    tier: int
    cost: float
    level: Level


def recommend(judged: Mapping[str, Judged], returns: Returns, confidence: float) -> Recommendation:
    errors = expected_errors(judged, returns, confidence)
    best = min(judged, key=lambda name: _rank(judged[name], errors[name]))
    return Recommendation(best, _why(best, judged))


def expected_errors(
    judged: Mapping[str, Judged], returns: Returns, confidence: float
) -> dict[str, float]:
    """Each estimate's root mean squared error, as far as the log can tell."""
    gains = [abs(one.estimate.value - returns.mean) for one in judged.values() if _is_bounded(one)]
    typical_gain = float(np.median([gain for gain in gains if np.isfinite(gain)] or [0.0]))
    own = {name: _own_error(one, typical_gain, returns, confidence) for name, one in judged.items()}

    references = [name for name, one in judged.items() if _can_be_a_reference(one)]

    errors = {}
    for name, one in judged.items():
        excess = 0.0
        for reference in references if one.level > Level.OK else ():  # others passed such a test
            other = judged[reference]
            if other.point.assumes < one.point.assumes:
                chance = thresholds.GAP_ERRORS * math.hypot(own[name], own[reference])
                excess = np.fmax(excess, abs(one.estimate.value - other.estimate.value) - chance)
        errors[name] = math.hypot(own[name], excess)
    return errors


def _own_error(judged: Judged, typical_gain: float, returns: Returns, confidence: float) -> float:
    estimate = judged.estimate
    low, high = estimate.interval
    if not np.isfinite(high - low):
        return math.inf
    shown = (high - low) / (2 * ndtri((1 + confidence) / 2))
    # Every estimator is right about the logging policy, so its faults act on the gain.
    gain = max(abs(estimate.value - returns.mean), typical_gain)
    hidden = 0.0
    if judged.concerns and estimate.ess < min(thresholds.ESS_CAUTION, returns.n):
        scale = math.hypot(gain, returns.std, 0 if _is_bounded(judged) else returns.magnitude)
        hidden = scale * math.sqrt(1 / estimate.ess - 1 / returns.n)
        hidden *= 1 - estimate.ess / thresholds.ESS_CAUTION  # by then the interval shows it all
    stake = gain + thresholds.LEAST_GAIN * returns.std
    return math.hypot(shown, hidden, *(stake * _doubt(concern) for concern in judged.concerns))


def _doubt(concern: Concern) -> float:
    """The share of the gain that it puts in doubt. Less is left once its bias is measured."""
    return thresholds.DOUBTS[max(concern.level - (concern.bias > 0), 0)]


def _rank(judged: Judged, error: float) -> _Rank:
    estimate, level, assumes = judged.estimate, judged.level, judged.point.assumes
    cost = error * thresholds.HANDICAPS[assumes & ~Assumption.UNKNOWN]
    if level > Level.OK:
        # However narrow its interval, nothing bounds the bias of such an estimate.
        tier = 3 if _is_unknown(judged) else 1
        return _Rank(tier, cost * thresholds.LEVEL_HANDICAPS[level], level)
    # Agreement bounds its bias only to within the other's noise.
    if _is_unknown(judged):
        return _Rank(2, cost, level)
    # A fit that explains every row has an interval only for what no row showed.
    if Assumption.MARKOV_STATE in assumes and estimate.stderr < thresholds.COARSE_ROUNDING * error:
        return _Rank(0, assumes, level)
    return _Rank(1, cost, level)


def _why(best: str, judged: Mapping[str, Judged]) -> str:
    passed = [one for one in judged.values() if one.level == Level.OK]
    if not passed:
        return f"No estimate can be trusted on this log; {best} has the least expected error."
    if judged[best].level > Level.OK:
        safest = min(passed, key=lambda one: np.ptp(one.estimate.interval)).estimate.name
        return f"{best} has by far the least expected error, though {safest} passes more checks."
    if len(passed) == 1:
        return f"{best} is the only estimate that passes every check."
    if any(map(_is_unknown, passed)) and not _is_unknown(judged[best]):
        return (
            f"{best} is the most precise estimate with known assumptions that passes every check."
        )
    return f"{best} is the most precise of the {len(passed)} estimates that pass every check."


def _can_be_a_reference(judged: Judged) -> bool:
    return _is_bounded(judged) and judged.level < Level.BIASED


def _is_bounded(judged: Judged) -> bool:
    """Whether it stays near the rewards of each step, however uneven the weights."""
    is_fitted = Assumption.MARKOV_STATE in judged.point.assumes
    return is_fitted or judged.estimate.name.endswith(("PDWIS", "WDR"))


def _is_unknown(judged: Judged) -> bool:
    return Assumption.UNKNOWN in judged.point.assumes
