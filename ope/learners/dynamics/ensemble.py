"""An ensemble of networks for the dynamics.

One network draws the next state. A second reads that too, and gives the reward and whether the
episode ends. Where a structure is declared, each output reads only its parents.

Axes: M members, S logged rows, B states, K state variables, D factors, P parts of the reward,
I inputs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ope.learners.dynamics.endings import find_ending_rule
from ope.learners.inputs import Encoder, Inputs
from ope.learners.memory.carrying import Carrier
from ope.learners.protocols import Step
from ope.learners.transitions import Transitions
from ope.spaces import Array

if TYPE_CHECKING:
    from sklearn.tree import DecisionTreeClassifier

    from ope.learners.networks.conditional import Conditional
    from ope.learners.networks.next_states import Changes
    from ope.learners.networks.rewards import RewardModel

_WIDTH = 112
_ROWS_FOR_A_RULE = 200_000


@dataclass(frozen=True, kw_only=True)
class NeuralDynamics:
    """It needs torch. `timed` gives the networks the step as an input."""

    n_resamples: int = 5
    timed: bool = False
    device: str = "cpu"

    def fit(
        self, data: Transitions, weights: Array, rng: np.random.Generator
    ) -> list["_NeuralModel"]:
        from ope.learners.networks.mlp import training_mode
        from ope.learners.networks.next_states import Changes
        from ope.learners.networks.rewards import fit_rewards
        from ope.learners.networks.training import n_steps_for

        inputs, arrival = Inputs.of(data, self.timed), _Arrival.of(data)
        logged = inputs(data.states, data.actions, data.steps)
        before, after = data.states[data.has_next], data.next_states[data.has_next]
        changes = Changes.of(before, data.carrier.left_to_learn(before, after), data.state_sizes)
        reward_reads = arrival.read_by_rewards(inputs.read_by(data.reward_parents))
        rule = arrival.ending_rule(data)
        # Where no network has to learn the endings, that head costs least in a reward's group.
        learns_endings = rule is None and data.terminated.any()
        ending_reads = (
            arrival.read_by_endings(logged.shape[1]) if learns_endings else reward_reads[:1]
        )
        with training_mode():
            next_states = self._fit_next_states(data, inputs, changes, weights, rng)
            rewards = fit_rewards(
                data,
                arrival.append(logged, data.states, data.next_states),
                reward_reads,
                ending_reads,
                weights,
                rng,
                n_steps=n_steps_for(len(data)) // 2,
                device=self.device,
            )
        return [
            _NeuralModel(inputs, changes, data.carrier, arrival, rule, next_state, reward)
            for next_state, reward in zip(next_states, rewards, strict=True)
        ]

    def _fit_next_states(
        self,
        data: Transitions,
        inputs: Inputs,
        changes: "Changes",
        weights: Array,
        rng: np.random.Generator,
    ) -> Sequence["Conditional | None"]:
        """None for each member, if no state variable ever changes."""
        from ope.learners.networks.conditional import fit_conditional
        from ope.learners.networks.training import n_steps_for

        if not len(changes.columns):
            return [None] * len(weights)
        known = data.has_next
        return fit_conditional(
            inputs(data.states[known], data.actions[known], data.steps[known]),
            changes.outcomes(data.states[known], data.next_states[known]),
            changes.code_sizes,
            inputs.read_by(data.state_parents[changes.columns]),
            weights[:, known],
            data.sample_weights[known],
            rng,
            width=_WIDTH,
            n_steps=n_steps_for(len(data)),
            device=self.device,
            title="Fitting the dynamics",
        )


@dataclass(frozen=True, eq=False)
class _Arrival:
    """Inputs for where a step arrived. Rewards and endings are often simple functions of that."""

    is_logged: bool  # False if the log does not show where its episodes ended
    states: Encoder
    changes: Encoder

    @classmethod
    def of(cls, data: Transitions) -> "_Arrival":
        states = Encoder.of(data.next_states, data.state_sizes)
        changes = Encoder.of(data.changes, [0] * len(data.state_sizes))
        return cls(bool(data.has_next.all()), states, changes)

    @property
    def n_inputs(self) -> int:
        return (len(self.states.variables) + len(self.changes.variables)) * self.is_logged

    def append(self, inputs: Array, states: Array, next_states: Array) -> Array:
        if not self.is_logged:
            return inputs
        return np.hstack([inputs, self.changes(next_states - states), self.states(next_states)])

    def read_by_rewards(self, reads: Array) -> Array:
        """(P, I). A next state carries its parents' effects, so only those that read all get it."""
        return np.hstack([reads, reads.all(axis=1, keepdims=True).repeat(self.n_inputs, axis=1)])

    def read_by_endings(self, n_other_inputs: int) -> Array:
        """The next state alone, where it is known; and everything."""
        everything = np.ones(n_other_inputs + self.n_inputs, bool)
        if not self.is_logged:
            return everything[None]
        next_state = np.arange(len(everything)) >= len(everything) - len(self.states.variables)
        return np.array([next_state, everything])

    def ending_rule(self, data: Transitions) -> "DecisionTreeClassifier | None":
        if not self.is_logged:
            return None
        rows = data.sample_rows(_ROWS_FOR_A_RULE)
        next_states = self.states(data.next_states[rows])
        return find_ending_rule(next_states, data.terminated[rows], data.episodes[rows])


@dataclass(frozen=True, eq=False)
class _NeuralModel:
    """One member of the ensemble."""

    inputs: Inputs
    changes: "Changes"
    carrier: Carrier
    arrival: _Arrival
    ending_rule: "DecisionTreeClassifier | None"
    next_state: "Conditional | None"
    reward: "RewardModel"

    def step(self, states: Array, actions: Array, t: int, rng: np.random.Generator) -> Step:
        inputs = self.inputs(states, actions, t)
        next_states = states
        if self.next_state is not None:
            next_states = self.changes.after(states, self.next_state.sample(inputs, rng))
        next_states = self.carrier.completed(states, actions, next_states)
        payoff = self.reward.predict(self.arrival.append(inputs, states, next_states))
        if self.ending_rule is None:
            terminated = rng.random(len(states)) < payoff.ending
        else:
            terminated = self.ending_rule.predict(self.arrival.states(next_states))
        rewards = payoff.rewards[np.arange(len(states)), terminated.astype(np.intp)]
        return Step(next_states, rewards, terminated)
