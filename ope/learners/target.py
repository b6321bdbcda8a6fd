"""The target as fitted estimators need it: its whole choice, in states that were never logged.

Axes: S logged rows, B states, Z distinct logged states, A actions, D factors, G factors of a group.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import khatri_rao

from ope.errors import MissingData
from ope.logs.arrays import Group
from ope.logs.episodes import Episodes
from ope.logs.scoring import choices
from ope.policies.distributions import Categorical, Distribution
from ope.policies.protocol import Batch, Policy, ask, has_memory
from ope.spaces import ActionLayout, Array
from ope.structure.encoded import MAX_ACTIONS, EncodedLog
from ope.structure.reads import PolicyParents
from ope.structure.state import StateVariables, state_of
from ope.structure.tables import TINY, Table, TooManyCells
from ope.structure.variables import STEP, Frame, Key, Variable, take

# Logged probabilities may have been rounded. Each may be off by this much, and their sum by this.
_PROB_TOLERANCE = 1e-4
SUM_TOLERANCE = 1e-3
# A sum that is further than this from 1 was not merely rounded to two decimals.
_ROUNDED_SUM = 0.05
# The most probabilities in a recovered table, and the most of logged states that are held at once.
_MAX_TABLE = 1 << 24
_MAX_HELD = 1 << 22

ONE_ACTIONS_PROBABILITY = (
    "A 'target_prob' column is the same whichever action was taken, and does not add up to 1 over "
    "the actions. If it holds one action's probability on every row, give the logged action's: "
    "with two, np.where(action == that_action, p, 1 - p). Or pass the policy itself."
)


class Choice(NamedTuple):
    """The target's distribution of actions in B states."""

    distribution: Distribution
    unknown: Array | float = 0.0  # (B,) how much of its probability is a guess


class Target(Protocol):
    """The policy to evaluate, whether given itself or only by its `target_prob` columns."""

    @property
    def has_memory(self) -> bool:
        """Whether the choice depends on the episode's earlier steps."""

    def choose(self, frame: Frame, step: int, episodes: Array) -> Choice:
        """In B states, given by their core variables. `episodes` (B,) numbers their episodes."""

    def logged(self) -> Iterator[tuple[slice, Choice]]:
        """In the logged states, a run of rows at a time."""


@dataclass(frozen=True, eq=False)
class Given:
    """A target that is given as a policy, and so can be asked in any state."""

    log: Episodes
    policy: Policy

    def __post_init__(self) -> None:
        if self.layout.discrete and max(self.layout.sizes) > MAX_ACTIONS:
            raise MissingData(f"A factor has more than {MAX_ACTIONS:,} sub-actions to tabulate.")

    @property
    def layout(self) -> ActionLayout:
        assert self.log.action_space is not None
        return ActionLayout.of(self.log.action_space)

    @property
    def has_memory(self) -> bool:
        return has_memory(self.policy)

    def choose(self, frame: Frame, step: int, episodes: Array) -> Choice:
        size = len(episodes)
        batch = Batch(np.full(size, step), episodes, *state_of(self.log).trees(frame, size))
        try:
            return Choice(ask(self.policy, batch, self.layout))
        except Exception as error:  # a model can reach states that the environment cannot
            raise MissingData(f"The target failed in a state of the model: {error!r}.") from error

    def logged(self) -> Iterator[tuple[slice, Choice]]:
        per_row = sum(self.layout.sizes) if self.layout.discrete else len(self.layout)
        if self.log.n_steps * per_row <= _MAX_HELD:
            return iter(self._logged_choices)
        return self._ask_in_logged_states()

    @cached_property
    def _logged_choices(self) -> list[tuple[slice, Choice]]:
        return list(self._ask_in_logged_states())

    def _ask_in_logged_states(self) -> Iterator[tuple[slice, Choice]]:
        for rows, distribution in choices(self.log, self.policy):
            yield rows, Choice(distribution)


class _PolicyTable(NamedTuple):
    """Some factors' probabilities in each of Z states."""

    states: Table
    probs: Array  # (Z, A) over their joint actions
    unknown: Array  # (Z,) the probability that was shared out by guessing


