"""A log as the plain arrays that a learner fits.

Axes: N episodes, S logged rows, K state variables, D factors, P parts of the reward.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ope.learners.memory.carrying import Carrier
from ope.logs.cache import cached
from ope.logs.episodes import Episodes
from ope.logs.rewards import REMAINDER, TOTAL, unowned, unused
from ope.logs.sampling import Sampling, sampling_of
from ope.spaces import Array, read_only
from ope.structure.edges import TERMINATED, Edges
from ope.structure.encoded import with_final
from ope.structure.state import StateVariables, state_of
from ope.structure.variables import Coding, Key, columns

# A variable of numbers that takes more values than this is treated as a quantity, not as labels.
MAX_LEVELS = 32
# So many episodes that share the greatest length were stopped by a time limit, not by chance.
_TIME_LIMIT_EPISODES = 30


@dataclass(frozen=True, eq=False)
class Transitions:
    """The logged rows, episode by episode and in step order.

    A discrete variable holds codes that count from 0. A continuous one holds NaN where it is blank.
    """

    states: Array  # (S, K) float64
    actions: Array  # (S, D) codes, or the values of continuous actions
    rewards: Array  # (S, P)
    next_states: Array  # (S, K) a copy of the state where `has_next` is False
    has_next: Array  # (S,) False on an episode's last row, if the log has no final states
    terminated: Array  # (S,) whether the episode ended here, other than by the time limit
    steps: Array  # (S,) from 0
    episodes: Array  # (S,) from 0 to N - 1
    sampling: Sampling  # the episodes' subjects and sample weights

    state_sizes: tuple[int, ...]  # each variable's number of codes, or 0 if it is continuous
    action_sizes: tuple[int, ...]  # likewise
    state_names: tuple[str, ...]
    reward_names: tuple[str, ...]

    # What each child depends on, among the K state variables and then the D sub-actions.
    # All True where no structure is declared.
    state_parents: Array  # (K, K + D)
    reward_parents: Array  # (P, K + D)
    carrier: Carrier  # for a state that includes earlier steps

    def __post_init__(self) -> None:
        # Every learner is given the same arrays, and some are the log's own.
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))

    def __len__(self) -> int:
        return len(self.steps)

    @cached_property
    def horizon(self) -> int:
        """The length of the longest episode."""
        return int(self.steps.max()) + 1

    @cached_property
    def starts(self) -> Array:
        """(N,) each episode's first row."""
        return np.flatnonzero(self.steps == 0)

    @cached_property
    def is_last(self) -> Array:
        """(S,) whether the row is its episode's last."""
        return np.asarray(np.roll(self.steps, -1) == 0)

    @cached_property
    def subjects(self) -> Array:
        """(S,) from 0. Where the log names none, each episode is a subject of its own."""
        return read_only(self.sampling.row_subjects(self.episodes))

    @property
    def sample_weights(self) -> Array:
        """(S,) how many rows each stands for. The weights that a learner is given include them."""
        return self.sampling.row_weights(self.episodes)

    @property
    def changes(self) -> Array:
        """(S, K) the next state less the state, or 0 where either is blank."""
        return np.nan_to_num(self.next_states - self.states)

    def sample_rows(self, count: int) -> Array:
        """The rows of whole episodes, drawn at random: about `count` of them, or else all."""
        n_episodes = len(self.starts)
        n_drawn = max(n_episodes * count // len(self), 2)
        is_drawn = np.random.default_rng(0).permutation(n_episodes) < n_drawn
        return np.flatnonzero(is_drawn[self.episodes])

    def redrawn(self, rows: Array) -> Array:
        """As many rows, drawn from these by their sample weights. If there are none, these."""
        if self.sampling.weights is None:
            return rows
        weights = self.sample_weights[rows]
        return np.random.default_rng(0).choice(rows, len(rows), p=weights / weights.sum())

    def mean_rewards(self) -> Array:
        """(T,) by step, with 0 from episodes that have ended."""
        weighted = self.rewards.sum(axis=1) * self.sampling.relative_weights[self.episodes]
        return np.bincount(self.steps, weighted) / len(self.starts)

    def returns(self, gamma: float) -> Array:
        """(N,) the logged episodes' discounted returns."""
        return np.bincount(self.episodes, self.rewards.sum(axis=1) * gamma**self.steps)


@dataclass(frozen=True, eq=False)
class Visits:
    """B states that a policy meets, and what it does there."""

    states: Array  # (B, K)
    actions: Array  # (B, D)
    steps: Array  # (B,)


@cached
def transitions_of(log: Episodes, structure: Edges | None) -> Transitions:
    """`structure` is None where none is known. Then everything may depend on everything."""
    state = state_of(log)
    visited = _visited_states(state)  # the S rows, and then perhaps the N final states
    next_rows = state.encoded.next_rows
    has_next = next_rows < len(visited)
    next_rows = np.where(has_next, next_rows, np.arange(log.n_steps))

    terminated = state.encoded.is_last & (log.row_steps < log.lengths.max() - 1)
    if log.terminated is not None:
        terminated[state.encoded.is_last] |= log.terminated

    actions = [state.frame[Key("action", d)] for d in range(len(log.factors))]
    rewards = _reward_parts(log)
    state_sizes = [n_codes(coding) for coding in state.codings.values()]
    action_sizes = [action.size * action.is_discrete for action in actions]
    return Transitions(
        states=visited[: log.n_steps],
        actions=np.column_stack([action.numbers for action in actions]),
        rewards=np.column_stack(list(rewards.values())),
        next_states=visited[next_rows],
        has_next=has_next,
        terminated=terminated,
        steps=log.row_steps,
        episodes=log.row_episodes,
        sampling=sampling_of(log),
        state_sizes=tuple(state_sizes),
        action_sizes=tuple(action_sizes),
        state_names=tuple(state.name(key) for key in state.core),
        reward_names=tuple(rewards),
        state_parents=_state_parents(state, structure),
        reward_parents=_reward_parents(state, structure, len(rewards)),
        carrier=Carrier.of(state, visited, state_sizes + action_sizes),
    )


def has_time_limit(log: Episodes) -> bool:
    """Whether the longest episodes were stopped, and did not just happen to end."""
    horizon = log.lengths.max()
    is_longest = log.lengths == horizon
    if is_longest.all() or (log.truncated is not None and log.truncated[is_longest].any()):
        return True
    # Lengths that end by chance thin out, whereas a limit piles them up.
    n_longest, n_one_shorter = is_longest.sum(), np.sum(log.lengths == horizon - 1)
    return bool(n_longest > max(n_one_shorter, 1) or n_longest >= _TIME_LIMIT_EPISODES)


def n_codes(coding: Coding) -> int:
    """The number of a variable's codes, or 0 if a learner should see its values."""
    is_numeric = coding.points.dtype.kind in "biuf"
    if not coding.discrete or (is_numeric and len(coding.points) > MAX_LEVELS):
        return 0
    return len(coding.points)


def shown_by(state: StateVariables, factor: int) -> Array:
    """(K,) the variables behind a factor's abstraction."""
    view = state.view(factor)
    return np.array([key in view for key in state.core], bool)


def _visited_states(state: StateVariables) -> Array:
    log = state.encoded.log
    n_rows = log.n_steps + len(log) * state.has_final
    logged = columns("abstraction", with_final(log, "abstractions"))
    logged |= columns("obs", with_final(log, "obs"))
    logged |= {key: state.codings[key].decode(state.visited[key]) for key in state.updates}
    visited = np.empty((n_rows, len(state.core)))
    for k, (key, coding) in enumerate(state.codings.items()):
        values = state.visited[key].codes if n_codes(coding) else logged[key]
        visited[:, k] = values[:n_rows]
    visited[np.isinf(visited)] = np.nan
    return visited


def _reward_parts(log: Episodes) -> dict[str, Array]:
    """(S,) each, by name. They add up to the reward."""
    if log.sub_rewards is None:
        return {TOTAL: log.rewards}
    parts = dict(zip(log.factors, log.sub_rewards.T, strict=True))
    remainder = unowned(log)
    if remainder is not None:
        parts[unused(REMAINDER, log)] = remainder
    return parts


def _state_parents(state: StateVariables, structure: Edges | None) -> Array:
    """A variable that several abstractions show gets the parents of them all."""
    n_states, n_factors = len(state.core), len(state.encoded.log.factors)
    parents = np.zeros((n_states, n_states + n_factors), bool)
    for d in range(n_factors):
        parents[shown_by(state, d)] |= _parents_of([Key("next abstraction", d)], state, structure)
    parents[_in_no_abstraction(state)] = True
    np.fill_diagonal(parents, True)
    return parents


def _reward_parents(state: StateVariables, structure: Edges | None, n_parts: int) -> Array:
    """A reward may differ on the step that ends an episode, so what ends one counts as a parent."""
    log = state.encoded.log
    parents = np.ones((n_parts, len(state.core) + len(log.factors)), bool)
    if log.sub_rewards is not None:
        for d in range(len(log.factors)):
            parents[d] = _parents_of([Key("reward", d), TERMINATED], state, structure)
    return parents


def _parents_of(children: list[Key], state: StateVariables, structure: Edges | None) -> Array:
    """(K + D,) the parents of any of the children."""
    log = state.encoded.log
    if structure is None or log.abstractions is None:
        return np.ones(len(state.core) + len(log.factors), bool)
    variables = _in_no_abstraction(state)  # a structure says nothing of these
    actions = np.zeros(len(log.factors), bool)
    for child, parent in structure:
        if child in children and parent.role == "abstraction":
            variables |= shown_by(state, parent.factor)
        elif child in children:
            actions[parent.factor] = True
    return np.concatenate([variables, actions])


def _in_no_abstraction(state: StateVariables) -> Array:
    """(K,)"""
    shown = [shown_by(state, d) for d in range(len(state.encoded.log.factors))]
    return np.asarray(~np.any(shown, axis=0))
