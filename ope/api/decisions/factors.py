"""The gain from changing one factor alone to the target's choice.

The mixed policy draws that factor from the target's marginal, and the others, independently of it,
from the behavior's marginal of them all. Its probabilities become a log's `target_prob` columns, so
the usual estimators and checks apply. Axes: S logged rows, D factors.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ope.api.decisions.pairs import gain_of
from ope.api.options import Options
from ope.api.solving import Solution, solve
from ope.diagnostics.policy import policy_concerns
from ope.diagnostics.verdicts import VERDICTS
from ope.errors import InputError, MissingData, show
from ope.estimators.problem import Problem, Shared
from ope.learners.target import SUM_TOLERANCE, Target, recover
from ope.logs.arrays import Group, LogProbs
from ope.logs.episodes import Episodes
from ope.logs.rewards import total
from ope.progress import steps_of
from ope.results.result import Result
from ope.spaces import ActionLayout, Array
from ope.structure.behavior import correlated_pairs
from ope.structure.graph import logged_reads

# Each factor costs one evaluation. Past this many, each gets importance sampling alone.
MAX_FITTED_FACTORS = 12
# Their noise is that of the logged mean, but for the changed factor. So they may give a narrower
# gain than the estimator that gives the narrowest value.
_PAIRED_WELL = ("PDWIS", "DecPDWIS", "GraphPDWIS", "WDR", "DecWDR")
_COLUMNS = ["factor", "gain", "stderr", "low", "high", "estimator", "verdict", "reasons"]


class _Marginals(NamedTuple):
    """(S,) log-probabilities of the logged sub-actions."""

    target: Array  # of the changed factor
    rest: Array | None  # of the others under the behavior; None if they are independent of it


def factor_gain_table(
    problem: Problem, factors: Group, result: Result, options: Options
) -> pd.DataFrame:
    """The table that `Result.factor_gains` describes, for the factors at these positions."""
    log = problem.episodes
    fits_are_slow = len(factors) > MAX_FITTED_FACTORS or result.learner == "networks"
    is_separable = fits_are_slow and _is_separable(log, result)
    rows = []
    for i in steps_of("Changing one factor at a time", len(factors)):
        d = factors[i]
        try:
            marginals = _marginals(problem, d)
            if fits_are_slow:
                solution = _by_weights_alone(problem, d, marginals, is_separable, options)
            else:
                solution = _by_all_estimators(problem, d, marginals, options)
            row = _best_gain(solution, problem)
        except InputError as error:
            row = {"estimator": "", "verdict": "unreliable", "reasons": str(error)}
        rows.append({"factor": log.factors[d]} | row)
    return pd.DataFrame(rows, columns=_COLUMNS)


def _marginals(problem: Problem, d: int) -> _Marginals:
    log, behavior = problem.episodes, problem.ratios.behavior
    target = _marginal(log, problem.ratios.target, (d,), "target")
    others = tuple(j for j in range(len(log.factors)) if j != d)
    if not others:
        return _Marginals(target, None)
    if not behavior.is_product:
        return _Marginals(target, _marginal(log, behavior, others, "behavior"))
    for pair in correlated_pairs(log):
        if d in pair:
            first, second = (show(log.factors[j]) for j in pair)
            raise MissingData(
                f"The behavior did not draw {first} and {second} independently, as the log's "
                "probabilities say. Give their joint probability as 'behavior_prob'."
            )
    return _Marginals(target, None)


def _marginal(
    log: Episodes, probs: LogProbs, group: Group, role: Literal["target", "behavior"]
) -> Array:
    """(S,) from the log's columns, or else from the table of states that they turn out to be."""
    try:
        return total(probs.terms(group, log.factors, role))
    except MissingData as lacking:
        as_target = replace(log, target=probs)
        try:
            table = recover(as_target, logged_reads(as_target, "target"))
            return _marginal_in_table(log, table, group)
        except MissingData:
            raise lacking from None


def _marginal_in_table(log: Episodes, table: Target, group: Group) -> Array:
    if log.action_space is None:
        raise MissingData("The number of actions is unknown.")
    positions = ActionLayout.of(log.action_space).positions(log.actions)
    log_probs = np.empty(log.n_steps)
    for rows, choice in table.logged():
        if np.mean(choice.unknown) > SUM_TOLERANCE:
            raise MissingData("The log does not show the whole table.")
        log_probs[rows] = choice.distribution.group_log_prob(positions[rows], group)
    return log_probs


def _by_all_estimators(
    problem: Problem, d: int, marginals: _Marginals, options: Options
) -> Solution:
    log, behavior = problem.episodes, problem.ratios.behavior
    by_factor = None
    if behavior.factors is not None:
        by_factor = behavior.factors.copy(order="F")
        by_factor[:, d] = marginals.target
    if marginals.rest is not None:
        mixed = LogProbs(by_factor, marginals.target + marginals.rest)
    else:
        mixed = LogProbs(by_factor, marginals.target if by_factor is None else None)
    mixed_log = replace(log, target=mixed)
    return solve(replace(problem, episodes=mixed_log, policy=None, shared=Shared()), options)


def _by_weights_alone(
    problem: Problem, d: int, marginals: _Marginals, is_separable: bool, options: Options
) -> Solution:
    """On a log of this factor alone, in which the other factors are part of the environment."""
    log, behavior = problem.episodes, problem.ratios.behavior
    if marginals.rest is None:
        given_the_rest = total(behavior.terms((d,), log.factors, "behavior"))
    else:
        given_the_rest = behavior.total() - marginals.rest
    rewards = log.rewards
    if is_separable and log.sub_rewards is not None:
        rewards = np.ascontiguousarray(log.sub_rewards[:, d])
    alone = Episodes(
        factors=(log.factors[d],),
        kinds=(log.kinds[d],),
        lengths=log.lengths,
        actions=log.actions[:, [d]],
        rewards=rewards,
        behavior=LogProbs(given_the_rest[:, None], fitted=behavior.fitted),
        target=LogProbs(marginals.target[:, None]),
        subjects=log.subjects,
        sample_weights=log.sample_weights,
        doubts=log.doubts,
    )
    own_problem = Problem(alone, None, problem.gamma, ((0,),), seed=problem.seed)
    return solve(own_problem, replace(options, estimators=["PDWIS"]))


def _is_separable(log: Episodes, result: Result) -> bool:
    """Whether a factor's choice reaches its own reward alone, under the behavior as well."""
    if result.structure is None or not result.structure.ok or log.group_rewards:
        return False
    if any(len(group) > 1 for group in result.structure.groups):
        return False
    reads = logged_reads(log, "behavior")
    return not reads.beyond and all(edge.parent.factor == edge.child.factor for edge in reads.edges)


def _best_gain(solution: Solution, problem: Problem) -> dict[str, object]:
    """The narrowest gain among the estimates that are as sound as the recommended one."""
    result = solution.result
    best = result.recommended
    names = [best.name]
    if best.verdict == "ok":
        names += [name for name in _PAIRED_WELL if name in result and result[name].verdict == "ok"]
    gains = {name: gain_of(solution, name) for name in names}
    name = min(gains, key=lambda name: gains[name].interval[1] - gains[name].interval[0])
    gain = gains[name]

    doubts = [concern.reason for concern in policy_concerns(problem.policy)]
    return {
        "gain": gain.value,
        "stderr": gain.stderr,
        "low": gain.interval[0],
        "high": gain.interval[1],
        "estimator": name,
        "verdict": max(gain.verdict, "caution" if doubts else "ok", key=VERDICTS.index),
        "reasons": " ".join([*result[name].reasons, *doubts]),
    }
