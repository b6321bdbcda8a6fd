"""Evaluate a log on disk: importance sampling on every block, and all else on a sample."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ope.api import disk_passes
from ope.api.decisions.influence import influential_episodes
from ope.api.disk_passes import FirstPass, Instructions, SecondPass, UnlikeTheSample
from ope.api.estimating import run_estimators
from ope.api.estimators import name_of
from ope.api.options import Options, make_problem
from ope.api.solving import Solution, diagnose
from ope.diagnostics.agreement import PairedMoments, paired_moments
from ope.errors import InputError, listed
from ope.estimators.catalog import ESTIMATORS
from ope.estimators.importance import ImportanceSampling, Plan, point_estimates
from ope.estimators.moments import Moments
from ope.estimators.passes import Passes
from ope.estimators.problem import Problem
from ope.estimators.protocol import PointEstimate
from ope.logs.magnitudes import check_rewards
from ope.logs.scoring import score
from ope.logs.streaming.sample import Choice, Excerpt
from ope.logs.streaming.source import Reader, Source
from ope.logs.streaming.spans import Span
from ope.logs.streaming.workers import Workers
from ope.logs.table.factor_columns import WHOLE
from ope.policies.adapt import as_policy
from ope.policies.source import depends_on_source
from ope.progress import stage

# The weights wait in memory for the second pass if those of the whole log would take no more.
KEEP_BYTES = 300_000_000


class _Reading(NamedTuple):
    instructions: Instructions
    first: FirstPass


# Weights may overflow. The verdict says so, and a warning would only repeat it.
@np.errstate(over="ignore", invalid="ignore")
def solve_from_disk(source: Source, policy: Any, options: Options, workers: Workers) -> Solution:
    early = _early_reading(source, policy, options, workers)
    # The sample decides what is computed. Episodes that it fails to stand for are added to it.
    while True:
        problem = make_problem(source.sample, policy, options)
        check_rewards(problem.episodes)
        sampled = run_estimators(problem, options.estimators)
        instructions = _instructions(source, problem, sampled.points, workers)
        if early and early.instructions.computes_the_same_as(instructions):
            first = early.first
            break
        early = None
        try:
            first = _first_pass(source, instructions, workers)
            break
        except UnlikeTheSample as error:
            is_unlike = partial(disk_passes.is_unlike_the_sample, instructions)
            source = source.sampling(Span(*error.args), is_unlike)
    _check_end_flags(first)
    second_pass = partial(
        disk_passes.second_pass, _for_second_pass(instructions, first), first.sums, first.kept
    )
    with stage(f"going over {len(source.blocks):,} blocks again, for the intervals"):
        second = reduce(add, workers.map(second_pass, source.rows.jobs(source.blocks)))
    first.kept.clear()  # the checks need the memory

    plan = instructions.plan
    passes = Passes(first.sums, second.tails, second.moments)
    streamed = point_estimates(problem, plan, passes, instructions.discounts)
    estimates = replace(sampled, points=sampled.points | streamed)
    is_sampled = len(problem.episodes) < first.returns.n
    paired = _paired_moments(sampled.points, streamed, second, is_sampled)
    result = diagnose(problem, options, estimates, first.returns, paired)
    best = result.recommended.name
    if not is_sampled or best not in streamed:  # it rests on episodes that are in memory
        result = replace(
            result, _influential=influential_episodes(problem, best, sampled.points[best])
        )
    if not is_sampled:
        return Solution(result)
    on_sample = [name for name in estimates.shown if name not in streamed]
    note = (
        f"The log was read in {len(source.blocks):,} blocks. "
        f"{listed(['The checks of structure and support', *on_sample], 12)} used a sample: "
        f"{len(problem.episodes):,} of its {first.returns.n:,} episodes, drawn at random."
    )
    return Solution(replace(result, notes=(*result.notes, note)))


def _first_pass(
    source: Source, instructions: Instructions, workers: Workers, choice: Choice | None = None
) -> FirstPass:
    first_pass = partial(disk_passes.first_pass, instructions, choice)
    with stage(f"reading {len(source.blocks):,} blocks for the values"):
        return reduce(add, workers.map(first_pass, source.rows.jobs(source.blocks)))


def _early_reading(
    source: Source, policy: Any, options: Options, workers: Workers
) -> _Reading | None:
    """The first pass as the first block would plan it, which draws the sample along the way.

    That spares decoding the log once more. The pass counts only if the sample then agrees.
    """
    if source.draw.excerpt is not None or _needs_sample_to_plan(policy, options):
        return None
    try:
        problem = make_problem(source.first_block(), policy, options)
        check_rewards(problem.episodes)
        points = run_estimators(problem, options.estimators).points
        instructions = _instructions(source, problem, points, workers)
        del problem, points  # the pass needs the memory
        first = _first_pass(source, instructions, workers, source.draw.choice)
    except (InputError, UnlikeTheSample):  # the usual way mends it, or words the error
        return None
    source.draw.excerpt = Excerpt.union(first.drawn)
    return _Reading(instructions, first)


def _needs_sample_to_plan(policy: Any, options: Options) -> bool:
    """Whether the weights to compute may depend on more of the log than its kinds of columns."""
    if options.estimators is None:
        return True
    if policy is not None and depends_on_source(as_policy(policy)):
        return True
    asked = [ESTIMATORS.get(name_of(estimator)) for estimator in options.estimators]
    return not all(isinstance(one, ImportanceSampling) and one.scope != "Graph" for one in asked)


def _instructions(
    source: Source, problem: Problem, sampled: Mapping[str, PointEstimate], workers: Workers
) -> Instructions:
    # A cluster would have to send the weights here and back.
    keep_bytes = KEEP_BYTES if workers.client is None else 0
    built_in = [ESTIMATORS.get(name) for name in sampled]
    weighted = [one for one in built_in if isinstance(one, ImportanceSampling)]
    return Instructions(
        reader=_without_unread_columns(source.reader, problem),
        policy=problem.policy,
        gamma=problem.gamma,
        groups=problem.groups,
        plan=replace(Plan.of(problem, weighted), horizon=source.horizon),
        reward_parts=disk_passes.reward_parts(problem),
        state_labels=problem.episodes.obs_labels,
        kept_bytes_per_row=keep_bytes / source.blocks[-1].stop,
    )


def _without_unread_columns(reader: Reader, problem: Problem) -> Reader:
    """A reader that skips the columns which the weights can do without."""
    unread: dict[str, Any] = {"final_obs": None, "final_abstractions": None}
    if problem.policy is None:
        unread |= {"obs": None, "abstractions": None, "masks": None}
    else:
        unread["target"] = {}
        declares_observations = getattr(problem.policy, "observation_space", None) is not None
        if not declares_observations and not _policy_reads("obs", problem):
            unread["obs"] = None
        if not _policy_reads("abstractions", problem):
            unread["abstractions"] = None
    return replace(reader, header=replace(reader.header, **unread))


def _for_second_pass(instructions: Instructions, first: FirstPass) -> Instructions:
    """Without the columns that the first pass read only to check them."""
    header = replace(instructions.reader.header, terminated=None, truncated=None)
    has_marginals = all((d,) in header.behavior for d in range(len(header.factors)))
    if has_marginals and not first.has_joint:
        parts = {group: column for group, column in header.behavior.items() if group != WHOLE}
        header = replace(header, behavior=parts)
    return replace(instructions, reader=replace(instructions.reader, header=header))


def _policy_reads(name: str, problem: Problem) -> bool:
    """Whether the policy fails without this field of the log."""
    assert problem.policy is not None
    blank: dict[str, Any] = {name: None}
    try:
        score(replace(problem.episodes, **blank), problem.policy)
    except InputError:
        return True
    return False


def _check_end_flags(first: FirstPass) -> None:
    n_episodes = first.returns.n
    if 0 < first.n_ended < n_episodes:
        raise InputError(
            f"{n_episodes - first.n_ended:,} of the {n_episodes:,} episodes never ended, though "
            "the others have an end flag. Add their missing rows, remove them, or set 'truncated' "
            "on their last rows."
        )


def _paired_moments(
    sampled: Mapping[str, PointEstimate],
    streamed: Mapping[str, PointEstimate],
    second: SecondPass,
    is_sampled: bool,
) -> PairedMoments:
    """Over the whole log where both estimates were streamed, and otherwise from the sample."""
    in_sample = paired_moments(sampled)

    def of_difference(name: str, reference: str) -> Moments:
        if (name, reference) in second.differences:
            return second.differences[name, reference]
        if reference in streamed and is_sampled:  # the two are nearly independent
            return sampled[name].moments + streamed[reference].moments
        return in_sample(name, reference)

    return of_difference
