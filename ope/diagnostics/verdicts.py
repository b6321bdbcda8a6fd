"""Give each checked estimate its interval and its verdict.

The verdict is the level of the estimate's worst concern. Concerns have four sources:

1. its own evidence (`checks.py`);
2. the log, for all estimates alike (`support.py`, `sampling.py`, and the tails in `returns.py`);
3. its disagreement with an estimate that assumes less (`agreement.py`);
4. its own numbers: a standard error that rests on few episodes, or a value out of range.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Literal, TypeAlias

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.agreement import REFERENCES, PairedMoments, hausman_test, rough_test
from ope.diagnostics.checks import Checked
from ope.diagnostics.concerns import Concern, Level, total_bias, worst_first, worst_level
from ope.diagnostics.intervals import Margins, allowing_for_bias, t_margins
from ope.diagnostics.returns import Returns, range_concerns, tail_concerns
from ope.estimators.protocol import Assumption, PointEstimate
from ope.learners.behavior import FITTED

Verdict: TypeAlias = Literal["ok", "caution", "unreliable"]
VERDICTS: tuple[Verdict, ...] = ("ok", "caution", "unreliable")


@dataclass(frozen=True)
class Estimate:
    """One estimator's answer.

    Attributes:
        value: the target's expected discounted return.
        interval: (low, high), at the confidence that was asked for.
        by_factor: the parts that add up to the value: one per factor or group, and "remainder";
            or "total" alone where the reward has no parts.
        ess: the weights' effective sample size, (Σw)² / Σw², where it limits the estimate; or the
            number of episodes, for an estimator of your own whose weights are not known.
        verdict: "ok" if the interval can be taken at its word, "caution" if it may be too narrow,
            "unreliable" if the value itself may be far off.
        reasons: what is wrong, and what would help.
    """

    name: str
    value: float
    stderr: float
    interval: tuple[float, float]
    by_factor: dict[str, float]
    ess: float
    verdict: Verdict
    reasons: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Judged:
    estimate: Estimate
    level: Level  # of its worst concern
    point: PointEstimate
    concerns: tuple[Concern, ...] = ()  # its own, without those that all estimates share


def judge_all(
    checked: Mapping[str, Checked],
    log_concerns: Sequence[Concern],
    returns: Returns,
    paired: PairedMoments,
    confidence: float,
    bootstrap: Mapping[str, Margins],
) -> dict[str, Judged]:
    """`bootstrap` holds margins in standard errors, for the intervals that are not Student's."""
    shared = [*log_concerns, *tail_concerns(returns)]
    judged: dict[str, Judged] = {}
    # Those that assume less go first, so that the others can be compared with them.
    for name in sorted(checked, key=lambda name: checked[name].point.assumes):
        one = checked[name]
        concerns = [*one.concerns, *shared]
        disagreements = _disagreements(name, one, worst_level(concerns), judged, paired, returns)
        concerns += islice(disagreements, 1)
        found = _judge(name, one, concerns, returns, confidence, bootstrap.get(name))
        own = tuple(concern for concern in found.concerns if concern not in shared)
        judged[name] = replace(found, concerns=own)
    return judged


def on_fitted_behavior(estimate: Estimate) -> Estimate:
    """This doubt is the same for all, so it is added only once the choice among them is made."""
    if estimate.verdict == "unreliable":
        return estimate
    return replace(estimate, verdict="caution", reasons=(*estimate.reasons, FITTED))


def on_doubted_log(estimate: Estimate, doubts: Sequence[str]) -> Estimate:
    """Signs that the table was misread are also the same for all, and leave the choice alone."""
    return replace(estimate, verdict="unreliable", reasons=(*doubts, *estimate.reasons))


