"""`return_distribution`: how bad a policy's episodes can get, and how often."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ope.api.comparison import comparison_of
from ope.api.decisions.answer import with_gain_and_influences
from ope.api.estimating import Estimates, run_estimators
from ope.api.evaluation import solve_each
from ope.api.options import Options, check_episodes, make_problem
from ope.api.solving import Solution, diagnose, solution_of
from ope.diagnostics.agreement import paired_moments
from ope.diagnostics.concerns import Level, worst_level
from ope.diagnostics.returns import summarize_returns, tail_concerns
from ope.diagnostics.risk import RiskEstimator
from ope.diagnostics.sampling import subject_concerns
from ope.diagnostics.spread import SpreadCheck
from ope.diagnostics.verdicts import VERDICTS, Estimate, on_doubted_log
from ope.errors import InputError
from ope.estimators.distribution import ReturnSample, logged_sample, model_samples, weighted_sample
from ope.estimators.problem import Problem, Shared
from ope.estimators.protocol import PointEstimate
from ope.logs.episodes import Episodes
from ope.logs.files import load
from ope.logs.magnitudes import check_rewards
from ope.policies.protocol import Policy
from ope.progress import stage
from ope.results.comparison import Comparison
from ope.results.distribution import ReturnDistribution
from ope.results.result import Result
from ope.results.risk import Risk

_METHODS = {"WIS", "Model"}
_BY_MODEL = "The returns come from running the policy in a model fitted to the log."
_BY_WEIGHTS = "The returns are the logged ones, reweighted, as"


class _Choice(NamedTuple):
    estimator: RiskEstimator
    why: str


# Weights may overflow. The verdict says so, and a warning would only repeat it.
@np.errstate(over="ignore", invalid="ignore")
@stage("estimating the distribution of the return")
def return_distribution(
    episodes: Episodes | str | os.PathLike[str],
    policy: Any = None,
    *,
    gamma: float = 1.0,
    structure: Mapping[str, Sequence[str]] | None = None,
    confidence: float = 0.95,
    fit_behavior: bool = False,
    device: str = "cpu",
    seed: int | None = 0,
) -> ReturnDistribution:
    """Estimate the whole distribution of a policy's discounted return: quantiles, CVaR and chances.

    It runs the policy in the fitted model where that can be trusted, and else reweights the logged
    episodes. The arguments are those of `evaluate`, but a path is read into memory whole.

    Raises:
        InputError: for malformed input, or a log that allows neither a model nor weights.
    """
    options = Options(
        gamma=gamma,
        structure=structure,
        confidence=confidence,
        fit_behavior=fit_behavior,
        device=device,
        seed=seed,
    )
    if isinstance(episodes, str | os.PathLike):
        episodes = load(episodes)
    check_episodes(episodes)
    return _solve_for_distribution(make_problem(episodes, policy, options), options)


def evaluate_with_risk(
    episodes: Episodes,
    policies: Mapping[str, Policy],
    options: Options,
    worst: Sequence[float],
    below: Sequence[float],
) -> Result | Comparison:
    """As `evaluate`, or `compare` for several policies, with each result's `risk` filled in."""

    @np.errstate(over="ignore", invalid="ignore")
    @stage("estimating the distribution of the return")
    def risk_of(problem: Problem, solution: Solution) -> Risk:
        ran_the_defaults = not (options.estimators or options.groups) and options.interval == "t"
        if ran_the_defaults and _METHODS & set(solution.points):
            distribution = _distribution(problem, solution.points, solution.result)
        else:
            ungrouped = tuple((d,) for d in range(len(episodes.factors)))
            plain = replace(problem, groups=ungrouped, shared=Shared())
            distribution = _solve_for_distribution(plain, replace(options, interval="t"))
        return distribution.summary(worst=worst, below=below)

    solutions = solve_each(episodes, [*policies.values()] or [None], options, risk_of)
    if len(policies) > 1:
        return comparison_of(dict(zip(policies, solutions, strict=True)))
    return solutions[0].result


def _solve_for_distribution(problem: Problem, options: Options) -> ReturnDistribution:
    check_rewards(problem.episodes)
    estimates = run_estimators(problem, None)
    if not _METHODS & set(estimates.points):
        raise InputError(_why_neither(estimates))
    returns = summarize_returns(problem.episodes, problem.gamma)
    result = diagnose(problem, options, estimates, returns, paired_moments(estimates.points))
    result = with_gain_and_influences(problem, solution_of(problem, result, estimates))
    return _distribution(problem, estimates.points, result)


def _distribution(
    problem: Problem, points: Mapping[str, PointEstimate], result: Result
) -> ReturnDistribution:
    """From the default estimators' work, among which is one of `_METHODS`."""
    logged = logged_sample(problem)
    target, why = _choose(problem, points, result, logged)
    return ReturnDistribution(
        method=target.mean.name,
        why=why,
        result=result,
        _target=target,
        _logged=RiskEstimator(logged, _logged_mean(problem, result), logged, result.confidence),
    )


def _choose(
    problem: Problem, points: Mapping[str, PointEstimate], result: Result, logged: ReturnSample
) -> _Choice:
    """One method gives every measure, so that they are all of one distribution."""
    weights = None
    if "WIS" in result.estimates:
        weights = RiskEstimator(weighted_sample(problem), result["WIS"], logged, result.confidence)
    if "Model" not in result.estimates:
        assert weights is not None
        return _Choice(weights, f"{_BY_WEIGHTS} no model was fitted to this log.")
    if weights is not None and weights.level < VERDICTS.index(result["Model"].verdict):
        return _Choice(weights, f"{_BY_WEIGHTS} the model's mean is in doubt.")

    samples = model_samples(problem, points["Model"])
    if weights is not None and weights.level == Level.UNRELIABLE:
        weights = None
    are_sound = weights is not None and weights.level == Level.OK
    check = SpreadCheck(samples, logged, weights.sample if weights else None, are_sound)
    model = RiskEstimator(samples.target, result["Model"], logged, result.confidence, check)
    if weights is not None and model.spread_concerns() and weights.level <= model.level:
        return _Choice(weights, f"{_BY_WEIGHTS} the model fails the checks of its spread.")
    n_rollouts = len(samples.target.returns) / samples.target.n_units
    if weights is not None and are_sound and weights.ess > n_rollouts:
        return _Choice(weights, f"{_BY_WEIGHTS} they outnumber the model's rollouts.")
    return _Choice(model, _BY_MODEL)


def _logged_mean(problem: Problem, result: Result) -> Estimate:
    """With the doubts that hold even for the logging policy's own returns."""
    log, value = problem.episodes, result.logged_value
    concerns = [*subject_concerns(problem.sampling)]
    concerns += tail_concerns(summarize_returns(log, problem.gamma))
    mean = replace(
        result.recommended,
        name="logged",
        value=value,
        stderr=0.0,  # the sample's own is all that there is
        interval=(value, value),
        verdict=VERDICTS[worst_level(concerns)],
        reasons=tuple(concern.reason for concern in concerns),
    )
    return on_doubted_log(mean, log.doubts) if log.doubts else mean


def _why_neither(estimates: Estimates) -> str:
    reasons = [why for why, names in estimates.failed.items() if _METHODS & set(names)]
    for why, names in estimates.skipped:
        if "Model" in names:
            reasons.append(f"No model was fitted, as {why}: select fewer episodes.")
    return " ".join(["A return distribution needs weights or a model.", *reasons])
