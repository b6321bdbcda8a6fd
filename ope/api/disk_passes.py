"""What a worker does with some blocks of a log on disk. Its answers are small, and add up."""

import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import add
from typing import TypeAlias, TypeVar

import numpy as np

from ope.diagnostics.agreement import REFERENCES
from ope.diagnostics.returns import Returns, summarize_returns
from ope.errors import MissingData
from ope.estimators import passes
from ope.estimators.importance import Plan, weighted_views
from ope.estimators.moments import Moments
from ope.estimators.passes import Method, View
from ope.estimators.problem import Problem, discounts_up_to
from ope.estimators.sums import Sums
from ope.estimators.tails import Tails
from ope.logs.arrays import Group
from ope.logs.episodes import Episodes
from ope.logs.rewards import remainder_of, unowned
from ope.logs.scoring import fitted_to
from ope.logs.streaming.source import Reader
from ope.logs.streaming.spans import Rows, Span
from ope.policies.protocol import Policy
from ope.spaces import Array

Job: TypeAlias = tuple[Rows, list[Span]]
Key = TypeVar("Key")
Summand = TypeVar("Summand", Sums, Tails, Moments)

# A user's policy may keep state, which threads would overwrite for each other.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Instructions:
    """All that a worker needs. It comes from the sample."""

    reader: Reader
    policy: Policy | None
    gamma: float
    groups: tuple[Group, ...]
    plan: Plan
    reward_parts: frozenset[str | int]  # those that the sample has

    @property
    def discounts(self) -> Array:
        """(T,) up to the longest episode of the whole log."""
        return discounts_up_to(self.plan.horizon, self.gamma)


class UnlikeTheSample(Exception):
    """A block has what the sample lacked: a part of the reward, or correlated sub-actions.

    The arguments are the block's first row and the one after its last.
    """


@dataclass(frozen=True, eq=False)
class FirstPass:
    sums: dict[View, Sums]
    returns: Returns
    n_ended: int  # episodes with an end flag
    has_joint: bool  # whether the behavior's joint probability is anywhere more than a product

    def __add__(self, other: "FirstPass") -> "FirstPass":
        return FirstPass(
            _added(self.sums, other.sums),
            self.returns + other.returns,
            self.n_ended + other.n_ended,
            self.has_joint or other.has_joint,
        )


@dataclass(frozen=True, eq=False)
class SecondPass:
    tails: dict[View, Tails]
    moments: dict[Method, Moments]
    differences: dict[tuple[str, str], Moments]  # of an estimate less a reference, by their names

    def __add__(self, other: "SecondPass") -> "SecondPass":
        return SecondPass(
            _added(self.tails, other.tails),
            _added(self.moments, other.moments),
            _added(self.differences, other.differences),
        )


def reward_parts(problem: Problem) -> frozenset[str | int]:
    """The positions of the factors that earn anything, and the log's kinds of remainder."""
    log = problem.episodes
    parts: set[str | int] = set(np.flatnonzero(log.earns).tolist())
    if unowned(log) is not None:
        parts.add("of no factor")
    if remainder_of(log, problem.groups) is not None:
        parts.add("of no group")
    return frozenset(parts)


@np.errstate(over="ignore", invalid="ignore")
def first_pass(instructions: Instructions, job: Job) -> FirstPass:
    rows, spans = job
    logs = instructions.reader.episodes(rows, spans)
    blocks = zip(spans, logs, strict=True)
    return reduce(add, (_first_pass_over(log, span, instructions) for span, log in blocks))


@np.errstate(over="ignore", invalid="ignore")
def second_pass(instructions: Instructions, sums: Mapping[View, Sums], job: Job) -> SecondPass:
    logs = instructions.reader.episodes(*job)
    return reduce(add, (_second_pass_over(log, sums, instructions) for log in logs))


def is_unlike_the_sample(instructions: Instructions, log: Episodes) -> bool:
    try:
        _first_pass_over(log, Span(0, log.n_steps), instructions)
    except UnlikeTheSample:
        return True
    return False


def _first_pass_over(log: Episodes, span: Span, instructions: Instructions) -> FirstPass:
    problem = _problem(log, instructions)
    if not reward_parts(problem) <= instructions.reward_parts:
        raise UnlikeTheSample(*span)
    try:
        sums = passes.first_pass(weighted_views(problem, instructions.plan, instructions.discounts))
    except MissingData:
        raise UnlikeTheSample(*span) from None
    n_ended = 0
    if log.terminated is not None:
        n_ended = int(np.count_nonzero(log.terminated | np.asarray(log.truncated)))
    has_joint = log.behavior is not None and log.behavior.joint is not None
    return FirstPass(sums, summarize_returns(log, instructions.gamma), n_ended, has_joint)


def _second_pass_over(
    log: Episodes, sums: Mapping[View, Sums], instructions: Instructions
) -> SecondPass:
    plan, discounts = instructions.plan, instructions.discounts
    views = weighted_views(_problem(log, instructions), plan, discounts)
    influences = {method: np.zeros(len(log)) for method in plan.methods}
    tails = passes.second_pass(views, sums, discounts, influences)

    moments = {method: Moments.of(influence) for method, influence in influences.items()}
    by_name = {one.name: influences[plan.method(one)] for one in plan.estimators}
    references = [name for name in REFERENCES if name in by_name]
    differences = {
        (name, reference): Moments.of(by_name[name] - by_name[reference])
        for name, reference in product(by_name, references)
    }
    return SecondPass(tails, moments, differences)


def _problem(block: Episodes, instructions: Instructions) -> Problem:
    """The problem of one block, with the policy's answers already in hand."""
    policy = instructions.policy
    with _ONE_AT_A_TIME:
        log = block if policy is None else fitted_to(block, policy)
        problem = Problem(log, policy, instructions.gamma, instructions.groups)
        if instructions.plan.estimators:
            _ = problem.scores
    return problem


def _added(first: Mapping[Key, Summand], second: Mapping[Key, Summand]) -> dict[Key, Summand]:
    return {key: value + second[key] for key, value in first.items()}
