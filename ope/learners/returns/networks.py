"""Draw returns in the ensemble of networks, whose members are already fits to resamples.

Axes: N episodes, S logged rows, M members, R rollouts from each first state, B visits, K state
variables, D factors, P parts of the reward.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ope.learners.dynamics.simulation import Actor, simulate
from ope.learners.protocols import DynamicsModel, Step
from ope.learners.returns.noise import NoiseStructure, RewardNoise
from ope.learners.returns.simulated import SimulatedReturns, resampling_weights
from ope.learners.target import coded_actions
from ope.learners.transitions import Transitions, n_codes
from ope.spaces import Array
from ope.structure.state import StateVariables
from ope.structure.variables import Frame, Variable


@dataclass(frozen=True, eq=False)
class _NoisyMember:
    model: DynamicsModel
    noise: RewardNoise
    horizon: int

    def step(self, states: Array, actions: Array, t: int, rng: np.random.Generator) -> Step:
        step = self.model.step(states, actions, t, rng)
        state = self.noise.structure.state
        frame = _frame(state, states) | coded_actions(state.encoded, actions)
        frame |= {key.as_("next"): x for key, x in _frame(state, step.next_states).items()}
        ends = step.terminated | (t == self.horizon - 1)
        return replace(step, rewards=self.noise.rewards(frame, t, ends, step.rewards, rng))


def simulate_in_networks(
    models: Sequence[DynamicsModel],
    state: StateVariables,
    data: Transitions,
    target: Actor,
    behavior: Actor,
    gamma: float,
    rng: np.random.Generator,
) -> SimulatedReturns:
    """Each member also gets its own resample of the first states, and of the rewards' noise."""
    expected = [_logged_means(model, data) for model in models]
    no_parents = [None] * len(data.reward_names)
    structure = NoiseStructure.find(state, data.rewards, np.mean(expected, axis=0), no_parents, rng)
    weights = np.array([resampling_weights(data.sampling, rng) for _ in models])  # (M, N)
    members = []
    for model, means, own_weights in zip(models, expected, weights, strict=True):
        noise = structure.fit(means, own_weights[data.episodes], rng)
        members.append(_NoisyMember(model, noise, data.horizon))

    of_target = simulate(members, target, data, gamma, rng, "Drawing returns in the model").totals
    of_behavior = simulate(members, behavior, data, gamma, rng, "Checking their spread").totals
    return SimulatedReturns(
        target=of_target.reshape(len(models), -1),
        target_weights=np.tile(weights, of_target.shape[1]),
        behavior=of_behavior.ravel(),
        behavior_weights=np.broadcast_to(data.sampling.relative_weights, of_behavior.shape).ravel(),
    )


def _logged_means(checked: Any, data: Transitions) -> Array:
    """(S, P) a member's mean rewards given the logged next states, which `step` would draw anew."""
    member = checked.model
    inputs = member.inputs(data.states, data.actions, data.steps)
    payoff = member.reward.predict(member.arrival.append(inputs, data.states, data.next_states))
    by_row = payoff.rewards[np.arange(len(data)), data.terminated.astype(np.intp)]
    return np.asarray(by_row, np.float64)


def _frame(state: StateVariables, states: Array) -> Frame:
    """(B, K) states, coded as the log's rows are."""
    frame = {}
    for (key, coding), column in zip(state.codings.items(), states.T, strict=True):
        if n_codes(coding):
            frame[key] = Variable(column.astype(np.intp), len(coding.points))
        elif coding.discrete:  # a count that was modeled as a quantity
            frame[key] = coding.encode(np.nan_to_num(column).round())
        else:
            frame[key] = coding.encode(column)
    return frame
