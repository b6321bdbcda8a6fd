"""What speaks against an estimate's importance weights."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level
from ope.estimators.evidence import ComponentWeights, WeightEvidence
from ope.estimators.tails import index_stderr, tail_size

POOLED = Concern(
    Level.BIASED,
    "This pooled form exists to reproduce the paper. Beyond one step it converges to a fraction "
    "of the value, not to the value. Use PDWIS.",
)


class _Tail(NamedTuple):
    weights: ComponentWeights
    step: int
    pareto_index: float


def weight_concerns(evidence: WeightEvidence) -> Iterator[Concern]:
    """Each check speaks of the component that does worst in it."""
    if evidence.pooled:
        yield POOLED
    components = evidence.components
    worst = min(components, key=lambda weights: weights.ess)
    place = _place(worst, worst.steps.limiting, components)
    if worst.ess == 0:
        yield Concern(
            Level.UNRELIABLE,
            f"No episode supports the target{place}: it gives probability 0 to some action of "
            "every episode. Log a policy that is closer to it, or fit a model.",
        )
        return
    yield from ess_concerns(worst.ess, worst.sums.n, place)
    yield from _heavy_tail(components)
    yield from _wrong_mean(components)


def mean_concerns(evidence: WeightEvidence) -> Iterator[Concern]:
    """Against a wrong mean that only the probabilities explain, and so against all that use them.

    Products of many true ratios also fall short of 1, when the log lacks their rare large values.
    """
    return _wrong_mean(evidence.components, _blames_the_probabilities)


def _blames_the_probabilities(weights: ComponentWeights) -> bool:
    last = weights.steps.last
    ess = weights.sums.ess(last)
    if ess < thresholds.ESS_UNRELIABLE:  # the mean's standard error is no guide
        return False
    are_even = ess >= weights.sums.n * thresholds.EVEN_WEIGHTS_SHARE
    return bool(_last_mean(weights) > 1 or are_even or last == 0)


def ess_concerns(ess: float, n_episodes: int, place: str = "") -> Iterator[Concern]:
    """Against a small effective sample size, or one that is NaN."""
    if ess >= thresholds.ESS_CAUTION:
        return
    needed = n_episodes * thresholds.ESS_CAUTION / max(ess, 1)
    about = float(f"{needed:.2g}")
    yield Concern(
        Level.CAUTION if ess >= thresholds.ESS_UNRELIABLE else Level.UNRELIABLE,
        f"The effective sample size{place} is only {ess:.3g} of {n_episodes:,} episodes. "
        f"To reach {thresholds.ESS_CAUTION} would take about {about:,.0f} episodes or more.",
    )


def _heavy_tail(components: Sequence[ComponentWeights]) -> Iterator[Concern]:
    heavy = []
    for weights in components:
        for step, index in weights.tail_index.items():
            are_uneven = weights.sums.ess(step) < weights.sums.n * thresholds.EVEN_WEIGHTS_SHARE
            if index > thresholds.WEIGHT_TAIL_LIMIT and are_uneven:
                heavy.append(_Tail(weights, step, index))
    if heavy:
        weights, step, index = max(heavy, key=lambda tail: tail.pareto_index)
        yield Concern(
            Level.CAUTION,
            f"The weights{_place(weights, step, components)} have a heavy tail (Pareto index "
            f"{index:.2f}, over {thresholds.WEIGHT_TAIL_LIMIT}), so episodes that would dominate "
            "are probably missing from the log.",
        )


def variance_concerns(evidence: WeightEvidence, effective_episodes: float) -> Iterator[Concern]:
    """Against a standard error that a few episodes carry, under weights that may have no variance.

    Large rewards where the weights are large make a tail that is heavier than either's. So a tail
    of weights that is harmless alone counts here, even within a standard error of the limit.
    """
    has_reason = evidence.ess < thresholds.ESS_CAUTION or any(_heavy_tail(evidence.components))
    if has_reason or effective_episodes >= thresholds.FEW_CARRY_THE_ERROR:
        return
    for weights in evidence.components:
        n = weights.sums.n
        for step, index in weights.tail_index.items():
            may_be_heavy = index + index_stderr(index, tail_size(n)) > thresholds.RETURN_TAIL_LIMIT
            if may_be_heavy and weights.sums.ess(step) < n * thresholds.ALIKE_WEIGHTS_SHARE:
                yield Concern(
                    Level.CAUTION,
                    f"The standard error rests on about {effective_episodes:.0f} episodes, and the "
                    f"weights{_place(weights, step, evidence.components)} may have no variance "
                    f"(Pareto index {index:.2f}). Log a policy that is closer to the target.",
                )
                return


def _wrong_mean(
    components: Sequence[ComponentWeights],
    counts: Callable[[ComponentWeights], bool] = lambda _: True,
) -> Iterator[Concern]:
    wrong = [weights for weights in components if counts(weights) and not _averages_one(weights)]
    if not wrong:
        return
    worst = max(wrong, key=lambda weights: abs(_last_mean(weights) - 1))
    mean = _last_mean(worst)
    cause = "the logged probabilities are not the true ones"
    if mean < 1:
        cause = f"the log lacks much of what the target does, or {cause}"
    yield Concern(
        Level.CAUTION if abs(mean - 1) < thresholds.MEAN_WEIGHT_UNRELIABLE else Level.UNRELIABLE,
        f"The weights{_place(worst, worst.steps.last, components)} average {mean:.3g} where they "
        f"should average 1: {cause}.",
    )


def _averages_one(weights: ComponentWeights) -> bool:
    mean, ess = _last_mean(weights), float(weights.sums.ess(weights.steps.last))
    stderr = mean * np.sqrt(max(1 / ess - 1 / weights.sums.n, 0))
    if weights.mean_noise is not None:
        stderr = mean * np.nan_to_num(weights.mean_noise, nan=np.inf)  # NaN for a lone subject
    allowed = thresholds.MEAN_WEIGHT_ERRORS * stderr + thresholds.MEAN_WEIGHT_SLACK
    return bool(abs(mean - 1) <= allowed)


def _last_mean(weights: ComponentWeights) -> float:
    """The mean weight at the last step that matters."""
    return float(weights.mean_weight(weights.steps.last))


def _place(weights: ComponentWeights, step: int, components: Sequence[ComponentWeights]) -> str:
    """Such as " for 'dose' at step 3". Either half is left out where there is only one."""
    who = f" for {weights.name!r}" if len(components) > 1 else ""
    when = f" at step {step}" if len(weights.sums.w) > 1 else ""
    return who + when