@dataclass(frozen=True, eq=False)
class Recovered:
    """A target that is known only by its probabilities of the logged actions."""

    state: StateVariables
    tables: list[_PolicyTable]  # one for each factor, or one for all
    has_memory: bool = False

    @property
    def reads_step(self) -> bool:
        return any(STEP in table.states.parents for table in self.tables)

    def choose(self, frame: Frame, step: int, episodes: Array) -> Choice:
        horizon = int(self.state.encoded.log.lengths.max())
        steps = Variable(np.full(len(episodes), step), horizon)
        return self._look_up(frame | {STEP: steps}, len(episodes))

    def logged(self) -> Iterator[tuple[slice, Choice]]:
        n_steps = self.state.encoded.log.n_steps
        per_row = sum(table.probs.shape[1] for table in self.tables)
        run_length = max(_MAX_HELD // per_row, 1)
        for start in range(0, n_steps, run_length):
            rows = slice(start, min(start + run_length, n_steps))
            yield rows, self._look_up(take(self.state.frame, rows), rows.stop - start)

    def _look_up(self, frame: Frame, size: int) -> Choice:
        marginals = []
        known = np.ones(size)
        for table in self.tables:
            cells, seen = table.states.locate(frame, size)
            marginals.append(Categorical(table.probs, cells))
            known *= seen * (1 - table.unknown[cells])
        sizes = action_sizes(self.state.encoded)
        if len(marginals) == len(sizes):
            return Choice(Distribution(tuple(marginals)), 1 - known)
        joint = marginals[0].probs.reshape(-1, *sizes)
        return Choice(Distribution.of_joint(joint), 1 - known)


def recover(log: Episodes, reads: PolicyParents) -> Recovered:
    """Rebuild the target's table from the log's `target_prob` columns."""
    assert log.target is not None
    state = state_of(log)
    factors = tuple(range(len(log.factors)))
    groups = [(d,) for d in factors] if log.target.is_product else [factors]
    tables = []
    for group in groups:
        probs = np.exp(sum(log.target.terms(group, log.factors, "target")))
        tables.append(_simplest_table(state, reads, group, probs))
    return Recovered(state, tables)


def _simplest_table(
    state: StateVariables, reads: PolicyParents, group: Group, probs: Array
) -> _PolicyTable:
    """The group's (S,) probabilities as a table of as few variables as will do."""
    own = state.view(*group)
    edges = [edge for edge in sorted(reads.edges) if edge.child.factor in group]
    read = state.view(*(edge.parent.factor for edge in edges))
    for keys in ([], own, read, state.core, [STEP], [STEP, *own], [STEP, *state.core]):
        table = _tabulate(state, keys, group, probs)
        if table is not None:
            return table
    if ignores_the_action(state, group, probs):
        raise MissingData(ONE_ACTIONS_PROBABILITY)
    raise MissingData(
        "The 'target_prob' columns are not a table of discrete logged states and actions, "
        "so the target's other choices are unknown. Pass the policy itself."
    )


def ignores_the_action(state: StateVariables, group: Group, probs: Array) -> bool:
    """Whether (S,) probabilities are the same for all of a state's actions, yet not uniform."""
    action_keys = [Key("action", d) for d in group]
    keys = [key for key in state.core if np.ptp(probs) > _PROB_TOLERANCE]
    if not all(state.frame[key].is_discrete for key in action_keys + keys):
        return False
    states, pairs = state.rows.first_table(keys), state.rows.first_table(keys + action_keys)
    if states is None or pairs is None or np.abs(states.demeaned(probs)).max() > _PROB_TOLERANCE:
        return False
    n_actions = math.prod(state.frame[key].size for key in action_keys)
    shows_all = np.bincount(pairs.one_per_cell(states.cells)) == n_actions
    is_off = np.abs(n_actions * states.means(probs) - 1) > _ROUNDED_SUM
    return n_actions > 1 and bool((shows_all & is_off).any())


def _tabulate(
    state: StateVariables, keys: list[Key], group: Group, probs: Array
) -> _PolicyTable | None:
    """The group's (S,) probabilities as a table of these variables, if they are one."""
    frame = state.frame
    action_keys = [Key("action", d) for d in group]
    if not all(frame[key].is_discrete for key in action_keys + keys):
        return None
    try:
        states = Table.of_keys(frame, keys, len(probs))
    except TooManyCells:
        return None
    sizes = [frame[key].size for key in action_keys]
    if states.n_cells * math.prod(sizes) > _MAX_TABLE:
        return None

    actions = np.ravel_multi_index([frame[key].codes for key in action_keys], sizes)
    table = np.full((states.n_cells, math.prod(sizes)), np.nan)
    table[states.cells, actions] = probs
    disagreement = np.abs(table[states.cells, actions] - probs).max()
    missing_mass = 1 - np.nansum(table, axis=1)
    if disagreement > _PROB_TOLERANCE or missing_mass.min() < -SUM_TOLERANCE:
        return None

    # The actions that were never taken in a state share its missing mass equally.
    missing_mass[missing_mass < SUM_TOLERANCE] = 0
    untried = np.isnan(table)
    n_untried = untried.sum(axis=1)
    table = np.where(untried, (missing_mass / n_untried.clip(1))[:, None], table) + TINY
    # That is no guess if there is one such action, and the action space rules out any other.
    is_certain = (n_untried == 1) & (state.encoded.log.action_space is not None)
    unknown = np.where(is_certain, 0.0, missing_mass)
    return _PolicyTable(states, table / table.sum(axis=1, keepdims=True), unknown)


def action_sizes(encoded_log: EncodedLog) -> list[int]:
    """The number of each discrete factor's codes."""
    return [encoded_log.frame[key].size for key in encoded_log.actions]


def coded_actions(encoded_log: EncodedLog, actions: Array, group: Group | None = None) -> Frame:
    """A policy's (B, D) positions as variables; or with a group, (B, G) for its factors."""
    frame = {}
    for d, column in zip(group or range(actions.shape[1]), actions.T, strict=True):
        key = Key("action", d)
        coding = encoded_log.codings[key]
        if coding.discrete:  # a position is already a code
            frame[key] = Variable(column, len(coding.points))
        else:
            frame[key] = coding.encode(column)
    return frame


def joint_probs(choice: Distribution, group: Group, states: Array | slice = slice(None)) -> Array:
    """(B, A) the probabilities of some discrete factors' joint actions, in row-major order."""
    if choice.joint is not None:
        other_axes = tuple(d + 1 for d in range(len(choice.marginals)) if d not in group)
        of_group = choice.joint.sum(axis=other_axes)
        return np.asarray(of_group.reshape(len(of_group), -1)[states])
    by_factor = []  # (A_d, B) each
    for d in group:
        marginal = choice.marginals[d]
        assert isinstance(marginal, Categorical)
        by_factor.append(marginal.table[marginal.rows[states]].T)
    if not by_factor[0].size:  # older versions of SciPy fail on no states
        return np.empty((0, math.prod(map(len, by_factor))))
    return np.asarray(reduce(khatri_rao, by_factor).T)  # each state's Kronecker product
