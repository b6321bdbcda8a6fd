"""Ask a policy about every logged state."""

from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np
from gymnasium import spaces

from ope.errors import InputError, show_all
from ope.logs.align import align
from ope.logs.arrays import Group, LogProbs
from ope.logs.episodes import Episodes
from ope.policies.answers import Answer, entries_of
from ope.policies.distributions import Categorical, Continuous, Distribution, is_density
from ope.policies.protocol import Batch, Policy, ask, has_memory
from ope.policies.simple import UniformPolicy
from ope.policies.source import Names, Source, depends_on_source, suited_to
from ope.spaces import ActionLayout, Array, Space, leaves, take_rows

# A policy is asked about this many states at once, or fewer if its answer would hold more than
# this many probabilities.
_MAX_ROWS = 2**16
_MAX_PROBABILITIES = 2**22
# A model's wrappers and `predict` are checked on about this many states, or fewer if they would
# hold more than this many numbers.
_SAMPLE_ROWS = 2000
_SAMPLE_NUMBERS = 2**20
_MIN_SAMPLE_EPISODES = 10
# A policy's memory is checked on so many steps of so many episodes.
_MEMORY_STEPS, _MEMORY_EPISODES = 12, 20


@dataclass(frozen=True, eq=False)
class Scores:
    log_probs: LogProbs  # of the logged actions
    # (D,) the mean probability of landing on a bound that the behavior never lands on.
    bound_mass: Array


def suited_to_log(policy: Policy, log: Episodes) -> Policy:
    """The policy as it acts in the logged environment, with the wrappers that the log lacks."""
    if not depends_on_source(policy):
        return policy
    sample = None if log.obs is None else partial(_sample, _spread_episodes(log))
    unordered = frozenset(factor for factor, labels in log.labels.items() if not labels.ordered)
    names = Names(log.factors, _label_names(log), unordered, log.obs_columns, log.obs_labels)
    source = Source(
        log.action_space, log.observation_space, log.wrappers, log.actions, sample, names
    )
    return suited_to(policy, source)


def _label_names(log: Episodes) -> dict[str, tuple[str, ...]]:
    return {factor: labels.names for factor, labels in log.labels.items()}


