"""The Markov check for any fitted model: do earlier steps predict its errors on held-out episodes?

Where they do, the model is corrected by that prediction. Running the target in the corrected model
then shows how far the memory moves its value.

Axes: M models, S logged rows, B rows or rollouts, K state variables, P parts of the reward,
Y = K + P + 1 outcomes of a step: the changes of state, the rewards, and whether it terminated.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ope.learners.dynamics.simulation import step_each
from ope.learners.inputs import Encoder, Inputs, step_inputs
from ope.learners.probes import Ridge, held_out_gain
from ope.learners.protocols import DynamicsModel, Step
from ope.learners.transitions import Transitions
from ope.spaces import Array

_CHECKED_STEPS = 40_000
_DRAWS = 4  # of each step, whose mean stands for the model's prediction
_RECENT = 0.2  # the weight of the last step in the running mean of the recent ones
# Below this share of an outcome's variance, a gain is not worth a second simulation.
_WORTH_CORRECTING = 1e-4


class RewardErrors(NamedTuple):
    """The logged rewards less the models', in B rows of whole episodes that were held out."""

    rows: Array  # (B,) of the log
    episodes: Array  # (B,) from 0; one that was drawn twice counts as two
    parts: Array  # (B, P)


@dataclass(frozen=True, eq=False)
class Memory:
    """What the past adds to the state. Shares are of each outcome's variance."""

    names: tuple[str, ...]  # (Y,)
    explained: Array  # (Y,) by earlier steps
    timed: Array  # (Y,) by the step alone
    confounded: Array  # (Y,) by the behavior's probability of the logged action
    correctable: Array  # (Y,) False for discrete outcomes, which no small shift can mend
    effect: "_Effect"
    reward_errors: RewardErrors

    @property
    def corrected(self) -> Array:
        """(Y,)"""
        return np.asarray(self.correctable & (self.explained > _WORTH_CORRECTING))

    def start(self, n_rollouts: int) -> "_Correction":
        return _Correction(self.effect, self.corrected, _Past(self.effect.features, n_rollouts))


def find_memory(
    data: Transitions,
    models: Sequence[DynamicsModel],
    weights: Array,
    behavior_log_probs: Array | None,
    rng: np.random.Generator,
) -> Memory:
    """The models were fitted with (M, S) weights. `behavior_log_probs` is (S,), if logged."""
    features = _Features.of(data)
    rows, episodes, pasts, errors = _replay(features, models, weights, rng)
    now = features.inputs(data.states[rows], data.actions[rows], data.steps[rows])
    outcomes = np.column_stack([data.changes[rows], data.rewards[rows], data.terminated[rows]])
    variances = np.where(outcomes.var(axis=0) > 0, outcomes.var(axis=0), np.inf)

    def share_explained_by(extra: Array) -> Array:
        return np.asarray(held_out_gain(now, extra, errors, data.subjects[rows]) / variances)

    progress, is_last = np.hsplit(step_inputs(data.steps[rows], data.horizon), 2)
    step_terms = np.hstack([progress, is_last, progress**2, now * progress, now * is_last])
    confounded = np.zeros(len(variances))
    if behavior_log_probs is not None:
        log_probs = behavior_log_probs[rows, None]
        by_action = log_probs * features.inputs.actions(data.actions[rows])
        confounded = share_explained_by(np.hstack([log_probs, by_action]))

    is_continuous = np.equal(data.state_sizes, 0)
    return Memory(
        names=_outcome_names(data),
        explained=share_explained_by(pasts),
        timed=share_explained_by(step_terms),
        confounded=confounded,
        correctable=np.r_[is_continuous, np.ones(data.rewards.shape[1], bool), False],
        effect=_Effect(
            features, Ridge.fit(np.hstack([now, pasts]), errors), Ridge.fit(now, errors)
        ),
        reward_errors=RewardErrors(rows, episodes, errors[:, len(is_continuous) : -1]),
    )


class _Replay(NamedTuple):
    rows: Array  # (B,)
    episodes: Array  # (B,) in the order of the replay
    pasts: Array  # (B, features of the past)
    errors: Array  # (B, Y)


def _replay(
    features: "_Features", models: Sequence[DynamicsModel], weights: Array, rng: np.random.Generator
) -> _Replay:
    """Go through some logged episodes step by step, each with the model that saw it least."""
    data = features.data
    starts = data.redrawn(np.intersect1d(data.sample_rows(_CHECKED_STEPS), data.starts))
    judges = weights[:, starts].argmin(axis=0)
    order = np.argsort(judges, kind="stable")
    starts, judges = starts[order], judges[order]

    past, alive = _Past(features, len(starts)), np.arange(len(starts))
    steps = []
    for t in range(data.horizon):
        rows = starts[alive] + t
        if not len(rows):
            break
        errors = _errors(data, models, judges[alive], rows, t, rng)
        steps.append(_Replay(rows, alive, past.features(alive, data.states[rows], t), errors))
        past.add(alive, data.states[rows], data.actions[rows], data.next_states[rows], t)
        alive = alive[~data.is_last[rows]]
    return _Replay(*map(np.concatenate, zip(*steps, strict=True)))


