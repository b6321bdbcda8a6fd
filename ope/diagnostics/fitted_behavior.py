"""Whether fitted probabilities give ratios that average 1, as true ones do for any target.

A whole episode's weights are too uneven to show it. Single steps' ratios are not, and a small error
in their mean compounds over an episode.
"""

from collections.abc import Iterator

import numpy as np

from ope.diagnostics import thresholds
from ope.diagnostics.concerns import Concern, Level, worst_first
from ope.estimators.problem import Problem
from ope.logs.arrays import Group
from ope.logs.cache import cached


@cached
def misfit_concerns(problem: Problem, is_decomposed: bool) -> list[Concern]:
    """The worst among the groups whose weights an estimate uses."""
    log = problem.episodes
    if not (problem.has_ratios and log.behavior is not None and log.behavior.fitted):
        return []
    if is_decomposed and problem.ratios.has_marginals:
        groups: list[Group] = [(d,) for d in range(len(log.factors))]
    else:
        groups = [tuple(range(len(log.factors)))]
    concerns: list[Concern] = []
    for group in groups:
        concerns += _wrong_mean_ratio(problem, group)
    return worst_first(concerns)[:1]


def _wrong_mean_ratio(problem: Problem, group: Group) -> Iterator[Concern]:
    log, sampling = problem.episodes, problem.sampling
    ratios = np.exp(problem.ratios.of(group))
    shares = sampling.row_weights(log.row_episodes) * problem.discounts[log.row_steps]
    shares /= shares.sum()
    mean = float(shares @ ratios)
    stderr = sampling.stderr(np.add.reduceat(shares * (ratios - mean), log.starts))
    if not abs(mean - 1) > thresholds.MEAN_WEIGHT_ERRORS * stderr + thresholds.MEAN_WEIGHT_SLACK:
        return
    n_steps = sampling.mean(np.cumsum(problem.discounts)[log.lengths - 1])
    compounded = np.power(mean, n_steps)
    is_far = abs(compounded - 1) >= thresholds.MEAN_WEIGHT_UNRELIABLE
    who = f" of {problem.group_name(group)!r}" if len(group) < len(log.factors) else ""
    yield Concern(
        Level.UNRELIABLE if is_far else Level.CAUTION,
        f"Under the fitted probabilities, a step's ratio{who} averages {mean:.3g} where it should "
        f"average 1, and an episode's weight about {compounded:.3g}. The log is too thin where the "
        "target acts, or the fit is too coarse. Use Model or DM, or log the probabilities.",
    )