def _disagreements(
    name: str,
    checked: Checked,
    level: Level,
    judged: Mapping[str, Judged],
    paired: PairedMoments,
    returns: Returns,
) -> Iterator[Concern]:
    """With the references that are at least as sound as its `level`; and with a worse PDWIS."""
    if level > Level.CAUTION:
        return
    point = checked.point

    def assumes_less(other: Judged) -> bool:
        assumes = other.point.assumes
        return assumes < point.assumes and Assumption.UNKNOWN not in assumes

    references = [r for r in REFERENCES if r in judged and assumes_less(judged[r])]
    sound = [reference for reference in references if judged[reference].level <= level]
    for reference in sound:
        yield from hausman_test(point, reference, judged[reference].point, paired(name, reference))
    # Where episodes end early, PDWIS loses the late rewards once the long ones lose their weight.
    average = "PDWIS" if returns.shortest == returns.longest or "WIS" not in judged else "WIS"
    if "PDWIS" in references and level < judged[average].level < Level.BIASED:
        rough = judged[average].estimate
        yield from rough_test(point, rough.value, rough.ess, average, returns)
    if checked.unless_confirmed and not sound:
        yield checked.unless_confirmed


def _judge(
    name: str,
    checked: Checked,
    concerns: list[Concern],
    returns: Returns,
    confidence: float,
    bootstrap: Margins | None,
) -> Judged:
    point, moments = checked.point, checked.point.moments
    value = point.value
    stderr = float(np.sqrt(moments.variance + point.extra_variance))
    if checked.ess == 0 or not np.isfinite(value) or np.isnan(stderr):
        stderr, margins = np.inf, Margins(np.inf, np.inf)
    elif stderr <= thresholds.ROUNDING * returns.magnitude:
        # At worst, such an outcome would come in all of a subject's episodes or in none.
        n_independent = checked.ess * ((returns.n_subjects or returns.n) / returns.n)
        stderr, margins = 0.0, _margins_without_spread(value, n_independent, returns, confidence)
    else:
        margins = t_margins(moments, point.extra_variance, confidence)
        if bootstrap is not None and np.isfinite(stderr):
            margins = Margins(bootstrap.below * stderr, bootstrap.above * stderr)
        # Any other concern explains this one, and is more to the point.
        what = "episodes" if returns.n_subjects is None else "subjects"
        concerns = concerns or list(_uncertain_stderr(moments.effective_episodes, what))

    is_fitted = Assumption.MARKOV_STATE in point.assumes
    concerns = [*concerns, *range_concerns(value, stderr, returns, is_fitted)]
    level = worst_level(concerns)
    bias = float(np.hypot(checked.bias, total_bias(concerns)))
    margins = allowing_for_bias(margins, bias, stderr, confidence)
    estimate = Estimate(
        name=name,
        value=value,
        stderr=stderr,
        interval=margins.around(value),
        by_factor={part: float(x) for part, x in point.parts.items()},
        ess=float(checked.ess),
        verdict=VERDICTS[min(level, Level.UNRELIABLE)],
        reasons=tuple(concern.reason for concern in worst_first(dict.fromkeys(concerns))),
    )
    return Judged(estimate, level, point, tuple(dict.fromkeys(concerns)))


def _margins_without_spread(
    value: float, ess: float, returns: Returns, confidence: float
) -> Margins:
    """An outcome that no episode showed may still have a small chance: the rule of three."""
    chance = min(-np.log((1 - confidence) / 2) / ess, 1)
    full_range = returns.high - returns.low
    room_below = min(max(value - returns.low, 0), full_range)
    room_above = min(max(returns.high - value, 0), full_range)
    rounding = thresholds.ROUNDING * returns.magnitude
    return Margins(chance * room_below + rounding, chance * room_above + rounding)


def _uncertain_stderr(effective_episodes: float, what: str) -> Iterator[Concern]:
    if effective_episodes < thresholds.MIN_EFFECTIVE_EPISODES:
        yield Concern(
            Level.CAUTION,
            f"The standard error rests on about {effective_episodes:.0f} unusual {what}, so it "
            "is itself uncertain. A log with several times as many would settle it.",
        )