def _outcome_names(data: Transitions) -> tuple[str, ...]:
    rewards = [f"the reward of {name!r}" for name in data.reward_names]
    if len(rewards) == 1:
        rewards = ["the reward"]
    return (*data.state_names, *rewards, "termination")


def _errors(
    data: Transitions,
    models: Sequence[DynamicsModel],
    judges: Array,
    rows: Array,
    t: int,
    rng: np.random.Generator,
) -> Array:
    """(B, Y) what happened in these rows, less what the models expected. 0 where it is unknown."""
    repeated = rows.repeat(_DRAWS)
    states, actions = data.states[repeated], data.actions[repeated]
    step = step_each(models, judges.repeat(_DRAWS), states, actions, t, rng)
    errors = np.column_stack([
        (data.next_states[repeated] - step.next_states) * data.has_next[repeated, None],
        data.rewards[repeated] - step.rewards,
        1.0 * data.terminated[repeated] - step.terminated,
    ])  # fmt: skip
    return np.asarray(np.nan_to_num(errors).reshape(len(rows), _DRAWS, -1).mean(axis=1))


@dataclass(frozen=True, eq=False)
class _Features:
    data: Transitions
    inputs: Inputs
    changes: Encoder

    @classmethod
    def of(cls, data: Transitions) -> "_Features":
        return cls(data, Inputs.of(data), Encoder.of(data.changes, [0] * len(data.state_sizes)))

    def of_step(self, states: Array, actions: Array, next_states: Array) -> Array:
        """(B, H) what is remembered of one step: its action, and how the state changed."""
        return np.hstack([self.inputs.actions(actions), self.changes(next_states - states)])


class _Past:
    """For each episode under way: its last step, its recent steps, and all its steps so far."""

    def __init__(self, features: _Features, n_episodes: int) -> None:
        data = features.data
        width = features.of_step(data.states[:1], data.actions[:1], data.states[:1]).shape[1]
        self._features = features
        self._means = np.zeros((n_episodes, 3, width))
        self._last_known = np.zeros((n_episodes, data.states.shape[1]))  # standardized

    def features(self, episodes: Array, states: Array, t: int) -> Array:
        encoder = self._features.inputs.states
        behind_blanks = (self._last_known[episodes] * np.isnan(states))[:, encoder.has_blanks]
        steps = step_inputs(np.full(len(episodes), t), self._features.data.horizon)
        return np.hstack([self._means[episodes].reshape(len(episodes), -1), behind_blanks, steps])

    def add(self, episodes: Array, states: Array, actions: Array, reached: Array, t: int) -> None:
        latest = self._features.of_step(states, actions, reached)
        rates = np.array([1, _RECENT, 1 / (t + 1)])[:, None]
        self._means[episodes] += rates * (latest[:, None] - self._means[episodes])

        encoder = self._features.inputs.states
        known = (states - encoder.centers) / encoder.scales
        self._last_known[episodes] = np.where(np.isnan(known), self._last_known[episodes], known)


@dataclass(frozen=True, eq=False)
class _Effect:
    """What the past adds to a regression of the model's errors on the state and the action."""

    features: _Features
    with_past: Ridge
    without_past: Ridge

    def __call__(self, states: Array, actions: Array, t: int, pasts: Array) -> Array:
        """(B, Y)"""
        now = self.features.inputs(states, actions, t)
        return np.asarray(self.with_past(np.hstack([now, pasts])) - self.without_past(now))


@dataclass(frozen=True, eq=False)
class _Correction:
    """Adds to each simulated step the error that the rollout's own past predicts."""

    effect: _Effect
    corrected: Array  # (Y,)
    past: _Past

    def __call__(self, rollouts: Array, states: Array, actions: Array, t: int, step: Step) -> Step:
        pasts = self.past.features(rollouts, states, t)
        shifts = self.effect(states, actions, t, pasts) * self.corrected
        n_states, encoder = states.shape[1], self.effect.features.inputs.states
        shifted = np.clip(step.next_states + shifts[:, :n_states], encoder.lows, encoder.highs)
        next_states = np.where(self.corrected[:n_states], shifted, step.next_states)
        self.past.add(rollouts, states, actions, next_states, t)
        return Step(next_states, step.rewards + shifts[:, n_states:-1], step.terminated)
