"""Run a policy in an environment, and log what happens."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import gymnasium as gym
import numpy as np

from ope.errors import InputError
from ope.logs.arrays import Kind
from ope.logs.episodes import Episodes
from ope.logs.lanes import Lanes, single_lane, vector_lanes
from ope.logs.recorder import Recorder
from ope.policies.adapt import as_policy
from ope.policies.distributions import Continuous, Distribution
from ope.policies.protocol import Batch, Policy, ask
from ope.spaces import Array, Tree

MAX_EPISODE_STEPS = 100_000
# A joint policy's marginals are logged for every group up to this many factors: there are 2^D.
_MAX_FACTORS_FOR_GROUPS = 4


def collect(
    env: Any,
    policy: Any,
    n_episodes: int,
    *,
    seed: int | None = None,
    max_steps: int = MAX_EPISODE_STEPS,
    progress: Callable[[int], None] | None = None,
) -> Episodes:
    """Log `n_episodes` whole episodes of a policy, with the probabilities of its actions.

    Args:
        env: a Gymnasium environment, a vector environment in any autoreset mode, or an id.
        policy: any policy, or a Stable-Baselines3 model.
        seed: seeds the environment and the policy, with independent streams.
        max_steps: an episode that is still running after this many steps is an error.
        progress: called with the number of episodes finished so far.
    """
    for name, count in (("n_episodes", n_episodes), ("max_steps", max_steps)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} is {count!r}. Give a whole number, 1 or more.")
    policy = as_policy(policy)
    if not isinstance(env, str):
        return _run(_lanes(env), policy, n_episodes, seed, max_steps, progress)
    made = make_vector(env, n_episodes)
    try:
        return _run(_lanes(made), policy, n_episodes, seed, max_steps, progress)
    finally:
        made.close()


def make_vector(env_id: str, n_episodes: int, **kwargs: Any) -> Any:
    """A vector environment for an id, as wide as is useful for `n_episodes`."""
    try:
        first = gym.make(env_id, **kwargs)
    except (gym.error.Error, ImportError, TypeError) as error:
        raise InputError(
            f"Cannot make the environment {env_id!r}: {error} If a package registers it, write "
            "'package:Id', as in 'factored_envs:FactoredChain-v0'."
        ) from error
    native = first.spec is not None and first.spec.vector_entry_point is not None
    first.close()
    return gym.make_vec(env_id, num_envs=min(n_episodes, 10_000 if native else 16), **kwargs)


def _lanes(env: Any) -> Lanes:
    if isinstance(env, gym.vector.VectorEnv):
        return vector_lanes(env)
    if isinstance(env, gym.Env):
        return single_lane(env)
    raise InputError(f"{env!r} is not an environment. Pass a Gymnasium environment or its id.")


def _run(
    lanes: Lanes,
    policy: Policy,
    n_episodes: int,
    seed: int | None,
    max_steps: int,
    progress: Callable[[int], None] | None,
) -> Episodes:
    log = Recorder(lanes.size, lanes.action_space, lanes.observation_space, lanes.published)
    layout, index = log.layout, np.arange(lanes.size)
    # A share per lane, fixed beforehand: taking the first to finish would favor short episodes.
    quota = n_episodes // lanes.size + (index < n_episodes % lanes.size)
    env_seed, policy_seed = np.random.SeedSequence(seed).spawn(2)
    rng = np.random.default_rng(policy_seed)
    clipped = np.zeros(len(layout), bool)
    whole_sub_rewards = set()

    view = lanes.reset(int(env_seed.generate_state(1)[0] >> 1))
    while (active := log.finished < quota).any():
        masks = lanes.masks and np.array(lanes.masks(), bool).reshape(lanes.size, -1)
        episodes = log.finished * lanes.size + index
        batch = Batch(
            log.steps.copy(), episodes, masks, view.obs, log.split_views(view.abstractions)
        )
        choice = ask(policy, batch, layout)
        positions = choice.sample(rng, lanes.size)
        actions = layout.values(positions)
        outcome = lanes.step(layout.to_env(actions))

        keep = active & outcome.real
        if keep.any():
            step = {"actions": actions, "behavior": logged_probs(choice, positions), "masks": masks}
            step |= {"rewards": outcome.rewards, "sub_rewards": outcome.sub_rewards}
            log.add_step(keep, step | {"obs": view.obs, "abstractions": view.abstractions})
        if not layout.discrete:
            clipped |= has_masses(choice)
        if lanes.size > 1 and outcome.sub_rewards is not None:
            whole_sub_rewards.add(outcome.sub_rewards.dtype.kind != "f")
        if (ended := keep & (outcome.terminated | outcome.truncated)).any():
            obs, abstractions = outcome.reached
            flags = {"terminated": outcome.terminated, "truncated": outcome.truncated}
            log.end_episodes(ended, flags | {"final_obs": obs, "final_abstractions": abstractions})
            if progress:
                progress(int(log.finished.sum()))
        if log.steps.max() >= max_steps:
            raise InputError(
                f"An episode has not ended after {max_steps:,} steps. Wrap the environment in "
                "gymnasium.wrappers.TimeLimit, or raise max_steps."
            )
        view = outcome.view

    if len(whole_sub_rewards) > 1:
        raise InputError(
            "info['sub_rewards'] holds integers at some steps and floats at others, and a vector "
            "environment rounds them all to the first one's type. Always return float64."
        )
    return log.episodes(kinds_of(layout.discrete, clipped))


def logged_probs(choice: Distribution, positions: Array) -> Tree:
    """The fields of `LogProbs` for (B, D) actions drawn from `choice`."""
    marginals = [m.log_prob(positions[:, d], masses=True) for d, m in enumerate(choice.marginals)]
    if choice.joint is None:
        return np.array(marginals).T, None, {}
    everyone = tuple(range(len(marginals)))
    sizes = range(2, len(everyone)) if len(everyone) <= _MAX_FACTORS_FOR_GROUPS else ()
    groups = [group for size in sizes for group in combinations(everyone, size)]
    return (
        np.array(marginals).T,
        choice.group_log_prob(positions, everyone),
        {group: choice.group_log_prob(positions, group) for group in groups},
    )


def has_masses(choice: Distribution) -> Array:
    """(D,) whether each factor can land on a bound of its `Box`."""
    return np.array([isinstance(m, Continuous) and m.bound_mass.any() for m in choice.marginals])


def kinds_of(discrete: bool, clipped: Array) -> tuple[Kind, ...]:
    return tuple("discrete" if discrete else "clipped" if c else "continuous" for c in clipped)
