"""What a worker does with some blocks of a log on disk. Its answers add up."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from operator import add
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from ope.diagnostics.agreement import REFERENCES
from ope.diagnostics.returns import Returns, summarize_returns
from ope.errors import MissingData
from ope.estimators import passes
from ope.estimators.importance import Plan, weighted_views
from ope.estimators.moments import Moments
from ope.estimators.passes import Method, View, WeightedViews
from ope.estimators.problem import Problem, discounts_up_to
from ope.estimators.sums import Sums
from ope.estimators.tails import Tails
from ope.estimators.weights import WeightedRewards
from ope.logs.arrays import Group
from ope.logs.episodes import Episodes
from ope.logs.rewards import remainder_of, unowned
from ope.logs.scoring import fitted_to
from ope.logs.streaming.sample import Choice, Excerpt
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
    state_labels: Mapping[str, tuple[str, ...]]  # the sample's, by which a policy reads every block
    kept_bytes_per_row: float  # the most that a block's weights may take between the passes

    @property
    def discounts(self) -> Array:
        """(T,) up to the longest episode of the whole log."""
        return discounts_up_to(self.plan.horizon, self.gamma)

    def computes_the_same_as(self, other: "Instructions") -> bool:
        """For the same call and policy, with no `Graph` scope."""
        return (
            self.plan.estimators == other.plan.estimators
            and self.plan.has_remainder == other.plan.has_remainder
            and self.reward_parts == other.reward_parts
        )


class UnlikeTheSample(Exception):
    """A block has what the sample lacked.

    That is a part of the reward, correlated sub-actions, or a state that its labels do not fit.
    The arguments are the block's first row and the one after its last.
    """


class WeightedBlock(NamedTuple):
    views: WeightedViews
    n_episodes: int


# The blocks that need not be read again.
Kept: TypeAlias = dict[Span, WeightedBlock]


@dataclass(frozen=True, eq=False)
class FirstPass:
    sums: dict[View, Sums]
    returns: Returns
    n_ended: int  # episodes with an end flag
    has_joint: bool  # whether the behavior's joint probability is anywhere more than a product
    kept: Kept
    drawn: tuple[Excerpt, ...] = ()  # the sample's rows, if they were asked for

    def __add__(self, other: "FirstPass") -> "FirstPass":
        return FirstPass(
            _added(self.sums, other.sums),
            self.returns + other.returns,
            self.n_ended + other.n_ended,
            self.has_joint or other.has_joint,
            self.kept | other.kept,
            self.drawn + other.drawn,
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
def first_pass(instructions: Instructions, choice: Choice | None, job: Job) -> FirstPass:
    """With a `choice`, this also brings the rows of those episodes."""
    _reuse_freed_memory()
    rows, spans = job
    reader = instructions.reader
    header = reader.header if choice is None else choice.header

    def over_block(table: pa.Table, span: Span) -> FirstPass:
        found = _first_pass_over(reader.block(table, rows, span), span, instructions)
        if choice is None or span not in choice.episodes:
            return found
        return replace(found, drawn=(choice.excerpt(table, span),))

    return reduce(add, map(over_block, rows.read(header.columns, spans), spans))


@np.errstate(over="ignore", invalid="ignore")
def second_pass(
    instructions: Instructions, sums: Mapping[View, Sums], kept: Kept, job: Job
) -> SecondPass:
    blocks = _weighted_blocks(instructions, kept, job)
    return reduce(add, (_second_pass_over(block, sums, instructions) for block in blocks))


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
    if not _has_labels(problem.episodes, instructions.state_labels):
        raise UnlikeTheSample(*span)
    try:
        views = weighted_views(problem, instructions.plan, instructions.discounts)
        sums, copies = _sums_and_copies(views, instructions.kept_bytes_per_row * log.n_steps)
    except MissingData:
        raise UnlikeTheSample(*span) from None
    n_ended = 0
    if log.terminated is not None:
        n_ended = int(np.count_nonzero(log.terminated | np.asarray(log.truncated)))
    has_joint = log.behavior is not None and log.behavior.joint is not None
    kept = {} if copies is None else {span: WeightedBlock(copies, len(log))}
    return FirstPass(sums, summarize_returns(log, instructions.gamma), n_ended, has_joint, kept)


def _has_labels(block: Episodes, labels: Mapping[str, tuple[str, ...]]) -> bool:
    """Whether the states that were read have these labels. Numbers that do not fit lose them."""
    for entry, names in labels.items():
        states = block.obs if entry.startswith("obs") else block.abstractions
        if names and states is not None and block.obs_labels.get(entry) != names:
            return False
    return True


def _sums_and_copies(
    views: WeightedViews, max_bytes: float
) -> tuple[dict[View, Sums], WeightedViews | None]:
    """The first pass over a block, and its weights for the second if they all fit."""
    sums: dict[View, Sums] = {}
    copies: list[tuple[View, WeightedRewards]] = []
    do_all_fit = True
    for view, weights in views:
        sums |= passes.first_pass([(view, weights)])
        copy = weights.compact(max_bytes) if do_all_fit else None
        if copy is None:
            do_all_fit = False
        else:
            copies.append((view, copy))
            max_bytes -= copy.n_bytes
    return sums, copies if do_all_fit else None


def _weighted_blocks(instructions: Instructions, kept: Kept, job: Job) -> Iterator[WeightedBlock]:
    """Each block as it was kept, or else read and weighted again."""
    rows, spans = job
    logs = instructions.reader.episodes(rows, [span for span in spans if span not in kept])
    for span in spans:
        if span in kept:
            yield kept[span]
        else:
            problem = _problem(next(logs), instructions)
            views = weighted_views(problem, instructions.plan, instructions.discounts)
            yield WeightedBlock(views, len(problem.episodes))


def _second_pass_over(
    block: WeightedBlock, sums: Mapping[View, Sums], instructions: Instructions
) -> SecondPass:
    plan, discounts = instructions.plan, instructions.discounts
    influences = {method: np.zeros(block.n_episodes) for method in plan.methods}
    tails = passes.second_pass(block.views, sums, discounts, plan.methods, influences)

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


def _reuse_freed_memory() -> None:
    """Keep glibc from returning each block's memory, to fault it in again for the next.

    That is a quarter of a pass. It keeps twice the largest allocation that it has seen freed, up
    to 32 MiB (see M_MMAP_THRESHOLD in `man mallopt`). This one is never touched, so it is free.
    """
    np.empty(31 * 2**20, np.uint8)


def _added(first: Mapping[Key, Summand], second: Mapping[Key, Summand]) -> dict[Key, Summand]:
    return {key: value + second[key] for key, value in first.items()}
