"""Run a policy in an environment, and log what happens."""

import sys
from collections.abc import Callable
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from ope.errors import InputError
from ope.logs.episodes import Episodes
from ope.logs.lanes import Lanes, copying_endings, single_lane, vector_lanes
from ope.logs.recorder import Recorder
from ope.policies.adapt import as_policy
from ope.policies.fit import check_spaces
from ope.policies.protocol import Batch, Policy, ask
from ope.spaces import map_tree

MAX_EPISODE_STEPS = 100_000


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
        env: a Gymnasium environment, a vector environment in any autoreset mode, an id, or a
            Stable-Baselines3 `VecEnv`, which is logged as it is beneath `VecNormalize`,
            `VecFrameStack` and `VecTransposeImage`.
        policy: any policy, a Stable-Baselines3 model, or the path of a zip that you trust.
        seed: seeds the environment and the policy, with independent streams.
        max_steps: an episode that is still running after this many steps is an error.
        progress: called with the number of episodes finished so far.
    """
    for name, count in (("n_episodes", n_episodes), ("max_steps", max_steps)):
        if not isinstance(count, int | np.integer) or count < 1:
            raise InputError(f"{name} is {count!r}. Give a whole number, 1 or more.")
    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"seed is {seed!r}. Give a whole number, 0 or more, or None.")
    policy = as_policy(policy)
    if not isinstance(env, str):
        return _collect(env, policy, n_episodes, seed, max_steps, progress)
    with closing(make_vector(env, n_episodes)) as made:
        return _collect(made, policy, n_episodes, seed, max_steps, progress)


def make_vector(env_id: str | EnvSpec, n_episodes: int, **kwargs: Any) -> Any:
    """A vector environment for an id, as wide as is useful for `n_episodes`."""
    try:
        first = gym.make(env_id, **kwargs)
    except (gym.error.Error, ImportError, TypeError) as error:
        raise InputError(
            f"Cannot make the environment {env_id!r}: {error} If a package registers it, write "
            "'package:Id', as in 'factored_envs:FactoredChain-v0'."
        ) from error
    first.close()
    if _has_native_twin(first, env_id, kwargs):
        return gym.make_vec(env_id, num_envs=min(n_episodes, 10_000), **kwargs)
    return gym.make_vec(env_id, min(n_episodes, 16), vectorization_mode="sync", **kwargs)


def _has_native_twin(env: gym.Env[Any, Any], env_id: str | EnvSpec, kwargs: dict[str, Any]) -> bool:
    """Whether the id has a vector form of its own, without preprocessing that `env` lacks."""
    if env.spec is None or env.spec.vector_entry_point is None or env.spec.additional_wrappers:
        return False
    with closing(gym.make_vec(env_id, **kwargs)) as twin:
        theirs = twin.single_observation_space, twin.single_action_space
    return theirs == (env.observation_space, env.action_space)


def _lanes(env: Any, policy: Policy) -> Lanes:
    if isinstance(env, gym.vector.VectorEnv):
        return vector_lanes(env)
    if isinstance(env, gym.Env):
        return single_lane(env)
    # Whoever holds a VecEnv has imported its library, and nobody else should wait for torch.
    library = sys.modules.get("stable_baselines3.common.vec_env")
    if library is not None and isinstance(env, library.VecEnv):
        from ope.logs.vec_env import check_wrappers, vec_env_lanes

        check_wrappers(env, policy)
        return vec_env_lanes(env)
    raise InputError(f"{env!r} is not an environment. Pass a Gymnasium environment or its id.")


def _collect(
    env: Any,
    policy: Policy,
    n_episodes: int,
    seed: int | None,
    max_steps: int,
    progress: Callable[[int], None] | None,
) -> Episodes:
    lanes = _lanes(env, policy)
    check_spaces(policy, lanes.action_space, lanes.observation_space)
    log = Recorder(lanes)
    index = np.arange(lanes.size)
    # A share per lane, fixed beforehand: taking the first to finish would favor short episodes.
    quota = n_episodes // lanes.size + (index < n_episodes % lanes.size)
    env_seed, policy_seed = np.random.SeedSequence(seed).spawn(2)
    rng = np.random.default_rng(policy_seed)
    episodes = index

    with copying_endings(lanes):
        view = lanes.reset(int(env_seed.generate_state(1)[0] >> 1))
        while (active := log.finished < quota).any():
            masks = log.checked_masks(lanes.masks and lanes.masks())
            # The policy gets copies, so that it cannot change the log.
            obs, abstractions = map_tree(np.copy, tuple(view))
            batch = Batch(log.steps.copy(), episodes, masks, obs, log.split_views(abstractions))
            choice = ask(policy, batch, log.layout)
            positions = choice.sample(rng, lanes.size)
            outcome = lanes.step(log.layout.to_env(log.layout.values(positions)))

            ended = log.add(active & outcome.real, view, masks, choice, positions, outcome)
            if ended and progress:
                progress(int(log.finished.sum()))
            if log.steps.max() >= max_steps:
                raise InputError(
                    f"An episode has not ended after {max_steps:,} steps. Wrap the environment in "
                    "gymnasium.wrappers.TimeLimit, or raise max_steps."
                )
            view = outcome.view
            # To a policy with memory, a step that is not logged is an episode of its own.
            episodes = episodes + lanes.size * (log.steps == 0)
    return log.episodes()