def _spread_episodes(log: Episodes) -> Episodes:
    """Some from all over the log, since its order may be that of time or of the state."""
    wanted = max(_sample_rows(log) * len(log) // log.n_steps, _MIN_SAMPLE_EPISODES)
    return log.take(np.unique(np.linspace(0, len(log) - 1, wanted).astype(int)))


def _sample_rows(log: Episodes) -> int:
    width = sum(leaf[:1].size for _, leaf in leaves(log.obs))
    return min(_SAMPLE_ROWS, _SAMPLE_NUMBERS // max(width, 1) + 1)


def _sample(log: Episodes, observation_space: Space | None) -> Batch:
    """The states as a policy with this space would see them. Long episodes lose their ends."""
    log = align(log, None, observation_space, any_order=True)
    return _batch(log, log.row_steps < _sample_rows(log))


def fitted_to(log: Episodes, policy: Policy) -> Episodes:
    """The log in the policy's terms, with an action space whichever of the two had one.

    If neither had, the space is inferred from the policy's answer in the first logged state.
    """
    action_space = getattr(policy, "action_space", None)
    observation_space = getattr(policy, "observation_space", None)
    goes_by_label = getattr(policy, "_action_labels", None) == _label_names(log)
    any_order = goes_by_label or type(policy) is UniformPolicy
    log = align(log, action_space, observation_space, any_order=any_order)
    if log.action_space is not None:
        return log
    answer = policy.distribution(_batch(log, slice(1)))
    return align(log, _implied_space(answer, log), None)


def choices(log: Episodes, policy: Policy) -> Iterator[tuple[slice, Distribution]]:
    """The policy's choice in each logged state, a batch of rows at a time, in order."""
    layout = _layout(log)
    batch_size = _MAX_ROWS
    if layout.discrete:
        batch_size = min(batch_size, _MAX_PROBABILITIES // sum(layout.sizes) + 1)
    for start in range(0, log.n_steps, batch_size):
        rows = slice(start, start + batch_size)
        yield rows, ask(policy, _batch(log, rows), layout)


def score(log: Episodes, policy: Policy, groups: Sequence[Group] = ()) -> Scores:
    """The policy's probabilities of the logged actions; if it is joint, of these groups' too.

    Raises `MissingData` for a deterministic policy on continuous actions, which has no density.
    """
    if has_memory(policy) and not depends_on_source(policy):
        _check_memory(log, policy)
    layout = _layout(log)
    all_factors = tuple(range(len(log.factors)))
    by_factor = np.empty(log.actions.shape, order="F")  # (S, D) log-probabilities
    by_group: dict[Group, Array] = {}  # (S,) each, once the policy has given a joint distribution
    bound_mass = np.zeros(len(all_factors))

    for rows, choice in choices(log, policy):
        actions = layout.positions(log.actions[rows])
        for d, marginal in enumerate(choice.marginals):
            clipped = log.kinds[d] == "clipped"
            by_factor[rows, d] = marginal.log_prob(actions[:, d], masses=clipped)
            if isinstance(marginal, Continuous) and not clipped:
                bound_mass[d] += marginal.bound_mass.mean() * len(actions) / log.n_steps
        if choice.joint is not None and not by_group:
            by_group = _group_columns([*groups, all_factors], by_factor, n_filled=rows.start)
        for group, column in by_group.items():
            column[rows] = choice.group_log_prob(actions, group)

    if not layout.discrete:
        _check_densities(by_factor, log)
    joint = by_group.pop(all_factors, None)
    return Scores(LogProbs(by_factor, joint, by_group), bound_mass)


def _check_memory(log: Episodes, policy: Policy) -> None:
    """Refuse a policy that remembers by the batch, as it may while it only ever acts."""
    try:
        at_once, step_by_step = deepcopy(policy), deepcopy(policy)
    except Exception:  # the policy itself must see each step only once
        return
    first = log.take(np.arange(min(len(log), _MEMORY_EPISODES)))

    def log_probs(copy: Policy, rows: Array) -> Array:
        choice = ask(copy, _batch(first, rows), _layout(log))
        actions = _layout(log).positions(first.actions[rows])
        clipped = [kind == "clipped" for kind in log.kinds]
        return np.column_stack([
            marginal.log_prob(actions[:, d], masses=clipped[d])
            for d, marginal in enumerate(choice.marginals)
        ])  # fmt: skip

    rows = np.flatnonzero(first.row_steps < _MEMORY_STEPS)
    steps, expected = first.row_steps[rows], log_probs(at_once, rows)
    for step in range(steps.max() + 1):
        found = log_probs(step_by_step, rows[steps == step])
        if not np.allclose(found, expected[steps == step], atol=1e-3, equal_nan=True):
            raise InputError(
                f"The policy answers differently at step {step} when one batch holds several "
                "steps of an episode. Go through a batch's rows in order, and update what it "
                "remembers of batch.episodes[i] after each."
            )


def _group_columns(groups: list[Group], by_factor: Array, n_filled: int) -> dict[Group, Array]:
    """An (S,) column per group of several factors, which were independent in the first rows."""
    columns = {}
    for group in groups:
        if len(group) > 1:
            columns[group] = np.empty(len(by_factor))
            columns[group][:n_filled] = by_factor[:n_filled, list(group)].sum(axis=1)
    return columns


def _check_densities(log_densities: Array, log: Episodes) -> None:
    valid = log_densities < np.inf  # (S, D) False for NaN too
    if not valid.all():
        row, d = np.argwhere(~valid)[0]
        raise InputError(
            f"The policy's log-density of {log.factors[d]!r} is {log_densities[row, d]} at step "
            f"{log.row_steps[row]} of episode {log.row_episodes[row]}. Check that its scale is "
            "positive and its parameters finite there."
        )


def _layout(log: Episodes) -> ActionLayout:
    assert log.action_space is not None  # `fitted_to` gives it one
    return ActionLayout.of(log.action_space)


def _batch(log: Episodes, rows: Array | slice) -> Batch:
    masks, obs, abstractions = take_rows((log.masks, log.obs, log.abstractions), rows)
    if isinstance(rows, slice):  # on a large log, this spares two arrays of its whole length
        episodes = _episodes_of(log, rows)
        steps = np.arange(*rows.indices(log.n_steps))
        steps -= log.starts.take(episodes)
    else:
        episodes, steps = log.row_episodes[rows], log.row_steps[rows]
    return Batch(steps, episodes, masks, obs, abstractions)


def _episodes_of(log: Episodes, rows: slice) -> Array:
    """The position of the episode of each row in a run."""
    start, stop, _ = rows.indices(log.n_steps)
    first, last = np.searchsorted(log.starts, [start, stop - 1], side="right") - 1
    n_rows_each = np.diff(log.starts[first + 1 : last + 1], prepend=start, append=stop)
    return np.repeat(np.arange(first, last + 1), n_rows_each)


def _implied_space(answer: Answer, log: Episodes) -> Space:
    """The action space that a policy's answer in one state implies, with actions counted from 0."""
    if isinstance(answer, Mapping):
        return _implied_dict(answer, log)
    entries = entries_of(answer)
    if any(map(is_density, entries)) or _are_actions(entries, log):
        return spaces.Box(-np.inf, np.inf, (len(log.factors),), np.float64)
    if isinstance(answer, np.ndarray):  # a joint distribution
        return spaces.MultiDiscrete(np.array(answer.shape[1:] or answer.shape))
    return spaces.MultiDiscrete([_n_actions(entry) for entry in entries])


def _implied_dict(answer: Mapping[str, Answer], log: Episodes) -> Space:
    """The space that an answer by key implies, in the order of the log's factors."""
    if set(answer) != set(log.factors):
        raise InputError(
            f"The policy returned the keys {show_all(answer)}, but the log's factors are "
            f"{show_all(log.factors)}. Return those, or load the log with a Dict as action_space."
        )
    flat = ActionLayout.of(_implied_space([answer[name] for name in log.factors], log))
    parts: list[Space]
    if flat.discrete:
        parts = [spaces.Discrete(size) for size in flat.sizes]
    else:
        parts = [spaces.Box(-np.inf, np.inf, (1,), np.float64) for _ in log.factors]
    return spaces.Dict(list(zip(log.factors, parts, strict=True)))


def _are_actions(entries: list[Answer], log: Episodes) -> bool:
    """Whether the answer for one state has a number per factor, and the log's are continuous."""
    if set(log.kinds) == {"discrete"}:
        return False
    if not all(isinstance(entry, np.ndarray) for entry in entries):
        return False
    return sum(entry.size for entry in entries) == len(log.factors)


def _n_actions(entry: Answer) -> int:
    return entry.size if isinstance(entry, Categorical) else np.atleast_1d(entry).shape[-1]
