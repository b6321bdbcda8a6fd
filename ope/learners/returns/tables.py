"""Draw returns in the table model, refitted to one resample of the log after another.

A refit keeps each table's parents. Axes: N episodes, S logged rows, T steps, M refits, R rollouts
in each, B rollouts under way, P parts of the reward.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ope.learners.dynamics.nodes import Mean
from ope.learners.dynamics.tables import Dynamics, continues
from ope.learners.returns.imitation import Imitation
from ope.learners.returns.noise import NoiseStructure, RewardNoise
from ope.learners.returns.simulated import SimulatedReturns, resampling_weights
from ope.learners.target import Target, coded_actions
from ope.logs.sampling import sampling_of
from ope.progress import steps_of
from ope.spaces import Array
from ope.structure.tables import Parents, Regression
from ope.structure.variables import Frame, take

# From B states, their step and their (B,) episodes, to the sub-actions.
Actor: TypeAlias = Callable[[Frame, int, Array, np.random.Generator], Frame]

_N_REFITS = 20
# The rollouts' own noise stays in the spread between refits. With so many for each logged episode,
# it adds a third of on-policy sampling's variance.
_PER_EPISODE = 3
_USUAL_ROLLOUTS, _MIN_ROLLOUTS = 1000, 200
_MAX_DRAWS = 500_000  # of one variable, in one refit
# The logging policy runs in one model only, so it can have so many times the rollouts.
_TIMES_FOR_BEHAVIOR = 4
# Steps that are discounted below this cannot even break a tie.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class _Model:
    dynamics: Dynamics
    noise: RewardNoise
    start_shares: Array  # (N,)


def simulate_in_tables(
    dynamics: Dynamics, target: Target, discounts: Array, rng: np.random.Generator
) -> SimulatedReturns:
    """For (T,) discounts."""
    state = dynamics.state
    log = state.encoded.log
    sampling = sampling_of(log)
    discounts = discounts[discounts > _NEGLIGIBLE]
    means = list(dynamics.rewards.values())
    rewards = np.column_stack([mean.values for mean in means])
    parents = [_parents_of_cells(mean) for mean in means]
    structure = NoiseStructure.find(state, rewards, _logged_means(dynamics), parents, rng)

    def act(states: Frame, step: int, episodes: Array, rng: np.random.Generator) -> Frame:
        distribution = target.choose(states, step, episodes).distribution
        return coded_actions(state.encoded, distribution.sample(rng, len(episodes)))

    n_rollouts = _n_rollouts(dynamics, len(discounts))
    returns = np.empty((_N_REFITS, n_rollouts))
    for m in steps_of("Drawing returns in the model", _N_REFITS):
        model = _refitted(dynamics, structure, resampling_weights(sampling, rng), rng)
        returns[m] = _roll_out(model, act, discounts, n_rollouts, rng)

    whole = _refitted(dynamics, structure, sampling.row_weights(np.arange(len(log))), rng)
    imitation = Imitation.fit(state)
    behavior = _roll_out(whole, imitation.act, discounts, _TIMES_FOR_BEHAVIOR * n_rollouts, rng)
    return SimulatedReturns(returns, np.ones(returns.shape), behavior, np.ones(len(behavior)))


def _n_rollouts(dynamics: Dynamics, horizon: int) -> int:
    """R"""
    log = dynamics.state.encoded.log
    steps = min(horizon, log.n_steps / len(log))
    affordable = int(_MAX_DRAWS / (steps * (len(dynamics.nodes) + len(dynamics.rewards))))
    wanted = max(_PER_EPISODE * len(log), _USUAL_ROLLOUTS)
    return max(min(wanted, affordable), _MIN_ROLLOUTS)


def _parents_of_cells(mean: Mean) -> Parents | None:
    """None unless the mean is simply that of a table's cell."""
    first, *others = mean.regression.tables
    return None if others or first.centers else first.parents


def _logged_means(dynamics: Dynamics) -> Array:
    """(S, P)"""
    return np.column_stack([mean.values - mean.residuals for mean in dynamics.rewards.values()])


def _refitted(
    dynamics: Dynamics, structure: NoiseStructure, weights: Array, rng: np.random.Generator
) -> _Model:
    """With these (N,) positive weights of the episodes."""
    nodes = []
    for node in dynamics.nodes:
        nodes.append(replace(node, table=replace(node.table, weights=weights[node.episodes])))
    rewards = dict(dynamics.rewards)
    for p, (name, mean) in enumerate(dynamics.rewards.items()):
        if structure.adds_to_mean(p):  # the others are exact, or drawn from the reweighted rows
            row_weights = weights[mean.episodes]
            tables = [replace(table, weights=row_weights) for table in mean.regression.tables]
            rewards[name] = replace(mean, regression=Regression(tables))
    refit = replace(dynamics, nodes=nodes, rewards=rewards)
    noise = structure.fit(_logged_means(refit), weights[dynamics.state.rows.episodes], rng)
    return _Model(refit, noise, weights / weights.sum())


def _roll_out(
    model: _Model, act: Actor, discounts: Array, n_rollouts: int, rng: np.random.Generator
) -> Array:
    """(R,) returns, from the logged first states."""
    dynamics = model.dynamics
    state = dynamics.state
    log = state.encoded.log
    last_step = log.lengths.max() - 1
    states = take(state.visited, rng.choice(log.starts, n_rollouts, p=model.start_shares))
    running = np.arange(n_rollouts)
    returns = np.zeros(n_rollouts)
    for t, discount in enumerate(discounts):
        size = len(running)
        frame = dynamics.inputs(states | act(states, t, running, rng), t, size).frame
        for node in dynamics.nodes:
            frame[node.key] = node.draw(frame, size, rng).outcome
        continuing = continues(frame, size) & (t < last_step)
        expected = [mean.predict(frame, size).values for mean in dynamics.rewards.values()]
        rewards = model.noise.rewards(frame, t, ~continuing, np.array(expected).T, rng)
        returns[running] += discount * rewards.sum(axis=1)
        if not continuing.any():
            break
        states = {key: frame[key.as_("next")] for key in state.core}
        if not continuing.all():
            states, running = take(states, continuing), running[continuing]
    return returns
